"""An offset or exposure: a column, an expression as in a formula, one number, or a value for each row."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from gpanel._typing import Floats
from gpanel.exceptions import DataError
from gpanel.intake.formula.expressions import Evaluator
from gpanel.intake.table.columns import require_floats


def read_offset(evaluator: Evaluator, given: Any, role: str) -> Floats:
    """Its value in every row of the table, with NaN where it is missing."""
    source = evaluator.source
    is_column = isinstance(given, str | int | tuple) and given in source
    if isinstance(given, Real) and not is_column:
        return np.full(len(source), float(given))
    if is_column or not isinstance(given, str) or given.isidentifier():
        column = source.resolve(given, role)
        return require_floats(column, str(column.name), f"The {role} column")
    factor = evaluator.evaluate(given, "numeric")
    if factor.levels is not None or factor.values.shape[1] != 1:
        raise DataError(f"{role}={given!r} must give one number for each row.")
    return np.where(factor.missing, np.nan, factor.values[:, 0])
