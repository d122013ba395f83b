"""Covariances clustered one way or two, conditional on the memberships."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from gpanel._typing import Floats, Ints
from gpanel.exceptions import InferenceWarning, warn
from gpanel.linalg import TINY
from gpanel.panel import Panel, Segments
from gpanel.panel.effects import is_nested
from gpanel.regression.covariance.base import Covariance, CovarianceOptions, cluster_runs, estimable, ratio
from gpanel.regression.covariance.sandwich import sandwich
from gpanel.regression.ols import LeastSquares, places
from gpanel.regression.soft import SoftLeastSquares

_ROUNDING = 1e-10  # of the largest eigenvalue
_NONE = 1e-6  # degrees of freedom. A group with so few gets no standard errors


def clustered(fit: LeastSquares, options: CovarianceOptions) -> Covariance:
    """With ``debiased``, scaled by Stata's and fixest's C/(C−1) · (n−1)/(n−K)."""
    panel = fit.panel
    clusters = options.clusters
    n_clusters = min(int(codes.max()) + 1 for codes in clusters)
    scale = 1.0 if n_clusters > 1 else np.nan
    if options.debiased:
        intercept = panel.columns.intercept is not None
        n_counted = fit.n_parameters - panel.effects.n_nested(panel, fit.labels, fit.solvers, clusters, intercept)
        scale = ratio(n_clusters, n_clusters - 1) * ratio(panel.n_rows - 1, panel.n_rows - n_counted)
    first, *others = (scale * sandwich(fit, meat) for meat in _meats(fit, clusters))
    if not others:
        return Covariance(first, n_clusters - 1)

    # Two clusterings give their sum less that of their intersection, which can be indefinite.
    beyond_first = others[0] - others[1]
    matrix = first + beyond_first
    usable = estimable(fit, fit.coefficients, clusters)
    block = np.ix_(usable, usable)
    if not _is_indefinite(matrix[block]):
        return Covariance(matrix, n_clusters - 1)
    if options.by_default:  # the user asked for no second clustering, so it may only add to the first
        sizes = np.outer(*[np.sqrt(np.diag(others[1][block]) + TINY)] * 2)
        matrix[block] = first[block] + _positive_part(beyond_first[block] / sizes) * sizes
        return Covariance(matrix, n_clusters - 1)
    matrix[block] = _positive_part(matrix[block])  # as Cameron, Gelbach and Miller (2011) do
    warn(
        "The two-way clustered covariance had negative eigenvalues, which were set to 0. One of the two "
        "clusterings has too few clusters for these standard errors to be reliable.",
        InferenceWarning,
    )
    return Covariance(matrix, n_clusters - 1, repaired=True)


def _is_indefinite(matrix: Floats) -> bool:
    if not matrix.size or not np.isfinite(matrix).all():
        return False
    # The signs of the eigenvalues do not depend on the regressors' scales, so they are judged without those.
    scale = np.sqrt(np.abs(np.diag(matrix)) + TINY)
    standardised = np.linalg.eigvalsh(matrix / scale / scale[:, None])
    return bool(standardised[0] < -_ROUNDING * np.abs(standardised).max())


def _positive_part(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 0.0) @ vectors.T)


def _meats(fit: LeastSquares, clusters: tuple[Ints, ...]) -> list[Floats]:
    """Σ_c s_c s_c' for each clustering, and for the intersection of two."""
    if len(clusters) == 2:
        first, second = clusters
        pairs = first.astype(np.int64) * (int(second.max()) + 1) + second
        clusters = (first, second, np.unique(pairs, return_inverse=True)[1])
    panel = fit.panel
    terms = [_ClusterSum(panel, codes, len(fit.solution)) for codes in clusters]
    by_entity = all(panel.entities.is_constant(codes) for codes in clusters)
    for block, scores in fit.entity_scores() if by_entity else fit.scores():
        rows = block.rows.start + block.panel.entities.starts if by_entity else block.rows
        for term in terms:
            term.add(rows, scores)
    return [term.meat() for term in terms]


