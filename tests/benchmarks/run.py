"""Time gpanel's whole job beside pyfixest, linearmodels and groupedpaneldatamodels, on simulated panels.

    python tests/benchmarks/run.py [SECTION ...] [--data FOLDER]

The job is from_formula, a fit, the standard errors, membership_cs() and to_frame(). The programs take turns on the
same panels, and each figure is a median or a ratio of medians.
"""

import argparse
import contextlib
import importlib.metadata
import itertools
import os
import platform
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from linearmodels import PanelOLS
from shapes import awkward, shapes
from timing import peak_of, seconds, table

import gpanel
from gpanel.simulation import Design

BASE = Design(n_units=200, n_periods=120, sigma=0.2, rho=0.25, entity_effects=True, time_effects=True)
NOISE = {"apart": 0.02, "overlapping": 0.2}
SHAPES = {(200, 120): 9, (10_000, 100): 3, (100_000, 100): 1, (50_000, 10): 3}  # with the number of panels
SOFT = {"method": "soft"}
JOBS = {"Soft": SOFT, "k-means": {}}


def panel_of(design, seed):
    data = design.simulate(seed).data
    return data if design.entities_per_unit > 1 else data.drop(columns="entity")


def name_of(design):
    return f"{design.n_units:,} × {design.n_periods:,}"


def job(design, data, fit=None, select=None):
    """Seconds in the formula, the fit with its standard errors, and the set with its p-values."""
    marks = [time.perf_counter()]
    model = design.model(data)
    marks.append(time.perf_counter())
    options = {"progress": False, **(fit or {})}
    model.n_groups = None if select else model.n_groups
    results = model.select_n_groups(range(1, 9), **options).best if select == "table" else model.fit(**options)
    results.bse.to_numpy()
    marks.append(time.perf_counter())
    results.membership_cs().to_frame()
    return np.diff([*marks, time.perf_counter()])


def feols_seconds(data, effects="time"):
    from pyfixest import feols

    return seconds(lambda: feols(f"y ~ x1 + x2 + x3 | unit + {effects}", data, vcov={"CRV1": "unit"}).se())


def panel_ols(design, data):
    """One ordinary fit, from arrays that are already indexed, which is linearmodels' faster way in."""
    indexed = data.set_index(["entity" if "entity" in data else "unit", "time"])
    y, x = indexed["y"], indexed[["x1", "x2", "x3"]]
    effects = {"entity_effects": True, "time_effects": design.time_effects}
    return seconds(lambda: PanelOLS(y, x, **effects).fit(cov_type="clustered", cluster_entity=True).std_errors)


def peak_bytes(design, data, fit=None):
    """The most memory that the job holds at once, besides its input."""
    return peak_of(partial(job, design, data, fit))


COUNTS = replace(BASE, slopes=[[0.6, 0.3], [0.0, 0.3], [0.3, -0.3]], regressor_sd=1.0, regressor_rho=0.5)


def outcomes_of(design, family):
    """A panel whose linear outcome is twice the index of a count or a binary one."""
    data = panel_of(design, 0)
    rng = np.random.default_rng(0)
    index = data["y"] / 2
    return data.assign(
        y=rng.poisson(np.exp(index)) if family == "poisson" else 1 * (index + rng.logistic(size=len(data)) > 0)
    )


def whole_job(formula, data, n_groups=None, family=None, entity="unit", time="time"):
    keys = {"entity": entity, "time": time}
    if family is None:
        res = gpanel.GroupedPanelOLS.from_formula(formula, data, n_groups, **keys).fit(progress=False, **SOFT)
    else:
        res = gpanel.GroupedPanelGLM.from_formula(formula, data, n_groups, family=family, **keys).fit(progress=False)
    res.bse.to_numpy()
    res.membership_cs().to_frame()
    return res


