"""The test between units after time effects or common factors: do correlations recur in both halves of the sample?

After either, the correlations average about −1/N whatever the truth, so CD is biased, and blind to loadings that
average zero. This statistic sees those: Σ r_ij(first)·r_ij(second) over its standard error.

It needs halves that are independent. Residuals from a projection H have the covariance −σ²H₁₂ between the halves, so
the product of a pair's correlations has a mean proportional to tr(H₁₂ⁱH₂₁ʲ). That is positive for series that the two
units share, such as a trend. Those are fitted afresh in the second half. Its residuals are then orthogonal to the
fitted coefficients, which are all that the first half's residuals know of it.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from gpanel._typing import Bools, Floats, Ints
from gpanel.linalg import inverse_roots
from gpanel.panel import Panel, Segments
from gpanel.postestimation.diagnostics.dependence import LEAST_UNITS, MOST_UNITS, UnitSeries
from gpanel.tuning import DOMINANT_WEIGHT, HARMLESS_BIAS, UNITS_PER_PERIOD
from gpanel.units.slopes.equality import Test

_LEAST_DF = 2  # in the second half. With one, every correlation is ±1
_ROUNDING = 1e-8  # of a singular value beside the largest, and of a leverage beside 1


def recurring_correlation(
    panel: Panel, residual: Floats, paths: Ints, own_slopes: bool, on_factors: Floats | None = None
) -> Test | None:
    """The test, with each correlation less what the fit induces.

    ``paths`` gives each unit's time path, and ``own_slopes`` says that the residuals are from the units' own
    regressions. Under common factors, ``on_factors`` is what those fit, weighted as ``residual`` is.
    """
    series = UnitSeries(panel, residual, min(MOST_UNITS, int(UNITS_PER_PERIOD * panel.rows_per_entity)))
    rows_so_far = np.cumsum(series.present.sum(axis=0))
    # The second half is longer by the trends and factors that it must fit again.
    refitted = max(panel.effects.entity.count - 1, 0) * len(series.chosen)
    early = rows_so_far <= (rows_so_far[-1] - refitted) / 2
    paths = paths[series.chosen]
    if on_factors is None:
        _separate_halves(series, early, own_slopes)
        induced, free_share = _centre_again(series, paths), 1.0
    else:
        loadings = _loadings(series, on_factors[panel.units.rows(series.chosen)], paths, len(panel.entities))
        _separate_halves(series, early, own_slopes)
        induced, free_share = _clear_loadings(series, loadings)
    first, first_counts = series.correlations(early)
    second, second_counts = series.correlations(~early)
    products = ((first - induced) * (second - induced))[np.triu((first_counts > 0) & (second_counts > 0))]
    if len(products) < LEAST_UNITS or not products.any():
        return None
    # N series that span only N − m dimensions repeat each other, which raises the sum's variance by (N/(N − m))².
    statistic = float(free_share * products.sum() / np.sqrt(products @ products))
    # N + 2·Σ is the squared norm of the two halves' cross-product, so in short series it is skewed like a χ².
    df = max(len(products) / (products @ products), 1.0)
    return Test(statistic, float(stats.chi2.sf(df + statistic * np.sqrt(2 * df), df)))


def _separate_halves(series: UnitSeries, early: Bools, own_slopes: bool) -> None:
    """Fit the shared series afresh in the second half of each entity, in place."""
    panel = series.panel
    shared = panel.effects.entity.orthonormal(panel)
    if own_slopes and len(links := _links(series, early)):
        shared = np.vstack(
            [shared, _scaled(panel.weigh(np.ones((1, panel.n_rows)))), _scaled(links[:, series.periods])]
        )
    if len(shared) < 2:
        return  # a correlation already takes a constant out of each half
    halves = Segments.from_codes(2 * panel.entities.codes() + early[series.periods])
    basis = _orthonormal(halves, shared * ~early[series.periods])
    df = halves.lengths - np.rint(halves.dot(basis, basis).sum(axis=0))
    fitted = halves.combine(halves.gram(series.residual[None], basis), basis)[0]
    series.fill(series.residual - fitted, halves.spread(df >= _LEAST_DF))


def _links(series: UnitSeries, early: Bools) -> Floats:
    """What the units' own regressors share, as a few series on the second half of the periods.

    With ν₁ and ν₂ degrees of freedom in the halves, the regressors bias the statistic by
    Σ_{i<j} tr(H₁₂ⁱH₂₁ʲ)/√(pairs·ν₁ν₂). The leading singular vectors of Σ_i H₁₂ⁱ carry that. Each costs a degree of
    freedom, so they are taken only until the rest is harmless.
    """
    panel = series.panel
    n_units = panel.n_units
    if n_units < LEAST_UNITS or min(early.sum(), (~early).sum()) < _LEAST_DF:
        return np.empty((0, len(early)))
    own = _orthonormal(panel.units, _scaled(panel.within[panel.columns.x]))
    # A unit's entities in one period count as one row, with the same sum of squares if they are alike.
    by_period = np.stack([series.totals(column) for column in own], axis=1)
    by_period /= np.sqrt(np.maximum(series.totals(np.ones(panel.n_rows)), 1))[:, None]
    first, second = (_centred(by_period[..., half], series.present[:, None, half]) for half in (early, ~early))
    # Triangular roots stand for the first half, so that no matrix has periods on both sides.
    each = np.linalg.qr(first.transpose(0, 2, 1), mode="r") @ second
    total = np.linalg.qr(first.reshape(-1, first.shape[2]).T, mode="r") @ second.reshape(-1, second.shape[2])
    _, sizes, axes = np.linalg.svd(total, full_matrices=False)
    between_units = sizes**2 - ((each @ axes.T) ** 2).sum(axis=(0, 1))
    left = (total**2).sum() - (each**2).sum() - np.concatenate([[0.0], np.cumsum(between_units)])
    df = np.prod([max(series.present[:, half].sum() / n_units - 1, 1.0) for half in (early, ~early)])
    count = int(np.argmax(left / np.sqrt(2 * n_units * (n_units - 1) * df) <= HARMLESS_BIAS))
    links = np.zeros((count, len(early)))
    links[:, ~early] = axes[:count]
    return links


def _centred(values: Floats, present: Bools) -> Floats:
    """Less the mean of the periods that are ``present``."""
    return np.asarray(values - present * (values.sum(axis=-1) / np.maximum(present.sum(axis=-1), 1))[..., None])


def _scaled(series: Floats) -> Floats:
    lengths = np.linalg.norm(series, axis=1, keepdims=True)
    return np.asarray(series / np.where(lengths > 0, lengths, 1.0))


def _orthonormal(runs: Segments, series: Floats) -> Floats:
    """Series that are orthonormal in each run and span ``series`` there; zero where it has fewer."""
    return runs.combine(inverse_roots(runs.gram(series, series)), series)


def _loadings(series: UnitSeries, on_factors: Floats, paths: Ints, n_entities: int) -> Floats:
    """The directions, as (units, directions), in which the cross-section means pass the units' errors on to all.

    A mean holds each unit's error, which the unit's own coefficient on it takes up in proportion to its variance. A
    factor is measured with that mean error, which reaches the units by their loadings (Juodis and Reese 2022). A
    factor that the means do not span is what the test looks for, so its loadings are not among these.
    """
    panel = series.panel
    scale = _inverse_deviations(series)[:, None]
    counts = np.maximum(series.totals(np.ones(panel.n_rows)), 1)
    directions, sizes, _ = np.linalg.svd(series.totals(on_factors) / counts * scale, full_matrices=False)
    rank = np.count_nonzero(sizes > _ROUNDING * sizes[0])
    n_factors = min(int(rank), panel.effects.entity.count - 1)
    directions, sizes = directions[:, :n_factors], sizes[:n_factors]
    # Means of N entities fit a factor that they span with a ratio of order N to what is left, and any other with one
    # of order 1. √N lies between.
    spanned = sizes**2 > np.sqrt(n_entities) * ((directions.T @ (series.values * scale)) ** 2).sum(axis=1)
    deviations = np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)
    roots = np.ones(panel.n_rows) if panel.root_weights is None else panel.root_weights
    weight = (panel.units.sum(roots) / panel.units.lengths)[:, None]
    found = [directions[:, spanned] * deviations, deviations**2 * panel.members.lengths[:, None] / weight]
    if panel.effects.time:
        found.append(weight * (paths[:, None] == np.unique(paths)))
    return np.hstack(found)


def _inverse_deviations(series: UnitSeries) -> Floats:
    """One over each unit's standard deviation, or 0 if it has none."""
    variance = (series.values**2).sum(axis=1) / np.maximum(series.present.sum(axis=1), 1)
    return np.asarray(1 / np.sqrt(np.where(variance > 0, variance, np.inf)))


