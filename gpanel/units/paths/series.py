"""A panel as one series for each unit, on a grid of units and periods."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.limits import MAX_WORKING_CELLS, check_limit
from gpanel.panel import Columns, Panel
from gpanel.panel.periods import COARSEN
from gpanel.regression.products import Products
from gpanel.units.slopes.weighting import has_lumpy_outcome

_MOST_SWEEPS = 200
_SWEPT = 1e-10  # of a series' size


@dataclass(frozen=True, eq=False)
class UnitSeries:
    """``values`` is (scaled x, w*, y*) as (units, series, periods), with 0 where a unit was not ``seen``.

    ``seen`` is (units, periods), or one row in a balanced panel. If each unit ``has_levels`` of its own, its series
    have the mean 0. The outcome ``is_lumpy`` if it is binary or mostly constant.
    """

    values: Floats
    seen: Bools
    columns: Columns
    has_levels: bool
    is_lumpy: bool

    @classmethod
    def of(cls, products: Products) -> UnitSeries:
        """A unit's entities share shocks, so they count as one series: their weighted mean."""
        panel = products.panel
        basis = products.basis
        dates = panel.used_periods
        size = len(basis.columns) * panel.n_units * len(dates)
        check_limit(size, MAX_WORKING_CELLS, "For sorting by time paths, columns × units × periods", COARSEN)
        cells, cell_of_row = _cells(panel)
        units, periods = np.divmod(cells, panel.n_periods)
        periods = np.searchsorted(dates, periods)
        seen = np.zeros((panel.n_units, len(dates)), dtype=bool)
        seen[units, periods] = True
        rows = basis.matrix @ panel.effects.entity.remove(panel, panel.values - basis.shift[:, None])
        rows[basis.columns.x] = basis.scaled_slopes(rows[basis.columns.x])
        values = np.zeros((panel.n_units, len(rows), len(dates)))
        for place, row in enumerate(rows):
            values[units, place, periods] = _cell_means(panel, cell_of_row, row, len(cells))
        has_levels = bool(panel.effects.entity)
        series = cls(values, seen[:1] if seen.all() else seen, basis.columns, has_levels, has_lumpy_outcome(panel))
        return replace(series, values=series.as_seen(values))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_balanced(self) -> bool:
        return len(self.seen) == 1

    @property
    def rank(self) -> Floats:
        """The number of each unit's observations that its level leaves."""
        return np.broadcast_to(self.seen.sum(axis=1) - 1.0 * self.has_levels, len(self))

    def as_seen(self, paths: Floats) -> Floats:
        """Series (units or 1, count, periods) in each unit's own periods, and less any level of its own."""
        seen = self.seen[:, None]
        paths = paths * seen
        return paths - seen * paths.sum(axis=2, keepdims=True) / seen.sum(axis=2, keepdims=True) * self.has_levels


def _cells(panel: Panel) -> tuple[Ints, Ints]:
    """A number for each pair of unit and period that has rows, ascending; and each row's pair."""
    keys = panel.units.codes() * np.int64(panel.n_periods) + panel.period
    return np.unique(keys, return_inverse=True) if panel.nested else (keys, np.arange(len(keys)))


def _cell_means(panel: Panel, cells: Ints, series: Floats, n_cells: int) -> Floats:
    """With entity effects, an entity that enters or leaves must not move its unit's mean. So both are swept out."""
    weights = np.ones(panel.n_rows) if panel.weights is None else panel.weights
    totals = np.maximum(np.bincount(cells, weights, n_cells), np.finfo(float).tiny)
    means = np.bincount(cells, weights * series, n_cells) / totals
    for _ in range(_MOST_SWEEPS if panel.nested and panel.effects.entity else 0):
        levels = panel.entities.spread(panel.entity_means(series - means[cells]))
        earlier, means = means, np.bincount(cells, weights * (series - levels), n_cells) / totals
        if np.abs(means - earlier).max() <= _SWEPT * np.abs(series).max():
            break
    return np.asarray(means)
