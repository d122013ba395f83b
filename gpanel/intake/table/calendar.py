"""The calendar: the data's periods, in order."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Floats, Ints
from gpanel.exceptions import DataError, DataWarning, show, warn
from gpanel.intake.table.dates import MisleadingOrder, UncertainOrder, time_keys
from gpanel.intake.table.labels import factorize, in_order, recode, sort_order

NO_TIME = "(no time)"  # the name of a calendar that only numbers each entity's rows

_MIXED_LAGS = "A lag goes back one period of the data, so lags have mixed lengths."
_ALIKE = 1.5  # steps within this ratio are even: months of 28 to 31 days, or a week that a holiday shortens
_PARTS_OF_A_YEAR = (2, 4, 12, 52, 53)
_LONGEST_CLOSURE = 12  # days from one trading day to the next
_YEARS = (1000, 2999)


@dataclass(frozen=True, eq=False)
class Calendar:
    """One label for each period. If ``doubt`` is set, their order is arbitrary, and it says why."""

    labels: pd.Index
    doubt: str | None = None

    @property
    def exists(self) -> bool:
        return self.labels.name != NO_TIME

    def require_periods(self, purpose: str) -> None:
        if not self.exists:
            raise DataError(f"{purpose} needs periods, and the model has no time column. Name one in time=.")

    def require_order_if_dated(self, purpose: str) -> None:
        """For what allows for serial correlation, which rows without a time cannot have."""
        if self.exists:
            self.require_order(purpose)

    def require_order(self, purpose: str) -> None:
        self.require_periods(purpose)
        if self.doubt is not None:
            raise DataError(
                f"{purpose} needs the order of the periods, and the time column {show(self.labels.name)} has no "
                f"certain order: {self.doubt}. Convert it with pd.to_datetime(..., format=...), or make it "
                "numbers or an ordered Categorical."
            )

    def warn_of_uneven_steps(self, consequence: str = _MIXED_LAGS) -> None:
        steps = step_lengths(self.labels)
        if (steps > 1).any():
            short, long = (
                f"{show(self.labels[at])} to {show(self.labels[at + 1])}" for at in (steps.argmin(), steps.argmax())
            )
            warn(
                f"The periods of {show(self.labels.name)} have uneven steps, such as {short} and {long}. "
                f"{consequence} To make a gap count, add a row with missing values for each absent period.",
                DataWarning,
            )


def read_calendar(series: pd.Series) -> tuple[Ints, Calendar]:
    """Each row's position on the calendar, or -1, and the calendar."""
    if series.name == NO_TIME:
        codes = series.to_numpy()
        return codes, Calendar(pd.RangeIndex(codes.max(initial=0) + 1, name=NO_TIME), "there is none")
    codes, labels = factorize(series)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        codes, labels = in_order(codes, labels, np.argsort(dtype.categories.get_indexer(labels)))
        return codes, Calendar(labels, _alphabetical_doubt(labels))
    codes, labels = in_order(codes, labels, sort_order(labels))
    if labels.dtype.kind in "iuf" and not np.isfinite(labels.to_numpy(dtype=float)).all():
        raise DataError(f"The time column {show(series.name)} holds an infinite value. Correct or drop those rows.")
    if len(labels) < 2 or not _is_text(labels):
        return codes, Calendar(labels)
    try:
        keys = time_keys(labels.tolist())
    except UncertainOrder as doubt:
        return codes, Calendar(labels, str(doubt))
    position = {key: place for place, key in enumerate(sorted(set(keys)))}
    places = np.array([position[key] for key in keys])
    return recode(codes, places), Calendar(labels[np.unique(places, return_index=True)[1]])


def _is_text(labels: pd.Index) -> bool:
    """Whether the labels must be parsed, since they are text or of mixed types."""
    if labels.dtype.kind != "O" or isinstance(labels, pd.PeriodIndex | pd.IntervalIndex):
        return False
    return labels.inferred_type == "string" or len({type(label) for label in labels}) > 1


def _alphabetical_doubt(labels: pd.Index) -> str | None:
    """``as_ordered()`` puts text in alphabetical order; doubt that order where the text says otherwise."""
    if len(labels) < 3 or labels.inferred_type != "string" or not labels.is_monotonic_increasing:
        return None
    try:
        keys = time_keys(labels.tolist())
    except MisleadingOrder as doubt:
        return f"its categories are in alphabetical order, and {doubt}"
    except UncertainOrder:
        return None
    for place in range(1, len(keys)):
        if keys[place] < keys[place - 1]:
            return (
                f"its categories are in alphabetical order, with {show(labels[place - 1])} before {show(labels[place])}"
            )
    return None


