"""Sums and products over runs of consecutive rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpanel._typing import Floats, Ints

# Multiplications per run above which one BLAS call for each run beats element-wise products.
_LEAST_FOLDED = 30  # rows in a run, from which broadcasting beats repeating
_WORTH_A_CALL = 3_000


@dataclass(frozen=True, eq=False)
class Segments:
    """A partition of the last array axis into non-empty runs: the rows of each entity or unit.

    Run r holds the rows from ``bounds[r]`` up to ``bounds[r + 1]``. Where all runs have one length, the
    products reshape their arguments and need no loop.
    """

    bounds: Ints

    @classmethod
    def from_lengths(cls, lengths: Ints) -> Segments:
        return cls(np.concatenate([[0], np.cumsum(lengths)]))

    @classmethod
    def from_codes(cls, codes: Ints) -> Segments:
        """The runs of equal values."""
        changes = np.flatnonzero(codes[1:] != codes[:-1]) + 1
        return cls(np.concatenate([[0], changes, [len(codes)]]))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def starts(self) -> Ints:
        return self.bounds[:-1]

    @cached_property
    def lengths(self) -> Ints:
        return np.diff(self.bounds)

    @cached_property
    def width(self) -> int:
        """The length that all runs share, or 0."""
        return int(self.lengths[0]) if (self.lengths == self.lengths[0]).all() else 0

    def codes(self) -> Ints:
        """The run that each row belongs to."""
        return self.spread(np.arange(len(self)))

    def sum(self, values: Floats, axis: int = -1) -> Floats:
        """Each run's sum: (..., rows) gives (..., runs). Runs of one row return ``values`` itself, not a copy."""
        if self.width == 1:
            return values
        if self.width and axis == -1 and values.dtype == float and values.size > _WORTH_A_CALL:
            return (values.reshape(-1, self.width) @ np.ones(self.width)).reshape(*values.shape[:-1], len(self))
        return np.add.reduceat(values, self.starts, axis=axis)

    def spread(self, values: Floats) -> Floats:
        """Repeat one value per run over the run's rows: (..., runs) gives (..., rows)."""
        return np.repeat(values, self.width or self.lengths, axis=-1)

    def subtract(self, values: Floats, by_run: Floats, in_place: bool = False) -> Floats:
        """``values`` (..., rows) less one number for each run (..., runs)."""
        if self.width < _LEAST_FOLDED or (in_place and not values.flags.c_contiguous):
            return np.subtract(values, self.spread(by_run), out=values if in_place else None)
        folded = self.fold(values)
        return np.subtract(folded, by_run[..., None], out=folded if in_place else None).reshape(values.shape)

    def is_constant(self, values: Ints) -> bool:
        """Whether each run holds a single value."""
        changes = values[1:] != values[:-1]
        changes[self.starts[1:] - 1] = False
        return not changes.any()

    def dot(self, left: Floats, right: Floats) -> Floats:
        """Each run's sum of ``left * right``: (..., rows) gives (..., runs)."""
        if self.width:
            return np.einsum("...t,...t->...", self.fold(left), self.fold(right))
        return self.sum(left * right)

    def gram(self, left: Floats, right: Floats) -> Floats:
        """Each run's ``left @ right.T``: (a, rows) and (b, rows) give (runs, a, b)."""
        if self.width:
            return self.fold(left).transpose(1, 0, 2) @ self.fold(right).transpose(1, 2, 0)
        out = np.empty((len(self), len(left), len(right)))
        if left.size * len(right) > _WORTH_A_CALL * len(self):
            for run, (start, stop) in enumerate(zip(self.starts, self.bounds[1:], strict=True)):
                out[run] = left[:, start:stop] @ right[:, start:stop].T
        else:
            for index, row in enumerate(left):
                out[:, index] = self.sum(row * right).T
        return out

    def combine(self, coefficients: Floats, values: Floats) -> Floats:
        """Each run's ``coefficients @ values``: (runs, a, b) and (b, rows) give (a, rows)."""
        out = (np.empty if self.width else np.zeros)((coefficients.shape[1], values.shape[1]))
        if self.width:
            folded = self.fold(values).transpose(1, 0, 2)
            np.matmul(coefficients, folded, out=self.fold(out).transpose(1, 0, 2))
        elif out.size * len(values) > _WORTH_A_CALL * len(self):
            for matrix, start, stop in zip(coefficients, self.starts, self.bounds[1:], strict=True):
                np.matmul(matrix, values[:, start:stop], out=out[:, start:stop])
        else:
            for index, row in enumerate(values):
                out += self.spread(coefficients[:, :, index].T) * row
        return out

    def rows(self, runs: Ints) -> Ints:
        """The rows of the chosen runs, in their order."""
        lengths = self.lengths[runs]
        new_starts = np.cumsum(lengths) - lengths
        shifts = self.starts[runs] - new_starts
        return np.arange(lengths.sum()) + np.repeat(shifts, lengths)

    def fold(self, values: Floats) -> Floats:
        """(..., rows) as (..., runs, width), for runs of one length."""
        return values.reshape(*values.shape[:-1], len(self), self.width)
