"""Each unit summarised by its own slopes b_i, their variance V_i and degrees of freedom ν_i.

The summary is held as L_i with L_i'L_i = V_i⁻¹, and as the misfits L_i(b_i − θ). A unit whose own regression is
singular has an L_i of lower rank, and still counts for what it knows.

V_i is the sandwich of :mod:`regression`, so it survives the serial correlation that whitening leaves,
heteroskedasticity, and shocks that a unit's entities share. Its level is moderated across units by
:mod:`noise_levels`, and its shape by :mod:`moderation`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.linalg import floored_inverse_roots
from gpanel.linear.basis import Basis, slope_basis
from gpanel.linear.coefficients import Coefficients, GroupFits
from gpanel.mixture.estimates import Misfits
from gpanel.panel import Panel
from gpanel.panel.absorbed import AbsorbedSolver
from gpanel.panel.kernels import LARGEST_BANDWIDTH_SHARE, Dependence, LagWeights
from gpanel.panel.panel import Block
from gpanel.tuning import LEAST_SANDWICH, MAX_AUTOCORRELATION, UNMEASURED_DF
from gpanel.units.autocorrelation import Persistence
from gpanel.units.common_part import CommonPart
from gpanel.units.leverage import with_refitted_effects
from gpanel.units.moderation import moderate
from gpanel.units.noise_levels import moderate_levels
from gpanel.units.regression import Kernels, OwnRegression, Sandwich
from gpanel.units.weighting import noise_variances

_BLIND = 1e-6  # a sandwich whose mean is below this share of its target sees nothing of the regressor


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The kernel of the sandwich, the units' autocorrelations, and whether entities may be correlated."""

    kernel: LagWeights
    persistence: Persistence
    by_unit: bool = True

    @classmethod
    def automatic(cls, panel: Panel, persistence: Persistence) -> NoiseModel:
        rows = panel.rows_per_entity
        bandwidth = min(persistence.bandwidth("qs", rows), LARGEST_BANDWIDTH_SHARE * rows)
        return cls(LagWeights.from_kernel("qs", bandwidth, panel.n_periods), persistence)

    def acts_like(self, other: NoiseModel, panel: Panel) -> bool:
        same_kernel = np.array_equal(self.kernel.weights, other.kernel.weights)
        return (
            same_kernel
            and self.persistence == other.persistence
            and (self.by_unit == other.by_unit or not panel.nested)
        )


@dataclass(frozen=True, eq=False)
class UnitSummaries(Misfits):
    """The units' summaries. Slopes are those of the centred regressors over ``scale``, less any that were dropped.

    Attributes
    ----------
    whiten
        Turns inner products with the unit's orthonormal regressors into the misfits' coordinates.
    rank
        That of L_i.
    pooling_error
        The part of 1/ν_i that comes from an error which all the V_i share.
    """

    whiten: Floats
    rank: Ints
    scale: Floats
    pooling_error: float

    def with_precision(self, factors: Floats) -> UnitSummaries:
        """With each V_i divided by a factor."""
        roots = np.sqrt(factors)[:, None, None]
        return replace(
            self, precision_roots=self.precision_roots * roots, misfits=self.misfits * roots, whiten=self.whiten * roots
        )


class _Parts(NamedTuple):
    """What one pass over the rows gathers of each unit."""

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
    squares: Floats
    fourth_powers: Floats
    leverage: Floats  # the largest Σq⁴
    trace: Floats
    df: Floats
    n_terms: Floats  # the free terms in the sandwich's sums
    rank: Ints
    noisy: Bools


