"""Whether whitening hides differences between the units.

At a ρ near 1, a whitened slope is a regressor's effect in its first period. If effects build up, and differ in sign,
the mean slope agrees with that in levels, so the test on the centres shows nothing.
"""

from __future__ import annotations

from gpanel.exceptions import DataError
from gpanel.mixture.fit import Maxima
from gpanel.mixture.search import Budget
from gpanel.regression.products import Products
from gpanel.tuning import DEFAULT_STARTS, DEPARTURE_LEVEL, LEAST_CHECKED_RHO, MAX_ITER
from gpanel.units.slopes.common_part import CommonPart
from gpanel.units.slopes.equality import equal_slopes
from gpanel.units.slopes.for_mixture import panel_estimates
from gpanel.units.slopes.weighting import Weighted, apply_weighting

_CHECKED_ROWS = 20_000
_LEAST_UNITS = 200


def whitening_hides_differences(products: Products, rho: float) -> bool:
    """Whether slopes differ in levels only. If the model holds, whitened slopes show a difference the more clearly."""
    panel = products.panel
    if rho < LEAST_CHECKED_RHO or panel.columns.lagged_outcomes or panel.instruments is not None:
        return False
    if panel.n_rows > _CHECKED_ROWS:
        panel = CommonPart.estimate(products).representatives(_CHECKED_ROWS, _LEAST_UNITS)
    try:
        if _slopes_differ(apply_weighting(panel, rho)):
            return False
        levels = apply_weighting(panel, 0.0)
        return _slopes_differ(levels) and _bic_agrees(levels)
    except DataError:
        return False


def _slopes_differ(weighted: Weighted) -> bool:
    return (
        equal_slopes(panel_estimates(weighted.products, weighted.unit_weights, unbiased=True)).pvalue < DEPARTURE_LEVEL
    )


def _bic_agrees(weighted: Weighted) -> bool:
    """In levels, the test alone rejects on up to a fifth of trending series whose slopes are equal."""
    units = panel_estimates(weighted.products, weighted.unit_weights).for_search
    one, two = (Maxima(Budget(DEFAULT_STARTS, MAX_ITER, 0).search(units, count)) for count in (1, 2))
    return one.has_spread or two.bic < one.bic
