"""Sums of squares of a fit, and the eigenvalues of its X'X."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from gpanel._typing import Floats, Ints
from gpanel.panel import Panel
from gpanel.regression.coefficients import Coefficients, residuals, with_paths
from gpanel.regression.ols import LeastSquares, least_squares
from gpanel.regression.products import Products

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


def gram_eigenvalues(regression: LeastSquares) -> Floats:
    """In descending order, for the coefficients that the data determines.

    An eigensolver errs by a share of the largest eigenvalue, which can exceed the smallest. So this takes a root of
    (X'X)⁻¹ from the fit's well-conditioned basis, and its singular values by Jacobi's method (Drmač and Veselić 2008).
    """
    kept = regression.inverse.any(axis=0)
    if not kept.any():
        return np.empty(0)
    factor = np.linalg.cholesky(regression.inverse[np.ix_(kept, kept)])
    root = solve_triangular(factor, regression.influence[np.ix_(regression.coefficients.known, kept)].T, lower=True)
    # LAPACK's options F, N, N, N, N: rows and columns of any scale, no vectors, and no small value set to 0.
    values, _, _, work, _, _ = lapack.dgejsv(root, joba=2, jobu=3, jobv=3, jobr=0, jobp=0)
    return np.asarray(np.sort(values * (work[0] / work[1])) ** -2.0)
