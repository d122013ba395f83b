"""The half-panel jackknife of Dhaene and Jochmans (2015)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import DataError
from gpanel.panel import Panel
from gpanel.regression.ols import LeastSquares
from gpanel.regression.products import Products


def jackknife(fit: LeastSquares, regress: Callable[[Products, Ints], LeastSquares]) -> Floats:
    """Twice the coefficients less their mean over the two halves; NaN where a half does not determine one.

    ``regress`` fits a half, given which of the units it holds.
    """
    panel = fit.panel
    early = _first_halves(panel)
    if not early.any():
        raise DataError("The jackknife splits each entity's series in time, and none has more than a single period.")
    corrected = 2 * fit.coefficients.vector
    for rows in (early, ~early):
        half, units = panel.take_rows(rows)
        estimate = regress(Products.build(half), units)
        corrected -= estimate.coefficients.vector / 2
    return corrected


def _first_halves(panel: Panel) -> Bools:
    """The rows in the first ⌊T/2⌋ periods of their entity's own span of T periods.

    The bias is of order 1/T in each entity's own T, so it doubles only if every entity is halved.
    """
    entities = panel.entities
    position = np.searchsorted(panel.used_periods, panel.period)
    first = position[entities.starts]
    span = position[entities.bounds[1:] - 1] - first + 1
    return np.asarray(position < entities.spread(first + span // 2))
