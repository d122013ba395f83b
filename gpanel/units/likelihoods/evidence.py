"""The mixture of the units' likelihoods.

The mixture's search takes quadratic log likelihoods. So each unit's is first expanded around a guess at its slopes that
needs no groups. That finds the centres roughly. Newton's method then climbs the likelihoods themselves, with a pass
over the rows for each group at each step. A spread is integrated out by Laplace's method.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import inverse_roots, solve_vectors
from gpanel.mixture.by_group import DensitiesByGroup
from gpanel.mixture.em import OneNormal
from gpanel.mixture.fit import Maxima
from gpanel.mixture.newton import Optimum, climb
from gpanel.mixture.parameters import Parameters
from gpanel.mixture.precision_shares import log_precisions
from gpanel.mixture.search import Budget
from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.panel import Columns
from gpanel.regression.glm.rows import Observed
from gpanel.regression.glm.solver import solve
from gpanel.stacks import DenseStack
from gpanel.tuning import (
    EM_ROUNDS,
    EXPANSION_GUESSES,
    LAPLACE_TOLERANCE,
    LONGEST_GUESS_MOVE,
    ROUGH_TOLERANCE,
    SPREAD_IN_REACH,
)
from gpanel.units.likelihoods.dispersion import Dispersion, dispersion
from gpanel.units.likelihoods.expansion import UnitLikelihoods

_MOST_STEPS = 25
_UNSEEN = 1e-10  # of the mean unit's information


@dataclass(frozen=True, eq=False)
class UnitEvidence:
    """The units' likelihoods as the mixture's observations. ``peaks`` are the maxima of their ``approximation``."""

    likelihoods: UnitLikelihoods
    dispersion: Dispersion
    approximation: UnitEstimates
    peaks: Floats

    @classmethod
    def gather(cls, likelihoods: UnitLikelihoods) -> UnitEvidence:
        slopes = np.zeros((likelihoods.panel.n_units, len(likelihoods.columns)))
        for _ in range(EXPANSION_GUESSES):
            expansion = likelihoods.expand(slopes)
            factors = dispersion(likelihoods, slopes).factors
            precisions = expansion.information / factors[:, None, None]
            moments = expansion.moments / factors[:, None]
            law = OneNormal.start(precisions)
            for _ in range(EM_ROUNDS):
                law = law.updated(precisions, moments)
            moves = law.posterior_means - slopes
            slopes = slopes + moves / np.maximum(np.linalg.norm(moves, axis=1, keepdims=True) / LONGEST_GUESS_MOVE, 1.0)
            likelihoods = _with_better_common_part(likelihoods, slopes)
        expansion = likelihoods.expand(slopes)
        noise = dispersion(likelihoods, slopes)
        estimates = _quadratics(expansion.information, expansion.moments, noise)
        misfits = _misfits(estimates, slopes)
        return cls(likelihoods, noise, estimates, expansion.values + noise.factors * (misfits**2).sum(axis=1) / 2)

    def __len__(self) -> int:
        return len(self.peaks)

    @np.errstate(over="ignore", invalid="ignore")  # a trial step can overflow a count's mean, and is then rejected
    def densities(self, at: Parameters) -> DensitiesByGroup:
        parts = []
        for group, centre in enumerate(at.centres):
            expansion = self.likelihoods.expand(_best_slopes(self.approximation, centre, at.spread_in(group)))
            estimates = _quadratics(expansion.information, expansion.moments, self.dispersion)
            deviances = 2 * (self.peaks - expansion.values) / self.dispersion.factors
            extras = deviances - (_misfits(estimates, expansion.slopes) ** 2).sum(axis=1)
            parts.append(replace(estimates, rank=self.approximation.rank).in_group(at, group, extras))
        return DensitiesByGroup(parts, self.approximation.floors)

    def maxima(self, n_groups: int, budget: Budget, rough: bool) -> Maxima:
        return Maxima(_Climbing(self, n_groups, Maxima(budget.search(self.approximation, n_groups, rough)), rough))

    def climb(self, start: Parameters, spread_free: bool, rough: bool = False) -> Optimum:
        return climb(self, start, spread_free, _MOST_STEPS, ROUGH_TOLERANCE if rough else LAPLACE_TOLERANCE)

    def log_precisions(self, n_fitted: int | None = None) -> Floats | None:
        """The z of :mod:`gpanel.mixture.precision_shares`."""
        likelihoods = self.likelihoods
        information = likelihoods.ancillary_information()
        estimates = _quadratics(information, np.zeros(information.shape[:2]), self.dispersion)
        exogenous = ~np.isin(likelihoods.columns, likelihoods.panel.columns.lagged_outcomes)
        return log_precisions(estimates, np.linalg.inv(likelihoods.to_user)[exogenous], n_fitted)


@dataclass(frozen=True, eq=False)
class _Climbing:
    """From the ``first`` maxima, which are of the quadratics, to those of the likelihoods."""

    data: UnitEvidence
    n_groups: int
    first: Maxima
    rough: bool

    def optima(self) -> tuple[list[Optimum], list[Optimum]]:
        without, with_spread = self.first.without_spread, self.first.with_spread
        exact = self.climb(without.at, spread_free=False)
        if not self.first.has_spread and with_spread.objective < without.objective + SPREAD_IN_REACH:
            return [exact], [exact]
        return [exact], [max(exact, self.climb(with_spread.at, spread_free=True), key=lambda each: each.objective)]

    def correlated(self, diagonal: Optimum) -> Optimum:
        """The first search has already chosen the form of the spread."""
        return diagonal

    def climb(self, start: Parameters, spread_free: bool) -> Optimum:
        return self.data.climb(start, spread_free, self.rough)


def _misfits(estimates: UnitEstimates, slopes: Floats) -> Floats:
    return np.asarray(estimates.z_scores - np.einsum("iab,ib->ia", estimates.precision_roots, slopes))


def _quadratics(information: Floats, moments: Floats, noise: Dispersion) -> UnitEstimates:
    scale = np.einsum("iaa->", information) / len(information)
    roots = inverse_roots(information, _UNSEEN * scale) / np.sqrt(noise.factors)[:, None, None]
    on_common = DenseStack.empty(*moments.shape)
    rank = roots.any(axis=2).sum(axis=1) * 1.0
    z_scores = np.einsum("iab,ib->ia", roots, moments)
    return UnitEstimates(roots @ information, z_scores, noise.df, rank, on_common, np.zeros(0))


def _best_slopes(estimates: UnitEstimates, centre: Floats, spread: Floats) -> Floats:
    """Each unit's most probable slopes if it were in the group: θ + (I + Σ·V_i⁻¹)⁻¹·Σ·V_i⁻¹(b_i − θ)."""
    slopes = np.tile(centre, (len(estimates), 1))
    if not spread.any():
        return slopes
    scores = np.einsum("iab,ia->ib", estimates.precision_roots, _misfits(estimates, slopes))
    return np.asarray(slopes + solve_vectors(np.eye(len(spread)) + spread @ estimates.precision, scores @ spread))


def _with_better_common_part(likelihoods: UnitLikelihoods, slopes: Floats) -> UnitLikelihoods:
    """One Newton step in the common coefficients and the effects, with each unit at its own ``slopes``."""
    panel = likelihoods.panel
    columns = panel.columns
    if not (columns.n_common or panel.effects.time):
        return likelihoods
    index = likelihoods.index_at(slopes)
    intercept = None if columns.intercept is None or columns.has_group_intercept else 0
    common = replace(
        panel, values=panel.values[columns.shared], columns=Columns(0, columns.n_common, intercept), rounding=None
    )
    common = common if panel.weights is None else replace(common, weights=likelihoods.weights)
    moved = solve(Observed(common, index, likelihoods.observed.family), np.zeros(panel.n_units, dtype=int), 1, index, 1)
    return likelihoods.with_base(likelihoods.base + moved.index - index)