def recommended(options):
    """The README's call, which chooses the number of groups, beside one clustered pyfixest fit without groups."""
    from pyfixest import feols, fepois

    def row(name, data, terms, repeats, effects="TimeEffects", family=None, entity="unit", time="time"):
        formula = f"y ~ {terms} + EntityEffects + {effects}"
        ours = partial(whole_job, formula, data, None, family, entity, time)
        theirs = partial(fepois if family else feols, f"y ~ {terms} | {entity} + {time}", data, vcov={"CRV1": entity})
        n_groups = ours().n_groups
        theirs()
        own, other = np.median([[seconds(ours), seconds(lambda: theirs().se())] for _ in range(repeats)], axis=0)
        return [name, str(n_groups), f"{other:.3f}", f"{own:.2f}", f"{own / other:.1f}"]

    def rows():
        slopes = "x1 + x2 + x3"
        for n_units, n_periods, repeats in ((200, 120, 21), (10_000, 100, 7), (50_000, 10, 5)):
            design = replace(BASE, n_units=n_units, n_periods=n_periods)
            yield row(name_of(design), panel_of(design, 0), slopes, repeats)
        if options.data is not None:
            firms = pd.read_csv(options.data / "spanish_firms.csv")
            yield row("Spanish firms, 738 × 8 (real)", firms, "n + k + i", 9, entity="firm", time="year")
        design = replace(BASE, n_units=2_000, n_periods=50, slopes=BASE.slopes[:3], path_gap=12)
        yield row(f"Time paths, {name_of(design)}", panel_of(design, 0), slopes, 9, "GroupTimeEffects")
        design = replace(COUNTS, n_units=2_000, n_periods=50)
        yield row(f"Poisson, {name_of(design)}", outcomes_of(design, "poisson"), "x1 + x2", 9, family="poisson")

    table(["Panel", "Groups found", "pyfixest, s", "gpanel, s", "Ratio"], rows())


def pyfixest(options):
    def row(design, groups, n_panels):
        panels = (panel_of(design, seed) for seed in range(n_panels))
        times = [[feols_seconds(data), *(job(design, data, fit).sum() for fit in JOBS.values())] for data in panels]
        theirs, *ours = np.median(times, axis=0)
        return [name_of(design), groups, f"{theirs:.3f}", *(f"{each:.3f} ({each / theirs:.1f}×)" for each in ours)]

    feols_seconds(panel_of(BASE, 0))  # the first call compiles
    rows = (
        row(replace(BASE, n_units=n, n_periods=t, sigma=sigma), groups, n_panels)
        for (n, t), n_panels in SHAPES.items()
        for groups, sigma in NOISE.items()
    )
    table(["N × T", "Groups", "feols, s", *(f"{name}, s" for name in JOBS)], rows)


def selection(options):
    def row(design, groups):
        data = panel_of(design, 0)
        cells = []
        for fit, select in ((SOFT, "fit"), (SOFT, "table"), ({}, "fit")):
            at_four = np.median([job(design, data, fit).sum() for _ in range(5 if len(data) < 1e5 else 1)])
            selecting = job(design, data, fit, select).sum()
            cells.append(f"{selecting:.1f} ({selecting / at_four:.1f}×)")
        return [name_of(design), groups, *cells]

    rows = (
        row(replace(BASE, n_units=n, n_periods=t, sigma=sigma), groups)
        for n, t in SHAPES
        if n * t <= 1e6
        for groups, sigma in NOISE.items()
    )
    table(["N × T", "Groups", "Soft, s", "Soft with its table, s", "k-means, s"], rows)


def irregular(options):
    def row(name, design):
        data = panel_of(design, 0)
        theirs = panel_ols(design, data)
        ours = [job(design, data, fit).sum() for fit in JOBS.values()]
        return [name, f"{theirs:.2f}", *(f"{each:.2f} ({each / theirs:.2f}×)" for each in ours)]

    cases = {
        "51 units with about 1,380 entities, T = 66": replace(BASE, n_units=51, n_periods=66, entities_per_unit=27),
        "A million rows, a fifth of the cells empty": replace(BASE, n_units=12_500, n_periods=100, gaps=0.2),
    }
    table(["Panel", "PanelOLS, s", *(f"{name}, s" for name in JOBS)], (row(*case) for case in cases.items()))


def rival(options):
    try:
        from groupedpaneldatamodels import GroupedFixedEffects
    except ImportError:
        print("groupedpaneldatamodels is not installed, so that comparison is skipped.\n")
        return

    def theirs(data):
        y, x = (data[names].to_numpy().reshape(200, 120, -1).copy() for names in (["y"], ["x1", "x2", "x3"]))
        start = time.perf_counter()
        # Its standard errors, which come after the search, can meet a singular matrix. The time so far counts.
        with contextlib.suppress(np.linalg.LinAlgError):
            GroupedFixedEffects(y, x, 4, entity_effects=True, hide_progressbar=True).fit()
        return time.perf_counter() - start

    panels = [panel_of(BASE, seed) for seed in range(3)]
    theirs(panels.pop())  # it compiles its functions on the first call
    times = np.median([(np.median([job(BASE, data).sum() for _ in range(3)]), theirs(data)) for data in panels], axis=0)
    row = [name_of(BASE), f"{times[0]:.3f}", f"{times[1]:.1f}", f"{times[1] / times[0]:.0f}×"]
    table(["Panel", "Job, s", "groupedpaneldatamodels' fit, s", "gpanel is faster by"], [row])


