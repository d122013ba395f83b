"""Least squares on period dummies, after entity effects, without forming the dummies."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpanel._typing import Floats, Ints
from gpanel.limits import MAX_TWO_WAY, MAX_UNDETERMINED, MAX_WORKING_CELLS, check_limit
from gpanel.panel.layout import Layout

COARSEN = "Coarsen the dates, for example to months or years, so that every group has rows in most periods."

_NULL_EIGENVALUE = 1e-11  # of I − UU': the entity effects absorb such a combination of periods
_NO_LOADING = 1e-14  # a squared singular value of U that is only rounding
_PIECE_ROWS = 200_000
_DENSE_FILL = 8  # U is made dense when at least one cell in so many has a row


def presence(layout: Layout) -> sparse.csr_matrix:
    """The weight of each entity in each period."""
    weights = np.ones(layout.n_rows) if layout.level_weights is None else layout.level_weights
    shape = (len(layout.entities), layout.n_periods)
    return sparse.csr_matrix((weights, layout.period, layout.entities.bounds), shape=shape)


def is_separable(cells: sparse.csr_matrix) -> bool:
    """Whether all entities share their periods and each has one weight, so that demeaning twice is exact."""
    lengths = np.diff(cells.indptr)
    if (lengths != lengths[0]).any():
        return False
    periods = cells.indices.reshape(len(lengths), -1)
    weights = cells.data.reshape(len(lengths), -1)
    return bool((periods == periods[0]).all() and (weights == weights[:, :1]).all())


@dataclass(frozen=True, eq=False)
class PeriodSolver:
    """A square root of the pseudo-inverse of H, the Gram matrix of the transformed period dummies.

    With Δ the total weight of each period, H = Δ^½ (I − UU') Δ^½, where U has one column per entity.
    The root is Δ^-½ (I + V diag(stretch) V'), with V the left singular vectors of U. It costs one
    eigendecomposition of the smaller of entities and periods, and none for a balanced panel.
    """

    scale: Floats
    vectors: Floats
    stretch: Floats

    @classmethod
    def build(cls, cells: sparse.csr_matrix, entity_effects: bool, centred: bool = False) -> PeriodSolver:
        """The solver for entities with the weights ``cells``.

        ``centred`` holds the effects to a weighted mean of zero, which leaves room for an intercept.
        """
        totals = np.ones(cells.shape[0]) @ cells
        scale = np.divide(1.0, np.sqrt(totals), out=np.zeros(len(totals)), where=totals > 0)
        if not cells.nnz or not (entity_effects or centred):
            return cls(scale, np.empty((len(totals), 0)), np.empty(0))
        if not entity_effects or is_separable(cells):
            # Only the constant is absorbed. A stretch of −1 removes its direction.
            return cls(scale, np.sqrt(totals / totals.sum())[:, None], np.array([-1.0]))
        shares, vectors = _spectrum(cells, scale)
        remaining = np.maximum(1.0 - shares, _NULL_EIGENVALUE)
        return cls(scale, vectors, np.where(remaining > _NULL_EIGENVALUE, remaining**-0.5, 0.0) - 1.0)

    @classmethod
    def decomposed(cls, layout: Layout, levels: Floats, centred: bool = False) -> PeriodSolver:
        """The solver after whitening, trends or factors, where H has no such form and is decomposed whole.

        ``levels`` are orthonormal series that span each entity's own effects.
        """
        gram = _period_gram(layout, levels)
        used = layout.used_periods
        scale = np.zeros(layout.n_periods)
        scale[used] = np.bincount(layout.period, layout.weights)[used] ** -0.5
        values, vectors = np.linalg.eigh((gram * scale * scale[:, None])[np.ix_(used, used)])
        inverse_values = np.where(values > _NULL_EIGENVALUE, 1 / np.maximum(values, _NULL_EIGENVALUE), 0.0)
        if centred and not len(levels):
            # Regressing the constant out of the dummies turns H⁻¹ into H⁻¹ − 11'/(1'H1).
            constant = 1 / scale[used]
            inverse = vectors * inverse_values @ vectors.T - np.outer(constant, constant) / gram.sum()
            inverse_values, vectors = np.linalg.eigh(inverse)
            inverse_values[0] = 0.0
        on_calendar = np.zeros((layout.n_periods, len(used)))
        on_calendar[used] = vectors
        return cls(scale, on_calendar, np.sqrt(inverse_values) - 1.0)

    @property
    def rank(self) -> int:
        """The number of period effects that the data determines."""
        return int(np.count_nonzero(self.scale) - np.count_nonzero(self.stretch == -1.0))

    def whiten(self, sums: Floats) -> Floats:
        """Turn inner products with the dummies (last axis) into ones with an orthonormal basis of them."""
        return self._stretch(sums * self.scale)

    def unwhiten(self, coordinates: Floats) -> Floats:
        """Turn coefficients on that basis into period effects."""
        return self._stretch(coordinates) * self.scale

    def solve(self, sums: Floats) -> Floats:
        """The least-squares period effects of series with these period sums."""
        return self.unwhiten(self.whiten(sums))

    def inverse_entries(self, first: Ints, second: Ints) -> Floats:
        """Those of the matrix that :meth:`solve` applies, for these pairs of periods."""
        stretched = (self.vectors[first] * self.vectors[second]) @ ((1 + self.stretch) ** 2 - 1)
        return np.asarray(self.scale[first] * self.scale[second] * ((first == second) + stretched))

    @cached_property
    def _dense_stretch(self) -> Floats:
        return np.eye(len(self.scale)) + self.vectors * self.stretch @ self.vectors.T

    def _stretch(self, values: Floats) -> Floats:
        flat = values.reshape(-1, len(self.scale))
        if len(flat) > len(self.scale) and 2 * len(self.stretch) > len(self.scale):
            return (flat @ self._dense_stretch).reshape(values.shape)
        return (flat + (flat @ self.vectors * self.stretch) @ self.vectors.T).reshape(values.shape)


def _period_gram(layout: Layout, levels: Floats) -> Floats:
    """H: the Gram matrix of the whitened period dummies, less what the entity effects explain."""
    check_limit(
        layout.n_periods**2,
        MAX_WORKING_CELLS,
        "Periods², for time effects in a whitened model or beside trends or factors,",
        "Use coarser periods, or drop the time effects.",
    )
    # A whitened row holds its own period's dummy, and that of the row before.
    own, before = layout.bands
    earlier = np.roll(layout.period, 1)
    size = layout.n_periods
    gram = np.bincount(layout.period.astype(np.int64) * size + earlier, own * before, size**2).reshape(size, size)
    gram = gram + gram.T + np.diag(np.bincount(layout.period, own**2, size) + np.bincount(earlier, before**2, size))
    for level in layout.weigh_transposed(levels):
        links = sparse.csr_matrix((level, layout.period, layout.entities.bounds), shape=(len(layout.entities), size))
        if links.shape[0] * size <= _DENSE_FILL * links.nnz:
            links = links.toarray()
        explained = links.T @ links
        gram -= explained.toarray() if sparse.issparse(explained) else explained
    return gram


def _spectrum(cells: sparse.csr_matrix, scale: Floats) -> tuple[Floats, Floats]:
    """The squared singular values of U and its left singular vectors."""
    check_limit(
        min(cells.shape),
        MAX_TWO_WAY,
        "The smaller of the numbers of entities and periods, in an unbalanced model with both effects,",
        "Use coarser periods, or drop one of the effects.",
    )
    by_period = cells.shape[1] <= cells.shape[0]
    if by_period:
        step = max(_PIECE_ROWS * cells.shape[0] // cells.nnz, cells.shape[1])
        pieces = (_loadings(cells[first : first + step], scale) for first in range(0, cells.shape[0], step))
        gram = reduce(operator.add, (piece.T @ piece for piece in pieces))
    else:
        loadings = _loadings(cells, scale)
        gram = loadings @ loadings.T
    shares, vectors = np.linalg.eigh(gram.toarray() if sparse.issparse(gram) else gram)
    vectors = vectors[:, shares > _NO_LOADING]
    shares = shares[shares > _NO_LOADING]
    return shares, vectors if by_period else loadings.T @ vectors / np.sqrt(shares)


def _loadings(cells: sparse.csr_matrix, scale: Floats) -> Any:
    """U' for these entities, dense unless it is mostly empty."""
    totals = np.add.reduceat(cells.data, cells.indptr[:-1])
    data = cells.data * scale[cells.indices] / np.repeat(np.sqrt(totals), np.diff(cells.indptr))
    loadings = sparse.csr_matrix((data, cells.indices, cells.indptr), shape=cells.shape)
    return loadings.toarray() if cells.shape[0] * cells.shape[1] <= _DENSE_FILL * cells.nnz else loadings


def check_undetermined(count: int, n_periods: int) -> None:
    check_limit(
        count * n_periods,
        MAX_UNDETERMINED,
        f"With GroupTimeEffects, about {count:,} of the groups' time effects have no rows. That times the periods",
        COARSEN,
    )


def undetermined_paths(cells: sparse.csr_matrix, entity_effects: bool, used_periods: Ints) -> Floats:
    """Shifts of a time path that leave these entities' fit unchanged, beyond a constant one.

    Each is the indicator of a period that no entity has, or of a set of periods that no entity links
    to the rest. Only those that touch ``used_periods`` count.
    """
    n_periods = cells.shape[1]
    if entity_effects:
        first = np.repeat(cells.indices[cells.indptr[:-1]], np.diff(cells.indptr))
        links = sparse.coo_matrix((np.ones(cells.nnz), (first, cells.indices)), shape=(n_periods, n_periods))
        _, component = connected_components(links, directed=False)
        loose = np.setdiff1d(component[used_periods], np.bincount(component).argmax())
    else:
        component = np.arange(n_periods)
        loose = np.setdiff1d(used_periods, cells.indices)
    check_undetermined(len(loose), n_periods)
    return (loose[:, None] == component).astype(float)
