"""From the whitened, weighted cross-products to what the mixture sees. This is the only step that reads rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpanel._typing import Floats
from gpanel.limits import MAX_MIXTURE_LEVELS, check_limit, chunks
from gpanel.linalg import principal_axes
from gpanel.linear.products import Products
from gpanel.linear.unit_sums import check_dense
from gpanel.mixture.covariance import FirstStep
from gpanel.mixture.estimates import UnitEstimates
from gpanel.panel import Panel
from gpanel.panel.panel import Block
from gpanel.units.autocorrelation import Persistence
from gpanel.units.common_part import CommonPart
from gpanel.units.exact_rows import informative_rows
from gpanel.units.lag_shifts import lag_shifts
from gpanel.units.leverage import absorbed_directions, noise_share
from gpanel.units.regression import OwnRegression
from gpanel.units.skew_shifts import skew_shifts
from gpanel.units.summaries import NoiseModel, UnitSummaries, summarise
from gpanel.units.weighting import has_lumpy_outcome

_WEAK = 0.5  # the units' own regressions keep less than this share of the information on a weak direction of γ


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
    """

    estimates: UnitEstimates
    units: UnitSummaries
    common: CommonPart
    noise: NoiseModel
    first_step: FirstStep
    n_weak: int
    left_effects_open: bool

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
        check_dense((panel.n_units, products.n_slopes, panel.n_absorbed), "the mixture")
        remedy = "Use weighting='gls', and membership_cs() after it."
        check_limit(panel.n_absorbed, MAX_MIXTURE_LEVELS, "For the mixture, the number of absorbed levels", remedy)
    common = CommonPart.estimate(products)
    basis = products.basis
    noise = NoiseModel.automatic(panel, Persistence.given(common) if serial else Persistence(), unbiased)
    scores = np.empty((panel.n_units, len(common.value)))
    coupling = np.empty((panel.n_units, products.n_slopes, len(common.value)))  # Q'Z
    residual_df = np.empty(panel.n_units)

    def regress(block: Block) -> tuple[OwnRegression, Floats]:
        part = block.panel
        x, w, gap = common.series(part)
        own = OwnRegression(part, basis.scaled_slopes(x), gap, common.size)
        on_common = _common_products(common, part, w, np.vstack([own.orthonormal, own.residual]))
        coupling[block.units] = on_common[:, :-1]
        scores[block.units] = on_common[:, -1]
        residual_df[block.units] = np.where(own.noisy, own.df, 0)
        return own, gap[None]

    units = summarise(panel, basis, regress, noise)
    units = without_biases(units, common) if corrected else units
    if panel.absorbed is not None:
        on_effects = coupling[..., products.columns.n_common :]
        if (absorbed := absorbed_directions(on_effects)).any():
            coupling -= absorbed @ (absorbed.transpose(0, 2, 1) @ coupling)
            units = units.without(absorbed)
            left_effects_open = True
        units = units.with_precision(noise_share(on_effects, units.rank))

    if unit_weights is not None and not has_lumpy_outcome(panel):
        scores *= _through_weights(unit_weights, residual_df)[:, None]

    # Z is orthonormal, so the own regressions' information on γ is I − Z'QQ'Z.
    taken, axes = principal_axes(coupling.reshape(units.misfits.size, -1))
    n_shared = products.columns.n_common + (0 if products.solver is None else products.solver.rank)
    total_information = n_shared - taken.sum()
    dispersion = max(float(np.vdot(scores, scores) / total_information), 1.0) if total_information > _WEAK else 1.0
    scores /= dispersion
    on_common = _on_common(coupling, units.whiten, axes)
    information = (1 - taken).clip(0) / dispersion
    z_scores = units.misfits[:, 0]
    estimates = UnitEstimates(units.precision_roots, z_scores, units.df, units.rank * 1.0, on_common, information)
    first_step = FirstStep(axes, scores, dispersion)
    return PanelEstimates(estimates, units, common, noise, first_step, int((taken > _WEAK).sum()), left_effects_open)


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


def _on_common(coupling: Floats, whiten: Floats, axes: Floats) -> Floats:
    """F = whiten·coupling·axes'. It is as large as the panel, and so overwrites ``coupling``, which is no smaller."""
    n_units, p, width = coupling.shape
    on_common = coupling.reshape(-1)[: n_units * p * len(axes)].reshape(n_units, p, len(axes))
    for units in chunks(n_units, p * width):
        on_common[units] = np.tensordot(whiten[units] @ coupling[units], axes.T, 1)
    return on_common


def _common_products(common: CommonPart, part: Panel, w: Floats, series: Floats) -> Floats:
    """Each unit's inner products of ``series`` with the orthonormal regressors Z of γ, as (units, series, γ)."""
    products = part.units.gram(series, w) @ common.system.common_root
    solver = common.products.solver
    if solver is None:
        return products
    sums = part.unit_period_sums(series)
    return np.concatenate([products, solver.whiten(sums)], axis=2)
