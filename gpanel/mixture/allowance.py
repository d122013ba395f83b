"""The errors in Σ̂ and θ̂ that local standard errors miss, from the likelihood away from its maximum.

Where groups overlap, a wider spread and quite different centres fit about as well. Nothing here is random, and a
group that is not in doubt is hardly affected.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from gpanel._typing import Floats, Ints
from gpanel.linalg import TINY, with_ridge
from gpanel.mixture.em import ExpectationMaximisation, Points
from gpanel.mixture.likelihood import Likelihood
from gpanel.mixture.parameters import Parameters
from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.tuning import (
    DEEPEST_SADDLE,
    LEAST_PEAK,
    MOST_PROFILED_UNITS,
    PRIOR_UNITS,
    SPREAD_DEFICIT,
)

_FARTHEST_DEFICIT = 25.0  # a point further down would have to be 10⁵ standard errors away to count
_GRID = np.array([0.8, 1.8, 3.5, 7.0, 16.0])  # in standard errors of a variance
_GROWTH_STEPS = 3
_FARTHEST_ROOT = 4.5  # of twice the deficit, beyond which a variance has no weight
_NODES = 200
_USUAL_LEVEL = 0.05
_FIRST_STEPS = 2  # after a centre is moved, so that the others adapt to it
_ENCLOSED = 1 + 1e-6
_POINTS = 33  # on the line from one centre to another


class SpreadBounds(NamedTuple):
    """Σ at the ``upper`` end of its 95% interval, and the one at which a set's tails are their ``average`` over Σ."""

    upper: Floats
    average: Floats


def spread_bounds(fit: Likelihood) -> SpreadBounds:
    """Each principal axis of Σ is raised by its own profile likelihood, around the maximum ``fit`` with Σ free."""
    units = fit.data.approximation
    estimate = fit.at.spread.matrix
    axes = fit.at.spread.principal_axes
    squares = axes[:, :, None] * axes[:, None]
    columns = units.standardised(estimate, np.zeros(0)).columns
    precisions = units.times_spread_weights((np.tensordot(axes, columns, 1) ** 2).sum(axis=1))
    is_profiled = len(units) <= MOST_PROFILED_UNITS
    highest = _profile(units, fit.at, estimate) if is_profiled else 0.0
    steps = []
    for square, precision in zip(squares, precisions, strict=True):
        grid = spread_grid(precision)
        deficits = known_deficits(precision, grid)
        if is_profiled:
            deficits = highest - np.array([_profile(units, fit.at, estimate + step * square) for step in grid])
        steps.append(spread_steps(grid, deficits, precision, float((square * estimate).sum()), len(units)))
    return SpreadBounds(*(estimate + np.tensordot(each, squares, 1) for each in np.transpose(steps)))


def spread_grid(precision: Floats) -> Floats:
    """Steps in a variance, from about one standard error to many. ``precision`` is each unit's 1/(V_i + Σ)."""
    error = np.sqrt(2 / (precision @ precision + TINY))
    for _ in range(_GROWTH_STEPS):  # that standard error grows with the step
        error = np.sqrt(2 / ((precision / (1 + error * precision)) ** 2).sum().clip(TINY))
    return np.asarray(error * _GRID)


def known_deficits(precision: Floats, grid: Floats, weights: Floats | float = 1.0) -> Floats:
    """The expected loss in log likelihood at those steps, if memberships were known."""
    growth = 1 + grid[:, None] * precision
    return np.asarray((weights * (np.log(growth) + 1 / growth - 1)).sum(axis=1) / 2)


