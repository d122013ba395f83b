"""Test the tables that follow a fit, and write each experiment's results to docs/results/reporting_NAME.csv.

    python docs/scripts/reporting.py FOLDER [NAME ...] [--draws 500] [--jobs -1]

FOLDER holds the public data sets that docs/validation.md describes. Then docs/scripts/experiment_tables.py puts the
results into the manual.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from real_panels import NOISY, Runner, Scores, Series, run
from soft import PLAIN, THREE, dynamic_design

import gpanel
from gpanel.membership.scores import align_labels
from gpanel.simulation import Design

STEP = 1.0  # between the groups' means of the characteristic z, whose variance is 1


def _covers(table: pd.DataFrame, truth: Any) -> np.ndarray:
    """An interval that is NaN covers nothing."""
    return np.asarray((table["lower"] <= truth) & (truth <= table["upper"]))


def _interval_scores(design: Any, rng: np.random.Generator) -> Scores:
    """With z normal in each group, the log odds of one group against another are linear in z."""
    panel = design.simulate(rng)
    model = design.model(panel.data)
    res = model.fit(method="soft", progress=False)
    truth = design.group_params
    groups = align_labels(res.membership, res.group_sizes.index, panel.membership, truth.index)
    means = pd.Series(STEP * np.arange(len(truth)), truth.index)
    units = (panel.membership.map(means) + rng.normal(size=len(panel.membership))).to_frame("z")
    truth, means = (each.set_axis(groups).sort_index() for each in (truth, means))
    slopes = (means - means.iloc[0]).iloc[1:].to_numpy()

    logit = res.explain_membership("z", units)
    assigned = model.fit(membership=res.membership).explain_membership("z", units)
    average = res.average_params().loc[truth.columns]
    scores = {
        "misplaced": (res.membership != panel.membership.map(groups)).mean(),
        "average": _covers(average, truth.mean()).mean(),
        "logit": _covers(logit.conf_int().xs("z", level="term"), slopes).mean(),
        "assigned": _covers(assigned.conf_int().xs("z", level="term"), slopes).mean(),
    }
    if "lag(y)" in truth:
        scores["long_run"] = _covers(res.long_run(), (truth["x1"] / (1 - truth["lag(y)"])).to_numpy()).mean()
    return scores


def intervals(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    two = replace(PLAIN, n_units=200, n_periods=15)
    designs = {
        "Two groups, apart; 200 × 15": replace(two, slopes=[[0.0], [2.0]]),
        "Two groups, overlapping; 200 × 15": replace(two, slopes=[[0.4], [1.0]]),
        "Three groups, overlapping; 100 × 30": replace(two, slopes=THREE, n_units=100, n_periods=30),
        "Lags of 0.4 and 0.7, apart; 100 × 30": dynamic_design([(0.4, 1.6), (0.7, 0.4)], 100, 30),
        "Lags of 0.5 and 0.7, overlapping; 100 × 20": dynamic_design([(0.5, 1.0), (0.7, 0.6)], 100, 20),
    }
    for name in ("Savings", "Crime rates"):
        designs[f"Three groups planted on real noise: {name.lower()}"] = series[name].placebo(slope_sd=NOISY)
    for name, design in designs.items():
        yield {"design": name, **runner.means(_interval_scores, design, name)}


def _slope_errors(design: Design, rng: np.random.Generator) -> Scores:
    panel = design.simulate(rng)
    model = gpanel.GroupedPanelOLS.from_formula(design.formula, panel.data, entity="unit", time="time")
    res = model.fit(method="soft", progress=False)
    pooled = res.comparison()["pooled"].iloc[: res.shrunk_params.shape[1]].to_numpy()
    estimates = {"shrunk": res.shrunk_params, "own": res.unit_params, "pooled": pooled}
    return {name: ((panel.unit_params - each) ** 2).mean(axis=None) for name, each in estimates.items()}


def shrinkage(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """Slopes that are normal around one centre, with a fifth of the draws."""
    fewer = replace(runner, n_draws=max(runner.n_draws // 5, 2))
    base = replace(PLAIN, slopes=[[1.0, 0.5]], n_units=100, n_periods=20, noise="chi2", rho=0.3)
    for spread in (0.1, 0.25, 0.5):
        yield {"spread": spread, **fewer.means(_slope_errors, replace(base, spread=spread), spread)}


def _growth(data: pd.DataFrame, entity: str, time: str, columns: list[str], logs: bool = False) -> pd.DataFrame:
    data = data.sort_values([entity, time]).set_index([entity, time])[columns]
    return (np.log(data) if logs else data).groupby(level=0).diff()


def held_out(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """Slopes and entity effects come from the first two thirds of the periods, and predict the rest."""
    states = gpanel.datasets.munnell()
    returns = series["Portfolio returns"].data.set_index(["portfolio", "month"])
    panels = {
        "Unemployment on output, US states": _growth(
            states.assign(GSP=np.log(states["GSP"])), "STATE", "YR", ["UNEMP", "GSP"]
        ),
        "Output on its inputs, US states": _growth(states, "STATE", "YR", ["GSP", "PC", "EMP", "P_CAP"], logs=True),
        "Portfolio returns on four factors": returns[["excess", "market", "size", "value", "momentum"]],
        "Savings on inflation, interest and growth": series["Savings"].data.set_index(["code", "year"])[
            ["savings", "cpi", "interest", "gdp"]
        ],
        "House prices on income": _growth(series["House prices"].data, "state", "year", ["price", "income"], logs=True),
        "GDP on capital": _growth(series["Real GDP"].data, "id", "year", ["log_rgdpo", "log_hc", "log_ck"]),
    }
    for name, data in panels.items():
        data = data.dropna()
        outcome, *regressors = data.columns
        periods = data.index.get_level_values(1)
        is_early = periods < periods.unique().sort_values()[2 * periods.nunique() // 3]
        early = data[is_early]
        res = gpanel.GroupedPanelOLS(early[outcome], early[regressors], entity_effects=True).fit(method="soft")
        late = data[~is_early].sub(early.groupby(level=0).mean(), level=0)
        pooled = 0 * res.shrunk_params + res.comparison()["pooled"].iloc[: len(regressors)].to_numpy()
        errors = {
            label: ((late[outcome] - late[regressors].mul(slopes, level=0).sum(axis=1, skipna=False)) ** 2).mean()
            for label, slopes in {"own": res.unit_params, "shrunk": res.shrunk_params, "pooled": pooled}.items()
        }
        yield {
            "series": name,
            "n_groups": res.n_groups,
            **{label: each / errors["own"] for label, each in errors.items()},
        }


if __name__ == "__main__":
    run([intervals, shrinkage, held_out], "reporting", __doc__)
