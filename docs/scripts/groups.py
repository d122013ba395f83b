"""Test how real groups are told from apparent ones, and write each experiment to docs/results/groups_NAME.csv.

    python docs/scripts/groups.py FOLDER [NAME ...] [--draws 100] [--jobs -1]

FOLDER holds the public data sets that docs/appendix/validation.md describes. Then
docs/scripts/experiment_tables.py puts the results into the manual.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from real_panels import Runner, Scores, Series, run

from gpanel import GroupedPanelOLS
from gpanel.simulation import Placebo
from gpanel.simulation.designs import autoregress

Generator = np.random.Generator


def panel_model(x: np.ndarray, y: np.ndarray, n_groups: int | None = None, effects: str = "") -> GroupedPanelOLS:
    """From arrays of units × periods, in which NaN marks a row that is not seen."""
    index = pd.MultiIndex.from_product(map(range, y.shape), names=["id", "t"])
    data = pd.DataFrame({"x": x.ravel(), "y": y.ravel()}, index).dropna()
    return GroupedPanelOLS.from_formula(f"y ~ x + EntityEffects{effects}", data, n_groups)


def regressor(rng: Generator, n_units: int, n_periods: int, rho: float = 0.5) -> np.ndarray:
    return autoregress(rng.normal(size=(n_units, n_periods)), rho)


def with_slopes(slopes: np.ndarray, n_periods: int, rng: Generator, n_groups: int | None = None) -> GroupedPanelOLS:
    x = regressor(rng, len(slopes), n_periods)
    return panel_model(x, slopes[:, None] * x + rng.normal(size=x.shape), n_groups)


def soft(model: GroupedPanelOLS) -> Any:
    return model.fit(method="soft", progress=False)


# Groups that differ in their spread. Each gives the slopes, the number in the first group, and the periods.
SPREADS: dict[str, Callable[[Generator], tuple[np.ndarray, int, int]]] = {
    "70 units at 0, and 30 around 1.5 with a spread of 0.5; T = 40": lambda rng: (
        np.append(np.zeros(70), rng.normal(1.5, 0.5, 30)),
        70,
        40,
    ),
    "80 at 0, and 20 around 1 with a spread of 0.3; T = 60": lambda rng: (
        np.append(np.zeros(80), rng.normal(1, 0.3, 20)),
        80,
        60,
    ),
    "40 at 0 and 40 at 1.5, each plus 0.12 times t(3); T = 60": lambda rng: (
        np.repeat([0, 1.5], 40) + 0.12 * rng.standard_t(3, 80),
        40,
        60,
    ),
}


def spread_scores(name: str, rng: Generator) -> Scores:
    slopes, n_first, n_periods = SPREADS[name](rng)
    model = with_slopes(slopes, n_periods, rng)
    selection = model.select_n_groups(range(1, 5), method="soft", progress=False)
    cs = selection.results[2].membership_cs()
    truth = pd.Series(1 + (np.arange(len(slopes)) >= n_first))
    return {"coverage": cs.covers(truth), "pinned": cs.significant.mean(), "right": selection.n_groups == 2}


def spreads(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    for name in SPREADS:
        yield {"design": name, **runner.means(spread_scores, name, name)}


def _omitted_lag(rng: Generator) -> GroupedPanelOLS:
    x = np.vstack([regressor(rng, 50, 41, 0.0), regressor(rng, 50, 41, 0.9)])
    return panel_model(x[:, 1:], x[:, 1:] + x[:, :-1] + rng.normal(size=(100, 40)))


def _mismeasured(rng: Generator) -> GroupedPanelOLS:
    x = regressor(rng, 99, 40)
    return panel_model(x + (np.arange(99) < 33)[:, None] * rng.normal(size=x.shape), 1.5 * x + rng.normal(size=x.shape))


def _kink(rng: Generator) -> GroupedPanelOLS:
    x = regressor(rng, 100, 40) + rng.uniform(-2, 2, (100, 1))
    return panel_model(x, x.clip(0) + rng.normal(size=x.shape))


def _break(rng: Generator) -> GroupedPanelOLS:
    x = regressor(rng, 100, 80)
    since_entry = np.arange(80) - rng.integers(51, size=(100, 1))
    y = (np.arange(80) >= 40) * x + rng.normal(size=x.shape)
    return panel_model(x, np.where((since_entry >= 0) & (since_entry < 30), y, np.nan))


def _cohorts(rng: Generator) -> GroupedPanelOLS:
    exposure = (np.arange(40) - np.resize([10, 30, 99], 120)[:, None] + 1).clip(0)
    return panel_model(1.0 * (exposure > 0), 0.15 * exposure + rng.normal(size=exposure.shape), None, " + TimeEffects")


LAWS: dict[str, Callable[[Generator], GroupedPanelOLS]] = {
    "An omitted lag, and half the regressors persistent": _omitted_lag,
    "A third of the units have measurement error": _mismeasured,
    "A kink, and units differ in the mean of x": _kink,
    "A break, and units are seen in different windows": _break,
    "Two cohorts adopt a policy whose effect grows": _cohorts,
    "Two true groups": lambda rng: with_slopes(np.resize([0.0, 1.0], 100), 40, rng),
}


def _law_scores(name: str, rng: Generator) -> Scores:
    res = soft(LAWS[name](rng))
    notes = " ".join(res.diagnostics().notes)
    return {"groups": res.n_groups > 1, "caution": "Caution" in notes, "told": res.n_groups == 1 or bool(notes)}


def laws(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    for name in LAWS:
        yield {"design": name, **runner.means(_law_scores, name, name)}


def building_up(guns: pd.DataFrame, rng: Generator) -> Scores:
    """An effect of ±0.5 of the states' laws on log violent crime, which is reached in five equal steps."""
    states = guns["state"].unique()
    signs = pd.Series(rng.permutation(np.resize([-0.5, 0.5], len(states))), states)
    law = guns["law"].isin([1, "yes"])
    y = np.log(guns["violent"]) + guns["state"].map(signs) * law.groupby(guns["state"]).cumsum().clip(0, 5) / 5
    data = guns.assign(y=y, law=1 * law)
    model = GroupedPanelOLS.from_formula("y ~ law + EntityEffects + TimeEffects", data, entity="state", time="year")
    return {"share": soft(model).n_groups > 1, "rejects": model.homogeneity_test().pvalue < 0.05}


