"""Each unit's estimates b_i with their variance V_i, and their density t_ν(θ_g, V_i + Σ).

V_i is held as a root L_i of the precision, L_i'L_i = V_i⁻¹, so that a unit which determines only k_i combinations of
its slopes still counts for those. With m_ig = L_i(b_i − θ_g) − F_i·γ its misfit, Ω_i = I + L_i·Σ·L_i' and q = m'Ω⁻¹m,
its log density is

    constant − ½·log|Ω_i| − ½(ν_i + k_i)·log(1 + q/ν_i)

γ is the error in any common parameters that the b_i were computed with. What else is known of it adds −½·γ'Jγ, so
θ and γ are estimated together and the error of each reaches the other.

If units differ in how far they stray from their centre, each has a known weight h_i, and h_i·Σ in place of Σ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from gpanel._typing import Bools, Floats, Ints
from gpanel.linalg import combined, inverse_cholesky, solve_vectors, with_ridge
from gpanel.mixture.by_group import DensitiesByGroup
from gpanel.mixture.parameters import Parameters
from gpanel.mixture.student_derivatives import StudentDerivatives
from gpanel.stacks import DenseStack, Stack
from gpanel.tuning import EXPLORED_UNITS, FALSE_OUTLIERS, FARTHEST_OUTLIER, FIRST_GUESS_PRECISION, OUTLIER_WIDTH

NORMAL_DF = 1e12  # stands for a variance that is known
_FEW_DIRECTIONS = 50  # of γ, for which F is written out


class Standardised(NamedTuple):
    """Ω^(−1/2) times each column of L, and times L·b − F·γ, and the matrices Ω^(−1/2) unless Σ = 0. Units come last."""

    columns: Floats
    z_scores: Floats
    roots: Floats | None

    @property
    def log_determinants(self) -> Floats | float:
        """−½·log|Ω|."""
        return 0.0 if self.roots is None else np.log(np.einsum("aai->ai", self.roots)).sum(axis=0)

    def misfits(self, centres: Floats) -> Floats:
        """As (groups, p, units)."""
        fitted = combined(centres, self.columns)
        return np.subtract(self.z_scores, fitted, out=fitted)


@dataclass(frozen=True, eq=False)
class Misfits:
    """The units as a test sees them: L_i, and L_i(b_i − θ_g) as (units, groups, p), and ν_i.

    Only a unit whose noise was ``measured`` gives evidence.
    """

    precision_roots: Floats
    misfits: Floats
    df: Floats
    measured: Bools


@dataclass(frozen=True, eq=False)
class UnitEstimates:
    """L_i as (units, p, p), L_i·b_i as (units, p), ν_i, k_i, F_i as (units, p, γ), the diagonal of J, and any h_i."""

    precision_roots: Floats
    z_scores: Floats
    df: Floats
    rank: Floats
    on_common: Stack
    common_information: Floats
    spread_weights: Floats | None = None

    @classmethod
    def independent(cls, precision_roots: Floats, z_scores: Floats, df: Floats | float = NORMAL_DF) -> UnitEstimates:
        """Estimates of full rank that share no parameter."""
        n_units, p = z_scores.shape
        ones = np.ones(n_units)
        return cls(precision_roots, z_scores, df * ones, p * ones, DenseStack.empty(n_units, p), np.zeros(0))

    @property
    def approximation(self) -> UnitEstimates:
        return self

    def __len__(self) -> int:
        return len(self.df)

    def densities(self, at: Parameters) -> StudentDensities | DensitiesByGroup:
        if at.own_variances is None:
            return self.with_one_spread(at)
        return DensitiesByGroup([self.in_group(at, group) for group in range(len(at.centres))], self.floors)

    def with_one_spread(self, at: Parameters) -> StudentDensities:
        standardised = self.standardised(at.spread.matrix, at.common)
        return StudentDensities(self, at, standardised, standardised.misfits(at.centres))

    def in_group(self, at: Parameters, group: int, extras: Floats | None = None) -> StudentDensities:
        standardised = self.standardised(at.spread_in(group), at.common)
        own = replace(at, centres=at.centres[group : group + 1])
        return StudentDensities(self, own, standardised, standardised.misfits(own.centres), extras)

    def sample(self, size: int) -> UnitEstimates:
        """The same object at each call, since every number of groups needs what it has worked out."""
        if size not in self._samples:
            self._samples[size] = self.take(self.sampled(size))
        return self._samples[size]

    def sampled(self, size: int) -> Ints:
        """So many units, at even steps through an order of them."""
        return self._order[((np.arange(size) + 0.5) * len(self) / size).astype(int)]

    def take(self, units: Ints | Bools) -> UnitEstimates:
        """These units, with their share of J."""
        roots, z_scores, df, rank = (each[units] for each in (self.precision_roots, self.z_scores, self.df, self.rank))
        information = self.common_information * len(df) / len(self)
        on_common = self.on_common.take(np.arange(len(self))[units])
        weights = None if self.spread_weights is None else self.spread_weights[units]
        return UnitEstimates(roots, z_scores, df, rank, on_common, information, weights)

    def with_common(self, count: int) -> UnitEstimates:
        """These estimates, with only the first ``count`` directions of γ free."""
        on_common = self.on_common.columns(slice(count))
        if count <= _FEW_DIRECTIONS:
            on_common = DenseStack(on_common.array().copy())
        return replace(self, on_common=on_common, common_information=self.common_information[:count])

    def with_variances(self, factors: Floats) -> UnitEstimates:
        """These estimates, with each V_i multiplied by a factor."""
        roots = np.sqrt(factors)[:, None, None]
        return replace(
            self,
            precision_roots=self.precision_roots / roots,
            z_scores=self.z_scores / roots[:, 0],
            on_common=self.on_common.after(np.eye(self.z_scores.shape[1]) / roots),
        )

    def misfits(self, at: Parameters) -> Floats:
        """m_ig, as (units, groups, p)."""
        return np.ascontiguousarray(
            self.standardised(np.zeros_like(at.spread.matrix), at.common).misfits(at.centres).transpose(2, 0, 1)
        )

    def standardised(self, spread: Floats, common: Floats) -> Standardised:
        columns, z_scores, _ = self._units_last
        if common.any():
            z_scores = z_scores - self.on_common.times(common).T
        if not spread.any():
            return Standardised(columns, z_scores, None)
        scatter = self.times_spread_weights(np.einsum("bai,bci->aci", combined(spread, columns), columns))
        scatter += np.eye(len(spread))[..., None]
        roots = inverse_cholesky(scatter)
        return Standardised(np.einsum("aci,bci->bai", roots, columns), np.einsum("aci,ci->ai", roots, z_scores), roots)

    def times_spread_weights(self, values: Floats, units: slice = slice(None)) -> Floats:
        """h_i times ``values``, which have these ``units`` on their last axis."""
        return values if self.spread_weights is None else values * self.spread_weights[units]

    @cached_property
    def precision(self) -> Floats:
        """V_i⁻¹, as (units, p, p)."""
        return self.precision_roots.transpose(0, 2, 1) @ self.precision_roots

    @cached_property
    def common_squares(self) -> Floats:
        """The diagonal of Σ_i F_i'F_i."""
        return self.on_common.column_squares()

    def explored(self, n_groups: int) -> UnitEstimates:
        """The units that stand for a large panel where many starts are tried."""
        return self.sample(len(self.explored_units(n_groups)))

    def explored_units(self, n_groups: int) -> Ints:
        size = EXPLORED_UNITS * n_groups
        return self.sampled(size if len(self) > 2 * size else len(self))

    @cached_property
    def _samples(self) -> dict[int, UnitEstimates]:
        return {}

    @cached_property
    def constants(self) -> Floats:
        return _student_constants(self.df, self.rank)

    @cached_property
    def total_constant(self) -> float:
        return float(self.constants.sum())

    @cached_property
    def minus_powers(self) -> Floats:
        """−(ν_i + k_i)/2."""
        return -(self.df + self.rank) / 2

    @cached_property
    def floors(self) -> Floats:
        """log(ε·c_i) less the unit's constant, where c_i is a Cauchy density about as wide as all the estimates.

        The ratio of c_i to the true density has the mean 1. So by Markov's inequality, a unit that the mixture
        does describe falls below its floor with a probability of at most ε.
        """
        slopes = own_slopes(self.precision, (self.z_scores[:, None] @ self.precision_roots)[:, 0])[self.rank > 0]
        middle = np.median(slopes, axis=0)
        widths = np.quantile((slopes - middle) ** 2, OUTLIER_WIDTH, axis=0)
        unweighted = self if self.spread_weights is None else replace(self, spread_weights=None)
        wide = unweighted.standardised(np.diag(widths), np.zeros(0))
        # Without a bound, a far enough outlier would be worth a group of its own, at the price of merging two others.
        distances = np.minimum((wide.misfits(middle[None])[0] ** 2).sum(axis=0), FARTHEST_OUTLIER**2)
        logs = _student_constants(np.ones(1), self.rank) - (1 + self.rank) / 2 * np.log1p(distances)
        return np.asarray(np.log(FALSE_OUTLIERS / len(self)) + logs + wide.log_determinants - self.constants)

    @cached_property
    def _units_last(self) -> Standardised:
        return Standardised(np.ascontiguousarray(self.precision_roots.T), np.ascontiguousarray(self.z_scores.T), None)

    @cached_property
    def _order(self) -> Ints:
        """It comes from the data, so that the units' names decide nothing."""
        return np.argsort((self.z_scores**2).sum(axis=1), kind="stable")


