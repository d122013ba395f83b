"""Feedback, measurement error, skewed errors, and lags that differ by group."""

import numpy as np
import pytest
from scipy import stats

from gpanel import OptionError, datasets
from gpanel.simulation import Design, Placebo


def simulated(**flaw):
    return Design(slopes=[[1.0]], regressor_sd=1.0, sigma=1.0, noise="equal", n_units=500, **flaw)


def real(**flaw):
    return Placebo(datasets.french(), "excess", entity="portfolio", time="month", slopes=[[1.0]], **flaw)


def errors_of(data):
    errors = data["y"] - data["x1"]
    errors -= errors.groupby(data["time"]).transform("mean")
    return errors / errors.groupby(data["unit"]).transform("std")


@pytest.mark.parametrize("design", [simulated, real])
def test_the_regressor_follows_the_last_error(design):
    data = design(feedback=0.5).simulate(0).data
    assert data["x1"].corr(errors_of(data).groupby(data["unit"]).shift()) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("design", [simulated, real])
def test_measurement_error_is_its_share_of_the_regressor(design):
    exact, observed = (design(measurement_error=share).simulate(0).data for share in (0.0, 0.2))
    assert exact["y"].equals(observed["y"])
    assert (observed["x1"] - exact["x1"]).var() / observed["x1"].var() == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("design", [simulated, real])
def test_skewed_errors_grow_with_the_regressor_and_do_not_follow_it(design):
    data = design(skewed_errors=True).simulate(0).data
    errors = errors_of(data)
    assert stats.skew(errors) > 2
    assert errors[data["x1"] > 1].std() > 2 * errors[data["x1"] < -1].std()
    assert abs(np.corrcoef(data["y"] - data["x1"], data["x1"])[0, 1]) < 0.03


def test_each_group_has_its_own_lag():
    design = Design(slopes=[[1.0], [1.0]], lagged_outcome=[0.2, 0.7], n_periods=400)
    panel = design.simulate(0)
    fitted = design.model(panel.data).fit(membership=panel.membership).group_params
    np.testing.assert_allclose(fitted, design.group_params, atol=0.02)
    with pytest.raises(OptionError, match="one for each of the 4 groups"):
        Design(lagged_outcome=[0.2, 0.7])