def _deviant_scores(distance: float, rng: Generator) -> Scores:
    slopes = np.resize([0.0, 1.0], 100)
    slopes[1] += distance / np.sqrt(60)
    return {"share": soft(with_slopes(slopes, 60, rng, 2)).membership_cs().rejected[1]}


def others(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    found = runner.means(building_up, pd.read_csv(Path(sys.argv[1]) / "guns.csv"))
    yield {"claim": "Groups are found in a policy effect of ±0.5 that builds up, on real crime rates", **found}
    yield {"claim": "The homogeneity test rejects there", **found, "share": found["rejects"]}
    yield {"claim": "A unit 5.5 standard errors beyond its group is marked", **runner.means(_deviant_scores, 5.5)}


def _test_scores(design: tuple[Placebo | None, tuple[float, ...], float], rng: Generator) -> Scores:
    placebo, centres, spread = design
    if placebo is None:
        model = with_slopes(np.resize(centres, 100) + spread * rng.normal(size=100), 30, rng, len(centres))
    else:
        model = placebo.model(placebo.simulate(rng).data)
    return {"share": soft(model).test_n_groups(progress=False).loc[len(centres), "pvalue"] <= 0.05}


def tests(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """How often ``test_n_groups`` rejects the true number at the 5% level."""
    designs: dict[str, Any] = {
        "One group, simulated": (None, (1.0,), 0.0),
        "One group with a spread, simulated": (None, (1.0,), 0.3),
        "Two groups with a spread, simulated": (None, (0.0, 1.5), 0.2),
    }
    for name in ("US states' output", "Savings", "GDP per head"):
        for spread, label in ((0.0, "One group"), (0.3, "One group with a spread")):
            designs[f"{label}, on {name}"] = (series[name].placebo(slopes=[[0.5, 0.5]], spread=spread), (0.5,), spread)
    for name, design in designs.items():
        yield {"claim": name, **runner.means(_test_scores, design, name)}


if __name__ == "__main__":
    run([spreads, laws, others, tests], "groups", __doc__, draws=100)
