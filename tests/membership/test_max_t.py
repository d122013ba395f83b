"""The tail of the maximum of a multivariate t, against closed forms and one-dimensional quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from gpanel.membership.tails.maxt import max_t_bounds, max_t_quantile, max_t_tail
from gpanel.student import rough_cdf, upper_quantile


def random_correlations(rng, count, size, rank):
    factors = rng.normal(size=(count, size, rank)) + rng.normal(size=(count, 1, rank))
    factors /= np.linalg.norm(factors, axis=2, keepdims=True)
    return factors @ factors.transpose(0, 2, 1)


@pytest.mark.parametrize("size", [2, 3, 4, 8])
@pytest.mark.parametrize("df", [1, 5, 80, 1e5])
def test_rank_two_by_integrating_over_the_circle(size, df):
    rng, circle = np.random.default_rng(size), (np.arange(200_000) + 0.5) * np.pi / 100_000
    for c in [-1.2, 0.3, *stats.t.isf([1e-2, 1e-9], df)]:
        angles = rng.uniform(0, rng.choice([0.3, 2 * np.pi]), size)
        reach = np.cos(circle - angles[:, None]).max(axis=0)
        beyond = (1 + (c / reach) ** 2 / df) ** (-df / 2)
        expected = np.mean(np.where(reach > 0, beyond, 0) if c > 0 else np.where(reach > 0, 1, 1 - beyond))
        found = max_t_tail(np.array([c]), np.array([float(df)]), np.cos(angles[:, None] - angles)[None])
        assert_allclose(found, expected, rtol=1e-5 if size <= 3 else 5e-3)


def test_orthant_probability():
    corr = random_correlations(np.random.default_rng(0), 50, 3, 3)
    expected = 7 / 8 - np.arcsin(corr[:, [0, 0, 1], [1, 2, 2]]).sum(axis=1) / (4 * np.pi)
    assert_allclose(max_t_tail(np.zeros(50), np.full(50, 7.0), corr), expected, rtol=1e-6)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_perfect_correlations(size):
    c, df, signs = np.array([0.5, 6.0, 40.0]), np.full(3, 20.0), (-1.0) ** np.arange(size)
    single = stats.t.sf(c, df)
    assert_allclose(max_t_tail(c, df, np.ones((3, size, size))), single, rtol=5e-4 if size > 3 else 1e-9)
    assert_allclose(
        max_t_tail(c, df, np.tile(np.outer(signs, signs), (3, 1, 1))), 2 * single, rtol=1e-3 if size > 3 else 1e-6
    )


@pytest.mark.parametrize("size", [2, 3, 5])
def test_far_out_the_tail_is_zero_or_one(size):
    corr = random_correlations(np.random.default_rng(1), 3, size, 2)
    assert_allclose(max_t_tail(np.array([-1e9, 1e9, 60.0]), np.array([50.0, 50.0, 1e6]), corr), [1, 0, 0], atol=1e-200)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_quantile_inverts_the_tail(size):
    rng = np.random.default_rng(2)
    corr, df = random_correlations(rng, 20, size, 3), rng.choice([1.0, 4.0, 60.0, 5000.0], 20)
    for tail in (0.6, 0.05, 1e-7):
        assert_allclose(max_t_tail(max_t_quantile(tail, df, corr), df, corr), tail, rtol=1e-7 if size <= 3 else 5e-3)


@pytest.mark.parametrize("rank", [1, 2, 9])
def test_bounds_hold_the_tail(rank):
    rng = np.random.default_rng(rank)
    corr, c, df = random_correlations(rng, 60, 6, rank), rng.uniform(-2, 9, 60), rng.choice([3.0, 60.0], 60)
    low, high = max_t_bounds(c, df, corr)
    tail = max_t_tail(c, df, corr)
    assert ((low <= tail) & (tail <= high)).all()


def test_student_functions():
    x, df = np.tile(np.linspace(-40, 40, 801), (5, 1)), np.array([[1.0], [11], [12], [70], [1e6]])
    assert_allclose(rough_cdf(x, df), special.stdtr(df, x), rtol=0, atol=1e-9)
    for tail in (0.9, 0.5, 1e-3, 1e-14):
        assert_allclose(special.stdtr(df, -upper_quantile(tail, df)), tail, rtol=1e-8)


@pytest.mark.parametrize("signs", [[1, 1, -1], [1, 1, 1], [1, -1, -1, 1, 1]])
def test_perfect_correlations_up_to_rounding(signs):
    rng, size = np.random.default_rng(3), len(signs)
    noise = np.triu(rng.integers(0, 5, (200, size, size)), 1) * 1.2e-16
    corr = np.outer(signs, signs) * (1 - noise - noise.transpose(0, 2, 1))
    c, df = rng.uniform(0.2, 6, 200), np.full(200, 24.0)
    assert_allclose(max_t_tail(c, df, corr), len(set(signs)) * stats.t.sf(c, df), rtol=1e-6 if size == 3 else 1e-3)
