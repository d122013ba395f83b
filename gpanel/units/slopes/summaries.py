"""Each unit summarised by its own slopes b_i, their variance V_i and degrees of freedom ν_i.

The summary is held as L_i with L_i'L_i = V_i⁻¹, and as the misfits L_i(b_i − θ). A unit whose own regression is
singular has an L_i of lower rank, and still counts for what it knows.

V_i is the sandwich of :mod:`regression`, so it survives the serial correlation that whitening leaves,
heteroskedasticity, and shocks that a unit's entities share. Its level and its shape are moderated across units by
:mod:`moderation`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.linalg import floored_inverse_roots
from gpanel.mixture.unit_estimates import Misfits
from gpanel.panel import Panel
from gpanel.panel.absorbed import AbsorbedSolver
from gpanel.panel.kernels import LARGEST_BANDWIDTH_SHARE, LagWeights
from gpanel.panel.panel import Block
from gpanel.regression.basis import Basis, slope_basis
from gpanel.regression.coefficients import Coefficients, GroupFits
from gpanel.tuning import BALANCING_STEPS, LEAST_SANDWICH, MAX_AUTOCORRELATION, UNMEASURED_DF
from gpanel.units.slopes.autocorrelation import Persistence
from gpanel.units.slopes.common_part import CommonPart
from gpanel.units.slopes.moderation import Moderated, moderate, moderate_levels
from gpanel.units.slopes.noise_sums import (
    NoiseSums,
    excess_kurtosis,
    gather_sums,
    heavy_tails,
    own_persistence,
    sandwich_excess,
    trend_variance,
)
from gpanel.units.slopes.regression import Kernels, OwnRegression
from gpanel.units.slopes.shared_effects import with_refitted_effects
from gpanel.units.slopes.weighting import has_lumpy_outcome, noise_variances


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The kernel of the sandwich, the units' autocorrelations, and whether entities may be correlated.

    A set works far in the tails, so by default the terms for trends and heavy tails err on the large side. A test
    that sums over all units would add that up, and needs them ``unbiased``.
    """

    kernel: LagWeights
    persistence: Persistence
    by_unit: bool = True
    unbiased: bool = False

    @classmethod
    def automatic(cls, panel: Panel, persistence: Persistence, unbiased: bool = False) -> NoiseModel:
        rows = panel.rows_per_entity
        bandwidth = min(persistence.bandwidth("qs", rows), LARGEST_BANDWIDTH_SHARE * rows)
        return cls(LagWeights.from_kernel("qs", bandwidth, panel.n_periods), persistence, unbiased=unbiased)

    def acts_like(self, other: NoiseModel, panel: Panel) -> bool:
        same_kernel = np.array_equal(self.kernel.weights, other.kernel.weights)
        return (
            same_kernel
            and self.persistence == other.persistence
            and (self.by_unit == other.by_unit or not panel.nested)
        )


