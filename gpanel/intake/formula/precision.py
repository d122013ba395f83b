"""How much of a regressor is the rounding of single-precision data, as Stata stores it by default.

Terms that are collinear in truth differ by that rounding, far more than by the rounding of the computation.
To see what it does to a term, the term is computed again from columns that are moved by one last digit.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Floats, Ints
from gpanel.intake.formula.coding import Column
from gpanel.intake.formula.expressions import Evaluator
from gpanel.intake.formula.factors import Factor
from gpanel.intake.table.columns import as_floats

_FIRST_ROWS = 256  # enough to show that a column has double precision
_JUMP = 1e-3  # of a regressor's spread: a larger change is a threshold being crossed, not rounding


def rounding_variances(
    evaluator: Evaluator, factors: Mapping[str, Factor], columns: Sequence[Column], rows: Ints | slice, values: Floats
) -> Floats | None:
    """For each of ``columns``, whose ``values`` are built, the mean square of its rounding; None if there is none."""
    codes = {code for column in columns for code, _ in column.parts if factors[code].levels is None}
    read = {name: series for code in codes for name, series in evaluator.columns_read[code].items()}
    nudged = {name: moved for name, series in read.items() if (moved := _nudged(series)) is not None}
    if not nudged:
        return None
    again = evaluator.on_columns(nudged)
    moved_factors = dict(factors)
    for code in codes:
        if nudged.keys() & evaluator.columns_read[code].keys():
            moved_factors[code] = again.evaluate_like(code, factors[code])
    variances = np.zeros(len(columns))
    moved = np.empty(values.shape[1])
    for index, column in enumerate(columns):
        column.build(moved_factors, rows, moved)
        change = np.abs(moved - values[index])
        variances[index] = np.mean(np.where(change <= _JUMP * values[index].std(), change, 0.0) ** 2)
    return variances


def is_single(values: Floats) -> bool:
    """Whether these are rounded single-precision numbers."""
    return _nudged(pd.Series(values, copy=False)) is not None


def _nudged(series: pd.Series) -> Floats | None:
    """The column with each value moved by its last digit, or None unless it holds rounded single-precision numbers."""
    if series.dtype.kind != "f":
        return None
    for part in (series.iloc[:_FIRST_ROWS], series):
        values: Any = as_floats(part)
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        if not np.array_equal(single, values, equal_nan=True):
            return None
    if np.array_equal(np.rint(values), values, equal_nan=True) and np.nanmax(np.abs(values), initial=0) < 2**24:
        return None  # years and counts are exact
    # The direction comes from the value's own last bit, so that the order of the rows does not matter.
    direction = 1.0 - 2.0 * (single.view(np.uint32) & 1)
    return np.asarray(values * (1 + np.finfo(np.float32).eps * direction))
