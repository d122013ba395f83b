"""Test ``method="soft"`` under ``GroupTimeEffects``, and write each experiment to docs/results/paths_NAME.csv.

    python docs/scripts/paths.py FOLDER [NAME ...] [--draws 300] [--jobs -1]

Then docs/scripts/experiment_tables.py puts the results into the manual.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from real_panels import Runner, Scores, Series, run

from gpanel.membership.scores import align_labels
from gpanel.simulation import Design, Placebo
from gpanel.simulation.designs import planted_paths

KEPT_UNITS = 0.9  # without planted groups every draw would be the same panel, so each keeps this share of the units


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
    """With a sixth of the draws."""
    fewer = replace(runner, n_draws=max(runner.n_draws // 6, 2))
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


if __name__ == "__main__":
    run([sets, numbers, simulated], "paths", __doc__, draws=300)
