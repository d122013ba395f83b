"""The mixture of the units' series, and EM to its nearest maximum.

y_i = X_i·θ_g + W_i·γ + α_g + u_i        with the probability π_g, and u_i as in :mod:`noise`
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import TINY, solve_vectors, with_ridge
from gpanel.panel import Columns
from gpanel.tuning import PRIOR_UNITS
from gpanel.units.paths.noise import SCALE, Noise
from gpanel.units.paths.noise_step import noise_step
from gpanel.units.paths.series import UnitSeries

_HALVINGS = 6
_EXACT = 1e-3  # of the median unit's variance: a path follows such a unit
_LEAST_WEIGHT = 1e-10  # of a unit in a group, so that an empty group's path is the common one


@dataclass(frozen=True, eq=False)
class Means:
    """θ as (groups, p), γ, and α as (groups, periods)."""

    slopes: Floats
    common: Floats
    paths: Floats

    def residuals(self, data: UnitSeries) -> Floats:
        """As (groups, units, places)."""
        x, w, y = (data.values[part] for part in (data.columns.x, data.columns.w, data.columns.y))
        residuals = y - np.tensordot(self.common, w, 1) - data.along(self.paths)
        return np.asarray(residuals - np.tensordot(self.slopes, x, 1) if len(x) else residuals)


class Point:
    """The likelihood at some ``means``, ``noise`` and ``shares``. Arrays are (groups, units)."""

    def __init__(self, means: Means, noise: Noise, shares: Floats, residuals: Floats | None = None) -> None:
        self.means = means
        self.noise = noise
        self.shares = shares
        self.residuals = means.residuals(noise.data) if residuals is None else residuals
        self.whitened = noise.whitener(self.residuals)
        self.squares = np.einsum("git,git->gi", self.whitened, self.whitened)
        self.logs = noise.log_densities(self.squares, noise.whitener.log_determinants)
        joint = self.logs + np.log(shares)[:, None]
        by_unit = np.logaddexp.reduce(joint)
        self.probabilities = np.exp(joint - by_unit)
        self.log_likelihood = float(by_unit.sum())
        self.objective = self.log_likelihood + PRIOR_UNITS * float(np.log(shares * len(shares)).sum())

    @cached_property
    def weights(self) -> Floats:
        """Each unit's weight in each group's means."""
        return np.asarray((self.probabilities + _LEAST_WEIGHT) * self.noise.precisions(self.squares))

    @property
    def autocorrelation(self) -> float:
        """The whitened residuals' autocorrelation, plus the 1/(T − 1) that taking out a level costs it."""
        data = self.noise.data
        adjacent = data.steps[:, 1:] == 1
        products = (self.whitened[..., 1:] * self.whitened[..., :-1] * adjacent).sum(axis=2)
        squares = (self.whitened[..., 1:] ** 2 * adjacent).sum(axis=2)
        ratio = (self.weights * products).sum() / ((self.weights * squares).sum() + TINY)
        return float(ratio + data.has_levels / max(data.rank.mean(), 1.0))


def fit_means(noise: Noise, weights: Floats) -> Means:
    """Generalised least squares, with each unit's ``weights`` in each group."""
    data = noise.data
    columns = data.columns
    n_groups = len(weights)
    whitened = noise.whitener(data.values)
    if data.is_balanced:
        # All units have one Ω, so the paths of any series are its weighted means.
        paths = (weights / weights.sum(axis=1, keepdims=True) @ data.values).transpose(1, 0, 2)
        sums = (
            noise.whitener.transposed(noise.whitener(paths[:, :, None]))[:, :, 0] * weights.sum(axis=1)[:, None, None]
        )
    else:
        sums = np.stack([weights @ data.by_period(each) for each in noise.whitener.transposed(whitened)], axis=1)
        paths = np.array([noise.whitener.solve(*each) for each in zip(weights, sums, strict=True)])
    coefficients = np.zeros((n_groups, columns.y))
    if columns.y:
        whitened = whitened.transpose(1, 0, 2)
        by_group = np.tensordot(weights, whitened @ whitened.swapaxes(1, 2), 1) - sums @ paths.swapaxes(1, 2)
        coefficients = solve_by_group(columns, by_group)
    own_paths = paths[:, -1] - np.einsum("ga,gat->gt", coefficients, paths[:, :-1])
    return Means(coefficients[:, columns.x], coefficients[0, columns.w], own_paths)


