"""Sums of squares of a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linear.coefficients import Coefficients, residuals, with_paths
from gpanel.linear.ols import least_squares
from gpanel.linear.products import Products
from gpanel.panel import Panel

_EXACT_FIT = 1e-20  # a mean squared residual of the constant 1 that is rounding
_ROUNDING = 1e-26  # the share of an outcome's squares that is left where the effects fit it exactly


@dataclass(frozen=True, eq=False)
class FitStatistics:
    """Weighted sums of squares: of the residuals, of y about its mean, and of y about the entity means.

    ``has_level`` says whether the model can fit a constant. If not, ``tss`` is about zero, as in statsmodels.
    ``log_jacobian`` is None in results from a file of format 1.
    """

    ssr: float
    tss: float
    within_ss: float
    entity_effects: Floats
    has_level: bool
    log_jacobian: float | None


def fit_statistics(panel: Panel, labels: Ints, coefficients: Coefficients) -> FitStatistics:
    errors, entity_effects = residuals(panel, labels, coefficients)
    has_level = _has_level(panel, labels, coefficients.n_groups)
    centre = np.average(panel.y, weights=panel.level_weights) if has_level else 0.0
    return FitStatistics(
        ssr=panel.sum_of_squares(errors),
        tss=panel.sum_of_squares(panel.y - centre),
        within_ss=panel.sum_of_squares(panel.y - panel.entities.spread(panel.entity_means(panel.y))),
        entity_effects=entity_effects,
        has_level=has_level,
        log_jacobian=log_jacobian(panel),
    )


def squares_net_of_effects(panel: Panel, labels: Ints, n_groups: int) -> float:
    """The weighted sum of squares of y about its own least-squares effects of every kind."""
    solvers = panel.effects.path_solvers(panel, labels, n_groups)
    bare = panel.without_regressors()
    effects = with_paths(bare, labels, Coefficients.from_vector(np.empty(0), n_groups, 0), solvers)
    squares = panel.sum_of_squares(residuals(bare, labels, effects)[0])
    return squares if squares > _ROUNDING * panel.sum_of_squares(panel.y) else 0.0


def log_jacobian(panel: Panel) -> float:
    """The log determinant of weighting and whitening, which the likelihood of the raw outcome needs."""
    return float(np.log(panel.bands[0]).sum()) if panel.rho or panel.weights is not None else 0.0


def _has_level(panel: Panel, labels: Ints, n_groups: int) -> bool:
    """A constant may also be implicit, in a full set of dummies or in shares that add up to 1."""
    if panel.effects or panel.columns.intercept is not None:
        return True
    on_constant = least_squares(Products.build(panel.with_outcome(np.ones(panel.n_rows))), labels, n_groups)
    return bool(on_constant.ssr() <= _EXACT_FIT * panel.entity_weights.sum())
