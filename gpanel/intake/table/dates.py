"""Reading the order of periods that are written as text."""

from __future__ import annotations

import datetime as dt
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from gpanel.exceptions import listing, show

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_MONTH_NUMBERS = {name[:size]: n for n, name in enumerate(_MONTHS, 1) for size in (3, 4, len(name))}
_CLOCK = r"(?:[ t,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.0+)?)? ?([ap]m)?)?"
_PARTS = {"q": 4, "h": 2, "s": 2, "m": 12, "w": 53}
_RECENT_YEAR = r"(?:1[89]|2[01])\d\d"
_COUNTS_BACKWARDS = ("bc", "bce", "before", "bp", "lag", "minus", "pre", "tm")


class UncertainOrder(Exception):
    """The labels have no certain order; the message says why."""


class MisleadingOrder(UncertainOrder):
    """The labels hold numbers, but sorting those may not sort the periods."""


def _moment(year: Any, month: Any, day: Any, clock: Sequence[str | None]) -> dt.datetime | None:
    hour, minute, second = (int(part or 0) for part in clock[:3])
    if clock[3]:
        hour = hour % 12 + 12 * (clock[3] == "pm")
    try:
        return dt.datetime(int(year), int(month), int(day), hour, minute, second)
    except ValueError:
        return None


def _number(text: str) -> Any:
    return float(text) if re.fullmatch(r"[-+]?\d+(\.\d+)?", text) else None


def _year_and_part(text: str) -> Any:
    """1990Q1, 1990-m01, Q1 1990, Q11990."""
    if found := re.fullmatch(r"(\d{4})[-/ :._]?([qhsmw]) ?(\d\d?)", text):
        year, kind, part = found.groups()
    elif found := re.fullmatch(r"([qhsmw]) ?(\d\d?)[-/ :._](\d{4})", text) or re.fullmatch(
        rf"([qhsmw])(\d\d?)({_RECENT_YEAR})", text
    ):
        kind, part, year = found.groups()
    else:
        return None
    return (kind, int(year), int(part)) if 1 <= int(part) <= _PARTS[kind] else None


def _year_and_number(text: str) -> Any:
    """1990-01, 01/1990, and spans such as 1990-91 or 1990-1994."""
    if found := re.fullmatch(r"([12]\d{3})[-–/:_ ](\d\d?|\d{4})", text):
        return ("", int(found[1]), int(found[2]))
    found = re.fullmatch(r"(\d\d?)[-/](\d{4})", text)
    return found and ("", int(found[2]), int(found[1]))


def _year_first(text: str) -> Any:
    found = re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)" + _CLOCK, text)
    return found and _moment(found[1], found[2], found[3], found.groups()[3:])


def _iso_instant(text: str) -> Any:
    """ISO times with a zone or fractions of a second, which only compare among themselves."""
    if not re.fullmatch(r"\d{4}-\d\d-\d\d[ t]\d\d:\d\d(:\d\d(\.\d+)?)? ?(z|[-+]\d\d(:?\d\d)?)?", text):
        return None
    try:
        instant = pd.Timestamp(text.upper())
    except ValueError:
        return None
    return ("local" if instant.tz is None else "zoned", instant.value)


def _named_month(text: str) -> Any:
    """Jan 1990, 1990 January, 31jan1990, January 31, 1990."""
    found = re.fullmatch(r"([^:]*?)" + _CLOCK, text)
    if not found or re.search(r"[^a-z\d\s,./-]", found[1]):
        return None
    tokens = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", found[1]))
    months = [_MONTH_NUMBERS[token] for token in tokens if token in _MONTH_NUMBERS]
    years = [token for token in tokens if token.isdigit() and len(token) == 4]
    days = [token for token in tokens if token.isdigit() and len(token) <= 2]
    if len(months) != 1 or len(years) != 1 or len(days) > 1 or len(tokens) != 2 + len(days):
        return None
    return _moment(years[0], months[0], days[0] if days else 1, found.groups()[1:])


def _year_last(day_first: bool) -> Callable[[str], Any]:
    def read(text: str) -> Any:
        found = re.fullmatch(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4})" + _CLOCK, text)
        if not found:
            return _date(text)
        day, month = (found[1], found[2]) if day_first else (found[2], found[1])
        return _moment(found[3], month, day, found.groups()[3:])

    return read


def _date(text: str) -> Any:
    return _year_first(text) or _named_month(text)


