"""An evaluated factor of a formula: numbers, or categories with their levels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import DataError, DataWarning, FormulaError, listing, show, warn
from gpanel.intake.table.columns import as_floats, holds_booleans, refuse_numeric_text
from gpanel.intake.table.labels import factorize, in_order, plain_index, recode, sort_order

# How to read a factor's values. An outcome is numeric, so that booleans count as 0 and 1, and a
# factor of new data is what it was in the fit.
Reading = Literal["as it is", "numeric", "categorical"]

_NOT_CATEGORIES = {
    **dict.fromkeys(("datetime64", "datetime", "date", "period", "time"), "dates or times"),
    **dict.fromkeys(("timedelta64", "timedelta"), "durations"),
    "complex": "complex numbers",
}


@dataclass(frozen=True, eq=False)
class Factor:
    """Numbers as (rows, columns), or codes into ``levels``.

    ``fixed_levels`` is set where the formula gave the levels, which then stay even if unused.
    """

    values: Floats | Ints
    missing: Bools
    levels: pd.Index | None = None
    contrast: Any = None
    fixed_levels: bool = False


@dataclass(frozen=True, eq=False)
class Categories:
    """What ``C()`` returns."""

    data: Any
    contrast: Any = None
    levels: Any = None


def to_factor(code: str, value: Any, reading: Reading, column_name: str) -> Factor:
    """From a Series or DataFrame on the data's index, bare or in ``C()``. Errors blame ``column_name``."""
    explicit = isinstance(value, Categories)
    table = value.data if explicit else value
    if table.ndim == 2 and table.shape[1] == 1:
        table = table.iloc[:, 0]
    if table.ndim == 2:
        columns = [as_floats(table.iloc[:, j]) for j in range(table.shape[1])]
        if explicit or any(column is None for column in columns):
            raise FormulaError(f"The term {code} gives several columns, so they must be plain numbers.")
        values = np.column_stack([column for column in columns if column is not None])
        return Factor(values, np.isnan(values).any(axis=1))
    if explicit or reading == "categorical":
        return _categorical(code, table.rename(code), value if explicit else Categories(table))

    numbers = None if holds_booleans(table) and reading != "numeric" else as_floats(table)
    if numbers is not None:
        return Factor(numbers[:, None], np.isnan(numbers))
    refuse_numeric_text(table, column_name)
    if held := _NOT_CATEGORIES.get(pd.api.types.infer_dtype(table)):
        raise DataError(f"The term {code} holds {held}. Make it a real number, or write C({code}).")
    return _categorical(code, table.rename(code), Categories(table))


def _categorical(code: str, series: pd.Series, request: Categories) -> Factor:
    codes, found = factorize(series, blanks_are_missing=False)
    if request.levels is not None:
        levels = plain_index(request.levels, code)
        places = levels.get_indexer(found)
        if (places < 0).any():
            raise DataError(f"The term {code} has values outside its levels: {listing(found[places < 0])}.")
        codes = recode(codes, places)
    elif isinstance(series.dtype, pd.CategoricalDtype):
        levels = plain_index(series.dtype.categories, code)
        codes = recode(codes, series.dtype.categories.get_indexer(found))
    elif holds_booleans(series):
        levels = pd.Index([False, True], name=code)
        codes = recode(codes, np.array(found, dtype=int))
    else:
        codes, levels = in_order(codes, found, sort_order(found))
    fixed = request.levels is not None or holds_booleans(series)
    return Factor(codes, codes < 0, levels, request.contrast, fixed)


def with_used_levels(code: str, factor: Factor, keep: Bools) -> Factor:
    """Drop the levels that no row of the sample has. The contrast still means what it meant for all levels."""
    if factor.levels is None or factor.fixed_levels:
        return factor
    used = np.bincount(factor.values[keep], minlength=len(factor.levels)) > 0
    if used.all():
        return factor
    codes = recode(factor.values, np.where(used, np.cumsum(used) - 1, -1))
    contrast = _contrast_for_used(code, factor.contrast, factor.levels, used)
    return replace(factor, values=codes, levels=factor.levels[used], contrast=contrast)


def _contrast_for_used(code: str, contrast: Any, levels: pd.Index, used: Bools) -> Any:
    if isinstance(contrast, patsy.Treatment) and contrast.reference is not None:
        return patsy.Treatment(_base_level(code, contrast.reference, levels, used, fallback=0))
    if isinstance(contrast, patsy.Sum) and contrast.omit is not None:
        return patsy.Sum(_base_level(code, contrast.omit, levels, used, fallback=-1))
    if isinstance(contrast, patsy.Poly) and np.shape(contrast.scores) == used.shape:
        return patsy.Poly(np.asarray(contrast.scores)[used])
    if isinstance(contrast, patsy.ContrastMatrix) and len(contrast.matrix) == len(used):
        return patsy.ContrastMatrix(contrast.matrix[used], contrast.column_suffixes)
    if isinstance(contrast, list | np.ndarray) and len(contrast) == len(used):
        return np.asarray(contrast)[used]
    return contrast


def _base_level(code: str, base: Any, levels: pd.Index, used: Bools, fallback: int) -> Any:
    """The level that patsy would take for ``base``, a label or else a position; another if it has no row left."""
    labels = levels.tolist()
    if base not in labels:
        if not isinstance(base, Integral) or not -len(labels) <= int(base) < len(labels):
            raise FormulaError(f"The term {code} has no level {show(base)}. Its levels are {listing(labels)}.")
        base = labels[int(base)]
    if used[labels.index(base)]:
        return base
    substitute = levels[used].tolist()[fallback]
    warn(
        f"In {code}, the base level {show(base)} has no row in the sample. The base is {show(substitute)} instead.",
        DataWarning,
    )
    return substitute