def growth(options):
    def rows(field, sizes, base):
        previous = None
        for size in sizes:
            design = replace(base, **{field: size})
            data = panel_of(design, 0)
            repeats = range(3 if len(data) < 1e7 else 1)
            times = [np.median([job(design, data, fit).sum() for _ in repeats]) for fit in JOBS.values()]
            peaks = [peak_bytes(design, data, fit) / data.memory_usage().sum() for fit in JOBS.values()]
            steps = (
                [""] * len(JOBS) if previous is None else [f" ({ratio:.1f}×)" for ratio in np.divide(times, previous)]
            )
            cells = [f"{each:.2f}{step}" for each, step in zip(times, steps, strict=True)]
            yield [name_of(design), *cells, " / ".join(f"{peak:.1f}" for peak in peaks)]
            previous = times

    header = ["N × T", *(f"{name}, s (× the row above)" for name in JOBS), "Peak memory of each, × the frame"]
    table(header, rows("n_units", (1_000, 10_000, 100_000), replace(BASE, n_periods=100)))
    table(header, rows("n_periods", (100, 1_000, 10_000), BASE))


def many_groups(options):
    def row(sigma):
        designs = [
            replace(
                BASE,
                n_units=1_000,
                n_periods=100,
                sigma=sigma,
                time_effects=False,
                slopes=np.random.default_rng(seed).uniform(-1, 1, (10, 3)),
            )
            for seed in range(3)
        ]
        stages = np.array([job(design, panel_of(design, 0)) for design in designs])
        fit, sets = np.median(stages[:, 1]), np.median(stages[:, 2:].sum(axis=1))
        return [f"G = 10, N = 1,000, T = 100, σ = {sigma}", f"{fit:.2f}", f"{sets:.2f}", f"{sets / fit:.1f}"]

    table(["Panel", "Fit, s", "Sets and p-values, s", "Ratio"], map(row, (0.05, 0.2, 0.5)))


def public_data(options):
    if options.data is None:
        print("Without --data, the public data sets are skipped.\n")
        return

    def model(name, formula, entity, n_groups=None):
        data = pd.read_csv(options.data / f"{name}.csv")
        return gpanel.GroupedPanelOLS.from_formula(formula, data, n_groups, entity=entity, time="year")

    savings = model("savings", "savings ~ lagsavings + cpi + interest + gdp + EntityEffects", "code")
    carbon = model("co2_intensity", "intens ~ EntityEffects + GroupTimeEffects", "country_code", 8)
    castle = model("castle", "l_homicide ~ post + EntityEffects + TimeEffects", "state")
    cases = {
        "Castle laws: the Classifier-Lasso at ten penalties, G = 1 to 8": lambda: castle.fit(
            method="classo", progress=False
        ),
        "Savings: the Classifier-Lasso at one penalty, G = 1 to 5": lambda: savings.select_n_groups(
            range(1, 6), method="classo", penalty=1.5485, progress=False
        ),
        "CO₂ intensity, unbalanced: `GroupTimeEffects` with entity effects, G = 8": lambda: (
            carbon.fit(progress=False).bse
        ),
    }
    table(
        ["Fit", "Seconds"],
        ([name, f"{np.median([seconds(run) for _ in range(3)]):.2f}"] for name, run in cases.items()),
    )


def paths(options):
    """Three groups with a time path each, beside one two-way fit."""

    def row(n_units, n_periods):
        design = replace(BASE, n_units=n_units, n_periods=n_periods, slopes=BASE.slopes[:3], path_gap=12)
        data = panel_of(design, 0)
        times = [[feols_seconds(data), *(job(design, data, fit).sum() for fit in JOBS.values())] for _ in range(3)]
        theirs, *ours = np.median(times, axis=0)
        return [name_of(design), f"{theirs:.3f}", *(f"{each:.3f} ({each / theirs:.1f}×)" for each in ours)]

    feols_seconds(panel_of(BASE, 0))
    sizes = ((200, 120), (10_000, 100), (50_000, 10))
    table(["N × T", "feols, s", *(f"{name}, s" for name in JOBS)], (row(*size) for size in sizes))