def spread_steps(grid: Floats, deficits: Floats, precision: Floats, estimate: float, n_units: int) -> Floats:
    """The step to the upper bound, and that which gives a typical unit's test its mean tail probability.

    That mean is over the variance, weighted by its likelihood. It is near the bound where the likelihood is flat.
    """
    roots = np.sqrt(2 * np.maximum.accumulate(np.append(0.0, deficits)))
    grid = np.append(0.0, grid)
    upper = np.interp(np.sqrt(2 * SPREAD_DEFICIT), roots, grid)
    above = (np.arange(_NODES) + 0.5) * np.interp(_FARTHEST_ROOT, roots, grid) / _NODES
    steps = np.append(-above[above < estimate], above)
    weights = np.exp(-(np.interp(np.abs(steps), grid, roots) ** 2) / 2)
    typical = np.sqrt(np.mean(precision[precision > 0] ** 2))
    critical = special.ndtri(_USUAL_LEVEL / max(n_units, 2))
    tails = special.ndtr(critical / np.sqrt((1 + steps * typical).clip(TINY)))
    average = ((critical / special.ndtri(np.average(tails, weights=weights))) ** 2 - 1) / typical
    return np.array([upper, np.clip(average, 0.0, upper)])


def _profile(units: UnitEstimates, at: Parameters, spread: Floats) -> float:
    em = ExpectationMaximisation(units, spread, at.common, at.shares.tilts())
    return float(em.settle(at.centres[None], at.shares.mean_logs[None]).values[0] + em.log_determinant)


class Rivals:
    """Other places for the centres of ``final`` at a wider ``spread``, around the maximum ``fit`` with Σ free.

    If the likelihood were quadratic, with the covariance S, a point at the distance d in θ_g would lie Δ ≥ d'S⁻¹d/2
    below the maximum. Since Δ·exp(1 − Δ) ≤ 1, every point would have

        ½·exp(1 − Δ)·d'S⁻¹d ≤ 1

    The points that come closest to breaking this are the maxima of the log likelihood plus log d², for the distance
    d in each coordinate. Those are the rivals, so the likelihood alone defines them.
    """

    def __init__(self, final: Likelihood, fit: Likelihood, spread: Floats) -> None:
        centres = final.at.centres
        at = fit.at
        units = fit.data.approximation.explored(len(centres))
        tilts = at.shares.tilts(fit.data.approximation.explored_units(len(centres)))
        em = ExpectationMaximisation(units, spread, at.common, tilts)
        self._precision = np.quantile(np.einsum("iaa->ia", em.precision), 0.75, axis=0)
        start = (at.centres[None], at.shares.mean_logs[None])
        # A sample of the units, or an approximation to their likelihoods, has a maximum of its own.
        fitted = ExpectationMaximisation(units, at.spread.matrix, at.common, tilts).settle(*start).centres[0]
        found = [em.settle(*start)]
        if len(centres) > 1:
            found.append(self._farthest(em, found[0]))
        points, _, values = map(np.concatenate, zip(*found, strict=True))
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

    def _farthest(self, em: ExpectationMaximisation, top: Points) -> Points:
        """They are sought from the maximum itself, and from points with one centre moved to another place."""
        origin = top.centres[0]
        axes = np.eye(origin.size).reshape(-1, *origin.shape)
        moved = em.run(em.relocations(origin, top.log_shares[0]), _FIRST_STEPS, tolerance=-np.inf)
        order = np.array([self._matching(each, origin) for each in moved.centres])
        far = np.take_along_axis(moved.centres, order[..., None], axis=1)
        distances = ((far - origin) * np.sqrt(self._precision)).reshape(len(far), -1)
        largest = np.abs(distances).argmax(axis=1)
        signs = np.where(distances[np.arange(len(far)), largest] < 0, -1.0, 1.0)
        starts = np.concatenate([np.tile(origin, (2 * len(axes), 1, 1)), far])
        log_shares = np.vstack(
            [np.tile(top.log_shares, (2 * len(axes), 1)), np.take_along_axis(moved.log_shares, order, axis=1)]
        )
        directions = np.concatenate([axes, -axes, axes[largest] * signs[:, None, None]])
        return em.settle(starts, log_shares, em.pull(origin, directions), top.values[0] - _FARTHEST_DEFICIT)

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
        return centres[self._matching(centres, reference)]

    def _matching(self, centres: Floats, reference: Floats) -> Ints:
        """The cost grows slowly with distance, so that one far move is not shared out among groups that stay."""
        return np.asarray(linear_sum_assignment(np.log1p((reference[:, None] - centres) ** 2 @ self._precision))[1])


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
