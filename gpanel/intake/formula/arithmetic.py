"""Arithmetic that must not go wrong in silence: integers that wrap, and comparisons with missing values."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools

_OVERFLOWS = 2.0**63
_EXACT_AS_FLOAT = 2**53
_SMALL = 3  # no ordinary power of so small a number overflows
_MOST_ENUMERATED = 4  # undefined comparisons whose outcomes are all tried


def widened(series: pd.Series) -> pd.Series:
    """A column of any integer type in 64 bits, so that Stata's bytes can be squared or subtracted."""
    if series.dtype.kind == "u" and series.max() >= _OVERFLOWS:
        return series
    return series.astype("Int64" if series.hasnans else np.int64)


def without_overflow(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """The function's value, or its value for floats if its integer arguments overflow in it."""
    value = function(*arguments, **options)
    inputs = [each for each in (getattr(function, "__self__", None), *arguments) if _holds_integers(each)]
    if not inputs or _kind(value) not in "iuf" or (isinstance(function, np.ufunc) and _kind(value) == "f"):
        return value

    def call_with(convert: Callable[[Any], Any]) -> Any:
        owner = getattr(function, "__self__", None)
        target = getattr(convert(owner), function.__name__) if _holds_integers(owner) else function
        with np.errstate(all="ignore"):
            return target(*(convert(each) if _holds_integers(each) else each for each in arguments), **options)

    try:
        for_floats = call_with(lambda values: values.astype(float))
        if _agree(value, for_floats):
            return value
        if (np.abs(_floats(for_floats)) >= _OVERFLOWS).any():
            return for_floats
        if any((np.abs(_floats(each)) > _EXACT_AS_FLOAT).any() for each in inputs):
            return value  # the floats lost digits
        # An overflow inside the function need not show in its value. If it treats small integers
        # and floats alike, nothing else explains the difference.
        small = call_with(lambda values: values.clip(-_SMALL, _SMALL))
        small_floats = call_with(lambda values: values.clip(-_SMALL, _SMALL).astype(float))
        return for_floats if _agree(small, small_floats) else value
    except Exception:
        return value  # the function is meant for integers


def _kind(value: Any) -> str:
    return str(value.dtype.kind) if isinstance(value, pd.Series | np.ndarray) else "O"


def _holds_integers(value: Any) -> bool:
    return _kind(value) in "iu"


def _floats(values: Any) -> np.ndarray:
    return values.to_numpy(dtype=float, na_value=np.nan) if isinstance(values, pd.Series) else np.asarray(values, float)


def _agree(first: Any, second: Any) -> bool:
    return bool(np.allclose(_floats(first), _floats(second), rtol=1e-9, atol=0, equal_nan=True))


# Comparisons with missing values.
#
# NumPy makes ``x > 0`` False where x is missing, which would code such a row as a 0. Here the comparison is
# undefined instead, and a row is missing if the term's value depends on how it would have come out. So
# ``np.where(x > 0, 1, 0)`` is missing with x, and ``np.where(x.isna(), 0, x > 0)`` is not.


class Comparisons:
    """The comparisons of one evaluation of a term, each known by its number.

    Attributes
    ----------
    assumed
        What an undefined comparison gives; by default False.
    undefined_at
        The comparisons that met a missing value.
    rows
        The rows that such a value can reach.
    """

    def __init__(self, n_rows: int, assumed: Mapping[int, bool]) -> None:
        self.assumed = assumed
        self.undefined_at: set[int] = set()
        self.rows = np.zeros(n_rows, dtype=bool)

    def compare(self, number: int, operator: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
        result = operator(left, right)
        if not self._by_row(result):
            return result
        undefined = np.zeros_like(self.rows)
        for side in filter(self._by_row, (left, right)):
            undefined |= np.asarray(pd.isna(side))
        if not undefined.any():
            return result
        self.undefined_at.add(number)
        self.rows = self.rows | undefined
        known = pd.Series(result).to_numpy(dtype=bool, na_value=False)
        filled = np.where(undefined, self.assumed.get(number, False), known)
        return pd.Series(filled, index=result.index) if isinstance(result, pd.Series) else filled

    def other_outcomes(self) -> Iterator[dict[int, bool]]:
        """The other ways in which the undefined comparisons could have come out."""
        numbers = sorted(self.undefined_at)
        sizes = range(1, len(numbers) + 1) if len(numbers) <= _MOST_ENUMERATED else (1, 2, len(numbers))
        for size in sizes:
            for true in itertools.combinations(numbers, size):
                yield dict.fromkeys(true, True)

    def _by_row(self, value: Any) -> bool:
        return isinstance(value, pd.Series | np.ndarray) and value.shape == self.rows.shape


def differ(first: pd.Series | pd.DataFrame, second: pd.Series | pd.DataFrame, rows: Bools) -> Bools:
    """Those of ``rows`` in which two values of a term are not the same."""
    out = np.zeros_like(rows)
    one, other = (pd.DataFrame(table)[rows].to_numpy(dtype=object, na_value=None) for table in (first, second))
    out[rows] = (one != other).any(axis=1) if one.shape == other.shape else True
    return out
