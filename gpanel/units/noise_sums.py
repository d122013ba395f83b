"""What one pass over the rows gathers of each unit's own regression, for the variance of its slopes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.linear.basis import NEGLIGIBLE
from gpanel.panel.kernels import Dependence
from gpanel.units.regression import Kernels, OwnRegression, Sandwich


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
    dates = panel.period[None] - panel.units.spread(units.sum(panel.period) / units.lengths)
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
