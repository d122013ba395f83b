"""The test of equal slopes of Pesaran and Yamagata (2008)."""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.exceptions import DataError
from gpanel.linalg import COLLINEAR, inverse_roots
from gpanel.regression.basis import NEGLIGIBLE
from gpanel.regression.products import Products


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
