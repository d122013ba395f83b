"""The errors in Σ̂ and θ̂ that local standard errors miss, from the likelihood away from its maximum.

Where groups overlap, a wider spread and quite different centres fit about as well. Nothing here is random, and a
group that is not in doubt is hardly affected.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from gpanel._typing import Floats, Ints
from gpanel.linalg import with_ridge
from gpanel.mixture.em import ExpectationMaximisation
from gpanel.mixture.likelihood import Likelihood
from gpanel.mixture.parameters import Parameters
from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.tuning import (
    ALLOWANCE_EM_STEPS,
    DEEPEST_SADDLE,
    DEFICIT_GROWTH,
    LEAST_DEFICIT,
    LEAST_PEAK,
    MOST_PROFILED_UNITS,
    PRIOR_UNITS,
    SPREAD_DEFICIT,
    SPREAD_ERRORS,
    SPREAD_PROFILE_STEPS,
    SPREAD_WALD_STEPS,
)

_FARTHEST_DEFICIT = 25.0  # a point further down would have to be 10⁵ standard errors away to count
_ENCLOSED = 1 + 1e-6
_POINTS = 33  # on the line from one centre to another


def upper_spread(fit: Likelihood, estimate: Floats) -> Floats:
    """Σ raised on each of its principal axes to the upper end of the profile likelihood's 95% interval.

    ``fit`` is the maximum with Σ free. The centres and shares are fitted again at each trial value.
    """
    units = fit.data.approximation
    axes = fit.at.spread.principal_axes
    squares = axes[:, :, None] * axes[:, None]
    steps = np.zeros(len(axes))
    for _ in range(SPREAD_WALD_STEPS):
        columns = units.standardised(estimate + np.tensordot(steps, squares, 1), np.zeros(0)).columns
        precision = (np.tensordot(axes, columns, 1) ** 2).sum(axis=1)
        steps = SPREAD_ERRORS / np.sqrt((precision**2).sum(axis=1) / 2)

    if len(units) <= MOST_PROFILED_UNITS:
        highest = _profile(units, fit.at, fit.at.spread.matrix)
        for _ in range(SPREAD_PROFILE_STEPS):
            trials = estimate + steps[:, None, None] * squares
            deficits = highest - np.array([_profile(units, fit.at, trial) for trial in trials])
            steps *= (SPREAD_DEFICIT / np.maximum(deficits, LEAST_DEFICIT)) ** (1 / DEFICIT_GROWTH)
    return np.asarray(estimate + np.tensordot(steps, squares, 1))


def _profile(units: UnitEstimates, at: Parameters, spread: Floats) -> float:
    em = ExpectationMaximisation(units, spread, at.common, at.shares.tilts())
    return float(em.run(at.centres[None], ALLOWANCE_EM_STEPS, at.shares.mean_logs[None]).values[0] + em.log_determinant)


class Rivals:
    """Other places for the centres of ``final`` at a wider ``spread``, around the maximum ``fit`` with Σ free.

    EM starts with one centre moved elsewhere. It then returns along the likelihood's ridges or ends at another
    maximum, and every step on the way is a rival. If the likelihood were quadratic, with the covariance S, a rival
    at the distance d in θ_g would lie Δ ≥ d'S⁻¹d/2 below the maximum. Since Δ·exp(1 − Δ) ≤ 1, every rival would have

        ½·exp(1 − Δ)·d'S⁻¹d ≤ 1
    """

    def __init__(self, final: Likelihood, fit: Likelihood, spread: Floats) -> None:
        centres = final.at.centres
        at = fit.at
        units = fit.data.approximation.explored(len(centres))
        tilts = at.shares.tilts(fit.data.approximation.explored_units(len(centres)))
        em = ExpectationMaximisation(units, spread, at.common, tilts)
        self._precision = np.quantile(np.einsum("iaa->ia", em.precision), 0.75, axis=0)
        start = (at.centres[None], ALLOWANCE_EM_STEPS, at.shares.mean_logs[None])
        # A sample of the units, or an approximation to their likelihoods, has a maximum of its own.
        fitted = ExpectationMaximisation(units, at.spread.matrix, at.common, tilts).run(*start).centres[0]
        visited = [em.run(*start)]
        if len(centres) > 1:
            starts = em.relocations(visited[0].centres[0], visited[0].log_shares[0])
            visited += [points for _, points in em.steps(starts, ALLOWANCE_EM_STEPS)]
        points, _, values = map(np.concatenate, zip(*visited, strict=True))
        deficits = values.max() - values
        near = deficits < _FARTHEST_DEFICIT

        offset = self._matched(at.centres, centres) - centres
        origin = self._matched(fitted, centres + offset)
        shrink = np.sqrt(len(units) / len(fit.data))  # on a sample, centres stray further than on all units
        moves = np.array([self._matched(point, origin - offset) - origin for point in points[near]])
        self._offset = offset
        self._moves = shrink * moves  # as (rivals, groups, p)
        self._weights = np.exp(1 - deficits[near]) / 2
        self._twins = (centres[:, None] == centres).all(axis=2)
        self._from_spread = _known_covariance(final, spread) - _known_covariance(final, final.at.spread.matrix)

    def for_set(self, local: Floats) -> Floats:
        """Each group's ``local`` covariance, stretched until it meets that inequality."""
        return self._stretched(local, self._offset + self._moves)

    def beyond(self, local: Floats) -> Floats:
        """What the rivals add to ``local`` besides what the wider spread explains; 0 for a group not in doubt."""
        explained = local + self._from_spread
        return self._stretched(explained, self._moves - self._moves[0]) - explained

    def _stretched(self, covariances: Floats, distances: Floats) -> Floats:
        """Groups that coincide share their rivals, since nothing says which of them has moved."""
        points = np.sqrt(self._weights)[:, None, None] * distances
        by_group = (points[:, twins].reshape(-1, points.shape[2]) for twins in self._twins)
        return np.array([_enclosing(matrix, own) for matrix, own in zip(covariances, by_group, strict=True)])

    def _matched(self, centres: Floats, reference: Floats) -> Floats:
        """The cost grows slowly with distance, so that one far move is not shared out among groups that stay."""
        return centres[linear_sum_assignment(np.log1p((reference[:, None] - centres) ** 2 @ self._precision))[1]]


