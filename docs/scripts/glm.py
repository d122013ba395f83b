"""Test ``GroupedPanelGLM``, and write each experiment's results to docs/results/glm_NAME.csv.

    python docs/scripts/glm.py FOLDER [NAME ...] [--draws 500] [--jobs -1]

FOLDER holds the public data sets that docs/appendix/validation.md describes. Then
docs/scripts/experiment_tables.py puts the results into the manual.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from real_panels import Runner, Scores, Series, run
from scipy import special

from gpanel import GroupedPanelGLM
from gpanel.membership.scores import align_labels
from gpanel.simulation.designs import autoregress

SHAPES = ((60, 100), (100, 40), (500, 10))
BURN_IN = 10


@dataclass(frozen=True)
class Simulated:
    """The regressors have variance 1, or 1/4 for counts, which are negative binomial with shape 2.

    ``level`` is the mean of the entity effects, whose standard deviation is 0.5. With ``rho``, the regressors and a
    lognormal factor of the counts' mean are AR(1).
    """

    family: str
    slopes: tuple[tuple[float, ...], ...] = ((0.0, 0.5), (1.5, -0.5))
    level: float = 0.0
    rho: float = 0.0
    lag: float = 0.0
    n_units: int = 100
    n_periods: int = 40

    @property
    def truth(self) -> np.ndarray:
        slopes = np.array(self.slopes) * (0.6 if self.family == "probit" else 1.0)
        return np.column_stack([slopes, np.full(len(slopes), self.lag)]) if self.lag else slopes

    def draw(self, rng: np.random.Generator) -> tuple[GroupedPanelGLM, pd.Series]:
        n_slopes = len(self.slopes[0])
        shape = (self.n_units, self.n_periods + bool(self.lag) + BURN_IN)
        groups = rng.permutation(self.n_units) % len(self.slopes)
        x = autoregress(rng.standard_normal((n_slopes, *shape)), self.rho) / (1 + (self.family == "poisson"))
        index = np.einsum("ia,ait->it", self.truth[groups, :n_slopes], x) + rng.normal(self.level, 0.5, (shape[0], 1))
        if self.family == "poisson":
            index += bool(self.rho) * 0.5 * autoregress(rng.standard_normal(shape), self.rho)
            y = rng.poisson(np.exp(index) * rng.gamma(2, 0.5, shape))
        else:
            latent = index + (rng.logistic if self.family == "logit" else rng.normal)(size=shape)
            y = np.zeros(shape)
            for t in range(shape[1]):
                y[:, t] = latent[:, t] + self.lag * y[:, t - 1] > 0
        names = [f"x{place + 1}" for place in range(n_slopes)]
        columns = {name: values[:, BURN_IN:].ravel() for name, values in zip(["y", *names], [y, *x], strict=True)}
        data = pd.DataFrame(columns, pd.MultiIndex.from_product([range(shape[0]), range(shape[1] - BURN_IN)]))
        formula = "y ~ " + " + ".join([*names, *["lag(y)"] * bool(self.lag), "EntityEffects"])
        return GroupedPanelGLM.from_formula(formula, data, len(self.slopes), family=self.family), pd.Series(groups + 1)


@dataclass(frozen=True)
class Planted:
    """Two groups on a real panel's regressors and fitted effects. Their slopes on ``term`` lie ``gap`` apart."""

    data: pd.DataFrame
    index: pd.Series
    formula: str
    family: str
    keys: dict[str, str]
    term: str
    gap: float
    truth: Any = None

    @classmethod
    def on(cls, data: pd.DataFrame, formula: str, family: str, keys: dict[str, str], *planted: Any) -> Planted:
        index = GroupedPanelGLM.from_formula(formula, data, 1, family=family, **keys).fit().predict(which="linear")
        index = index[np.isfinite(index)]
        return cls(data.loc[index.index], index, formula, family, keys, *planted)

    def draw(self, rng: np.random.Generator) -> tuple[GroupedPanelGLM, pd.Series]:
        entity = self.data[self.keys["entity"]]
        groups = pd.Series(rng.permutation(entity.nunique()) % 2 + 1, entity.unique())
        x = self.data[self.term] - self.data[self.term].groupby(entity).transform("mean")
        index = self.index + (entity.map(groups) - 1.5) * self.gap * x
        y = (
            rng.poisson(np.exp(index) * rng.gamma(2, 0.5, len(x)))
            if self.family == "poisson"
            else rng.random(len(x)) < special.ndtr(index)
        )
        data = self.data.assign(**{self.formula.split()[0]: 1.0 * y})
        return GroupedPanelGLM.from_formula(self.formula, data, 2, family=self.family, **self.keys), groups


