"""What short series borrow from each other, and the room left for a lagged outcome's bias."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gpanel import GroupedPanelOLS
from gpanel.simulation import MIXTURE, Design, coverage_study
from gpanel.units.slopes import summaries
from gpanel.units.slopes.lag_bias import _widened
from gpanel.units.slopes.moderation import moderate_levels
from gpanel.units.slopes.summaries import UnitSummaries

pytestmark = pytest.mark.usefixtures("one_blas_thread")


def moderated(true_variances, df, seed=0):
    rng = np.random.default_rng(seed)
    estimates = true_variances * rng.chisquare(df, len(true_variances)) / df
    levels = moderate_levels(estimates, np.full(len(estimates), df), np.ones(len(estimates), dtype=bool))
    return estimates, estimates * levels.factors, levels.df


@pytest.mark.parametrize("between_units", [0.0, 0.5, 2.0])
@pytest.mark.parametrize("df", [3, 10])
def test_t_tests_stay_near_their_level_among_quiet_and_noisy_looking_units(between_units, df):
    rng = np.random.default_rng(1)
    true_variances = np.exp(between_units * rng.normal(size=40_000))
    estimates, variances, degrees = moderated(true_variances, df)
    errors = rng.normal(size=40_000) * np.sqrt(true_variances)
    thirds = np.array_split(np.argsort(estimates), 3)

    def worst_departure(variances, degrees):
        rejects = np.abs(errors) / np.sqrt(variances) > stats.t.isf(0.025, degrees)
        return max(abs(rejects[third].mean() - 0.05) for third in thirds)

    assert worst_departure(variances, degrees) < worst_departure(estimates, df) / 2


def test_equal_noise_is_pooled_but_an_outlier_keeps_its_own():
    true_variances = np.ones(500)
    true_variances[0] = 100
    estimates, variances, degrees = moderated(true_variances, 4)
    assert np.log(variances[1:]).std() < np.log(estimates[1:]).std() / 3
    assert np.median(degrees) > 16
    assert (variances[0], degrees[0]) == pytest.approx((estimates[0], 4), rel=0.01)


@pytest.mark.parametrize(("n_slopes", "n_periods"), [(1, 5), (3, 6), (3, 10), (2, 30)])
def test_the_sampling_variance_of_a_sandwich_is_that_of_simulation(n_slopes, n_periods, monkeypatch):
    seen = []
    moderate = summaries.moderate
    monkeypatch.setattr(summaries, "moderate", lambda *given, **named: seen.append(given) or moderate(*given, **named))
    design = Design(n_units=3000, n_periods=n_periods, slopes=[[0.5] * n_slopes], noise="equal", entity_effects=True)
    design.model(design.simulate(0).data).homogeneity_test()
    excess, sampling, *_ = seen[0]
    assert sampling.mean() == pytest.approx(np.mean(np.einsum("iaa->ia", excess) ** 2) / 2, rel=0.15)


@pytest.mark.parametrize("noise", [{}, {"noise": "equal"}])
def test_a_short_wide_panel_shows_no_spread_that_is_not_there(noise):
    design = Design(n_units=2000, n_periods=6, slopes=[[0.5, 0.5, 0.5]], entity_effects=True, **noise)
    assert not design.model(design.simulate(0).data).fit(method="mixture").spread.any()


def test_the_squared_bias_is_added_along_the_lags_column_of_the_variance():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(4, 3, 3))
    distances = rng.normal(size=(4, 2, 3))
    units = UnitSummaries(loadings, distances @ loadings.transpose(0, 2, 1), None, None, loadings, *[None] * 3)
    squared_bias = np.array([0.0, 0.5, 1.0, 4.0])
    wider = _widened(units, 1, squared_bias)
    for before, after, added in zip(loadings, wider.precision_roots, squared_bias, strict=True):
        variance = np.linalg.inv(before.T @ before)
        expected = variance + added * np.outer(variance[1], variance[1]) / variance[1, 1]
        assert_allclose(np.linalg.inv(after.T @ after), expected)
    assert_allclose(wider.misfits, distances @ wider.precision_roots.transpose(0, 2, 1))


def test_the_set_mostly_survives_a_bias_that_a_units_entities_share():
    """A hard case: without room for the bias, the set covers 0.3."""
    design = Design(n_units=30, n_periods=10, lagged_outcome=0.9, entities_per_unit=20, entity_effects=True, sigma=0.5)
    assert coverage_study(design, MIXTURE, n_draws=30, seed=0).table["coverage"].item() >= 0.7


def test_a_lag_made_elsewhere_gets_the_same_set(monkeypatch):
    design = Design(n_units=30, n_periods=15, lagged_outcome=0.8, entity_effects=True, sigma=0.03)
    data = design.simulate(0).data
    data["before"] = data.groupby("unit")["y"].shift()
    data["disguised"] = 2 * data["before"]

    def tails(lag):
        formula = f"y ~ x1 + x2 + x3 + {lag} + EntityEffects"
        res = GroupedPanelOLS.from_formula(formula, data, 4, entity="unit", time="time").fit(weighting="gls")
        return res.membership_cs().tail_probabilities

    pd.testing.assert_frame_equal(tails("before"), tails("lag(y)"))
    pd.testing.assert_frame_equal(tails("disguised"), tails("lag(y)"))
    with_room = tails("before").to_numpy().sum()
    monkeypatch.setattr("gpanel.units.slopes.lag_bias.LARGEST_LAG_BIAS", 0.0)
    assert with_room > 1.01 * tails("before").to_numpy().sum()


def test_the_lag_of_a_similar_name_is_not_the_lagged_outcome():
    data = Design(n_periods=15).simulate(0).data.rename(columns={"x1": "yield_"})

    def notes(lag):
        model = GroupedPanelOLS.from_formula(f"y ~ x2 + {lag} + EntityEffects", data, 2, entity="unit", time="time")
        return " ".join(model.fit(weighting="gls").summary().notes)

    assert "lagged outcome" in notes("lag(y)")
    assert "lagged outcome" in notes("x3:lag(y)")
    assert "lagged outcome" not in notes("lag(yield_)")
