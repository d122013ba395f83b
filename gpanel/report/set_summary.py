"""The summary of a confidence set, and of several side by side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpanel.exceptions import counted
from gpanel.intake.table.labels import sort_order
from gpanel.options import choice, whole
from gpanel.report.render import Table, percent
from gpanel.report.tables import Report, SafeTable, facts_table

_ALL_ON_SCREEN = 100
_SHORTENED = 20
_COMMONEST_SETS = 12
_MOST_NAMED = 25  # units that are surely in one group
_MOST_IN_DOUBT = 5  # units that are named for any larger set
_MOST_LARGER_SETS = 4

_MARK = "*"
_MARKED = f"{_MARK} The test rejects the estimated group too, so no fitted group describes this unit."
_READING = "The p-value is the least alpha at which a unit's set is its estimated group alone."
_ONE_GROUP = "With one group there is nothing to classify."
_TRIVIAL = (
    f"{_ONE_GROUP} Every set is that group, whatever the data. It is no evidence that slopes are equal. The fit's "
    "compare_units says which units' slopes differ, and its heterogeneity() how far."
)
_NO_TEST = "n/a"
_NO_GROUP = "none"
_UNPLACED = "Cannot be placed"
_UNDESCRIBED = "Described by no group"


@dataclass(frozen=True, eq=False)
class SetDescription:
    """A confidence set as its summary needs it.

    Attributes
    ----------
    frame
        Each unit's group, p-value, cardinality and set.
    settings
        How it was computed, as names and values.
    remarks, cautions
        What holds for the procedure in general, and what was found in this design.
    rejected
        Whether a unit's estimated group fails its own test.
    unplaced
        Whether a unit's data says nothing of its group. With one group, no unit is.
    obstacle
        If few units are pinned, why that is and what to do.
    probabilities
        Each unit's probability of its estimated group, if the fit has any.
    """

    frame: pd.DataFrame
    n_groups: int
    n_tested: int
    alpha: float
    simultaneous: bool
    target: str
    settings: list[tuple[str, str]]
    remarks: list[str]
    cautions: list[str]
    rejected: pd.Series
    unplaced: pd.Series
    obstacle: str = ""
    probabilities: pd.Series | None = None

    @property
    def method(self) -> list[tuple[str, str]]:
        return [("Level", percent(1 - self.alpha) + (" joint" if self.simultaneous else " per unit")), *self.settings]

    @property
    def counts(self) -> list[tuple[str, str]]:
        if self.n_groups == 1:
            return [("Pinned to one group", _NO_TEST)]
        sizes = self.frame["cardinality"]
        return [
            ("Units tested together", f"{self.n_tested:,}"),
            ("Pinned to one group", f"{((sizes == 1) & ~self.unplaced).sum():,}"),
            *([(_UNPLACED, f"{self.unplaced.sum():,}")] if self.unplaced.any() else []),
            *([(_UNDESCRIBED, f"{self.rejected.sum():,}")] if self.rejected.any() else []),
            ("Mean cardinality", f"{sizes.mean():.2f}"),
        ]

    @property
    def shown_groups(self) -> pd.Series:
        """Each unit's estimated group as text. That of an unplaced unit is arbitrary, and is not shown."""
        return self.frame["group"].astype(object).map(str).mask(self.unplaced, _NO_GROUP)

    @property
    def scope_notes(self) -> list[str]:
        """Which units the sets say nothing about."""
        if self.n_groups == 1:
            return [_TRIVIAL]
        if not self.unplaced.any():
            return []
        return [
            f"The data cannot place {counted(int(self.unplaced.sum()), 'unit')}, shown with the group '{_NO_GROUP}'. "
            "Such a unit fits every group equally well, as when it is never treated. Its entry in membership is no "
            "estimate."
        ]

    @property
    def headings(self) -> list[str]:
        """Those of :func:`_cells`."""
        second_step = ["2nd-step p"] if "second_step_pvalue" in self.frame else []
        return ["p-value", *second_step, "cardinality", "set"]


def _set_text(groups: tuple[Any, ...]) -> str:
    return ", ".join(map(str, groups))


