"""Scoring one simulated set against the truth, and summarising many."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpanel._typing import Floats, Ints
from gpanel.grouping.kmeans.proposals import match_groups
from gpanel.membership.result import MembershipConfidenceSet
from gpanel.report.render import Table
from gpanel.report.tables import Report, SafeTable


@dataclass(frozen=True, eq=False)
class DrawScores:
    """One method on one draw: its scores, and each unit's set size and true noise level."""

    scores: dict[str, float]
    sizes: Ints
    noise: Floats


def align_labels(estimated: pd.Series, found: pd.Index, truth: pd.Series, groups: pd.Index) -> pd.Series:
    """For each true group, the estimated group that it is matched to, so that the most units agree.

    ``found`` and ``groups`` list the estimated and the true groups.
    """
    order = match_groups(groups.get_indexer(truth[estimated.index]), found.get_indexer(estimated), len(groups))
    return pd.Series(found[order], index=groups)


def score(cs: MembershipConfidenceSet, truth: pd.Series, noise: pd.Series) -> DrawScores:
    """Score a set against true groups that carry the fit's labels."""
    contains = cs.contains
    held = contains.to_numpy()
    true = truth[contains.index].to_numpy()
    covered = held[np.arange(len(held)), contains.columns.get_indexer(true)]
    scores = {
        "coverage": float(covered.all() if cs.procedure.simultaneous else covered.mean()),
        "cardinality": float(held.sum(axis=1).mean()),
        "naive": float((cs.membership.to_numpy() == true).all()),
        "bandwidth": cs.bandwidth,
        "n_tested": float(cs.n_tested),
    }
    return DrawScores(scores, held.sum(axis=1).astype(np.int8), noise[contains.index].to_numpy())


class CoverageStudy:
    """The results of simulating confidence sets.

    Attributes
    ----------
    table : DataFrame
        For each method, the mean of each score and its Monte Carlo standard error (``coverage_se``, ...).
        ``coverage`` is the share of draws whose joint set held every true group (the share of units, with
        ``simultaneous=False``); ``cardinality`` is the mean set size; ``naive`` is the share of draws in
        which every estimated group was right; ``error`` is the root mean squared error of the group
        coefficients, relative to their norm.
    draws : DataFrame
        The scores of each method in each draw.
    n_draws : int
        The number of draws.
    notes : list of str
        What the summary says of how they were made.
    """

    def __init__(
        self,
        by_draw: Sequence[Mapping[str, DrawScores]],
        title: str,
        notes: Sequence[str],
        printed_names: Mapping[str, str] | None = None,
    ) -> None:
        self._by_draw = list(by_draw)
        self._title = title
        self._printed_names = dict(printed_names or {})
        self.notes = list(notes)
        self.n_draws = len(by_draw)
        index = pd.MultiIndex.from_product([list(by_draw[0]), range(len(by_draw))], names=["method", "draw"])
        self.draws = pd.DataFrame([by_draw[draw][method].scores for method, draw in index], index=index)
        by_method = self.draws.groupby("method", sort=False)
        means = by_method.mean()
        errors = by_method.sem()
        if "squared_error" in means:
            means["error"] = np.sqrt(means.pop("squared_error"))
            errors["error"] = (errors.pop("squared_error") / (2 * means["error"])).fillna(0.0)
        self.table = pd.DataFrame({k + end: part[k] for k in means for end, part in (("", means), ("_se", errors))})

    @property
    def coverage(self) -> float:
        """The coverage of the first, or only, method."""
        return float(self.table["coverage"].iloc[0])

    @property
    def coverage_se(self) -> float:
        """The Monte Carlo standard error of ``coverage``."""
        return float(self.table["coverage_se"].iloc[0])

    @property
    def cardinality(self) -> float:
        """The mean set size of the first, or only, method."""
        return float(self.table["cardinality"].iloc[0])

    def unit_sizes(self, method: str) -> pd.DataFrame:
        """Every unit in every draw of one method, with its set size and true noise level."""
        parts = [each[method] for each in self._by_draw]
        draw = np.repeat(np.arange(len(parts)), [len(part.sizes) for part in parts])
        sizes = np.concatenate([part.sizes for part in parts])
        noise = np.concatenate([part.noise for part in parts])
        return pd.DataFrame({"draw": draw, "cardinality": sizes.astype(int), "noise": noise})

    def by_noise_quintile(self) -> pd.DataFrame:
        """The mean set size of each method, by quintile of the units' noise level, from the quietest."""
        rows = {}
        for method in self.table.index:
            units = self.unit_sizes(method)
            quintile = np.ceil(5 * units["noise"].rank(method="first", pct=True)).astype(int)
            rows[method] = units["cardinality"].groupby(quintile.rename("quintile")).mean()
        return pd.DataFrame(rows).T

    def summary(self) -> Report:
        """The main scores with their Monte Carlo standard errors."""
        shown = ["coverage", "cardinality", "naive", "bandwidth"]
        rows = [
            [
                str(self._printed_names.get(method, method)),
                *(f"{row[name]:.3f} ({row[name + '_se']:.3f})" for name in shown),
            ]
            for method, row in self.table.iterrows()
        ]
        note = (
            f"Means over {self.n_draws:,} simulated panels, with Monte Carlo standard errors in parentheses. "
            "Naive is the share in which every estimated group was right."
        )
        return Report(self._title, [SafeTable(Table(rows, "lrrrr", ["method", *shown]))], [note, *self.notes])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