class StudentDensities:
    """The densities at one point, from the standardised ``misfits``. ``distances`` is q plus any ``extras``."""

    def __init__(
        self,
        data: UnitEstimates,
        at: Parameters,
        standardised: Standardised,
        misfits: Floats,
        extras: Floats | None = None,
    ) -> None:
        self.data = data
        self.at = at
        self.columns, _, self.roots = standardised
        self.misfits = misfits
        self.distances = np.einsum("gai,gai->gi", misfits, misfits)  # as (groups, units)
        if extras is not None:
            self.distances = np.maximum(self.distances + extras, -data.df / 2)  # the density must stay finite
        self.logs = np.log1p(self.distances / data.df)
        self.logs *= data.minus_powers
        self.logs += standardised.log_determinants
        self.rest = float(data.total_constant - data.common_information @ at.common**2 / 2)

    @property
    def floors(self) -> Floats:
        return self.data.floors

    def derivatives(self, probabilities: Floats, in_spread: bool = True) -> StudentDerivatives:
        return StudentDerivatives(self, probabilities, in_spread)


def own_slopes(precision: Floats, moments: Floats) -> Floats:
    """b_i from V_i⁻¹ and V_i⁻¹·b_i, with the pooled slopes in place of any that a unit does not determine."""
    pooled = solve_vectors(with_ridge(precision.sum(axis=0)), moments.sum(axis=0))
    prior = FIRST_GUESS_PRECISION * np.median(np.einsum("iaa->ia", precision), axis=0)
    return solve_vectors(with_ridge(precision + np.diag(prior)), moments + prior * pooled)


def _student_constants(df: Floats, rank: Floats) -> Floats:
    """The log of the t density's constant. At ``NORMAL_DF`` its terms would cancel."""
    terms = gammaln((df + rank) / 2) - gammaln(df / 2) - rank / 2 * np.log(df * np.pi)
    return np.where(df < NORMAL_DF, terms, -rank / 2 * np.log(2 * np.pi))
