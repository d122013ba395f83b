"""The entity, period and unit of every row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Ints
from gpanel.exceptions import DataError, counted, show
from gpanel.intake.table.calendar import NO_TIME, Calendar, read_calendar
from gpanel.intake.table.frames import InputTable
from gpanel.intake.table.labels import encode
from gpanel.intake.table.subset import WholeTime


@dataclass(frozen=True, eq=False)
class Keys:
    """Codes for each row of the input, with -1 for a missing label, and the labels they point to."""

    entity: Ints
    period: Ints
    unit: Ints
    entities: pd.Index
    calendar: Calendar
    units: pd.Index

    @property
    def nested(self) -> bool:
        return self.unit is not self.entity

    @property
    def complete(self) -> Bools:
        return (self.entity >= 0) & (self.period >= 0) & (self.unit >= 0)

    def cells(self) -> Ints:
        """One number for each (entity, period), ascending in both."""
        return self.entity.astype(np.int64) * len(self.calendar.labels) + self.period

    @cached_property
    def order(self) -> Ints:
        """The rows that have an entity and a period, sorted by them."""
        cells = self.cells()
        placed = (self.entity >= 0) & (self.period >= 0)
        rows = np.flatnonzero(placed)
        if len(rows) < len(cells):
            cells = cells[rows]
        if (cells[1:] > cells[:-1]).all():
            return rows
        size = len(self.entities) * len(self.calendar.labels)
        if size <= 4 * len(rows):
            # A nearly full grid sorts by placing each row in its cell.
            grid = np.full(size, -1)
            grid[cells] = rows
            if len(grid := grid[grid >= 0]) == len(rows):
                return grid
        order = np.argsort(cells, kind="stable")
        repeats = np.flatnonzero(np.diff(cells[order]) == 0)
        if len(repeats):
            raise DataError(self._repeated(rows[order[repeats[0]]], len(repeats)))
        return rows[order]

    def earlier(self, lag: int) -> Ints:
        """For each row, the row of the same entity ``lag`` periods before on the calendar, or -1."""
        self.calendar.require_order("lag()")
        period = np.where(self.period >= 0, self.period.astype(np.int64) - lag, -1)
        return self.find(self.entity, period)

    def find(self, entity: Ints, period: Ints) -> Ints:
        """The row of each (entity, period), or -1."""
        n_periods = len(self.calendar.labels)
        order = self.order
        if not len(order):
            return np.full(len(entity), -1)
        cells = self.cells()[order]
        wanted = entity.astype(np.int64) * n_periods + period
        found = np.minimum(np.searchsorted(cells, wanted), len(cells) - 1)
        exists = (cells[found] == wanted) & (entity >= 0) & (period >= 0) & (period < n_periods)
        return np.where(exists, order[found], -1)

    def _repeated(self, row: int, count: int) -> str:
        entity = self.entities
        time = self.calendar.labels
        return (
            f"Each (entity, time) pair must occur once, but {entity.name}={show(entity[self.entity[row]])}, "
            f"{time.name}={show(time[self.period[row]])} is repeated ({counted(count, 'duplicate row')} in all). "
            "If the rows are different series inside one unit, such as counties in a state, name the series "
            "in entity= and the unit in unit=. Otherwise drop or aggregate the duplicates."
        )


def key_columns(source: InputTable, entity: Any, time: Any) -> tuple[pd.Series, pd.Series]:
    """The entity and time columns; a two-level index supplies those that are not named.

    Without either, the rows have no time, and each entity's are numbered.
    """
    if entity is not None and (
        source.index.nlevels != 2 if time is None else isinstance(time, str) and time == NO_TIME
    ):
        column = source.resolve(entity, "entity")
        return column, row_numbers(column)
    columns = {role: source.resolve(v, role) for role, v in (("entity", entity), ("time", time)) if v is not None}
    if len(columns) < 2:
        if source.index.nlevels != 2:
            absent = " and ".join(f"{role}=" for role in ("entity", "time") if role not in columns)
            raise DataError(
                f"The panel keys are not given. Name the columns in {absent}, or give the data a two-level "
                "(entity, time) index."
            )
        taken = [column.name for column in columns.values()]
        for position, role in enumerate(("entity", "time")):
            if role not in columns:
                level = source.level(position if source.index.names[position] not in taken else 1 - position)
                columns[role] = level.rename(role) if level.name is None else level
        if entity is None and time is None and _is_dated(columns["entity"]) and not _is_dated(columns["time"]):
            raise DataError(
                f"The index is read as (entity, time), but its first level, {show(columns['entity'].name)}, holds "
                "dates. Swap the levels, or name them in entity= and time=."
            )
    if isinstance(entity, str) and isinstance(time, str) and entity == time:
        raise DataError(f"entity= and time= both name {show(entity)}. They must be different columns.")
    return columns["entity"], columns["time"]


def row_numbers(entity: pd.Series) -> pd.Series:
    codes = encode(entity)[0]
    return pd.Series(pd.Series(codes).groupby(codes).cumcount().to_numpy(), entity.index, name=NO_TIME)


def _is_dated(series: pd.Series) -> bool:
    return series.dtype.kind == "M" or isinstance(series.dtype, pd.PeriodDtype)


def read_keys(source: InputTable, entity: Any, time: Any, unit: Any, whole_time: WholeTime | None = None) -> Keys:
    entity_column, time_column = key_columns(source, entity, time)
    codes, entities = encode(entity_column)
    period, calendar = read_calendar(time_column) if whole_time is None else whole_time.calendar()
    if unit is None or (isinstance(unit, str) and unit == entities.name):
        return Keys(codes, period, codes, entities, calendar, entities)
    unit_codes, units = encode(source.resolve(unit, "unit"))
    both = np.flatnonzero((codes >= 0) & (unit_codes >= 0))
    owner = np.zeros(len(entities), dtype=unit_codes.dtype)
    owner[codes[both]] = unit_codes[both]
    strays = both[owner[codes[both]] != unit_codes[both]]
    if len(strays):
        row = strays[0]
        raise DataError(
            f"An entity must lie in one unit, but {entities.name}={show(entities[codes[row]])} is in "
            f"{units.name}={show(units[unit_codes[row]])} and in {units.name}={show(units[owner[codes[row]]])}. "
            "If entity labels repeat across units, combine the two columns into one entity label."
        )
    return Keys(codes, period, unit_codes, entities, calendar, units)
