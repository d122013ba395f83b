"""A matrix F_i for each unit, as an array (units, p, count) whose columns all units share.

Such columns stand for time effects. The array is then as large as the panel, or in a staggered one far larger. So it
may be held as a product, whose one large factor is sparse or shared with the cross-products. Both forms have the same
methods.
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

_PART_UNITS = 4_096
_UNITS_PER_COLUMN = 20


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

    def principal_axes(self) -> tuple[Floats, Floats]:
        """Those of :func:`gpanel.linalg.principal_axes`, for the rows of all units."""
        n_units, p, count = self.shape
        return principal_axes(self.values.reshape(n_units * p, count))

    def rotated(self, axes: Floats) -> DenseStack:
        """F_i·axes'."""
        return DenseStack(np.tensordot(self.values, axes.T, 1))

    def columns(self, chosen: slice) -> DenseStack:
        return DenseStack(self.values[..., chosen])

    def array(self) -> Floats:
        return self.values

    def times(self, directions: Floats) -> Floats:
        """F_i·directions: (count, ...) gives (units, p, ...)."""
        n_units, p, count = self.shape
        return (self.values.reshape(n_units * p, count) @ directions).reshape(n_units, p, *directions.shape[1:])

    def transposed_times(self, values: Floats) -> Floats:
        """Σ_i F_i'v_i: (..., units, p) gives (..., count)."""
        return np.tensordot(values, self.values, 2)

    def totals_with(self, values: Floats) -> Floats:
        """:meth:`transposed_times` for ``values`` with the units last, (..., p, units). It copies neither."""
        by_slope = values.reshape(-1, *values.shape[-2:]).swapaxes(0, 1) @ self.values.swapaxes(0, 1)
        return np.asarray(by_slope.sum(axis=0)).reshape(*values.shape[:-2], self.shape[2])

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
class FactoredStack:
    """F_i = ``left``_i·R_i·``basis``. ``rows`` holds the R_i in turn, as a dense or sparse (units · p, width)."""

    left: Floats
    rows: Any
    basis: Floats

    @property
    def shape(self) -> tuple[int, int, int]:
        n_units, p, _ = self.left.shape
        return n_units, p, self.basis.shape[1]

    def parts(self, numbers_each: int) -> Iterator[tuple[slice, Stack]]:
        """Each part pays for the change of basis, so they are large."""
        step = max(_PART_UNITS, len(self.left) * sparse.issparse(self.rows), _UNITS_PER_COLUMN * len(self.basis))
        for units in (slice(start, start + step) for start in range(0, len(self.left), step)):
            yield units, FactoredStack(self.left[units], self._rows_of(units), self.basis)

    def take(self, units: Ints) -> FactoredStack:
        p = self.shape[1]
        return FactoredStack(self.left[units], self.rows[(units[:, None] * p + np.arange(p)).ravel()], self.basis)

    def after(self, matrices: Floats) -> FactoredStack:
        return replace(self, left=matrices @ self.left)

    def principal_axes(self) -> tuple[Floats, Floats]:
        return gram_axes(self.gram())

    def rotated(self, axes: Floats) -> FactoredStack:
        return replace(self, basis=self.basis @ axes.T)

    def columns(self, chosen: slice) -> FactoredStack:
        return replace(self, basis=self.basis[:, chosen])

    def array(self) -> Floats:
        return self.left @ np.asarray(self.rows @ self.basis).reshape(self.shape)

    def times(self, directions: Floats) -> Floats:
        n_units, p, _ = self.shape
        products = np.asarray(self.rows @ (self.basis @ directions)).reshape(n_units, p, *directions.shape[1:])
        return np.asarray(
            np.einsum("iab,ib->ia", self.left, products) if directions.ndim == 1 else self.left @ products
        )

    def transposed_times(self, values: Floats) -> Floats:
        on_rows = np.einsum("...ia,iab->...ib", values, self.left) if values.ndim == 2 else self._on_rows(values)
        totals = on_rows.reshape(-1, self.rows.shape[0]) @ self.rows
        return np.asarray(totals @ self.basis).reshape(*values.shape[:-2], self.shape[2])

    def totals_with(self, values: Floats) -> Floats:
        return self.transposed_times(values.swapaxes(-1, -2))

    def gram(self, weights: Floats | None = None) -> Floats:
        return np.asarray(self.basis.T @ (self._gram_of_rows(weights) @ self.basis))

    def column_squares(self) -> Floats:
        return np.asarray(np.einsum("wk,wk->k", self.basis, self._gram_of_rows(None) @ self.basis))

    def unit_grams(self, weights: Floats | None = None) -> Floats:
        n_units, p, _ = self.shape
        inner = (self.basis if weights is None else self.basis * weights) @ self.basis.T
        grams = np.empty((n_units, p, p))
        for units in chunks(n_units, p * len(inner)):
            rows = self._rows_of(units)
            through = (rows @ inner).reshape(-1, p, len(inner))
            rows = rows.toarray() if sparse.issparse(rows) else rows
            grams[units] = through @ rows.reshape(through.shape).swapaxes(1, 2)
        return np.asarray(self.left @ grams @ self.left.swapaxes(1, 2))

    def _rows_of(self, units: slice) -> Any:
        p = self.shape[1]
        return self.rows[units.start * p : units.stop * p]

    def _on_rows(self, values: Floats) -> Floats:
        by_unit = np.ascontiguousarray(values.reshape(-1, *values.shape[-2:]).swapaxes(0, 1))
        return np.asarray((by_unit @ self.left).swapaxes(0, 1))

    def _gram_of_rows(self, weights: Floats | None) -> Any:
        """Σ_i R_i'·left_i'·W_i·left_i·R_i, sparse if the rows are."""
        n_units, p, _ = self.shape
        width = len(self.basis)
        inner = np.ascontiguousarray(self.left.swapaxes(1, 2)) @ (self.left if weights is None else weights @ self.left)
        if sparse.issparse(self.rows):
            places = np.arange(n_units + 1)
            return (self.rows.T @ (sparse.bsr_matrix((inner, places[:-1], places)).tocsr() @ self.rows)).tocsr()
        gram = np.zeros((width, width))
        for units in chunks(n_units, p * width):
            rows = self._rows_of(units)
            gram += rows.T @ (inner[units] @ rows.reshape(-1, p, width)).reshape(rows.shape)
        return gram


Stack = DenseStack | FactoredStack


def among(values: Floats, places: Ints, count: int, default: Any = 0.0) -> Floats:
    """An array for ``count`` units, with the ``values`` of some at their ``places`` and the ``default`` elsewhere."""
    filled = np.empty((count, *values.shape[1:]), dtype=values.dtype)
    filled[:] = default
    filled[places] = values
    return filled
