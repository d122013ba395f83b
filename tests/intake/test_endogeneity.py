"""What is computed from an endogenous variable is endogenous, and its lags are not."""

import numpy as np
import pandas as pd
import patsy
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from panels import model, plain_panel

from gpanel import FormulaError

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.InferenceWarning")

RNG = np.random.default_rng(3)
DATA = plain_panel().assign(z=RNG.normal(size=600), w=RNG.uniform(1, 3, 600))
DATA["x"] = 8 + DATA["z"] + 0.8 * DATA["e"] + 0.6 * DATA["x"]
DATA["y"] = DATA["x"] + DATA["e"]
DATA["x1"] = DATA.groupby("id")["x"].shift()
DATA["x2"] = DATA.groupby("id")["x"].shift(2)
DATA["net x"] = DATA["x"]


def earlier(values):
    return values.groupby(DATA["id"]).shift()


def others(values):
    return values.groupby(DATA["t"]).transform("sum") - values


NAMES = {"earlier": earlier, "others": others, "square": lambda v: v**2, "own": DATA["x"].to_numpy(), "k": 0}


def fit(terms, **options):
    return model(DATA, f"y ~ {terms}", 1, eval_env=NAMES | {"df": DATA}, **options).fit(cov_type="unadjusted")


@pytest.mark.parametrize(
    "terms",
    [
        "I(x**2) + [x ~ z]",
        "np.log(x):w + [x ~ z]",
        "C(x > 8) + [x ~ z]",
        "bs(x, df=4) + [x ~ z]",
        "diff(x) + [x ~ z]",
        "lag(x, k) + [x ~ z]",
        "lag(lag(x), -1) + [x ~ z]",
        "I(x * lag(x)) + [x ~ z]",
        "square(x) + [x ~ z]",
        "x.groupby(id).transform('mean') + [x ~ z]",
        "x + [np.log(x) ~ z]",
        "x + [diff(x) ~ z]",
        "I(Q('x')**2) + [x ~ z]",
        "np.log(Q('net x')) + [Q('net x') ~ z]",
        "I(df['x']**2) + [df.x ~ z]",
        "I(own**2) + [own ~ z]",
        "I(lag(x)**2) + [lag(x, 1) ~ lag(z)]",
        "w + I(x**2) + [I(x / w) ~ z]",
    ],
)
def test_a_function_of_an_endogenous_variable_is_refused(terms):
    with pytest.raises(FormulaError, match=r"is endogenous, since .* Move it into the bracket"):
        fit(terms)


def test_a_common_term_is_refused_too():
    with pytest.raises(FormulaError, match="is endogenous, since x is"):
        fit("[x ~ z]", common="I(x**2)")


@pytest.mark.parametrize("instrument", ["I(x**2)", "I(x * z)", "square(x)", "np.exp(y)"])
def test_such_a_function_is_no_instrument(instrument):
    with pytest.raises(FormulaError, match="cannot be an instrument"):
        fit(f"[x ~ {instrument}]")


@pytest.mark.parametrize(
    ("terms", "exogenous", "endogenous", "instruments"),
    [
        ("lag(x) + [x ~ z]", "x1", "x", "z"),
        ("lag(x=x, k=2) + [x ~ z]", "x2", "x", "z"),
        ("I(lag(x)**2) + diff(lag(x)) + [x ~ z]", "I(x1**2) + I(x1 - x2)", "x", "z"),
        ("x.groupby(id).shift() + [x ~ z]", "x1", "x", "z"),
        ("df.w + df.x.groupby(df.id).shift() + [df.x ~ df.z]", "w + x1", "x", "z"),
        ("earlier(x) + [x ~ z]", "x1", "x", "z"),
        ("x + [earlier(x) ~ earlier(z)]", "x", "x1", "earlier(z)"),
        ("lag(x) + [diff(x) ~ z]", "x1", "I(x - x1)", "z"),
        ("[x ~ z + others(x)]", "1", "x", "z + others(x)"),
        ("[lag(x) ~ lag(diff(x))]", "1", "x1", "I(x1 - x2)"),
        ("np.log(w) + [np.log(x / w) ~ z]", "np.log(w)", "np.log(x / w)", "z"),
        ("x + w + [x:w ~ z:w]", "x + w", "x:w", "z:w"),
        ("[x + I(x**2) ~ z + I(z**2)]", "1", "x + I(x**2)", "z + I(z**2)"),
    ],
)
def test_lags_and_other_variables_stay_exogenous(terms, exogenous, endogenous, instruments):
    parts = (exogenous, f"0 + {endogenous}", f"0 + {instruments}")
    tables = [patsy.dmatrix(part, DATA, return_type="dataframe") for part in parts]
    rows = pd.concat(tables, axis=1).dropna().index.sort_values()
    expected = IV2SLS(DATA["y"][rows], *(table.loc[rows] for table in tables)).fit()
    assert_allclose(fit(terms).resid, expected.resids, atol=1e-8)


@pytest.mark.parametrize("terms", ["w + [x*w ~ z*w]", "[x*w ~ z*w]", "w + [x*w ~ z + z:w]", "[w*x ~ w*z] + w"])
def test_a_product_in_the_bracket_leaves_its_exogenous_factor_exogenous(terms):
    expected = IV2SLS.from_formula("y ~ 1 + w + [x + x:w ~ z + z:w]", DATA).fit()
    found = fit(terms).group_params.rename(columns={"w:x": "x:w"}).iloc[0]
    assert_allclose(found[expected.params.index], expected.params, rtol=1e-7)


def test_a_product_with_categories():
    found, expected = fit("[x*a ~ z*a]"), fit("a + [x + x:a ~ z + z:a]")
    pd.testing.assert_series_equal(found.params, expected.params)


@pytest.mark.parametrize("terms", ["x + w + [x*w ~ z*w]", "w + [x + w + x:w ~ z + z:w + e]"])
def test_a_term_that_is_declared_both_ways_is_refused(terms):
    with pytest.raises(FormulaError, match="both endogenous and exogenous"):
        fit(terms)
