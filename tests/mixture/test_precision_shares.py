"""Groups whose units differ in precision: against a general-purpose maximiser, and simulated truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import reloaded
from scipy import optimize, special, stats

from gpanel import GroupedPanelGLM, GroupedPanelOLS
from gpanel.mixture.fit import Maxima
from gpanel.mixture.precision_shares import log_precisions
from gpanel.mixture.search import Search
from gpanel.mixture.unit_estimates import NORMAL_DF, UnitEstimates
from gpanel.stacks import DenseStack
from gpanel.tuning import PRIOR_UNITS

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")

NOTE = "noisier estimates are more common"
KEYS = {"entity": "id", "time": "t"}


def is_noted(res):
    return NOTE in " ".join(str(res.summary(details=True)).split())


def panel(n_units, noise=1.0, regressor=1.0, n_periods=15):
    """Odd units have a slope of 1 in place of 0.5, and these multiples of the others' errors and regressor."""
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([range(n_units), range(n_periods)], names=["id", "t"]).to_frame(index=False)
    data["odd"] = data["id"] % 2
    data["x"] = np.where(data["odd"], regressor, 1.0) * rng.normal(size=len(data))
    data["error"] = np.where(data["odd"], noise, 1.0) * rng.normal(size=len(data))
    data["trait"] = (np.arange(n_units) % 2 + rng.normal(size=n_units))[data["id"]]
    return data.assign(y=(0.5 + 0.5 * data["odd"]) * data["x"] + data["error"])


def soft(data, formula="y ~ x + EntityEffects"):
    return GroupedPanelOLS.from_formula(formula, data, 2, **KEYS).fit(method="soft")


def assert_copies_get_their_probabilities(res, data, atol):
    found = res.classify(data[data["id"] < 20].assign(id=lambda rows: rows["id"] + 10_000))
    expected = res.membership_probabilities.iloc[:20]
    assert expected.max(axis=1).min() < 0.97
    assert_allclose(found, expected, atol=atol)


def test_the_probabilities_are_those_of_a_general_purpose_maximiser():
    rng = np.random.default_rng(0)
    odd = np.arange(400) % 2
    bse = 0.3 * np.exp(0.6 * odd + rng.uniform(-0.4, 0.4, 400))
    params = odd + bse * rng.normal(size=400)
    z = stats.zscore(-np.log(bse))

    def shares(point):
        return special.expit(np.outer([-1, 1], point[2] + point[3] * z))

    def joint(point):
        return shares(point) * stats.norm.pdf(params, point[:2, None], bse)

    def objective(point):
        return np.log(joint(point).sum(axis=0)).sum() + PRIOR_UNITS * np.log(shares(point)).mean(axis=1).sum()

    best = optimize.minimize(lambda point: -objective(point), [0.0, 1.0, 0.0, 0.0]).x
    df, no_common = np.full(400, NORMAL_DF), (DenseStack.empty(400, 1), np.zeros(0))
    units = UnitEstimates(1 / bse[:, None, None], (params / bse)[:, None], df, np.ones(400), *no_common)
    found = Maxima(Search(units, 2, 8, 100, rng)).refined(units, 100, log_precisions(units))
    found = found.renumbered(found.at.centres[:, 0].argsort())
    assert_allclose(found.at.centres[:, 0], best[:2], atol=1e-4)
    assert_allclose(found.likelihood.probabilities, joint(best) / joint(best).sum(axis=0), atol=1e-3)


def test_a_group_with_a_steadier_regressor_has_its_own_slope_share_and_standard_error():
    data = panel(3000, regressor=0.5)
    res = soft(data)
    known = res.model.fit(membership=data.groupby("id")["odd"].first())
    assert_allclose(res.group_params["x"], [0.5, 1.0], atol=0.05)
    assert_allclose(res.membership_probabilities.mean(), 0.5, atol=0.05)
    assert (res.bse.to_numpy() < 2 * known.bse.to_numpy()).all()
    assert is_noted(res)


