"""Coefficients of a grouped model, and the effects and residuals that they imply."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.limits import MAX_WORKING_CELLS, check_limit
from gpanel.linalg import inverse_roots
from gpanel.panel import Columns, Panel
from gpanel.panel.effects import Solver
from gpanel.panel.panel import Block
from gpanel.panel.periods import COARSEN

_NO_FREEDOM = 1e-14  # a free direction whose squares in a unit are below this does not reach that unit
_TIE = 1e-9  # losses that agree to this share are equal
_EXACT_FIT = 1e-24  # a loss below this share of the outcome's squares is rounding


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Coefficients on the user's regressors, with 0 where the data does not determine one.

    Attributes
    ----------
    slopes, common
        θ_g as (groups, p), and θʷ.
    known
        Whether the data determines each entry of :attr:`vector`.
    paths
        Time effects as (1, periods), or (groups, periods) if they are group-specific. Absorbed effects are
        (1, levels).
    free
        For a group whose units leave something undetermined, the directions in which its slopes
        and then its path could move, one per row, scaled to unit size over the panel.
    """

    slopes: Floats
    common: Floats
    known: Bools
    paths: Floats | None = None
    free: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def from_vector(cls, vector: Floats, n_groups: int, n_slopes: int) -> Coefficients:
        """The inverse of :attr:`vector`."""
        slopes, common = np.split(np.nan_to_num(vector), [n_groups * n_slopes])
        return cls(slopes.reshape(n_groups, n_slopes), common, ~np.isnan(vector))

    @property
    def n_groups(self) -> int:
        return len(self.slopes)

    @property
    def columns(self) -> Columns:
        """The blocks of the series that these coefficients belong to."""
        return Columns(self.slopes.shape[1], len(self.common))

    @property
    def vector(self) -> Floats:
        """Each group's slopes in turn, then the common coefficients; NaN where undetermined."""
        return np.where(self.known, np.concatenate([self.slopes.ravel(), self.common]), np.nan)

    @property
    def by_group(self) -> Floats:
        """Each group's coefficients on (x, w), as (groups, regressors)."""
        return np.hstack([self.slopes, np.tile(self.common, (self.n_groups, 1))])

    def with_vector(self, vector: Floats) -> Coefficients:
        other = self.from_vector(vector, *self.slopes.shape)
        return replace(other, paths=self.paths, free=self.free)

    def systematic(self, values: Floats, row_labels: Ints) -> Floats:
        """x'θ_g + w'θʷ for regressors laid out as in a panel, and each row's group."""
        total = self.common @ values[self.columns.w]
        for slope, regressor in zip(self.slopes.T, values[self.columns.x], strict=True):
            total += slope[row_labels] * regressor
        return total

    def gaps(self, panel: Panel, labels: Ints) -> Floats:
        """y less that, in the panel's own rows, given each unit's group."""
        return panel.y - self.common @ panel.w - panel.units.combine(self.slopes[labels, None], panel.x)[0]


def with_paths(
    panel: Panel, labels: Ints, coefficients: Coefficients, solvers: list[Solver] | None = None
) -> Coefficients:
    """Add the least-squares time effects at these slopes and memberships."""
    time = panel.effects.time
    if not time:
        return coefficients
    if solvers is None:
        solvers = panel.effects.path_solvers(panel, labels, coefficients.n_groups)
    n_paths = len(solvers)

    def period_sums(block: Block) -> Floats:
        part = block.panel
        own = labels[block.units]
        gap = part.residualise(coefficients.gaps(part, own))
        return part.period_sums(gap[None], time.path_of(own), n_paths)

    sums = reduce(np.add, panel.map_blocks(period_sums))
    paths = [solver.solve(total[0]) for solver, total in zip(solvers, sums, strict=True)]
    return replace(coefficients, paths=np.array(paths))


def free_paths(panel: Panel, labels: Ints, n_groups: int) -> dict[int, Floats]:
    """The entries of ``Coefficients.free`` that come from periods which a group's units do not cover."""
    shifts = panel.effects.undetermined_shifts(panel, labels, n_groups)
    return {g: np.hstack([np.zeros((len(rows), panel.n_slopes)), rows]) for g, rows in shifts.items()}


def residuals(panel: Panel, labels: Ints, coefficients: Coefficients) -> tuple[Floats, Floats]:
    """The unweighted residuals, and the entity effects (zero if the model has none)."""
    effects = panel.effects
    errors = np.empty(panel.n_rows)

    def fill(block: Block) -> Floats:
        part = block.panel
        gap = coefficients.gaps(part, labels[block.units])
        gap -= effects.time.predict(coefficients.paths, part.effect_cells, part.units.spread(labels[block.units]))
        fitted = effects.entity.fit(part, gap)
        errors[block.rows] = gap - effects.entity.predict(np.nan_to_num(fitted), part.entities.codes(), part.period)
        return fitted

    return errors, np.concatenate(list(panel.map_blocks(fill)))


