"""Least squares on the period dummies of a long calendar, in time that is linear in its length.

The dummies' Gram matrix, after the entities' own effects, is H = A − K'K for a band matrix A and a few rows K.
With A = U'U, that is U'(I − BB')U for B = U⁻ᵀK'. So H has the root U⁻¹(I + V·diag(stretch)·V'), where V holds the left
singular vectors of B, as in :class:`PeriodSolver`, whose methods this one shares.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs
from scipy.sparse.csgraph import connected_components

from gpanel._typing import Floats, Ints
from gpanel.panel.absorbed import dummy_gram, entity_links
from gpanel.panel.layout import Layout

_NULL_EIGENVALUE = 1e-9  # of I − BB': the entities' own effects absorb such a combination of periods
_NO_LOADING = 1e-14  # a squared singular value of B that is only rounding


@dataclass(frozen=True, eq=False)
class BandedSolver:
    """Arrays cover only the ``used`` ones among the ``n_periods``.

    Attributes
    ----------
    factor
        U, in LAPACK's storage of upper bands.
    undetermined, normalisation
        Columns that span the shifts of the path that the entities' own effects take up, and the rows that give a
        path's weighted least-squares coefficients on them. Paths are kept clear of those shifts.
    """

    used: Ints
    n_periods: int
    factor: Floats
    vectors: Floats
    stretch: Floats
    undetermined: Floats
    normalisation: Floats

    @classmethod
    def of_few_entities(cls, layout: Layout, levels: Floats, centred: bool, weight: float = 1.0) -> BandedSolver:
        """A is the Gram matrix of the whitened dummies, and K their inner products with the entities' ``levels``.

        Those are orthonormal series that span each entity's own effects. Every row counts ``weight`` times.
        """
        used = layout.used_periods
        gram = weight * dummy_gram(layout)[used][:, used]
        factor = _factorise(gram)
        leaves_constant = centred and not len(levels)
        if leaves_constant:
            totals = gram @ np.ones(len(used))
            links = totals[None] / np.sqrt(totals.sum())
        else:
            links = np.sqrt(weight) * entity_links(layout, levels)[:, used].toarray()
        loadings = _substitute(factor, links.T, transposed=True)
        shares, axes = np.linalg.eigh(loadings.T @ loadings)
        seen = shares > _NO_LOADING
        vectors = loadings @ (axes[:, seen] / np.sqrt(shares[seen]))
        remaining = 1 - shares[seen]
        is_null = remaining < _NULL_EIGENVALUE
        stretch = np.where(is_null, 0.0, np.maximum(remaining, _NULL_EIGENVALUE) ** -0.5) - 1
        undetermined = _substitute(factor, vectors[:, is_null & (not leaves_constant)])
        return cls(used, layout.n_periods, factor, vectors, stretch, undetermined, _normalisation(layout, undetermined))

    @classmethod
    def of_short_entities(cls, layout: Layout, levels: Floats) -> BandedSolver:
        """With a constant for each entity, and entities that each span few periods, H itself has few bands.

        It leaves one shift open for each set of periods that entities connect. K picks a period from each set.
        """
        used = layout.used_periods
        links = entity_links(layout, levels)[:, used]
        gram = dummy_gram(layout)[used][:, used]
        _, sets = connected_components(abs(links).T @ abs(links), directed=False)
        picked = np.unique(sets, return_index=True)[1]
        roots = np.zeros((len(used), len(picked)))
        roots[picked, np.arange(len(picked))] = np.sqrt(gram.diagonal()[picked])
        factor = _factorise(gram - links.T @ links + sparse.diags((roots**2).sum(axis=1)))
        vectors = _substitute(factor, roots, transposed=True)
        vectors /= np.linalg.norm(vectors, axis=0)
        undetermined = (sets[:, None] == np.arange(len(picked))) * 1.0
        stretch = np.full(len(picked), -1.0)
        return cls(used, layout.n_periods, factor, vectors, stretch, undetermined, _normalisation(layout, undetermined))

    @property
    def rank(self) -> int:
        return len(self.used) - int(np.count_nonzero(self.stretch == -1.0))

    def whiten(self, sums: Floats) -> Floats:
        columns = self._as_columns(sums)
        columns -= self.normalisation.T @ (self.undetermined.T @ columns)
        return self._on_calendar(self._stretched(_substitute(self.factor, columns, transposed=True)), sums.shape)

    def unwhiten(self, coordinates: Floats) -> Floats:
        paths = _substitute(self.factor, self._stretched(self._as_columns(coordinates)))
        return self._on_calendar(self._cleared(paths), coordinates.shape)

    def solve(self, sums: Floats) -> Floats:
        return self.unwhiten(self.whiten(sums))

    def inverse_entries(self, first: Ints, second: Ints) -> Floats:
        """Those of the matrix that :meth:`solve` applies, for pairs of periods that lie within a band of A."""
        i, j = (np.searchsorted(self.used, each).clip(max=len(self.used) - 1) for each in (first, second))
        stretched = self._cleared(_substitute(self.factor, self.vectors))
        entries = self._inverse_bands[np.minimum(i, j), np.abs(i - j)]
        entries += (stretched[i] * stretched[j]) @ ((1 + self.stretch) ** 2 - 1)
        # Clearing both sides of A⁻¹ of the shifts N, with the normalisation M, takes off N·Y' + Y·N'.
        solved = _substitute(self.factor, _substitute(self.factor, self.normalisation.T, transposed=True))
        partners = (solved + self._cleared(solved)) / 2  # Y = (I − NM/2)·A⁻¹M'
        entries -= (self.undetermined[i] * partners[j] + partners[i] * self.undetermined[j]).sum(axis=1)
        return np.where((self.used[i] == first) & (self.used[j] == second), entries, 0.0)

    @cached_property
    def _inverse_bands(self) -> Floats:
        """A⁻¹[t, t + k] as (t, k), by Takahashi's recursion from the last period backwards."""
        n_bands, size = self.factor.shape
        rows = np.zeros((size, n_bands))  # U[t, t + k]
        for k in range(n_bands):
            rows[: size - k, k] = self.factor[-1 - k, k:]
        bands = np.empty((size, n_bands))
        corner = np.zeros((n_bands, n_bands))  # of A⁻¹, from period t on
        for t in reversed(range(size)):
            ratios = rows[t, 1:] / rows[t, 0]
            corner[1:, 1:] = corner[:-1, :-1]
            corner[0, 1:] = corner[1:, 0] = -corner[1:, 1:] @ ratios
            corner[0, 0] = rows[t, 0] ** -2 - corner[0, 1:] @ ratios
            bands[t] = corner[0]
        return bands

    def _stretched(self, columns: Floats) -> Floats:
        return columns + self.vectors @ (self.stretch[:, None] * (self.vectors.T @ columns))

    def _cleared(self, paths: Floats) -> Floats:
        return paths - self.undetermined @ (self.normalisation @ paths)

    def _as_columns(self, values: Floats) -> Floats:
        return values.reshape(-1, self.n_periods).take(self.used, axis=1).T

    def _on_calendar(self, columns: Floats, shape: tuple[int, ...]) -> Floats:
        out = np.zeros((columns.shape[1], self.n_periods))
        out[:, self.used] = columns.T
        return out.reshape(shape)


