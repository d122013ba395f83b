"""Every estimator and the dearer calls of the results, on long, wide, staggered and nested panels of two sizes."""

import io
from functools import partial

import numpy as np
import pandas as pd
from timing import peak_of, seconds, table

from gpanel import GroupedPanelGLM, GroupedPanelOLS

TWO_WAY = "y ~ x1 + x2 + x3 + EntityEffects + TimeEffects"
PATHS = "paths ~ x1 + EntityEffects + GroupTimeEffects"


def panel(entity, time, entities_per_unit=1, n_slopes=3, n_groups=4):
    """Simulated rows for these keys, with a linear outcome, one with a time path for each group, and a binary one."""
    rng = np.random.default_rng(0)
    unit = entity // entities_per_unit
    group = unit % n_groups
    slopes = rng.uniform(-1, 1, (n_groups, n_slopes))  # drawn first, so that they are the same at every size
    x = rng.normal(size=(len(unit), n_slopes))
    index = (x * slopes[group]).sum(axis=1)
    effects = rng.normal(size=entity.max() + 1)[entity] + rng.normal(size=time.max() + 1)[time]
    noise = rng.normal(size=len(unit))
    data = pd.DataFrame(x, columns=[f"x{k + 1}" for k in range(n_slopes)])
    return data.assign(
        unit=unit,
        entity=entity,
        time=time,
        y=index + effects + noise,
        paths=x[:, 0] + effects + rng.normal(size=(n_groups, time.max() + 1))[group, time] + noise,
        binary=1 * (index + effects / 2 + rng.logistic(size=len(unit)) > 0),
    )


def grid(n_entities, n_periods, gaps=0.0, **options):
    entity, time = np.divmod(np.arange(n_entities * n_periods), n_periods)
    kept = np.random.default_rng(1).random(len(time)) >= gaps
    return panel(entity[kept], time[kept], **options)


def staggered(n_units, length, n_periods):
    first = np.random.default_rng(1).integers(n_periods - length + 1, size=n_units)
    return panel(np.repeat(np.arange(n_units), length), (first[:, None] + np.arange(length)).ravel())


SHAPES = {
    "Wide": lambda size: grid(1_000 * size, 20),
    "Long": lambda size: grid(100, 200 * size),
    "Long with gaps": lambda size: grid(100, 200 * size, gaps=0.1),
    "Staggered": lambda size: staggered(1_000 * size, 20, 100),
    "Nested": lambda size: grid(800 * size, 40, entities_per_unit=20 * size),
}


def model(data, formula=TWO_WAY, n_groups=4, kind=GroupedPanelOLS, **options):
    return kind.from_formula(formula, data, n_groups, entity="entity", time="time", unit="unit", **options)


def job(data, formula=TWO_WAY, model=model, n_groups=4, **options):
    results = model(data, formula, n_groups).fit(progress=False, **options)
    results.bse.to_numpy()
    results.membership_cs().to_frame()
    return results


JOBS = {
    "k-means": job,
    "GLS": partial(job, weighting="gls"),
    "Mixture": partial(job, method="mixture"),
    "Soft": partial(job, method="soft"),
    "Soft, choosing the number": partial(job, method="soft", n_groups=None),
    "Soft with a lag": partial(job, formula=TWO_WAY + " + lag(y)", method="soft"),
    "Classifier-Lasso": partial(job, method="classo", penalty=0.5),
    "Time paths, k-means": partial(job, formula=PATHS),
    "Time paths, soft": partial(job, formula=PATHS, method="soft"),
    "Logit": partial(
        job, formula=TWO_WAY.replace("y ~", "binary ~"), model=partial(model, kind=GroupedPanelGLM, family="logit")
    ),
}

# Each takes the results of k-means, and the data.
CALLS = {
    "`diagnostics()`": lambda results, data: results.diagnostics(),
    "`get_prediction()`": lambda results, data: results.get_prediction(data),
    "`summary()`": lambda results, data: str(results.summary()),
    "`save()`": lambda results, data: results.save(io.BytesIO()),
    "`unit_bse`": lambda results, data: results.unit_bse,
    "`HC3_se`": lambda results, data: results.HC3_se,
    "Driscoll–Kraay": lambda results, data: results.get_robustcov_results("kernel").bse,
}


def shapes(options):
    """How much more time, and then memory, each call takes at ten times the rows."""
    panels = {name: (make(1), make(10)) for name, make in SHAPES.items()}

    def ratios(prepare, small, large):
        """``prepare`` gives the action afresh, so that nothing is cached."""
        times = [min(seconds(prepare(small)) for _ in range(2)), seconds(prepare(large))]
        peaks = [peak_of(prepare(data)) for data in (small, large)]
        return f"{times[1] / times[0]:.0f} / {peaks[1] / peaks[0]:.0f}"

    preparations = {name: partial(partial, run) for name, run in JOBS.items()}
    preparations |= {name: lambda data, call=call: partial(call, job(data), data) for name, call in CALLS.items()}
    rows = ([name, *(ratios(prepare, *sizes) for sizes in panels.values())] for name, prepare in preparations.items())
    table(["Call", *panels], rows)


def awkward(options):
    """Jobs on panels for which an array of units × periods, or rows × coefficients, would be far too large."""
    thin = staggered(20_000, 20, 2_019)
    gappy = grid(300, 2_000, gaps=0.1)
    many = "y ~ " + " + ".join(f"x{k + 1}" for k in range(30)) + " + EntityEffects + TimeEffects"
    cases = {
        "Soft; 20,000 units, each on 20 of 2,019 days": lambda: partial(job, thin, method="soft"),
        "`diagnostics()` after k-means on that panel": lambda: job(thin).diagnostics,
        "`get_prediction()` on a million rows, with 150 coefficients": lambda: (
            model(grid(10_000, 100, n_slopes=30, n_groups=5), many, 5).fit(progress=False).get_prediction
        ),
        "`get_prediction()` on 300 × 2,000, with a tenth of the rows missing": lambda: job(gappy).get_prediction,
        "The mixture with `lag(y) + CommonFactors` on that panel": lambda: partial(
            job, gappy, "y ~ lag(y) + x1 + x2 + x3 + CommonFactors", method="mixture"
        ),
    }
    rows = ([name, f"{seconds(case()):.1f}", f"{peak_of(case()) / 2**20:.0f}"] for name, case in cases.items())
    table(["Job", "Seconds", "Peak memory, MiB"], rows)
