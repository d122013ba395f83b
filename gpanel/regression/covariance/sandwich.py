"""The classical, heteroskedasticity-robust and Driscoll–Kraay covariances, conditional on the memberships."""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats
from gpanel.panel.kernels import LagWeights
from gpanel.regression.covariance.base import Covariance, CovarianceOptions, ratio
from gpanel.regression.effects_leverage import EffectsLeverage
from gpanel.regression.ols import LeastSquares

_FULL_LEVERAGE = 1e-9  # a row that keeps less than this share of its variance has no residual to correct


def sandwich(fit: LeastSquares, meat: Floats, debiased: bool = False) -> Floats:
    """(X'X)⁻¹ · meat · (X'X)⁻¹ for the user's coefficients, times n/(n − K) if ``debiased``."""
    scale = ratio(fit.panel.n_rows, fit.df_resid) if debiased else 1.0
    return scale * fit.influence @ meat @ fit.influence.T


def unadjusted(fit: LeastSquares, options: CovarianceOptions) -> Covariance:
    variance = ratio(fit.ssr(), fit.df_resid if options.debiased else fit.panel.n_rows)
    return Covariance(variance * fit.bread, fit.df_resid)


def robust(fit: LeastSquares, options: CovarianceOptions) -> Covariance:
    """White's (1980) covariance."""
    meat = np.zeros((len(fit.solution), len(fit.solution)))
    for _, scores in fit.scores():
        meat += scores @ scores.T
    return Covariance(sandwich(fit, meat, options.debiased), fit.df_resid)


def leverage_adjusted(power: int, fit: LeastSquares, options: CovarianceOptions) -> Covariance:
    """MacKinnon and White's (1985) HC0, HC2 and HC3 divide a squared residual by (1 − its leverage) to a ``power``."""
    panel = fit.panel
    of_effects = np.zeros(panel.n_rows)
    if power:
        of_effects = EffectsLeverage(panel, fit.labels, fit.coefficients.n_groups).of_own_rows()
    # With an intercept, the regressors are partialled only on the centred time effects, and it spans the rest.
    if panel.columns.intercept is not None and panel.effects.time:
        constant = panel.weigh(np.ones(panel.n_rows))
        of_effects -= constant**2 / (constant @ constant)
    meat = np.zeros((len(fit.solution), len(fit.solution)))
    for (block, design, _), (_, scores) in zip(fit.partialled(), fit.scores(), strict=True):
        left = 1 - of_effects[block.rows] - np.einsum("at,at->t", fit.inverse @ design, design)
        scores = scores / np.where(left > _FULL_LEVERAGE, left, 1.0) ** (power / 2)
        meat += scores @ scores.T
    return Covariance(sandwich(fit, meat), fit.df_resid)


def driscoll_kraay(fit: LeastSquares, options: CovarianceOptions) -> Covariance:
    """The long-run covariance of each period's total score (Driscoll and Kraay 1998)."""
    panel = fit.panel
    totals = np.zeros((len(fit.solution), panel.n_periods))
    for block, scores in fit.scores():
        for total, row in zip(totals, scores, strict=True):
            total += np.bincount(block.panel.period, row, panel.n_periods)
    n_used = len(panel.used_periods)
    # The bandwidth counts lags, as in linearmodels; the two truncated kernels reach zero one lag later.
    reach = options.lags(n_used) + (options.kernel != "qs")
    meat = LagWeights.from_kernel(options.kernel, reach, panel.n_periods).convolve(totals) @ totals.T
    return Covariance(sandwich(fit, meat, options.debiased), n_used - 1)
