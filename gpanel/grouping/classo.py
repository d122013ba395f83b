"""The Classifier-Lasso of Su, Shi and Phillips (2016)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.grouping.convex_step import ConvexStep, Solved
from gpanel.linalg import TINY, inverse_roots
from gpanel.panel import Effects
from gpanel.regression.products import Products
from gpanel.regression.slope_system import SlopeSystem

# Geometric from 0.04 to 4.3; every other point of the grid of Su, Shi and Phillips, extended both ways.
PENALTY_GRID = tuple(0.2 * 10 ** (step / 9) for step in range(-6, 13, 2))

_TOLERANCE = 1e-6  # of the spread of the units' own slopes
_ROUNDING = 1e-10  # of their size


@dataclass(frozen=True, eq=False)
class PenalisedFit:
    """The penalised estimates, on the user's regressors (NaN for a dropped one).

    Attributes
    ----------
    centres, unit_slopes
        α_k, and each unit's β_i from the convex step of its own group.
    fused
        Whether a unit's β_i equals its group's centre exactly.
    refilled
        How many groups no unit lay nearest to; each took the unit that lay closest to it.
    """

    labels: Ints
    centres: Floats
    unit_slopes: Floats
    fused: Bools
    penalty: float
    tuning: float
    converged: bool
    refilled: int

    def renumbered(self, order: Ints) -> PenalisedFit:
        return replace(self, labels=np.argsort(order)[self.labels], centres=self.centres[order])


class ClassifierLasso:
    """The penalised problem of one panel, ready for any penalty and number of groups.

    It minimises SSR(β)/n + (λ/N) · Σ_i Π_k ‖β_i − α_k‖ over each unit's slopes β_i and the centres α_k.
    """

    def __init__(self, products: Products) -> None:
        if products.panel.effects.group_specific:
            # The penalty is on slopes, and a unit cannot estimate a time path of its own.
            products = Products.build(replace(products.panel, effects=Effects.of(entity=True, time=True)))
        panel = products.panel
        self.columns = products.columns
        system = SlopeSystem.build(products)
        self.system = system = replace(system, coupling=system.coupling.made_explicit("the Classifier-Lasso"))
        self.kept = products.basis.kept[panel.columns.x]
        self.rows_per_unit = panel.n_rows / panel.n_units
        self.variance = products.basis.outcome_variation / max(panel.n_rows - 1, 1)

        # The penalty measures distance between the user's slopes, so it is solved on their scale.
        self.matrix = products.basis.original(panel.columns.intercept)[:, np.flatnonzero(self.kept)]
        self.inverse = inverse = np.linalg.inv(self.matrix[self.columns.x])
        roots = inverse_roots(system.gram) @ system.gram @ inverse.T
        total = float(system.pooled_loss.sum()) + TINY
        self.step = ConvexStep.build(
            roots, system.moment @ inverse.T, inverse @ system.coupling.compressed().explicit, total
        )

        # The start is each unit's own OLS, or the pooled estimate where that is singular.
        own, common, rank = system.unit_fits()
        own[rank < self.columns.n_slopes] = 0.0
        self.own_slopes = own @ self.matrix[self.columns.x] + self._offset(common)
        self.settled = _settled_move(self.own_slopes[rank == self.columns.n_slopes], self.own_slopes)

    def fit(self, n_groups: int, penalty: float, max_iter: int, tick: Callable[[int], object]) -> PenalisedFit:
        """The penalised estimates at λ = ``penalty`` · var(y) · T^(−1/3)."""
        tuning = penalty * self.variance * self.rows_per_unit ** (-1 / 3)
        centres, offsets, converged = self._cycle(n_groups, tuning, max_iter)
        tick(1)

        slopes = centres[:, None] + offsets
        commons = -np.einsum("kia,iam->km", slopes @ self.inverse, self.system.coupling.explicit)
        centres = centres + self._offset(commons)
        distances = np.linalg.norm(offsets, axis=2)
        labels, refilled = _nearest(distances)
        units = np.arange(len(labels))
        return PenalisedFit(
            labels=labels,
            centres=self._widen(centres),
            unit_slopes=self._widen(centres[labels] + offsets[labels, units]),
            fused=distances[labels, units] == 0,
            penalty=penalty,
            tuning=tuning,
            converged=converged,
            refilled=refilled,
        )

    def _cycle(self, n_groups: int, tuning: float, max_iter: int) -> tuple[Floats, Floats, bool]:
        """Solve each group's convex step in turn, with the other groups' distances held, until the centres stand.

        Returns the α_k, each β_i − α_k as (groups, units, p), and whether it converged.
        """
        own = self.own_slopes
        distances = np.tile(np.linalg.norm(own, axis=1), (n_groups, 1))
        solved = [self.step.origin()] * n_groups
        converged = False
        for cycle in range(max_iter):
            before = self._centres(solved)
            for k in range(n_groups):
                costs = 0.5 * tuning * self.rows_per_unit * np.delete(distances, k, axis=0).prod(axis=0)
                solved[k] = self.step.solve(costs, solved[k])
                distances[k] = solved[k].lengths
            if converged := bool(cycle > 0 and np.abs(self._centres(solved) - before).max() <= self.settled):
                break
        return self._centres(solved), np.array([self.step.offsets(each) for each in solved]), converged

    def _centres(self, solved: list[Solved]) -> Floats:
        """The rest of each point is the common coefficients."""
        return np.array([each.point[self.columns.x] for each in solved])

    def _offset(self, common: Floats) -> Floats:
        """The slopes of a unit whose coefficients on x* are 0, since w* and y* contain x."""
        columns = self.columns
        on_common = common[..., : columns.n_common] @ self.system.common_root.T
        return on_common @ self.matrix[columns.w] - self.matrix[columns.y]

    def _widen(self, slopes: Floats) -> Floats:
        """Put NaN in the places of dropped regressors."""
        out = np.full((len(slopes), len(self.kept)), np.nan)
        out[:, self.kept] = slopes
        return out


def _settled_move(measured: Floats, starts: Floats) -> float:
    """Centres that move less stand still. Units without slopes of their own all start alike, so they set no scale."""
    own = measured if len(measured) else starts
    spread = np.median(np.linalg.norm(own - np.median(own, axis=0), axis=1))
    return float(max(_TOLERANCE * spread, _ROUNDING * np.abs(starts).max(), TINY))


def _nearest(distances: Floats) -> tuple[Ints, int]:
    """Each unit's nearest group, and how many empty groups had to take a unit from another."""
    n_groups = len(distances)
    labels = distances.argmin(axis=0)
    empty = np.flatnonzero(np.bincount(labels, minlength=n_groups) == 0)
    for group in empty:
        spare = np.bincount(labels, minlength=n_groups)[labels] > 1
        labels[np.where(spare, distances[group], np.inf).argmin()] = group
    return labels, len(empty)
