"""The error in a unit's own slopes that its noise level gives away, where errors are skewed.

A large error in a row moves both the slopes and σ̂_i. If its third moment depends on x, the units that look quiet have
slopes that err to one side, and weighting by precision follows them. To first order,

    cov(x'u / (σ·‖x‖), log σ̂²) = Σ_t x_t·E[u_t³] / (σ³·df·‖x‖)

which the residuals estimate within units, so no difference between groups enters. Divided by the variance of log σ̂²
over units, it is the slope of the one on the other. Where noise levels really differ, that slope is small.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import TINY, inverse_roots
from gpanel.panel import Panel
from gpanel.tuning import CLEAR_SKEW, LEAST_UNITS_TO_POOL
from gpanel.units.common_part import CommonPart
from gpanel.units.regression import OwnRegression
from gpanel.units.weighting import has_lumpy_outcome

_LEAST_RESIDUAL_SHARE = 0.05  # of a row's variance. A row that keeps less says nothing of its third moment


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
    errors = own.residual * (kept > _LEAST_RESIDUAL_SHARE) / np.maximum(kept, _LEAST_RESIDUAL_SHARE)
    variance = np.where(own.noisy, own.squares / np.maximum(own.df, 1), 1.0)
    sizes = np.sqrt(np.einsum("iaa->ia", gram)) * (variance**1.5 * np.maximum(own.df, 1))[:, None]
    weight = 1.0 if panel.weights is None else units.sum(panel.weights) / units.lengths
    covariances = units.dot(x, errors * errors * errors).T / (sizes + TINY)
    return _Moments(covariances, own.noisy * np.sqrt(variance), np.log(variance / weight), gram)