def set_scores(design: Simulated | Planted, rng: np.random.Generator) -> Scores:
    model, membership = design.draw(rng)
    res = model.fit(progress=False)
    groups = align_labels(res.membership, res.group_sizes.index, membership, res.group_sizes.index)
    cs = res.membership_cs()
    scores = {"coverage": cs.covers(membership.map(groups)), "cardinality": cs.cardinality.mean()}
    if design.truth is not None:
        truth = design.truth[np.argsort(groups.to_numpy())].ravel()
        lower, upper = res.conf_int().to_numpy().T
        scores |= {f"covered {place}": held for place, held in enumerate((lower <= truth) & (truth <= upper))}
    return scores


def condensed(means: Scores) -> Scores:
    covered = [value for name, value in means.items() if " " in name]
    intervals = {"intervals": np.mean(covered), "least": min(covered)} if covered else {}
    return {name: value for name, value in means.items() if " " not in name} | intervals


DESIGNS = {
    "Logit": Simulated("logit"),
    "Probit, rare events": Simulated("probit", level=-1.5),
    "Counts, serially correlated": Simulated("poisson", rho=0.6, level=0.5),
}
ONE_REGRESSOR = {
    "Logit, one regressor": Simulated("logit", ((0.0,), (1.5,))),
    "Counts, one regressor": Simulated("poisson", ((0.0,), (1.5,)), level=0.5),
}
DYNAMIC = Simulated("logit", lag=1.0, level=-0.5)


def _cases(designs: dict[str, Simulated]) -> Iterator[tuple[Scores, Simulated]]:
    for name, design in designs.items():
        for n_units, n_periods in SHAPES:
            yield (
                {"design": name, "shape": f"{n_units} × {n_periods}"},
                replace(design, n_units=n_units, n_periods=n_periods),
            )


def sets(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """One regressor gets a fifth of the draws."""
    fewer = replace(runner, n_draws=max(runner.n_draws // 5, 2))
    for case, design in [*_cases(DESIGNS), ({"design": "Logit, lagged outcome", "shape": "100 × 40"}, DYNAMIC)]:
        yield {**case, **condensed(runner.means(set_scores, design, *case.values()))}
    for case, design in _cases(ONE_REGRESSOR):
        yield {**case, **condensed(fewer.means(set_scores, design, *case.values()))}


def _number_scores(design: Simulated, rng: np.random.Generator) -> Scores:
    model, _ = design.draw(rng)
    return {"right": model.select_n_groups(range(1, 4), progress=False).n_groups == len(design.slopes)}


def numbers(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """Among one to three groups, with a tenth of the draws."""
    fewer = replace(runner, n_draws=max(runner.n_draws // 10, 2))
    for case, design in _cases(DESIGNS):
        one = fewer.means(_number_scores, replace(design, slopes=design.slopes[1:]), *case.values(), 1)
        yield {
            **case,
            "two": fewer.means(_number_scores, design, *case.values())["right"],
            "one": one["right"],
            "n_draws": fewer.n_draws,
        }


def _no_effect_scores(data: pd.DataFrame, rng: np.random.Generator) -> Scores:
    people = rng.choice(data["id"].unique(), 1000, replace=False)
    data = data[data["id"].isin(people)]
    series = autoregress(rng.standard_normal((1000, 6)), 0.5)
    data = data.assign(x=series[pd.factorize(data["id"])[0], data["year"]])
    model = GroupedPanelGLM.from_formula("mdu ~ x + EntityEffects", data, family="poisson", entity="id", time="year")
    return {"one_group": model.select_n_groups(range(1, 4), progress=False).n_groups == 1}


def real(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """With a fifth of the draws."""
    fewer = replace(runner, n_draws=max(runner.n_draws // 5, 2))
    work, visits, wars = (
        pd.read_csv(Path(sys.argv[1]) / f"{name}.csv") for name in ("participation", "doctor_visits", "civil_war")
    )
    designs = {
        "Women's participation": Planted.on(
            work, "LFP ~ KID1 + np.log(INCH) + EntityEffects", "probit", {"entity": "ID", "time": "TIME"}, "KID1", 2.0
        ),
        "Civil wars": Planted.on(
            wars, "war ~ gdp + pop + EntityEffects", "probit", {"entity": "country", "time": "year"}, "gdp", 20.0
        ),
    }
    for name, design in designs.items():
        yield {"design": name, **fewer.means(set_scores, design, name)}
    yield {"design": "Doctor visits", **fewer.means(_no_effect_scores, visits)}


if __name__ == "__main__":
    run([sets, numbers, real], "glm", __doc__)
