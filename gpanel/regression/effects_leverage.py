"""The leverage of the effects: d'(D'D)⁻d, for rows d of their dummies D, which are never formed.

It has two parts, as the effects do. One is l'l, for the row's values l on its entity's orthonormal series. The other is
that of its shared dummies s, less what those series explain of them. With K the entity's inner products of the series
with the dummies, and G the matrix that the solver applies, it is

    (s − K'l)'G(s − K'l) = s'Gs − 2·l'KGs + l'KGK'l

So G is applied once for each entity, and a row needs only a few entries.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.limits import MAX_WORKING_CELLS, chunks
from gpanel.panel import Panel
from gpanel.panel.absorbed import AbsorbedSolver, sums_by
from gpanel.panel.effects import Solver

_NUMBERS_FOR_AN_ENTRY = 16


class _Rows(NamedTuple):
    """Each row's entity, its l as (series, rows), and its s as a few ``cells`` (count, rows) with their ``values``."""

    entity: Ints
    on_levels: Floats
    cells: Ints
    values: Floats


class EffectsLeverage:
    def __init__(self, panel: Panel, labels: Ints, n_groups: int) -> None:
        self.panel = panel
        self.levels = panel.effects.entity.orthonormal(panel)
        self.solvers = panel.effects.path_solvers(panel, labels, n_groups)
        self.cells = panel.effects.time.cells(panel, labels)

    def of_own_rows(self) -> Floats:
        """For the panel's rows, weighted and whitened."""
        own, before = self.panel.bands
        cells = self.cells
        values = np.broadcast_to(own, cells.shape)
        if self.panel.rho:
            values = np.vstack([values, np.broadcast_to(before, cells.shape)])
            cells = np.vstack([cells, np.where(before != 0, np.roll(cells, 1, axis=1), cells)])
        return self._leverage(_Rows(self.panel.entities.codes(), self.levels, cells, values))

    def of_new_rows(self, entity: Ints, cells: Ints, on_levels: Floats) -> Floats:
        """For unweighted rows of these entities and ``cells`` in the flattened paths.

        ``on_levels`` holds their values on the entities' orthonormal series, as (series, rows).
        """
        return self._leverage(_Rows(entity, on_levels, cells, np.broadcast_to(1.0, cells.shape)))

    def _leverage(self, rows: _Rows) -> Floats:
        panel = self.panel
        leverage = (rows.on_levels**2).sum(axis=0)
        if not self.solvers:
            return leverage
        n_cells = panel.n_cells
        width = len(self.solvers) * n_cells
        links = [sums_by(raw, self.cells, panel.entities.bounds, width) for raw in panel.weigh_transposed(self.levels)]
        paths, cells = np.divmod(rows.cells, n_cells)
        for path, solver in enumerate(self.solvers):
            on_path = rows._replace(cells=cells, values=rows.values * (paths == path))
            leverage += _of_dummies(solver, on_path, n_cells)
            if links:
                leverage += _of_links(
                    solver, on_path, [each[:, path * n_cells : (path + 1) * n_cells] for each in links]
                )
        return leverage


def _of_dummies(solver: Solver, rows: _Rows, n_cells: int) -> Floats:
    """s'Gs."""
    total = np.zeros(len(rows.entity))
    for a, b in combinations_with_replacement(range(len(rows.cells)), 2):
        pairs, places = np.unique(rows.cells[a].astype(np.int64) * n_cells + rows.cells[b], return_inverse=True)
        entries = [
            solver.inverse_entries(*np.divmod(pairs[part], n_cells))
            for part in chunks(len(pairs), _NUMBERS_FOR_AN_ENTRY)
        ]
        total += (1 + (a != b)) * rows.values[a] * rows.values[b] * np.concatenate(entries)[places]
    return total


def _of_links(solver: Solver, rows: _Rows, links: list[Any]) -> Floats:
    """l'KGK'l − 2·l'KGs, from the rows of K for each series, as sparse matrices (entities, cells)."""
    n_entities, n_cells = links[0].shape
    solve = _sparse_solve(solver, n_entities * len(links), n_cells)
    order = np.argsort(rows.entity, kind="stable")
    bounds = np.searchsorted(rows.entity[order], np.arange(n_entities + 1))
    total = np.zeros(len(order))
    for entities in chunks(n_entities, n_cells):
        own = order[bounds[entities.start] : bounds[min(entities.stop, n_entities)]]
        if not len(own):
            continue
        entity = rows.entity[own] - entities.start
        on_levels = rows.on_levels[:, own]
        parts = [each[entities] for each in links]
        for on_level, solved in zip(on_levels, map(solve, parts), strict=True):
            for on_other, part in zip(on_levels, parts, strict=True):
                total[own] += on_level * on_other * np.asarray(part.multiply(solved).sum(axis=1)).ravel()[entity]
            for cells, values in zip(rows.cells, rows.values, strict=True):
                total[own] -= 2 * on_level * values[own] * np.asarray(solved[entity, cells[own]]).ravel()
    return total


def _sparse_solve(solver: Solver, n_sums: int, n_cells: int) -> Callable[[Any], Any]:
    """The cheapest way to apply G to the rows of sparse matrices, of which there are ``n_sums`` in all."""
    if isinstance(solver, AbsorbedSolver):
        return solver.solve_sparse
    if n_cells < n_sums and n_cells**2 <= MAX_WORKING_CELLS:
        inverse = solver.solve(np.eye(n_cells))
        return lambda sums: sums @ inverse
    return lambda sums: solver.solve(sums.toarray())
