"""Test ``method="soft"``, and write each experiment's results to docs/results/soft_NAME.csv.

    python docs/scripts/soft.py FOLDER [NAME ...] [--draws 500] [--jobs -1]

FOLDER holds the public data sets that docs/appendix/validation.md describes. Then
docs/scripts/experiment_tables.py puts the results into the manual.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from real_panels import NOISY, ONE_GROUP, Runner, Scores, Series, run

import gpanel
from gpanel.membership.scores import align_labels
from gpanel.simulation import Design, Placebo, SimulatedPanel

# x is AR(0.5) with variance 1, and the errors are independent with variance 1.
PLAIN = Design(regressor_rho=0.5, regressor_sd=1.0, sigma=1.0, noise="equal", entity_effects=True, slopes=[[1.0]])
THREE = [[0.5], [1.0], [1.5]]


def dynamic_design(groups: list[tuple[float, float]], n_units: int, n_periods: int) -> Design:
    lags, slopes = zip(*groups, strict=True)
    return replace(PLAIN, slopes=np.array(slopes)[:, None], lagged_outcome=lags, n_units=n_units, n_periods=n_periods)


DYNAMIC = {
    "(0.8, 0.1); 100 × 25": dynamic_design([(0.8, 0.1)], 100, 25),
    "(0.6, 0), (0.6, 0.6); 56 × 15": dynamic_design([(0.6, 0), (0.6, 0.6)], 56, 15),
    "(0.4, 1.6), (0.6, 1), (0.8, 0.4); 100 × 15": dynamic_design([(0.4, 1.6), (0.6, 1), (0.8, 0.4)], 100, 15),
    "(0.95, 0), (0.95, 0.5); 100 × 40": dynamic_design([(0.95, 0), (0.95, 0.5)], 100, 40),
    "(0.3, 0.2), (0.8, 0.2); 100 × 30": dynamic_design([(0.3, 0.2), (0.8, 0.2)], 100, 30),
}


@dataclass(frozen=True)
class Altered:
    """A design whose panels are changed after they are drawn."""

    design: Design

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "design"), name)


@dataclass(frozen=True)
class UnlikeGroups(Altered):
    """The last group's errors and regressor have these multiples of the others' standard deviations."""

    noise: float = 1.0
    regressor: float = 1.0

    def simulate(self, rng: np.random.Generator) -> SimulatedPanel:
        panel = self.design.simulate(rng)
        data = panel.data
        slopes = self.design.group_params["x1"]
        in_last = data["unit"].map(panel.membership) == slopes.index[-1]
        change = in_last * (self.regressor - 1) * data["x1"]
        more_noise = in_last * self.design.sigma * np.sqrt(self.noise**2 - 1) * rng.standard_normal(len(data))
        y = data["y"] + slopes.iloc[-1] * change + more_noise
        return replace(panel, data=data.assign(x1=data["x1"] + change, y=y))


class Unbalanced(Altered):
    """Entities start late by up to half the periods, and then lack one row in twenty."""

    def simulate(self, rng: np.random.Generator) -> SimulatedPanel:
        panel = replace(self.design, gaps=0.05).simulate(rng)
        first = rng.integers(self.design.n_periods // 2 + 1, size=self.design.n_units)
        return replace(panel, data=panel.data[panel.data["time"] >= first[panel.data["unit"]]])


def fit_scores(design: Any, rng: np.random.Generator, **options: Any) -> Scores:
    """Each coefficient's error and whether its interval covers; the set; and how the units were sorted."""
    panel = design.simulate(rng)
    res = design.model(panel.data).fit(progress=False, **{"method": "soft", **options})
    truth = design.group_params
    groups = align_labels(res.membership, res.group_sizes.index, panel.membership, truth.index)
    errors = res.group_params.loc[groups, truth.columns].to_numpy() - truth.to_numpy()
    margins = res.conf_int()[1] - res.params
    cs = res.membership_cs()
    scores = {"coverage": cs.covers(panel.membership.map(groups)), "cardinality": cs.cardinality.mean()}
    for (g, group), (j, term) in itertools.product(enumerate(groups), enumerate(truth.columns)):
        scores[f"error {term} {g}"] = errors[g, j]
        scores[f"covered {term} {g}"] = abs(errors[g, j]) <= margins[f"{term}[g{group}]"]
    if res.method == "mixture":
        scores["warns"] = "depart from" in " ".join(str(res.summary()).split())  # the summary repeats the warning
    return {**scores, "in_levels": res.rho is None}


def condensed(means: Scores) -> Scores:
    """For the lag and for the other slopes: the largest bias, and the least and the mean coverage of an interval."""
    row = {name: value for name, value in means.items() if " " not in name}
    for kind, prefix in (("lag", "lag"), ("slope", "x")):
        errors, covered = (
            [value for name, value in means.items() if name.startswith(f"{score} {prefix}")]
            for score in ("error", "covered")
        )
        if errors:
            row[f"{kind}_bias"] = max(errors, key=abs)
            row[f"{kind}_least"] = min(covered)
            row[f"{kind}_mean"] = np.mean(covered)
    return row


def _fewer(runner: Runner) -> Runner:
    return replace(runner, n_draws=max(round(0.4 * runner.n_draws), 2))


