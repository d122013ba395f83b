"""One table model, written as text, HTML, LaTeX and CSV. Every cell is text, whatever it holds."""

from __future__ import annotations

import csv
import html
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

LONG_TABLE = 30  # rows from which LaTeX may break a table over pages
MINUS = "−"

_GUTTER = "  "  # between the columns of a text table
_LARGEST_FIXED = 1e7  # from here, fixed notation would stretch its column
_LEAST_SCIENTIFIC_DECIMALS = 2  # three significant digits, however few decimals were asked for

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    MINUS: "$-$",
}


@dataclass(frozen=True)
class Table:
    """``align`` has an l or r for each column; ``spans`` are headings over runs of columns.

    ``breaks`` are the rows that start a new block.
    """

    rows: Sequence[Sequence[str]]
    align: str
    header: Sequence[str] | None = None
    spans: Sequence[tuple[str, int]] = ()
    breaks: Sequence[int] = ()
    title: str = ""

    def shortened(self, most: int) -> Table:
        """The first and last rows, about a row of dots."""
        if len(self.rows) <= most:
            return self
        n_last = most // 2
        head = self.rows[: most - n_last]
        tail = self.rows[len(self.rows) - n_last :]
        return replace(self, rows=[*head, ["..."] * len(self.align), *tail], breaks=())


def number(value: float, decimals: int = 4) -> str:
    """Fixed decimals, or scientific notation where those would hide the value."""
    if np.isnan(value):
        return "nan"
    least_fixed = 10.0 ** (1 - decimals)  # the least value that shows two significant digits
    if value != 0 and not least_fixed <= abs(value) < _LARGEST_FIXED:
        return f"{value:.{max(decimals - 1, _LEAST_SCIENTIFIC_DECIMALS)}e}"
    return f"{value:.{decimals}f}"


def percent(share: float) -> str:
    # Ten digits hide the rounding in a share such as 1 − α.
    return f"{100 * share:.10g}%"


def one_line(text: str) -> str:
    """Spaces in place of control characters and line separators, which would break a row."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", text)


def latex(text: str) -> str:
    """Escape text so that LaTeX prints it as it is."""
    escaped = "".join(_LATEX.get(character, character) for character in one_line(text))
    # LaTeX would join a run of hyphens into a dash.
    escaped = re.sub(r"-(?=-)", "-{}", escaped)
    # At the start of a row, the line break before would take these as its own options.
    return "{}" + escaped if escaped.lstrip().startswith(("[", "*", "(")) else escaped


def csv_cell(text: str) -> str:
    """Keep a spreadsheet from reading a label as a formula."""
    is_number = re.fullmatch(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?|inf)", text)
    looks_like_formula = text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if looks_like_formula and not is_number else text


def _width(text: str) -> int:
    """The columns that text takes in a terminal."""
    if text.isascii():
        return len(text)
    return sum(map(_character_width, text))


def _character_width(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    return 2 if unicodedata.east_asian_width(character) in ("W", "F") else 1


def _pad(text: str, width: int, side: str) -> str:
    fill = " " * (width - _width(text))
    return text + fill if side == "l" else fill + text


def text_lines(table: Table, least: int = 0) -> list[str]:
    """The table's lines, stretched to a width of at least ``least``."""
    rows = [table.header, *table.rows] if table.header else table.rows
    grid = [[one_line(cell) for cell in row] for row in rows]
    widths = _column_widths(table, grid, least)
    lines = [_GUTTER.join(map(_pad, row, widths, table.align)).rstrip() for row in grid]
    # From the bottom up, so that an insertion does not move the rows still to come.
    for row in sorted(table.breaks, reverse=True):
        lines.insert(row + bool(table.header), "")
    if table.header:
        lines.insert(1, "-" * _joined_width(widths))
    if table.spans:
        lines.insert(0, _span_line(table, widths))
    return [one_line(table.title).center(_joined_width(widths)).rstrip(), *lines] if table.title else lines


def _joined_width(widths: Sequence[int]) -> int:
    """The width of adjacent columns with the gutters between them."""
    return sum(widths) + len(_GUTTER) * (len(widths) - 1)


def _span_columns(table: Table) -> Iterator[tuple[str, int, int]]:
    """Each span's label, first column and the column after its last."""
    start = 0
    for label, count in table.spans:
        yield label, start, start + count
        start += count


