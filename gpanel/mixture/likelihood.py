"""The likelihood of b_i ~ Σ_g π_g · t_ν(θ_g, V_i + Σ).

With m_ig = L_i(b_i − θ_g) − F_i·γ a unit's misfit, Ω_i = I + L_i·Σ·L_i' and q = m'Ω⁻¹m, its log density is

    constant − ½·log|Ω_i| − ½(ν_i + k_i)·log(1 + q/ν_i)

for a rank of k_i. γ is the common part's departure from the value that the units' own regressions give it. Those
regressions' residuals add −½·γ'Jγ, so θ and γ are estimated together and the error of each reaches the other.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from gpanel._typing import Floats, Ints
from gpanel.linalg import inverse_cholesky

# Each group counts as holding so many more units than it does. Without that, the maximum often spends a group on
# one outlier and merges two real ones (Chen, Chen and Kalbfleisch 2001).
PRIOR_UNITS = 2.0


@dataclass(frozen=True, eq=False)
class Parameters:
    """θ as (groups, p), log π up to a constant, the diagonal of Σ, and γ."""

    centres: Floats
    logits: Floats
    spread: Floats
    common: Floats

    @cached_property
    def log_shares(self) -> Floats:
        return np.asarray(self.logits - np.logaddexp.reduce(self.logits))

    @property
    def vector(self) -> Floats:
        return np.concatenate([self.centres.ravel(), self.logits, self.spread, self.common])

    @property
    def slices(self) -> tuple[slice, slice, slice, slice]:
        """Where the four sit in :attr:`vector`."""
        a = self.centres.size
        b = a + len(self.logits)
        c = b + len(self.spread)
        return slice(0, a), slice(a, b), slice(b, c), slice(c, c + len(self.common))

    def with_vector(self, vector: Floats) -> Parameters:
        centres, logits, spread, common = (vector[part] for part in self.slices)
        return Parameters(centres.reshape(self.centres.shape), logits, spread, common)

    def reordered(self, order: Ints) -> Parameters:
        return replace(self, centres=self.centres[order], logits=self.logits[order])


class Standardised(NamedTuple):
    """Ω^(−1/2) times each column of L, and times L·b − F·γ, and the matrices Ω^(−1/2) unless Σ = 0. Units come last."""

    columns: Floats
    position: Floats
    roots: Floats | None

    @property
    def loadings(self) -> Floats:
        """As (units, p, p)."""
        return np.ascontiguousarray(self.columns.T)


@dataclass(frozen=True, eq=False)
class Observations:
    """What the mixture sees of the data.

    Attributes
    ----------
    loadings, position, df, rank
        L_i, L_i·b_i, ν_i and k_i.
    exposure, information
        F_i as (units, p, γ), and the diagonal of J.
    """

    loadings: Floats
    position: Floats
    df: Floats
    rank: Floats
    exposure: Floats
    information: Floats

    def __len__(self) -> int:
        return len(self.df)

    @cached_property
    def constant(self) -> float:
        """The units' total of the log of the t density's constant."""
        terms = gammaln((self.df + self.rank) / 2) - gammaln(self.df / 2) - self.rank / 2 * np.log(self.df * np.pi)
        return float(terms.sum())

    @cached_property
    def _units_last(self) -> Standardised:
        return Standardised(np.ascontiguousarray(self.loadings.T), np.ascontiguousarray(self.position.T), None)

    @cached_property
    def _order(self) -> Ints:
        """It comes from the data, so that the units' names decide nothing."""
        return np.argsort((self.position**2).sum(axis=1), kind="stable")

    def sample(self, size: int) -> Observations:
        """So many units, at even steps through an order of them; their share of J too."""
        chosen = self.take(self._order[((np.arange(size) + 0.5) * len(self) / size).astype(int)])
        return replace(chosen, information=self.information * size / len(self))

    def take(self, units: Ints) -> Observations:
        by_unit = (self.loadings, self.position, self.df, self.rank, self.exposure)
        loadings, position, df, rank, exposure = (values[units] for values in by_unit)
        return Observations(loadings, position, df, rank, exposure, self.information)

    def with_common(self, count: int) -> Observations:
        """The same with only the first ``count`` directions of γ free."""
        return replace(self, exposure=self.exposure[..., :count].copy(), information=self.information[:count])

    def with_variances(self, factors: Floats) -> Observations:
        """The same with each V_i multiplied by a factor."""
        roots = np.sqrt(factors)[:, None, None]
        return replace(
            self, loadings=self.loadings / roots, position=self.position / roots[:, 0], exposure=self.exposure / roots
        )

    def standardised(self, spread: Floats, common: Floats) -> Standardised:
        columns, position, _ = self._units_last
        if common.any():
            position = position - np.tensordot(self.exposure, common, 1).T
        if not spread.any():
            return Standardised(columns, position, None)
        scatter = np.einsum("bai,bci->aci", columns * spread[:, None, None], columns) + np.eye(len(spread))[..., None]
        roots = inverse_cholesky(scatter)
        return Standardised(np.einsum("aci,bci->bai", roots, columns), np.einsum("aci,ci->ai", roots, position), roots)


class Likelihood:
    """The likelihood at one point.

    Attributes
    ----------
    log_likelihood, objective
        The log likelihood, and the same with the prior on π, which is what the fit maximises.
    misfits
        The standardised m, as (groups, p, units).
    chances, distances
        Each unit's posterior probabilities, and q, as (units, groups).
    """

    def __init__(self, data: Observations, at: Parameters) -> None:
        self.data = data
        self.at = at
        self.standardised = data.standardised(at.spread, at.common)
        columns, position, roots = self.standardised
        self.misfits = position - np.tensordot(at.centres, columns, 1)
        distances = np.einsum("gai,gai->gi", self.misfits, self.misfits)
        densities = at.log_shares[:, None] - (data.df + data.rank) / 2 * np.log(1 + distances / data.df)
        largest = densities.max(axis=0)
        chances = np.exp(densities - largest)
        totals = chances.sum(axis=0)
        chances /= totals
        self.distances = distances.T
        self.chances = chances.T
        by_unit = largest + np.log(totals)
        if roots is not None:
            by_unit += np.log(np.einsum("aai->ai", roots)).sum(axis=0)
        self.log_likelihood = float(by_unit.sum() + data.constant - data.information @ at.common**2 / 2)
        self.objective = self.log_likelihood + PRIOR_UNITS * float((at.log_shares + np.log(len(at.logits))).sum())