def dynamic(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    for name, design in DYNAMIC.items():
        versions = {"Balanced": design, "Unbalanced": Unbalanced(design), "Two-way": replace(design, time_effects=True)}
        for version, each in versions.items():
            yield {"design": name, "version": version, **condensed(runner.means(fit_scores, each, name, version))}


def flaws(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """Beside the mixture, with how often that warns."""
    two = replace(PLAIN, slopes=[[0.0], [1.0]], n_units=100, n_periods=30)
    persistent = replace(two, regressor_rho=0.95, rho=0.9, sigma=0.3)
    close = replace(two, slopes=[[0.5], [1.0]], n_units=200, n_periods=15)
    instrumented = replace(two, n_periods=10, instrument_share=0.5)
    designs = {
        "Two groups, no flaw": persistent,
        "The same, with 4% measurement error": replace(persistent, measurement_error=0.04),
        "Two groups, feedback of 0.6": replace(two, feedback=0.6, sigma=0.5),
        "One group, skewed errors": replace(two, slopes=[[1.0]], skewed_errors=True),
        "Three overlapping groups, no flaw": replace(two, slopes=THREE),
        "The same, with skewed errors": replace(two, slopes=THREE, skewed_errors=True),
        "Two overlapping groups, one twice as noisy, 200 × 15": UnlikeGroups(close, noise=2.0),
        "The same, with one group's regressor half as variable instead": UnlikeGroups(close, regressor=0.5),
        "Strong instruments, 100 × 10": instrumented,
        "The same, with persistent regressors": replace(instrumented, regressor_rho=0.9),
        "Strong instruments, 300 × 6": replace(instrumented, n_units=300, n_periods=6),
    }
    fewer = _fewer(runner)
    for name, design in designs.items():
        yield {"design": name, "method": "soft", **condensed(runner.means(fit_scores, design, name))}
        mixture = condensed(fewer.means(partial(fit_scores, method="mixture"), design, name))
        yield {"design": name, "method": "mixture", **mixture}


def _chosen(data: pd.DataFrame, formula: str) -> Any:
    model = gpanel.GroupedPanelOLS.from_formula(formula, data, entity="unit", time="time")
    return model.fit(method="soft", progress=False)


def _binary_outcome(_: None, rng: np.random.Generator) -> Scores:
    data = replace(PLAIN, n_units=200, n_periods=10).simulate(rng).data
    chance = rng.uniform(0.2, 0.5, 200)[data["unit"]] + 0.1 * data["x1"]
    data["y"] = 1.0 * (rng.random(len(data)) < chance)
    return {"right": _chosen(data, "y ~ x1 + EntityEffects").n_groups == 1}


def _phased_policy(_: None, rng: np.random.Generator) -> Scores:
    """Two thirds of the units are treated, at dates of their own. The effects, 0 and 1, take five periods."""
    design = replace(PLAIN, slopes=[[0.0]], n_units=90, n_periods=30, rho=0.8, sigma=0.2, time_effects=True)
    data = design.simulate(rng).data
    start = np.where(np.arange(90) < 60, rng.integers(8, 20, 90), 99)[data["unit"]]
    data["x1"] = 1.0 * (data["time"] >= start)
    data["y"] += data["unit"] % 2 * ((data["time"] - start + 1) / 5).clip(0, 1)
    res = _chosen(data, "y ~ x1 + EntityEffects + TimeEffects")
    return {"right": res.n_groups == 2, "in_levels": res.rho is None}


def _number_scores(design: Any, rng: np.random.Generator, **options: Any) -> Scores:
    res = design.model(design.simulate(rng).data).select_n_groups(method="soft", progress=False, **options).best
    return {"right": res.n_groups == len(design.group_params), "in_levels": res.rho is None}


def numbers(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    short = Unbalanced(dynamic_design([(0.8, 0.1)], 100, 16))
    cases = {
        "A linear probability model, one group; 200 × 10": (_binary_outcome, None),
        "A policy that phases in, two groups; 90 × 30": (_phased_policy, None),
        "A lag of 0.8, one group, unbalanced; 100 × 16": (_number_scores, short),
    }
    for name, (scores, design) in cases.items():
        yield {"design": name, **runner.means(scores, design, name)}


def real(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """Three planted groups. The other two variants get the first two fifths of the same draws."""
    variants: dict[str, dict[str, Any]] = {
        "soft": {},
        "mixture": {"method": "mixture"},
        "levels": {"weighting": "inverse-variance"},
    }
    for name, each in series.items():
        design = each.placebo()
        for method, options in variants.items():
            means = (_fewer(runner) if options else runner).means(partial(fit_scores, **options), design, name)
            yield {"series": name, "held_back": each.held_back, "method": method, **condensed(means)}


def real_numbers(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """Among one to five groups, with a fifth of the draws."""
    fewer = replace(runner, n_draws=max(runner.n_draws // 5, 2))
    for name, each in series.items():
        three, one = each.placebo(slope_sd=NOISY), each.placebo(slope_sd=NOISY, slopes=ONE_GROUP)
        cases: dict[str, tuple[Placebo, dict[str, Any]]] = {
            "three": (three, {}),
            "one": (one, {}),
            "one_in_levels": (one, {"weighting": "inverse-variance"}),
        }
        for truth, (design, options) in cases.items():
            scores = partial(_number_scores, candidates=range(1, 6), **options)
            yield {"series": name, "truth": truth, **fewer.means(scores, design, name, truth)}


if __name__ == "__main__":
    run([dynamic, flaws, numbers, real, real_numbers], "soft", __doc__)
