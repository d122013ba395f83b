"""The terms by which the variance of a unit's slopes departs from the working model's, each over σ²."""

from __future__ import annotations

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.tuning import MAX_AUTOCORRELATION
from gpanel.units.autocorrelation import Persistence
from gpanel.units.noise_sums import NoiseSums

_BLIND = 1e-6  # a sandwich whose mean is below this share of its target sees nothing of the regressor


def sandwich_excess(parts: NoiseSums, rows: Ints, of_trends: Floats | float = 0.0) -> tuple[Floats, Floats, Bools]:
    """The arguments of :func:`moderate`, without what the sandwich has seen ``of_trends``."""
    expected = np.einsum("iaa->ia", parts.expected)
    length = np.einsum("iaa->ia", parts.projector)
    # With one degree of freedom the residuals' pattern is fixed, and the sandwich is a known multiple of σ̂².
    telling = parts.noisy & (parts.df > 1)
    measured = telling[:, None] & (length > _BLIND) & (expected > _BLIND * length)
    roots = np.where(measured, 1 / np.sqrt(np.where(measured, expected, 1.0)), 0.0)
    precision = np.where(parts.noisy, parts.trace / np.where(parts.noisy, parts.squares, 1.0), 0.0)
    excess = (
        (parts.sandwich * precision[:, None, None] - of_trends - parts.expected) * roots[:, :, None] * roots[:, None]
    )
    # The sandwich has Satterthwaite's 1/ν. It shares its residuals with σ̂², so the 1/T of even weights cancels.
    inverse_df = np.maximum(parts.concentration / np.maximum(length, _BLIND) ** 2, 1 / parts.n_terms[:, None])
    # Few residuals have little room to vary in pattern. This approximation is tested against simulation.
    room = (parts.df - 1).clip(0) / (parts.df + 1).clip(1)
    return excess, (inverse_df - 1 / rows[:, None]) * room[:, None], measured


def own_persistence(parts: NoiseSums, persistence: Persistence) -> Floats:
    """The excess that a unit's own autocorrelation implies, shrunk as far as sampling error explains it.

    With δ its departure from the mean and r a regressor's autocorrelation, the variance grows by 2δr/(1 − δr).
    """
    between = persistence.spread**2 * parts.pairs
    departure = (between / (between + 1) * (parts.autocorrelation - persistence.mean))[:, None, None]
    regressors = (parts.lagged + parts.lagged.transpose(0, 2, 1)) / 2
    products = (departure * regressors).clip(-MAX_AUTOCORRELATION / 2, MAX_AUTOCORRELATION)
    return np.asarray(2 * products / (1 - products * np.eye(regressors.shape[1])))


def trend_variance(parts: NoiseSums, variance: Floats, ratio: Floats | float = 1.0) -> float:
    """ω, the variance of trends in the errors. They add ω·(Q'm)(Q'm)' to that of Q'u.

    A trending regressor takes up its unit's error trend, so the sandwich cannot see all of it. ω is estimated over
    all units, from the part of the trend that their regressors leave. If the other noise has ``ratio`` times the
    working model's variance, m'e has the variance σ²·(ratio·m'MCMm + ω·(m'Mm)²).
    """
    surplus = (parts.trend_residual**2 / variance - ratio * parts.trend_expected)[parts.noisy]
    seen = (parts.trend_left[parts.noisy] ** 2).sum()
    return max(float(surplus.sum() / seen), 0.0) if seen > _BLIND else 0.0


def excess_kurtosis(parts: NoiseSums, rows: Ints) -> float:
    """κ, that of the errors within units; at least 0."""
    rows = rows[parts.noisy]
    kurtosis = rows * parts.fourth_powers[parts.noisy] / parts.squares[parts.noisy] ** 2 - 3 * rows / (rows + 2)
    return max(float(np.average(kurtosis, weights=rows)), 0.0)


def heavy_tails(kurtosis: float, leverage: Floats) -> Floats:
    """What errors with heavy tails add to 1/ν.

    A slope that rests on few rows inherits their tails: its excess kurtosis is κ times the ``leverage`` Σq⁴.
    A t distribution has the excess kurtosis 6/(ν − 4).
    """
    inherited = kurtosis * leverage
    return np.asarray(inherited / (6 + 4 * inherited))
