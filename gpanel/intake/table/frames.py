"""Finding columns in whatever table the user passed."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gpanel.exceptions import DataError, listing, show
from gpanel.options import suggestion


def to_pandas(data: Any) -> Any:
    """Unwrap linearmodels' PanelData and convert polars or Arrow data; leave anything else as it is."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if type(data).__name__ == "PanelData":
        return data.dataframe
    if hasattr(data, "collect") and type(data).__module__.startswith("polars"):
        data = data.collect()
    return data.to_pandas() if hasattr(data, "to_pandas") else data


def _plain_categorical(values: Any) -> Any:
    """An Arrow dictionary column as the pandas categorical that it stands for, with its levels and their order."""
    arrow_type = getattr(getattr(values, "dtype", None), "pyarrow_dtype", None)
    if not hasattr(arrow_type, "index_type"):
        return values
    return values.array.__arrow_array__().to_pandas().set_axis(values.index).rename(values.name)


def align(values: Any, index: pd.Index, what: str) -> Any:
    """A Series or DataFrame on ``index``. A pandas object is matched by label, anything else by position."""
    labelled = isinstance(values, pd.Series | pd.DataFrame) or type(values).__name__ == "PanelData"
    values = to_pandas(values)
    if labelled:
        if values.index.equals(index):
            return _plain_categorical(values)
        if values.index.is_unique and values.index.nlevels == index.nlevels and index.isin(values.index).all():
            return _plain_categorical(values.reindex(index))
        raise DataError(
            f"{what} has an index that does not match the data's, so its rows cannot be paired with them. "
            "Make it a column of the data, or pass a plain array in the data's row order."
        )
    if np.ndim(values) not in (1, 2) or len(values) != len(index):
        raise DataError(
            f"{what} must have one value for each of the {len(index):,} rows; its shape is {np.shape(values)}."
        )
    table = pd.Series(values) if np.ndim(values) == 1 else pd.DataFrame(values)
    return table.set_axis(index)


class InputTable:
    """The user's table, read only. Columns and index levels are found alike, by name."""

    def __init__(self, data: Any) -> None:
        frame = to_pandas(data)
        if isinstance(frame, Mapping):
            is_one_row = all(np.ndim(value) == 0 for value in frame.values())
            frame = pd.DataFrame([frame] if is_one_row else frame)
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"data must be a pandas, polars or Arrow table, not {type(data).__name__}.")
        if not len(frame):
            raise DataError("The sample is empty: the data has no rows.")
        # A shallow copy keeps the rows as they are now if the user later sorts or renames in place.
        self.frame = frame.copy(deep=False)
        self.index = frame.index
        self._replaced: dict[Any, pd.Series] = {}
        self.names = [*frame.columns, *(name for name in frame.index.names if name is not None)]

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: Any) -> bool:
        return name in self.names

    def column(self, name: Any, role: str = "The formula") -> pd.Series:
        if name not in self:
            raise DataError(self.unknown(name, role))
        if name in self._replaced:
            return self._replaced[name]
        found = [self.frame.iloc[:, i] for i, other in enumerate(self.frame.columns) if other == name]
        found += [self.level(i) for i, other in enumerate(self.index.names) if other == name]
        for other in found[1:]:
            if not (found[0].equals(other) or found[0].astype(object).equals(other.astype(object))):
                raise DataError(
                    f"{role} names {show(name)}, but the data has {len(found)} columns or index levels of that "
                    "name, with different values. Rename or drop all but one."
                )
        return _plain_categorical(found[0])

    def with_columns(self, values: Mapping[Any, Any]) -> InputTable:
        """The same table with other values in some columns."""
        table = copy.copy(self)
        table._replaced = {name: pd.Series(column, index=self.index, name=name) for name, column in values.items()}
        return table

    def level(self, position: int) -> pd.Series:
        values = self.index.get_level_values(position)
        return _plain_categorical(pd.Series(values, index=self.index, name=values.name, copy=False))

    def resolve(self, value: Any, role: str) -> pd.Series:
        """A column by name, or one value per row given directly."""
        if isinstance(value, str | int | tuple):
            return self.column(value, f"{role}=")
        series = align(value, self.index, role)
        if series.ndim == 2:
            if series.shape[1] != 1:
                raise DataError(f"{role} must be a single column; it has {series.shape[1]}.")
            series = series.iloc[:, 0]
        return series if isinstance(series.name, str) else series.rename(role)

    def unknown(self, name: Any, role: str) -> str:
        hint = suggestion(name, self.names) or f" The data has {listing(self.names)}."
        if len(self.frame.columns) == 1 and any(mark in str(self.frame.columns[0]) for mark in ";\t|,"):
            hint = f" Its only column is {show(self.frame.columns[0])}: read the file with the right sep=."
        elif sum(str(other).startswith("Unnamed: ") for other in self.names) > 1:
            hint += " Columns called 'Unnamed' suggest a title above the header: see skiprows= or header=."
        return f"{role} names {show(name)}, which is not a column or index level of the data.{hint}"

    def row(self, position: int) -> str:
        return f"row {show(self.index[position])}"
