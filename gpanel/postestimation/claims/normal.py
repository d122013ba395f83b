"""Evidence in the form of estimates whose errors follow t laws."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
from scipy import optimize, special, stats

from gpanel._typing import Floats
from gpanel.linalg import TINY
from gpanel.postestimation.claims.errors import UnitErrors
from gpanel.postestimation.claims.evidence import Marginal, SlopeEvidence, SpreadEstimate
from gpanel.student import survival, upper_quantile

_TOLERANCE = 1e-7  # of a spread, relative to itself


class NormalSlopes(SlopeEvidence):
    is_unbiased = True

    def __init__(self, estimates: Floats, covariance: UnitErrors, df: Floats) -> None:
        self.estimates = self.anchors = estimates
        self.covariance = covariance
        self.errors = np.sqrt(covariance.variances)
        self.df = df

    def reach(self, critical: float) -> tuple[Floats, Floats]:
        margins = upper_quantile(special.ndtr(-critical), self.df) * self.errors
        return margins, margins

    def tails(self, value: float) -> Floats:
        return survival((self.estimates - value) / (self.errors + TINY), self.df)

    def less_average(self) -> NormalSlopes:
        variances = self.covariance.around(np.full(len(self), 1 / len(self)))
        return NormalSlopes(self.estimates - self.estimates.mean(), UnitErrors.independent(variances**0.5), self.df)

    def correlations(self) -> Floats | None:
        return None if self.covariance.are_independent else self.covariance.correlations()

    def shared_covariance(self, weights: Floats) -> tuple[Floats, float]:
        return self.covariance.between(weights) @ weights.T, self.covariance.shared_df

    @property
    def shared_variances(self) -> Floats:
        return np.asarray((self.errors**2 - self._variances).clip(0))

    def marginal(self, means: Floats, spread: float) -> Marginal:
        information = 1 / (self._variances + spread**2)
        return Marginal((self.estimates - means) * information, information)

    def spread(self, design: Floats, alpha: float) -> SpreadEstimate:
        """By inverting the weighted sum of squares Q(τ), which is χ² at the true τ (Viechtbauer 2007).

        Estimates that vary less than their errors say would rule out every τ. Their errors are then scaled down
        until τ = 0 fits, so that the upper end stays the largest spread that could have been missed.
        """
        n_free = len(self) - design.shape[1]
        at_zero = self._squares(design, 0.0, 1.0)
        scale = min(at_zero.sum() / n_free, 1.0) or 1.0

        @cache
        def total(spread: float) -> float:
            return float(self._squares(design, spread, scale).sum())

        def solve(target: float) -> float:
            if total(0.0) <= target:
                return 0.0
            upper = np.sqrt(np.median(self._variances))
            while total(upper) > target:
                upper *= 4
            return float(optimize.brentq(lambda spread: total(spread) - target, 0.0, upper, xtol=TINY, rtol=_TOLERANCE))

        estimate = solve(n_free) if scale == 1 else 0.0  # Paule and Mandel's (1982)
        of_null = n_free / self._dependence(0.0)
        pvalue = stats.chi2.sf(at_zero.sum() * of_null / n_free, of_null)

        # Heavy tails, of the slopes or of the errors, make Q vary more than a χ² does.
        squares = self._squares(design, estimate, scale)
        tails = max(squares.var(ddof=1) / (2 * squares.mean() ** 2 + TINY), 1.0)
        df = n_free / (tails + self._dependence(estimate) - 1)
        lower, upper = (solve(n_free * stats.chi2.isf(tail, df) / df) for tail in (alpha / 2, 1 - alpha / 2))
        return SpreadEstimate(estimate, lower, upper, float(pvalue))

    @cached_property
    def _variances(self) -> Floats:
        """Those that independent errors would need, to scatter as these do around their weighted mean."""
        variances = self.errors**2
        if self.covariance.are_independent:
            return variances
        weights = 1 / variances / (1 / variances).sum()
        ratios = self.covariance.around(weights) / (variances * (1 - weights) + TINY)
        return np.asarray(variances * ratios.clip(_TOLERANCE))

    def _squares(self, design: Floats, spread: float, scale: float) -> Floats:
        """The terms of Q. Each t statistic becomes a normal one by Wallace's (1959) formula."""
        variances = scale * self._variances
        weights = 1 / (variances + spread**2)
        weighted = design.T * weights
        residuals = self.estimates - design @ np.linalg.solve(weighted @ design, weighted @ self.estimates)
        df = self.df / (variances * weights) ** 2  # only the error's variance is estimated
        return np.asarray(((8 * df + 1) / (8 * df + 3)) ** 2 * df * np.log1p(weights * residuals**2 / df))

    def _dependence(self, spread: float) -> float:
        """By how much shocks that some units share raise the variance of Q."""
        shares = self.covariance.own**2 / (self._variances + spread**2)
        return float(1 + (len(self) - 1) * self.covariance.correlation_variance * np.mean(shares.clip(0, 2)) ** 2)
