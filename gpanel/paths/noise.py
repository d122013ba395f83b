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
from gpanel.paths.series import UnitSeries
from gpanel.tuning import PATH_DF_BOUNDS, RHO_BOUNDS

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


class Whitener:
    """Each unit's W with W'W = Ω⁻¹: the Prais–Winsten transformation P, and then a shrinking along the level.

    Series are (..., units, periods), or (..., 1, periods) for one that all units share. They come out 0 where a unit
    has no row.
    """

    def __init__(self, data: UnitSeries, rho: float, level_ratio: float) -> None:
        self._data = data
        self._before, distance = data.previous
        carry = np.where(distance > 0, rho**distance, 0.0)
        self._own = data.seen * np.sqrt((1 - rho**2) / (1 - carry**2))
        self._on_before = -carry * self._own
        level = self._own + self._on_before  # P·1
        squares = (level**2).sum(axis=1, keepdims=True)
        self._level = level / np.sqrt(squares)
        # A fixed level is the limit of a random one, less a constant: the restricted likelihood.
        growth = squares if data.has_levels else 1 + level_ratio * squares / squares.max()
        self._removed = np.ones_like(growth) if data.has_levels else 1 - growth**-0.5
        self.log_determinants = np.log(growth[:, 0]) - 2 * np.log(np.where(data.seen, self._own, 1.0)).sum(axis=1)

    def __call__(self, series: Floats) -> Floats:
        if self._data.is_balanced:
            before = series[..., self._before[0]]
        else:
            series = np.broadcast_to(series, (*series.shape[:-2], *self._before.shape))
            before = series[..., np.arange(len(self._before))[:, None], self._before]
        return self._shrunk(self._own * series + self._on_before * before)

    def transposed(self, whitened: Floats) -> Floats:
        """W' times whitened series."""
        return self._p_transposed(self._shrunk(whitened))

    def grams(self, weights: Floats) -> Floats:
        """Σ_i weight_i·Ω_i⁻¹ for each row of ``weights``, as (rows, periods, periods), in an unbalanced panel."""
        n_periods = self._own.shape[1]
        pairs = (np.arange(n_periods) * n_periods + self._before).ravel()
        levels = self._p_transposed(self._level) * np.sqrt(self._removed * (2 - self._removed))
        grams = -(weights[:, None] * levels.T) @ levels
        for gram, row in zip(grams, weights[..., None], strict=True):
            lower = np.bincount(pairs, (row * self._own * self._on_before).ravel(), gram.size).reshape(gram.shape)
            diagonal = np.bincount(self._before.ravel(), (row * self._on_before**2).ravel(), n_periods)
            gram += lower + lower.T + np.diag(diagonal + (row * self._own**2).sum(axis=0))
        return np.asarray(grams)

    def _p_transposed(self, series: Floats) -> Floats:
        """A row is the one before for at most one other."""
        raw = self._own * series
        if self._data.is_balanced:
            raw[..., :-1] += (self._on_before * series)[..., 1:]
        else:
            units, periods = np.nonzero(self._data.previous[1])
            raw[..., units, self._before[units, periods]] += (self._on_before * series)[..., units, periods]
        return np.asarray(raw)

    def _shrunk(self, series: Floats) -> Floats:
        along = np.einsum("...t,...t->...", series, self._level)[..., None]
        return np.asarray(series - along * (self._removed * self._level))
