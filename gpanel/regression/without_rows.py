"""What predictions need to know of a fit's effects, in little enough room to keep when the rows are gone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.panel import Columns, Effects, Panel, Segments
from gpanel.panel.panel import Block
from gpanel.regression.coefficients import Coefficients, residuals, with_paths

N_SHIFTS = 2  # each has about the size 1, and moves a given sum by less than ROUNDING once in a million draws
ROUNDING = 1e-6


# Which sums of effects the data determines.
#
# Where no row links two sets of levels, one set's entity effects can rise and its shared effects fall without changing
# the fit. A sum of effects is determined only if no such shift moves it. With three terms or with trends, the shifts
# are more than a graph's connected sets show. But one drawn at random from all of them moves each sum that any of them
# does.


@dataclass(frozen=True, eq=False)
class EffectShifts:
    """Changes of the entity effects and of the paths that cancel in every row. The first axis counts them."""

    entities: Floats
    paths: Floats

    @classmethod
    def draw(cls, panel: Panel, labels: Ints, n_groups: int) -> EffectShifts:
        """Random paths, less the least-squares effects of what they add to the rows."""
        effects = panel.effects
        solvers = effects.path_solvers(panel, labels, n_groups)
        bare = panel.without_regressors()
        no_slopes = Coefficients.from_vector(np.empty(0), n_groups, 0)
        row_labels = panel.units.spread(labels)
        seen = effects.seen(panel, labels, n_groups) if effects.group_specific else None

        def cancelling(paths: Floats) -> Panel:
            return bare.with_outcome(-np.asarray(effects.time.predict(paths, panel.effect_cells, row_labels)))

        shifts = np.random.default_rng(0).normal(size=(N_SHIFTS, len(solvers), panel.n_cells))
        for paths in shifts:
            for _ in range(2):  # the second round removes the rounding error of the first
                paths += with_paths(cancelling(paths), labels, no_slopes, solvers).paths
            if seen is not None:
                # Each group's path is reported around 0, so an entity keeps its own level when it takes another's.
                paths -= (paths * seen).sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True).clip(1)
        return cls(np.array([residuals(cancelling(paths), labels, no_slopes)[1] for paths in shifts]), shifts)


@dataclass(frozen=True, eq=False)
class RegressorEffects:
    """All that the standard error of a prediction needs of the regressors' rows.

    Attributes
    ----------
    entities
        For each regressor, its entity effects as if there were no others.
    paths
        For each entry of ``Coefficients.vector``, the shared effects of its interacted regressor; or None.
    levels
        For each of the entities' orthonormal series, the entity effects that make it up.
    """

    entities: Floats
    paths: Floats | None
    levels: Floats

    @classmethod
    def of(cls, panel: Panel, labels: Ints, n_groups: int) -> RegressorEffects:
        part = panel.effects.entity
        shape = part.fit(panel, panel.y).shape
        entities = [part.fit(panel, series) for series in panel.values[panel.columns.regressors]]
        levels = [np.nan_to_num(part.fit(panel, panel.unweigh(level))) for level in part.orthonormal(panel)]
        paths = _paths(panel, labels, n_groups) if panel.effects.time else None
        return cls(np.reshape(entities, (-1, *shape)), paths, np.reshape(levels, (-1, *shape)))


def _paths(panel: Panel, labels: Ints, n_groups: int) -> Floats:
    columns = panel.columns
    solvers = panel.effects.path_solvers(panel, labels, n_groups)

    def group_sums(block: Block) -> Floats:
        part = block.panel
        return part.period_sums(part.residualise(part.values), labels[block.units], n_groups)

    by_group = reduce(np.add, panel.map_blocks(group_sums))
    own = np.zeros((n_groups, columns.n_slopes, len(solvers), panel.n_cells))
    common = np.zeros((columns.n_common, len(solvers), panel.n_cells))
    for group, path in enumerate(panel.effects.time.path_of(np.arange(n_groups))):
        own[group, :, path] = by_group[group, columns.x]
        common[:, path] += by_group[group, columns.w]
    sums = np.concatenate([own.reshape(-1, *common.shape[1:]), common])
    if not len(sums):
        return sums
    return np.stack([solver.solve(sums[:, path]) for path, solver in enumerate(solvers)], axis=1)


@dataclass(frozen=True, eq=False)
class Runs:
    """A sequence, as the value and the length of each run of equal entries."""

    values: Any
    lengths: Ints

    @classmethod
    def of(cls, sequence: Any) -> Runs:
        starts = np.flatnonzero(np.r_[True, sequence[1:] != sequence[:-1]])
        lengths = np.diff(starts, append=len(sequence))
        return cls(sequence[starts], lengths.astype(np.min_scalar_type(-lengths.max() - 1)))

    def expanded(self) -> Any:
        return np.repeat(self.values, self.lengths)


@dataclass(frozen=True, eq=False)
class Outline:
    """``cell_steps`` are the differences from row to row in the period, and then in each absorbed term's level.

    They seldom change. ``weights`` are those that the fit used.
    """

    entity_bounds: Ints
    unit_bounds: Ints
    cell_steps: Runs
    weights: Runs | None

    @classmethod
    def of(cls, panel: Panel) -> Outline:
        cells = panel.period if panel.absorbed is None else np.vstack([panel.period, panel.absorbed]).ravel()
        steps = Runs.of(np.diff(cells.astype(np.int64), prepend=0).astype(np.int32))
        weights = None if panel.weights is None else Runs.of(panel.weights)
        return cls(panel.entities.bounds, panel.units.bounds, steps, weights)

    def cells(self) -> Ints:
        """The periods and then the absorbed levels, as (1 + terms, rows)."""
        return np.asarray(np.cumsum(self.cell_steps.expanded(), dtype=np.int64).reshape(-1, self.entity_bounds[-1]))

    def panel(self, effects: Effects, n_periods: int, n_absorbed: int, rho: float) -> Panel:
        """The panel with no regressors and an outcome of 0."""
        cells = self.cells()
        return Panel(
            values=np.zeros((1, cells.shape[1])),
            columns=Columns(0, 0),
            effects=effects,
            period=cells[0],
            n_periods=n_periods,
            entities=Segments(self.entity_bounds),
            units=Segments(self.unit_bounds),
            weights=None if self.weights is None else self.weights.expanded(),
            rho=rho,
            absorbed=cells[1:] if n_absorbed else None,
            n_absorbed=n_absorbed,
        )
