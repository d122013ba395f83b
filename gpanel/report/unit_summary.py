"""What summaries say of the units' own slopes: one by one, as a distribution, and against their characteristics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpanel.exceptions import InferenceWarning, counted, listing, warn
from gpanel.fitting.base import BaseState
from gpanel.fitting.panel_fits import PanelFit
from gpanel.postestimation.averages import group_averages
from gpanel.postestimation.claims.population import Distribution
from gpanel.postestimation.claims.sources import SUMMARY_ALPHA
from gpanel.report.render import Table, number, percent
from gpanel.report.result_frame import ResultFrame, derived_table, titled
from gpanel.report.set_summary import unit_table
from gpanel.report.tables import Report, SafeTable, facts_table
from gpanel.tuning import FEWEST_ROWS_FOR_UNIT_LAGS

_MOST_NAMED = 8
_OF_GROUPS = (
    "Each slope is the mean over the units in which its regressor varies. Its standard error includes the error in the "
    "groups' shares."
)
_OF_UNITS = "Slopes vary within groups, so each is the mean of the units' own slopes, as in heterogeneity()."
_NO_OWN_SLOPES = (
    "Slopes vary within groups, and this result has no slopes of single units. So these averages favour the units "
    "whose regressors vary most."
)
_MEANING = (
    "The mean is that of the units' true slopes, each counted once. The spread is their standard deviation, net of "
    "estimation error. Its upper bound is the most that the data could have missed. The p-value is for equal slopes."
)


@dataclass(frozen=True, eq=False)
class Findings:
    """The units surely above and below two values, and the pairs that surely differ, if all were tested at once."""

    term: str
    alpha: float
    simultaneous: bool
    from_zero: tuple[pd.Index, pd.Index]
    from_average: tuple[pd.Index, pd.Index]
    n_separated: int | None
    remarks: list[str]


def reading_notes(alpha: float, simultaneous: bool) -> list[str]:
    scope = "all intervals hold at once, and so do all ranks" if simultaneous else "any one interval or rank holds"
    return [
        f"With {percent(1 - alpha)} confidence, {scope}. Rank 1 is the largest slope.",
        "A shrunk slope is pulled towards the mean, as far as noise explains its distance. Its interval covers "
        f"{percent(1 - alpha)} of the units on average, and an unusual unit less often.",
    ]


def assumption_notes(state: BaseState) -> list[str]:
    """What the units' own slopes rest on in this model, where that is not plain."""
    fit = state.fit
    if not isinstance(fit, PanelFit):
        return []
    metadata = fit.metadata
    notes = []
    if metadata.lagged_outcomes and metadata.n_rows < FEWEST_ROWS_FOR_UNIT_LAGS * len(metadata.entities):
        notes.append(
            "Caution: in series this short, some of the bias that a lagged outcome causes remains in the units' own "
            "slopes. Intervals can cover less often than stated, most of all those of the mean and the spread."
        )
    if metadata.effects.group_specific:
        notes.append("Each unit's slope takes its group's time path as known.")
    return notes


def comparison_report(frame: pd.DataFrame, found: Findings, max_units: Any, title: str | None) -> Report:
    lacking = frame.index[frame["estimate"].isna()]
    frame = frame.drop(lacking).sort_values("estimate", ascending=False, kind="stable")
    n_pairs = len(frame) * (len(frame) - 1) // 2
    level = percent(1 - found.alpha) + (" joint" if found.simultaneous else " per unit")
    left = [("Slope on", found.term), ("Units", f"{len(frame):,}"), ("Level", level)]
    if found.n_separated is not None:
        left.append(("Pairs that differ", f"{found.n_separated:,} of {n_pairs:,}"))
    names = ("Above 0", "Below 0", "Above average", "Below average")
    right = [(name, f"{len(units):,}") for name, units in zip(names, found.from_zero + found.from_average, strict=True)]

    rows = [
        [str(unit), *map(number, values[:4]), _ranks(*values[4:6]), *map(number, values[6:])]
        for unit, *values in frame.itertuples(name=None)
    ]
    header = [str(frame.index.name or ""), "slope", "std err", "lower", "upper", "rank", "slope", "lower", "upper"]
    table = Table(rows, "l" + "r" * 8, header, (("", 1), ("own", 5), ("shrunk", 3)))
    notes = [note for note in found.remarks if note.startswith("Caution")]
    notes += [_finding(frame, found), *reading_notes(found.alpha, found.simultaneous)]
    notes += [note for note in found.remarks if note not in notes]
    if np.isinf(frame["estimate"]).any():
        notes.append("A slope is infinite if the regressor predicts the unit's outcome perfectly. One bound remains.")
    if len(lacking):
        notes.append(
            f"Left out, as they have no slope of their own: {counted(len(lacking), 'unit')}, {listing(lacking, 5)}."
        )
    return Report(title or "Comparison of Units", [facts_table(left, right), unit_table(table, max_units)], notes)


