"""Periods that ``subset=`` removes stay on the calendar."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panels import assert_same, make_panel, model, plain_panel, reloaded

from gpanel import DataError

DATA = plain_panel()
DATA["two_back"] = DATA.groupby("id")["x"].shift(2)
EVEN = DATA["t"] % 2 == 0
HOLE = ~DATA["t"].isin([1, 8, 9, 14])
BY_HAND = DATA.assign(before=DATA["x"].where(HOLE).groupby(DATA["id"]).shift())[HOLE]


@pytest.mark.parametrize("formula", ["y ~ lag(x)", "y ~ diff(x)", "diff(y) ~ x", "y ~ lag(x, -1)", "y ~ [x ~ lag(x)]"])
def test_a_lag_into_removed_periods_only_is_refused(formula):
    with pytest.raises(DataError, match="subset removes the periods"):
        model(DATA, formula, 1, subset=EVEN)


def test_two_periods_back_is_two_periods_back():
    res = model(DATA, "y ~ lag(x, 2)", 1, subset=EVEN).fit()
    expected = smf.ols("y ~ two_back", DATA[EVEN]).fit()
    assert_allclose(res.params, expected.params)
    assert_allclose(reloaded(res).predict(DATA[DATA["t"] == 20]), expected.fittedvalues[DATA["t"] == 20])


TIMES = {
    "numbers": lambda d: d,
    "dates": lambda d: d.assign(t=pd.Timestamp("2001-01-01") + pd.to_timedelta(7 * d["t"], "D")),
    "text": lambda d: d.assign(t="wave " + d["t"].astype(str)),
    "categories": lambda d: d.assign(t=pd.Categorical.from_codes(d["t"] - 1, list("zyxwvutsrqponmlkjihg"), True)),
    "a total": lambda d: d.assign(t=d["t"].astype(str).replace("1", "Total")),
    "an infinite period": lambda d: d.assign(t=d["t"].replace(1, np.inf)),
}


@pytest.mark.parametrize("times", TIMES)
def test_a_lag_does_not_jump_a_gap(times):
    data = TIMES[times](DATA)
    expected = smf.ols("y ~ before", BY_HAND).fit()
    for res in (
        model(data, "y ~ lag(x)", 1, subset=HOLE).fit(),
        model(data, "y ~ lag(x)", 1, subset=data.index[HOLE], time=data["t"]).fit(),
        model(data.set_index(["id", "t"]), "y ~ lag(x)", 1, subset=HOLE.to_numpy(), entity=None, time=None).fit(),
    ):
        assert_allclose(res.params, expected.params)


def test_trends_run_through_a_gap():
    res = model(DATA, "y ~ x + EntityTrends", 1, subset=HOLE).fit()
    assert_allclose(res.resid, smf.ols("y ~ x + C(id) * t", BY_HAND).fit().resid, atol=1e-9)


def test_removed_periods_have_no_time_effects():
    res = reloaded(model(DATA, "y ~ x + TimeEffects", 1, subset=HOLE).fit())
    assert list(res.time_effects.index) == list(BY_HAND["t"].unique())
    assert_allclose(res.predict(BY_HAND), smf.ols("y ~ x + C(t)", BY_HAND).fit().fittedvalues)


@pytest.mark.parametrize("options", [{}, {"cov_type": "kernel"}, {"weighting": "gls"}])
def test_distances_are_those_of_missing_rows(options):
    data = make_panel(n_periods=30)
    keep = ~data["t"].between(10, 13)
    assert_same(model(data, subset=keep).fit(**options), model(data.assign(y=data["y"].where(keep))).fit(**options))


@pytest.mark.parametrize(
    ("rows", "formula"),
    [("5 < t < 28", "y ~ lag(x1) + x2 + EntityTrends"), ("t % 2 == 0", "y ~ x1 + x2 + EntityTrends")],
)
def test_a_span_or_a_lower_frequency_is_the_shorter_table(rows, formula):
    data = make_panel(n_periods=30)
    res, expected = model(data, formula, subset=data.eval(rows)).fit(), model(data.query(rows), formula).fit()
    assert_same(res, expected)
    assert res.membership_cs().bandwidth > 0
    assert_allclose(res.entity_effects, expected.entity_effects)