def test_a_noisier_group_loses_most_of_the_bias_that_constant_shares_give_it():
    data = panel(3000, noise=2.0)
    res = soft(data)
    constant = res.model.fit(method="mixture")
    errors, constant_errors = (abs(each.group_params["x"] - [0.5, 1.0]) for each in (res, constant))
    assert errors.max() < constant_errors.max() / 3
    assert res.membership_cs().covers(data.groupby("id")["odd"].first() + 1)


def test_groups_that_are_equally_precise_keep_constant_shares():
    assert not is_noted(soft(panel(500)))


def test_the_tables_that_follow_allow_for_it_and_are_saved():
    data = panel(1500, noise=2.0)
    res = soft(data)
    average, logit = res.average_params().loc["x"], res.explain_membership("trait")
    assert abs(average["estimate"] - 0.75) < 3 * average["std_err"] < 0.1
    assert abs(logit.params.loc["trait", 2] - 1.0) < 3 * logit.bse.loc["trait", 2] < 0.5
    assert_copies_get_their_probabilities(res, data, 0.02)
    again = reloaded(res)
    assert str(again.summary()) == str(res.summary())
    assert_copies_get_their_probabilities(again, data, 0.02)


def test_the_units_of_a_regressor_and_the_order_of_rows_do_not_matter():
    data = panel(300, noise=2.0)
    res, other = soft(data), soft(data.assign(x=1000 * data["x"]).sample(frac=1, random_state=0))
    assert is_noted(res)
    assert_allclose(other.membership_probabilities, res.membership_probabilities, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_counts_whose_groups_have_different_base_rates(seed):
    data = panel(600, n_periods=20)
    rate = np.where(data["odd"], 0.3, 1.5) * np.exp(0.3 * data["odd"] * data["x"])
    data["y"] = np.random.default_rng(seed).poisson(rate)
    res = GroupedPanelGLM.from_formula("y ~ x + EntityEffects", data, 2, family="poisson", **KEYS).fit()
    assert (abs(res.params - [0.0, 0.3]) < 3 * res.bse).all()
    assert (res.bse < 0.06).all()
    assert is_noted(res)
    assert_copies_get_their_probabilities(res, data, 0.05)


def test_a_time_path_whose_units_are_noisier(monkeypatch):
    data = panel(600, noise=2.0, n_periods=10)
    data["y"] = data["odd"] * data["t"] / 3 + data["error"]

    def errors_of(res):
        return abs(np.sort(np.polyfit(np.arange(10), res.time_effects.to_numpy(), 1)[0]) - [0.0, 1 / 3])

    res = soft(data, "y ~ EntityEffects + GroupTimeEffects")
    assert is_noted(res)
    assert_copies_get_their_probabilities(res, data, 0.05)
    monkeypatch.setattr("gpanel.mixture.precision_shares.PRECISION_SHARES_LEVEL", 0.0)
    assert (errors_of(res) < errors_of(soft(data, "y ~ EntityEffects + GroupTimeEffects")) / 2).all()


def test_a_logits_precision_falls_with_its_slope_and_that_is_no_reason():
    data = panel(2000, n_periods=10)
    data["y"] = 1 * (1.5 * data["odd"] * data["x"] + np.random.default_rng(0).logistic(size=len(data)) > 0)
    assert not is_noted(GroupedPanelGLM.from_formula("y ~ x + EntityEffects", data, 2, family="logit", **KEYS).fit())


def test_a_logit_whose_groups_differ_in_their_regressors_variance():
    data = panel(600, regressor=0.5, n_periods=20)
    data["y"] = 1 * (1.5 * data["odd"] * data["x"] + np.random.default_rng(0).logistic(size=len(data)) > 0)
    res = GroupedPanelGLM.from_formula("y ~ x + EntityEffects", data, 2, family="logit", **KEYS).fit()
    assert is_noted(res)
    assert (abs(res.params - [0.0, 1.5]) < 3 * res.bse).all()
    assert (res.bse < 0.15).all()