def _ranks(best: float, worst: float) -> str:
    return f"{best:.0f}" if best == worst else f"{best:.0f} to {worst:.0f}"


def _finding(frame: pd.DataFrame, found: Findings) -> str:
    above, below = found.from_average
    if not (len(above) or len(below)):
        reach = float(np.median(frame["upper"] - frame["lower"])) / 2
        missed = f"A typical unit would have had to be {reach:.3g} away from it to show. " if np.isfinite(reach) else ""
        return f"No unit surely differs from the average. {missed}heterogeneity() bounds how far all slopes differ."
    ordered = (frame.index[frame.index.isin(above)], frame.index[frame.index.isin(below)][::-1])
    sides = zip(("above", "below"), ordered, strict=True)
    return " ".join(f"Surely {side} the average: {listing(units, _MOST_NAMED)}." for side, units in sides if len(units))


def heterogeneity_table(state: BaseState, found: list[Distribution], alpha: float) -> ResultFrame:
    columns = ["mean", "std_err", "lower", "upper", "spread", "spread_lower", "spread_upper", "pvalue"]
    frame = pd.DataFrame([_row(each, alpha) for each in found], pd.Index(state.fit.slope_terms, name="term"), columns)
    counts = sorted({int(each.n_units) for each in found})
    extent = f"{counts[0]:,}" if len(counts) == 1 else f"{counts[0]:,} to {counts[-1]:,}"
    scope = (
        f"Intervals have the level {percent(1 - alpha)}. They rest on the {extent} units that have a slope of "
        "their own."
    )
    return titled(frame, "Distribution of the Units' Slopes", [*assumption_notes(state), _MEANING, scope])


def _row(found: Distribution, alpha: float) -> list[float]:
    of_spread = (found.spread, found.spread_lower, found.spread_upper, found.pvalue)
    return [found.mean, found.std_err, *found.interval(alpha), *of_spread]


def average_table(state: BaseState, alpha: float) -> ResultFrame:
    """From the groups' coefficients if they describe their units, and otherwise from the units' own slopes."""
    fit = state.fit
    table = derived_table(state, group_averages(state), alpha, "Average Slopes", _OF_GROUPS)
    if not (fit.has_spread_model and fit.mixture is not None and fit.mixture.spread.any()):
        return table
    known = state.known_distributions
    if known is None or not len(known):
        warn(_NO_OWN_SLOPES, InferenceWarning)
        return titled(
            table, "Average Slopes", [f"Caution: {_NO_OWN_SLOPES[0].lower()}{_NO_OWN_SLOPES[1:]}", _OF_GROUPS]
        )
    for place, values in enumerate(known):
        if not np.isnan((found := Distribution(*values)).mean):
            table.iloc[place] = _row(found, alpha)[:4]
    level = f"lower and upper bound a {percent(1 - alpha)} interval."
    return titled(table, "Average Slopes", [*assumption_notes(state), f"{_OF_UNITS} The columns {level}"])


def one_group_tables(state: BaseState) -> list[SafeTable]:
    """With one group, how far slopes may differ is the finding."""
    known = state.known_distributions
    if state.fit.n_groups > 1 or known is None or not len(known):
        return []
    rows = []
    for term, values in zip(state.fit.slope_terms, known, strict=True):
        mean, _, *others, pvalue = _row(Distribution(*values), SUMMARY_ALPHA)
        rows.append([str(term), *map(number, (mean, *others)), f"{pvalue:.3f}"])
    bounds = [f"[{SUMMARY_ALPHA / 2:g}", f"{1 - SUMMARY_ALPHA / 2:g}]"]
    return [SafeTable(Table(rows, "l" + "r" * 7, ["Units' slopes", "mean", *bounds, "spread", *bounds, "P(equal)"]))]


def one_group_notes(state: BaseState) -> list[str]:
    if not one_group_tables(state):
        return []
    return [
        "The last table is heterogeneity(): the mean of the units' own slopes, and their standard deviation net of "
        "noise. Its upper bound is the most that the data could have missed. compare_units says which units differ."
    ]
