"""Summaries that are statsmodels ``Summary`` objects, but escape what they print."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary, summary_params
from statsmodels.iolib.table import Cell, SimpleTable

from gpanel.exceptions import OptionError, show
from gpanel.report import render
from gpanel.report.render import Table, number

Settings = dict[str, Any]

PLAIN: Settings = {"index": True, "header": True, "float_format": "%.4f", "align": "r"}
HEADINGS = {"Coef.": "coef", "Std.Err.": "std err"}  # as the coefficient table prints them
_WIDTH = 78
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{iftex}
\ifPDFTeX
\usepackage[T1]{fontenc}
\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{\usepackage[expansion=false]{microtype}\DisableLigatures[f]{}}
\else\usepackage{fontspec}\fi
\usepackage{booktabs,longtable}
\begin{document}"""


# From the DataFrames of a ``summary2.Summary``, and its settings for each, to printable tables.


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


class SafeTable(SimpleTable):
    """One of ``Summary.tables``. Its cells are what it prints, so they can be edited as in statsmodels.

    On screen, in text and HTML, it shows at most ``on_screen`` rows.
    """

    def __init__(self, table: Table, on_screen: int | None = None) -> None:
        super().__init__(
            [list(row) for row in table.rows] or [[""] * len(table.align)], table.header, title=table.title
        )
        self.layout = table
        self.on_screen = on_screen

    @property
    def full(self) -> Table:
        """The cells as they are now. Headings over columns and breaks between rows stay while the shape does."""
        table = read_table(self)
        if len(table.align) == len(self.layout.align):
            table = replace(table, align=self.layout.align, spans=self.layout.spans if table.header else ())
        return replace(table, breaks=self.layout.breaks) if len(table.rows) == len(self.layout.rows) else table

    @property
    def screen(self) -> Table:
        return self.full if self.on_screen is None else self.full.shortened(self.on_screen)

    def as_text(self, **_: Any) -> str:
        return "\n".join(render.text_lines(self.screen))

    def as_html(self, **_: Any) -> str:
        return render.as_html(self.screen)

    def as_latex_tabular(self, *_: Any, **__: Any) -> str:
        return render.as_latex(self.full)

    def as_csv(self, **_: Any) -> str:
        return render.as_csv(self.full)


def read_table(table: SimpleTable) -> Table:
    """Any statsmodels table as text, with its numbers in its own formats."""
    formats = table.output_formats["txt"]

    def text(cell: Any) -> str:
        if not isinstance(cell, Cell):
            return str(cell)
        return cell.data if isinstance(cell.data, str) else str(cell.format(0, "txt", **formats)).strip()

    rows = [[text(cell) for cell in row] for row in table]
    width = max(map(len, rows), default=1)
    rows = [row + [""] * (width - len(row)) for row in rows]
    header = rows.pop(0) if rows and getattr(table[0], "datatype", None) == "header" else None
    return Table(rows, "l" + "r" * (width - 1), header, title=str(table.title or ""))


def facts_table(left: Sequence[tuple[str, Any]], right: Sequence[tuple[str, Any]]) -> SafeTable:
    """The two columns of names and values that head a summary."""
    count = max(len(left), len(right))
    sides = [
        [(f"{name}:", str(value)) for name, value in side] + [("", "")] * (count - len(side)) for side in (left, right)
    ]
    return SafeTable(Table([[*one, *other] for one, other in zip(*sides, strict=True)], "lrlr"))


def _coefficient_names(results: Any, given: Any) -> Any:
    """statsmodels would take the model's regressors, but here each has a coefficient in every group."""
    return list(results.params.index) if given is None and isinstance(results.params, pd.Series) else given


def _wrapped(paragraphs: Iterable[str], width: int) -> list[str]:
    wrapper = textwrap.TextWrapper(width, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False)
    return [line for text in paragraphs for line in wrapper.wrap(render.one_line(text))]


