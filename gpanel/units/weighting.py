"""Weights for units, and whitening. A new kind is an entry in ``WEIGHTINGS``."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.exceptions import DataError
from gpanel.linear.basis import NEGLIGIBLE
from gpanel.linear.products import Products
from gpanel.panel import Panel
from gpanel.tuning import VARIANCE_FLOOR
from gpanel.units.autocorrelation import reml_autocorrelation
from gpanel.units.common_part import CommonPart


@dataclass(frozen=True)
class Weighting:
    """An entry of ``WEIGHTINGS``: its name in summaries, whether it whitens, and what the diagnostics then advise."""

    label: str
    whitens: bool = False
    on_serial_correlation: str = "Use method='mixture' or weighting='gls', which whiten the data."


WEIGHTINGS: dict[str | None, Weighting] = {
    None: Weighting(""),
    "inverse-variance": Weighting("inverse-variance"),
    "gls": Weighting(
        "GLS", True, "Whitening left some serial correlation. The standard errors and the set allow for it."
    ),
}


@dataclass(frozen=True, eq=False)
class Weighted:
    """The cross-products of a panel after whitening and weighting, and each unit's weight 1/σ̂_i²."""

    products: Products
    unit_weights: Floats


def apply_weighting(panel: Panel, whiten: bool) -> Weighted:
    """Both ρ and the weights come from the fit in which every unit has its own slopes, so no grouping enters."""
    common = CommonPart.estimate(Products.build(panel))
    if whiten and (rho := reml_autocorrelation(common)):
        del common  # its products are as large as the panel
        common = CommonPart.estimate(Products.build(replace(panel, rho=rho)))
    squares, df = np.hstack([(own.squares, own.df) for own in common.own_regressions()])
    variance = noise_variances(squares, df, df > 0, float(common.size))
    panel = common.products.panel.reweighted(1 / variance)
    del common
    return Weighted(Products.build(panel), 1 / variance)


def weighted_panel(panel: Panel, unit_weights: Floats | None, rho: float) -> Panel:
    """The panel as an earlier weighting left it."""
    return panel if unit_weights is None else replace(panel.reweighted(unit_weights), rho=rho)


def noise_variances(squares: Floats, df: Floats, measured: Bools, size: float) -> Floats:
    """σ̂_i², floored at a share of the median. A unit whose noise is not ``measured`` gets the median."""
    typical = float(np.median(squares[measured] / df[measured])) if measured.any() else 0.0
    if not typical > NEGLIGIBLE * size:
        raise DataError(
            "This needs each unit's noise level, but most units' own regressions fit exactly. Units need more "
            "rows than group-specific regressors and entity effects."
        )
    return np.maximum(np.where(measured, squares / np.where(measured, df, 1), typical), VARIANCE_FLOOR * typical)
