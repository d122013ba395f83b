"""The effects of the regressors themselves, which say how the fitted effects move with each coefficient."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.panel import Panel
from gpanel.panel.panel import Block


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