class GroupFits:
    """A block's residualised fit under every group: u(g) is ``net_outcome - fitted[g]``.

    Attributes
    ----------
    net_outcome
        y less what all groups share: w'θʷ and any common time effects.
    fitted
        x'θ_g and any time path of the group's own, as (groups, rows).
    """

    def __init__(self, panel: Panel, coefficients: Coefficients) -> None:
        columns = panel.columns
        within = panel.within
        paths = coefficients.paths
        self.panel = panel
        self.net_outcome = within[columns.y] - coefficients.common @ within[columns.w]
        self.fitted = coefficients.slopes @ within[columns.x]
        if paths is not None and len(paths) > 1:
            self.fitted += panel.residualised_paths(paths)
        elif paths is not None:
            self.net_outcome -= panel.residualised_paths(paths[0])
        self._free = {g: self._orthonormal(directions) for g, directions in coefficients.free.items()}

    @property
    def incomplete(self) -> list[int]:
        """The groups that have undetermined coefficients."""
        return list(self._free)

    def in_own_group(self, by_group: Floats, labels: Ints) -> Floats:
        """From series (groups, rows), that of each unit's group."""
        units = self.panel.units
        if units.width:
            return units.fold(by_group)[labels, np.arange(len(units))].ravel()
        return by_group[units.spread(labels), np.arange(self.panel.n_rows)]

    def profile(self, group: int, series: Floats) -> Floats:
        """Take out of each unit's series whatever the group's undetermined coefficients could fit."""
        if group not in self._free:
            return series
        return project_out(self.panel, series, self._free[group])

    def losses(self) -> Floats:
        """Each unit's squared loss as (groups, units); infinite where a group does not determine it."""
        units = self.panel.units
        gaps = self.net_outcome - self.fitted
        losses = units.dot(gaps, gaps)
        for group, basis in self._free.items():
            n_free = np.rint(units.dot(basis, basis).sum(axis=0))
            losses[group, n_free > 0] = np.inf
        return losses

    def _orthonormal(self, directions: Floats) -> Floats:
        """Series that are orthonormal within each unit, and span what these moves do to its fit."""
        panel = self.panel
        count = len(directions)
        check_limit(
            count * (panel.n_rows + count * panel.n_units),
            MAX_WORKING_CELLS,
            f"A group leaves {count:,} coefficients and time effects undetermined. The size of their series",
            COARSEN,
        )
        slope_moves, path_moves = np.split(directions, [panel.n_slopes], axis=1)
        series = slope_moves @ panel.within[panel.columns.x]
        if path_moves.size:
            series += panel.residualised_paths(path_moves)
        return panel.units.combine(inverse_roots(panel.units.gram(series, series), _NO_FREEDOM), series)


def project_out(panel: Panel, series: Floats, basis: Floats) -> Floats:
    """Each unit's residuals of ``series`` on ``basis``, which is orthonormal within units."""
    return series - panel.units.combine(panel.units.gram(series, basis), basis)


def best_groups(panel: Panel, labels: Ints, coefficients: Coefficients) -> Ints:
    """Each unit's group of least squared loss; within rounding, a unit keeps its label."""
    best = labels.copy()
    for block in panel.blocks():
        fits = GroupFits(block.panel, coefficients)
        losses = fits.losses()
        own = np.take_along_axis(losses, labels[None, block.units], axis=0)[0]
        rounding = _EXACT_FIT * block.panel.units.dot(fits.net_outcome, fits.net_outcome)
        moves = losses.min(axis=0) < own * (1 - _TIE) - rounding
        best[block.units][moves] = losses.argmin(axis=0)[moves]
    return best


def order_by_slopes(slopes: Floats, is_intercept: Bools) -> Ints:
    """The groups by ascending first slope, from ``slopes`` (groups, p). Later slopes break ties, an intercept last."""
    keys = np.argsort(is_intercept, kind="stable")
    return np.lexsort(slopes.T[keys[::-1]])


def slope_order(panel: Panel, kept: Bools, coefficients: Coefficients) -> Ints:
    """The groups' order, by the slopes of a panel's regressors that were ``kept``."""
    columns = np.flatnonzero(kept[panel.columns.x])
    return order_by_slopes(coefficients.slopes[:, columns], columns == panel.columns.intercept)


def partition_order(panel: Panel, labels: Ints, coefficients: Coefficients) -> Ints:
    """Least squares' order: by the slopes with undetermined ones last, or by mean level where there is no slope."""
    slopes = coefficients.vector[: coefficients.slopes.size].reshape(coefficients.slopes.shape)
    is_key = ~np.isnan(slopes).all(axis=0) & (np.arange(panel.n_slopes) != panel.columns.intercept)
    if is_key.any():
        return np.lexsort(slopes.T[is_key][::-1])
    level = panel.y - coefficients.common @ panel.w
    totals = panel.units.sum(level if panel.weights is None else level * panel.weights)
    weights = np.bincount(labels, panel.members.sum(panel.entity_weights), coefficients.n_groups)
    mean_levels = np.bincount(labels, totals, coefficients.n_groups) / np.where(weights > 0, weights, np.nan)
    return np.argsort(mean_levels, kind="stable")
