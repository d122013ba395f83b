"""The rows of a model with a likelihood, and those among them that say something of its slopes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from gpanel._typing import Bools, Floats, Ints
from gpanel.limits import chunks
from gpanel.panel import Panel
from gpanel.panel.panel import Block
from gpanel.regression.glm.entity_effects import with_best_levels
from gpanel.regression.glm.families import Family

_TEMPORARIES = 4  # arrays that a family's formulas hold for each row
_NEGLIGIBLE_PROBABILITY = 1e-6  # such a copy would move a slope by under a millionth of the gap between groups


@dataclass(frozen=True, eq=False)
class Observed:
    """A ``panel`` whose outcome has the mean F(regressors + effects + ``offset``), for the ``family``'s F."""

    panel: Panel
    offset: Floats
    family: Family

    @property
    def weights(self) -> Floats:
        return np.broadcast_to(1.0, self.panel.n_rows) if self.panel.weights is None else self.panel.weights

    @cached_property
    def typical_information(self) -> float:
        """That of a row which is far from certain. A count has no fixed scale."""
        if self.family.is_binary:
            return 0.25
        positive = np.concatenate([y[y > 0] for _, y in self.pieces()])
        return float(np.median(positive, overwrite_input=True)) if len(positive) else 0.25

    def pieces(self) -> Iterator[tuple[slice, Floats]]:
        """Runs of rows that are small enough for a family's formulas, each with its outcome."""
        panel = self.panel
        return ((rows, panel.values[panel.columns.y, rows]) for rows in chunks(panel.n_rows, _TEMPORARIES))

    def with_best_levels(self, index: Floats) -> Floats:
        """The ``index``, moved in place by the effect that maximises each entity's likelihood."""
        for block in self.panel.blocks():
            part, rows = block.panel, block.rows
            index[rows] = with_best_levels(self.family, part.entities, part.y, self.weights[rows], index[rows])
        return index

    def offset_at(self, rows: Ints | Bools) -> Floats:
        """An offset of 0 takes no memory."""
        if self.offset.any():
            return self.offset[rows]
        return np.broadcast_to(0.0, int(np.count_nonzero(rows)) if rows.dtype == bool else len(rows))

    def start(self) -> Floats:
        """An index whose mean lies between each outcome and the mean of its kind."""
        panel = self.panel
        middle = 0.5 if self.family.is_binary else panel.y.mean()
        if panel.effects.entity and not self.family.is_binary:
            middle = panel.entities.spread(panel.entity_means(panel.y))
        return self.family.link((panel.y + middle) / 2)

    def log_likelihood_and_deviance(self, index: Floats) -> tuple[float, float]:
        """From the index itself, since a mean that is rounded to 0 or 1 would make them infinite."""
        kernel = self.log_likelihood(index)
        if self.family.is_binary:
            return kernel, -2 * kernel
        saturated = self.total(lambda _, y: special.xlogy(y, y) - y)
        return kernel - self.total(lambda _, y: special.gammaln(y + 1)), 2 * (saturated - kernel)

    def log_likelihood(self, index: Floats) -> float:
        """Without the terms that no parameter moves."""
        return self.total(lambda rows, y: self.family.log_likelihoods(y, index[rows]))

    def total(self, function: Callable[[slice, Floats], Floats]) -> float:
        """The weighted sum of a ``function`` of some rows and their outcome."""
        return float(sum(np.einsum("t,t->", self.weights[rows], function(rows, y)) for rows, y in self.pieces()))

    def constant_index(self) -> Floats:
        """An index that the model can give: the offset, and any level that a count's total needs."""
        panel = self.panel
        if self.family.is_binary or not (panel.effects or panel.columns.intercept is not None):
            return self.offset
        total = sum(y.sum() for _, y in self.pieces())
        exposure = special.logsumexp([special.logsumexp(self.offset[rows]) for rows in chunks(panel.n_rows, 1)])
        return np.asarray(self.offset + (np.log(total) - exposure))


