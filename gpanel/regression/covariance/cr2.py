"""The bias-reduced clustered covariance CR2, with Bell and McCaffrey's degrees of freedom.

With H the hat matrix of the regressors and all effects, cluster c's residuals are corrected by
A_c = (I − H_cc)^(−1/2), as a pseudo-inverse. That makes the covariance unbiased when the weighted errors are
independent and of equal variance.

Weights are thus inverse variances: everything is that of the regression whose rows are multiplied by their roots.
clubSandwich's default for a weighted ``lm`` takes the unweighted errors to be of equal variance instead.

References
----------
Bell, R. and McCaffrey, D. (2002), "Bias Reduction in Standard Errors for Linear Regression with Multi-Stage Samples".
Pustejovsky, J. and Tipton, E. (2018), "Small-Sample Methods for Cluster-Robust Variance Estimation and Hypothesis
Testing in Fixed Effects Models".
"""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.limits import MAX_WORKING_CELLS, check_limit
from gpanel.linalg import inverse_roots
from gpanel.panel import Segments
from gpanel.panel.effects import is_nested
from gpanel.regression.covariance.base import Covariance, CovarianceOptions, Satterthwaite
from gpanel.regression.ols import LeastSquares

_FULL_LEVERAGE = 1e-9  # a direction that keeps less than this share of its variance has no residual to correct


def cr2(fit: LeastSquares, options: CovarianceOptions) -> Covariance:
    (codes,) = options.clusters
    n_clusters = int(codes.max()) + 1
    size = len(fit.influence)
    # Effects that are nested in the clusters change neither A_c·X_c nor the degrees of freedom.
    entity_part = fit.panel.effects.entity
    entity_dummies = bool(entity_part) and not is_nested(fit.panel.entities.codes(), codes)
    width = size + len(fit.solvers) * fit.panel.n_cells + entity_dummies * entity_part.count * len(fit.panel.entities)
    check_limit(
        max(fit.panel.n_rows, n_clusters * size) * width,
        MAX_WORKING_CELLS,
        "The size of the leverages for cov_type='CR2', rows × (coefficients + effects not nested in clusters),",
        "With many clusters in each group, cov_type='clustered' gives nearly the same.",
    )
    blocks = list(fit.partialled())
    design = np.hstack([design for _, design, _ in blocks])
    residual = np.concatenate([residual for _, _, residual in blocks])
    basis = np.vstack([inverse_roots(design @ design.T) @ design, fit.effects_basis(entity_dummies)])  # H = U'U
    influence = fit.influence @ design  # each row's weight in each coefficient
    # This is 0 unless memberships are in doubt or a bias was corrected. It has no leverage to correct.
    beyond_residual = fit.influence @ np.hstack([scores for _, scores in fit.scores()]) - influence * residual

    scores = np.empty((n_clusters, size))
    own = np.empty((n_clusters, size, size))
    shared = np.empty((n_clusters, len(basis), size))
    for cluster, rows in enumerate(_rows_by_cluster(codes)):
        adjusted = _adjust(influence[:, rows], basis[:, rows])
        scores[cluster] = adjusted @ residual[rows] + beyond_residual[:, rows].sum(axis=1)
        own[cluster] = adjusted @ adjusted.T
        shared[cluster] = basis[:, rows] @ adjusted.T
    return Covariance(scores.T @ scores, n_clusters - 1, satterthwaite=Satterthwaite(own, shared))


def _rows_by_cluster(codes: Ints) -> list[Ints]:
    order = np.argsort(codes, kind="stable")
    return np.split(order, Segments.from_codes(codes[order]).bounds[1:-1])


def _adjust(series: Floats, basis: Floats) -> Floats:
    """A_c times each series, from the singular values of the cluster's part of U."""
    _, singular, axes = np.linalg.svd(basis[basis.any(axis=1)], full_matrices=False)
    remaining = 1 - singular**2
    gains = np.where(remaining > _FULL_LEVERAGE, np.maximum(remaining, _FULL_LEVERAGE) ** -0.5, 0.0)
    return series + (series @ axes.T * (gains - 1)) @ axes