def summarise(
    panel: Panel,
    basis: Basis,
    regress: Callable[[Block], tuple[OwnRegression, Floats]],
    noise: NoiseModel,
    pool_levels: bool = True,
) -> UnitSummaries:
    """``regress`` gives a block's own regressions on ``basis.scaled_slopes``, and its residuals u at each θ.

    With ``pool_levels``, the units' noise levels borrow from each other.
    """
    kernels = Kernels.build(noise.kernel, float(np.clip(noise.persistence.mean, 0.0, MAX_AUTOCORRELATION)))
    blocks = panel.map_blocks(lambda block: _gather(*regress(block), kernels, noise.by_unit))
    parts = _Parts(*map(np.concatenate, zip(*blocks, strict=True)))
    variance = noise_variances(parts.squares, parts.trace, parts.noisy, basis.outcome_variation / panel.n_rows)
    excess, sampling, measured = _excess(parts, panel.units.lengths)
    own_part = _own_persistence(parts, noise.persistence)
    n_entities = panel.members.lengths if noise.by_unit else np.ones(panel.n_units)
    moderated = moderate(excess - own_part, sampling, measured, n_entities)

    # The variance of Q'u is σ²·(Q'CQ + D·excess·D), with D² the diagonal of Q'CQ.
    working = np.einsum("iaa->ia", parts.target).clip(0)
    covariance = parts.target + (moderated.excess + own_part) * np.sqrt(working[:, :, None] * working[:, None])
    covariance += _trends(parts, variance)
    absent = np.eye(working.shape[1]) - parts.projector
    least = LEAST_SANDWICH * np.where(measured, working, 1.0).min(axis=1, initial=1.0)
    whiten = floored_inverse_roots(parts.projector @ covariance @ parts.projector + absent, least) @ parts.projector
    # Weights can be the very σ̂_i⁻², so noise levels are compared without them.
    weight = 1.0 if panel.weights is None else panel.units.sum(panel.weights) / panel.units.lengths
    levels = moderate_levels(variance / weight, np.maximum(parts.df, 1), parts.noisy & pool_levels)
    whiten /= np.sqrt(variance * levels.factors)[:, None, None]
    moderation_error = moderated.own_error + moderated.pooling_error
    inverse_df = 1 / levels.df + moderation_error + _heavy_tails(parts, panel)
    df = np.where(parts.noisy, 1 / inverse_df, UNMEASURED_DF).clip(1.0)
    misfits = parts.gaps @ whiten.transpose(0, 2, 1)
    precision_roots = whiten @ parts.regressors
    return UnitSummaries(
        precision_roots, misfits, df, parts.noisy, whiten, parts.rank, basis.slope_scale, moderated.pooling_error
    )


def _gather(own: OwnRegression, gaps: Floats, kernels: Kernels, by_unit: bool) -> _Parts:
    units = own.panel.units
    q = own.orthonormal
    sandwich = Sandwich(own, kernels, Dependence(own.panel, by_unit))
    return _Parts(
        units.gram(q, own.regressors),
        units.gram(gaps, q),
        own.projector,
        *sandwich.forms(q),
        sandwich.concentration(q),
        units.gram(q, own.panel.lagged(q)[0]),
        *own.autocorrelations(),
        *_trend_parts(sandwich),
        own.squares,
        units.dot(*[own.residual**2] * 2),
        units.dot(*[q**2] * 2).max(axis=0),
        sandwich.trace,
        own.df,
        np.maximum(sandwich.dependence.n_terms - by_unit, 1.0),
        own.rank,
        own.noisy,
    )


def _excess(parts: _Parts, rows: Ints) -> tuple[Floats, Floats, Bools]:
    """The arguments of :func:`moderate`."""
    expected = np.einsum("iaa->ia", parts.expected)
    length = np.einsum("iaa->ia", parts.projector)
    # With one degree of freedom the residuals' pattern is fixed, and the sandwich is a known multiple of σ̂².
    telling = parts.noisy & (parts.df > 1)
    measured = telling[:, None] & (length > _BLIND) & (expected > _BLIND * length)
    roots = np.where(measured, 1 / np.sqrt(np.where(measured, expected, 1.0)), 0.0)
    precision = np.where(parts.noisy, parts.trace / np.where(parts.noisy, parts.squares, 1.0), 0.0)
    excess = (parts.sandwich * precision[:, None, None] - parts.expected) * roots[:, :, None] * roots[:, None]
    # The sandwich has Satterthwaite's 1/ν. It shares its residuals with σ̂², so the 1/T of even weights cancels.
    inverse_df = np.maximum(parts.concentration / np.maximum(length, _BLIND) ** 2, 1 / parts.n_terms[:, None])
    # Few residuals have little room to vary in pattern. This approximation is tested against simulation.
    room = (parts.df - 1).clip(0) / (parts.df + 1).clip(1)
    return excess, (inverse_df - 1 / rows[:, None]) * room[:, None], measured


def _own_persistence(parts: _Parts, persistence: Persistence) -> Floats:
    """The excess that a unit's own autocorrelation implies, shrunk as far as sampling error explains it.

    With δ its departure from the mean and r a regressor's autocorrelation, the variance grows by 2δr/(1 − δr).
    """
    between = persistence.spread**2 * parts.pairs
    departure = (between / (between + 1) * (parts.autocorrelation - persistence.mean))[:, None, None]
    regressors = (parts.lagged + parts.lagged.transpose(0, 2, 1)) / 2
    products = (departure * regressors).clip(-MAX_AUTOCORRELATION / 2, MAX_AUTOCORRELATION)
    return np.asarray(2 * products / (1 - products * np.eye(regressors.shape[1])))


