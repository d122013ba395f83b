"""A matrix F_i for each unit, as an array (units, p, count) whose columns all units share.

Such columns stand for time effects. In a staggered panel the array would be far larger than the panel, so there it is
held as a sparse matrix times a change of basis. Both forms have the same methods.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from gpanel._typing import Floats, Ints
from gpanel.limits import chunks
from gpanel.linalg import gram_axes, principal_axes


@dataclass(frozen=True, eq=False)
class DenseStack:
    """The array itself."""

    values: Floats

    @classmethod
    def empty(cls, n_units: int, p: int) -> DenseStack:
        return cls(np.zeros((n_units, p, 0)))

    @property
    def shape(self) -> tuple[int, int, int]:
        n_units, p, count = self.values.shape
        return n_units, p, count

    def parts(self, numbers_each: int) -> Iterator[tuple[slice, Stack]]:
        """Runs of units that are small enough to work on at once."""
        return ((units, DenseStack(self.values[units])) for units in chunks(len(self.values), numbers_each))

    def take(self, units: Ints) -> DenseStack:
        return DenseStack(self.values[units])

    def after(self, matrices: Floats) -> DenseStack:
        """M_i·F_i."""
        return DenseStack(matrices @ self.values)

    def scaled(self, factors: Floats) -> DenseStack:
        """Each F_i times a number. It overwrites this stack."""
        return DenseStack(np.multiply(self.values, factors[:, None, None], out=self.values))

    def principal_axes(self) -> tuple[Floats, Floats]:
        """Those of :func:`gpanel.linalg.principal_axes`, for the rows of all units."""
        n_units, p, count = self.shape
        return principal_axes(self.values.reshape(n_units * p, count))

    def rotated(self, matrices: Floats, axes: Floats) -> DenseStack:
        """M_i·F_i·axes'. It is as large as the panel, and so overwrites this stack, which must be no smaller."""
        n_units, p, width = self.shape
        result = self.values.reshape(-1)[: n_units * p * len(axes)].reshape(n_units, p, len(axes))
        for units in chunks(n_units, p * width):
            result[units] = np.tensordot(matrices[units] @ self.values[units], axes.T, 1)
        return DenseStack(result)

    def columns(self, chosen: slice) -> DenseStack:
        return DenseStack(self.values[..., chosen])

    def array(self) -> Floats:
        return self.values

    def times(self, directions: Floats) -> Floats:
        """F_i·directions: (count, ...) gives (units, p, ...)."""
        return np.tensordot(self.values, directions, 1)

    def transposed_times(self, values: Floats) -> Floats:
        """Σ_i F_i'v_i: (..., units, p) gives (..., count)."""
        return np.tensordot(values, self.values, 2)

    def gram(self, weights: Floats | None = None) -> Floats:
        """Σ_i F_i'·W_i·F_i."""
        n_units, p, count = self.shape
        flat = self.values.reshape(n_units * p, count)
        return flat.T @ (flat if weights is None else (weights @ self.values).reshape(flat.shape))

    def column_squares(self) -> Floats:
        """The diagonal of Σ_i F_i'F_i."""
        return np.asarray(np.einsum("iak,iak->k", self.values, self.values))

    def unit_grams(self, weights: Floats | None = None) -> Floats:
        """F_i·diag(weights)·F_i', as (units, p, p)."""
        n_units, p, count = self.shape
        parts = (self.values[units] for units in chunks(n_units, p * count))
        return np.concatenate([(part if weights is None else part * weights) @ part.swapaxes(1, 2) for part in parts])


@dataclass(frozen=True, eq=False)
class SparseStack:
    """The sparse ``rows`` (units · p, width), a unit's side by side, times ``basis`` (width, count)."""

    rows: Any
    p: int
    basis: Floats

    @classmethod
    def of(cls, by_row: list[Any], basis: Floats) -> SparseStack:
        """From a sparse matrix (units, width) for each of the p rows."""
        p = len(by_row)
        order = np.arange(p * by_row[0].shape[0]).reshape(p, -1).T.ravel()
        return cls(sparse.vstack(by_row, format="csr")[order], p, basis)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.rows.shape[0] // self.p, self.p, self.basis.shape[1]

    def parts(self, numbers_each: int) -> Iterator[tuple[slice, Stack]]:
        """The change of basis is what costs, so it is done once."""
        return iter([(slice(None), self)])

    def take(self, units: Ints) -> SparseStack:
        return replace(self, rows=self.rows[(units[:, None] * self.p + np.arange(self.p)).ravel()])

    def after(self, matrices: Floats) -> SparseStack:
        places = np.arange(len(matrices) + 1)
        return replace(self, rows=sparse.bsr_matrix((matrices, places[:-1], places)).tocsr() @ self.rows)

    def scaled(self, factors: Floats) -> SparseStack:
        return replace(self, rows=sparse.diags(np.repeat(factors, self.p), format="csr") @ self.rows)

    def principal_axes(self) -> tuple[Floats, Floats]:
        return gram_axes(self.gram())

    def rotated(self, matrices: Floats, axes: Floats) -> SparseStack:
        return replace(self.after(matrices), basis=self.basis @ axes.T)

    def columns(self, chosen: slice) -> SparseStack:
        return replace(self, basis=self.basis[:, chosen])

    def array(self) -> Floats:
        return np.asarray(self.rows @ self.basis).reshape(self.shape)

    def times(self, directions: Floats) -> Floats:
        return np.asarray(self.rows @ (self.basis @ directions)).reshape(*self.shape[:2], *directions.shape[1:])

    def transposed_times(self, values: Floats) -> Floats:
        totals = values.reshape(-1, self.rows.shape[0]) @ self.rows
        return np.asarray(totals @ self.basis).reshape(*values.shape[:-2], self.shape[2])

    def gram(self, weights: Floats | None = None) -> Floats:
        weighted = self if weights is None else self.after(weights)
        return np.asarray(self.basis.T @ ((self.rows.T @ weighted.rows).tocsr() @ self.basis))

    def column_squares(self) -> Floats:
        return np.asarray(np.einsum("wk,wk->k", self.basis, (self.rows.T @ self.rows).tocsr() @ self.basis))

    def unit_grams(self, weights: Floats | None = None) -> Floats:
        n_units, p, _ = self.shape
        inner = (self.basis if weights is None else self.basis * weights) @ self.basis.T
        grams = np.empty((n_units, p, p))
        for units in chunks(n_units, p * len(inner)):
            rows = self.rows[units.start * p : units.stop * p]
            through = (rows @ inner).reshape(-1, p, len(inner))
            grams[units] = through @ rows.toarray().reshape(through.shape).swapaxes(1, 2)
        return grams


Stack = DenseStack | SparseStack