# How far apart the periods of a calendar are. Lags count periods, so uneven steps make lags of mixed length.


def step_lengths(labels: pd.Index) -> Ints:
    """Each step between ordered periods, in multiples of the shortest; all 1 if they are even or have no scale.

    Labels such as 199012 and 199101 can be read in several ways, and the most even reading counts.
    """
    if len(labels) < 3:
        return np.ones(max(len(labels) - 1, 0), dtype=int)
    readings = [_multiples(times) for times in _readings(labels) if (np.diff(times) > 0).all()]
    return min(readings, key=lambda steps: int((steps - 1).sum()), default=np.ones(len(labels) - 1, dtype=int))


def _multiples(times: Floats) -> Ints:
    ratios = np.diff(times) / np.diff(times).min()
    return np.where(ratios < _ALIKE, 1, np.rint(np.minimum(ratios, 2**30))).astype(int)


def _readings(labels: pd.Index) -> Iterator[Floats]:
    """The periods as numbers, in each way that their labels allow."""
    if isinstance(labels, pd.PeriodIndex):
        yield labels.asi8.astype(float)
        if labels.freqstr == "D":
            yield from _dates(labels.to_timestamp())
    elif labels.dtype.kind == "m":
        yield labels.total_seconds().to_numpy()
    elif labels.dtype.kind in "iuf":
        yield from _numbers(labels.to_numpy(dtype=float))
    elif all(isinstance(label, dt.date) for label in labels):
        yield from _dates(labels)
    else:
        yield from _texts(labels)


def _texts(labels: pd.Index) -> Iterator[Floats]:
    try:
        keys = time_keys(labels.tolist())
    except UncertainOrder:
        return
    if isinstance(keys[0], dt.datetime):
        yield from _dates(keys)
    elif not isinstance(keys[0], tuple):
        yield from _numbers(np.array(keys, dtype=float))
    else:
        # A kind of period comes first, and then a count, or a year and a part of it.
        numbers = np.array([key[1:] for key in keys], dtype=float).T
        yield from _numbers(numbers[0])
        if len(numbers) == 2:
            yield from _years_and_parts(*numbers)


def _numbers(values: Floats) -> Iterator[Floats]:
    yield values
    # 1990.4, 1990.12, 19904 and 199012 may each hold a year and a part of it.
    for scale, size in ((10, 10), (100, 100), (1, 10), (1, 100)):
        years, parts = np.divmod(np.rint(values * scale), size)
        if _YEARS[0] <= years.min() and years.max() <= _YEARS[1]:
            yield from _years_and_parts(years, parts)
    if _YEARS[0] <= values.min() // 10_000 and values.max() // 10_000 <= _YEARS[1]:
        dates = pd.to_datetime([f"{value:.0f}" for value in values], format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            yield from _dates(dates)


def _years_and_parts(years: Floats, parts: Floats) -> Iterator[Floats]:
    for count in _PARTS_OF_A_YEAR:
        if parts.min() >= 1 and parts.max() <= count:
            # Some years have a 53rd week, which then stands just before the next year's first.
            yield years * count + parts
    if parts.max() == 53:
        yield np.cumsum(np.diff(years * 52 + parts, prepend=0).clip(1))


def _dates(dates: Sequence[Any]) -> Iterator[Floats]:
    days = np.array([date.toordinal() for date in dates], dtype=float)
    hours = np.array([getattr(date, "hour", 0) + getattr(date, "minute", 0) / 60 for date in dates])
    seconds = np.array([getattr(date, "second", 0) + getattr(date, "microsecond", 0) / 1e6 for date in dates])
    yield days + hours / 24 + seconds / 86_400
    yield np.array([12 * date.year + date.month for date in dates], dtype=float)
    steps = np.diff(days)
    closes_on_a_weekday = len(np.unique(days % 7)) < 7
    if steps.min() == 1 and np.median(steps) < 2 and closes_on_a_weekday:
        # Trading days: weekends and holidays are no gaps.
        yield np.cumsum([0.0, *np.where(steps <= _LONGEST_CLOSURE, 1.0, steps)])
