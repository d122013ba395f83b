"""Degrees of freedom that depend on the hypothesis, for the CR2 covariance."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from gpanel._typing import Floats


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """The covariance of the clusters' adjusted scores, if the errors were independent with variance 1.

    For contrasts s and t, that of cluster c's score for s with cluster d's for t is

        Ω_st[c, d] = 1{c = d} · s'own[c]t − (shared[c]s)'(shared[d]t)
    """

    own: Floats
    shared: Floats

    def t_df(self, contrasts: Floats) -> Floats:
        """Bell and McCaffrey's tr(Ω)² / tr(Ω²) for each row; NaN for a contrast without variance."""
        return np.array([self.wishart_df(contrast[None]) for contrast in contrasts])

    def wishart_df(self, contrasts: Floats) -> float:
        """η of the Wishart distribution with the mean and total variance of these contrasts' estimated covariance.

        For q contrasts, Pustejovsky and Tipton's (2018) test refers (η − q + 1)/η times the usual F to
        F(q, η − q + 1).
        """
        count = len(contrasts)
        own = contrasts @ self.own @ contrasts.T
        shared = self.shared @ contrasts.T
        try:
            standardise = np.linalg.inv(np.linalg.cholesky(own.sum(axis=0) - np.einsum("cks,ckt->st", shared, shared)))
        except np.linalg.LinAlgError:
            return np.nan
        own = standardise @ own @ standardise.T
        shared = shared @ standardise.T
        overlap = np.einsum("cks,ckt->cst", shared, shared)

        def inner(s: int, t: int, u: int, v: int) -> float:
            """Σ Ω_st[c, d]·Ω_uv[c, d], without forming a clusters × clusters matrix."""
            diagonal = own[:, s, t] @ (own[:, u, v] - overlap[:, u, v]) - own[:, u, v] @ overlap[:, s, t]
            return float(diagonal + ((shared[..., s].T @ shared[..., u]) * (shared[..., t].T @ shared[..., v])).sum())

        variance = sum(inner(s, t, t, s) + inner(s, s, t, t) for s, t in itertools.product(range(count), repeat=2))
        return count * (count + 1) / variance
