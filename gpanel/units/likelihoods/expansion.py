"""Each unit's log likelihood as a function of its slopes, with its entities' effects concentrated out.

An estimated effect biases that function. Adding ½·log Σ_t f(η_t) for each entity removes the bias to first order. For
a logit, the sum is then the saddlepoint approximation to the likelihood given the entity's total. For a Poisson
model it is that likelihood exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linalg import TINY
from gpanel.panel import Panel
from gpanel.panel.panel import Block
from gpanel.regression.glm.entity_effects import NODE_BLOCK_ROWS, integrate, with_best_levels
from gpanel.regression.glm.rows import Observed


class Expansion(NamedTuple):
    """At each unit's ``slopes``: its log likelihood, score and information."""

    slopes: Floats
    values: Floats
    scores: Floats
    information: Floats

    @property
    def moments(self) -> Floats:
        """The information times the maximum of the quadratic."""
        return np.asarray(self.scores + np.einsum("iab,ib->ia", self.information, self.slopes))


class Rows(NamedTuple):
    """A block at some slopes: its index η, the rows' weighted scores and information, and x less its entity means."""

    predictor: Floats
    scores: Floats
    information: Floats
    centred: Floats


@dataclass(frozen=True, eq=False)
class UnitLikelihoods:
    """The slopes are those of the ``columns``, less ``centres`` and over ``scale``, as departures from a pooled fit.

    ``base`` is that fit's index. Weights count only relative to the others of their unit. If ``exact``, the entity
    effects are integrated out, which a short binary panel needs.
    """

    observed: Observed
    base: Floats
    columns: Ints
    centres: Floats
    scale: Floats
    exact: bool = False

    @classmethod
    def around(cls, observed: Observed, index: Floats, columns: Ints, exact: bool = False) -> UnitLikelihoods:
        panel = observed.panel
        is_constant = columns == panel.columns.intercept
        has_level = bool(panel.effects.entity) or is_constant.any()
        centres = np.array([panel.values[place].mean() for place in columns]) * (has_level & ~is_constant)
        series = (panel.effects.entity.remove(panel, panel.values[place]) for place in columns)
        sizes = [
            np.sqrt(np.mean((each - centre * (not panel.effects.entity)) ** 2))
            for each, centre in zip(series, centres, strict=True)
        ]
        return cls(observed, index, columns, centres, np.array(sizes), exact)

    @property
    def to_user(self) -> Floats:
        """Slopes times this matrix are departures on the user's scale. A group's intercept takes up the centring."""
        matrix = np.diag(1 / self.scale)
        if self.panel.columns.has_group_intercept:
            matrix[:, 0] -= self.centres / self.scale
        return matrix

    def with_base(self, base: Floats) -> UnitLikelihoods:
        return replace(self, base=base)

    @property
    def panel(self) -> Panel:
        return self.observed.panel

    @cached_property
    def weights(self) -> Floats:
        units = self.panel.units
        weights = self.observed.weights
        if self.panel.weights is None:
            return weights
        return np.asarray(weights / units.spread(units.sum(weights) / units.lengths))

    def regressors(self, part: Panel) -> Floats:
        return np.asarray((part.values[self.columns] - self.centres[:, None]) / self.scale[:, None])

    def rows(self, block: Block, slopes: Floats) -> Rows:
        part = block.panel
        entities = part.entities
        family = self.observed.family
        weights = self.weights[block.rows]
        x = self.regressors(part)
        change = part.units.combine(slopes[block.units, None], x)[0]
        index = self.base[block.rows] + change
        if part.effects.entity:
            index -= entities.spread(entities.sum(change) / entities.lengths)
            index = with_best_levels(family, entities, part.y, weights, index)
        scores, information = (weights * each for each in family.derivatives(part.y, index))
        if part.effects.entity:
            x -= entities.spread(x[:, entities.starts])  # this turns a constant series into exact zeros
            x -= entities.spread(entities.dot(x, information) / (entities.sum(information) + TINY))
        return Rows(index, scores, information, x)

    def index_at(self, slopes: Floats) -> Floats:
        return np.concatenate([self.rows(block, slopes).predictor for block in self.panel.blocks()])

    def expand(self, slopes: Floats) -> Expansion:
        """At slopes (units, p)."""
        if self.exact:
            parts = self.panel.map_blocks(lambda block: self._integrated(block, slopes), NODE_BLOCK_ROWS)
        else:
            parts = self.panel.map_blocks(lambda block: self._expand(block, slopes))
        return Expansion(slopes, *map(np.concatenate, zip(*parts, strict=True)))

    def ancillary_information(self) -> Floats:
        """A measure of each unit's information that says nothing of the error in its slopes, as (units, p, p).

        A count's total is such a measure, so it has the information at the pooled slopes. The bias of a binary
        outcome's slopes depends on its total, so there only the regressors count.
        """
        if not self.observed.family.is_binary:
            return self.expand(np.zeros((self.panel.n_units, len(self.columns)))).information
        return np.concatenate(list(self.panel.map_blocks(self._regressors_gram)))

    def _regressors_gram(self, block: Block) -> Floats:
        part = block.panel
        x = self.regressors(part)
        if part.effects.entity:
            x -= part.entities.spread(x[:, part.entities.starts])  # as in ``rows``
            x -= part.entities.spread(part.entities.sum(x) / part.entities.lengths)
        return part.units.gram(x * self.weights[block.rows], x)

    def _expand(self, block: Block, slopes: Floats) -> tuple[Floats, Floats, Floats]:
        part = block.panel
        family = self.observed.family
        weights = self.weights[block.rows]
        index, scores, information, x = self.rows(block, slopes)
        values = part.units.dot(weights, family.log_likelihoods(part.y, index))
        if part.effects.entity and family.is_binary:
            densities = weights * family.density(index)
            totals = part.entities.sum(densities) + TINY
            values += part.members.sum(np.log(totals)) / 2
            scores = scores + densities * family.density_slopes(index)[0] / part.entities.spread(2 * totals)
        return values, part.units.dot(x, scores).T, part.units.gram(x * information, x)

    def _integrated(self, block: Block, slopes: Floats) -> tuple[Floats, Floats, Floats]:
        """An entity's likelihood does not split into rows, so it counts by their mean weight."""
        part = block.panel
        entities = part.entities
        x = self.regressors(part)
        x -= entities.spread(x[:, entities.starts])  # as in ``rows``
        x -= entities.spread(entities.sum(x) / entities.lengths)
        index = self.base[block.rows] + part.units.combine(slopes[block.units, None], x)[0]
        found = integrate(self.observed.family, entities, part.y, index)
        weights = entities.sum(self.weights[block.rows]) / entities.lengths
        weighted = x * entities.spread(weights)
        information = part.units.gram(weighted, found.information_times(x))
        return part.members.sum(weights * found.values), part.units.dot(weighted, found.scores).T, information
