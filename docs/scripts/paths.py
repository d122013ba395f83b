"""Test ``method="soft"`` under ``GroupTimeEffects``, and write each experiment to docs/results/paths_NAME.csv.

    python docs/scripts/paths.py FOLDER [NAME ...] [--draws 100] [--jobs -1]

Then docs/scripts/experiment_tables.py puts the results into the manual.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from corrections import replaced
from real_panels import Runner, Scores, Series, public_series, run

from gpanel import GroupedPanelOLS
from gpanel.membership.scores import align_labels
from gpanel.simulation import Design, Placebo
from gpanel.simulation.designs import planted_paths
from gpanel.units.evidence import Evidence, distance_evidence

KEPT_UNITS = 0.9  # without planted groups every draw would be the same panel, so each keeps this share of the units


def with_unseen(folder: Path, series: dict[str, Series]) -> dict[str, Series]:
    """All the usual series took part in developing the sorting of paths. These three did not."""
    unseen = partial(public_series, folder, regressors=[], entity="state", held_back=True)
    return {name: replace(each, held_back=False) for name, each in series.items()} | {
        "Violent crime": unseen("guns", "np.log(violent)"),
        "Homicides": unseen("castle", "l_homicide"),
        "Food services' employment": unseen("state_year_food_services", "np.log(emp_food)"),
    }


def set_scores(design: Design | Placebo, rng: np.random.Generator, **options: Any) -> Scores:
    panel = design.simulate(rng)
    res = design.model(panel.data).fit(progress=False, **options)
    truth = design.group_params
    groups = align_labels(res.membership, res.group_sizes.index, panel.membership, truth.index)
    cs = res.membership_cs()
    covers = cs.covers(panel.membership.map(groups))
    warns = any("may not be the real" in caution or "no fitted group" in caution for caution in cs.cautions)
    scores = {"coverage": covers, "cardinality": cs.cardinality.mean(), "either": covers or warns}
    if isinstance(design, Design):
        true_params = np.append(truth.set_axis(groups).sort_index(), list(design.common_params.values()))
        lower, upper = res.conf_int().to_numpy().T
        covered = (lower <= true_params) & (true_params <= upper)
        paths = planted_paths(design.n_periods, design.path_gap, len(truth)).T
        errors = res.time_effects[groups] - (paths - design.entity_effects * paths.mean(axis=0))
        within = (errors.abs() <= 2 * res.time_effects_bse[groups]).mean(axis=None)
        scores |= {"slopes": covered[:-1].mean(), "common": covered[-1], "paths": within}
    return scores


def sets(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    for name, each in series.items():
        for gap in (6, 12, 20):
            means = runner.means(partial(set_scores, method="soft"), each.placebo(path_gap=gap), name, gap)
            yield {"series": name, "held_back": each.held_back, "gap": gap, **means}


def _number_scores(design: Placebo, rng: np.random.Generator) -> Scores:
    data = design.simulate(rng).data
    if not design.path_gap:
        units = data["unit"].unique()
        data = data[data["unit"].isin(rng.permutation(units)[: round(KEPT_UNITS * len(units))])]
    model = design.model(data)
    model.n_groups = None
    chosen = model.fit(method="soft", progress=False).n_groups
    return {"right": chosen == (3 if design.path_gap else 1), "chosen": chosen}


def numbers(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """With half the draws."""
    fewer = replace(runner, n_draws=max(runner.n_draws // 2, 2))
    for name, each in series.items():
        for gap in (0, 12, 20):
            yield {"series": name, "gap": gap, **fewer.means(_number_scores, each.placebo(path_gap=gap), name, gap)}


def simulated(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """AR(0.5) errors of unequal size, 1 on average. One slope differs by group, and one does not."""
    plain = Design(slopes=[[0.5], [1.0], [0.75]], rho=0.5, sigma=1.0, regressor_sd=1.0, regressor_rho=0.5, common=True)
    for n_units, n_periods in ((90, 7), (100, 30), (500, 20)):
        for gap, entity_effects in ((3, True), (6, False)):
            design = replace(plain, n_units=n_units, n_periods=n_periods, path_gap=gap, entity_effects=entity_effects)
            case = {"design": f"{n_units} × {n_periods}", "gap": gap, "entity_effects": entity_effects}
            yield {**case, **runner.means(partial(set_scores, method="soft"), design, *case.values())}


def _frame(series: np.ndarray) -> pd.DataFrame:
    unit, time = np.indices(series.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "time": time, "y": series.ravel()})


def _fit(series: np.ndarray, n_groups: int | None = None, effects: str = "EntityEffects + ") -> Any:
    formula = f"y ~ {effects}GroupTimeEffects"
    model = GroupedPanelOLS.from_formula(formula, _frame(series), n_groups, entity="unit", time="time")
    return model.fit(method="soft", progress=False)


def _noise(law: str, rng: np.random.Generator) -> np.ndarray:
    """100 units over 20 periods. Their noise levels are χ²(4)/4, where the law has any."""
    levels = rng.chisquare(4, (100, 1)) / 4
    shocks = rng.standard_normal((100, 20))
    trend = np.linspace(-1, 1, 20)
    if law == "Random walks":
        return levels * shocks.cumsum(axis=1) / 3
    if law == "Own trends, unrelated to the noise level":
        return levels * shocks + 0.8 * rng.standard_normal((100, 1)) * trend
    return shocks + 0.5 * rng.standard_t(3, (100, 1)) * trend


def _unconditional(
    units: Any, rank: np.ndarray, spreads: np.ndarray, slope_mse: np.ndarray, most_df: float
) -> Evidence:
    """The test without a look at the unit's misfit in the other directions."""
    seen = units.precision_roots @ spreads @ units.precision_roots.swapaxes(1, 2)
    root = np.linalg.inv(np.linalg.cholesky(np.eye(spreads.shape[1]) + seen))
    folded = replace(units, precision_roots=root @ units.precision_roots, misfits=units.misfits @ root.swapaxes(1, 2))
    evidence = distance_evidence(folded, np.zeros(spreads.shape[1:]), slope_mse)
    df = np.minimum(units.df, most_df)[:, None]
    statistics = evidence.statistics * np.sqrt((1 - 2 / units.df[:, None]) / (1 - 2 / df))
    return replace(evidence, statistics=statistics, df=np.broadcast_to(df, statistics.shape))


