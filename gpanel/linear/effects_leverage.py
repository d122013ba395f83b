"""The leverage of the effects: d'(D'D)⁻d, for rows d of their dummies D, which are never formed.

It has two parts, as the effects do. One is the squares of the row's values on its entity's orthonormal series. The
other is the squares of its shared dummies, less what those series explain of them, on the solvers' orthonormal basis.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from gpanel._typing import Floats, Ints
from gpanel.limits import chunks
from gpanel.panel import Panel
from gpanel.panel.absorbed import sums_by


class EffectsLeverage:
    def __init__(self, panel: Panel, labels: Ints, n_groups: int) -> None:
        self.panel = panel
        self.levels = panel.effects.entity.orthonormal(panel)
        self.solvers = panel.effects.path_solvers(panel, labels, n_groups)
        self.cells = panel.effects.time.cells(panel, labels)

    def of_own_rows(self) -> Floats:
        """For the panel's rows, weighted and whitened."""
        own, before = self.panel.bands
        weigh = sparse.diags([own, before[1:]], [0, -1], format="csr")
        return self._leverage(weigh, self.cells, self.levels, self.panel.entities.codes())

    def of_new_rows(self, entity: Ints, cells: Ints, on_levels: Floats) -> Floats:
        """For unweighted rows of these entities and ``cells`` in the flattened paths.

        ``on_levels`` holds their values on the entities' orthonormal series, as (series, rows).
        """
        return self._leverage(sparse.identity(len(entity), format="csr"), cells, on_levels, entity)

    def _leverage(self, weigh: Any, cells: Ints, on_levels: Floats, entity: Ints) -> Floats:
        leverage = (on_levels**2).sum(axis=0)
        if not self.solvers:
            return leverage
        panel = self.panel
        width = len(self.solvers) * panel.n_cells
        dummies = weigh @ sums_by(np.ones(len(entity)), cells, np.arange(len(entity) + 1), width)
        links = [sums_by(raw, self.cells, panel.entities.bounds, width) for raw in panel.weigh_transposed(self.levels)]
        for rows in chunks(len(entity), width):
            left = dummies[rows].toarray()
            for values, by_entity in zip(on_levels, links, strict=True):
                left -= values[rows, None] * by_entity[entity[rows]].toarray()
            for solver, of_path in zip(self.solvers, np.split(left, len(self.solvers), axis=1), strict=True):
                leverage[rows] += (solver.whiten(of_path) ** 2).sum(axis=1)
        return leverage
