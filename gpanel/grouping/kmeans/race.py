"""k-means with momentum on very many units, to choose among starts.

With so many units the SSR is an almost smooth function of the slopes, and where groups overlap k-means creeps along its
valleys. Nesterov's (1983) extrapolation crosses them in tens of steps instead of hundreds. A start leaves the race once
its pace can no longer bring it to the lead.
"""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.grouping.kmeans.descent import Landscape
from gpanel.grouping.kmeans.objectives import SlopeObjective

FINE = 1e-7  # a step that gains less than this share of the SSR ends a start's run
ROUGH = 1e-4  # the same, where the SSR only serves to compare numbers of groups

_HORIZON = 12  # the steps for which a start is assumed to keep its pace
_MOST_STEPS = 200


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
        in_reach = ssr[running] - _HORIZON * pace[running] <= ssr.min()
        running = running[moving & in_reach]
        if not len(running):
            break
    return landscape.assign(objective.costs_at(slopes[[ssr.argmin()]]))
