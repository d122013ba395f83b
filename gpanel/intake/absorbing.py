"""Absorbed effects, from ``absorb=`` or the formula's ``|`` to a cell of each effect for every row."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Ints
from gpanel.exceptions import FormulaError, show
from gpanel.intake.table.frames import InputTable
from gpanel.intake.table.keys import Keys
from gpanel.intake.table.labels import encode
from gpanel.panel import Effects
from gpanel.panel.effects import AbsorbedEffects, TimeEffects, is_nested
from gpanel.panel.entity_parts import EntityEffects

AbsorbedTerm = tuple[str, ...]  # the columns whose combinations get an effect

_COLUMN = re.compile(r"""(\w+)|C\(\s*(\w+)\s*\)|Q\(\s*"([^"]*)"\s*\)|Q\(\s*'([^']*)'\s*\)""")
_KEYWORDS = {"EntityEffects", "TimeEffects", "GroupTimeEffects", "EntityTrends", "CommonFactors"}


def absorbed_terms(after_bar: str | None, absorb: Any) -> tuple[AbsorbedTerm, ...]:
    """The terms of the formula's part after ``|``, and those of ``absorb``."""
    if isinstance(absorb, list | tuple) and all(isinstance(item, str) for item in absorb):
        absorb = " + ".join(absorb)
    if absorb is not None and not isinstance(absorb, str):
        raise FormulaError(f"absorb= takes columns such as 'industry + region:year', not {type(absorb).__name__}.")
    texts = [] if after_bar is None else [after_bar]
    texts += [absorb] if absorb and absorb.strip() else []
    return tuple({frozenset(term): term for text in texts for term in _terms(text)}.values())


def split_outside_brackets(text: str, marks: str) -> list[str]:
    """Split at those marks that stand outside brackets and quotes."""
    pieces = [""]
    depth = 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", text, re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if depth == 0 and token in marks:
            pieces.append("")
        else:
            pieces[-1] += token
    return pieces


def column_names(term: str) -> AbsorbedTerm | None:
    """The columns of one absorbed term, or None if the text is no such term."""
    names = []
    for piece in split_outside_brackets(term, ":^"):
        found = _COLUMN.fullmatch(piece.strip())
        if found is None or found[found.lastindex or 0] in _KEYWORDS:
            return None
        names.append(found[found.lastindex or 0])
    return tuple(dict.fromkeys(names))


def _terms(text: str) -> list[AbsorbedTerm]:
    terms = []
    for term in split_outside_brackets(text, "+"):
        names = column_names(term)
        if names is None:
            raise FormulaError(
                f"Cannot absorb {show(term.strip())}. Absorbed effects are columns, joined by ':' for their "
                "combinations, as in 'county + region:year'. Make any other grouping a column first. Keywords such as "
                "EntityTrends and TimeEffects stand before the '|'. For Python's \"or\", write I(a | b)."
            )
        terms.append(names)
    return terms


@dataclass(frozen=True, eq=False)
class Categories:
    """One absorbed term: each input row's cell, or -1, and the cells' labels."""

    codes: Ints
    labels: pd.MultiIndex

    @classmethod
    def read(cls, term: AbsorbedTerm, source: InputTable) -> Categories:
        columns, levels = zip(*(encode(source.column(name, "An absorbed effect")) for name in term), strict=True)
        present = np.min(columns, axis=0) >= 0
        cell = np.zeros(int(present.sum()), dtype=np.int64)
        for codes, labels in zip(columns, levels, strict=True):
            cell, _ = pd.factorize(cell * len(labels) + codes[present], sort=True)
        example = np.zeros(cell.max(initial=-1) + 1, dtype=int)  # a row of each cell
        example[cell] = np.flatnonzero(present)
        row_cells = np.full(len(present), -1, dtype=np.int32)
        row_cells[present] = cell
        return cls(row_cells, pd.MultiIndex(levels, [codes[example] for codes in columns], names=term))

    def within(self, rows: Bools) -> Categories:
        """With only the cells that these rows have."""
        used = np.bincount(self.codes[rows], minlength=len(self.labels)) > 0
        return Categories((np.cumsum(used, dtype=np.int32) - 1)[self.codes], self.labels[used])


def take_out_keys(
    terms: Sequence[AbsorbedTerm], effects: Effects, keys: Keys
) -> tuple[tuple[AbsorbedTerm, ...], Effects]:
    """Absorbing the entity or the period is the same as ``EntityEffects`` or ``TimeEffects``."""
    entity = (keys.entities.name,)
    time = (keys.calendar.labels.name,)
    if entity in terms:
        effects = replace(effects, entity=effects.entity or EntityEffects())
    if time in terms:
        effects = replace(effects, time=effects.time or TimeEffects())
    others = tuple(term for term in terms if term not in (entity, time))
    if others and effects.group_specific:
        raise FormulaError(
            "GroupTimeEffects does not go with absorbed effects, other than the entity's. Use TimeEffects, or put "
            "dummies in common=."
        )
    return others, effects


def absorb(
    categories: Sequence[Categories], effects: Effects, keys: Keys, rows: Bools
) -> tuple[Effects, list[Categories]]:
    """The effects with these absorbed, and the terms that no other spans. Time effects become one of the terms."""
    if not categories:
        return effects, []
    periods = Categories(keys.period, pd.MultiIndex.from_arrays([keys.calendar.labels]))
    absorbed = [periods, *categories] if effects.time else categories
    terms = [each.within(rows) for each in absorbed]
    spanning = [keys.entity[rows]] if effects.entity else []
    kept = []
    for term in sorted(terms, key=lambda each: -len(each.labels)):
        codes = term.codes[rows]
        if not any(is_nested(finer, codes) for finer in spanning):
            spanning.append(codes)
            kept.append(term)
    kept = [term for term in terms if term in kept]
    if not kept or (effects.time and kept == terms[:1]):
        return effects, []
    part = AbsorbedEffects(
        names=tuple(":".join(map(str, term.labels.names)) for term in kept),
        sizes=tuple(len(term.labels) for term in kept),
        within_units=any(is_nested(term.codes[rows], keys.unit[rows]) for term in kept),
    )
    return replace(effects, time=part), kept


def joint_cells(codes: Sequence[Ints], sizes: Sequence[int]) -> Ints:
    """Each term's codes as places in one vector of all their effects, as (terms, rows)."""
    return np.array(codes, dtype=np.int32) + np.cumsum([0, *sizes[:-1]], dtype=np.int32)[:, None]