class _ClusterSum:
    """Accumulates Σ_c s_c s_c' over blocks; only clusters that cross units need their totals kept."""

    def __init__(self, panel: Panel, codes: Ints, size: int) -> None:
        self.codes = codes
        rows = panel.entities.starts if panel.entities.is_constant(codes) else np.arange(panel.n_rows)
        self.within_units = is_nested(codes[rows], np.searchsorted(panel.units.bounds, rows, "right"))
        self.totals = np.zeros((size if self.within_units else int(codes.max()) + 1, size))

    def add(self, rows: slice | Ints, scores: Floats) -> None:
        codes = self.codes[rows]
        if (codes[1:] >= codes[:-1]).all():
            runs = Segments.from_codes(codes)
            present = codes[runs.starts]
            sums = runs.sum(scores).T
        else:
            present, position = np.unique(codes, return_inverse=True)
            sums = sparse.csr_matrix((np.ones(len(codes)), (position, np.arange(len(codes))))) @ scores.T
        if self.within_units:
            self.totals += sums.T @ sums
        else:
            self.totals[present] += sums

    def meat(self) -> Floats:
        return self.totals if self.within_units else self.totals.T @ self.totals


# A clustered covariance for groups that hold few of the clusters.
#
# A group's scores sum to zero over its own clusters. If cluster c holds the share s_c of the information on a slope,
# that takes Σs_c² off the expected sandwich. So the slope gets the factor C_g/(C_g − 1) and C_g − 1 degrees of freedom,
# with C_g = 1/Σs_c² (Carter, Schnepel and Steigerwald 2017), where the usual rule counts all C clusters alike.


def for_small_groups(covariance: Covariance, fit: SoftLeastSquares, clusters: Sequence[Ints]) -> Covariance:
    """From a covariance that has the factor C/(C − 1)."""
    members = fit.probabilities * fit.products.informative
    counts = [effective_clusters(fit, members, fit.products.gram, codes) for codes in clusters]
    return with_cluster_counts(covariance, np.min(counts, axis=0))


def with_cluster_counts(covariance: Covariance, counts: Floats) -> Covariance:
    """With the factor and degrees of freedom of C_g, which is given as (groups, p)."""
    df = np.full(len(covariance.matrix), float(covariance.df))
    df[: counts.size] = np.minimum(counts.ravel() - 1, covariance.df)
    roots = np.sqrt((1 + 1 / np.maximum(df, _NONE)) / (1 + 1 / max(covariance.df, 1)))
    return replace(covariance, matrix=covariance.matrix * np.outer(roots, roots), coefficient_df=df)


def effective_clusters(fit: LeastSquares, members: Floats, grams: Floats, codes: Ints) -> Floats:
    """C_g as (groups, p), from each unit's probabilities and its Gram matrix if it is a member. Two count as two."""
    panel = fit.panel
    n_groups, p = fit.coefficients.slopes.shape
    x = fit.products.columns.x
    met, units, rows = cluster_runs(panel, codes)
    by_cluster = sparse.csr_matrix((rows / panel.units.lengths[units], (met, units)))
    counts = np.empty((n_groups, p))
    for group, probabilities in enumerate(members):
        weights = fit.influence[group * p : (group + 1) * p, places(fit.products.columns, n_groups)[group, x]]
        information = np.einsum("ka,iab,kb->ik", weights, grams[:, x, x], weights, optimize=True)
        means = by_cluster @ (probabilities[:, None] * information)
        variances = by_cluster.power(2) @ ((probabilities * (1 - probabilities))[:, None] * information**2)
        effective = means.sum(axis=0) ** 2 / ((means**2 + variances).sum(axis=0) + TINY)
        present = np.minimum((by_cluster > 0) @ probabilities, 1.0).sum()
        counts[group] = np.maximum(effective, min(present, 2.0))
    return counts