def solve_by_group(columns: Columns, grams: Floats) -> Floats:
    """Least squares from each group's Gram matrix of (x, w, y), given as (..., groups, series, series).

    The result is each group's coefficients on (x, w). Those on w are the same for all.
    """
    x, shared = columns.x, columns.shared
    on_slopes = np.linalg.solve(with_ridge(grams[..., x, x], grams[..., :-1, :-1]), grams[..., x, shared])
    left = (grams[..., shared, shared] - grams[..., shared, x] @ on_slopes).sum(axis=-3, keepdims=True)
    common = solve_vectors(with_ridge(left[..., :-1, :-1], grams[..., :1, :-1, :-1]), left[..., :-1, -1])
    slopes = on_slopes[..., -1] - (on_slopes[..., :-1] @ common[..., None])[..., 0]
    return np.concatenate([slopes, np.broadcast_to(common, (*slopes.shape[:-1], columns.n_common))], axis=-1)


def shares_of(probabilities: Floats) -> Floats:
    """For probabilities (..., groups, units)."""
    counts = probabilities.sum(axis=-1) + PRIOR_UNITS
    return np.asarray(counts / counts.sum(axis=-1, keepdims=True))


def climb(point: Point, max_iter: int, tolerance: float) -> tuple[Point, bool]:
    """Each step fits the means and shares, and then improves the noise. Also says whether the gains became small."""
    start = point
    for _ in range(max_iter):
        before = point.objective
        point = _with_better_noise(
            Point(fit_means(point.noise, point.weights), point.noise, shares_of(point.probabilities))
        )
        if (least_df := _df_against_collapse(point)) is not None:
            noise = replace(start.noise, least_df=least_df).with_vector(start.noise.vector)
            return climb(from_probabilities(noise, start.probabilities), max_iter, tolerance)
        if point.objective - before < tolerance:
            return point, True
    return point, False


def _df_against_collapse(point: Point) -> float | None:
    """None, unless the noise's scale s is running to 0. Then twice the ν from which the likelihood is bounded.

    A path can follow one unit exactly. For each step down in log s, that unit gains its number of rows, while any other
    loses only ν. So with long series, few units and heavy tails, the likelihood has no maximum.
    """
    noise = point.noise
    rank = noise.data.rank[noise.data.rank > 0]
    variances = point.squares.min(axis=0)[noise.data.rank > 0] / rank
    is_exact = variances < _EXACT * np.median(variances)
    bounding_df = rank[is_exact].sum() / np.count_nonzero(~is_exact)
    return float(2 * bounding_df) if bounding_df > noise.df else None


def _with_better_noise(point: Point) -> Point:
    noise = point.noise
    step = noise_step(noise, point.residuals, point.squares, point.probabilities)
    for halving in range(_HALVINGS):
        trial = Point(point.means, noise.with_vector(noise.vector + step / 2**halving), point.shares, point.residuals)
        if trial.objective > point.objective:
            return trial
    return point


def from_probabilities(noise: Noise, probabilities: Floats, precisions: Floats | float = 1.0) -> Point:
    """A start at these groups, with the noise's scale set by the median unit."""
    point = Point(fit_means(noise, (probabilities + _LEAST_WEIGHT) * precisions), noise, shares_of(probabilities))
    rank = noise.data.rank
    variances = (probabilities * point.squares).sum(axis=0)[rank > 0] / rank[rank > 0]
    vector = noise.vector.copy()
    vector[SCALE] = np.log((variances.mean() if noise.data.is_lumpy else np.median(variances)) + TINY)
    return Point(point.means, noise.with_vector(vector), point.shares, point.residuals)
