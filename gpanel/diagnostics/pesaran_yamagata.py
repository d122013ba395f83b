"""The test of equal slopes of Pesaran and Yamagata (2008)."""

from __future__ import annotations

import numpy as np

from gpanel.exceptions import DataError
from gpanel.linalg import inverse_roots
from gpanel.linear.basis import NEGLIGIBLE
from gpanel.linear.products import Products


def pesaran_yamagata(products: Products) -> tuple[float, float]:
    """Δ and the adjusted Δ of Pesaran and Yamagata (2008), which assume independent errors.

    S = Σ(b_i − b)'X_i'X_i(b_i − b)/σ_i², with b the pooled estimate under those weights and σ_i² the unit's SSR in
    the one-group fit over T_i − 1. Then Δ = √N·(S/N − k)/√(2k). The adjusted Δ has the variance 2k(T − k − 2)/T.
    """
    x = products.columns.x
    y = products.columns.y
    rows = products.panel.units.lengths
    # y* is the residual of the one-group fit, so b_i less that fit's slopes is the regression of y* on x*.
    ssr = products.gram[:, y, y]
    used = products.informative & (rows > 1) & (ssr > NEGLIGIBLE * products.basis.outcome_variation)
    if used.sum() < 2:
        raise DataError("The test needs at least two units with noise and with regressors that vary.")
    variance = ssr[used] / (rows[used] - 1)
    grams = products.gram[used, x, x] / variance[:, None, None]
    moments = products.gram[used, x, y] / variance[:, None]
    roots = inverse_roots(products.gram[used, x, x]) * np.sqrt(variance)[:, None, None]
    pooled_root = inverse_roots(grams.sum(axis=0))
    dispersion = ((roots @ moments[..., None]) ** 2).sum() - ((pooled_root @ moments.sum(axis=0)) ** 2).sum()

    n_units = used.sum()
    k = roots.any(axis=2).sum() / n_units  # fewer than p on average, if some units' regressions are singular
    periods = rows[used].mean()
    centred = np.sqrt(n_units) * (dispersion / n_units - k)
    adjusted_variance = 2 * k * (periods - k - 2) / periods
    adjusted = centred / np.sqrt(adjusted_variance) if adjusted_variance > 0 else np.nan
    return float(centred / np.sqrt(2 * k)), float(adjusted)
