"""The test that slopes are equal across units, or within groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from gpanel._typing import Floats, Ints
from gpanel.linalg import solve_vectors, with_ridge
from gpanel.mixture.newton import climb
from gpanel.mixture.parameters import Parameters
from gpanel.regression.unit_sums import group_sums
from gpanel.tuning import MAX_ITER
from gpanel.units.slopes.for_mixture import PanelEstimates

_REWEIGHTINGS = 20
_SMALLEST_TAIL = 1e-300
_MOST_DF = 1e9  # stands for infinity, where the F distribution is a scaled χ²


class Test(NamedTuple):
    statistic: float
    pvalue: float


def equal_slopes(data: PanelEstimates, labels: Ints | None = None, searched: bool = False) -> Test:
    """Compare each unit's own slopes b_i with its group's, by their variance V_i. Without ``labels``, one group.

    Each unit's q = (b_i − θ)'V_i⁻¹(b_i − θ) is about k·F(k, ν_i), and is turned into the χ²(k) of the same tail
    probability. Their sum would be χ² with Σk less the slopes fitted, if the V_i were independent. They share the
    error of what was pooled over units, so the sum over those degrees of freedom is referred to an F distribution.
    If the groups were ``searched`` for, each unit takes its best one, which makes the test conservative.
    """
    units = data.for_search.with_variances(_common_part_factors(data))
    labels = np.zeros(len(units), dtype=int) if labels is None else labels
    centres, _ = _fit_centres(units.precision_roots, units.z_scores, units.df, units.rank, labels)
    best = climb(units, Parameters.at_centres(centres, data.n_weak), False, MAX_ITER).at
    if searched:
        labels = units.densities(best).distances.argmin(axis=0)
    z_scores = units.standardised(best.spread.matrix, best.common).z_scores.T
    _, distances = _fit_centres(units.precision_roots, z_scores, units.df, units.rank, labels)

    known = units.rank > 0
    rank = units.rank[known]
    tails = special.fdtrc(rank, units.df[known], distances[known] / rank)
    statistic = float(special.chdtri(rank, np.maximum(tails, _SMALLEST_TAIL)).sum())
    df = rank.sum() - len(np.unique(labels)) * centres.shape[1]
    if df <= 0:
        return Test(statistic, np.nan)
    # That error is each slope's own, and the sum averages over the slopes.
    pooled_df = centres.shape[1] / max(data.units.pooling_error, 1 / _MOST_DF)
    return Test(statistic, float(stats.f.sf(statistic / df, df, pooled_df)))


def _common_part_factors(data: PanelEstimates) -> Floats:
    """How far the variance of each unit's misfit exceeds V_i, because the common part γ is an estimate.

    Each excess is of the order 1/N, but a sum over N units shows it. The weak directions of γ are fitted along with
    the centres. The others add e = tr(F·J⁻¹·F')/k to the variance of the misfit. They also take a share of about
    h = e/dispersion out of the residuals that V_i was measured from, which with absorbed effects V_i allows for itself.
    """
    units = data.estimates
    others = slice(data.n_weak, None)
    added = np.einsum("iaa->i", units.on_common.columns(others).unit_grams(1 / units.common_information[others]))
    added /= np.maximum(units.rank, 1)
    if data.common.products.panel.absorbed is not None:
        return np.asarray(1 + added)
    taken = added / data.first_step.dispersion
    return np.asarray((1 + added) * (1 + taken))


def _fit_centres(
    precision_roots: Floats, z_scores: Floats, df: Floats, rank: Floats, labels: Ints
) -> tuple[Floats, Floats]:
    """Each group's slopes by the t likelihood, and each unit's q."""
    n_groups = int(labels.max()) + 1
    precision = precision_roots.transpose(0, 2, 1) @ precision_roots
    moment = (z_scores[:, None] @ precision_roots)[:, 0]
    weights = np.ones(len(df))
    for _ in range(_REWEIGHTINGS):
        grams = with_ridge(group_sums(weights[:, None, None] * precision, labels, n_groups))
        centres = solve_vectors(grams, group_sums(weights[:, None] * moment, labels, n_groups))
        distances = ((z_scores - (precision_roots @ centres[labels, :, None])[..., 0]) ** 2).sum(axis=1)
        weights = (df + rank) / (df + distances)
    return centres, distances
