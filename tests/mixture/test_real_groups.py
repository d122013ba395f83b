"""Real groups are told from apparent ones: spreads of their own, heavy tails, deviant units, and their number."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import autoregression, glm, grid, model, plain_panel, reloaded, with_warnings
from scipy import optimize, stats

from gpanel import GroupedEstimates, GroupedPanelOLS, OptionError, datasets

pytestmark = pytest.mark.usefixtures("one_blas_thread")

FORMULA = "y ~ x + EntityEffects"


def estimates(slopes, error, rng, n_groups=None):
    return GroupedEstimates(
        slopes + error * rng.normal(size=len(slopes)), np.full(len(slopes), error), n_groups=n_groups
    )


def tight_and_diffuse(rng):
    return np.append(np.zeros(70), rng.normal(1.5, 0.5, 30))


def words(printed):
    return " ".join(str(printed).split())


def test_spreads_of_their_own_maximise_the_normal_mixtures_likelihood():
    rng = np.random.default_rng(0)
    own = np.append(rng.normal(0, 0.2, 300), rng.normal(2, 0.7, 200))
    res = GroupedEstimates(own, np.full(500, 0.1), n_groups=2).fit()

    def loss(vector):
        shares = stats.logistic.cdf([-vector[4], vector[4]])
        densities = stats.norm.pdf(own[:, None], vector[:2], np.hypot(vector[2:4], 0.1))
        return -np.log(densities @ shares).sum() - 2 * np.log(shares).sum()

    best = optimize.minimize(loss, [0, 2, 0.2, 0.7, 0]).x
    assert_allclose(res.params, best[:2], atol=1e-3)
    for each in (res, reloaded(res)):
        assert_allclose(each._fit.mixture.group_spreads.ravel(), best[2:4], atol=1e-3)


def test_a_diffuse_group_is_one_group_and_its_units_are_covered():
    rng = np.random.default_rng(0)
    fits = [estimates(tight_and_diffuse(rng), 0.16, rng).fit() for _ in range(20)]
    two = [res for res in fits if res.n_groups == 2]
    assert len(two) >= 16
    truth = pd.Series(np.repeat([1, 2], [70, 30]))
    assert np.mean([res.membership_cs().covers(truth) for res in two]) >= 0.9


def test_counts_get_spreads_of_their_own_too():
    data, rng = plain_panel(100, 40), np.random.default_rng(0)
    data["y"] = rng.poisson(np.exp(1 + tight_and_diffuse(rng)[data["id"]] * data["x"] / 2))
    spreads = glm(data, "poisson", n_groups=2).fit()._fit.mixture.group_spreads.ravel()
    assert_allclose(spreads, [0, 0.25], atol=0.08)


def test_the_set_has_heavy_tails_only_where_the_slopes_do():
    rng = np.random.default_rng(0)
    heavy, normal = (
        estimates(np.resize([0.0, 5.0], 400) + 0.3 * departures, 0.1, rng, 2).fit()._fit.mixture.tail_df
        for departures in (rng.standard_t(3, 400), rng.uniform(-1, 1, 400))
    )
    assert (heavy <= 5, normal) == (True, None)


def test_a_unit_beyond_the_outer_group_is_marked():
    own = np.resize([0.0, 1.0], 100) + 0.1 * stats.norm.ppf((np.arange(100) + 0.5) / 100)
    own[1] = 1.45
    res = GroupedEstimates(own, np.full(100, 0.1), n_groups=2).fit()
    for each in (res, reloaded(res)):
        rejected = with_warnings(each.membership_cs)[0].rejected
        assert list(rejected.index[rejected]) == [1]


def test_groups_under_one_peak_get_a_caution_on_the_set():
    own = stats.uniform.ppf((np.arange(300) + 0.5) / 300)
    cs = GroupedEstimates(own, np.full(300, 0.12), n_groups=2).fit().membership_cs()
    assert any("one clear peak" in caution for caution in cs.cautions)


def test_tighter_stopping_rules_leave_errors_and_sets_alone(monkeypatch):
    formula = "np.log(GSP) ~ np.log(PC) + np.log(EMP) + EntityEffects + TimeEffects"
    states = GroupedPanelOLS.from_formula(formula, datasets.munnell(), 3, entity="STATE", time="YR")
    usual = with_warnings(lambda: states.fit(method="soft"))[0]
    monkeypatch.setattr("gpanel.mixture.em.ALLOWANCE_TOLERANCE", 1e-7)
    monkeypatch.setattr("gpanel.mixture.em.ALLOWANCE_EM_STEPS", 10_000)
    tight = with_warnings(lambda: states.fit(method="soft", n_starts=320))[0]
    assert_allclose(tight.bse, usual.bse, rtol=0.01)
    assert with_warnings(tight.membership_cs)[0].sets.equals(with_warnings(usual.membership_cs)[0].sets)


def test_a_rival_centre_stays_among_the_units(monkeypatch):
    """A group of two units can be given up at a finite cost, and the likelihood is then flat in its centre."""
    own = np.append(stats.norm.ppf((np.arange(14) + 0.5) / 14), [3.0, 3.2])
    given = GroupedEstimates(own, np.ones(16), n_groups=2, df=5)
    usual = given.fit().bse
    monkeypatch.setattr("gpanel.mixture.em.ALLOWANCE_TOLERANCE", 1e-10)
    monkeypatch.setattr("gpanel.mixture.em.ALLOWANCE_EM_STEPS", 10_000)
    assert_allclose(given.fit().bse, usual, rtol=0.01)


# The test of the number of groups


@pytest.mark.parametrize(("spread", "alternative"), [(0.0, "greater"), (0.3, "two-sided")])
def test_the_test_of_one_group_keeps_its_level(spread, alternative):
    """Without a spread the truth is on the edge of the null, where the test is conservative."""
    rng = np.random.default_rng(0)
    fits = (estimates(spread * rng.normal(size=60), 0.2, rng, 1).fit() for _ in range(60))
    pvalues = [res.test_n_groups(seed=seed).loc[1, "pvalue"] for seed, res in enumerate(fits)]
    assert stats.binomtest(int(np.sum(np.array(pvalues) <= 0.2)), 60, 0.2, alternative).pvalue > 0.01


def test_the_test_stops_rejecting_at_the_true_number():
    rng = np.random.default_rng(0)
    res = estimates(np.resize([0.0, 1.0, 2.0], 150), 0.15, rng).fit()
    table = res.test_n_groups()
    assert list(table["pvalue"] < 0.01) == [True, True, False, False]
    assert table.equals(reloaded(res).test_n_groups())


def test_the_test_needs_probabilities():
    with pytest.raises(OptionError, match="test_n_groups"):
        model(plain_panel(), FORMULA, 2).fit().test_n_groups()


# Whitening, and one law for all units


def test_an_effect_that_builds_up_is_sorted_and_tested_in_levels():
    found = []
    for seed in range(6):
        data, rng = grid(60, 24), np.random.default_rng(seed)
        exposure = (data["t"] - rng.integers(5, 15, 60)[data["id"]]).clip(0, 8) / 8
        data["x"] = 1.0 * (exposure > 0)
        data["y"] = (data["id"] % 2 - 0.5) * 2 * exposure + 0.5 * autoregression(rng, 60, 24, 0.9)
        ours = model(data, FORMULA, None)
        res = with_warnings(lambda ours=ours: ours.fit(method="soft"))[0]
        found.append(res.rho is None and ours.homogeneity_test().pvalue < 0.05)
    assert sum(found) >= 5


def test_a_placebo_policy_on_a_trending_series_stays_whitened():
    data = datasets.munnell()
    for seed in range(10):
        starts = np.random.default_rng(seed).integers(1973, 1992, 48)
        data["law"] = 1 * (data["YR"] >= starts[pd.factorize(data["STATE"])[0]])
        ours = model(data, "np.log(GSP) ~ law + EntityEffects + TimeEffects", None, entity="STATE", time="YR")
        assert ours.homogeneity_test().pvalue > 0.01


def with_regressor(rng, persistent):
    data = grid(80, 40)
    x = np.where(data["id"] % 2, autoregression(rng, 80, 40, 0.9 * persistent), rng.normal(size=len(data)))
    return data.assign(x=x, e=rng.normal(size=len(data)))


def test_groups_that_are_an_omitted_lag_get_a_caution_that_names_it():
    data = with_regressor(np.random.default_rng(0), persistent=True)
    data["y"] = data["x"] + data.groupby("id")["x"].shift().fillna(0) + data["e"]
    res = with_warnings(lambda: model(data, FORMULA, None).fit(method="soft"))[0]
    for printed in (res.summary(), res.diagnostics().summary(), reloaded(res, remove_data=True).summary()):
        assert "the groups go if the lag of x is added" in words(printed)
    assert model(data, FORMULA, None, common="lag(x)").fit(method="soft").n_groups == 1


def test_groups_that_are_measurement_error_get_a_note():
    rng = np.random.default_rng(0)
    data = with_regressor(rng, persistent=False)
    data["y"] = 1.5 * data["x"] + data["e"]
    data["x"] += data["id"] % 2 * rng.normal(size=len(data))
    (note,) = model(data, FORMULA, None).fit(method="soft").diagnostics().notes
    assert "also differ in the variance of x" in note


def test_true_groups_get_no_caution_even_if_a_lag_is_omitted():
    data = with_regressor(np.random.default_rng(0), persistent=False)
    data["y"] = data["id"] % 2 * data["x"] + 0.5 * data.groupby("id")["x"].shift().fillna(0) + data["e"]
    res = model(data, FORMULA, None).fit(method="soft")
    assert (res.n_groups, res.diagnostics().notes) == (2, [])
