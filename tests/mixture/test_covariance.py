"""The mixture's covariance and its set, against dense formulas as docs/method.md states them."""

from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pytest
from dense_mixture import small_problem, unit_log_likelihoods
from numpy.testing import assert_allclose
from panels import make_panel, model
from scipy import linalg, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from gpanel import GroupedEstimates
from gpanel.mixture.allowance import spread_bounds
from gpanel.mixture.covariance import FirstStep, Uncertainty
from gpanel.mixture.fit import Maxima
from gpanel.mixture.search import Search
from gpanel.stacks import DenseStack
from gpanel.tuning import PRIOR_UNITS

pytestmark = pytest.mark.usefixtures("one_blas_thread")


def larger(first, second):
    ratios, axes = linalg.eigh(second, first)
    return np.linalg.inv(axes / np.maximum(ratios, 1) @ axes.T)


def dense_forms(data, at, first_scores):
    """The inverse information and the sandwich, for θ and γ."""
    free = np.flatnonzero(np.r_[np.ones(4), at.spread.values, np.ones(len(at.common)), 0, 1])

    def point(values):
        vector = at.vector
        vector[free] = values
        return at.with_vector(vector)

    def objective(values):
        at = point(values)
        prior = PRIOR_UNITS * at.shares.logs.sum() - data.common_information @ at.common**2 / 2
        return unit_log_likelihoods(data, at).sum() + prior

    inverse = np.linalg.inv(-approx_hess(at.vector[free], objective, epsilon=1e-4))
    scores = approx_fprime(at.vector[free], lambda values: unit_log_likelihoods(data, point(values)), centered=True)
    common = len(free) - 1 - len(at.common) + np.arange(len(at.common))
    scores[:, common] += first_scores
    sandwich = inverse @ scores.T @ scores @ inverse * len(data) / (len(data) - 2)
    wanted = np.ix_(*[np.r_[:4, common]] * 2)
    return inverse[wanted], sandwich[wanted]


@pytest.mark.parametrize("spread", [0.0, 0.7])
def test_the_covariance_against_numerical_derivatives(spread):
    data = small_problem(2, n_common=2, spread=spread)
    maxima = Maxima(Search(data, 2, 32, 100, np.random.default_rng(0)))
    assert maxima.has_spread == (spread > 0)
    final = maxima.refined(data, 100, None).likelihood
    first_step = FirstStep(np.eye(2), DenseStack(np.random.default_rng(1).normal(size=(30, 1, 2))))
    inverse, sandwich = dense_forms(data, final.at, first_step.scores.values[:, 0])
    on_centres, on_common = np.hsplit(np.eye(6), [4])

    def covariance(beyond):
        rivals = SimpleNamespace(beyond=lambda local: beyond)
        return Uncertainty(final, first_step, lambda: rivals).of(on_centres, on_common)

    local = covariance(np.zeros((2, 2, 2)))
    assert_allclose(local, larger(inverse, sandwich), rtol=1e-3, atol=1e-7)
    added = covariance(np.array([np.diag([4.0, 0.0]), np.zeros((2, 2))])) - local
    assert_allclose(added, np.diag([4.0, 0, 0, 0, 0, 0]), atol=1e-9)


def test_only_the_groups_in_doubt_get_more_than_their_local_errors():
    """The first group is far from the other two, which overlap."""
    own = np.repeat([-20.0, 0.0, 1.5], 20) + np.random.default_rng(0).normal(size=60)
    res = GroupedEstimates(own, np.ones(60), n_groups=3).fit()
    assert res.bse.iloc[0] == pytest.approx(max(1, own[:20].std()) / np.sqrt(20), rel=0.1)
    assert (res.bse.iloc[1:] > 1.5 / np.sqrt(20)).all()


def test_the_spread_is_bounded_and_averaged_by_its_profile_likelihood(monkeypatch):
    found = []
    monkeypatch.setattr("gpanel.mixture.fit.spread_bounds", lambda fit: found.append(spread_bounds(fit)) or found[-1])
    own = np.random.default_rng(0).normal(0, 1.5, 80)
    GroupedEstimates(own, np.ones(80), n_groups=1).fit()

    def profile(variance):
        return stats.norm.logpdf(own, own.mean(), np.sqrt(1 + variance)).sum()

    variances = np.linspace(0, 5, 500)
    weights = np.exp([profile(each) - profile(own.var() - 1) for each in variances])
    critical = stats.norm.isf(0.05 / 80) * np.sqrt(own.var())
    tail = np.average(stats.norm.sf(critical / np.sqrt(1 + variances)), weights=weights)
    assert 1 + found[-1].average.item() == pytest.approx((critical / stats.norm.isf(tail)) ** 2, rel=0.05)

    deficit = profile(own.var() - 1) - profile(found[-1].upper.item())
    assert deficit == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, rel=0.05)


def assert_set_is_dense(res, own, variances, df):
    """D(g,h) = a'(b_i − θ_g) / √(a'(V_i + Σ + S_g)a), with Satterthwaite's degrees of freedom up to ν_i."""
    theta = res.group_params.to_numpy()
    n_units, n_groups = len(own), len(theta)
    spread, slope_error = res._fit.mixture.allowance(np.ones(theta.shape[1]))
    tails = np.ones((n_units, n_groups))
    for i, (b, v) in enumerate(zip(own, variances, strict=True)):
        for g, h in permutations(range(n_groups), 2):
            a = np.linalg.solve(v + spread, theta[h] - theta[g])
            total = a @ (v + spread + slope_error[g]) @ a
            share = a @ v @ a / total
            nu = min(df[i], 1 / (share**2 / df[i] + (1 - share) ** 2 / (n_units - n_groups)))
            tails[i, g] = min(tails[i, g], (n_groups - 1) * stats.t.sf(a @ (b - theta[g]) / np.sqrt(total), nu))
    assert (np.einsum("gaa->g", slope_error) > 0.01 * np.einsum("iaa->i", variances).min()).all()
    cs = res.membership_cs(0.1)
    assert_allclose(cs.tail_probabilities, tails, rtol=1e-6)
    assert (cs.contains.to_numpy() == ((n_units * tails >= 0.1) | (np.eye(n_groups)[res.membership - 1] > 0))).all()


def test_the_set_of_estimates_against_dense_matrices():
    data = small_problem(3)
    own = np.linalg.solve(data.precision_roots, data.z_scores[..., None])[..., 0]
    variances = np.linalg.inv(data.precision_roots.transpose(0, 2, 1) @ data.precision_roots)
    df = data.df + 30  # with fewer, the variances would be moderated
    assert_set_is_dense(GroupedEstimates(own, cov=variances, df=df, n_groups=2).fit(), own, variances, df)


def test_the_set_of_a_panel_against_dense_matrices():
    res = model(make_panel(1, n_units=30, n_periods=20, noise=1.0)).fit(method="mixture")
    units, _ = res._fit.sorting.measured
    roots = units.precision_roots * units.scale
    variances = np.linalg.inv(roots.transpose(0, 2, 1) @ roots)
    assert_allclose(np.sqrt(np.einsum("iaa->ia", variances)), res.unit_bse, rtol=1e-6)
    assert_set_is_dense(res, res.unit_params.to_numpy(), variances, units.df)