class Report(Summary):
    """A title, tables and notes. It shows itself as text at the prompt and as HTML in Jupyter.

    Labels stay text in every format: they are escaped in HTML and LaTeX, and in CSV one that a
    spreadsheet would take for a formula gets a leading apostrophe. ``title``, ``tables`` and ``notes`` can be
    edited, and any statsmodels ``SimpleTable`` can join the tables. So can ``lead``, the paragraphs under the title,
    which hold any cautions.
    """

    def __init__(
        self, title: str, tables: Sequence[SimpleTable], notes: Sequence[str], lead: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self.lead = list(lead)
        self.title = str(title)
        self.tables = list(tables)
        self.notes = list(notes)

    @property
    def extra_txt(self) -> str:
        """The notes, one on each line. Setting it replaces them."""
        return "\n".join(self._numbered(self.notes))

    @extra_txt.setter
    def extra_txt(self, text: str | None) -> None:
        self.notes = [re.sub(r"^\[\d+\] ", "", line) for line in (text or "").splitlines() if line.strip()]

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Append notes of your own."""
        self.notes += [etext] if isinstance(etext, str) else list(etext)

    def add_table_params(
        self, res: Any, yname: Any = None, xname: Any = None, alpha: float = 0.05, use_t: bool | None = None
    ) -> None:
        """Append the coefficients of any results. By default they say whether their tests use t."""
        use_t = getattr(res, "use_t", True) if use_t is None else use_t
        names = _coefficient_names(res, xname)
        if np.ndim(res.params) > 1:
            super().add_table_params(res, yname, names, alpha, use_t)
            return
        # statsmodels 0.14.0 reads these by position, which pandas objects do not allow.
        columns = map(np.asarray, (res.params, res.bse, res.tvalues, res.pvalues, res.conf_int(alpha)))
        self.tables.append(summary_params((res, *columns), yname, names, alpha, use_t))

    def as_text(self) -> str:
        """The summary as plain text."""
        tables, notes = self._content(screen=True)
        width = max([_WIDTH, *map(render.text_width, tables)])
        lines = [render.one_line(self.title).center(width).rstrip(), "=" * width]
        if self.lead:
            lines += [*_wrapped(self.lead, width), "=" * width]
        for table in tables:
            lines += [*render.text_lines(table, width), "=" * width]
        return "\n".join(lines + _wrapped(notes, width))

    def as_html(self) -> str:
        """The summary as an HTML fragment."""
        tables, notes = self._content(screen=True)
        # The classes keep MathJax from reading the text between two dollar signs as mathematics.
        parts = [
            '<div class="gpanel-summary tex2jax_ignore mathjax_ignore">',
            f"<p><b>{html.escape(self.title)}</b></p>",
            *(f'<p style="max-width:55em;margin:0.4em 0">{html.escape(text)}</p>' for text in self.lead),
            *map(render.as_html, tables),
        ]
        style = "font-size:90%;max-width:55em;margin:0.2em 0"
        parts += [f'<p style="{style}">{html.escape(note)}</p>' for note in notes]
        return "\n".join([*parts, "</div>"])

    def as_latex(self, standalone: bool = False, *, label: str = "") -> str:
        """LaTeX that needs the packages booktabs and longtable; with ``standalone``, a whole document.

        With a ``label`` to refer to, it is a numbered table.
        """
        body = self._latex(screen=False, label=label)
        return f"{_PREAMBLE}\n{body}\\end{{document}}\n" if standalone else body

    def as_csv(self) -> str:
        """The summary as comma-separated values."""
        tables, notes = self._content(screen=False)
        head = render.csv_text([[text] for text in (self.title, *self.lead)])
        parts = [head, *map(render.as_csv, tables), render.csv_text([[n] for n in notes])]
        return "\n".join(parts)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self._latex(screen=True)

    def _latex(self, screen: bool, label: str = "") -> str:
        if re.search(r"[\\{}%#~\n]", label):
            raise OptionError(f"label={show(label)} is no LaTeX key. Use letters, digits, ':', '-' and '_'.")
        tables, notes = self._content(screen)
        title = render.latex(self.title)
        parts = [rf"{{\small\noindent {render.latex(text)}\par}}" for text in self.lead]
        parts += map(self._latex_table, tables)
        parts += [rf"{{\footnotesize\noindent {render.latex(note)}\par}}" for note in notes]
        if label and all(len(table.rows) < render.LONG_TABLE for table in tables):
            return "\n".join([r"\begin{table}", rf"\caption{{{title}}}\label{{{label}}}", *parts, r"\end{table}", ""])
        if label:  # a float cannot break across pages
            title = rf"\refstepcounter{{table}}\label{{{label}}}\tablename~\thetable: {title}"
        return "\n".join([rf"\par\bigskip{{\centering\textbf{{{title}}}\par}}\nopagebreak", *parts, ""])

    def _latex_table(self, table: Table) -> str:
        return render.as_latex(table)

    def _content(self, screen: bool) -> tuple[list[Table], list[str]]:
        """The tables and the numbered notes."""
        tables = []
        notes = list(self.notes)
        for table in self.tables:
            if not isinstance(table, SimpleTable):
                raise OptionError(
                    f"summary().tables takes SimpleTables, not a {type(table).__name__}. summary2() takes DataFrames."
                )
            tables.append(
                (table.screen if screen else table.full) if isinstance(table, SafeTable) else read_table(table)
            )
        if screen and any(len(table) - 1 > (getattr(table, "on_screen", None) or len(table)) for table in self.tables):
            notes.append("The table is shortened. max_units=None and as_latex() list all units.")
        return tables, self._numbered(notes)

    @staticmethod
    def _numbered(notes: Sequence[str]) -> list[str]:
        return [f"[{place}] {note}" for place, note in enumerate(notes, 1)]


class Report2(summary2.Summary):
    """A statsmodels ``summary2.Summary`` that escapes what it prints, as :class:`Report` does.

    It prints ``title``, ``tables`` and ``extra_txt`` as they are then, so they can be edited. ``add_df``, ``add_dict``,
    ``add_array`` and ``add_text`` add to them.
    """

    def __init__(self, report: Report, frames: Sequence[pd.DataFrame]) -> None:
        """``frames`` are the head of the ``report`` and its coefficients."""
        super().__init__()
        self.title = report.title
        self.lead = list(report.lead)
        self.extra_txt = list(report.notes)
        head, coefficients = frames
        self.add_df(head, index=False, header=False, align="lrlr")
        self.add_df(coefficients, float_format=coefficient_cell)
        self.settings[-1] |= {
            "headings": HEADINGS,
            "breaks": report.tables[1].full.breaks if len(coefficients) else (),
            "n_rows": len(coefficients),
        }

    def add_df(
        self, df: pd.DataFrame, index: bool = True, header: bool = True, float_format: Any = "%.4f", align: str = "r"
    ) -> None:
        """Append a table. ``float_format`` may also be a function of a column's heading and a value."""
        super().add_df(df, index, header, float_format, align)
        self.settings[-1]["table"] = df

    def add_title(self, title: str | None = None, results: Any = None) -> None:
        """Replace the title."""
        self.title = title or self.title

    def as_text(self) -> str:
        """The summary as plain text."""
        return self._report().as_text()

    def as_html(self) -> str:
        """The summary as an HTML fragment."""
        return self._report().as_html()

    def as_latex(self, label: str = "", standalone: bool = False) -> str:
        """As :meth:`Report.as_latex`."""
        return self._report().as_latex(standalone, label=label)

    def as_csv(self) -> str:
        """The summary as comma-separated values."""
        return self._report().as_csv()

    def __repr__(self) -> str:
        return self.as_text()

    def _report(self) -> Report:
        tables = list(self.tables)
        for place, table in enumerate(tables):
            if not isinstance(table, SimpleTable):
                tables[place] = SafeTable(
                    frame_table(pd.DataFrame(table), settings_of(place, self.tables, self.settings))
                )
        notes = [self.extra_txt] if isinstance(self.extra_txt, str) else self.extra_txt or []
        return Report(self.title or "", tables, list(filter(None, notes)), self.lead)
