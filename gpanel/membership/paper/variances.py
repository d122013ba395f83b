"""The variances that studentise the moments. A new one is a function and an entry in ``VARIANCES``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.limits import MAX_CELLS, check_limit
from gpanel.membership.paper.moments import FitToTest, Moments, VarianceOptions
from gpanel.panel.kernels import LagWeights
from gpanel.units.evidence import Evidence

# A bandwidth far beyond the sample sums a centred series to nothing: below this share of its plain variance.
_COLLAPSED = 1e-13


# The paper's statistics: each moment over its own long-run standard deviation.
#
# Sections and equations are those of Dzemski and Okui, "Confidence Set for Group Membership".


def studentise(moments: Moments, series: Floats, squares: Floats, lags: LagWeights) -> tuple[Floats, Floats]:
    """D for each series as (units, series), −∞ where it has no variance, and their correlation matrices Ω.

    Section 3.3: D = Σd / √(T_i·Ξ), with Ξ the kernel-weighted sum of the autocovariances of equation (6).
    ``squares`` are those of the residuals behind each series.
    """
    units = moments.panel.units
    centred = moments.centred(series)
    covariance = moments.dependence.gram(lags, centred)  # T_i·Ξ, as (units, series, series)
    variance = np.einsum("ihh->ih", covariance)
    variation = units.dot(centred, centred)
    real = moments.varies(variation, squares).T & (variance > _COLLAPSED * variation.T)
    scale = np.where(real, 1 / np.sqrt(np.where(real, variance, 1.0)), 0.0)
    statistics = np.where(real, units.sum(series).T * scale, -np.inf)
    return statistics, covariance * scale[:, :, None] * scale[:, None, :]


def regularise(correlations: Floats, real: Bools, epsilon: float) -> Floats:
    """Section 3.4: R = (Ω + ε*·I)/(1 + ε*), with ε* = max(0, ε − 1 + the largest off-diagonal entry of Ω)."""
    size = correlations.shape[1]
    identity = np.eye(size, dtype=bool)
    correlations = np.clip((correlations + correlations.transpose(0, 2, 1)) / 2, -1.0, 1.0)
    pairs = real[:, :, None] & real[:, None, :] & ~identity
    largest = np.where(pairs, correlations, -1.0).max(axis=(1, 2))
    ridge = np.maximum(epsilon - 1 + largest, 0.0)
    out = np.where(identity, 1.0, correlations / (1 + ridge[:, None, None]))
    if real.all():
        return out
    # A moment without variance becomes a copy of one with, which adds nothing to the maximum.
    source = np.where(real, np.arange(size), real.argmax(axis=1)[:, None])
    return out[np.arange(len(out))[:, None, None], source[:, :, None], source[:, None, :]]


def t_reference(moments: Moments) -> Floats:
    """Each unit's degrees of freedom ν = T_i − 1, or its periods less 1 where they are summed.

    Section 3.4 compares √(ν/(ν+1))·T(g) with t on ν.
    """
    return np.maximum(moments.dependence.n_terms - 1.0, 1.0)


def long_run_evidence(moments: Moments, lags: LagWeights, epsilon: float | None, nearest: bool) -> Evidence:
    """T(g), the largest D(g,h), for every group; with R if ``epsilon`` is given."""
    n_units = moments.panel.n_units
    statistics = np.empty((n_units, moments.n_groups))
    uninformative = np.zeros(n_units, dtype=bool)
    matrices = []
    for g in range(moments.n_groups):
        residual, contrasts = moments.against(g)
        squares = moments.squares[g] + moments.squares[moments.others(g)]
        series = (residual - contrasts / 2) * contrasts if nearest else residual * contrasts
        by_rival, correlations = studentise(moments, series, squares, lags)
        statistics[:, g] = by_rival.max(axis=1)
        uninformative |= np.isinf(by_rival).any(axis=1)
        if epsilon is not None:
            matrices.append(regularise(correlations, np.isfinite(by_rival), epsilon))
    df = np.repeat(t_reference(moments)[:, None], moments.n_groups, axis=1)
    stacked = np.stack(matrices, axis=1) if matrices else None
    return Evidence(statistics, np.sqrt(df / (df + 1)), df, stacked, uninformative)


@dataclass(frozen=True)
class Variance:
    """An entry of ``VARIANCES``.

    Attributes
    ----------
    label
        Its name in summaries.
    takes_bandwidth
        Whether it allows for serial correlation.
    from_noise_alone
        Whether it rests on each unit's own regression, and not on the paper's Ξ. Such a variance gives no
        correlations and no unit selection, and cannot serve group-specific effects.
    note
        What a reader of the summary must know about it.
    """

    label: str
    evidence: Callable[[FitToTest, VarianceOptions], Evidence]
    takes_bandwidth: bool = True
    from_noise_alone: bool = False
    note: str = ""


def _long_run(fit: FitToTest, options: VarianceOptions) -> Evidence:
    fit = fit.take(options.units)
    if options.epsilon is not None:
        check_limit(
            fit.panel.n_units * fit.n_groups * (fit.n_groups - 1) ** 2,
            MAX_CELLS,
            "The size of the moments' correlation matrices, units × G × (G − 1)²,",
            "Use critical_values='sns', or fewer units.",
        )
    return Evidence.join(
        fit.map_blocks(lambda moments, _: long_run_evidence(moments, options.lags, options.epsilon, options.nearest))
    )


def _adjusted(fit: FitToTest, options: VarianceOptions) -> Evidence:
    check_limit(
        fit.panel.n_units * fit.n_groups**2 * (fit.panel.n_slopes + 3),
        MAX_CELLS,
        "The size of the adjusted moments, units × G² × (p + 3),",
        "Use fewer groups, or variance='hac'.",
    )
    # The error in the slopes comes from all units, so the subset is taken last.
    evidence = fit.adjusted_evidence(options)
    return evidence if options.units is None else evidence.take(options.units)


VARIANCES: dict[str, Variance] = {
    "hac": Variance("HAC", _long_run),
    # Section 5.2, equation (8): the kernel keeps lag 0 alone.
    "robust": Variance("robust", _long_run, takes_bandwidth=False),
    "adjusted": Variance(
        "adjusted",
        _adjusted,
        from_noise_alone=True,
        note="The adjusted variance goes beyond Dzemski and Okui's paper. Their theorems do not cover it; the "
        "evidence for it is simulation, with real and simulated noise.",
    ),
}
