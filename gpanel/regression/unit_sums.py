"""Sums over groups, and each unit's inner products with the dummies of effects, of which it may meet only a few."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from gpanel._typing import Floats, Ints
from gpanel.limits import MAX_WORKING_CELLS, check_limit
from gpanel.panel import Panel
from gpanel.panel.absorbed import effect_sums
from gpanel.panel.effects import Solver
from gpanel.panel.panel import Block
from gpanel.stacks import DenseStack, FactoredStack, Stack

_SMALL_STACK = 500_000  # numbers up to which writing a stack out is faster
_FEW_CELLS = 16  # and periods
_SPARSE_FILL = 4  # sums are held as sparse when fewer than one cell in so many has a row


def has_sparse_sums(panel: Panel) -> bool:
    """Whether a unit meets few of the effects that all groups share: absorbed levels, or periods if staggered."""
    if not panel.effects.time or panel.effects.group_specific:
        return False
    return panel.absorbed is not None or panel.n_units * panel.n_periods > _SPARSE_FILL * panel.n_rows


@dataclass(frozen=True, eq=False)
class SparseSums:
    """An array (units, series, cells), held as a sparse matrix for each series."""

    matrices: Sequence[Any]

    @classmethod
    def of(cls, panel: Panel, series: Floats) -> SparseSums:
        """The sums of ``series`` for each unit and period."""
        return cls([effect_sums(panel, row, panel.units.bounds) for row in panel.weigh_transposed(series)])

    @classmethod
    def stack(cls, parts: Sequence[SparseSums]) -> SparseSums:
        """The units of all the parts."""
        by_series = zip(*(part.matrices for part in parts), strict=True)
        return cls([sparse.vstack(matrices, format="csr") for matrices in by_series])

    @property
    def shape(self) -> tuple[int, int, int]:
        n_units, n_cells = self.matrices[0].shape
        return n_units, len(self.matrices), n_cells

    def take(self, units: Ints, weights: Floats) -> SparseSums:
        return SparseSums([sparse.diags(weights) @ matrix[units] for matrix in self.matrices])

    def weighted_totals(self, weights: Floats) -> Floats:
        """Totals over the units: weights (totals, units) give (totals, series, cells)."""
        return np.stack([weights @ matrix for matrix in self.matrices], axis=1)

    def against(self, effects: Floats) -> Floats:
        """Inner products with effects (rows, cells), as (rows, units, series)."""
        return np.stack([(matrix @ effects.T).T for matrix in self.matrices], axis=2)

    def transposed(self, values: Floats) -> Floats:
        """The transpose of that: (units, series) gives (cells,)."""
        return np.asarray(sum(column @ matrix for column, matrix in zip(values.T, self.matrices, strict=True)))

    def by_unit(self) -> Any:
        """One sparse matrix (units · series, cells), with each unit's series in turn."""
        n_units, n_series, _ = self.shape
        order = np.arange(n_series * n_units).reshape(n_series, n_units).T.ravel()
        return sparse.vstack(self.matrices, format="csr")[order]

    def dense(self, purpose: str) -> Floats:
        check_dense(self.shape, purpose)
        return np.stack([matrix.toarray() for matrix in self.matrices], axis=1)


@dataclass(frozen=True, eq=False)
class DenseSums:
    """Sums by unit and period, held as one array. ``order`` rearranges its units without copying it."""

    values: Floats
    order: Ints | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        n_units, n_series, n_cells = self.values.shape
        return n_units, n_series, n_cells

    def take(self, units: Ints, weights: Floats) -> DenseSums:
        units = units if self.order is None else self.order[units]
        if len(units) == len(self.values) and (weights == 1).all() and (np.bincount(units) == 1).all():
            return DenseSums(self.values, units)
        chosen = self.values.take(units, axis=0)
        chosen *= weights[:, None, None]
        return DenseSums(chosen)

    def weighted_totals(self, weights: Floats) -> Floats:
        totals = self._as_stored(weights) @ self.values.reshape(len(self.values), -1)
        return totals.reshape(len(weights), *self.shape[1:])

    def against(self, effects: Floats) -> Floats:
        products = (effects @ self.values.reshape(-1, self.shape[2]).T).reshape(len(effects), *self.shape[:2])
        return products if self.order is None else products.take(self.order, axis=1)

    def transposed(self, values: Floats) -> Floats:
        return self._as_stored(values.T).T.ravel() @ self.values.reshape(-1, self.shape[2])

    def dense(self, purpose: str) -> Floats:
        return self.values if self.order is None else self.values[self.order]

    def _as_stored(self, by_unit: Floats) -> Floats:
        return by_unit if self.order is None else by_unit.take(self._places, axis=-1)

    @cached_property
    def _places(self) -> Ints:
        assert self.order is not None
        return np.argsort(self.order)


