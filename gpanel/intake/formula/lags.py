"""``lag()``: an entity's earlier value, from the same table or, for new data, from the rows of the fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Ints
from gpanel.exceptions import DataError, DataWarning, counted, listing, warn
from gpanel.intake.table.calendar import Calendar, step_lengths
from gpanel.intake.table.keys import Keys
from gpanel.intake.table.labels import recode


@dataclass(frozen=True, eq=False)
class LagHistory:
    """What each call of ``lag`` was given, in every row of the fit's table. New data can look back on it.

    Attributes
    ----------
    entity, period
        Each row's position in ``entities`` and on the fit's calendar.
    values
        By the call's place in the formula, a table with a column for each column of its argument.
    """

    entities: pd.Index
    entity: Ints
    period: Ints
    values: dict[str, pd.DataFrame]


class Lags:
    """Lags within one table. With ``record``, it keeps their arguments for :meth:`history`."""

    def __init__(self, read_keys: Callable[[], Keys], record: bool = False) -> None:
        self._read_keys = read_keys
        self._record = record
        self._arguments: dict[str, pd.DataFrame] = {}

    @cached_property
    def keys(self) -> Keys:
        return self._read_keys()

    def earlier(self, steps: int) -> Ints:
        """For each row, the row ``steps`` periods before, or -1."""
        return self.keys.earlier(steps)

    def remembers(self, site: str) -> bool:
        """Whether the call at ``site`` has values from outside the table."""
        return False

    def shift(self, site: str, argument: pd.DataFrame | None, steps: int, undefined: Bools) -> pd.DataFrame:
        """The lag of ``argument``, which is doubtful in the rows ``undefined``, on a plain index."""
        assert argument is not None
        if self._record:
            self._arguments[site] = take(argument, np.where(undefined, -1, np.arange(len(argument))))
        return take(argument, self.earlier(steps))

    def history(self) -> LagHistory | None:
        if not self._arguments:
            return None
        return LagHistory(self.keys.entities, self.keys.entity, self.keys.period, dict(self._arguments))


def take(table: pd.DataFrame, rows: Ints) -> pd.DataFrame:
    """The rows at these positions, and missing values for -1. Integers and booleans keep their kind."""
    nullable = {"b": "boolean", "i": "Int64", "u": "UInt64"}
    columns = [column.astype(nullable.get(column.dtype.kind, column.dtype)) for _, column in table.items()]
    return pd.DataFrame({place: column.array.take(rows, allow_fill=True) for place, column in enumerate(columns)})


class LagsFromFit(Lags):
    """A row of the new data serves first, and otherwise the fit's row of that entity and period.

    The keys must be on a calendar that holds the fit's periods too.
    """

    def __init__(self, read_keys: Callable[[], Keys], calendar: Calendar, history: LagHistory | None) -> None:
        super().__init__(read_keys)
        self._calendar = calendar
        self._history = history
        self._forgotten: list[Ints] = []
        self._skipped: list[Bools] = []

    def earlier(self, steps: int) -> Ints:
        return self.keys.find(self.keys.entity, self._target(steps))

    def remembers(self, site: str) -> bool:
        return self._history is not None and site in self._history.values

    def shift(self, site: str, argument: pd.DataFrame | None, steps: int, undefined: Bools) -> pd.DataFrame:
        target = self._target(steps)
        rows = self.earlier(steps)
        fit_period = recode(target, self._in_fit)
        beyond = self.keys.period - steps
        self._skipped.append((target < 0) & (self.keys.period >= 0) & (beyond >= 0) & (beyond < len(self._times)))
        if self._history is None or site not in self._history.values:
            assert argument is not None
            self._forgotten.append(np.where(np.isin(target, self.keys.period), -1, fit_period))
            return take(argument, rows)

        history = self._history
        past = Keys(history.entity, history.period, history.entity, history.entities, self._calendar, history.entities)
        past_rows = past.find(recode(self.keys.entity, history.entities.get_indexer(self.keys.entities)), fit_period)
        remembered = history.values[site]
        if argument is None or not (rows >= 0).any():
            return take(remembered, past_rows)
        from_past = (rows < 0) & (past_rows >= 0)
        if not from_past.any():
            return take(argument, rows)
        both = pd.concat([take(argument, np.arange(len(argument))), take(remembered, past_rows[from_past])])
        rows[from_past] = len(argument) + np.arange(from_past.sum())
        return take(both, rows)

    def report(self) -> None:
        """Say why lags are missing that the user may have expected."""
        if n_skipped := int(np.any(self._skipped, axis=0).sum()):
            warn(
                f"The prediction is NaN in {counted(n_skipped, 'row')} whose lag lies in a period that neither the "
                "fit nor the new data has.",
                DataWarning,
            )
        periods = np.array(self._forgotten)
        lacking = (periods >= 0).any(axis=0)
        if not lacking.any():
            return
        message = (
            f"lag() needs earlier rows for {counted(int(lacking.sum()), 'row')} of the new data, and this result no "
            "longer holds the fit's own, as after remove_data(). Add the rows of the periods "
            f"{listing(self._calendar.labels[np.unique(periods[periods >= 0])])} to the new data."
        )
        if lacking.all():
            raise DataError(message)
        warn(message, DataWarning)

    @cached_property
    def _in_fit(self) -> Ints:
        """Each period's position on the fit's calendar, or -1."""
        return np.asarray(self._calendar.labels.get_indexer(self.keys.calendar.labels))

    @cached_property
    def _times(self) -> Ints:
        """Each period's number, with room for periods that lie between the fit's and new ones but occur in neither."""
        steps = step_lengths(self.keys.calendar.labels)
        within_fit = (self._in_fit[:-1] >= 0) & (self._in_fit[1:] >= 0)
        if (steps[within_fit] > 1).any():
            steps[:] = 1  # the fit counted periods and not time, and so must this
        return np.concatenate([[0], np.cumsum(steps)])

    def _target(self, steps: int) -> Ints:
        """For each row, the period ``steps`` before its own, or -1."""
        self.keys.calendar.require_order("lag()")
        return recode(self.keys.period, pd.Index(self._times).get_indexer(self._times - steps))