class Varying(NamedTuple):
    """The ``observed`` rows that are ``kept``, and the ``units`` that they belong to."""

    observed: Observed
    kept: Bools
    units: Ints


def varying_rows(panel: Panel, family: Family) -> Bools:
    """The rows that the effects do not fit exactly. Others leave in turn, since one can take the next with it.

    An effect fits an entity or a period exactly if its outcome is always 0, or always 1, or if it has a single row.
    """
    cells = [panel.entities.codes()] if panel.effects.entity else []
    if panel.effects.time:
        cells.append(panel.period)
    kept = _not_separated(panel, family) if len(cells) == 2 else np.ones(panel.n_rows, dtype=bool)
    while True:
        before = np.count_nonzero(kept)
        for codes in cells:
            is_mixed = np.bincount(codes, kept & (panel.y > 0)) > 0
            if family.is_binary:
                is_mixed &= np.bincount(codes, kept & (panel.y < 1)) > 0
            else:
                is_mixed &= np.bincount(codes, kept) > 1
            kept &= is_mixed[codes]
        if len(cells) < 2 or np.count_nonzero(kept) == before:
            return kept


def _not_separated(panel: Panel, family: Family) -> Bools:
    """The rows that entity and time effects together cannot fit exactly.

    Let the effects move by a_i and −b_t. No row loses if a_i ≥ b_t where its outcome is positive, and a_i ≤ b_t where
    it is below its greatest value. These are the arcs of a graph. A cycle forces equality, so only a row between two
    strongly connected components can gain, and it gains without end.
    """
    entities = panel.entities.codes().astype(np.int32)
    periods = panel.period.astype(np.int32) + len(panel.entities)
    can_fall = panel.y > 0
    can_rise = panel.y < 1 if family.is_binary else slice(None)
    tails = np.concatenate([periods[can_fall], entities[can_rise]])
    heads = np.concatenate([entities[can_fall], periods[can_rise]])
    size = len(panel.entities) + panel.n_periods
    graph = sparse.csr_matrix((np.ones(len(tails), dtype=bool), (tails, heads)), shape=(size, size))
    components = connected_components(graph, connection="strong")[1]
    return np.asarray(components[entities] == components[periods])


def keep_rows(whole: Observed, kept: Bools) -> Varying:
    if kept.all():
        return Varying(whole, kept, np.arange(whole.panel.n_units))
    panel, units = whole.panel.take_rows(kept)
    return Varying(Observed(panel, whole.offset_at(kept), whole.family), kept, units)


@dataclass(frozen=True, eq=False)
class Copies:
    """A copy of each unit for each group that it may be in, with effects of its own, weighted by its probability.

    ``units``, ``groups`` and ``probabilities`` have an entry for each copy. ``rows`` are the original rows.
    """

    observed: Observed
    units: Ints
    groups: Ints
    probabilities: Floats
    rows: Ints | slice
    n_groups: int

    @classmethod
    def of(cls, original: Observed, probabilities: Floats) -> Copies:
        """From probabilities as (groups, units)."""
        panel = original.panel
        units, groups = np.nonzero(probabilities.T > _NEGLIGIBLE_PROBABILITY)
        if len(units) == panel.n_units:
            return cls(original, units, groups, np.ones(len(units)), slice(None), len(probabilities))
        rows = panel.units.rows(units).astype(np.int32)
        shares = probabilities[groups, units]
        copied = panel.copies_of_units(units, rows).reweighted(shares)
        observed = replace(original, panel=copied, offset=original.offset_at(rows))
        return cls(observed, units, groups, shares, rows, len(probabilities))

    def part(self, block: Block) -> Copies:
        """Those of a block of this panel, or of one with the same rows. They know nothing of the original rows."""
        panel = self.observed.panel.block(block.units).panel
        observed = Observed(panel, self.observed.offset[block.rows], self.observed.family)
        units, groups, probabilities = (each[block.units] for each in (self.units, self.groups, self.probabilities))
        return Copies(observed, units, groups, probabilities, slice(0), self.n_groups)
