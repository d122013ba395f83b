"""A fit converges if its likelihood has a maximum, and says "Separation" if not. A linear programme decides which."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import dummies, grid
from scipy import optimize, special

from gpanel import DataError, GroupedPanelGLM

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")

FAMILIES = ["logit", "probit", "poisson"]


def model(data, family, formula, n_groups=1):
    return GroupedPanelGLM.from_formula(formula, data, n_groups, family=family, entity="id", time="t")


def outcomes(rng, family, index):
    if family == "poisson":
        return rng.poisson(np.exp(np.minimum(index, 8)))
    return 1 * (index + (rng.logistic if family == "logit" else rng.normal)(size=len(index)) > 0)


def separated_rows(design, y, family):
    """The most rows that some direction moves towards their outcomes, while it moves none away."""
    sides = np.where(y > 0, 1.0, -1.0)
    free = (y == 0) | (family != "poisson")
    n_rows, n_columns = design.shape
    moves = sides[:, None] * design / np.abs(design).max(axis=1, keepdims=True).clip(1)
    found = optimize.linprog(
        np.r_[np.zeros(n_columns), -np.ones(n_rows)],
        A_ub=np.hstack([-moves, np.eye(n_rows)]),
        b_ub=np.zeros(n_rows),
        A_eq=np.hstack([moves, np.zeros((n_rows, n_rows))])[~free],
        b_eq=np.zeros(np.count_nonzero(~free)),
        bounds=[(None, None)] * n_columns + [(0, 1)] * n_rows,
    )
    return found.x[n_columns:] > 0.5


def scores(family, y, index):
    if family == "probit":
        sides = 2 * y - 1
        return sides * np.sqrt(2 / np.pi) / special.erfcx(-sides * index / np.sqrt(2))
    return y - (special.expit(index) if family == "logit" else np.exp(index))


def draw(seed, family):
    rng = np.random.default_rng(seed)
    data = grid(int(rng.choice([3, 8, 25])), int(rng.choice([2, 3, 4, 6, 10])))
    x = rng.lognormal(0, rng.choice([0.5, 2, 3]), len(data)) * rng.choice([-1, 1])
    data = data.assign(x=x, z=rng.normal(size=len(data)))
    data["y"] = outcomes(rng, family, rng.choice([0, 1, 3]) * x + data["z"].to_numpy() - rng.choice([0, 2]))
    if rng.random() < 0.5:
        data.loc[rng.integers(len(data)), "x"] = rng.choice([-99, -9999, 9999, 1e6])
    return data, [[], ["id"], ["id", "t"], ["t"]][rng.integers(4)]


def check(seed, family):
    data, effects = draw(seed, family)
    y = data["y"].to_numpy()
    levels = np.hstack([np.ones((len(y), 1)), *(dummies(data[each]) for each in effects)])
    kept = ~separated_rows(levels, y, family)
    design = np.hstack([data[["x", "z"]], levels])[kept]
    if np.linalg.matrix_rank(design) < np.linalg.matrix_rank(design[:, 2:] if kept.any() else 0) + 2:
        return "no slopes"
    formula = " + ".join(["y ~ x + z", *({"id": "EntityEffects", "t": "TimeEffects"}[each] for each in effects)])
    if separated_rows(design, y[kept], family).any():
        with pytest.raises(DataError, match="Separation"):
            model(data, family, formula).fit()
        return "separated"
    res = model(data, family, formula).fit(bias_correction="none")
    index = res.predict(which="linear").to_numpy()
    counted = np.isfinite(index[kept])
    terms = design[counted] * scores(family, y[kept][counted], index[kept][counted])[:, None]
    assert (np.abs(terms.sum(axis=0)) <= 1e-4 * (1 + np.abs(terms).sum(axis=0))).all()
    assert np.isfinite([res.llf, *model(data, family, formula).fit().params]).all()
    return "finite"


@pytest.mark.parametrize("family", FAMILIES)
def test_the_fit_agrees_with_a_linear_programme(family):
    kinds = [check(seed, family) for seed in range(60)]
    assert kinds.count("finite") > 15
    assert "separated" in kinds


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("far", [None, -99, -9999])
def test_far_values_give_the_slope_of_statsmodels(family, far):
    rng = np.random.default_rng(0)
    data = grid(100, 20).assign(x=rng.lognormal(0, 2 if far is None else 0.3, 2000))
    data["y"] = outcomes(rng, family, (-1 if family == "poisson" else 1) * (data["x"].to_numpy() - 1))
    if far is not None:
        data.loc[0, ["x", "y"]] = far, int(far == -99)
    res = model(data, family, "y ~ x").fit()
    kind = {"logit": sm.Logit, "probit": sm.Probit, "poisson": sm.Poisson}[family]
    with np.errstate(all="ignore"):
        score = kind.from_formula("y ~ x", data).score(res.params.to_numpy())
    assert_allclose(score, 0, atol=1e-3)
    assert np.isfinite(model(data, family, "y ~ x + EntityEffects", None).fit().params).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_rows_that_the_two_effects_separate_together_are_left_out(family):
    rng = np.random.default_rng(0)
    data = grid(60, 10).assign(x=rng.normal(size=600))
    data["y"] = outcomes(rng, family, data["x"].to_numpy())
    data = data[(data["id"] < 30) | (data["t"] >= 5)].copy()
    is_separated = (data["id"] < 30) & (data["t"] >= 5)
    data.loc[is_separated, "y"] = 0
    formula = "y ~ x + EntityEffects + TimeEffects"
    res = model(data, family, formula).fit()
    without = model(data[~is_separated], family, formula).fit()
    assert_allclose([*res.params, *res.bse, res.nobs], [*without.params, *without.bse, without.nobs])
    assert (res.fittedvalues[is_separated] == 0).all()
    assert "together" in str(res.summary())
    assert res.predict(pd.DataFrame({"id": [40], "t": [0], "x": [0.0]})).isna().all()
