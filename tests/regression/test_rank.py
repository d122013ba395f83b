"""Regressors that are collinear only up to rounding, and rows that their effects fit exactly."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import model, plain_panel, truth, two_slopes

from gpanel import GroupedPanelOLS, IdentificationWarning, InferenceWarning, datasets

pytestmark = pytest.mark.usefixtures("one_blas_thread")


PRODUCTION = "np.log(GSP) ~ np.log(P_CAP) + np.log(PC) + np.log(EMP) + UNEMP + EntityEffects"


@pytest.fixture(scope="module")
def munnell():
    return GroupedPanelOLS.from_formula(PRODUCTION, datasets.munnell(), 3, entity="STATE", time="YR").fit()


@pytest.mark.parametrize("stored", ["float32", "float64"])
@pytest.mark.parametrize(
    "terms", ["k + n + ratio", "center(k) + center(n) + center(ratio)", "k:UNEMP + n:UNEMP + ratio:UNEMP"]
)
def test_collinearity_in_single_precision(terms, stored):
    data = datasets.munnell()
    logs = {"k": np.log(data["PC"]), "n": np.log(data["EMP"]), "ratio": np.log(data["PC"] / data["EMP"])}
    data = data.assign(**{name: values.astype("float32").astype(stored) for name, values in logs.items()})

    def fit(right):
        return GroupedPanelOLS.from_formula(
            f"np.log(GSP) ~ {right} + EntityEffects", data, 1, entity="STATE", time="YR"
        ).fit()

    with pytest.warns(IdentificationWarning, match=r"ratio.*collinear"):
        res = fit(terms)
    assert_allclose(res.params, fit(terms.rpartition(" + ")[0]).params)


def test_collinearity_in_single_precision_within_one_group():
    data = two_slopes(30, 20)
    data["k"] = (1000 + data["x"]).astype("float32")
    data["z"] = np.where(data["group"] == 1, (1000 + data["x"]) / 3, 333 + data["e"] ** 2).astype("float32")
    with pytest.warns(IdentificationWarning, match=r"z\[g1\]"):
        res = model(data, "y ~ k + z + EntityEffects", 2).fit(membership=truth(data))
    assert res.params.drop("z[g1]").abs().max() < 2


def test_single_precision_keeps_regressors_that_really_differ():
    data = plain_panel()
    data = data.assign(year=data["t"] + 1990, near=data["x"] + 1e-3 * data["e"] ** 2, level=1e4 + data["e"] ** 3)
    formula = "y ~ x + near + level + year + I(year**2)"
    single = data.astype(dict.fromkeys(["x", "near", "level", "year"], "float32"))
    assert_allclose(model(single, formula, 1).fit().ssr, model(data, formula, 1).fit().ssr, rtol=1e-3)


def test_singletons_are_named_and_can_be_dropped():
    real = two_slopes(30, 20)
    data = pd.concat([real, two_slopes(230, 1, seed=1).query("id >= 30")], ignore_index=True)
    with pytest.warns(InferenceWarning, match="200 of 230 entities.*drop_singletons=True"):
        assert model(data, "y ~ x + EntityEffects", 2).fit().df_resid_inference == 229
    res = model(data, "y ~ x + EntityEffects", 2, drop_singletons=True).fit()
    assert res.df_resid_inference == 29
    assert_allclose(res.bse, model(real, "y ~ x + EntityEffects", 2).fit().bse)
    assert "200 singleton rows dropped" in " ".join(res.summary().notes)


def test_dropping_one_singleton_can_make_another():
    real = two_slopes(30, 20)
    chain = real.head(2).assign(id=99, t=[1, 21])  # period 21 has one row, and without it so has entity 99
    ours = model(pd.concat([real, chain]), "y ~ x + EntityEffects + TimeEffects", 2, drop_singletons=True)
    assert ours.fit().nobs == len(real)
