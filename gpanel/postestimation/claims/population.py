"""What all units' slopes together show: their mean and spread, their regression on characteristics, and shrinkage."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from gpanel._typing import Floats
from gpanel.linalg import TINY
from gpanel.postestimation.claims.evidence import SlopeEvidence, SpreadEstimate

_MOST_STEPS = 30
_CONVERGED = 1e-8  # twice the gain in log likelihood that a further step promises


class Regression(NamedTuple):
    """Coefficients with their covariance and degrees of freedom, and the skewness of each one's error."""

    params: Floats
    covariance: Floats
    df: Floats
    skewness: Floats


class Distribution(NamedTuple):
    """Of one slope over the units that have it."""

    mean: float
    std_err: float
    df: float
    skewness: float
    spread: float
    spread_lower: float
    spread_upper: float
    pvalue: float
    n_units: float

    def interval(self, alpha: float) -> tuple[float, float]:
        """For the mean. Skewed slopes hide their long tail in most samples, so that side gets Johnson's (1978) term."""
        critical = stats.t.isf(alpha / 2, self.df)
        extra = self.skewness * (2 * critical**2 + 1) / 6
        return (
            self.mean - self.std_err * (critical - min(extra, 0.0)),
            self.mean + self.std_err * (critical + max(extra, 0.0)),
        )


def distribution(slopes: SlopeEvidence, alpha: float) -> Distribution:
    """The mean is Pesaran and Smith's (1995). Estimates that can be infinite have that of a normal law instead."""
    n_units = len(slopes)
    if n_units < 3:
        return Distribution._make([np.nan] * (len(Distribution._fields) - 1) + [n_units])
    ones = np.ones((n_units, 1))
    spread = slopes.spread(ones, alpha)
    if slopes.is_unbiased:
        mean = slopes.estimates.mean()
        found = _with_errors(slopes, ones, np.array([mean]), (slopes.estimates - mean, ones[:, 0]), np.eye(1))
    else:
        found = regress(slopes, ones, spread.estimate)
    variance, df = max((found.covariance[0, 0], found.df[0]), slopes.least_variance())
    return Distribution(found.params[0], np.sqrt(variance), df, found.skewness[0], *spread, n_units)


def regress(slopes: SlopeEvidence, design: Floats, spread: float, to_user: Floats | None = None) -> Regression:
    """The meta-regression, which weights a unit by one over the sum of its error's variance and the spread's.

    The result is for ``to_user`` @ its coefficients.
    """
    params = np.linalg.lstsq(design, np.full(len(design), slopes.middle()), rcond=None)[0]
    for _ in range(_MOST_STEPS):
        scores, information = slopes.marginal(design @ params, spread)
        step = np.linalg.solve(design.T * information @ design, scores @ design)
        if scores @ design @ step < _CONVERGED:
            break
        params = params + step
    return _with_errors(
        slopes, design, params, (scores, information), np.eye(len(params)) if to_user is None else to_user
    )


def _with_errors(
    slopes: SlopeEvidence, design: Floats, params: Floats, terms: tuple[Floats, Floats], to_user: Floats
) -> Regression:
    """HC2 errors, plus what correlation between the units' errors adds, since residuals cannot show that."""
    n_units, n_columns = design.shape
    scores, weights = terms
    on_scores = np.linalg.solve(design.T * weights @ design, design.T)
    left = (1 - np.einsum("ia,ai->i", design, on_scores * weights)).clip(0)
    on_scores = to_user @ on_scores
    on_estimates = on_scores * weights
    influences = on_scores * scores / np.sqrt(left + _CONVERGED)
    own = influences @ influences.T
    shared, shared_df = slopes.shared_covariance(on_estimates)
    sizes, axes = np.linalg.eigh(shared * np.outer(*[(np.diag(own) + TINY) ** -0.5] * 2))
    shared = (axes * sizes.clip(0) @ axes.T) * np.sqrt(np.outer(np.diag(own), np.diag(own)))

    # Satterthwaite's rule, for the units' expected shares in each variance and then for its two parts.
    shares = on_scores**2 * weights
    own_df = np.clip(shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1) - 1, 1, n_units - n_columns)
    totals = np.diag(own + shared) + TINY
    df = 1 / ((np.diag(own) / totals) ** 2 / own_df + (np.diag(shared) / totals) ** 2 / shared_df + TINY)
    skewness = ((influences / np.sqrt(totals)[:, None]) ** 3).sum(axis=1)
    return Regression(to_user @ params, own + shared, np.minimum(df, own_df), skewness)


def shrunk(slopes: SlopeEvidence, spread: SpreadEstimate, alpha: float) -> tuple[Floats, Floats, Floats]:
    """Each unit's posterior mean under one normal law, and the bounds of an interval that covers on average.

    The interval holds the posterior's at the estimated spread, and at both ends of that spread's own interval.
    """
    ones = np.ones((len(slopes), 1))
    means, lowers, uppers = [], [], []
    for size in (spread.estimate, spread.lower, min(spread.upper, 1e3 * (spread.estimate + np.ptp(slopes.anchors)))):
        centre = regress(slopes, ones, size)
        scores, information = slopes.marginal(ones @ centre.params, size)
        learnt = (size**2 * information).clip(0, 1)
        of_centre = max(centre.covariance[0, 0], slopes.least_variance()[0])
        variances = size**2 * (1 - learnt) + (1 - learnt) ** 2 * of_centre
        variances += learnt * (2 - learnt) * slopes.shared_variances
        margins = _t_quantile(stats.norm.isf(alpha / 2), slopes.df / (learnt**2 + _CONVERGED)) * np.sqrt(variances)
        means.append(centre.params + size**2 * scores)
        lowers.append(means[-1] - margins)
        uppers.append(means[-1] + margins)
    return means[0], np.min(lowers, axis=0), np.max(uppers, axis=0)


def _t_quantile(normal: float, df: Floats) -> Floats:
    """The inverse of Wallace's (1959) formula."""
    return np.asarray(np.sqrt(df * np.expm1((normal * (8 * df + 3) / (8 * df + 1)) ** 2 / df)))
