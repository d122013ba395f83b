"""What one pass over the rows gathers of each unit's own regression, for the variance of its slopes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.panel.kernels import Dependence
from gpanel.regression.basis import NEGLIGIBLE
from gpanel.tuning import MAX_AUTOCORRELATION
from gpanel.units.slopes.autocorrelation import Persistence
from gpanel.units.slopes.regression import Kernels, OwnRegression, Sandwich

_BLIND = 1e-6  # a sandwich whose mean is below this share of its target sees nothing of the regressor


class NoiseSums(NamedTuple):
    """With Q the orthonormal regressors, e the residuals, u those at a θ, and m the unit's trend."""

    regressors: Floats  # Q'X
    gaps: Floats  # Q'u
    projector: Floats
    sandwich: Floats
    target: Floats
    expected: Floats
    concentration: Floats
    lagged: Floats  # Σ q_t·q_{t−1}
    autocorrelation: Floats
    pairs: Floats
    trend_fitted: Floats  # Q'm
    trend_residual: Floats  # m'e
    trend_left: Floats  # m'Mm
    trend_expected: Floats  # m'MCMm
    trend_sandwich: Floats  # the sandwich with Mm in place of e, if it was asked for
    squares: Floats
    fourth_powers: Floats
    leverage: Floats  # the largest Σq⁴
    trace: Floats
    df: Floats
    n_terms: Floats  # the free terms in the sandwich's sums
    rank: Ints
    noisy: Bools


def gather_sums(
    own: OwnRegression, gaps: Floats, kernels: Kernels, by_unit: bool, with_trend_sandwich: bool
) -> NoiseSums:
    units = own.panel.units
    q = own.orthonormal
    sandwich = Sandwich(own, kernels, Dependence(own.panel, by_unit))
    return NoiseSums(
        units.gram(q, own.regressors),
        units.gram(gaps, q),
        own.projector,
        *sandwich.forms(q),
        sandwich.concentration(q),
        units.gram(q, own.panel.lagged(q)[0]),
        *own.autocorrelations(),
        *_trend_parts(sandwich, with_trend_sandwich),
        own.squares,
        units.dot(*[own.residual**2] * 2),
        units.dot(*[q**2] * 2).max(axis=0),
        sandwich.trace,
        own.df,
        np.maximum(sandwich.dependence.n_terms - by_unit, 1.0),
        own.rank,
        own.noisy,
    )


def _trend_parts(sandwich: Sandwich, with_sandwich: bool) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The products of m, each unit's linear trend, residualised and of length 1."""
    own = sandwich.own
    panel = own.panel
    units = panel.units
    dates = (panel.period[None] - panel.units.spread(units.sum(panel.period) / units.lengths)) * panel.dated
    trend = panel.residualise(dates)
    length = np.sqrt(units.dot(trend, trend))
    if panel.effects.entity.count > 1:  # the entities' own trends leave only rounding, which is no direction
        length[length**2 <= NEGLIGIBLE * units.dot(*[panel.weigh(dates)] * 2)] = 0.0
    trend = trend * units.spread(np.where(length > 0, 1 / np.where(length > 0, length, 1.0), 0.0))
    on_own = units.gram(trend, own.orthonormal)
    left = trend - units.combine(on_own, own.orthonormal)
    expected = sandwich.dependence.within_entities.gram(sandwich.kernels.working, left)[:, 0, 0]
    seen = np.zeros((len(units), 1, 1))
    if with_sandwich:
        seen = sandwich.dependence.gram(sandwich.kernels.kernel, own.orthonormal * left)
    return on_own[:, 0], units.dot(trend[0], own.residual), units.dot(left[0], left[0]), expected, seen


# The terms by which the variance of a unit's slopes departs from the working model's, each over σ².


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