def _cells(cs: SetDescription, units: pd.Index) -> list[list[str]]:
    """Each unit's p-value, any second-step p-value, cardinality and set."""
    frame = cs.frame.loc[units]
    marks = np.where(cs.rejected.loc[units], " " + _MARK, "")
    pvalues = frame.filter(["pvalue", "second_step_pvalue"]).to_numpy().tolist()
    return [
        [*(f"{p:.3f}" if cs.n_groups > 1 else _NO_TEST for p in ps), str(len(groups)), _set_text(groups) + mark]
        for ps, groups, mark in zip(pvalues, frame["set"], marks, strict=True)
    ]


def unit_table(table: Table, max_units: Any) -> SafeTable:
    if isinstance(max_units, str):
        choice("max_units", max_units, ("auto",))
        return SafeTable(table, _SHORTENED if len(table.rows) > _ALL_ON_SCREEN else None)
    return SafeTable(table if max_units is None else table.shortened(whole("max_units", max_units)))


def _overview(cs: SetDescription) -> SafeTable:
    """How many units have each set, for a table too long to read."""
    sets = cs.frame["set"][~cs.unplaced]
    counts = sets.map(_set_text).value_counts().sort_index().sort_values(ascending=False, kind="stable")
    entries = list(counts.iloc[:_COMMONEST_SETS].items())
    entries += [("others", counts.iloc[_COMMONEST_SETS:].sum())] if len(counts) > _COMMONEST_SETS else []
    entries += [(_UNPLACED.lower(), cs.unplaced.sum())] if cs.unplaced.any() else []
    rows = [[text, f"{count:,}", f"{count / len(cs.frame):.1%}"] for text, count in entries]
    return SafeTable(Table(rows, "lrr", ["set", "units", "share"]))


def who_is_where(cs: SetDescription, is_brief: bool) -> list[str]:
    """A line for each single group, and then for the commonest other sets. A brief list omits those."""
    sets = cs.frame["set"][~cs.unplaced]
    codes, distinct = pd.factorize(sets)
    members = [(distinct[code], sets.index[codes == code]) for code in np.argsort(-np.bincount(codes), kind="stable")]

    def line(label: str, units: pd.Index, most: int) -> str:
        names = [f"{unit}{_MARK * bool(cs.rejected.at[unit])}" for unit in units[:most]]
        more = f" and {len(units) - most:,} more" if len(units) > most else ""
        return f"{label} ({len(units):,}): {', '.join(names)}{more}"

    def either(groups: tuple[Any, ...]) -> str:
        return "Any group" if len(groups) == cs.n_groups > 2 else f"Group {_set_text(groups[:-1])} or {groups[-1]}"

    pinned = {groups[0]: units for groups, units in members if len(groups) == 1}
    most = _MOST_IN_DOUBT if is_brief and any(len(units) > _MOST_NAMED for units in pinned.values()) else _MOST_NAMED
    order = pd.Index(list(pinned), tupleize_cols=False)
    lines = [line(f"Surely group {group}", pinned[group], most) for group in order[sort_order(order)]]
    lines = lines or ["No unit is surely in one group."]
    larger = [(groups, units) for groups, units in members if len(groups) > 1 and not is_brief]
    lines += [line(either(groups), units, _MOST_IN_DOUBT) for groups, units in larger[:_MOST_LARGER_SETS]]
    if n_others := sum(len(units) for _, units in larger[_MOST_LARGER_SETS:]):
        lines.append(f"Other sets of several groups ({n_others:,})")
    return lines + ([line(_UNPLACED, cs.frame.index[cs.unplaced], _MOST_IN_DOUBT)] if cs.unplaced.any() else [])