def _trend_parts(sandwich: Sandwich) -> tuple[Floats, Floats, Floats, Floats]:
    """The products of m, each unit's linear trend, residualised and of length 1."""
    own = sandwich.own
    panel = own.panel
    units = panel.units
    trend = panel.residualise(panel.period[None] - panel.units.spread(units.sum(panel.period) / units.lengths))
    length = np.sqrt(units.dot(trend, trend))
    trend = trend * units.spread(np.where(length > 0, 1 / np.where(length > 0, length, 1.0), 0.0))
    on_own = units.gram(trend, own.orthonormal)
    left = trend - units.combine(on_own, own.orthonormal)
    expected = sandwich.dependence.within_entities.gram(sandwich.kernels.working, left)[:, 0, 0]
    return on_own[:, 0], units.dot(trend[0], own.residual), units.dot(left[0], left[0]), expected


def _trends(parts: _Parts, variance: Floats) -> Floats:
    """What trends in the errors add to the variance of Q'u, over σ².

    A trending regressor takes up its unit's error trend, so the sandwich cannot see that trend. Its variance ω·σ²
    is estimated over all units, from the part of the trend that their regressors leave: m'e has the variance
    σ²·(m'MCMm + ω·(m'Mm)²).
    """
    surplus = (parts.trend_residual**2 / variance - parts.trend_expected)[parts.noisy]
    seen = (parts.trend_left[parts.noisy] ** 2).sum()
    omega = max(float(surplus.sum() / seen), 0.0) if seen > _BLIND else 0.0
    return np.asarray(omega * parts.trend_fitted[:, :, None] * parts.trend_fitted[:, None])


def _heavy_tails(parts: _Parts, panel: Panel) -> Floats:
    """What errors with heavy tails add to 1/ν.

    A slope that rests on few rows inherits their tails: with κ the errors' excess kurtosis, its own is κ·Σq⁴.
    A t distribution has the excess kurtosis 6/(ν − 4).
    """
    rows = panel.units.lengths[parts.noisy]
    kurtosis = rows * parts.fourth_powers[parts.noisy] / parts.squares[parts.noisy] ** 2 - 3 * rows / (rows + 2)
    inherited = max(float(np.average(kurtosis, weights=rows)), 0.0) * parts.leverage
    return np.asarray(inherited / (6 + 4 * inherited))


def regression_at(
    panel: Panel, coefficients: Coefficients, basis: Basis, labels: Ints | None = None
) -> tuple[OwnRegression, Floats]:
    """A block's own regressions given a fit's common part, and its residuals in each group, or that of ``labels``."""
    fits = GroupFits(panel, coefficients)
    gaps = fits.net_outcome - fits.fitted
    if labels is not None:
        gaps = fits.in_own_group(gaps, labels)[None]
    y = panel.within[panel.columns.y]
    size = (panel.units.dot(y, y) + panel.units.dot(gaps[0], gaps[0])) / panel.units.lengths
    return OwnRegression(panel, basis.scaled_slopes(basis.apply(panel)[basis.columns.x]), gaps[0], size), gaps


def slopes_at(
    panel: Panel, coefficients: Coefficients, labels: Ints, noise: NoiseModel, common: CommonPart | None = None
) -> UnitSummaries:
    """The summaries given a fit's common part, with the misfits at each group's slopes.

    With ``common``, the noise is measured given that common part instead, as the mixture measures it.
    """
    basis = slope_basis(panel)
    solver = None
    if panel.absorbed is not None:
        solver = panel.effects.pooled_solver(panel, centred=panel.columns.intercept is not None)

    def regress(block: Block) -> tuple[OwnRegression, Floats]:
        if common is None:
            own, gaps = regression_at(block.panel, coefficients, basis)
        else:
            x, _, gap = common.series(block.panel)
            fits = GroupFits(block.panel, coefficients)
            own = OwnRegression(block.panel, common.products.basis.scaled_slopes(x), gap, common.size)
            gaps = fits.net_outcome - fits.fitted
        if isinstance(solver, AbsorbedSolver):
            return with_refitted_effects(own, gaps, labels[block.units], solver)
        return own, gaps

    return summarise(panel, basis, regress, noise)
