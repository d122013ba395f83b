"""A clustered covariance for groups that hold few of the clusters.

A group's scores sum to zero over its own clusters. If cluster c holds the share s_c of the information on a slope, that
takes Σs_c² off the expected sandwich. So the slope gets the factor C_g/(C_g − 1) and C_g − 1 degrees of freedom, with
C_g = 1/Σs_c² (Carter, Schnepel and Steigerwald 2017), where the usual rule counts all C clusters alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from gpanel._typing import Floats, Ints
from gpanel.linalg import TINY
from gpanel.linear.covariance.base import Covariance, cluster_runs
from gpanel.linear.ols import LeastSquares, places
from gpanel.linear.soft import SoftLeastSquares

_NONE = 1e-6  # degrees of freedom. A group with so few gets no standard errors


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