def set_summary(cs: SetDescription, max_units: Any, title: str | None) -> Report:
    frame = cs.frame
    rows = [
        [str(unit), group, *cells]
        for unit, group, cells in zip(frame.index, cs.shown_groups, _cells(cs, frame.index), strict=True)
    ]
    headings = [str(frame.index.name), "group", *cs.headings]
    if cs.probabilities is not None and cs.n_groups > 1:
        headings.insert(2, "probability")
        for row, probability, is_unplaced in zip(rows, cs.probabilities, cs.unplaced, strict=True):
            row.insert(2, _NO_TEST if is_unplaced else f"{probability:.3f}")
    units = unit_table(Table(rows, "l" + "r" * (len(headings) - 2) + "l", headings), max_units)
    title = title or "Confidence Set for Group Membership"
    facts = [("Units", f"{len(frame):,}"), ("Groups", cs.n_groups), *cs.counts]
    if cs.n_groups == 1:
        return Report(title, [_nothing_to_classify(), facts_table(cs.method, facts), units], [_TRIVIAL], cs.cautions)
    promise = (
        f"every unit's {cs.target} group is in its set, all at once"
        if cs.simultaneous
        else f"any one unit's {cs.target} group is in its set; this does not hold for all units at once"
    )
    notes = [
        f"A set holds the groups that the data cannot rule out. With {percent(1 - cs.alpha)} confidence, {promise}. "
        f"{_READING}",
        cs.obstacle,
        " ".join([*cs.scope_notes, _MARKED] if cs.rejected.any() else cs.scope_notes),
        " ".join(cs.remarks),
    ]
    overview = [_overview(cs)] if len(units.screen.rows) != len(rows) else []
    tables = [facts_table(cs.method, facts), *overview, units]
    return Report(
        title,
        tables,
        list(filter(None, notes)),
        lead=[*who_is_where(cs, is_brief=len(frame) > _ALL_ON_SCREEN), *cs.cautions],
    )


def _nothing_to_classify() -> SafeTable:
    """A line above all tables, since the notes come too late for a reader who stops at the numbers."""
    return SafeTable(Table([[_ONE_GROUP]], "l"))


def comparison_summary(
    names: Sequence[str], sets: Sequence[SetDescription], max_units: Any, title: str | None
) -> Report:
    """Several sets for the same units, side by side."""
    first = sets[0].shown_groups
    same_groups = all(cs.shown_groups.loc[first.index].equals(first) for cs in sets)
    facts = [dict(cs.method + cs.counts) for cs in sets]
    keys = dict.fromkeys(key for each in sorted(facts, key=len, reverse=True) for key in each)

    def fact(cs: SetDescription, own: dict[str, str], key: str) -> str:
        return own.get(key, "0" if key in (_UNPLACED, _UNDESCRIBED) and cs.n_groups > 1 else _NO_TEST)

    header = Table(
        [[key, *(fact(cs, own, key) for cs, own in zip(sets, facts, strict=True))] for key in keys],
        "l" + "r" * len(facts),
        ["", *names],
    )
    trivial = all(cs.n_groups == 1 for cs in sets)
    notes = [] if trivial else [_READING]
    if any(cs.rejected.any() for cs in sets):
        notes.append(_MARKED)
    if not same_groups:
        notes.append("The fits differ, so a label need not mean the same group in each.")
    for name, cs in zip(names, sets, strict=True):
        for note in cs.scope_notes + cs.remarks * (cs.n_groups > 1) + cs.cautions:
            shared = all(note in other.scope_notes + other.cautions for other in sets)
            notes.append(note if shared else f"{name}: {note}")
    tables = [_nothing_to_classify()] if trivial else []
    tables += [SafeTable(header), unit_table(_side_by_side(names, sets, same_groups), max_units)]
    return Report(title or "Confidence Sets for Group Membership", tables, list(dict.fromkeys(notes)))


def _side_by_side(names: Sequence[str], sets: Sequence[SetDescription], same_groups: bool) -> Table:
    """The estimated group stands once if the sets agree on it, and otherwise under each."""
    first = sets[0].frame
    rows = [[str(unit), group] if same_groups else [str(unit)] for unit, group in sets[0].shown_groups.items()]
    headings = [str(first.index.name), "group"] if same_groups else [str(first.index.name)]
    align = "lr" if same_groups else "l"
    spans = [("", len(headings))]
    for name, cs in zip(names, sets, strict=True):
        own = [heading.replace("cardinality", "card.") for heading in cs.headings]
        own = own if same_groups else ["group", *own]
        for row, group, cells in zip(rows, cs.shown_groups.loc[first.index], _cells(cs, first.index), strict=True):
            row += cells if same_groups else [group, *cells]
        headings += own
        align += "r" * (len(own) - 1) + "l"
        spans.append((name, len(own)))
    return Table(rows, align, headings, spans)
