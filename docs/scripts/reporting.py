"""Test the tables that follow a fit, and write each experiment's results to docs/results/reporting_NAME.csv.

    python docs/scripts/reporting.py FOLDER [NAME ...] [--draws 500] [--jobs -1]

FOLDER holds the public data sets that docs/appendix/validation.md describes. Then
docs/scripts/experiment_tables.py puts the results into the manual.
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
RAMP = np.array([0, 0, 0, 0.4, 0.8, 1.2, 1.2])  # a policy's effect, from three periods before it to three after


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


def _mean_scores(design: Any, rng: np.random.Generator) -> Scores:
    panel = design.simulate(rng)
    res = design.model(panel.data).fit(method="soft", progress=False)
    groups = align_labels(res.membership, res.group_sizes.index, panel.membership, design.group_params.index)
    truth = panel.membership.map(groups)
    means = STEP * np.arange(res.n_groups)
    units = (STEP * (truth - 1) + rng.normal(size=len(truth))).to_frame("z")
    table = res.compare_groups("z", units)
    plain = res.describe_groups("z", units).loc["z", "mean"].to_numpy()
    return {
        "misplaced": (res.membership != truth).mean(),
        "difference": np.diff(table.loc["z", "estimate"]).mean(),
        "plain": np.diff(plain).mean(),
        "means": _covers(table.loc["z"], means).mean(),
        "shares": _covers(table.loc["share"], 1 / res.n_groups).mean(),
    }


def means(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    two = replace(PLAIN, slopes=[[0.4], [1.0]], n_periods=15)
    designs = {f"Two groups; {n} × 15": replace(two, n_units=n) for n in (50, 200, 1000)}
    designs["Three groups; 100 × 30"] = replace(two, slopes=THREE, n_units=100, n_periods=30)
    for name in filter(series.get, ("Savings", "Crime rates")):
        designs[f"Three groups planted on real noise: {name.lower()}"] = series[name].placebo(slope_sd=NOISY)
    for name, design in designs.items():
        yield {"design": name, **runner.means(_mean_scores, design, name)}


def _policy_panel(noise: np.ndarray, gap: float, rng: np.random.Generator) -> pd.DataFrame:
    """Four fifths of the units adopt a policy, at three dates. In group 2 its effect grows for four periods.

    The groups' mean effects are ``gap`` standard deviations of a unit's own estimate apart. The outcome z has the same
    effects as y, and shares half of its noise.
    """
    n_units, n_periods = noise.shape
    dates = rng.choice([n_periods // 2 - 1, n_periods // 2, n_periods // 2 + 1], n_units)
    event = (np.arange(n_periods) - dates[:, None]).clip(-3, 3)
    event[rng.random(n_units) < 0.2] = -1
    before, after = np.array_split(noise, 2, axis=1)
    noise = noise / np.std(after.mean(axis=1) - before.mean(axis=1))
    group = rng.integers(1, 3, n_units)
    effect = (group == 2)[:, None] * gap * RAMP[event + 3]
    columns = {"event": event, "post": 1 * (event >= 0), "group": group[:, None] + 0 * event, "y": effect + noise}
    columns["z"] = effect + (noise + noise[rng.permutation(n_units)]) / np.sqrt(2)
    columns["unit"], columns["time"] = np.indices(noise.shape)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def _event_scores(case: tuple[Any, float], rng: np.random.Generator) -> Scores:
    source, gap = case
    data = _policy_panel(rng.normal(size=source) if isinstance(source, tuple) else source, gap, rng)

    def model(formula: str, n_groups: int | None = None) -> gpanel.GroupedPanelOLS:
        formula += " + EntityEffects + TimeEffects"
        return gpanel.GroupedPanelOLS.from_formula(formula, data, n_groups, entity="unit", time="time")

    res = model("y ~ post", 2).fit(method="soft", progress=False)
    truth = np.concatenate([np.zeros(6), gap * np.delete(RAMP, 2)])
    treated = data[data["post"] == 1].groupby("unit")["group"].first()
    scores = {"misplaced": (res.membership[treated.index] != treated).mean()}
    for outcome in ("y", "z"):
        study = model(f"{outcome} ~ C(event, Treatment(-1))")
        corrected = study.fit(membership=res)
        scores[f"{outcome}_given"] = corrected.bse.notna().mean()
        for name, fit in {outcome: corrected, f"{outcome}_assigned": study.fit(membership=res.membership)}.items():
            intervals = fit.conf_int().reindex(corrected.params.index).set_axis(["lower", "upper"], axis=1)
            scores[name] = _covers(intervals, truth)[intervals["lower"].notna()].mean()
    return scores


def events(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """Units are sorted on a policy's dummy. The noise is simulated, or the last twelve periods of a real series."""
    sources: dict[str, Any] = {f"Simulated, {n} units": (n, 12) for n in (50, 200, 1000)}
    for name in filter(series.get, ("US states' output", "Savings", "House prices", "Real GDP", "CO₂ intensity")):
        each = series[name]
        values = each.data.eval(each.outcome.replace("np.", ""))
        wide = each.data.assign(y=values).pivot(index=each.keys["entity"], columns=each.keys["time"], values="y")
        wide = wide.iloc[:, -12:].dropna()
        sources[name] = (wide - wide.mean()).to_numpy()
    for name, source in sources.items():
        for gap in (2, 4):
            yield {"design": name, "gap": gap, **runner.means(_event_scores, (source, gap), name, gap)}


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
    run([intervals, means, events, shrinkage, held_out], "reporting", __doc__)
