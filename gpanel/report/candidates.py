"""Fits with different numbers of groups, side by side."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import pandas as pd

from gpanel.fitting.base import BaseFit, BaseState
from gpanel.fitting.panel_fits import LinearFit
from gpanel.postestimation.characteristics import cross_fits
from gpanel.report.result_frame import Crosstab, crosstab_table, printed
from gpanel.report.tables import Report, SafeTable

_NUMBERING = "Each fit numbers its own groups, so group 2 of one column need not be group 2 of the next."
_EMPTY = "A group with 0 units is no unit's most probable one. Do not report its coefficients as those of a group."


class CandidateComparison(Report):
    """The coefficients for each number of groups, and how units move from one number to the next.

    It prints as text, HTML, LaTeX and CSV, like any :class:`Report`.

    Attributes
    ----------
    params, bse : DataFrame
        A row for each coefficient, and a column for each number of groups.
    sizes : DataFrame
        The units in each group, in the same columns.
    moves : dict of Crosstab
        For each number but the first, its groups as columns against those of the number before.
    """

    def __init__(self, states: Mapping[int, BaseState], chosen: int) -> None:
        largest = states[max(states)].fit
        n_terms = len(largest.slope_terms)
        n_slopes = largest.n_groups * n_terms
        by_term = [name for term in range(n_terms) for name in largest.names[term:n_slopes:n_terms]]
        names = pd.Index(by_term + largest.names[n_slopes:])

        def side_by_side(columns: dict[int, pd.Series], index: pd.Index) -> pd.DataFrame:
            return pd.DataFrame(columns).reindex(index).rename_axis(columns="n_groups")

        self.params = side_by_side({n: pd.Series(s.fit.params, s.fit.names) for n, s in states.items()}, names)
        self.bse = side_by_side({n: pd.Series(s.bse, s.fit.names) for n, s in states.items()}, names)
        self.sizes = side_by_side({n: s.fit.group_sizes() for n, s in states.items()}, largest.groups).astype("Int64")
        self.moves: dict[int, Crosstab] = {}
        for fewer, more in pairwise(states):
            counts = cross_fits(states[fewer].fit, states[more].fit)
            counts = counts.rename_axis(index=f"group of {fewer}", columns=f"group of {more}")
            self.moves[more] = crosstab_table(counts, len(largest.units))
        # Every split of one group is told by its sizes.
        tables = [self._coefficient_table(), *(_moves_table(each) for each in self.moves.values() if len(each) > 1)]
        notes = [
            _sample_note(largest),
            f"The criterion chose {chosen}.",
            f"Standard errors, in parentheses, are {largest.inference.description}." if len(names) else "",
            _NUMBERING,
            _EMPTY if (self.sizes == 0).any(axis=None) else "",
        ]
        super().__init__("Results by Number of Groups", tables, list(filter(None, notes)))

    def _coefficient_table(self) -> SafeTable:
        rows = {}
        for name in self.params.index:
            rows[name, "estimate"] = self.params.loc[name]
            rows[name, "std_err"] = self.bse.loc[name]
        n_coefficient_rows = len(rows)
        rows |= {(f"Units in group {group}", "count"): sizes for group, sizes in self.sizes.astype(float).iterrows()}
        frame = pd.DataFrame(rows).T.rename_axis(index=[None, "statistic"], columns="Number of groups")
        return SafeTable(replace(printed(frame), breaks=[n_coefficient_rows] if n_coefficient_rows else []))


def _sample_note(fit: BaseFit) -> str:
    if not isinstance(fit, LinearFit):
        return ""
    metadata = fit.metadata
    effects = ", ".join(metadata.effects.labels) or "none"
    return f"The outcome is {metadata.outcome}, with {metadata.n_rows:,} observations. Effects: {effects}."


def _moves_table(moves: Crosstab) -> SafeTable:
    counts = f"{len(moves)} groups to {moves.shape[1]}"
    return SafeTable(
        replace(printed(moves), title=f"From {counts}: adjusted Rand index {moves.adjusted_rand_index:.3f}")
    )