def longest_step(layout: Layout) -> int:
    """The bands of the whitened dummies' Gram matrix: the most used periods from a row to its entity's next."""
    steps = np.diff(np.searchsorted(layout.used_periods, layout.period), prepend=0)
    steps[layout.entities.starts] = 0
    return int(steps.max()) if layout.rho else 0


def longest_span(layout: Layout) -> int:
    """The bands of H: the most used periods from an entity's first row to its last."""
    ends = layout.period[np.array([layout.entities.starts, layout.entities.bounds[1:] - 1])]
    first, last = np.searchsorted(layout.used_periods, ends)
    return int((last - first).max())


def _factorise(matrix: Any) -> Floats:
    upper = sparse.triu(matrix, format="coo")
    distances = upper.col - upper.row
    bands = np.zeros((distances.max() + 1, matrix.shape[0]))
    bands[-1 - distances, upper.col] = upper.data
    return np.asarray(cholesky_banded(bands, check_finite=False))


def _substitute(factor: Floats, columns: Floats, transposed: bool = False) -> Floats:
    """U⁻¹ or U⁻ᵀ times the columns."""
    return np.asarray(dtbtrs(factor, columns, trans="T" if transposed else "N")[0]) if columns.size else columns


def _normalisation(layout: Layout, undetermined: Floats) -> Floats:
    weighted = undetermined.T * np.bincount(layout.period, layout.weights)[layout.used_periods]
    return np.linalg.solve(weighted @ undetermined, weighted) if len(weighted) else weighted
