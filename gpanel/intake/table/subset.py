"""``subset=``: the rows that it chooses, and the periods that it leaves as gaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Ints
from gpanel.exceptions import DataError, listing
from gpanel.intake.table.calendar import Calendar, read_calendar
from gpanel.intake.table.frames import InputTable, align, to_pandas
from gpanel.intake.table.labels import factorize, plain_index


@dataclass(frozen=True, eq=False)
class Subset:
    """The rows ``keep`` of the table ``whole``."""

    whole: InputTable
    keep: Bools

    @classmethod
    def read(cls, whole: InputTable, subset: Any) -> Subset:
        """From a mask or index labels."""
        if np.ndim(subset) != 1:
            raise DataError("subset takes a boolean mask, such as data['year'] > 1990, or a list of index labels.")
        if pd.api.types.infer_dtype(to_pandas(subset)) == "boolean":
            mask = align(subset, whole.index, "subset")
            if mask.isna().any():
                raise DataError("subset has missing values. Say what they mean, for example with .fillna(False).")
            keep = mask.to_numpy(dtype=bool)
        else:
            labels = pd.Index(list(subset))
            if labels.has_duplicates:
                raise DataError("subset repeats index labels. If it is a mask of 0 and 1, use subset.astype(bool).")
            if len(unknown := labels[~labels.isin(whole.index)]):
                raise DataError(f"subset has labels that the data's index lacks: {listing(unknown)}.")
            keep = whole.index.isin(labels)
        if not keep.any():
            raise DataError("The sample is empty: subset keeps no row.")
        return cls(whole, keep)

    def table(self) -> InputTable:
        return InputTable(self.whole.frame[self.keep])

    def arguments(self, per_row: Sequence[Any]) -> list[Any]:
        """The same rows of any arrays among ``per_row``; names of columns stay as they are."""
        named = (str, int, tuple, type(None))
        index = self.whole.index
        return [each if isinstance(each, named) else align(each, index, "An argument")[self.keep] for each in per_row]


@dataclass(frozen=True, eq=False)
class WholeTime:
    """The time column of the whole table, and the rows of it that a subset keeps.

    ``has_lags`` says whether the formula counts periods, with ``lag`` or ``diff``.
    """

    column: pd.Series
    keep: Bools
    has_lags: bool = True

    def calendar(self) -> tuple[Ints, Calendar]:
        """Each kept row's period, on a calendar with every period of the table from their first to their last.

        Earlier and later periods separate no two rows. Without them, a span of periods is the same as a shorter table.
        Unless lags count them, so are every second or fifth period: that is a panel of a lower frequency, in which
        bandwidths and tests of serial correlation must find neighbouring rows one step apart.
        """
        own_period, own = read_calendar(self.column[self.keep])
        if not len(own.labels):
            return own_period, own
        whole = _ordered(self.column)
        if whole is None and own.doubt is None:
            whole = _ordered(self.column.where(self.keep | self._lies_within(own)))
        if whole is None:
            return own_period, own
        period = whole[0][self.keep]
        first = period[period >= 0].min()
        step = 1 if self.has_lags else max(int(np.gcd.reduce(period[period >= 0] - first)), 1)
        period = np.where(period >= 0, (period - first) // step, period)
        if own.doubt is None and np.array_equal(period, own_period):
            return own_period, own
        labels = whole[1].labels[first::step][: period.max() + 1]
        return period, replace(whole[1], labels=plain_index(labels, labels.name))

    def _lies_within(self, own: Calendar) -> Bools:
        """The rows whose period is certainly inside the span of ``own``, and no label such as "Total"."""
        codes, labels = factorize(self.column)
        inside = np.zeros(len(labels) + 1, dtype=bool)
        for code in np.flatnonzero(~labels.isin(own.labels)):
            three = _ordered(pd.Series([own.labels[0], labels[code], own.labels[-1]]))
            inside[code] = three is not None and three[0].tolist() == [0, 1, 2]
        return inside[codes]


def _ordered(column: pd.Series) -> tuple[Ints, Calendar] | None:
    """The column's calendar, if it has one of certain order."""
    try:
        period, calendar = read_calendar(column)
    except DataError:
        return None
    return (period, calendar) if calendar.doubt is None else None
