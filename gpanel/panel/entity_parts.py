"""The effects that each entity has for itself: none, a constant, or its own coefficients on a few series."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.linalg import inverse_cholesky
from gpanel.panel.layout import Layout

_DEPENDENT = 1e-20  # a series that keeps less than this share of an entity's squares adds nothing there
_NEARLY_DEPENDENT = 1e-8
_PIECE_NUMBERS = 2**18


@dataclass(frozen=True)
class EntityPart:
    """This base class has no effects."""

    @property
    def label(self) -> str:
        return ""

    @property
    def count(self) -> int:
        """The parameters for each entity."""
        return 0

    def __bool__(self) -> bool:
        return self.count > 0

    def ranks(self, layout: Layout) -> Ints:
        """How many of them each entity's rows determine."""
        return np.full(len(layout.entities), self.count)

    def remove(self, layout: Layout, series: Floats) -> Floats:
        """The unweighted residuals of each series from these effects."""
        return series

    def orthonormal(self, layout: Layout) -> Floats:
        """Weighted series that are orthonormal within each entity and span these effects, as (count, rows)."""
        return np.empty((0, layout.n_rows))

    def log_determinants(self, layout: Layout) -> Floats:
        """The log determinant of each entity's Gram matrix of these effects' weighted columns."""
        return np.zeros(len(layout.entities))

    def fit(self, layout: Layout, series: Floats) -> Floats:
        """Each entity's least-squares effects for one series; NaN for one that its rows do not determine."""
        return np.zeros(len(layout.entities))

    def predict(self, effects: Floats, entity: Ints, period: Ints) -> Floats:
        """What the fitted ``effects`` add to rows of these entities and periods."""
        return effects[entity]

    def hand_down(self, whole: Layout, part: Layout, entities: slice, rows: slice) -> None:
        """Give a part of the layout what has been worked out for the whole."""

    def hand_over(self, layout: Layout, reweighted: Layout, factors: Floats) -> None:
        """Pass these parts on to a layout in which each entity's weights are multiplied by a factor."""


class EntityEffects(EntityPart):
    """A constant for each entity."""

    label = "entity"
    count = 1

    def remove(self, layout: Layout, series: Floats) -> Floats:
        entities = layout.entities
        # Taking off the first value beforehand turns a constant series into exact zeros.
        series = entities.subtract(series, series[..., entities.starts])
        return entities.subtract(series, layout.entity_means(series), in_place=True)

    def orthonormal(self, layout: Layout) -> Floats:
        return layout.weigh(layout.entities.spread(layout.entity_weights**-0.5))[None]

    def log_determinants(self, layout: Layout) -> Floats:
        return np.log(layout.entity_weights)

    def fit(self, layout: Layout, series: Floats) -> Floats:
        return layout.entity_means(series)


class _EntityBasis(NamedTuple):
    """The series after Gram–Schmidt within each entity, as (count, rows); zero where one is not ``kept``."""

    raw: Floats
    weighted: Floats
    squares: Floats  # what each series had left, as (count, entities)
    kept: Bools


