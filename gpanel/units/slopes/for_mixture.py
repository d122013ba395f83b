"""From the whitened, weighted cross-products to what the mixture sees. This is the only step that reads rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.limits import MAX_MIXTURE_LEVELS, check_limit
from gpanel.mixture.covariance import FirstStep
from gpanel.mixture.precision_shares import log_precisions
from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.panel import Panel
from gpanel.panel.panel import Block
from gpanel.regression.products import Products
from gpanel.regression.unit_sums import PeriodSums
from gpanel.tuning import WEAK_COMMON_DIRECTION
from gpanel.units.slopes.autocorrelation import Persistence
from gpanel.units.slopes.biases import lag_shifts, skew_shifts
from gpanel.units.slopes.common_part import CommonPart
from gpanel.units.slopes.regression import OwnRegression
from gpanel.units.slopes.shared_effects import absorbed_directions, informative_rows, noise_share
from gpanel.units.slopes.summaries import NoiseModel, UnitSummaries, summarise
from gpanel.units.slopes.weighting import has_lumpy_outcome


@dataclass(frozen=True, eq=False)
class PanelEstimates:
    """The units' estimates, and the way back to the user's coefficients.

    Attributes
    ----------
    noise
        What their variances assume.
    first_step
        The error in ``common.value``, with what each unit does to it through the estimated weights.
    n_weak
        How many of the first directions of γ the units' own regressions say little about.
    left_effects_open
        Whether some effects fit rows or slopes exactly, and so had no part in this.
    log_precisions
        The z of :mod:`gpanel.mixture.precision_shares`, if the groups' shares may depend on it.
    """

    estimates: UnitEstimates
    units: UnitSummaries
    common: CommonPart
    noise: NoiseModel
    first_step: FirstStep
    n_weak: int
    left_effects_open: bool
    log_precisions: Floats | None = None

    @cached_property
    def for_search(self) -> UnitEstimates:
        """With only the weak directions of γ free."""
        return self.estimates.with_common(self.n_weak)


def panel_estimates(
    products: Products,
    unit_weights: Floats | None,
    serial: bool = True,
    unbiased: bool = False,
    corrected: bool = False,
) -> PanelEstimates:
    """``unit_weights`` are the estimated weights 1/σ̂_i² that ``products`` carry; None if they count as known.

    If ``corrected``, the units' slopes are cleared of the biases of :func:`without_biases`.
    """
    panel = informative_rows(products.panel).panel
    left_effects_open = panel is not products.panel
    if left_effects_open:
        products = Products.build(panel)
    if panel.absorbed is not None:
        remedy = "Use weighting='gls', and membership_cs() after it."
        check_limit(panel.n_absorbed, MAX_MIXTURE_LEVELS, "For the mixture, the number of absorbed levels", remedy)
    common = CommonPart.estimate(products)
    basis = products.basis
    noise = NoiseModel.automatic(panel, Persistence.given(common) if serial else Persistence(), unbiased)
    columns = products.columns
    roots = np.empty((panel.n_units, columns.n_slopes, columns.n_slopes))
    on_regressors = np.empty((panel.n_units, 1, columns.n_common))  # of the residuals
    residual_sums = PeriodSums(panel, 1)
    residual_df = np.empty(panel.n_units)

    def regress(block: Block) -> tuple[OwnRegression, Floats]:
        part = block.panel
        x, w, gap = common.series(part)
        own = OwnRegression(part, basis.scaled_slopes(x), gap, common.size)
        roots[block.units] = own.roots
        on_regressors[block.units] = part.units.gram(own.residual[None], w)
        residual_sums.add(block, own.residual[None])
        residual_df[block.units] = np.where(own.noisy, own.df, 0)
        return own, gap[None]

    units = summarise(panel, basis, regress, noise)
    units = without_biases(units, common) if corrected else units
    to_orthonormal = roots @ basis.scaled_slopes(np.eye(columns.n_slopes))
    coupling = common.products_with(to_orthonormal, products.gram[:, columns.x, columns.w], products.held_sums())  # Q'Z
    if panel.absorbed is not None:
        leverage = coupling.columns(slice(columns.n_common, None)).unit_grams()
        if (absorbed := absorbed_directions(leverage)).any():
            kept = np.eye(products.n_slopes) - absorbed @ absorbed.transpose(0, 2, 1)
            coupling = coupling.after(kept)
            leverage = kept @ leverage @ kept
            units = units.without(absorbed)
            left_effects_open = True
        units = units.with_precision(noise_share(leverage, units.rank))

    multiples = np.ones((panel.n_units, 1, 1))
    if unit_weights is not None and not has_lumpy_outcome(panel):
        multiples[:, 0, 0] = _through_weights(unit_weights, residual_df)
    scores = common.products_with(multiples, on_regressors, residual_sums.result())

    # Z is orthonormal, so the own regressions' information on γ is I − Z'QQ'Z.
    taken, axes = coupling.principal_axes()
    n_shared = columns.n_common + (0 if products.solver is None else products.solver.rank)
    total_information = n_shared - taken.sum()
    dispersion = (
        max(scores.column_squares().sum() / total_information, 1.0)
        if total_information > WEAK_COMMON_DIRECTION
        else 1.0
    )
    on_common = coupling.after(units.whiten).rotated(axes)
    information = (1 - taken).clip(0) / dispersion
    z_scores = units.misfits[:, 0]
    estimates = UnitEstimates(units.precision_roots, z_scores, units.df, units.rank * 1.0, on_common, information)
    first_step = FirstStep(axes, scores.after(np.full_like(multiples, 1 / dispersion)), float(dispersion))
    z = log_precisions(estimates, exogenous_slopes(panel, basis.kept)) if corrected else None
    n_weak = int((taken > WEAK_COMMON_DIRECTION).sum())
    return PanelEstimates(estimates, units, common, noise, first_step, n_weak, left_effects_open, z)


def exogenous_slopes(panel: Panel, kept: Bools) -> Floats:
    """The directions of the ``kept`` slopes but a lagged outcome's, whose precision depends on its own estimate."""
    is_lag = np.isin(np.flatnonzero(kept[panel.columns.x]), panel.columns.lagged_outcomes)
    return np.eye(len(is_lag))[~is_lag]


def without_biases(units: UnitSummaries, common: CommonPart) -> UnitSummaries:
    """Those that differ between units, and so would spoil the probabilities: from lagged outcomes, and from skew."""
    return units.shifted(lag_shifts(common)).shifted(skew_shifts(common))


def _through_weights(weights: Floats, df: Floats) -> Floats:
    """By how much each unit's influence on γ̂ exceeds its score, because the weights are estimated.

    They come from the residuals of an unweighted first estimate γ₀, so they favour the units that agree with it.
    As in Windmeijer's (2005) correction of two-step GMM, γ̂ then keeps a share κ of the error in γ₀:

        γ̂ − γ = J⁻¹·Σ s_i + κ·(γ₀ − γ),    κ = Σ 2·w_i / Σ ν_i·w_i

    for a unit's weight w_i, score s_i and residual degrees of freedom ν_i. If units differ in their noise but
    little in their design, γ₀ − γ = J⁻¹·Σ s_i·w̄/w_i, with w̄ = Σ ν_i·w_i / Σ ν_i. So s_i counts 1 + κ·w̄/w_i times.
    """
    return np.asarray(1 + 2 * weights[df > 0].sum() / df.sum() / weights)