def _column_widths(table: Table, grid: Sequence[Sequence[str]], least: int) -> list[int]:
    """Widths that hold every cell and span label, and together reach ``least``."""
    widths = [max((_width(row[column]) for row in grid), default=0) for column in range(len(table.align))]
    for label, start, stop in _span_columns(table):
        widths[stop - 1] += max(0, _width(label) - _joined_width(widths[start:stop]))
    # Spare room goes before the right-aligned columns, so that each stays near the text that follows it.
    flexible = [column for column, side in enumerate(table.align) if side == "r"] or [len(widths) - 1]
    spare = max(0, least - _joined_width(widths))
    each, remainder = divmod(spare, len(flexible))
    for place, column in enumerate(flexible):
        widths[column] += each + (place < remainder)
    return widths


def _span_line(table: Table, widths: Sequence[int]) -> str:
    cells = []
    for label, start, stop in _span_columns(table):
        width = _joined_width(widths[start:stop])
        cells.append(f" {one_line(label)} ".center(width, "-") if label else " " * width)
    return _GUTTER.join(cells).rstrip()


def text_width(table: Table) -> int:
    return max(map(_width, text_lines(table)), default=0)


def as_html(table: Table) -> str:
    lines = ['<table class="simpletable" style="border-collapse:collapse;table-layout:auto;margin:0 0 0.8em">']
    if table.title:
        lines.append(f"<caption>{html.escape(table.title)}</caption>")
    if table.header:
        header = _html_row(table.header, table.align, "th")
        lines.append(f"<thead>{_html_spans(table)}{header}</thead>")
    lines.append("<tbody>")
    for place, cells in enumerate(table.rows):
        rule = ";border-top:1px solid #999" if place in table.breaks else ""
        lines.append(_html_row(cells, table.align, "td", rule))
    lines.append("</tbody></table>")
    return "\n".join(lines)


def _html_row(cells: Sequence[str], align: str, tag: str, style: str = "") -> str:
    sides = ("left" if side == "l" else "right" for side in align)
    content = "".join(
        f'<{tag} style="text-align:{side};padding:2px 10px{style}">{html.escape(cell)}</{tag}>'
        for cell, side in zip(cells, sides, strict=True)
    )
    return f"<tr>{content}</tr>"


def _html_spans(table: Table) -> str:
    content = "".join(
        f'<th colspan="{count}" style="text-align:center">{html.escape(label)}</th>' for label, count in table.spans
    )
    return f"<tr>{content}</tr>" if content else ""


def as_latex(table: Table, cell: Callable[[str], str] = latex) -> str:
    """A booktabs table; a ``longtable`` with a repeated head if it is long. ``cell`` writes those of the body."""
    head = _latex_head(table)
    body = []
    for place, row in enumerate(table.rows):
        space = r"\addlinespace " if place in table.breaks else ""
        body.append(space + _latex_row(map(cell, row)))
    if len(table.rows) >= LONG_TABLE:
        opening = [rf"\begin{{longtable}}{{{table.align}}}", *head, r"\endhead", r"\bottomrule", r"\endfoot"]
        closing = [r"\end{longtable}"]
    else:
        opening = [r"\medskip{\centering", rf"\begin{{tabular}}{{{table.align}}}", *head]
        closing = [r"\bottomrule", r"\end{tabular}", r"\par}\medskip"]
    return "\n".join([*opening, *body, *closing])


def _latex_row(escaped_cells: Iterable[str]) -> str:
    return " & ".join(escaped_cells) + r" \\"


def _latex_head(table: Table) -> list[str]:
    lines = [r"\toprule"]
    if table.title:
        lines.insert(0, _latex_row([rf"\multicolumn{{{len(table.align)}}}{{c}}{{{latex(table.title)}}}"]))
    if table.spans:
        lines.append(_latex_row(rf"\multicolumn{{{count}}}{{c}}{{{latex(label)}}}" for label, count in table.spans))
        lines += [rf"\cmidrule(lr){{{start + 1}-{stop}}}" for label, start, stop in _span_columns(table) if label]
    if table.header:
        lines += [_latex_row(map(latex, table.header)), r"\midrule"]
    return lines


def csv_text(rows: Sequence[Sequence[str]]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in rows:
        writer.writerow([csv_cell(one_line(cell).rstrip()) for cell in row])
    return buffer.getvalue()


def as_csv(table: Table) -> str:
    """CSV has one header row, so a span's label goes before the name of each of its columns."""
    header = list(table.header or ())
    if table.spans:
        prefixes = [label for label, count in table.spans for _ in range(count)]
        header = [f"{prefix} {name}".strip() for prefix, name in zip(prefixes, header, strict=True)]
    title = [table.title] if table.title else []
    return csv_text([*filter(None, (title, header)), *table.rows])