@dataclass(frozen=True, eq=False)
class EntitySeries(EntityPart):
    """Each entity's own coefficients on a constant and a few series: a trend, or the means that stand for factors.

    Attributes
    ----------
    description
        What summaries call the series.
    names, series
        Their names, and their values as (count, periods), the constant first; NaN in a period that has none.
    """

    description: str
    names: tuple[str, ...]
    series: Floats

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def label(self) -> str:
        return f"entity, {self.description}"

    @property
    def count(self) -> int:
        return len(self.series)

    def ranks(self, layout: Layout) -> Ints:
        return np.asarray(self._basis(layout).kept.sum(axis=0))

    def remove(self, layout: Layout, series: Floats) -> Floats:
        entities = layout.entities
        basis = self._basis(layout)
        centred = np.atleast_2d(EntityEffects().remove(layout, series))
        residuals = centred - entities.combine(entities.gram(layout.weigh(centred), basis.weighted), basis.raw)
        residuals[:, entities.spread(self.ranks(layout) == entities.lengths)] = 0.0  # and not rounding error
        return residuals.reshape(series.shape)

    def orthonormal(self, layout: Layout) -> Floats:
        return self._basis(layout).weighted

    def log_determinants(self, layout: Layout) -> Floats:
        basis = self._basis(layout)
        return np.asarray(np.log(np.where(basis.kept, basis.squares, 1.0)).sum(axis=0))

    def fit(self, layout: Layout, series: Floats) -> Floats:
        """As (entities, count). With the weighted series equal to QR, they solve R·effects = Q'y."""
        basis = self._basis(layout)
        columns = layout.weigh(np.vstack([self.series[:, layout.period], series]))
        triangle, coordinates = np.split(layout.entities.gram(basis.weighted, columns), [-1], axis=2)
        dropped = ~basis.kept.T
        effects = np.linalg.solve(np.triu(triangle) + dropped[:, None] * np.eye(self.count), coordinates)
        return np.where(dropped, np.nan, effects[..., 0])

    def predict(self, effects: Floats, entity: Ints, period: Ints) -> Floats:
        return np.asarray(np.einsum("tk,kt->t", effects[entity], self.series[:, period]))

    def hand_down(self, whole: Layout, part: Layout, entities: slice, rows: slice) -> None:
        raw, weighted, squares, kept = self._basis(whole)
        part.memo[self] = _EntityBasis(raw[:, rows], weighted[:, rows], squares[:, entities], kept[:, entities])

    def hand_over(self, layout: Layout, reweighted: Layout, factors: Floats) -> None:
        if self in layout.memo:
            raw, weighted, squares, kept = self._basis(layout)
            raw = raw * layout.entities.spread(factors**-0.5)
            reweighted.memo[self] = _EntityBasis(raw, weighted, squares * factors, kept)

    def _basis(self, layout: Layout) -> _EntityBasis:
        if self not in layout.memo:
            layout.memo[self] = self._in_pieces(layout)
        basis: _EntityBasis = layout.memo[self]
        return basis

    def _in_pieces(self, layout: Layout) -> _EntityBasis:
        """A few entities at a time, so that the working arrays stay small."""
        n_entities = len(layout.entities)
        step = max(int(_PIECE_NUMBERS / (self.count * layout.rows_per_entity)), 1)
        if step >= n_entities:
            return self._orthogonalise(layout)
        raw = np.empty((self.count, layout.n_rows))
        weighted = raw if layout.weights is None and not layout.rho else np.empty_like(raw)
        squares = np.empty((self.count, n_entities))
        kept = np.empty(squares.shape, dtype=bool)
        for chosen in np.split(np.arange(n_entities), np.arange(step, n_entities, step)):
            rows = slice(layout.entities.bounds[chosen[0]], layout.entities.bounds[chosen[-1] + 1])
            piece = self._orthogonalise(layout.of_entities(chosen))
            raw[:, rows], weighted[:, rows], squares[:, chosen], kept[:, chosen] = piece
        return _EntityBasis(raw, weighted, squares, kept)

    def _orthogonalise(self, layout: Layout) -> _EntityBasis:
        """Two rounds of Cholesky factors are as exact as Gram–Schmidt where no series is nearly dependent."""
        entities = layout.entities
        raw = self.series.take(layout.period, axis=1)
        raw[1:] -= entities.spread(raw[1:, entities.starts])
        squares = np.ones((self.count, len(entities)))
        is_clear = np.ones(len(entities), dtype=bool)
        for _ in range(2):
            weighted = layout.weigh(raw)
            grams = np.ascontiguousarray(entities.gram(weighted, weighted).transpose(1, 2, 0))
            with np.errstate(all="ignore"):
                roots = inverse_cholesky(grams)
                # This sums each series' squares over what all the others leave of them.
                is_clear &= np.einsum("abi,abi,bbi->i", roots, roots, grams) < 1 / _NEARLY_DEPENDENT
            roots[..., ~is_clear] = np.eye(self.count)[..., None]
            squares /= np.einsum("aai->ai", roots) ** 2
            raw = entities.combine(np.ascontiguousarray(roots.transpose(2, 0, 1)), raw)
        kept = np.ones(squares.shape, dtype=bool)
        if len(others := np.flatnonzero(~is_clear)):
            rows = entities.rows(others)
            raw[:, rows], squares[:, others], kept[:, others] = _gram_schmidt(layout.of_entities(others), raw[:, rows])
        return _EntityBasis(raw, layout.weigh(raw), squares, kept)


def _gram_schmidt(layout: Layout, raw: Floats) -> tuple[Floats, Floats, Bools]:
    """``raw``, ``squares`` and ``kept`` of :class:`_EntityBasis`."""
    entities = layout.entities
    raw = np.ascontiguousarray(raw)
    weighted = np.array(layout.weigh(raw))
    floors = _DEPENDENT * entities.dot(weighted, weighted)
    squares = np.zeros_like(floors)
    for k in range(len(raw)):
        for _ in range(2 if k else 0):  # the second round removes the rounding error of the first
            overlaps = entities.gram(weighted[[k]], weighted[:k])
            raw[k] -= entities.combine(overlaps, raw[:k])[0]
            weighted[k] = layout.weigh(raw[k])
        squares[k] = entities.dot(weighted[k], weighted[k])
        kept = squares[k] > floors[k]
        scale = entities.spread(kept / np.sqrt(np.where(kept, squares[k], 1.0)))
        raw[k] *= scale
        weighted[k] *= scale
    return raw, squares, squares > floors
