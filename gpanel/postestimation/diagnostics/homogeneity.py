"""Tests that slopes are equal across units, or within groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from gpanel._typing import Floats, Ints
from gpanel.exceptions import DataError
from gpanel.linalg import COLLINEAR, inverse_roots, solve_vectors, with_ridge
from gpanel.mixture.newton import climb
from gpanel.mixture.parameters import Parameters
from gpanel.regression.basis import NEGLIGIBLE
from gpanel.regression.products import Products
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


# The test of equal slopes of Pesaran and Yamagata (2008).


def pesaran_yamagata(products: Products) -> tuple[float, float]:
    """Δ and the adjusted Δ of Pesaran and Yamagata (2008), which assume independent errors.

    S = Σ(b_i − b)'X_i'X_i(b_i − b)/σ_i², with b the pooled estimate under those weights and σ_i² the unit's SSR in
    the one-group fit over ν_i. That is its rows less the columns partialled out of them: the paper's T − 1 under entity
    effects. Each term of S is then ν_i times a Beta variable, with the mean k, and Δ = √N·(S/N − k)/√(2k). The adjusted
    Δ has the variance 2k(ν − k − 1)/(ν + 1), as in Stata's xthst.
    """
    x = products.columns.x
    y = products.columns.y
    gram, df = _within_units(products)
    # y* is the residual of the one-group fit, so b_i less that fit's slopes is the regression of y* on x*.
    ssr = gram[:, y, y]
    varies = np.trace(gram[:, x, x], axis1=1, axis2=2) > NEGLIGIBLE
    used = products.informative & varies & (df > 0) & (ssr > NEGLIGIBLE * products.basis.outcome_variation)
    if used.sum() < 2:
        raise DataError("The test needs at least two units with noise and with regressors that vary.")
    variance = ssr[used] / df[used]
    grams = gram[used, x, x] / variance[:, None, None]
    moments = gram[used, x, y] / variance[:, None]
    roots = inverse_roots(gram[used, x, x]) * np.sqrt(variance)[:, None, None]
    pooled_root = inverse_roots(grams.sum(axis=0))
    dispersion = ((roots @ moments[..., None]) ** 2).sum() - ((pooled_root @ moments.sum(axis=0)) ** 2).sum()

    n_units = used.sum()
    k = roots.any(axis=2).sum() / n_units  # fewer than p on average, if some units' regressions are singular
    mean_df = df[used].mean()
    centred = np.sqrt(n_units) * (dispersion / n_units - k)
    adjusted_variance = 2 * k * (mean_df - k - 1) / (mean_df + 1)
    adjusted = centred / np.sqrt(adjusted_variance) if adjusted_variance > 0 else np.nan
    return float(centred / np.sqrt(2 * k)), float(adjusted)


def _within_units(products: Products) -> tuple[Floats, Ints]:
    """Each unit's Gram matrix of (x*, w*, y*) and its degrees of freedom, after all effects that are its alone.

    Those are its entities' effects, trends and loadings, and any absorbed level that no other unit has. An effect that
    units share leaves the residuals about equally variable in every direction, which σ_i² takes up.
    """
    panel = products.panel
    df = panel.units.lengths - panel.effects.per_unit(panel)
    if panel.absorbed is None:
        return products.gram, df
    owner = np.broadcast_to(panel.units.codes(), panel.absorbed.shape)
    last_owner = np.zeros(panel.n_cells, dtype=int)
    last_owner[panel.absorbed] = owner
    is_shared = np.zeros(panel.n_cells, dtype=bool)
    is_shared[panel.absorbed[last_owner[panel.absorbed] != owner]] = True
    gram = products.gram.copy()
    for unit in np.unique(owner[~is_shared[panel.absorbed]]):
        part = panel.take_units(np.array([unit]))
        levels = np.unique(part.effect_cells[~is_shared[part.effect_cells]])
        dummies = (part.effect_cells == levels[:, None, None]).sum(axis=1) * 1.0
        dummies /= np.linalg.norm(part.weigh(dummies), axis=1, keepdims=True)
        _, sizes, axes = np.linalg.svd(part.residualise(dummies), full_matrices=False)
        axes = axes[sizes**2 > COLLINEAR]
        before = products.basis.apply(part)
        series = before - before @ axes.T @ axes
        series[(series**2).sum(axis=1) <= COLLINEAR * (before**2).sum(axis=1)] = 0.0  # and not rounding error
        gram[unit] = series @ series.T
        df[unit] -= len(axes)
    return gram, df
