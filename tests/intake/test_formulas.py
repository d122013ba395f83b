"""The model and the sample are the ones that the formula says, as statsmodels reads it."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panels import model, plain_panel, with_warnings

from gpanel import DataError, DataWarning, FormulaError

DATA = plain_panel()
DATA["fips"] = np.array([1001, 1003, 10001, 12001, 6001, 60010])[DATA["id"] % 6]
DATA["firm"] = 10**17 + DATA["id"] % 4
DATA["treated"] = DATA["id"] % 2
DATA["post"] = (DATA["t"] > 10).astype(int)
DATA["adopt"] = np.where(DATA["treated"] == 1, 5 + DATA["id"] % 7, np.nan)
DATA["gappy"] = DATA["a"].mask(DATA["a"] == "q")
DATA["before"] = DATA.groupby("id")["y"].shift()


def fit(formula, data=DATA, **options):
    return model(data, formula, 1, **options).fit(cov_type="unadjusted")


def assert_is_ols(res, formula, data=DATA):
    expected = smf.ols(formula, data).fit()
    assert list(res.resid.index) == list(expected.resid.index)
    assert_allclose(res.params, expected.params, rtol=1e-7)
    assert_allclose(res.rsquared, expected.rsquared, rtol=1e-9)
    assert res.df_model == expected.df_model


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ C(fips.astype(str).str.zfill(5).str[:2])",
        "y ~ I(fips.astype(str).str.len())",
        "y ~ C(firm)",
        "y ~ C(firm % 2) + x",
        "y ~ I(treated & post)",
        "y ~ I(treated | post) + I(treated ^ 1)",
        "y ~ np.where(adopt.isna(), 0, t >= adopt)",
        "y ~ np.where(treated == 1, t >= adopt, 0)",
        "y ~ I(adopt.notna() & (t >= adopt))",
        "y ~ I(treated * (t - adopt > 1))",
        "y ~ I((t >= adopt).fillna(False))",
        'y ~ C(gappy.fillna(""))',
        'y ~ gappy.fillna("nan")',
        "y ~ 0 + a + x",
        "y ~ 0 + I(1 / (1 + x**2)) + I(x**2 / (1 + x**2))",
        "y ~ 0 + x",
    ],
)
def test_as_in_statsmodels(formula):
    res = fit(formula)
    assert_is_ols(res, formula)
    assert list(res.group_params.columns) == smf.ols(formula, DATA).exog_names
    last = res.fittedvalues.tail(3)
    assert_allclose(res.predict(DATA.loc[last.index]), last)


def test_a_constant_that_only_the_groups_imply():
    data = DATA.assign(z=1.0 + DATA["treated"])
    res = model(data, "y ~ 0 + z + x", 2).fit(membership=data.groupby("id")["treated"].first())
    assert_allclose(res.rsquared, smf.ols("y ~ C(treated) * x", data).fit().rsquared)


@pytest.mark.parametrize(
    "term",
    ["I(z > 0)", "np.where(z > 0, 1, 0)", "I((z > 0) & ~(z > 1))", "I(1 * (z > 0) - (z < 0))", "center(1 * (z > 0))"],
)
def test_a_term_that_depends_on_an_undefined_comparison_is_missing(term):
    data = DATA.assign(z=DATA["x"].mask(DATA.index % 7 == 0))
    assert_is_ols(fit(f"y ~ {term}", data), f"y ~ {term}", data.dropna(subset="z"))


def test_the_lag_of_an_undefined_comparison_is_missing_a_period_later():
    data = DATA.assign(z=DATA["x"].mask(DATA.index % 7 == 0))
    by_hand = data.assign(z=data.groupby("id")["z"].shift()).dropna(subset="z")
    assert_is_ols(fit("y ~ lag(z > 0)", data), "y ~ I(z > 0)", by_hand)


def log_square(values):
    return np.log(values**2)


@pytest.mark.parametrize(
    ("term", "dtype", "scale"),
    [
        ("I(k**2)", "int8", 5),
        ("I(k - 2 * k)", "uint8", 5),
        ("I(k * k)", "int64", 10**10),
        ("np.square(k)", "Int64", 10**10),
        ("k.pow(3)", "int32", 10**7),
        ("np.log(k**3)", "int64", 10**7),
        ("log_square(k)", "int64", 10**10),
        ("I(k**-1)", "int64", 1),
    ],
)
def test_integers_do_not_overflow(term, dtype, scale):
    data = DATA.assign(k=(DATA["t"] * scale).astype(dtype))
    expected = fit(f"y ~ {term}", data.astype({"k": float}), eval_env=globals())
    assert_allclose(fit(f"y ~ {term}", data, eval_env=globals()).params, expected.params, rtol=1e-9)


def test_nullable_integers_with_a_missing_value():
    data = DATA.assign(k=DATA["post"].astype("Int8").mask(DATA.index == 3))
    for term in ("I(k & treated)", "np.where(k > 0, 1, 0)", "C(k)"):
        assert_is_ols(fit(f"y ~ {term}", data), f"y ~ {term}", DATA.assign(k=DATA["post"]).drop(3))


@pytest.mark.parametrize(
    ("left", "by_hand"),
    [
        ("y - lag(y)", "I(y - before)"),
        ("diff(y)", "I(y - before)"),
        ("100 * y / t", "I(100 * y / t)"),
        ("-y", "I(-y)"),
        ("y + e - 1", "I(y + e - 1)"),
        ("(y > 0) + (e > 0)", "I(1 * (y > 0) + 1 * (e > 0))"),
    ],
)
def test_arithmetic_on_the_left_is_computed(left, by_hand):
    assert_is_ols(fit(f"{left} ~ x"), f"{by_hand} ~ x")


def test_diff_stays_within_entities():
    data = DATA.assign(change=DATA.groupby("id")["x"].diff(2)).sample(frac=1, random_state=0)
    assert_is_ols(fit("y ~ diff(x, 2)", data), "y ~ change", data)


@pytest.mark.parametrize(
    ("terms", "meant"), [("x + x**2", "I(x**2)"), ("x**3", "I(x**3)"), ("x + x:x", "I(x**2)"), ("x - e", "I(... - e)")]
)
def test_arithmetic_that_vanishes_is_named(terms, meant):
    res, messages = with_warnings(lambda: fit(f"y ~ {terms}"))
    assert_is_ols(res, "y ~ x")
    assert len(messages) == 1
    assert meant in messages[0]


@pytest.mark.parametrize(("own", "common"), [("x:a", "x:b"), ("0 + a", "b"), ("x:b + e", "x:a")])
def test_listing_a_common_term_changes_nothing(own, common):
    groups = DATA.groupby("id")["treated"].first()
    listed = model(DATA, f"y ~ {common} + {own}", 2, common=common).fit(membership=groups)
    unlisted = model(DATA, f"y ~ {own}", 2, common=common).fit(membership=groups)
    pd.testing.assert_series_equal(listed.params, unlisted.params)


@pytest.mark.parametrize(("contrast", "base"), [("Treatment(reference=1)", 2), ("Sum(omit=1)", 20)])
def test_a_base_level_without_rows_is_replaced_by_name(contrast, base):
    with pytest.warns(DataWarning, match=f"base level 1 has no row.*The base is {base} instead"):
        res = fit(f"y ~ lag(y) + C(t, {contrast})")
    assert_is_ols(res, f"y ~ before + C(t, {contrast.replace('1', str(base))})", DATA.query("t > 1"))


def test_a_base_given_by_position_stays_the_same_level():
    data = DATA.assign(x=DATA["x"].mask(DATA["a"] == "p"))
    assert_is_ols(fit("y ~ x + C(a, Treatment(1))", data), "y ~ x + C(a, Treatment('q'))", data.dropna(subset="x"))


@pytest.mark.parametrize("levels", [[3, 1, 2], ["low", "mid", "high"]])
def test_arrow_dictionaries_are_categoricals(levels):
    column = pd.Series(pd.Categorical.from_codes(DATA["id"] % 3, levels, ordered=True))
    arrow = pd.Series(pd.arrays.ArrowExtensionArray(pa.array(column)))
    expected = fit("y ~ k", DATA.assign(k=column))
    pd.testing.assert_series_equal(fit("y ~ k", DATA.assign(k=arrow)).params, expected.params)
    assert len(expected.params) == 3


def test_an_arrow_dictionary_orders_the_periods():
    names = [f"season {letter}" for letter in "zyxwvutsrqponmlkjihg"]
    periods = pd.Categorical.from_codes(DATA["t"] - 1, names, ordered=True)
    data = DATA.assign(t=pd.arrays.ArrowExtensionArray(pa.array(periods)))
    assert_is_ols(fit("y ~ lag(y)", data), "y ~ before")


@pytest.mark.parametrize(
    ("terms", "spelling"),
    [
        ("I(x^2)", "I(x**2)"),
        ("t^2", "I(t**2)"),
        ("L.x", "lag(x)"),
        ("L2.x", "lag(x, 2)"),
        ("F.x", "lag(x, -1)"),
        ("D.x", "diff(x)"),
        ("i.t", "C(t)"),
        ("factor(t)", "C(t)"),
        ("c.x#c.e", "x:e"),
        (".", "each regressor by name"),
        ("lag(x, 1:2)", "lag(x, 1)"),
        ("lag(x, [1, 2])", "lag(x, 1) + lag(x, 2)"),
    ],
)
def test_other_programs_spellings_are_translated(terms, spelling):
    with pytest.raises(FormulaError) as error:
        fit(f"y ~ {terms}")
    assert spelling in str(error.value)


def with_periods(labels):
    data = DATA[DATA["t"] <= len(labels)]
    return data.assign(t=pd.Series(labels).take(data["t"] - 1).set_axis(data.index))


@pytest.mark.parametrize(
    "labels",
    [
        ["FY98", "FY99", "FY00", "FY01"],
        ["98", "99", "00", "01"],
        ["85", "95", "05", "15"],
        ["9811", "9812", "9901", "0001"],
        ["111999", "121999", "012000", "022000"],
        ["11.1999", "12.1999", "1.2000", "2.2000"],
        ["Q319", "Q419", "Q120", "Q220"],
        ["pre3", "pre2", "pre1", "pre0"],
        pd.Categorical(["FY98", "FY99", "FY00", "FY01"]).as_ordered(),
    ],
    ids=lambda labels: labels[0],
)
def test_time_text_of_uncertain_order_is_refused(labels):
    with pytest.raises(DataError, match="no certain order"):
        fit("y ~ lag(y)", with_periods(labels))


BUSINESS_DAYS = pd.bdate_range("2020-12-14", periods=22).drop(pd.to_datetime(["2020-12-25", "2021-01-01"]))


@pytest.mark.parametrize(
    "labels",
    [
        ["Q32019", "Q42019", "Q12020", "Q22020"],
        ["M112019", "M122019", "M12020", "M22020"],
        ["01", "02", "03", "04"],
        ["201911", "201912", "202001", "202002"],
        [199011, 199012, 199101, 199102],
        [1990.3, 1990.4, 1991.1, 1991.2],
        [19900131, 19900228, 19900331, 19900430],
        [1970, 1975, 1980, 1985],
        list(pd.date_range("2020-01-01", periods=14, freq="MS")),
        list(BUSINESS_DAYS),
        list(BUSINESS_DAYS.strftime("%Y-%m-%d")),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_even_periods_of_certain_order_give_no_warning(labels):
    assert_is_ols(fit("y ~ lag(y)", with_periods(labels)), "y ~ before", DATA[DATA["t"] <= len(labels)])


@pytest.mark.parametrize(
    "labels",
    [
        [1970, 1971, 1972, 1975, 1977, 1978],
        ["1990Q1", "1990Q2", "1990Q4", "1991Q1"],
        list(pd.to_datetime(["2020-01-31", "2020-02-29", "2020-06-30", "2020-07-31"])),
        list(pd.PeriodIndex(["2000", "2001", "2004"], freq="Y")),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_lags_on_uneven_steps_warn(labels):
    with pytest.warns(DataWarning, match="uneven steps"):
        fit("y ~ lag(x)", with_periods(labels))
    assert fit("y ~ x", with_periods(labels)).nobs == 30 * len(labels)


def test_losing_a_tenth_of_the_units_warns():
    with pytest.warns(DataWarning, match=r"29 of 30 units lost all their rows, mostly because 'lag\(x\)' is missing"):
        model(DATA.query("id == 0 or t % 5 == 0"), "y ~ lag(x)", 1)
    with pytest.warns(DataWarning, match="3 of 30 units"):
        fit("y ~ x", DATA.assign(x=DATA["x"].mask(DATA["id"] < 3)))
    assert len(fit("y ~ x", DATA.assign(x=DATA["x"].mask(DATA["id"] < 2))).membership) == 28


def test_a_formula_cannot_write_to_the_callers_table():
    def spoil(values):
        writable = np.asarray(values)
        writable.setflags(write=True)
        writable *= 2
        return values

    data = DATA.copy()
    model(data, "y ~ spoil(x) + spoil(t)", 1).fit().predict(data)
    pd.testing.assert_frame_equal(data, DATA)
