"""Ordinary requests for predictions get an answer."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import make_panel, model, plain_panel, reloaded, two_slopes
from scipy import stats

from gpanel import DataError, DataWarning

DATA = plain_panel()
PAST = DATA.query("t < 20")
NEXT = DATA.query("t == 20")


@pytest.mark.parametrize("terms", ["lag(y)", "lag(y, 2) + diff(x)", "lag(lag(x > 0))", "lag(a) + np.abs(lag(t))"])
def test_a_hold_out_period_takes_its_lags_from_the_fit(terms):
    res = model(PAST, f"y ~ x + {terms} + EntityEffects", 2).fit()
    expected = res.predict(DATA)[NEXT.index]
    assert expected.notna().all()
    for result in (res, reloaded(res)):
        assert_allclose(result.predict(NEXT), expected)
        assert_allclose(result.predict(NEXT.drop(columns="y")), expected)
        assert_allclose(result.predict(DATA.query("t >= 18"))[NEXT.index], expected)


def test_the_lag_of_a_hold_out_period_by_hand():
    res = model(PAST, "y ~ lag(y)", 1).fit()
    intercept, slope = res.params
    assert_allclose(res.predict(NEXT), intercept + slope * DATA.query("t == 19")["y"])
    changed = DATA.query("t >= 19").assign(y=7.0)
    assert_allclose(res.predict(changed)[NEXT.index], intercept + slope * 7)


def test_a_lag_never_jumps_periods_that_nobody_has():
    res = model(DATA.query("t < 15"), "y ~ lag(y)", 1).fit()
    with pytest.warns(DataWarning, match="neither the fit nor the new data"):
        predicted = res.predict(DATA.query("t >= 19"))
    assert list(predicted.notna()) == [False, True] * 30


def test_without_its_rows_a_result_says_which_it_needs():
    res = model(PAST, "y ~ lag(y)", 1).fit()
    expected = res.predict(NEXT)
    res.remove_data()
    with pytest.raises(DataError, match=r"remove_data.*periods 19"):
        res.predict(NEXT)
    with pytest.warns(DataWarning, match="periods 18"):
        assert_allclose(res.predict(DATA.query("t >= 19"))[NEXT.index], expected)


def test_rows_outside_a_splines_knots_are_nan():
    extreme = DATA["x"].idxmax()
    data = DATA.assign(y=DATA["y"].mask(DATA.index == extreme))
    res = model(data, "y ~ bs(x, df=4)", 1).fit()
    with pytest.warns(DataWarning, match=r"bs\(x, df=4\) in 1 row"):
        predicted = res.predict(data)
    assert np.isnan(predicted[extreme])
    assert_allclose(predicted.drop(extreme), res.fittedvalues)
    with pytest.warns(DataWarning, match="outside the knots"):
        assert res.predict({"x": 99.0}).isna().all()


def test_one_row_in_any_form():
    data = DATA.assign(kids=np.resize(["0", "1-2", "5+", "none"], len(DATA)), k=pd.Categorical(DATA["id"] % 3))
    res = model(data, "y ~ x + kids + k", 2).fit()
    row = data.iloc[0]
    assert row["kids"] == "0"
    for new in (data.head(1), row.to_dict(), {name: [value] for name, value in row.items()}):
        assert_allclose(res.predict(new), res.fittedvalues[0])
    for name in ("kids", "k", "x"):
        assert res.predict({**row, name: None}).isna().all()


@pytest.mark.parametrize("unit", ["D", "ns"])
def test_dates_and_durations_as_constants(unit):
    data = DATA.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["t"], unit="D"))
    names = {"reform": np.datetime64("2020-01-10", unit), "week": np.timedelta64(7, "D").astype(f"m8[{unit}]")}
    res = model(data, "y ~ I(day > reform) + I((day - reform) / week)", 1, eval_env=names).fit()
    for result in (res, reloaded(res)):
        assert_allclose(result.predict(data.tail(1)), res.fittedvalues.tail(1))
        assert_allclose(result.predict(data.head(1)), res.fittedvalues.head(1))


@pytest.mark.parametrize(
    ("options", "df"),
    [({}, 30 * 20 - 32), ({"method": "mixture"}, 30 / 2 - 1), ({"cov_type": "CR2"}, None)],
    ids=["clustered", "mixture", "CR2"],
)
def test_the_degrees_of_freedom_of_prediction_intervals(options, df):
    res = model(two_slopes(30, 20, noise=0.3), "y ~ x + EntityEffects", 2).fit(**options)
    frame = res.get_prediction().summary_frame()
    multiples = (frame["mean_ci_upper"] - frame["mean"]) / frame["mean_se"]
    assert_allclose(multiples, stats.t.isf(0.025, df or res.df_params.min()))


@pytest.mark.parametrize(
    ("effects", "weights", "options"),
    [
        ("", None, {}),
        ("+ EntityEffects", "weight", {}),
        ("+ TimeEffects", None, {"cov_type": "CR2"}),
        ("+ EntityEffects + TimeEffects", "weight", {"weighting": "gls"}),
        ("+ EntityEffects + TimeEffects", None, {"method": "mixture"}),
        ("+ EntityEffects + GroupTimeEffects", None, {}),
        ("+ EntityEffects + CommonFactors", None, {}),
        ("+ EntityTrends", "weight", {}),
        ("+ [w ~ z] | id + region:t", None, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:The coefficients depart from")  # the slope of x2 is not really common
def test_prediction_intervals_do_not_need_the_rows(effects, weights, options):
    data = make_panel(2, n_units=36, n_periods=20, drop=0.1, nested=True).assign(z=lambda d: d["w"] + d["weight"])
    res = model(data, f"y ~ x1 {effects}", 2, unit="unit", common="x2", weights=weights).fit(**options)
    new = data.iloc[::7].assign(x1=1.5)
    expected = res.get_prediction(new).summary_frame()
    assert expected.notna().all(axis=None)
    small = reloaded(res, remove_data=True)
    res.remove_data()
    for each in (res, small, pickle.loads(pickle.dumps(small))):
        assert_allclose(each.get_prediction(new).summary_frame(), expected, rtol=1e-9)
