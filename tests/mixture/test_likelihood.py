"""The mixture's likelihood, its derivatives and its maximum, against SciPy and against numerical derivatives."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from dense_mixture import small_problem, unit_log_likelihoods
from numpy.testing import assert_allclose
from panels import SLOPES
from scipy import optimize, special, stats
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.tools.numdiff import approx_fprime, approx_fprime_cs, approx_hess_cs

from gpanel.mixture.covariance import FirstStep
from gpanel.mixture.fit import Maxima
from gpanel.mixture.likelihood import Derivatives, Likelihood
from gpanel.mixture.newton import climb
from gpanel.mixture.parameters import FullSpread, Parameters, Shares, Spread
from gpanel.mixture.search import Search
from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.tuning import PRIOR_UNITS

pytestmark = pytest.mark.usefixtures("one_blas_thread")

CONSTANT = Shares(np.array([[0.1], [-0.3], [0.5]]))
MOVING = Shares(np.array([[0.1, 0.0], [-0.3, 0.8], [0.5, -0.4]]), np.array([np.ones(30), np.linspace(-1, 2, 30)]))
POINT = Parameters(SLOPES[:3], Spread(np.array([0.05, 0.2])), np.array([0.3, -0.2]), CONSTANT)
CORRELATED = FullSpread.of(np.array([[0.1, -0.08], [-0.08, 0.2]]))
FORMS = [(CONSTANT, POINT.spread), (MOVING, POINT.spread), (CONSTANT, CORRELATED)]


def scipy_objective(data, at):
    log_shares = special.log_softmax(at.shares.logits @ at.shares.covariates, axis=0)
    prior = PRIOR_UNITS * (log_shares.mean(axis=1) + np.log(len(at.centres))).sum()
    return unit_log_likelihoods(data, at).sum() + prior - data.common_information @ at.common**2 / 2


@pytest.mark.parametrize(("shares", "spread"), FORMS)
@pytest.mark.parametrize("unequal", [False, True])
def test_the_likelihood_is_scipys(shares, spread, unequal):
    data = small_problem(0, n_common=2, unequal=unequal)
    at = replace(POINT, shares=shares, spread=spread)
    assert Likelihood(data, at).objective == pytest.approx(scipy_objective(data, at), rel=1e-10)


def test_a_singular_unit_counts_for_what_it_knows():
    known = UnitEstimates.independent(np.array([[[3.0, 0], [0, 0]]]), np.array([[1.2, 0]]), 7.0)
    at = replace(POINT, common=np.zeros(0))
    densities = stats.t.pdf(1.2, 7, 3 * at.centres[:, 0], np.sqrt(1 + 9 * at.spread.values[0]))
    expected = np.log(special.softmax(CONSTANT.logits[:, 0]) @ densities)
    assert Likelihood(replace(known, rank=np.ones(1)), at).log_likelihood == pytest.approx(expected)


@pytest.mark.parametrize(("shares", "spread"), FORMS)
@pytest.mark.parametrize("unequal", [False, True])
def test_the_derivatives_are_numerical_ones(shares, spread, unequal):
    data = small_problem(1, n_common=2, unequal=unequal)
    point = replace(POINT, shares=shares, spread=spread)
    derivatives = Derivatives(Likelihood(data, point))

    def numerical(function):
        return approx_fprime(point.vector, lambda v: function(point.with_vector(v)), centered=True)

    assert_allclose(derivatives.gradient, numerical(lambda at: Likelihood(data, at).objective).ravel(), atol=1e-5)
    assert_allclose(
        -derivatives.information, numerical(lambda at: Derivatives(Likelihood(data, at)).gradient), atol=1e-4
    )
    scores = derivatives.scores_along(np.eye(len(point.vector)))
    assert_allclose(scores, numerical(lambda at: unit_log_likelihoods(data, at)), atol=1e-5)
    values = np.random.default_rng(0).normal(size=(3, len(data)))
    expectation = numerical(lambda at: (Likelihood(data, at).probabilities * values).sum())
    assert_allclose(derivatives.of_expectations([values])[0], expectation.ravel(), atol=1e-5)


@pytest.mark.parametrize("own_variances", [None, np.array([[0.1, 0.0], [0.3, 0.2], [0.0, 0.05]])])
@pytest.mark.parametrize(("shares", "spread"), FORMS)
def test_holding_the_spread_leaves_the_other_derivatives_as_they_are(shares, spread, own_variances):
    point = replace(POINT, shares=shares, spread=spread, own_variances=own_variances)
    likelihood = Likelihood(small_problem(1, n_common=2), point)
    whole, held = Derivatives(likelihood), Derivatives(likelihood, in_spread=False)
    others = np.delete(np.arange(len(point.vector)), point.slices[1])
    assert_allclose(held.gradient, whole.gradient[others], atol=1e-10)
    assert_allclose(held.information, whole.information[np.ix_(others, others)], atol=1e-10)
    assert_allclose(held.scale, whole.scale[others])


@pytest.mark.parametrize("with_spread", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_that_of_a_general_optimiser(seed, with_spread):
    data = small_problem(seed, n_units=20, n_common=1)
    ours = Search(data, 2, 32, 100, np.random.default_rng(0)).optima()[with_spread][0]
    bounds = [(None, None)] * 4 + [(0, 9 * with_spread)] * 2 + [(None, None), (0, 0), (None, None)]
    rng = np.random.default_rng(1)
    runs = [
        optimize.minimize(
            lambda v: -Likelihood(data, ours.at.with_vector(v)).objective,
            np.concatenate([rng.normal(size=4), np.zeros(5)]),
            bounds=bounds,
            options={"ftol": 1e-14, "gtol": 1e-7},
        )
        for _ in range(5)
    ]
    best = ours.at.with_vector(min(runs, key=lambda run: run.fun).x)
    assert ours.converged
    assert ours.objective == pytest.approx(scipy_objective(data, best), abs=1e-6)
    assert_allclose(np.sort(ours.at.centres, axis=0), np.sort(best.centres, axis=0), atol=1e-3)


def test_shares_with_covariates_are_a_multinomial_logit_where_groups_are_far_apart(monkeypatch):
    monkeypatch.setattr("gpanel.mixture.parameters.PRIOR_UNITS", 0.0)
    rng = np.random.default_rng(0)
    z = np.array([np.ones(300), rng.normal(size=300)])
    labels = (MOVING.logits @ z + rng.gumbel(size=(3, 300))).argmax(axis=0)
    data = UnitEstimates.independent(np.ones((300, 1, 1)), 30.0 * labels[:, None] + rng.normal(size=(300, 1)))
    start = replace(Parameters.at_centres(np.array([[0.0], [30], [60]]), 0), shares=Shares(np.zeros((3, 2)), z))
    logits = climb(data, start, False, 100).at.shares.logits
    assert_allclose(logits[1:].T, MNLogit(labels, z.T).fit(disp=False).params, atol=1e-6)


@dataclass
class Counts:
    """A likelihood that is no t law: one negative binomial count a unit, with the mean exp(θ) and the dispersion Σ."""

    counts: np.ndarray

    def __len__(self):
        return len(self.counts)

    @property
    def approximation(self):
        roots = np.sqrt(self.counts + 0.5)[:, None]
        return UnitEstimates.independent(roots[..., None], roots * np.log(roots**2))

    def densities(self, at):
        return CountDensities(self.counts, np.append(at.centres, at.spread.values))


class CountDensities:
    def __init__(self, counts, point):
        self.counts = counts
        self.point = point
        self.logs = self.logs_at(point)
        self.floors = np.full(len(counts), -np.inf)
        self.rest = -special.gammaln(counts + 1).sum()

    def logs_at(self, point):
        centres, dispersion = point[:-1, None], point[-1] + 1e-4
        rising = np.cumsum(np.log(1 + dispersion * np.arange(-1, self.counts.max()).clip(0)))[self.counts]
        return (
            rising + self.counts * centres - (self.counts + 1 / dispersion) * np.log(1 + dispersion * np.exp(centres))
        )

    def derivatives(self, probabilities, in_spread=True):
        return NumericalDerivatives(self, probabilities, in_spread)


class NumericalDerivatives:
    def __init__(self, densities, probabilities, in_spread):
        free, held = np.split(densities.point, [len(densities.point) - (not in_spread)])

        def logs_at(point):
            return densities.logs_at(np.append(point, held))

        def by_unit(point):
            return np.log((probabilities * np.exp(logs_at(point) - densities.logs)).sum(axis=0))

        in_group = approx_fprime_cs(free, lambda point: logs_at(point).ravel()).reshape(-1, len(free))
        self.scores = approx_fprime_cs(free, by_unit).reshape(-1, len(free))
        self.moves = probabilities[..., None] * (in_group.reshape(*probabilities.shape, -1) - self.scores)
        self.gradient = self.scores.sum(axis=0)
        self.information = -approx_hess_cs(free, lambda point: by_unit(point).sum(), epsilon=1e-5)
        self.scale = (self.scores**2).sum(axis=0) + 1

    def scores_along(self, directions):
        return self.scores @ directions

    def of_probabilities(self, weights):
        return (weights[:, None] * self.moves).sum(axis=1)


def test_another_likelihood_gets_groups_and_standard_errors():
    counts = np.random.default_rng(0).poisson(np.repeat([2.0, 20.0], 100))
    data = Counts(counts)
    candidates = [Maxima(Search(data, n_groups, 16, 100, np.random.default_rng(0))) for n_groups in (1, 2, 3)]
    maxima = min(candidates, key=lambda each: each.bic)
    final = maxima.refined(data, 100, None)
    uncertainty = final.uncertainty(FirstStep.none(200))

    order = np.argsort(final.at.centres[:, 0])
    totals = counts.reshape(2, 100).sum(axis=1)
    assert_allclose(final.at.centres[order, 0], np.log(totals / 100), atol=0.02)
    errors = np.sqrt(np.diag(uncertainty.inverse_information))
    assert_allclose(errors[order], totals**-0.5, rtol=0.25)
