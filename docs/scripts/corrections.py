"""Measure the mixture with each correction switched off, and with tighter stopping rules.

    python docs/scripts/corrections.py FOLDER [NAME ...] [--draws 100] [--jobs -1]

It writes docs/results/corrections_NAME.csv. gpanel has no switches for any of this, so the script replaces the
functions and constants themselves. Both versions see the same draws.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import groups
import numpy as np
import pandas as pd
from real_panels import Runner, Scores, Series, run
from soft import PLAIN, THREE, UnlikeGroups, condensed, dynamic_design, fit_scores

import gpanel
from gpanel import tuning
from gpanel.mixture.allowance import SpreadBounds, spread_bounds
from gpanel.simulation import Design, weak_separation_design
from gpanel.units.slopes.moderation import moderate_levels

COVERAGE = "coverage"
RIGHT = "right"
ONE = "one"
JOINT = "joint"
INTERVALS = "slope_mean"
MEASURES = {
    ONE: "One group without a spread is found",
    INTERVALS: "Intervals cover",
    JOINT: "The units' joint intervals cover",
    COVERAGE: "The set covers",
    RIGHT: "The number of groups is right",
    "share": "Groups are found",
    "slope_bias": "The largest bias",
}


class Correction(NamedTuple):
    """``off`` maps names inside gpanel to what replaces them."""

    name: str
    design: str
    score: Callable[[np.random.Generator], Scores]
    measure: str
    off: dict[str, Any]


def replaced(changes: dict[str, Any]) -> ExitStack:
    """A name in capitals is replaced in every module that has it."""
    stack = ExitStack()
    modules = [module for name, module in sys.modules.items() if name.startswith("gpanel.")]
    for name, value in changes.items():
        if name.isupper():
            for module in filter(lambda module, name=name: name in vars(module), modules):
                stack.enter_context(patch.object(module, name, value))
        else:
            stack.enter_context(patch(f"gpanel.{name}", value))
    return stack


def _scores(case: tuple[Callable[..., Scores], dict[str, Any]], rng: np.random.Generator) -> Scores:
    with replaced(case[1]):
        return case[0](rng)


def _number(design: Any, rng: np.random.Generator) -> Scores:
    """For a design with one group and no spread."""
    model = design.model(design.simulate(rng).data)
    res = model.select_n_groups(range(1, 3), method="soft", progress=False).best
    return {ONE: res.n_groups == 1 and not res.spread.any()}


def _wild_units(rng: np.random.Generator) -> Scores:
    slopes = np.append(np.resize([0.0, 1.0], 98), [6.0, -5.0])
    return {RIGHT: groups.soft(groups.with_slopes(slopes, 40, rng)).n_groups == 2}


def _rare_events(rng: np.random.Generator) -> Scores:
    x = 1.0 * (rng.random((200, 40)) < 0.05)
    units = groups.soft(groups.panel_model(x, rng.standard_t(3, x.shape), 1)).compare_units().to_frame().dropna()
    return {JOINT: ((units["lower"] <= 0) & (units["upper"] >= 0)).all()}


def _placebo_policy(rng: np.random.Generator) -> Scores:
    data = gpanel.datasets.munnell()
    data["law"] = 1 * (data["YR"] >= rng.integers(1973, 1992, 48)[pd.factorize(data["STATE"])[0]])
    formula = "np.log(GSP) ~ law + EntityEffects + TimeEffects"
    model = gpanel.GroupedPanelOLS.from_formula(formula, data, 1, entity="STATE", time="YR")
    return {ONE: not model.fit(method="soft", weighting="inverse-variance").spread.any()}


def _short_and_long(rng: np.random.Generator) -> Scores:
    design = dynamic_design([(0.5, 0.1)], 400, 40)
    data = design.simulate(rng).data
    model = design.model(data[(data["unit"] % 2 == 0) | (data["time"] < 10)])
    res = model.select_n_groups(range(1, 3), method="soft", progress=False).best
    return {ONE: res.n_groups == 1 and not res.spread.any()}


def _allowances() -> list[Correction]:
    unequal, _, heavy = (partial(groups.spread_scores, name) for name in groups.SPREADS)
    hard = Design(rho=0.5, sigma=0.2, entity_effects=True)
    few = partial(fit_scores, replace(hard, n_units=16))
    weak = partial(fit_scores, weak_separation_design(-0.25, 50, 30))
    spread = partial(fit_scores, replace(hard, spread=0.06, sigma=0.1))
    no_rivals = {
        "mixture.allowance.Rivals.for_set": lambda self, local: local,
        "mixture.allowance.Rivals.beyond": lambda self, local: 0 * local,
    }
    known_spread = {
        "mixture.fit.spread_bounds": lambda fit: SpreadBounds(spread_bounds(fit).upper, fit.at.spread.matrix)
    }
    no_tails = {"mixture.fit.slope_tails": lambda wide: (np.inf, wide)}
    return [
        Correction(
            "A spread for each group", "One tight group, one diffuse", unequal, RIGHT, {"OWN_SPREADS_SCREEN": -1}
        ),
        Correction("Heavy tails within groups", "Slopes are t(3) in each group", heavy, COVERAGE, no_tails),
        Correction("Rival centres", "Four groups in 16 units", few, COVERAGE, no_rivals),
        Correction("The factor 2 on the centres' error", "The same", few, COVERAGE, {"SLOPE_ERROR_WEIGHT": 1.0}),
        Correction(
            "Two more units in each group", "Two groups that barely differ", weak, INTERVALS, {"PRIOR_UNITS": 1e-3}
        ),
        Correction("The error in the spread", "Four groups with a spread", spread, COVERAGE, known_spread),
        Correction("Outliers", "Two groups and two wild units", _wild_units, RIGHT, {"FALSE_OUTLIERS": 1e-300}),
    ]


def _summaries() -> list[Correction]:
    """The corrections to the units' own slopes and their variances."""
    two = replace(PLAIN, slopes=[[0.5], [1.0]], n_units=200, n_periods=15)
    skewed = partial(fit_scores, replace(PLAIN, slopes=THREE, n_units=100, n_periods=30, skewed_errors=True))
    unlike = partial(fit_scores, UnlikeGroups(two, noise=2.0))
    short = partial(_number, replace(PLAIN, n_units=500, n_periods=6))
    policy = partial(groups.building_up, pd.read_csv(Path(sys.argv[1]) / "guns.csv"))
    summaries = "units.slopes.summaries."
    own_levels = {
        f"{summaries}moderate_levels": lambda variances, df, known: moderate_levels(variances, df, known & False)
    }
    no_trends = {f"{summaries}trend_variance": lambda *_: 0.0}
    no_tails = {f"{summaries}heavy_tails": lambda *_: 0.0}
    no_shifts = {"units.slopes.for_mixture.lag_shifts": lambda _: None}
    return [
        Correction("The check of whitening", "An effect that builds up", policy, "share", {"LEAST_CHECKED_RHO": 2.0}),
        Correction("Skewed errors", "Three overlapping groups", skewed, "slope_bias", {"CLEAR_SKEW": 1e9}),
        Correction(
            "The lag's bias in the sorting", "Equal slopes, with 10 or 40 rows", _short_and_long, ONE, no_shifts
        ),
        Correction(
            "Shares that follow precision",
            "One group twice as noisy",
            unlike,
            "slope_bias",
            {"PRECISION_SHARES_LEVEL": 0.0},
        ),
        Correction("Shrunk noise levels", "Equal slopes, 500 × 6", short, ONE, own_levels),
        Correction(
            "Trends in the errors", "A placebo policy on real output, in levels", _placebo_policy, ONE, no_trends
        ),
        Correction("Heavy tails in the errors", "Rare events, t(3) errors", _rare_events, JOINT, no_tails),
    ]