def _equally(drift: Any, units: Any) -> Any:
    return replace(units, df=np.full(len(units), drift.df), spread_weights=np.ones(len(units)))


SWITCHES: dict[str, dict[str, Any]] = {
    "all": {},
    "equal_drift": {"units.paths.maxima.Drift.on": _equally},
    "unconditional": {"units.paths.model.conditional_evidence": _unconditional},
}


def _law_scores(case: tuple[str, str], rng: np.random.Generator) -> Scores:
    law, switch = case
    groups = np.arange(100) % 3
    with replaced(SWITCHES[switch]):
        res = _fit(planted_paths(20, 8, 3)[groups] + _noise(law, rng), 3)
        cs = res.membership_cs()
    truth = pd.Series(groups + 1, res.membership.index)
    labels = align_labels(res.membership, res.group_sizes.index, truth, pd.Index([1, 2, 3]))
    return {"coverage": cs.covers(truth.map(labels)), "cardinality": cs.cardinality.mean()}


def laws(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """Simulated noise at a gap of 8. The same draws are also fitted with either part of the drift's law left out."""
    for law in ("Random walks", "Own trends, unrelated to the noise level", "Own trends from a t(3) law"):
        for switch in SWITCHES:
            yield {"design": law, "method": switch, **runner.means(_law_scores, (law, switch), law)}


def _no_group_scores(shape: tuple[int, int, str], rng: np.random.Generator) -> Scores:
    n_units, n_periods, kind = shape
    series = rng.standard_normal((n_units, n_periods))
    if kind == "One S-curve at any date":
        dates = rng.uniform(5, n_periods - 5, (n_units, 1))
        series = rng.choice([0.2, 1.0]) * series + 4 / (1 + np.exp((dates - np.arange(n_periods)) / 2))
    res = _fit(series, effects=rng.choice(["", "EntityEffects + "]))
    is_doubted = any("may not be the real" in caution for caution in res.membership_cs().cautions)
    return {"one": res.n_groups == 1, "either": res.n_groups == 1 or is_doubted}


def none(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """Without groups. Half the draws have entity effects."""
    shapes = [(n, t, "White noise") for n, t in ((30, 3), (100, 3), (100, 6), (50, 20))]
    for shape in [*shapes, (80, 30, "One S-curve at any date")]:
        yield {"design": shape[2], "shape": f"{shape[0]} × {shape[1]}", **runner.means(_no_group_scores, shape, *shape)}


if __name__ == "__main__":
    run([sets, numbers, simulated, laws, none], "paths", __doc__, draws=100, extend=with_unseen)