class TestedRows(NamedTuple):
    """The rows as the sorting weighted them, each unit's group, and what to assume of the noise."""

    panel: Panel
    labels: Ints
    noise: NoiseModel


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

    def without(self, directions: Floats) -> UnitSummaries:
        """With no knowledge along some ``directions`` of Q'u, given as (units, p, count) with columns of 0 for none."""
        lost = self.whiten @ directions
        kept = np.eye(lost.shape[1]) - lost @ np.linalg.pinv(lost)
        rank = self.rank - directions.any(axis=1).sum(axis=1)
        kept[rank == 0] = 0.0
        return replace(
            self,
            precision_roots=kept @ self.precision_roots,
            misfits=self.misfits @ kept,
            whiten=kept @ self.whiten,
            rank=rank,
        )

    def shifted(self, shifts: Floats | None) -> UnitSummaries:
        """With ``shifts`` (units, p) added to each b_i."""
        if shifts is None:
            return self
        return replace(self, misfits=self.misfits + np.einsum("iab,ib->ia", self.precision_roots, shifts)[:, None])

    def with_precision(self, factors: Floats) -> UnitSummaries:
        """With each V_i divided by a factor."""
        roots = np.sqrt(factors)[:, None, None]
        return replace(
            self, precision_roots=self.precision_roots * roots, misfits=self.misfits * roots, whiten=self.whiten * roots
        )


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
    blocks = panel.map_blocks(lambda block: gather_sums(*regress(block), kernels, noise.by_unit, noise.unbiased))
    parts = NoiseSums(*map(np.concatenate, zip(*blocks, strict=True)))
    rows = panel.units.lengths
    is_lumpy = has_lumpy_outcome(panel)
    variance = noise_variances(
        parts.squares, parts.trace, parts.noisy, basis.outcome_variation / panel.n_rows, is_lumpy
    )
    whiten, moderated = _relative_precision(panel, parts, variance, noise, is_lumpy)
    # Weights can be the very σ̂_i⁻², so noise levels are compared without them.
    weight = 1.0 if panel.weights is None else panel.units.sum(panel.weights) / rows
    levels = moderate_levels(variance / weight, np.maximum(parts.df, 1), parts.noisy & pool_levels & (not is_lumpy))
    whiten /= np.sqrt(variance * levels.factors)[:, None, None]

    # Dividing by σ̂ takes back the tails that a normal regressor would inherit, whose Σq⁴ is 3/(T + 2).
    leverage = (parts.leverage - noise.unbiased * 3 / (rows + 2)).clip(0)
    inverse_df = 1 / levels.df + moderated.own_error + heavy_tails(excess_kurtosis(parts, rows), leverage)
    df = np.where(parts.noisy, 1 / (inverse_df + moderated.pooling_error), UNMEASURED_DF).clip(1.0)
    if is_lumpy:
        df[:] = 1 / (1 / parts.df.clip(0).sum() + moderated.pooling_error)
    misfits = parts.gaps @ whiten.transpose(0, 2, 1)
    return UnitSummaries(
        whiten @ parts.regressors,
        misfits,
        df,
        parts.noisy,
        whiten,
        parts.rank,
        basis.slope_scale,
        moderated.pooling_error,
    )


def _relative_precision(
    panel: Panel, parts: NoiseSums, variance: Floats, noise: NoiseModel, is_lumpy: bool
) -> tuple[Floats, Moderated]:
    """A root of the precision of Q'u/σ, whose variance is Q'CQ + D·excess·D + the trends', with D² = diag Q'CQ."""
    rows = panel.units.lengths
    n_entities = panel.members.lengths if noise.by_unit else np.ones(panel.n_units)
    own_part = own_persistence(parts, noise.persistence) * (not is_lumpy)

    def moderated_without(omega: float) -> tuple[Moderated, Bools]:
        excess, sampling, measured = sandwich_excess(parts, rows, omega * parts.trend_sandwich)
        return moderate(excess - own_part, sampling, measured, n_entities, keeps_own=not is_lumpy), measured

    moderated, measured = moderated_without(0.0)
    omega = trend_variance(parts, variance)
    # The sandwich sees part of the trends, and ω part of the shocks that entities share. Each should count once.
    for _ in range(noise.unbiased * BALANCING_STEPS):
        omega = trend_variance(parts, variance, 1 + np.einsum("iaa->ia", moderated.excess).mean(axis=1))
        moderated, measured = moderated_without(omega)

    working = np.einsum("iaa->ia", parts.target).clip(0)
    covariance = parts.target + (moderated.excess + own_part) * np.sqrt(working[:, :, None] * working[:, None])
    covariance += omega * parts.trend_fitted[:, :, None] * parts.trend_fitted[:, None]
    absent = np.eye(working.shape[1]) - parts.projector
    least = LEAST_SANDWICH * np.where(measured, working, 1.0).min(axis=1, initial=1.0)
    roots = floored_inverse_roots(parts.projector @ covariance @ parts.projector + absent, least)
    return roots @ parts.projector, moderated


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