def _clear_loadings(series: UnitSeries, loadings: Floats) -> tuple[Floats, float]:
    """Regress each period's cross-section on the loadings by inverse variance, in place.

    That leaves the known covariances I − H, with H the cross-section's hat matrix. It returns their correlations, and
    the share of the cross-section's dimensions that is left.
    """
    scale = _inverse_deviations(series)
    present = series.present & (scale > 0)[:, None]
    design = _scaled(loadings.T * scale).T * present.T[..., None]  # (periods, units, directions)
    basis = design @ inverse_roots(design.transpose(0, 2, 1) @ design).transpose(0, 2, 1)
    free = 1 - (basis**2).sum(axis=2).T
    values = series.values * scale[:, None]
    values -= np.einsum("tik,tk->it", basis, np.einsum("tik,it->tk", basis, values))
    present &= free > _ROUNDING
    series.values, series.present = values * present, present
    by_unit = (basis * present.T[..., None]).transpose(1, 0, 2).reshape(len(values), -1)
    variances = (free * present) @ present.T
    induced = -(by_unit @ by_unit.T) / np.sqrt(np.where(variances > 0, variances * variances.T, 1.0))
    return induced, float(free[present].mean()) if present.any() else 0.0


def _centre_again(series: UnitSeries, paths: Ints) -> Floats:
    """Take each period's inverse-variance mean out of the series, in place, and return the correlations it induces.

    With weights a, those are −√(a_i·a_j/((1 − a_i)(1 − a_j))), whatever time effects were taken out before. The
    formula is too rough for a unit that dominates the mean, so the quietest units are left out.
    """
    variance = (series.values**2).sum(axis=1) / np.maximum(series.present.sum(axis=1), 1)
    loadings = np.zeros(len(paths))
    for path in np.unique(paths):
        members = np.flatnonzero((paths == path) & (variance > 0))
        members = members[np.argsort(-variance[members], kind="stable")]
        weights = 1 / variance[members]
        count = np.arange(1, len(members) + 1)
        n_kept = count[weights / weights.cumsum() <= DOMINANT_WEIGHT / count].max(initial=0)
        kept = members[: n_kept if n_kept >= LEAST_UNITS else 0]
        series.present[np.setdiff1d(np.flatnonzero(paths == path), kept)] = False
        weights = weights[: len(kept)]
        totals = weights @ series.present[kept]
        series.values[kept] -= weights @ series.values[kept] / np.where(totals > 0, totals, 1.0)
        loadings[kept] = np.sqrt(weights / (weights.sum() - weights))
    series.values *= series.present
    return np.asarray(-np.outer(loadings, loadings) * (paths == paths[:, None]))