def _known_covariance(fit: Likelihood, spread: Floats) -> Floats:
    """The covariance of each centre if memberships were known, as (groups, p, p). The prior's units count too."""
    columns = fit.data.approximation.standardised(spread, np.zeros(0)).columns
    counts = fit.probabilities + PRIOR_UNITS / len(fit.data)
    return np.linalg.inv(with_ridge(np.tensordot(counts, np.einsum("bai,cai->ibc", columns, columns), 1)))


def _enclosing(matrix: Floats, points: Floats) -> Floats:
    """Each step takes in the point that is furthest outside, and leaves the directions conjugate to it alone."""
    for _ in range(len(points)):
        lengths = np.einsum("ka,ak->k", points, np.linalg.solve(with_ridge(matrix), points.T))
        furthest = lengths.argmax()
        if lengths[furthest] < _ENCLOSED:
            break
        matrix = matrix + (1 - 1 / lengths[furthest]) * np.outer(points[furthest], points[furthest])
    return matrix


# Counting the peaks of the fitted density. Several groups can also just draw one skewed or heavy-tailed hill.


def count_peaks(fit: Likelihood, spread: Floats) -> int:
    """Those of Σ_g π_g·N(θ_g, Σ + a typical V_i) that hold enough of the units.

    ``spread`` is the upper bound on Σ. At its estimate, chance gaps in a flat distribution pass for saddles.
    """
    at = fit.at
    units = fit.data.approximation
    root = np.linalg.cholesky(spread + _typical_variance(units))
    sizes = fit.probabilities @ ~fit.outliers
    peaks = _peak_of_each(np.linalg.solve(root, at.centres.T).T, at.shares.mean_logs)
    return max(int((np.bincount(peaks, sizes) >= LEAST_PEAK * sizes.sum()).sum()), 1)


def _peak_of_each(centres: Floats, log_shares: Floats) -> Ints:
    """For standard normal components. Two centres share a peak unless there is a deep saddle between them."""
    joined = np.eye(len(centres), dtype=bool)
    for g in range(1, len(centres)):
        lines = centres[g] + np.linspace(0, 1, _POINTS)[:, None, None] * (centres[:g] - centres[g])
        logs = np.logaddexp.reduce(log_shares - ((lines[:, :, None] - centres) ** 2).sum(axis=3) / 2, axis=2)
        joined[g, :g] = logs.min(axis=0) >= np.minimum(logs[0], logs[-1]) + np.log(DEEPEST_SADDLE)
    return np.asarray(connected_components(joined, directed=False)[1])


def _typical_variance(units: UnitEstimates) -> Floats:
    """The V_i of the median size and the mean shape."""
    sizes = np.einsum("iaa->i", units.precision)
    known = sizes > 0
    shape = (units.precision[known] / sizes[known, None, None]).mean(axis=0)
    return np.linalg.inv(with_ridge(np.median(sizes[known]) * shape))
