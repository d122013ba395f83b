"""Groups are reported only where they are: slopes that are correlated, skewed or outlying make none."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import model, plain_panel, reloaded, with_warnings
from printed import prose

pytestmark = pytest.mark.usefixtures("one_blas_thread")


def fitted(slopes, n_groups=None, n_periods=45, noise=1.0):
    rng = np.random.default_rng(1)
    data = plain_panel(len(slopes), n_periods)
    names = [f"x{j}" for j in range(slopes.shape[1])]
    data[names] = rng.normal(size=(len(data), len(names)))
    data["y"] = (data[names].to_numpy() * slopes[data["id"]]).sum(axis=1) + noise * data["e"]
    ours = model(data, f"y ~ {' + '.join(names)} + EntityEffects", n_groups)
    return with_warnings(lambda: ours.fit(method="mixture", progress=False))


@pytest.mark.parametrize("correlation", [[[1, -0.8], [-0.8, 1]], 0.3 * np.eye(3) + 0.7])
@pytest.mark.parametrize("seed", range(2))
def test_correlated_slopes_are_one_group(correlation, seed):
    slopes = np.random.default_rng(seed).multivariate_normal(
        np.ones(len(correlation)), 0.25 * np.array(correlation), 100
    )
    res, _ = fitted(slopes)
    assert (res.n_groups, res.n_peaks) == (1, 1)
    by_moments = res.unit_params.cov(ddof=0) - np.diag((res.unit_bse**2).mean())
    deviations = np.sqrt(np.diag(by_moments))
    assert_allclose(res.spread, deviations, rtol=0.03)
    assert_allclose(res.spread_correlation, by_moments / np.outer(deviations, deviations), atol=0.03)
    assert_allclose(reloaded(res).spread_correlation, res.spread_correlation)


@pytest.mark.parametrize("law", ["lognormal", "exponential"])
def test_groups_that_draw_one_skewed_hill_are_one_peak(law):
    rng = np.random.default_rng(0)
    res, _ = fitted(rng.lognormal(0, 0.5, (300, 1)) if law == "lognormal" else rng.exponential(0.5, (300, 1)))
    assert res.n_groups > 1
    assert res.n_peaks == 1
    assert "peak" in prose(res.summary())


@pytest.mark.parametrize("centres", [[[1, 0], [0, 0], [0.4, 0.9]], [[0, 1], [0.7, 0.3], [1.4, -0.4]]])
def test_true_groups_are_peaks_even_on_a_line(centres):
    res, _ = fitted(np.array(centres)[np.arange(100) % 3])
    assert (res.n_groups, res.n_peaks) == (3, 3)


@pytest.mark.parametrize("n_groups", [2, None])
@pytest.mark.parametrize("outlier", [6.0, -60.0, 0.0])
def test_one_outlier_is_named_and_leaves_the_others_alone(outlier, n_groups):
    slopes = np.append(np.tile([-1.0, 1.0], 50), outlier)[:, None]
    res, messages = fitted(slopes, n_groups, n_periods=20, noise=0.5)
    assert any("1 outlying unit: 100" in message for message in messages)
    assert_allclose(res.params, [-1, 1], atol=0.06)
    assert (res.bse < 0.025).all()
    assert not res.spread.any()

    cs = res.membership_cs()
    assert cs.significant.drop(100).all()
    assert cs.sets[100] == (1, 2)
    assert list(cs.rejected.index[cs.rejected]) == [100]
    assert "1 outlying unit: 100" in " ".join(cs.cautions)
    assert reloaded(res).membership_cs().sets.equals(cs.sets)


@pytest.mark.parametrize("n_units", [30, 300])
def test_with_too_few_groups_no_group_passes_for_outliers(n_units):
    slopes = np.arange(n_units)[:, None] % 3 * 1.0
    (one, _), (two, messages) = (fitted(slopes, n_groups, noise=0.01) for n_groups in (1, 2))
    assert messages == []
    assert two.spread.item() > 0.2
    assert two.llf > one.llf
