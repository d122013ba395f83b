"""Weights for units, and whitening. A new kind is an entry in ``WEIGHTINGS``."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.exceptions import DataError
from gpanel.panel import Panel
from gpanel.regression.basis import NEGLIGIBLE
from gpanel.regression.products import Products
from gpanel.regression.two_stage import two_stage
from gpanel.tuning import MANY_CONSTANT_UNITS, VARIANCE_FLOOR
from gpanel.units.slopes.autocorrelation import reml_autocorrelation
from gpanel.units.slopes.common_part import CommonPart
from gpanel.units.slopes.shared_effects import informative_rows


@dataclass(frozen=True)
class Weighting:
    """An entry of ``WEIGHTINGS``: its name in summaries, whether it whitens, and what the diagnostics then advise."""

    label: str
    whitens: bool = False
    on_serial_correlation: str = "Use fit(method='soft'), whose standard errors and set allow for it."


WHITENED = "gls"
IN_LEVELS = "inverse-variance"

WEIGHTINGS: dict[str | None, Weighting] = {
    None: Weighting(""),
    IN_LEVELS: Weighting("inverse-variance"),
    WHITENED: Weighting(
        "GLS", True, "Whitening left some serial correlation. The standard errors and the set allow for it."
    ),
}


@dataclass(frozen=True, eq=False)
class Weighted:
    """The cross-products of a panel after whitening and weighting, and each unit's weight 1/σ̂_i²."""

    products: Products
    unit_weights: Floats


def apply_weighting(panel: Panel, rho: float | None, known: Products | None = None) -> Weighted:
    """Both ρ and the weights come from the fit in which every unit has its own slopes, so no grouping enters.

    That fit includes any instruments. OLS residuals are smaller where instruments and errors happen to agree, so
    weights from those would bias 2SLS. ``known`` are the panel's own cross-products, if they are at hand.
    The rows are whitened for ``rho``; with None, it is estimated.
    """
    measured = informative_rows(panel).panel.with_instruments_as_slopes()
    common = CommonPart.estimate(known if known is not None and measured is panel else Products.build(measured))
    if rho is None:
        rho = reml_autocorrelation(common) if panel.dated else 0.0
    if rho:
        del common  # its products are as large as the panel
        common = CommonPart.estimate(Products.build(replace(measured, rho=rho)))
    squares, df, noisy = np.hstack([(own.squares, own.df, own.noisy) for own in common.own_regressions()])
    is_lumpy = has_lumpy_outcome(measured)
    has_noise = (noisy > 0) & (is_lumpy or 2 * noisy.sum() >= (df > 0).sum())  # a few cannot stand for the exact rest
    variance = noise_variances(squares, df, has_noise, float(common.size), is_lumpy)
    # The whitened panel has already worked out much that the weighted one needs.
    whitened = common.products.panel if measured is panel else replace(panel, rho=rho)
    del common
    return Weighted(Products.build(whitened.reweighted(1 / variance)), 1 / variance)


def structural_autocorrelation(products: Products) -> float:
    """ρ of the error y − x'θ of a model with instruments, at the pooled 2SLS slopes.

    Least-squares residuals lack the part of that error which moves with x, and can be far more persistent. Sorted at
    their ρ, the probabilities would miss the noise of the 2SLS equations that they weight, and bias the slopes.
    """
    panel = products.panel
    endogenous = list(panel.columns.endogenous)
    pooled = two_stage(products, np.zeros(panel.n_units, dtype=int), 1).coefficients.vector
    net_outcome = panel.y - np.nan_to_num(pooled[endogenous]) @ panel.values[endogenous]
    reduced = informative_rows(panel.with_outcome(net_outcome)).panel.reduced_form()
    return reml_autocorrelation(CommonPart.estimate(Products.build(reduced)))


def has_lumpy_outcome(panel: Panel) -> bool:
    """Whether the outcome is binary or mostly constant.

    A unit's residual variance then says how often its outcome moved, which is also what its slopes say. Weighing by
    it would favour the units in which nothing happened.
    """
    is_long = panel.units.lengths > panel.members.lengths + 1
    if is_long.any() and np.mean(~panel.outcome_varies[is_long]) >= MANY_CONSTANT_UNITS:
        return True
    middle = len(panel.y) // 2
    repeats = (panel.y[1:] == panel.y[:-1]).any()
    return bool(repeats and np.mean(panel.y == np.partition(panel.y, middle)[middle]) >= 0.5)


def weighted_panel(panel: Panel, unit_weights: Floats | None, rho: float) -> Panel:
    """The panel as an earlier weighting left it."""
    return panel if unit_weights is None else replace(panel.reweighted(unit_weights), rho=rho)


def noise_variances(squares: Floats, df: Floats, measured: Bools, size: float, pooled: bool) -> Floats:
    """σ̂_i², floored at a share of the median, or ``pooled``. A unit whose noise is not ``measured`` gets the median."""
    typical = float(np.median(squares[measured] / df[measured])) if measured.any() else 0.0
    if not typical > NEGLIGIBLE * size:
        raise DataError(
            "This needs each unit's noise level, but most units' own regressions fit exactly. Units need more "
            "rows than group-specific regressors, instruments and entity effects. Make some terms common."
        )
    if pooled:
        return np.full(len(df), squares[df > 0].sum() / df[df > 0].sum())
    return np.maximum(np.where(measured, squares / np.where(measured, df, 1), typical), VARIANCE_FLOOR * typical)
