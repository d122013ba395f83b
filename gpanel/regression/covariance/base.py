"""What every covariance takes and gives."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.panel import Panel
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.ols import LeastSquares
from gpanel.tuning import LEAST_GROUP_DF

DEFAULT_DRAWS = 200


# Degrees of freedom that depend on the hypothesis, for the CR2 covariance.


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


@dataclass(frozen=True, eq=False)
class CovarianceOptions:
    """``clusters`` holds one or two codes for each row, numbered from 0 without gaps. The second may be ``by_default``.

    ``bandwidth`` counts lags, and None asks for the rule of thumb.
    """

    cov_type: str = "clustered"
    debiased: bool = True
    use_t: bool = True
    clusters: tuple[Ints, ...] = ()
    by_default: bool = False
    kernel: str = "bartlett"
    bandwidth: float | None = None
    n_boot: int = DEFAULT_DRAWS
    n_jobs: int | None = None
    progress: bool | None = None

    def lags(self, n_periods: int) -> float:
        """By default Newey and West's (1994) rule, which xtscc and linearmodels use for Driscoll–Kraay."""
        return int(4 * (n_periods / 100) ** (2 / 9)) if self.bandwidth is None else self.bandwidth


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance of ``Coefficients.vector``, and the degrees of freedom of its t tests.

    With ``satterthwaite``, each hypothesis has its own, and ``df`` only bounds them. So it is with ``coefficient_df``,
    where a hypothesis has the least of its coefficients'. ``repaired`` is set if negative eigenvalues were set to 0.
    ``draws`` are the bootstrap's, as (draws, coefficients).
    """

    matrix: Floats
    df: float
    satterthwaite: Satterthwaite | None = None
    repaired: bool = False
    coefficient_df: Floats | None = None
    draws: Floats | None = None

    @property
    def has_one_df(self) -> bool:
        return self.satterthwaite is None and self.coefficient_df is None

    @property
    def has_enough_df(self) -> Bools:
        """Whether each coefficient, or all, can have a standard error."""
        return np.asarray(self.df if self.coefficient_df is None else self.coefficient_df) >= LEAST_GROUP_DF

    def t_df(self, contrasts: Floats) -> Floats:
        """The degrees of freedom for each row of ``contrasts``."""
        if self.coefficient_df is not None:
            return np.asarray(np.where(contrasts != 0, self.coefficient_df, self.df).min(axis=1, initial=np.inf))
        return np.full(len(contrasts), self.df) if self.satterthwaite is None else self.satterthwaite.t_df(contrasts)

    @classmethod
    def unknown(cls, size: int) -> Covariance:
        return cls(np.full((size, size), np.nan), np.nan)

    def masked(self, usable: Bools) -> Covariance:
        """Exactly symmetric, with NaN outside the usable rows and columns."""
        matrix = (self.matrix + self.matrix.T) / 2
        return replace(self, matrix=np.where(usable[:, None] & usable, matrix, np.nan), df=float(self.df))


def ratio(numerator: float, denominator: float) -> float:
    """NaN where the degrees of freedom have run out."""
    return numerator / denominator if denominator > 0 else np.nan


def cluster_runs(panel: Panel, codes: Ints) -> tuple[Ints, Ints, Ints]:
    """Rows come in long runs of one cluster and unit. These are each run's cluster, unit and length."""
    is_first = np.concatenate([[True], codes[1:] != codes[:-1]])
    is_first[panel.units.starts] = True
    starts = np.flatnonzero(is_first)
    return codes[starts], np.searchsorted(panel.units.bounds, starts, "right") - 1, np.diff(starts, append=len(codes))


def clusters_per_group(fit: LeastSquares, clusters: Sequence[Ints]) -> Ints:
    """The number of clusters that each group's rows lie in, by the coarser clustering.

    A unit whose fit does not depend on its group has no scores, and does not count.
    """
    panel = fit.panel
    n_groups = fit.coefficients.n_groups
    unit_group = np.where(fit.products.informative, fit.labels, n_groups)
    counts = []
    for codes in clusters:
        clusters_met, units, _ = cluster_runs(panel, codes)
        groups = unit_group[units]
        pairs = np.sort(clusters_met.astype(np.int64) * (n_groups + 1) + groups)
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        counts.append(np.bincount(pairs % (n_groups + 1), minlength=n_groups)[:n_groups])
    return np.min(counts, axis=0)


def estimable(fit: LeastSquares, reported: Coefficients, clusters: Sequence[Ints]) -> Bools:
    """The coefficients that can have a standard error.

    A group's scores sum to zero, so one cluster would report a standard error of about 0.
    """
    usable = reported.known.copy()
    if clusters:
        usable[: fit.coefficients.slopes.size] &= np.repeat(clusters_per_group(fit, clusters) != 1, fit.panel.n_slopes)
    return usable
