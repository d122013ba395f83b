"""Regressors that are the same for all entities in a period, such as a market's return or a national rate.

Shocks that units share move all their slopes on such a regressor alike, and clusters by unit cannot see that.
"""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.panel import Panel
from gpanel.tuning import FEWEST_PERIOD_CLUSTERS, MOST_PERIOD_LEVERAGE

_FIRST_ROWS = 20_000  # they rule out nearly every regressor


def period_level_regressors(panel: Panel) -> list[int]:
    """The places of those that vary over time. Time effects would have absorbed them."""
    if panel.effects.time or not panel.dated or panel.n_rows < 2 * len(panel.used_periods):
        return []

    def is_shared(values: Floats, periods: Ints) -> bool:
        by_period = np.empty(panel.n_periods)
        by_period[periods] = values
        return np.array_equal(by_period[periods], values)

    first = slice(_FIRST_ROWS)
    return [
        place
        for place, x in enumerate(panel.values[panel.columns.regressors])
        if is_shared(x[first], panel.period[first]) and is_shared(x, panel.period) and np.ptp(x) > 0
    ]


def has_enough_periods(panel: Panel, shared: list[int]) -> bool:
    """Whether clusters by period can measure the error in those slopes. One period's own dummy leaves no residual."""
    if len(panel.used_periods) < FEWEST_PERIOD_CLUSTERS:
        return False
    by_period = np.zeros((len(shared), panel.n_periods))
    by_period[:, panel.period] = panel.values[shared]
    design = by_period[:, panel.used_periods]
    design = (design - design.mean(axis=1, keepdims=True)) / design.std(axis=1, keepdims=True)
    leverages = np.einsum("kt,tk->t", design, np.linalg.pinv(design)) + 1 / design.shape[1]
    return bool(leverages.max() <= MOST_PERIOD_LEVERAGE)
