"""Which units surely exceed which, and so the ranks that each can have (Mogstad, Romano, Shaikh and Wilhelm 2024).

Unit i exceeds j if their difference is beyond its margin. That margin combines how far the two intervals reach towards
each other, which allows for unequal degrees of freedom and for skewed likelihoods (Zou and Donner 2008):

    margin² = below_i² + above_j² − 2·r_ij·below_i·above_j

The critical value is that of the largest error among the pairs still in doubt, and falls as pairs are decided.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from gpanel._typing import Bools, Floats, Ints
from gpanel.limits import chunks
from gpanel.postestimation.claims.evidence import SlopeEvidence
from gpanel.tuning import MOST_PAIRED_UNITS, MOST_SIMULATED_UNITS, RANK_DRAWS

_NO_BOUND = 1e150  # stands for an infinite reach, and has a finite square
_LEAST_VARIANCE = 1e-30


@dataclass(frozen=True, eq=False)
class Ranking:
    """Each unit's best and worst rank, where 1 is the largest. ``exceeds`` is (units, units), unless they are many."""

    best: Ints
    worst: Ints
    exceeds: Bools | None

    @property
    def n_separated(self) -> int:
        return int((self.best - 1).sum())


def joint_critical(alpha: float, count: int) -> float:
    """Bonferroni's, for so many two-sided intervals."""
    return float(-special.ndtri(alpha / (2 * count)))


def rank(slopes: SlopeEvidence, alpha: float, simultaneous: bool) -> Ranking:
    n_units = len(slopes)
    if n_units > MOST_PAIRED_UNITS:
        below, above = slopes.reach(joint_critical(alpha, n_units))
        lower, upper = slopes.anchors - below, slopes.anchors + above
        n_larger = n_units - np.searchsorted(np.sort(lower), upper, side="right")
        return Ranking(1 + n_larger, n_units - np.searchsorted(np.sort(upper), lower), None)
    pairs = Pairs(slopes)
    if simultaneous:
        exceeds = pairs.step_down(alpha)
        return Ranking(1 + exceeds.sum(axis=0), n_units - exceeds.sum(axis=1), exceeds)
    larger, smaller = pairs.unit_by_unit(alpha)
    return Ranking(1 + larger, n_units - smaller, None)


def differ(slopes: SlopeEvidence, one: int, other: int, alpha: float) -> bool:
    """By a test of this pair alone."""
    larger, smaller = sorted((one, other), key=lambda unit: -slopes.anchors[unit])
    below, above = slopes.reach(joint_critical(alpha, 1))
    reaches = np.array([below[larger], above[smaller]]).clip(0, _NO_BOUND)
    weights = np.zeros((2, len(slopes)))
    weights[[0, 1], [larger, smaller]] = 1 / slopes.errors[[larger, smaller]]
    correlation = slopes.shared_covariance(weights)[0][0, 1]
    margin = np.sqrt(max(reaches @ reaches - 2 * correlation * reaches.prod(), 0.0))
    return bool(slopes.anchors[larger] - slopes.anchors[smaller] > margin)


class Pairs:
    """All ordered pairs of units."""

    def __init__(self, slopes: SlopeEvidence) -> None:
        self.slopes = slopes
        self.n_units = len(slopes)
        self.correlations = slopes.correlations()

    def exceeds(self, critical: float) -> Bools:
        below, above = (each.clip(0, _NO_BOUND) for each in self.slopes.reach(critical))
        squares = below[:, None] ** 2 + above**2
        if self.correlations is not None:
            squares -= 2 * self.correlations * np.outer(below, above)
        return np.asarray(self.slopes.anchors[:, None] - self.slopes.anchors > np.sqrt(squares.clip(0)))

    def step_down(self, alpha: float) -> Bools:
        """The critical value is simulated for few units. Otherwise it is Holm's, or Tukey and Kramer's if less."""
        in_doubt = ~np.eye(self.n_units, dtype=bool)
        if self.n_units < 2:
            return in_doubt
        bound = stats.studentized_range.isf(alpha, self.n_units, np.inf) / np.sqrt(2)
        draws = self._draws(alpha)
        while True:
            critical = min(-special.ndtri(alpha / in_doubt.sum()), bound)
            if draws is not None:
                critical = min(np.quantile(self._largest(draws, in_doubt), 1 - alpha), critical)
            decided = self.exceeds(critical) & in_doubt
            if not decided.any():
                return ~in_doubt & ~np.eye(self.n_units, dtype=bool)
            in_doubt &= ~decided

    def unit_by_unit(self, alpha: float) -> tuple[Ints, Ints]:
        """How many units are surely larger than each, and smaller, at a level of its own. Its steps are Holm's."""
        n_claims = 2 * max(self.n_units - 1, 1)
        in_doubt = np.full(self.n_units, n_claims)
        larger, smaller = np.zeros((2, self.n_units), dtype=int)
        step = 1 if self.n_units <= MOST_SIMULATED_UNITS else n_claims // 16
        for count in range(n_claims, n_claims // 2 - 1, -step):
            has_reached = (in_doubt <= count) & (in_doubt > count - step)
            if has_reached.any():
                exceeds = self.exceeds(-special.ndtri(alpha / count))
                larger[has_reached], smaller[has_reached] = (exceeds.sum(axis=axis)[has_reached] for axis in (0, 1))
                in_doubt = n_claims - larger - smaller
        return larger, smaller

    def _draws(self, alpha: float) -> tuple[Floats, Floats] | None:
        """Normal errors as (units, draws), and one over each pair's standard error. The same data gives the same."""
        if self.n_units > MOST_SIMULATED_UNITS or alpha * RANK_DRAWS < 100:
            return None
        errors = np.minimum(*self.slopes.reach(1.0))
        errors = (errors / np.median(errors)).clip(1e-6, 1e6)
        correlations = np.eye(self.n_units) if self.correlations is None else self.correlations
        order = np.lexsort((self.slopes.anchors, errors))  # so that the units' names do not matter
        normal = np.random.default_rng(0).standard_normal((self.n_units, RANK_DRAWS))[np.argsort(order)]
        sizes, axes = np.linalg.eigh(correlations)
        draws = errors[:, None] * (axes * np.sqrt(sizes.clip(0)) @ axes.T) @ normal
        variances = errors[:, None] ** 2 + errors**2 - 2 * correlations * np.outer(errors, errors)
        return draws.astype(np.float32), (variances.clip(0) + _LEAST_VARIANCE) ** -0.5

    @staticmethod
    def _largest(draws: tuple[Floats, Floats], in_doubt: Bools) -> Floats:
        errors, factors = draws
        factors = (factors * in_doubt).astype(np.float32)[..., None]
        parts = (errors[:, part] for part in chunks(errors.shape[1], factors.size))
        return np.concatenate([((each[:, None] - each) * factors).max(axis=(0, 1)) for each in parts])
