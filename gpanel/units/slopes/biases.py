"""Biases in the units' own slopes that differ between units, and so could pass for groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import TINY, inverse_roots, with_ridge
from gpanel.mixture.em import OneNormal
from gpanel.panel import Panel
from gpanel.panel.lagged_outcome import Dynamics, hat_sums
from gpanel.regression.basis import slope_basis
from gpanel.tuning import CLEAR_SKEW, EM_ROUNDS, LARGEST_LAG_BIAS, LEAST_RESIDUAL_SHARE, LEAST_UNITS_TO_POOL
from gpanel.units.slopes.common_part import CommonPart
from gpanel.units.slopes.regression import OwnRegression
from gpanel.units.slopes.weighting import has_lumpy_outcome, noise_variances

# The bias that a lagged outcome gives each unit's own slopes. It differs with the unit's T, and could pass for groups.
#
# With A_i the Gram matrix of the unit's regressors, it is −σ_i²·A_i⁺ times Σ_d h_i(d)·r(d) of
# :mod:`gpanel.panel.lagged_outcome`. r depends on the unit's lag coefficients, and its own estimates of those are too
# noisy. So it takes their posterior means under one normal law for all units' slopes, which EM fits. No grouping
# enters.


def correctable(panel: Panel) -> Dynamics | None:
    """The dynamics, if the units' own slopes include a lagged outcome's, and the formula for their bias holds."""
    if panel.rho or not panel.effects.entity or not panel.columns.lagged_outcomes:
        return None
    dynamics = Dynamics.of(panel, slope_basis(panel).kept)
    return dynamics if dynamics is not None and min(dynamics.columns) < panel.n_slopes else None


def lag_shifts(common: CommonPart) -> Floats | None:
    """What to add to the units' own coefficients on ``Basis.scaled_slopes``, as (units, p); None if nothing."""
    products = common.products
    panel = products.panel
    basis = products.basis
    if (dynamics := correctable(panel)) is None:
        return None
    squares, df, noisy = np.hstack([(own.squares, own.df, own.noisy) for own in common.own_regressions()])
    variances = noise_variances(squares, df, noisy > 0, float(common.size), pooled=False)
    gram = common.system.gram
    precisions = gram / variances[:, None, None]
    # A unit without noise of its own has no bias, though it borrows a variance.
    hats = panel.members.sum(hat_sums(panel, dynamics.reach), axis=0) * (noisy > 0)[:, None]
    loadings = basis.matrix[basis.columns.x][:, dynamics.columns]  # of the lagged outcomes in x*, and 0 if common
    centre = common.coefficients(np.zeros((1, products.n_slopes)), common.value).vector[list(dynamics.columns)]
    scores = np.einsum("iab,ib->ia", precisions, common.system.unit_fits()[0])  # V_i⁻¹·b_i

    # A lag that hardly varies would get a shift without bound, and such units could then pass for a group.
    lag_errors = np.einsum(
        "al,iab,bl->il", loadings, np.linalg.inv(with_ridge(precisions, precisions.mean(axis=0))), loadings
    )
    largest = LARGEST_LAG_BIAS * np.sqrt(panel.members.lengths[:, None] / (lag_errors + TINY))

    law = OneNormal.start(precisions)
    for _ in range(EM_ROUNDS):
        responses = dynamics.responses(stable_lags(centre + law.posterior_means @ loadings, dynamics))
        corrections = np.einsum("id,ild->il", hats, responses).clip(-largest, largest) @ loadings.T
        law = law.updated(precisions, scores + corrections)
    roots = inverse_roots(gram)
    shifts = variances[:, None] * np.einsum("ica,icb,ib->ia", roots, roots, corrections)
    return np.linalg.solve(basis.unscaled_coefficients(np.eye(products.n_slopes)).T, shifts.T).T


def stable_lags(lags: Floats, dynamics: Dynamics) -> Floats:
    """Explosive coefficients move to the nearest with a unit root."""
    filters, divisor = dynamics.filters.sum(axis=1), dynamics.divisor.sum()
    excess = (lags @ filters - divisor).clip(0)
    return np.asarray(lags - excess[:, None] * filters / (filters @ filters + TINY))


# The error in a unit's own slopes that its noise level gives away, where errors are skewed.
#
# A large error in a row moves both the slopes and σ̂_i. If its third moment depends on x, the units that look quiet have
# slopes that err to one side, and weighting by precision follows them. To first order,
#
#     cov(x'u / (σ·‖x‖), log σ̂²) = Σ_t x_t·E[u_t³] / (σ³·df·‖x‖)
#
# which the residuals estimate within units, so no difference between groups enters. Divided by the variance of log σ̂²
# over units, it is the slope of the one on the other. Where noise levels really differ, that slope is small.


class _Moments(NamedTuple):
    """For each unit: that covariance for each regressor, σ̂, log σ̂² without the weights, and X'X."""

    covariances: Floats
    noise: Floats
    log_levels: Floats
    gram: Floats


def skew_shifts(common: CommonPart) -> Floats | None:
    """What to add to the units' own coefficients on ``Basis.scaled_slopes``; None unless the skew is clear."""
    sample = _moments(common, common.representatives(n_rows=100_000, least_units=1_000))
    measured = sample.noise > 0
    if measured.sum() < LEAST_UNITS_TO_POOL:
        return None
    covariances = sample.covariances[measured]
    mean = covariances.mean(axis=0)
    is_clear = np.abs(mean) > CLEAR_SKEW * covariances.std(axis=0, ddof=1) / np.sqrt(len(covariances))
    if not is_clear.any() or has_lumpy_outcome(common.products.panel):
        return None
    levels = sample.log_levels[measured]
    # The score has the variance 1, so the variance of log σ̂² is at least the squared covariance.
    slopes = is_clear * mean / max(levels.var(), float(mean @ mean))
    units = _moments(common, common.products.panel)
    lengths = np.sqrt(np.einsum("iaa->ia", units.gram))
    scores = slopes * lengths * (units.noise * (units.log_levels - levels.mean()))[:, None]
    roots = inverse_roots(units.gram)
    return np.asarray(-np.einsum("ica,icb,ib->ia", roots, roots, scores))


def _moments(common: CommonPart, panel: Panel) -> _Moments:
    parts = [_of_block(common, own) for own in common.own_regressions(panel)]
    return _Moments(*map(np.concatenate, zip(*parts, strict=True)))


def _of_block(common: CommonPart, own: OwnRegression) -> _Moments:
    panel = own.panel
    units = panel.units
    x = common.products.basis.scaled_slopes(own.regressors)
    gram = units.gram(x, x)
    # A residual keeps the share 1 − h of its own error, with h its leverage.
    kept = 1 - (np.vstack([own.orthonormal, panel.effects.entity.orthonormal(panel)]) ** 2).sum(axis=0)
    errors = own.residual * (kept > LEAST_RESIDUAL_SHARE) / np.maximum(kept, LEAST_RESIDUAL_SHARE)
    variance = np.where(own.noisy, own.squares / np.maximum(own.df, 1), 1.0)
    sizes = np.sqrt(np.einsum("iaa->ia", gram)) * (variance**1.5 * np.maximum(own.df, 1))[:, None]
    weight = 1.0 if panel.weights is None else units.sum(panel.weights) / units.lengths
    covariances = units.dot(x, errors * errors * errors).T / (sizes + TINY)
    return _Moments(covariances, own.noisy * np.sqrt(variance), np.log(variance / weight), gram)