def gains(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    known: dict[Any, Scores] = {}
    for each in _allowances() + _summaries():
        if each.score not in known:
            known[each.score] = runner.means(_scores, (each.score, {}))
        on, off = map(condensed, (known[each.score], runner.means(_scores, (each.score, each.off))))
        labels = {"correction": each.name, "design": each.design, "measure": MEASURES[each.measure]}
        yield {**labels, "on": on[each.measure], "off": off[each.measure], "n_draws": runner.n_draws}


_TOLERANCES = ("EM_SETTLED", "SEARCH_TOLERANCE", "SAMPLE_TOLERANCE", "ROUGH_TOLERANCE", "ALLOWANCE_TOLERANCE")
_BUDGETS = ("RELOCATION_SITES", "MOST_RELOCATIONS", "ROUGH_STEPS", "ALLOWANCE_EM_STEPS")
_OUTPUT = "np.log(GSP) ~ np.log(PC) + np.log(EMP) + EntityEffects + TimeEffects"
_PANELS = {
    "Okun's law": ("", "diff(UNEMP) ~ diff(100 * np.log(GSP)) + EntityEffects", "STATE", "YR"),
    "States' output": ("", _OUTPUT, "STATE", "YR"),
    "Savings": ("savings", "savings ~ lagsavings + cpi + interest + gdp + EntityEffects", "code", "year"),
    "Democracy": ("democracy_growth", "lnPGDP ~ Democracy + EntityEffects + TimeEffects", "country", "year"),
    "Gasoline": ("gasoline", "lgaspcar ~ lincomep + lrpmg + EntityEffects", "country", "year"),
    "House prices": ("house_prices_us", "np.log(price) ~ np.log(income) + EntityEffects", "state", "year"),
    "Real GDP": ("penn_world", "log_rgdpo ~ log_hc + log_ck + EntityEffects", "id", "year"),
}


def stopping(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """All tolerances at a tenth and all budgets tenfold, with two and with three groups."""
    tighter = {name: getattr(tuning, name) / 10 for name in _TOLERANCES}
    tighter |= {name: getattr(tuning, name) * 10 for name in _BUDGETS}
    budget = {"n_starts": 10 * tuning.DEFAULT_STARTS, "max_iter": 10 * tuning.MAX_ITER}
    for name, (file, formula, entity, time) in _PANELS.items():
        data = pd.read_csv(Path(sys.argv[1]) / f"{file}.csv") if file else gpanel.datasets.munnell()
        for n_groups in (2, 3):
            model = gpanel.GroupedPanelOLS.from_formula(formula, data, n_groups, entity=entity, time=time)
            usual = groups.soft(model)
            with replaced(tighter):
                tight = model.fit(method="soft", progress=False, **budget)
            changed = usual.membership_cs().sets != tight.membership_cs().sets
            yield {
                "series": name,
                "n_groups": n_groups,
                "bse": (tight.bse / usual.bse - 1).abs().max(),
                "sets": changed.sum(),
            }


if __name__ == "__main__":
    run([gains, stopping], "corrections", __doc__, draws=100)
