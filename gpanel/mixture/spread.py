"""The spread Σ: the covariance of the units' slopes around their group's centre.

Densities give their derivatives in the weights σ_k of Σ = Σ_k σ_k·a_k·a_k', for the ``axes`` a_k of its form.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.linalg import with_ridge


@dataclass(frozen=True, eq=False)
class Spread:
    """Slopes that vary independently. ``values`` is the diagonal of Σ, which is ``bounded`` below by 0."""

    bounded: ClassVar[bool] = True

    values: Floats

    @cached_property
    def matrix(self) -> Floats:
        return np.diag(self.values)

    @property
    def on_bound(self) -> Bools:
        return np.asarray(self.bounded & (self.values == 0))

    @property
    def axes(self) -> Floats:
        """As rows. The first p are always the slopes' own."""
        return np.eye(len(self.values))

    @property
    def principal_axes(self) -> Floats:
        """Eigenvectors of Σ, as rows."""
        return self.axes

    def chain_rule(self, gradient: Floats) -> tuple[Floats, Floats] | None:
        """The derivatives of σ in ``values``, and the Hessian of gradient·σ; None if the two are the same."""
        return None

    def scale(self, of_weights: Floats, n_units: int) -> Floats:
        """About the information on ``values``, from that on σ."""
        return of_weights


@dataclass(frozen=True, eq=False)
class FullSpread(Spread):
    """Correlated slopes. ``values`` is the lower triangle of C in Σ = CC', so that no value is out of bounds."""

    bounded: ClassVar[bool] = False

    @classmethod
    def of(cls, matrix: Floats) -> FullSpread:
        return cls(np.linalg.cholesky(matrix)[np.tril_indices(len(matrix))])

    @cached_property
    def matrix(self) -> Floats:
        return self._factor @ self._factor.T

    @cached_property
    def axes(self) -> Floats:
        """Each slope, and then each sum of two. Their squares span all symmetric matrices."""
        own = np.eye(len(self._factor))
        first, second = np.triu_indices(len(own), 1)
        return np.vstack([own, own[first] + own[second]])

    @property
    def principal_axes(self) -> Floats:
        return np.linalg.eigh(self.matrix)[1].T

    def chain_rule(self, gradient: Floats) -> tuple[Floats, Floats]:
        """σ_k = tr(D_k·CC') for fixed matrices D_k, so it has the derivative 2·D_k·C in C."""
        p = len(self._factor)
        squares = self.axes[:, :, None] * self.axes[:, None]
        duals = np.linalg.pinv(squares.reshape(len(squares), -1)).T.reshape(-1, p, p)
        rows, columns = np.tril_indices(p)
        jacobian = 2 * (duals @ self._factor)[:, rows, columns]
        hessian = 2 * np.tensordot(gradient, duals, 1)[np.ix_(rows, rows)] * (columns[:, None] == columns)
        return jacobian, hessian

    def scale(self, of_weights: Floats, n_units: int) -> Floats:
        """A row of C is in the units of its slope, and σ in their squares."""
        return np.sqrt(2 * n_units * of_weights[np.tril_indices(len(self._factor))[0]])

    @cached_property
    def _factor(self) -> Floats:
        p = int(np.sqrt(2 * len(self.values)))
        factor = np.zeros((p, p))
        factor[np.tril_indices(p)] = self.values
        return factor


def spread_of(matrix: Floats) -> Spread:
    """Σ in the simpler form that holds it."""
    variances = np.diag(matrix)
    return Spread(variances) if np.array_equal(matrix, np.diag(variances)) else FullSpread.of(with_ridge(matrix))
