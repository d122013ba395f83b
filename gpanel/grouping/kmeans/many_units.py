"""k-means on very many units: a race among the starts, and then moves of only the units near a boundary."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.grouping.kmeans.descent import Landscape, own_costs
from gpanel.grouping.kmeans.objectives import SlopeObjective
from gpanel.linalg import TINY
from gpanel.tuning import KMEANS_BAND_SHARE, KMEANS_HORIZON, KMEANS_LEAST_BAND

FINE = 1e-7  # a step that gains less than this share of the SSR ends a start's run
ROUGH = 1e-4  # the same, where the SSR only serves to compare numbers of groups

_MOST_STEPS = 200
_BAND_PER_MOVER = 4  # while many units still gain, the band is wider
_STEPS_IN_A_ROUND = 40
_MOST_REFITTED = 1_000  # more common coefficients and effects than this are refitted only once in a round


# k-means with momentum on very many units, to choose among starts.
#
# With so many units the SSR is an almost smooth function of the slopes, and where groups overlap k-means creeps along
# its valleys. Nesterov's (1983) extrapolation crosses them in tens of steps instead of hundreds. A start leaves the
# race once its pace can no longer bring it to the lead.


def race(landscape: Landscape, slopes: Floats, tolerance: float) -> Ints:
    """The best assignment (1, units) that the ``slopes`` (starts, groups, p) lead to. Nothing common is refitted."""
    objective = landscape.objective
    assert isinstance(objective, SlopeObjective)
    ssr, slopes = objective.step(slopes)
    previous = slopes.copy()
    streak = np.zeros(len(slopes))  # steps since the momentum was last dropped
    pace = np.zeros(len(slopes))
    running = np.arange(len(slopes))
    for _ in range(_MOST_STEPS):
        momentum = (streak / (streak + 3))[running, None, None]
        trial_ssr, trial = objective.step(slopes[running] + momentum * (slopes - previous)[running])
        gains = ssr[running] - trial_ssr
        overshot = (gains <= 0) & (streak[running] > 0)
        better = running[gains > 0]
        previous[better] = slopes[better]
        slopes[better] = trial[gains > 0]
        ssr[better] = trial_ssr[gains > 0]
        streak[running] = np.where(gains > 0, streak[running] + 1, 0)
        pace[running] = np.maximum(gains, pace[running] / 2)

        moving = overshot | (gains > tolerance * ssr.min())
        in_reach = ssr[running] - KMEANS_HORIZON * pace[running] <= ssr.min()
        running = running[moving & in_reach]
        if not len(running):
            break
    return landscape.assign(objective.costs_at(slopes[[ssr.argmin()]]))


# k-means on very many units, by moving only those near a boundary between groups.
#
# Where groups overlap, a descent takes hundreds of steps, and each moves a few units. The others enter the fit only
# through their groups' totals. So a round looks at all units once, holds most of them where they are, and descends on
# the rest. It ends, as k-means does, when no unit at all can gain.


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
        KMEANS_LEAST_BAND
        if polish
        else max(KMEANS_LEAST_BAND, int(KMEANS_BAND_SHARE * n_units), _BAND_PER_MOVER * (margins < 0).sum())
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
