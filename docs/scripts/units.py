"""Test the claims about units, and write each experiment's results to docs/results/units_NAME.csv.

    python docs/scripts/units.py FOLDER [NAME ...] [--draws 100] [--jobs -1]

FOLDER holds the public data sets that docs/appendix/validation.md describes. Then
docs/scripts/experiment_tables.py puts the results into the manual.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from real_panels import Runner, Scores, Series, run

from gpanel import GroupedPanelGLM, GroupedPanelOLS
from gpanel.simulation import Placebo
from gpanel.simulation.designs import autoregress

# Each has the mean 0, and all but the first the variance 1.
LAWS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "Equal": lambda rng, size: np.zeros(size),
    "Normal": lambda rng, size: rng.normal(size=size),
    "Skewed": lambda rng, size: rng.exponential(size=size) - 1,
    "t(3)": lambda rng, size: rng.standard_t(3, size) / np.sqrt(3),
    "Grouped": lambda rng, size: rng.choice([-1.0, 1.0], size),
}
BURN_IN = 30


def claims(res: Any, term: str, slopes: pd.Series, mean: float) -> Scores:
    """``mean`` is that of the slopes' law. The spread is held against the planted slopes' own."""
    units = res.compare_units(term)
    frame = units.to_frame().dropna(subset="estimate")
    truth = slopes[frame.index]
    best, worst = (truth.rank(method=method, ascending=False) for method in ("min", "max"))
    named = units.above(mean, fdr=0.05)
    found = res.heterogeneity().loc[term]
    return {
        "intervals": truth.between(frame["lower"], frame["upper"]).all(),
        "ranks": ((frame["rank_lower"] <= best) & (worst <= frame["rank_upper"])).all(),
        "shrunk": truth.between(frame["shrunk_lower"], frame["shrunk_upper"]).mean(),
        "mean": found["lower"] <= mean <= found["upper"],
        "spread": found["spread_lower"] <= round(truth.std(), 12) <= found["spread_upper"],
        "fdr": (truth[named] <= mean).sum() / max(len(named), 1),
        "named": len(named) / len(truth),
        "bias": (found["mean"] - mean) / found["std_err"],
    }


def _planted_scores(design: tuple[Placebo, str], rng: np.random.Generator) -> Scores:
    placebo, law = design
    simulated = placebo.simulate(rng)
    data, units = simulated.data, simulated.membership.index
    slopes = pd.Series(0.5 + 0.3 * LAWS[law](rng, len(units)), units)
    data["y"] += (data[units.name].map(slopes) - 0.5) * data["x1"]
    return claims(placebo.model(data).fit(), "x1", slopes, 0.5)


def real(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """Real outcomes are the noise, with two regressors and both effects."""
    for name, each in series.items():
        placebo = each.placebo(slopes=[[0.5, 0.5]])
        for law in LAWS:
            case = {"design": name, "held_back": each.held_back, "law": law}
            yield {**case, **runner.means(_planted_scores, (placebo, law), name, law)}


def _panel(**columns: np.ndarray) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(map(range, columns["y"].shape), names=["id", "t"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def _dynamic(n_periods: int, term: str, draws: np.ndarray, rng: np.random.Generator) -> Scores:
    lags = 0.5 + 0.1 * draws.clip(-4, 4) * (term == "lag(y)")
    slopes = 1 + 0.3 * draws * (term == "x")
    x = autoregress(rng.normal(size=(len(draws), n_periods + BURN_IN)), 0.5)
    y = slopes[:, None] * x + rng.normal(size=(len(x), 1)) + rng.normal(size=x.shape)
    for t in range(1, y.shape[1]):
        y[:, t] += lags * y[:, t - 1]
    data = _panel(x=x[:, BURN_IN:], y=y[:, BURN_IN:])
    res = GroupedPanelOLS.from_formula("y ~ lag(y) + x + EntityEffects", data, 1).fit()
    return claims(res, term, pd.Series(slopes if term == "x" else lags), 1.0 if term == "x" else 0.5)


def _shared(rho: float, draws: np.ndarray, rng: np.random.Generator) -> Scores:
    """One shock hits all units, unequally, and another hits half of them each way."""
    x, *shocks = autoregress(rng.normal(size=(3, 1, 60)), rho)
    loadings = rng.uniform(0.5, 1.5, (len(draws), 1)), rng.choice([-0.7, 0.7], (len(draws), 1))
    noise = autoregress(rng.normal(size=(len(draws), 60)), rho) + loadings[0] * shocks[0] + loadings[1] * shocks[1]
    slopes = pd.Series(1 + 0.3 * draws)
    data = _panel(x=np.tile(x, (len(draws), 1)), y=slopes.to_numpy()[:, None] * x + noise)
    return claims(GroupedPanelOLS.from_formula("y ~ x + EntityEffects", data, 1).fit(), "x", slopes, 1.0)


def _calendar(draws: np.ndarray, rng: np.random.Generator) -> Scores:
    x = 3 * rng.normal(size=30) + rng.normal(size=(len(draws), 30))
    slopes = pd.Series(1 + 0.1 * draws)
    data = _panel(x=x, y=slopes.to_numpy()[:, None] * x + autoregress(rng.normal(size=x.shape), 0.3))
    return claims(GroupedPanelOLS.from_formula("y ~ x + EntityEffects + TimeEffects", data, 1).fit(), "x", slopes, 1.0)


def _glm(family: str, n_periods: int, draws: np.ndarray, rng: np.random.Generator) -> Scores:
    x, w = rng.normal(size=(2, len(draws), n_periods)) / (1 + (family == "poisson"))
    slopes = pd.Series(1 + 0.4 * draws)
    index = slopes.to_numpy()[:, None] * x - 0.5 * w + rng.normal(0, 0.5, (len(draws), 1))
    is_count = family == "poisson"
    y = rng.poisson(np.exp(index) * rng.gamma(2, 0.5, x.shape)) if is_count else index + rng.logistic(size=x.shape) > 0
    model = GroupedPanelGLM.from_formula("y ~ x + w + EntityEffects", _panel(x=x, w=w, y=1 * y), 1, family=family)
    return claims(model.fit(membership=dict.fromkeys(slopes.index, 1)), "x", slopes, 1.0)


DESIGNS = {
    "A lag's own slope, 50 × 30": (50, partial(_dynamic, 31, "lag(y)")),
    "A lag's own slope, 100 × 12": (100, partial(_dynamic, 13, "lag(y)")),
    "A slope beside a lag, 100 × 12": (100, partial(_dynamic, 13, "x")),
    "A shared regressor and shocks, 40 × 60": (40, partial(_shared, 0.0)),
    "The same, all AR(0.5)": (40, partial(_shared, 0.5)),
    "Time effects take 90% of x, 40 × 30": (40, _calendar),
    "Logit, 50 × 60": (50, partial(_glm, "logit", 60)),
    "Logit, 120 × 12": (120, partial(_glm, "logit", 12)),
    "Overdispersed counts, 50 × 30": (50, partial(_glm, "poisson", 30)),
}


def _simulated_scores(design: tuple[str, str], rng: np.random.Generator) -> Scores:
    n_units, scores = DESIGNS[design[0]]
    return scores(LAWS[design[1]](rng, n_units), rng)


def simulated(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    for name in DESIGNS:
        for law in ("Equal", "Normal", "Skewed"):
            yield {"design": name, "law": law, **runner.means(_simulated_scores, (name, law), name, law)}


if __name__ == "__main__":
    run([real, simulated], "units", __doc__, draws=100)
