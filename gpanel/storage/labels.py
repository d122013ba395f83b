"""Labels and indexes as JSON values and plain arrays."""

from __future__ import annotations

import datetime as dt
import re
import uuid
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from gpanel.exceptions import FileFormatError, show
from gpanel.intake.formula.lags import take
from gpanel.intake.table.labels import plain_index

# pandas 2.2 renamed these period frequencies. Files hold the new names.
_RENAMED = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def _rename_frequency(frequency: str, names: dict[str, str]) -> str:
    return re.sub(r"[A-Za-z]+", lambda found: names.get(found[0], found[0]), frequency, count=1)


def _period(ordinal: int, frequency: str) -> pd.Period:
    try:
        return pd.Period(ordinal=ordinal, freq=frequency)
    except ValueError:
        return pd.Period(
            ordinal=ordinal, freq=_rename_frequency(frequency, {new: old for old, new in _RENAMED.items()})
        )


def _zone(zone: Any) -> str | None:
    """The zone's name, or UTC if it has none that can be looked up; the instants stay the same."""
    if zone is None:
        return None
    name = str(zone).rpartition("zoneinfo/")[2].removesuffix("')")
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        return "UTC"
    return name


def write_label(label: Any) -> Any:
    """A JSON scalar, or a list whose first entry names the type."""
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    if label is pd.NA or label is pd.NaT:
        return None
    if label is None or isinstance(label, bool | int | float | str):
        return label
    if isinstance(label, tuple):
        return ["tuple", *map(write_label, label)]
    if isinstance(label, pd.Period):
        return ["period", label.ordinal, _rename_frequency(label.freqstr, _RENAMED)]
    if isinstance(label, pd.Interval):
        return ["interval", write_label(label.left), write_label(label.right), label.closed]
    if isinstance(label, dt.datetime):
        return ["timestamp", label.isoformat(), _zone(label.tzinfo)]
    if isinstance(label, dt.timedelta):
        return ["duration", pd.Timedelta(label).value]
    for kind, name in ((dt.date, "date"), (dt.time, "time"), (Decimal, "decimal"), (uuid.UUID, "uuid")):
        if isinstance(label, kind):
            return [name, str(label)]
    if isinstance(label, bytes):
        return ["bytes", label.hex()]
    raise FileFormatError(
        f"The label {show(label)} is a {type(label).__name__}, which cannot be saved. Use text, numbers or dates."
    )


_READERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: tuple(map(read_label, items)),
    "period": _period,
    "interval": lambda left, right, closed: pd.Interval(read_label(left), read_label(right), closed),
    "timestamp": lambda text, zone: pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone),
    "duration": pd.Timedelta,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "decimal": Decimal,
    "uuid": uuid.UUID,
    "bytes": bytes.fromhex,
}


def read_label(entry: Any) -> Any:
    return _READERS[entry[0]](*entry[1:]) if isinstance(entry, list) else entry


def write_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {
            "levels": [write_index(level) for level in index.levels],
            "codes": list(map(np.asarray, index.codes)),
        }
    entry: dict[str, Any] = {"name": write_label(index.name)}
    if isinstance(index, pd.RangeIndex):
        return {**entry, "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        return {
            **entry,
            "categories": write_index(index.categories),
            "codes": index.codes,
            "ordered": index.ordered,
        }
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return {**entry, "values": index.tz_convert(None).to_numpy(), "zone": _zone(index.tz)}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufMm":
        return {**entry, "values": index.to_numpy()}
    codes, labels = pd.factorize(index, use_na_sentinel=False)
    return {**entry, "labels": [write_label(label) for label in labels], "codes": codes}


def read_index(entry: dict[str, Any]) -> pd.Index:
    if "levels" in entry:
        levels = [read_index(level) for level in entry["levels"]]
        return pd.MultiIndex(levels, entry["codes"], names=[level.name for level in levels])
    if "range" in entry:
        index = pd.RangeIndex(*entry["range"])
    elif "categories" in entry:
        index = pd.Index(pd.Categorical.from_codes(entry["codes"], read_index(entry["categories"]), entry["ordered"]))
    elif "labels" in entry:
        index = plain_index(map(read_label, entry["labels"]))[entry["codes"]]
    else:
        index = pd.Index(entry["values"])
    if "zone" in entry:
        index = index.tz_localize("UTC").tz_convert(entry["zone"])
    return pd.Index(index, name=read_label(entry["name"]))


def write_column(column: pd.Series) -> dict[str, Any]:
    """A column with missing values: floats as they are, and anything else as codes into its distinct values."""
    if column.dtype.kind == "f":
        return {"floats": column.to_numpy(dtype=float, na_value=np.nan)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        return {"categorical": write_index(pd.CategoricalIndex(column))}
    codes, distinct = pd.factorize(column)
    return {"codes": codes, "distinct": write_index(plain_index(distinct))}


def read_column(entry: dict[str, Any]) -> pd.Series:
    if "floats" in entry:
        return pd.Series(entry["floats"])
    if "categorical" in entry:
        return pd.Series(read_index(entry["categorical"]))
    return take(read_index(entry["distinct"]).to_frame(), entry["codes"])[0]
