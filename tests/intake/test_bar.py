"""A ``|`` absorbs effects, unless it joins true-or-false values."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panels import model, plain_panel

from gpanel import DataWarning, FormulaError

RNG = np.random.default_rng(2)
DATA = plain_panel(24, 8).assign(
    age=RNG.integers(20, 60, 192),
    reg=lambda d: d["id"] % 3,
    flag=RNG.random(192) < 0.5,
    other=RNG.random(192) < 0.3,
    treated=RNG.integers(0, 2, 192),
    post=lambda d: (d["t"] > 4).astype(int),
    z=lambda d: d["x"] + RNG.normal(size=192),
    before=lambda d: d.groupby("id")["x"].shift(),
)


def fit(formula, data=DATA, **options):
    return model(data, formula, 1, **options).fit(cov_type="unadjusted")


def assert_fits_as(res, formula):
    expected = smf.ols(formula, DATA).fit()
    assert_allclose(res.fittedvalues, expected.fittedvalues, atol=1e-8)
    assert res.df_resid == expected.df_resid


@pytest.mark.parametrize(
    ("effects", "dummies"),
    [("reg^t", "C(reg):C(t)"), ("flag + t", "flag + C(t)"), ("flag^t", "flag:C(t)"), ("flag", "flag")],
)
@pytest.mark.parametrize(
    "terms",
    ["x + I(age**2)", "np.log(age)", "lag(x)", "(x + e)", "x + C(other)", "x + I(1 * other)", "x + treated", "x > 0"],
)
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_effects_follow_any_expression(terms, effects, dummies):
    data = DATA if "lag" not in terms else DATA.dropna()
    expected = smf.ols(f"y ~ {terms.replace('lag(x)', 'before')} + {dummies}", data).fit()
    res = fit(f"y ~ {terms} | {effects}")
    assert_allclose(res.fittedvalues, expected.fittedvalues, atol=1e-8)
    assert res.df_resid == expected.df_resid


def test_only_effects():
    assert_fits_as(fit("y ~ 1 | reg^t", common="x"), "y ~ x + C(reg):C(t)")


def test_a_bar_needs_a_term_before_it():
    with pytest.raises(FormulaError, match="No term stands"):
        fit("y ~ | reg")


def test_a_true_or_false_regressor_before_combined_effects():
    assert_fits_as(fit("y ~ x + other | flag^t"), "y ~ x + other + flag:C(t)")


@pytest.mark.parametrize("effects", ["reg^t", "flag + t"])
def test_effects_follow_instruments(effects):
    res = fit(f"y ~ [x ~ z] | {effects}")
    dummies = {"reg^t": "C(reg):C(t)", "flag + t": "flag + C(t)"}[effects]
    y, x, z = (smf.ols(f"{name} ~ {dummies}", DATA).fit().resid for name in "yxz")
    assert_allclose(res.params.iloc[-1], z @ y / (z @ x))


@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("x + other | flag", "x + I(other | flag)"),
        ("other | flag + x", "x + I(other | flag)"),
        ("x:other | flag", "x:I(other | flag)"),
        ("x.gt(1) | e.lt(0)", "I((x > 1) | (e < 0))"),
        ("I(treated) | I(post)", "I(treated | post)"),
        ("x + (treated | post)", "x + I(treated | post)"),
        ("x + I(age | reg)", "x + I(age | reg)"),
        ("x + other | flag | id", "x + I(other | flag) + C(id)"),
    ],
)
def test_or_stays_or(terms, same):
    assert_fits_as(fit(f"y ~ {terms}"), f"y ~ {same}")


def test_an_or_that_could_be_effects_warns():
    with pytest.warns(DataWarning, match=r"nothing is absorbed.*absorb='flag \+ t'"):
        assert_fits_as(fit("y ~ x + I(age > 40) | flag + t"), "y ~ x + I((age > 40) | flag) + t")


@pytest.mark.parametrize(
    ("formula", "common"),
    [("y ~ age | id | t", None), ("y ~ x + (1 | id)", None), ("y ~ [x ~ age | reg]", None), ("y ~ x", "age | reg")],
)
def test_a_bar_elsewhere_is_not_computed_bit_by_bit(formula, common):
    with pytest.raises(FormulaError, match=r"single '\|' at the end"):
        fit(formula, common=common)


@pytest.mark.parametrize("effects", ["np.floor(t / 2)", "reg^t + EntityTrends", "post + np.log(age)"])
def test_what_cannot_be_absorbed_is_refused(effects):
    with pytest.raises(FormulaError, match="Cannot absorb"):
        fit(f"y ~ x + I(treated) | {effects}")
