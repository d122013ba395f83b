"""k-means on very many units, by moving only those near a boundary between groups.

Where groups overlap, a descent takes hundreds of steps, and each moves a few units. The others enter the fit only
through their groups' totals. So a round looks at all units once, holds most of them where they are, and descends on the
rest. It ends, as k-means does, when no unit at all can gain.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.grouping.kmeans.descent import Landscape, own_costs
from gpanel.grouping.kmeans.objectives import SlopeObjective
from gpanel.linalg import TINY

_BAND_SHARE = 1 / 16  # of the units, which may move in a round
_LEAST_BAND = 512  # units; also those whose single moves are tried at the end
_BAND_PER_MOVER = 4  # while many units still gain, the band is wider
_STEPS_IN_A_ROUND = 40
_MOST_REFITTED = 1_000  # more common coefficients and effects than this are refitted only once in a round


def settle(landscape: Landscape, labels: Ints) -> tuple[Ints, bool]:
    """From one assignment (1, units) to a local optimum, and whether that was reached."""
    polished = False
    for _ in range(landscape.max_iter):
        objective = landscape.objective
        assert isinstance(objective, SlopeObjective)
        if objective.coupling.shape[2] > _MOST_REFITTED:
            objective = objective.hold_common(labels[0], landscape.n_groups)
        current = replace(landscape, objective=objective)
        _, costs = current.assess(labels)
        found = _round(current, labels, costs)
        if (found == labels).all() and not polished:
            found = _round(current, labels, costs, polish=True)
            polished = True
        if (found == labels).all():
            return labels, True
        labels = found
    return labels, False


def _round(landscape: Landscape, labels: Ints, costs: Floats, polish: bool = False) -> Ints:
    objective = landscape.objective
    assert isinstance(objective, SlopeObjective)
    n_units = labels.shape[1]
    others = costs[0].copy()
    others[labels[0], np.arange(n_units)] = np.inf
    margins = others.min(axis=0) - own_costs(costs, labels)[0]
    # A change in the slopes moves a unit's margin in proportion to the sizes of its regressors and residuals.
    distances = np.where(objective.sensitivity > 0, margins / (objective.sensitivity + TINY), np.inf)
    size = (
        _LEAST_BAND if polish else max(_LEAST_BAND, int(_BAND_SHARE * n_units), _BAND_PER_MOVER * (margins < 0).sum())
    )
    movable = np.ones(n_units, dtype=bool)
    if size < n_units:
        movable = distances <= np.partition(distances, size)[size]
    # Each group keeps its firmest member, so that none is left empty.
    for g in range(landscape.n_groups):
        if movable[members := np.flatnonzero(labels[0] == g)].all() and len(members):
            movable[members[distances[members].argmax()]] = False
    band = np.flatnonzero(movable)
    anchored = objective.anchored(labels[0], band, landscape.n_groups)
    near = replace(landscape, objective=anchored, fill=False, max_iter=_STEPS_IN_A_ROUND)
    found = near.polish(labels[:, band]) if polish else near.descend(labels[:, band])
    moved = labels.copy()
    moved[:, band] = found.labels
    return moved
