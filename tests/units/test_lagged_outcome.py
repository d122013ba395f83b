"""A lagged outcome and the errors' autocorrelation must not swap, however the lag is written."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import PUBLIC_DATA, model, needs_public_data, plain_panel, with_warnings
from printed import prose
from scipy.signal import lfilter

from gpanel import GroupedPanelOLS
from gpanel.simulation import Design

WHITENING = [{"method": "mixture"}, {"weighting": "gls"}]


def dynamic(n_units, n_periods, beta=0.8, rho=0.0, seed=0):
    """y = β·lag(y) + 0.1·x + AR(1) errors, after 50 periods of burn-in. ``before`` is the lag as a column."""
    data = plain_panel(n_units, n_periods + 50, seed)
    errors = lfilter([1], [1, -rho], data["e"].to_numpy().reshape(n_units, -1))
    data["y"] = lfilter([1], [1, -beta], errors + 0.1 * data["x"].to_numpy().reshape(n_units, -1)).ravel()
    return data.assign(before=data.groupby("id")["y"].shift()).query("t > 50")


@pytest.mark.parametrize("options", WHITENING)
@pytest.mark.parametrize(
    ("term", "multiple"),
    [("lag(y)", 1), ("center(lag(y))", 1), ("I(100 * lag(y))", 100), ("before", 1), ("I(3 - 2 * before)", -2)],
)
def test_uncorrelated_errors_are_not_whitened(term, multiple, options):
    res = model(dynamic(100, 200), f"y ~ {term} + x + EntityEffects", 1).fit(**options)
    assert res.rho == 0
    assert res.params.iloc[0] * multiple == pytest.approx(0.8, abs=0.025)
    assert "not whitened" in str(res.summary())


def test_a_common_lag_is_not_whitened_either():
    res = model(dynamic(100, 200), "y ~ x + EntityEffects", 1, common="lag(y)").fit(method="mixture")
    assert res.common_params.item() == pytest.approx(0.8, abs=0.025)


@pytest.mark.parametrize("options", WHITENING)
@pytest.mark.parametrize(("beta", "rho"), [(0.8, 0.3), (0.5, 0.5)])
@pytest.mark.filterwarnings("ignore:The coefficients depart from")  # least squares is biased here
def test_serial_errors_are_whitened_where_least_squares_is_biased(beta, rho, options):
    ours = model(dynamic(100, 200, beta, rho), "y ~ lag(y) + x + EntityEffects", 1)
    assert ours.fit().params.iloc[0] == pytest.approx((beta + rho) / (1 + beta * rho), abs=0.02)
    res = ours.fit(**options)
    assert_allclose([res.params.iloc[0], res.rho], [beta, rho], atol=0.05)
    assert "stand in for each other" in prose(res.summary())


@pytest.mark.parametrize("term", ["lag(y)", "I(before / 10)"])
@pytest.mark.filterwarnings("ignore:The coefficients depart from")  # least squares is biased here
def test_short_series_do_not_give_rho_the_larger_root(term):
    """Here the restricted likelihood is highest at ρ = 0.77, where the lag gets 0.32."""
    res = model(dynamic(100, 30, 0.8, 0.3), f"y ~ {term} + x + EntityEffects", 1).fit(method="mixture")
    assert res.rho == pytest.approx(0.3, abs=0.1)


def test_the_set_does_not_depend_on_the_lags_scale():
    design = Design(n_units=30, n_periods=15, lagged_outcome=0.8, entity_effects=True, sigma=0.03)
    data = design.simulate(0).data
    plain, scaled = (
        GroupedPanelOLS.from_formula(
            f"y ~ x1 + x2 + x3 + {term} + EntityEffects", data, 4, entity="unit", time="time"
        ).fit(method="mixture")
        for term in ("lag(y)", "I(100 * lag(y))")
    )
    assert_allclose(scaled.membership_cs().pvalues, plain.membership_cs().pvalues, rtol=1e-3, atol=1e-9)


def test_persistent_outcomes_are_not_called_persistent_residuals():
    ours = model(dynamic(60, 40, 0.9), "y ~ before + x + EntityEffects", None)
    assert with_warnings(lambda: ours.fit(method="kmeans"))[1] == []


@needs_public_data
def test_civil_wars_have_no_persistent_residuals():
    data = pd.read_csv(PUBLIC_DATA / "civil_war.csv")
    formula = "war ~ lagwar + gdp + pop + EntityEffects"
    ours = GroupedPanelOLS.from_formula(formula, data, entity="country", time="year")
    assert with_warnings(lambda: ours.fit(method="kmeans"))[1] == []


@pytest.mark.parametrize(("term", "beta"), [("lag(y)", 1.03), ("I(10 * before)", 1.03), ("lag(y)", 0.5)])
def test_the_jackknife_warns_of_an_explosive_outcome(term, beta):
    ours = model(dynamic(50, 20, beta), f"y ~ {term} + x + EntityEffects", 1)
    res, messages = with_warnings(lambda: ours.fit(bias_correction="jackknife"))
    assert np.isfinite(res.params).all()
    assert any("explosive" in message for message in messages) == (beta > 1)