@dataclass(frozen=True, eq=False)
class RowSums:
    """Sums by unit and period that are not held. Each use passes over the series that ``series_of`` makes."""

    panel: Panel
    series_of: Callable[[Panel], Floats]

    def weighted_totals(self, weights: Floats) -> Floats:
        return np.asarray(sum(np.tensordot(weights[:, units], sums, 1) for units, sums in self._blocks()))

    def whole(self, n_series: int) -> Floats:
        values = np.empty((self.panel.n_units, n_series, self.panel.n_periods))
        for units, sums in self._blocks():
            values[units] = sums
        return values

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        for block in self.panel.blocks():
            yield block.units, block.panel.unit_period_sums(self.series_of(block.panel))


class PeriodSums:
    """Gathers each unit's inner products of ``count`` residualised series with the dummies, block by block."""

    def __init__(self, panel: Panel, count: int) -> None:
        is_sparse = has_sparse_sums(panel)
        is_dense = panel.effects.time and not is_sparse
        self._dense = np.empty((panel.n_units, count, panel.n_periods)) if is_dense else None
        self._sparse: list[SparseSums] | None = [] if is_sparse and count else None

    def add(self, block: Block, series: Floats) -> None:
        if not len(series):
            return
        if self._dense is not None:
            self._dense[block.units] = block.panel.unit_period_sums(series)
        elif self._sparse is not None:
            self._sparse.append(SparseSums.of(block.panel, series))

    def result(self) -> Floats | SparseSums | None:
        """As (units, count, cells), or None if there is nothing to sum."""
        return SparseSums.stack(self._sparse) if self._sparse else self._dense


def sums_against(panel: Panel, series: Floats, effects: Floats) -> Floats:
    """Each unit's inner products of residualised series with ``effects`` (count, cells), as (units, count, series)."""
    if not len(series):
        return np.empty((panel.n_units, len(effects), 0))
    if has_sparse_sums(panel):
        return SparseSums.of(panel, series).against(effects).transpose(1, 0, 2)
    return np.tensordot(panel.unit_period_sums(series), effects.T, 1).transpose(0, 2, 1)


def whitened_stack(left: Floats, explicit: Floats, sums: Floats | SparseSums | None, solver: Solver | None) -> Stack:
    """left_i·[explicit_i, the unit's ``sums`` on an orthonormal basis of the effects], in the cheaper form."""
    if sums is None or solver is None:
        return DenseStack(left @ explicit)
    n_units, p, n_cells = sums.shape
    is_sparse = isinstance(sums, SparseSums)
    is_small = n_cells <= _FEW_CELLS or n_units * p * n_cells <= _SMALL_STACK
    if is_small or n_units * p <= n_cells or n_cells**2 > MAX_WORKING_CELLS:
        dense = sums.dense("this step") if isinstance(sums, SparseSums) else sums
        return DenseStack(left @ np.concatenate([explicit, solver.whiten(dense)], axis=2))
    rows = sums.by_unit() if isinstance(sums, SparseSums) else sums.reshape(n_units * p, n_cells)
    if n_explicit := explicit.shape[2]:
        parts = [explicit.reshape(n_units * p, n_explicit), rows]
        rows = sparse.hstack(parts, format="csr") if is_sparse else np.hstack(parts)
    return FactoredStack(left, rows, block_diag(np.eye(n_explicit), solver.whiten(np.eye(n_cells))))


def check_dense(shape: tuple[int, int, int], purpose: str) -> None:
    check_limit(
        shape[0] * shape[1] * shape[2],
        MAX_WORKING_CELLS,
        f"For {purpose}, units × group-specific columns × periods or absorbed levels",
        "The least-squares search, also with weighting='gls', has no such limit.",
    )


def memberships(labels: Ints, n_groups: int) -> Floats:
    """Assignments (..., units) as indicators (..., groups, units)."""
    return (labels[..., None, :] == np.arange(n_groups)[:, None]).astype(float)


def totals_of(values: Floats | SparseSums | DenseSums | RowSums, members: Floats) -> Floats:
    """Sums over the units (first axis) that each row of the indicators ``members`` marks."""
    flat = members.reshape(-1, members.shape[-1])
    if isinstance(values, np.ndarray):
        return (flat @ values.reshape(len(values), -1)).reshape(*members.shape[:-1], *values.shape[1:])
    totals = values.weighted_totals(flat)
    return totals.reshape(*members.shape[:-1], *totals.shape[1:])


def group_sums(values: Floats | SparseSums, labels: Ints, n_groups: int) -> Floats:
    """Sums over each group's units (first axis), for one assignment or a stack of them."""
    return totals_of(values, memberships(labels, n_groups))
