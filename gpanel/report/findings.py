"""What a fit's summary puts first, what it puts in tables, and what it keeps for ``details=True``."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from statsmodels.iolib.table import SimpleTable

from gpanel._typing import Bools, Ints
from gpanel.fitting.base import BaseFit
from gpanel.fitting.panel_fits import PanelFit
from gpanel.report.paper_table import path_estimates
from gpanel.report.render import Table, number
from gpanel.report.tables import Report, SafeTable

_CAUTION = "Caution: "
_MORE = "summary(details=True) says more."


def as_caution(note: str) -> str:
    return note if not note or note.startswith(_CAUTION) else f"{_CAUTION}{note[0].lower()}{note[1:]}"


def arranged(
    title: str, tables: Sequence[SimpleTable], topics: Iterable[Iterable[str]], further: Iterable[str], details: bool
) -> Report:
    """Each of the ``topics`` is one note. The ``further`` notes are ``details``. Cautions go under the title."""
    cautions: list[str] = []

    def without_cautions(texts: Iterable[str]) -> list[str]:
        texts = list(filter(None, texts))
        cautions.extend(text for text in texts if text.startswith(_CAUTION))
        return [text for text in texts if not text.startswith(_CAUTION)]

    notes = list(filter(None, (" ".join(without_cautions(topic)) for topic in topics)))
    rest = without_cautions(further)
    if rest and not details:
        notes[0] += f" {_MORE}"
    return Report(title, tables, notes + rest if details else notes, lead=cautions)


def unplaced(fit: BaseFit) -> Bools:
    """The units whose data fits all groups alike."""
    if fit.informative is None or fit.n_groups == 1:
        return np.zeros(len(fit.labels), dtype=bool)
    return ~fit.informative


def placed_counts(fit: BaseFit) -> Ints:
    """Each group's units, without those."""
    return np.bincount(fit.labels[~unplaced(fit)], minlength=fit.n_groups)


def misplaced_percent(fit: BaseFit) -> int | None:
    """Of the units that the data can place, those expected to be in another group than their most probable."""
    placed = ~unplaced(fit)
    if fit.mixture is None or fit.n_groups == 1 or not placed.any():
        return None
    return round(100 * (1 - fit.probabilities.max(axis=0)[placed].mean()))


def size_facts(fit: BaseFit) -> list[tuple[str, str]]:
    if fit.n_groups == 1:
        return []
    facts = [("Units by group", " / ".join(f"{count:,}" for count in placed_counts(fit)))]
    if unplaced(fit).any():
        facts.append(("Cannot be placed", f"{unplaced(fit).sum():,}"))
    if (misplaced := misplaced_percent(fit)) is not None:
        facts.append(("Expected misplaced", f"{misplaced}%"))
    return facts


def term_tables(fit: BaseFit, shows_pooled: bool) -> list[SafeTable]:
    """For each term, the pooled estimate, and the spread within groups if there are several."""
    columns: dict[str, dict[str, float]] = {}
    if shows_pooled and isinstance(fit, PanelFit) and fit.pooled is not None:
        metadata = fit.metadata
        places = [place for place in np.flatnonzero(~np.isnan(fit.pooled)) if place != metadata.columns.intercept]
        columns["pooled"] = {metadata.regressors[place]: fit.pooled[place] for place in places}
    mixture = fit.mixture
    if mixture is not None and fit.has_spread_model and fit.n_groups > 1:
        spreads = {"spread within groups": mixture.spread}
        if mixture.group_spreads is not None:
            spreads = {f"spread[g{g}]": row for g, row in zip(fit.groups, mixture.group_spreads, strict=True)}
        columns |= {name: dict(zip(fit.slope_terms, row, strict=True)) for name, row in spreads.items()}
    columns = {name: column for name, column in columns.items() if column}
    terms = dict.fromkeys(term for column in columns.values() for term in column)
    rows = [[str(term), *(number(each[term]) if term in each else "" for each in columns.values())] for term in terms]
    return [SafeTable(Table(rows, "l" + "r" * len(columns), ["", *columns]))] if rows else []


def path_tables(fit: BaseFit) -> list[SafeTable]:
    """The groups' time paths, each with any standard error."""
    if (paths := path_estimates(fit)) is None:
        return []

    def cell(value: float, error: float) -> str:
        return "" if np.isnan(value) else number(value, 3) + ("" if np.isnan(error) else f" ({number(error, 3)})")

    rows = [[date, *(cell(path.params[date], path.bse[date]) for path in paths)] for date in paths[0].params.index]
    return [SafeTable(Table(rows, "l" + "r" * len(paths), ["Time path", *(f"g{group}" for group in fit.groups)]))]
