"""From the DataFrames of a ``summary2.Summary``, and its settings for each, to printable tables."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import pandas as pd

from gpanel.report.render import Table, number

Settings = dict[str, Any]

PLAIN: Settings = {"index": True, "header": True, "float_format": "%.4f", "align": "r"}
HEADINGS = {"Coef.": "coef", "Std.Err.": "std err"}  # as the coefficient table prints them


def coefficient_cell(heading: str, value: float) -> str:
    if heading in ("t", "z"):
        return number(value, 3) if abs(value) > 1 else f"{value:.3f}"
    return f"{value:.3f}" if heading.startswith("P>") else number(value)


def settings_of(place: int, tables: Sequence[Any], settings: Sequence[Settings]) -> Settings:
    """Those that a table was added with, or else those of the one that it replaced."""
    for each in settings:
        if each.get("table") is tables[place]:
            return PLAIN | each
    # Tables may have been removed too, so a replacement is known by its columns.
    columns = set(pd.DataFrame(tables[place]).columns)
    for each in settings:
        is_gone = not any(each.get("table") is table for table in tables)
        if is_gone and columns & set(getattr(each.get("table"), "columns", ())):
            return PLAIN | each
    return PLAIN


def frame_table(frame: pd.DataFrame, settings: Settings) -> Table:
    headings = [str(heading) for heading in frame.columns]
    stubs = int(settings["index"])
    rows = [
        [str(name)] * stubs + [_cell(*pair, settings["float_format"]) for pair in zip(headings, values, strict=True)]
        for name, *values in frame.itertuples(name=None)
    ]
    align = settings["align"] if len(settings["align"]) == len(headings) else settings["align"][0] * len(headings)
    header = [""] * stubs + [settings.get("headings", {}).get(each, each) for each in headings]
    breaks = settings.get("breaks", ()) if len(rows) == settings.get("n_rows") else ()
    return Table(rows, "l" * stubs + align.replace("c", "r"), header if settings["header"] else None, breaks=breaks)


def _cell(heading: str, value: Any, float_format: str | Callable[[str, float], str]) -> str:
    if not isinstance(value, Real) or isinstance(value, Integral):
        return str(value)
    return float_format % value if isinstance(float_format, str) else float_format(heading, float(value))


def estimates_table(
    names: Sequence[str],
    columns: Sequence[Any],
    alpha: float,
    letter: str,
    group_ends: Iterable[int] = (),
    first: str = "coef",
) -> Table:
    """The one table of estimates, with a rule after each of the ``group_ends``.

    The ``columns`` are the estimates, their standard errors, statistics, p-values, and lower and upper bounds.
    """
    headings = [first, "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [[name, *map(coefficient_cell, headings, values)] for name, *values in zip(names, *columns, strict=True)]
    return Table(rows, "lrrrrrr", ["", *headings], breaks=[end for end in group_ends if end < len(rows)])
