"""Deciding whether a column holds numbers."""

from __future__ import annotations

import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Floats
from gpanel.exceptions import DataError, listing, show

# Digits with any of the marks that spreadsheets put in and around a number.
_NUMBER_LIKE = re.compile(
    r"[(\s'=\"<>~]*[-+−–]?[$€£¥]?\s*[-+−]?[.,]?\d[\d\s.,'’_]*([eE][-+]?\d+)?\s*[%$€£¥]?[-)\s\"*]*"
)
_FRACTION = re.compile(r"\d[.,]\d")
_MISSING_MARKS = re.compile(r"|\.+|\.[a-z]|[-–—?*]+|n/?a|n\.a\.|nan|null|none|<na>|missing|#.*", re.IGNORECASE)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal | np.bool_)


def holds_booleans(series: pd.Series) -> bool:
    if series.dtype == object:
        return bool(pd.api.types.infer_dtype(series.dropna()) == "boolean")
    return bool(series.dtype.kind == "b")


def quiet(values: Any) -> Any:
    """Floats with NumPy's own NaN for every other; anything else as it is.

    R's NA is a signalling NaN. Any arithmetic on one, even a change of precision, is reported as an invalid operation.
    """
    if isinstance(values, pd.DataFrame):
        frame = values.copy(deep=False)
        for place, (_, column) in enumerate(values.items()):
            if (quieted := quiet(column)) is not column:
                frame.isetitem(place, quieted.to_numpy())
        return frame
    if isinstance(values, float | np.floating):
        return type(values)("nan") if np.isnan(values) else values
    if isinstance(values, list):
        return [quiet(each) for each in values] if any(isinstance(v, float) and v != v for v in values) else values
    dtype = getattr(values, "dtype", None)
    if not isinstance(values, pd.Series | np.ndarray) or not isinstance(dtype, np.dtype) or dtype.kind != "f":
        return values
    missing = np.isnan(np.asarray(values))
    if not missing.any():
        return values
    values = values.copy()
    values[missing] = np.nan
    return values


def as_floats(series: pd.Series) -> Floats | None:
    """The values as float64 with NaN for missing ones, or None if they are not all numbers or booleans."""
    kind = series.dtype.kind
    if isinstance(series.dtype, pd.CategoricalDtype):
        return None
    if kind in "biuf":
        with np.errstate(invalid="ignore"):  # widening a signalling NaN
            if isinstance(series.dtype, np.dtype):
                numbers = series.to_numpy(dtype=np.float64)
            else:
                numbers = series.astype("Float64").to_numpy(dtype=np.float64, na_value=np.nan)
        return np.asarray(quiet(numbers))
    if kind != "O":
        return None
    values = series.to_numpy(dtype=object)
    present = series.notna().to_numpy()
    if not all(map(_is_number, values[present])):
        return None
    out = np.full(len(values), np.nan)
    out[present] = values[present].astype(np.float64)
    return out


def refuse_numeric_text(series: pd.Series, name: str) -> None:
    """Raise if the column is text that is mostly numbers, which would otherwise turn into dummies."""
    if series.dtype.kind in "biufcMm":
        return
    counts = series.value_counts(sort=False)
    # A Categorical says that its values are categories, which is believable of whole numbers.
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    if all(_is_number(value) or (declared and not _FRACTION.search(str(value))) for value in counts.index):
        return
    values = [(value, count) for value, count in counts.items() if not _MISSING_MARKS.fullmatch(str(value).strip())]
    numbers = sum(count for value, count in values if _is_number(value) or _NUMBER_LIKE.fullmatch(str(value)))
    if 2 * numbers <= sum(count for _, count in values):
        return
    text = [value for value in counts.index if not _is_number(value)]
    unreadable = [value for value in text if np.isnan(pd.to_numeric(str(value), errors="coerce"))]
    raise DataError(
        f"Column {show(name)} is text but looks like numbers, such as {listing((unreadable or text)[:3])}. "
        "Convert it with pd.to_numeric, or read the file again with decimal=, thousands= or na_values=. "
        f"If the values are category codes, write C({name})."
    )


def require_floats(series: pd.Series, name: str, role: str) -> Floats:
    """The values of a column that must be numeric."""
    values = as_floats(series)
    if values is None:
        refuse_numeric_text(series, name)
        examples = [value for value in series.dropna().unique()[:1000] if not _is_number(value)][:3]
        such = f", such as {listing(examples)}" if examples else ""
        raise DataError(f"{role} {show(name)} must be numeric, but holds {series.dtype} values{such}. Convert it.")
    return values