def counts(options):
    """A Poisson model of a million rows, with three groups, both effects and the set, beside one fepois fit."""
    from pyfixest import fepois

    rows = []
    for family, (groups, regressor_sd) in itertools.product(
        ("poisson", "logit"), (("apart", 3.0), ("overlapping", 1.0))
    ):
        design = replace(COUNTS, n_units=10_000, n_periods=100, regressor_sd=regressor_sd)
        data = outcomes_of(design, family)
        at_three = partial(whole_job, design.formula, data, 3, family)
        theirs = partial(fepois, "y ~ x1 + x2 | unit + time", data, vcov={"CRV1": "unit"})
        theirs()
        ours, reference = np.median([[seconds(at_three), seconds(theirs)] for _ in range(3)], axis=0)
        peak = peak_of(at_three) / data.memory_usage().sum()
        rows.append([family, groups, f"{reference:.2f}", f"{ours:.2f} ({ours / reference:.1f}×)", f"{peak:.1f}"])
    table(["Family", "Groups", "fepois, s", "gpanel, s", "Peak memory, × the frame"], rows)


def units(options):
    """``compare_units`` with its whole table, beside the soft fit at a given number of groups."""

    def row(n_units):
        design = replace(BASE, n_units=n_units, n_periods=10)
        data = panel_of(design, 0)
        fit = np.median([job(design, data, SOFT)[:2].sum() for _ in range(3)])
        res = design.model(data).fit(progress=False, **SOFT)

        def compare():
            return res.compare_units("x1").to_frame()

        own = np.median([seconds(compare) for _ in range(3)])
        return [name_of(design), f"{fit:.2f}", f"{own:.2f} ({own / fit:.1f}×)", f"{peak_of(compare) / 2**20:.0f}"]

    table(["N × T", "Fit, s", "`compare_units`, s", "Its peak memory, MiB"], map(row, (5_000, 50_000)))


def imports(options):
    statements = ["import pandas, scipy.stats", "import gpanel", "from gpanel import GroupedPanelOLS"]
    run = partial(subprocess.run, check=True)
    times = np.median(
        [[seconds(partial(run, [sys.executable, "-c", each])) for each in statements] for _ in range(5)], axis=0
    )
    table(
        ["Statement", "Seconds"],
        ([f"`{each}`", f"{t:.2f} ({t / times[0]:.2f}×)"] for each, t in zip(statements, times, strict=True)),
    )


def absorbed(options):
    """A million rows, with entity effects and 5,000 absorbed levels. Both programs compute clustered errors."""
    data = panel_of(replace(BASE, n_units=10_000, n_periods=100, time_effects=False, units_per_region=200), 0)
    data["scattered"] = np.random.default_rng(0).integers(5_000, size=len(data))

    def ours(effects):
        formula = f"y ~ x1 + x2 + x3 | unit + {effects}"
        res = gpanel.GroupedPanelOLS.from_formula(formula, data, 4, entity="unit", time="time").fit(progress=False)
        return res.bse, res.membership_cs().to_frame()

    def row(name, effects, repeats):
        times = [
            [seconds(lambda: ours(effects)), feols_seconds(data, effects.replace(":", "^"))] for _ in range(repeats)
        ]
        own, other = np.median(times, axis=0)
        peak = peak_of(partial(ours, effects)) / data.memory_usage().sum()
        return [name, f"{own:.2f}", f"{other:.2f}", f"{own / other:.1f}", f"{peak:.1f}×"]

    feols_seconds(data.head(50_000), "region^time")  # the first call compiles
    cases = [("50 regions × 100 periods", "region:time", 3), ("5,000 levels drawn for each row", "scattered", 2)]
    table(["Absorbed", "Job, s", "feols, s", "Ratio", "Peak memory, × input"], (row(*case) for case in cases))


SECTIONS = {
    section.__name__: section
    for section in (
        *(recommended, pyfixest, selection, absorbed, paths, counts, irregular, rival),
        *(units, growth, shapes, awkward, many_groups, public_data, imports),
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--data", type=Path, help="the folder with the public data sets")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    versions = ", ".join(
        f"{name} {importlib.metadata.version(name)}"
        for name in ("numpy", "scipy", "pandas", "linearmodels", "pyfixest")
    )
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {versions}\n")
    warm = panel_of(BASE, 0)
    job(BASE, warm), job(BASE, warm, SOFT), panel_ols(BASE, warm)
    for name in options.sections or SECTIONS:
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
