"""Reading a summary as its reader sees it, in each format."""

import csv
import html
import io
import re
from decimal import Decimal


def rows_by_format(report):
    """The non-empty cells of each line of the text, CSV, HTML and LaTeX."""
    markup = [re.findall(r"<t[dh]\b[^>]*>(.*?)</t[dh]>", row) for row in re.findall("<tr>.*?</tr>", report.as_html())]
    latex = re.sub(r"\\addlinespace|\{\}|\\(?=[%_])", "", report.as_latex())
    formats = {
        "text": [re.split(r"\s{2,}", line) for line in report.as_text().splitlines()],
        "csv": csv.reader(io.StringIO(report.as_csv())),
        "html": [map(html.unescape, row) for row in markup],
        "latex": [line.removesuffix(r"\\").split(" & ") for line in latex.splitlines()],
    }
    return {name: [[cell.strip() for cell in row if cell.strip()] for row in rows] for name, rows in formats.items()}


def shows(cell, value):
    """Whether the cell is that text or count, or that float rounded to two decimals or more."""
    if isinstance(value, str):
        return cell == value
    if not isinstance(value, float):
        return cell == f"{value:,}"
    if not re.fullmatch(r"-?\d+\.\d{2,}(e[-+]\d+)?", cell):
        return False
    last_place = 10.0 ** Decimal(cell).as_tuple().exponent
    return abs(float(cell) - value) <= last_place / 2 + 1e-8 * abs(value)


def shows_row(cells, values):
    return len(cells) == len(values) and all(map(shows, cells, values))


def assert_prints_rows(report, expected):
    """Every format has these rows, in this order."""
    for name, rows in rows_by_format(report).items():
        remaining = iter(rows)
        for values in expected:
            assert any(shows_row(cells, values) for cells in remaining), f"{name} lacks {values}:\n{report}"


def assert_prints_facts(report, expected):
    """In every format, the cell after each name shows its value."""
    for name, rows in rows_by_format(report).items():
        facts = {key: cell for row in rows for key, cell in zip(row[::2], row[1::2], strict=False)}
        for key, value in expected.items():
            assert shows(facts[f"{key}:"], value), f"{name} has {facts[f'{key}:']} for {key}, not {value}"


def prose(report):
    """Its cautions and notes, as one text."""
    return " ".join([*report.lead, *report.notes])
