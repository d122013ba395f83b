"""Whether whitening hides differences between the units.

At a ρ near 1, a whitened slope is a regressor's effect in its first period. If effects build up, and differ in sign,
the mean slope agrees with that in levels, so the test on the centres shows nothing.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpanel.exceptions import DataError
from gpanel.panel.panel import Panel
from gpanel.regression.products import Products
from gpanel.tuning import DEPARTURE_LEVEL, LEAST_CHECKED_RHO, PHASE_IN_PERIODS
from gpanel.units.slopes.common_part import CommonPart
from gpanel.units.slopes.equality import equal_slopes
from gpanel.units.slopes.for_mixture import panel_estimates
from gpanel.units.slopes.weighting import Weighted, apply_weighting

_CHECKED_ROWS = 20_000
_LEAST_UNITS = 200


def whitening_hides_differences(products: Products, rho: float) -> bool:
    """Whether whitened slopes differ only once the regressors are phased in.

    A comparison with the levels would not do: they show groups for up to a third of placebo policies on trending
    series.
    """
    panel = products.panel
    if rho < LEAST_CHECKED_RHO or panel.columns.lagged_outcomes or panel.instruments is not None:
        return False
    if not _moves_in_steps(panel):
        return False
    if panel.n_rows > _CHECKED_ROWS:
        panel = CommonPart.estimate(products).representatives(_CHECKED_ROWS, _LEAST_UNITS)
    try:
        if _slopes_differ(apply_weighting(panel, rho)):
            return False
        return _slopes_differ(apply_weighting(_phased_in(panel), rho))
    except DataError:
        return False


def _moves_in_steps(panel: Panel) -> bool:
    """Whether every group-specific regressor stays as it is in most periods, as a policy does.

    One that trends gives each unit a spurious slope in levels, and those differ on most real series.
    """
    for x in panel.values[panel.columns.x]:
        previous, paired = panel.lagged(x)
        if 2 * np.count_nonzero((paired > 0) & (x != previous)) > np.count_nonzero(paired):
            return False
    return True


def _phased_in(panel: Panel) -> Panel:
    """With each group-specific regressor replaced by its mean over the last few periods."""
    values = panel.values.copy()
    for total in values[panel.columns.x]:
        earlier = total.copy()
        for _ in range(PHASE_IN_PERIODS - 1):
            previous, paired = panel.lagged(earlier)
            earlier = np.where(paired > 0, previous, earlier)
            total += earlier
        total /= PHASE_IN_PERIODS
    return replace(panel, values=values, rounding=None)


def _slopes_differ(weighted: Weighted) -> bool:
    return (
        equal_slopes(panel_estimates(weighted.products, weighted.unit_weights, unbiased=True)).pvalue < DEPARTURE_LEVEL
    )