def _counter(text: str) -> Any:
    """t1, wave 10, FY1990."""
    found = re.fullmatch(r"([^\W\d_]+)[ _]?(\d+)", text)
    return found and found[1] not in (*_MONTH_NUMBERS, *_COUNTS_BACKWARDS) and (found[1], int(found[2]))


_READERS = (_number, _year_and_part, _year_and_number, _date, _iso_instant, _counter)


def _read_all(reader: Callable[[str], Any], texts: Sequence[str]) -> list[Any]:
    """The keys of the leading texts that the reader understands as one kind of period."""
    keys: list[Any] = []
    for text in texts:
        key = reader(text)
        if key is None or key is False or (keys and isinstance(key, tuple) and key[0] != keys[0][0]):
            break
        keys.append(key)
    return keys


def time_keys(labels: Sequence[Any]) -> list[Any]:
    """A sortable key for each label; two spellings of one period get the same key."""
    texts = [" ".join(str(label).casefold().split()) for label in labels]
    understood = 0
    for reader in _READERS:
        keys = _read_all(reader, texts)
        if len(keys) == len(texts):
            if reader is _number:
                _refuse_year_dot_month(texts)
            if reader in (_number, _counter):
                _refuse_packed_dates(labels, texts)
            return keys
        understood = max(understood, len(keys))

    readings = [_read_all(_year_last(day_first), texts) for day_first in (True, False)]
    complete = [keys for keys in readings if len(keys) == len(texts)]
    if len(complete) == 2 and complete[0] != complete[1]:
        example = next(label for label, one, other in zip(labels, *complete, strict=True) if one != other)
        raise UncertainOrder(f"every date, such as {show(example)}, can be read day first or month first")
    if complete:
        return complete[0]
    understood = max(understood, *map(len, readings))
    if understood:
        raise UncertainOrder(f"{show(labels[understood])} cannot be read in the same way as {show(labels[0])}")
    raise UncertainOrder(f"labels such as {listing(labels[:3])} are not numbers, or dates with a four-digit year")


def _refuse_year_dot_month(texts: Sequence[str]) -> None:
    """As numbers, 1990.10 would come before 1990.2."""
    parts = {text.partition(".")[2] for text in texts}
    if {"2", "11"} <= parts or {"1", "10"} <= parts:
        example = next(text for text in texts if text.endswith((".10", ".11")))
        raise MisleadingOrder(f"{show(example)} may be a decimal number or a year and a month")


def _refuse_packed_dates(labels: Sequence[Any], texts: Sequence[str]) -> None:
    """A number in a label may be a two-digit year, or a date with its year last. Neither sorts as a number."""
    prefix = re.sub(r"[ _]?[\d.]+$", "", texts[0])
    numbers = [re.sub(r"^\D*", "", text) for text in texts]
    if any(text.startswith("-") for text in texts):
        return
    ascending = sorted(range(len(numbers)), key=lambda place: float(numbers[place]))
    first = show(labels[ascending[0]])
    last = show(labels[ascending[-1]])
    numbers = [numbers[place] for place in ascending]
    year_last = [re.fullmatch(rf"(\d{{1,4}})\.?({_RECENT_YEAR})", number) for number in numbers]
    if all(year_last) and (years := [found[2] for found in year_last if found]) != sorted(years):
        raise MisleadingOrder(f"labels such as {first} may be numbers, or dates with the year last")
    if not all(number.isdigit() for number in numbers):
        return
    if _wraps_around(numbers):
        raise MisleadingOrder(f"if the labels hold two-digit years, {last} comes before {first}")
    is_even = len({int(b) - int(a) for a, b in itertools.pairwise(numbers)}) <= 1
    is_date_like = prefix in _PARTS or numbers[0].startswith("0")
    if is_date_like and int(numbers[0]) >= 100 and not is_even and not re.match(_RECENT_YEAR, numbers[0]):
        raise MisleadingOrder(f"labels such as {first} may be numbers, or a part of a year and a two-digit year")


def _wraps_around(numbers: Sequence[str]) -> bool:
    """Whether ascending numbers would lie as close together if the highest came first, as 98, 99, 00, 01 do."""
    values = [int(number) for number in numbers]
    width = len(numbers[-1])
    same_width = len(set(map(len, numbers))) == 1
    if width not in (2, 4, 6) or not (same_width or values[0] == 0):
        return False
    widest_gap = max((b - a for a, b in itertools.pairwise(values)), default=0)
    return widest_gap > 1 and widest_gap >= 10**width - values[-1] + values[0]
