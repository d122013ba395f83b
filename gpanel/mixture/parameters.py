"""A point of the mixture's likelihood: the centres, the spread, the common parameters and the shares."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.linalg import combined, with_ridge
from gpanel.tuning import PRIOR_UNITS

# The spread Σ: the covariance of the units' slopes around their group's centre.
#
# Densities give their derivatives in the weights σ_k of Σ = Σ_k σ_k·a_k·a_k', for the ``axes`` a_k of its form.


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
        return _form(len(self.values)).axes

    @property
    def principal_axes(self) -> Floats:
        return np.linalg.eigh(self.matrix)[1].T

    def chain_rule(self, gradient: Floats) -> tuple[Floats, Floats]:
        """σ_k = tr(D_k·CC') for fixed matrices D_k, so it has the derivative 2·D_k·C in C."""
        _, duals, rows, columns = _form(len(self.values))
        jacobian = 2 * (duals @ self._factor)[:, rows, columns]
        hessian = 2 * combined(gradient[None], duals)[0][rows][:, rows] * (columns[:, None] == columns)
        return jacobian, hessian

    def scale(self, of_weights: Floats, n_units: int) -> Floats:
        """A row of C is in the units of its slope, and σ in their squares."""
        return np.sqrt(2 * n_units * of_weights[_form(len(self.values)).rows])

    @cached_property
    def _factor(self) -> Floats:
        _, duals, rows, columns = _form(len(self.values))
        factor = np.zeros(duals.shape[1:])
        factor[rows, columns] = self.values
        return factor


class _Form(NamedTuple):
    """What all full spreads of one size share: the axes a_k, the matrices D_k, and the places of C's entries."""

    axes: Floats
    duals: Floats
    rows: Ints
    columns: Ints


@cache
def _form(n_values: int) -> _Form:
    p = int(np.sqrt(2 * n_values))
    own = np.eye(p)
    first, second = np.triu_indices(p, 1)
    axes = np.vstack([own, own[first] + own[second]])
    squares = axes[:, :, None] * axes[:, None]
    duals = np.linalg.pinv(squares.reshape(len(squares), -1)).T.reshape(-1, p, p)
    return _Form(axes, duals, *np.tril_indices(p))


def spread_of(matrix: Floats) -> Spread:
    """Σ in the simpler form that holds it."""
    variances = np.diag(matrix)
    return Spread(variances) if np.array_equal(matrix, np.diag(variances)) else FullSpread.of(with_ridge(matrix))


@dataclass(frozen=True, eq=False)
class Shares:
    """β as (groups, k), and z as (k, units). By default z is one constant, so that all units have the same shares.

    The prior adds ``PRIOR_UNITS`` to each group, spread evenly over the units' covariates.
    """

    logits: Floats
    covariates: Floats = field(default_factory=lambda: np.ones((1, 1)))

    @classmethod
    def constant(cls, shares: Floats) -> Shares:
        return cls(np.log(shares)[:, None])

    @cached_property
    def logs(self) -> Floats:
        """log π, as (groups, units), or (groups, 1) without covariates."""
        index = self.logits @ self.covariates
        index -= index.max(axis=0)
        return np.asarray(index - np.log(np.exp(index).sum(axis=0)))

    @property
    def vary(self) -> bool:
        return len(self.covariates) > 1

    @cached_property
    def mean_logs(self) -> Floats:
        return np.asarray(self.logs.mean(axis=1))

    def tilts(self, units: Ints | slice = slice(None)) -> Floats | None:
        """log π less its mean over all units, as (groups, ``units``); None if they all have the same shares."""
        return self.logs[:, units] - self.mean_logs[:, None] if self.vary else None

    @property
    def log_prior(self) -> float:
        return PRIOR_UNITS * float((self.mean_logs + np.log(len(self.logits))).sum())

    def scores(self, probabilities: Floats) -> Floats:
        """Each unit's score in β, (p_i − π_i) ⊗ z_i, as (parameters, units). An outlier has no probabilities."""
        residuals = probabilities - probabilities.sum(axis=0) * np.exp(self.logs)
        return (residuals[:, None] * self.covariates).reshape(self.logits.size, -1)

    def gradient(self, probabilities: Floats) -> Floats:
        counts = self._counts(probabilities)
        return np.asarray((counts - counts.sum(axis=0) * np.exp(self.logs)) @ self.covariates.T).ravel()

    def information(self, probabilities: Floats) -> Floats:
        """What known memberships would give, less the posterior variance of the scores."""
        z_by_unit = np.broadcast_to(self.covariates, (len(self.covariates), probabilities.shape[1]))
        roots = np.sqrt(self._counts(probabilities).sum(axis=0))
        complete = multinomial_variance(np.exp(self.logs), roots * self.covariates)
        return complete - multinomial_variance(probabilities, z_by_unit)

    def scale(self, probabilities: Floats) -> Floats:
        return np.asarray(self._counts(probabilities) @ self.covariates.T**2).ravel()

    def _counts(self, probabilities: Floats) -> Floats:
        """The units in each group at each column of z, with those of the prior."""
        n_columns = self.covariates.shape[1]
        return probabilities.reshape(len(probabilities), n_columns, -1).sum(axis=2) + PRIOR_UNITS / n_columns


def multinomial_variance(probabilities: Floats, z: Floats) -> Floats:
    """Σ_i (diag p_i − p_i·p_i') ⊗ z_i·z_i'."""
    weighted = probabilities[:, None] * z
    flat = weighted.reshape(-1, z.shape[1])
    own = np.eye(len(weighted))[:, None, :, None] * (weighted @ z.T)[:, :, None]
    return np.asarray(own.reshape(len(flat), -1) - flat @ flat.T)


@dataclass(frozen=True, eq=False)
class Parameters:
    """The centres θ as (groups, p), the spread Σ, the common parameters γ, and the shares.

    If each group has a spread of its own, ``own_variances`` (groups, p) are added to the diagonal of Σ. They are no
    part of :attr:`vector`, and Newton's method holds them.
    """

    centres: Floats
    spread: Spread
    common: Floats
    shares: Shares
    own_variances: Floats | None = None

    def spread_in(self, group: int) -> Floats:
        own = 0.0 if self.own_variances is None else np.diag(self.own_variances[group])
        return np.asarray(self.spread.matrix + own)

    @classmethod
    def at_centres(cls, centres: Floats, n_common: int) -> Parameters:
        """With no spread, γ = 0 and equal shares."""
        n_groups, p = centres.shape
        return cls(centres, Spread(np.zeros(p)), np.zeros(n_common), Shares(np.zeros((n_groups, 1))))

    @property
    def vector(self) -> Floats:
        return np.concatenate([self.centres.ravel(), self.spread.values, self.common, self.shares.logits.ravel()])

    @property
    def slices(self) -> tuple[slice, slice, slice, slice]:
        """Where the four sit in :attr:`vector`."""
        a = self.centres.size
        b = a + len(self.spread.values)
        c = b + len(self.common)
        return slice(0, a), slice(a, b), slice(b, c), slice(c, c + self.shares.logits.size)

    def free(self, free_spread: Bools) -> Bools:
        """All of :attr:`vector` but the other entries of Σ, and but the first group's logits, which fix their level."""
        _, spread, _, logits = self.slices
        free = np.ones(logits.stop, dtype=bool)
        free[spread] = free_spread
        free[logits][: self.shares.logits.shape[1]] = False
        return free

    def with_vector(self, vector: Floats) -> Parameters:
        centres, spread, common, logits = (vector[part] for part in self.slices)
        shares = Shares(logits.reshape(self.shares.logits.shape), self.shares.covariates)
        return Parameters(
            centres.reshape(self.centres.shape), type(self.spread)(spread), common, shares, self.own_variances
        )
