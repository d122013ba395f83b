"""Test gpanel in short and awkward panels, and write each experiment's results to docs/results/edges_NAME.csv.

    python docs/scripts/edges.py FOLDER [NAME ...] [--draws 200] [--jobs -1]

All the data is simulated. Then docs/scripts/experiment_tables.py puts the results into the manual.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from real_panels import Runner, Scores, Series, run

from gpanel import GroupedPanelGLM, GroupedPanelOLS
from gpanel.simulation.designs import autoregress

BURN_IN = 50


def _panel(**columns: np.ndarray) -> pd.DataFrame:
    """From arrays of units × periods."""
    index = pd.MultiIndex.from_product(map(range, columns["y"].shape), names=["id", "t"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def _covers(res: Any, truth: float) -> bool:
    lower, upper = res.conf_int().iloc[0]
    return bool(lower <= truth <= upper)


def _binary_scores(design: tuple[str, int, float, float], rng: np.random.Generator) -> Scores:
    family, n_periods, slope, effects_size = design
    effects = effects_size * rng.normal(size=(500, 1))
    x = rng.normal(size=(500, n_periods)) + effects / 2
    errors = (rng.normal if family == "probit" else rng.logistic)(size=x.shape)
    data = _panel(x=x, y=1 * (slope * x + effects + errors > 0))
    res = GroupedPanelGLM.from_formula("y ~ x + EntityEffects", data, 1, family=family).fit(
        membership=dict.fromkeys(range(500), 1)
    )
    return {"ratio": res.params.iloc[0] / slope, "covered": _covers(res, slope)}


def binary(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """500 units, with entity effects that are correlated with x, or that are all 0."""
    for design in itertools.product(("logit", "probit"), (3, 6), (0.5, 3.0), (1.0, 0.0)):
        case = dict(zip(("family", "n_periods", "slope", "effects"), design, strict=True))
        yield {**case, **runner.means(_binary_scores, design, *design)}


def _margin_scores(rho: float, rng: np.random.Generator) -> Scores:
    x, shock = autoregress(rng.normal(size=(2, 100, 10)), rho)
    data = _panel(x=x, y=rng.poisson(3 * np.exp(0.3 * x + 0.7 * shock - 0.7**2 / 2)))
    model = GroupedPanelGLM.from_formula("y ~ x + EntityEffects", data, 1, family="poisson")
    lower, upper = model.fit().get_margeff().conf_int().iloc[0]
    return {"share": lower <= 0.9 * np.exp(0.3**2 / 2) <= upper}


def _shared_scores(rho: float, rng: np.random.Generator) -> Scores:
    x, shock = autoregress(rng.normal(size=(2, 1, 60)), rho)
    data = _panel(x=np.tile(x, (50, 1)), y=x + 0.5 * shock + rng.normal(size=(50, 60)))
    return {"share": _covers(GroupedPanelOLS.from_formula("y ~ x + EntityEffects", data, 1).fit(method="soft"), 1.0)}


def _event_scores(family: str, rng: np.random.Generator) -> Scores:
    adoption = np.resize([5, 8, 0], 90)[:, None]
    data = _panel(ev=np.where(adoption > 0, (np.arange(12) - adoption).clip(-3, 3), -1), y=rng.poisson(0.2, (90, 12)))
    formula = "y ~ C(ev, Treatment(-1)) + EntityEffects + TimeEffects"
    if family == "linear":
        return {"share": GroupedPanelOLS.from_formula(formula, data).fit(method="soft", progress=False).n_groups == 1}
    return {"share": GroupedPanelGLM.from_formula(formula, data, family=family).fit(progress=False).n_groups == 1}


def others(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """Event studies get a quarter of the draws."""
    fewer = replace(runner, n_draws=max(runner.n_draws // 4, 2))
    for claim, score, design, draws in (
        ("A marginal effect is covered; counts with AR(0.9) shocks, 100 × 10", _margin_scores, 0.9, runner),
        ("The slope on a shared regressor is covered; shared shocks, 50 × 60", _shared_scores, 0.0, runner),
        ("The same, if regressor and shocks are AR(0.5)", _shared_scores, 0.5, runner),
        ("One group in a linear event study on counts of mean 0.2, 90 × 12", _event_scores, "linear", fewer),
        ("The same, in a Poisson model", _event_scores, "poisson", fewer),
    ):
        yield {"claim": claim, **draws.means(score, design, claim)}


def _diagnostic_scores(design: tuple[int, int, float, str], rng: np.random.Generator) -> Scores:
    n_units, n_periods, lag, effects = design
    x = autoregress(rng.normal(size=(n_units, n_periods + BURN_IN)), 0.5)
    y = x + rng.normal(size=(n_units, 1)) + rng.normal(size=x.shape)
    for t in range(1, y.shape[1]):
        y[:, t] += lag * y[:, t - 1]
    data = _panel(x=x[:, BURN_IN:], y=y[:, BURN_IN:])
    model = GroupedPanelOLS.from_formula(f"y ~ {'lag(y) + ' * (lag > 0)}x + {effects}", data, 1)
    return dict(model.fit(method="soft").diagnostics().table["pvalue"] < 0.05)


def diagnostics(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """Every hypothesis is true."""
    for (n_units, n_periods), (lag, effects) in itertools.product(
        ((200, 6), (50, 25)), ((0.0, "EntityEffects"), (0.5, "EntityEffects"), (0.8, "EntityEffects + TimeEffects"))
    ):
        name = f"Lag {lag}, {'both' if 'Time' in effects else 'entity'} effects, {n_units} × {n_periods}"
        yield {"design": name, **runner.means(_diagnostic_scores, (n_units, n_periods, lag, effects), name)}


if __name__ == "__main__":
    run([diagnostics, others, binary], "edges", __doc__, draws=200)
