"""The warning that weighting or whitening has changed the slopes."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpanel import GroupedPanelOLS, InferenceWarning, datasets
from gpanel.simulation import Design, Placebo

PRODUCTION = "np.log(GSP) ~ np.log(P_CAP) + np.log(PC) + np.log(EMP) + UNEMP + EntityEffects"
PERSISTENT = {"slopes": [[0.0], [1.0]], "regressor_sd": 1.0, "regressor_rho": 0.95, "rho": 0.9, "sigma": 0.3}
WEIGHTED = [{"method": "mixture"}, {"weighting": "gls"}]


def departs(design, seed, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        design.model(design.simulate(seed).data).fit(**options)
    return any("depart from" in str(each.message) for each in caught)


@pytest.mark.parametrize("options", WEIGHTED)
def test_it_fires_on_munnells_states(options):
    ours = GroupedPanelOLS.from_formula(PRODUCTION, datasets.munnell(), 1, entity="STATE", time="YR")
    with pytest.warns(InferenceWarning, match=r"np.log\(PC\)\[g1\] \S+ against 0.292"):
        res = ours.fit(**options)
    assert_allclose(res.comparison()["unweighted"], ours.fit().params)
    assert "Caution: the coefficients depart" in str(res.summary())


@pytest.mark.parametrize("options", WEIGHTED)
def test_it_fires_under_measurement_error_and_not_without(options):
    exact, noisy = (Design(**PERSISTENT, entity_effects=True, measurement_error=share) for share in (0.0, 0.04))
    assert all(departs(noisy, seed, options) for seed in range(5))
    assert not any(departs(exact, seed, options) for seed in range(5))


def test_a_search_among_overlapping_groups_is_no_departure():
    design = Design(rho=0.5, sigma=0.2, entity_effects=True, n_units=200)
    assert sum(departs(design, seed, {"weighting": "inverse-variance"}) for seed in range(30)) <= 1


def test_the_soft_estimator_keeps_the_slope_of_least_squares_under_measurement_error_on_real_noise():
    design = Placebo(datasets.munnell(), "np.log(GSP)", entity="STATE", time="YR", measurement_error=0.25)
    fits = [design.model(design.simulate(seed).data).fit(method="soft") for seed in range(10)]
    assert sum(res.rho is None for res in fits) >= 7
    assert np.mean([res.group_params["x1"].max() for res in fits]) == pytest.approx(0.7, abs=0.1)
