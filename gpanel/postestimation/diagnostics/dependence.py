"""Tests for correlation between a unit's entities, and between units."""

from __future__ import annotations

import numpy as np
from scipy import fft, stats

from gpanel._typing import Bools, Floats
from gpanel.panel import Panel
from gpanel.units.slopes.equality import Test

MOST_UNITS = 1_000  # whose pairs are compared: of a larger panel, so many at even steps
LEAST_UNITS = 3

_LEAST_PERIODS = 3  # that two series must share to have a correlation
_CONSTANT = 1e-12  # a series whose variance is below this share of its mean square does not vary


def mean_is_zero(values: Floats, weights: Floats, two_sided: bool) -> Test | None:
    """A t test over units, which are taken to be independent of each other."""
    if len(values) < LEAST_UNITS:
        return None
    shares = weights / weights.sum()
    mean = shares @ values
    variance = ((shares * (values - mean)) ** 2 / (1 - shares)).sum()
    if not variance > 0:
        return None
    t = float(mean / np.sqrt(variance))
    df = max(1 / (shares @ shares) - 1, 1.0)
    return Test(t, float(2 * stats.t.sf(abs(t), df) if two_sided else stats.t.sf(t, df)))


def entity_correlation(panel: Panel, residual: Floats) -> Test | None:
    """Whether the mean correlation between a unit's entities is above zero.

    Fitting slopes and time effects pushes that correlation down a little, so the test is one-sided.
    """
    lengths = np.sqrt(panel.entities.dot(residual, residual))
    scaled = residual * panel.entities.spread(np.where(lengths > 0, 1 / np.where(lengths > 0, lengths, 1.0), 0.0))
    cells, place = panel.unit_periods
    totals = np.bincount(place, scaled)
    count = panel.members.sum((lengths > 0) * 1.0)
    several = count > 1
    pair_sums = cells.units.dot(totals, totals) - count
    means = pair_sums[several] / (count * (count - 1))[several]
    return mean_is_zero(means, np.ones(len(means)), two_sided=False)


class UnitSeries:
    """Each unit's mean residual in each period, as (units, periods), with 0 where it is not ``present``.

    Of a large panel it takes the units ``chosen``, whose rows are in ``panel``, ``periods`` and ``residual``.
    """

    def __init__(self, panel: Panel, residual: Floats, most: int = MOST_UNITS) -> None:
        count = min(panel.n_units, most)
        self.chosen = ((np.arange(count) + 0.5) * panel.n_units / count).astype(int)
        self.panel = panel.take_units(self.chosen)
        self.periods = np.searchsorted(self.panel.used_periods, self.panel.period)
        self.residual = residual[panel.units.rows(self.chosen)]
        self.fill(self.residual)

    def fill(self, residual: Floats, kept: Bools | bool = True) -> None:
        """Set ``values`` and ``present`` from the ``kept`` rows of the chosen units' residuals."""
        rows = self.totals(np.ones(len(residual)) * kept)
        self.values = self.totals(residual * kept) / np.maximum(rows, 1)
        self.present = rows > 0

    def totals(self, series: Floats) -> Floats:
        """A series on the chosen units' rows, summed by unit and period."""
        shape = (len(self.chosen), len(self.panel.used_periods))
        cell = np.ravel_multi_index((self.panel.units.codes(), self.periods), shape)
        return np.bincount(cell, series, shape[0] * shape[1]).reshape(shape)

    def correlations(self, periods: slice | Bools = slice(None)) -> tuple[Floats, Floats]:
        """Each pair's correlation over the periods that both have, and their number; 0 where there is none."""
        values = self.values[:, periods]
        present = self.present[:, periods] * 1.0
        counts = present @ present.T
        sums = values @ present.T
        squares = values**2 @ present.T
        variation = squares - sums**2 / np.maximum(counts, 1)
        varies = variation > _CONSTANT * squares
        usable = (counts >= _LEAST_PERIODS) & varies & varies.T & ~np.eye(len(values), dtype=bool)
        covariation = values @ values.T - sums * sums.T / np.maximum(counts, 1)
        return np.where(
            usable, covariation / np.sqrt(np.where(usable, variation * variation.T, 1.0)), 0.0
        ), counts * usable


def pesaran_cd(series: UnitSeries) -> Test | None:
    """Pesaran's (2004) CD = √(1/pairs) · Σ_{i<j} √T_ij·r_ij.

    Serial correlation raises its variance to 1 + 2Σρ_k², by Bartlett's formula, and the p-value allows for that.
    """
    correlations, counts = series.correlations()
    terms = (np.sqrt(counts) * correlations)[np.triu(counts > 0)]
    if not len(terms):
        return None
    statistic = float(terms.sum() / np.sqrt(len(terms)))
    return Test(statistic, float(2 * stats.norm.sf(abs(statistic) / np.sqrt(_bartlett_factor(series)))))


def _bartlett_factor(series: UnitSeries) -> float:
    """1 + 2Σρ_k², from the units' mean autocorrelations."""
    present = series.present
    deviations = (series.values - (series.values.sum(axis=1) / present.sum(axis=1))[:, None]) * present
    n_periods = deviations.shape[1]
    autocovariances = fft.irfft(np.abs(fft.rfft(deviations, 2 * n_periods)) ** 2)[:, :n_periods]
    varies = autocovariances[:, 0] > 0
    mean = (autocovariances[varies, 1:] / autocovariances[varies, :1]).mean(axis=0)
    # Lag k has only T − k pairs. That shrinks the estimate of ρ_k by (T − k)/T, and its part in the variance too.
    return float(1 + 2 * (mean**2 * n_periods / (n_periods - np.arange(1, n_periods))).sum())
