"""The law of a unit's errors around its group's path: multivariate t, with the scatter s²·Ω and ν degrees of freedom.

    Ω = AR(1) with the coefficient ρ and innovations of variance 1  +  a random level

The t law is a normal one whose variance differs from unit to unit. Under entity effects the level is fixed, and drops
out. Real units also drift apart, but a random trend here would take up groups that differ in their trends.
:mod:`positions` allows for drifts once the groups are found.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from gpanel._typing import Bools, Floats
from gpanel.linalg import TINY
from gpanel.tuning import PATH_DF_BOUNDS, RHO_BOUNDS
from gpanel.units.paths.series import UnitSeries
from gpanel.units.paths.whitening import Whitener

RHO = 0
LEVEL = 1
SCALE = 2
DF = 3

_NORMAL = np.log(1e7)  # log ν for units that share one noise level
_LARGEST_RATIO = 20.0  # of log(1 + λ)


@dataclass(frozen=True, eq=False)
class Noise:
    """``vector`` is atanh ρ, log(1 + λ), log s² and log ν.

    λ is the variance that the level adds along its own direction, in the longest whitened series. ν is held to
    at least ``least_df``.
    """

    data: UnitSeries
    vector: Floats
    least_df: float = PATH_DF_BOUNDS[0]

    @classmethod
    def white(cls, data: UnitSeries, variance: float) -> Noise:
        return cls(data, np.zeros(4)).with_vector(np.array([0.0, 0.0, np.log(variance + TINY), np.log(8.0)]))

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """Beside a lagged outcome, least squares needs errors without serial correlation, so the sorting takes none."""
        data = self.data
        lower = np.array([np.arctanh(RHO_BOUNDS[0]), 0.0, -np.inf, np.log(self.least_df)])
        most_df = max(PATH_DF_BOUNDS[1], self.least_df)
        upper = np.array([np.arctanh(RHO_BOUNDS[1]), _LARGEST_RATIO, np.inf, np.log(most_df)])
        n_periods = data.rank.max()
        for place, is_held in ((RHO, n_periods < 4), (LEVEL, data.has_levels or n_periods < 2)):
            if is_held or data.is_dynamic:
                lower[place] = upper[place] = 0.0
        if data.is_lumpy:
            lower[DF] = upper[DF] = _NORMAL
        return lower, upper

    @property
    def free(self) -> Bools:
        return np.less(*self.bounds)

    def with_vector(self, vector: Floats) -> Noise:
        other = Noise(self.data, vector.clip(*self.bounds), self.least_df)
        vars(other)["bounds"] = self.bounds
        return other

    @property
    def rho(self) -> float:
        return float(np.tanh(self.vector[RHO]))

    @property
    def variance(self) -> float:
        return float(np.exp(self.vector[SCALE]))

    @property
    def df(self) -> float:
        return float(np.exp(self.vector[DF]))

    @cached_property
    def whitener(self) -> Whitener:
        return Whitener(self.data, self.rho, float(np.expm1(self.vector[LEVEL])))

    def log_densities(self, squares: Floats, log_determinants: Floats) -> Floats:
        """From e'Ω⁻¹e as (..., units), and log|Ω|."""
        df, rank = self.df, self.data.rank
        constants = gammaln((df + rank) / 2) - gammaln(df / 2) - rank / 2 * np.log(np.pi * df * self.variance)
        return np.asarray(constants - log_determinants / 2 - (df + rank) / 2 * np.log1p(squares / (df * self.variance)))

    def precisions(self, squares: Floats) -> Floats:
        """The posterior mean of a unit's 1/σ_i²."""
        return np.asarray((self.df + self.data.rank) / (self.df * self.variance + squares))
