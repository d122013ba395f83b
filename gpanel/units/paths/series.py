"""A panel as one series for each unit, with each unit's periods side by side."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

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
    """``values`` is (x*, w*, y*) as (series, units, places). A unit's periods fill its first places, and 0 the rest.

    Attributes
    ----------
    periods, seen
        The period in each place, and whether there is one, as (units, places); one row for all if they agree.
    dates
        Each period's place on the calendar.
    has_levels
        Whether each unit has a fixed level of its own.
    is_dynamic, is_lumpy
        Whether the model has a lagged outcome, and whether its outcome is binary or mostly constant.
    """

    values: Floats
    periods: Ints
    seen: Bools
    dates: Ints
    columns: Columns
    has_levels: bool
    is_dynamic: bool
    is_lumpy: bool

    @classmethod
    def of(cls, products: Products) -> UnitSeries:
        """A unit's entities share shocks, so they count as one series: their weighted mean."""
        panel = products.panel
        basis = products.basis
        dates = panel.used_periods
        cells, cell_of_row = _cells(panel)
        units, dates_of_cells = np.divmod(cells, panel.n_periods)
        lengths = np.bincount(units)
        size = len(basis.columns) * panel.n_units * int(lengths.max())
        check_limit(size, MAX_WORKING_CELLS, "For sorting by time paths, columns × units × the most periods", COARSEN)
        seen = np.arange(lengths.max()) < lengths[:, None]
        periods = np.zeros(seen.shape, dtype=int)
        periods[seen] = np.searchsorted(dates, dates_of_cells)
        rows = basis.matrix @ panel.effects.entity.remove(panel, panel.values - basis.shift[:, None])
        values = np.zeros((len(rows), *seen.shape))
        for out, row in zip(values, rows, strict=True):
            out[seen] = _cell_means(panel, cell_of_row, row, len(cells))
        if len(cells) == panel.n_units * len(dates):
            periods, seen = periods[:1].copy(), seen[:1]
        facts = (bool(panel.effects.entity), bool(panel.columns.lagged_outcomes), has_lumpy_outcome(panel))
        return cls(values, periods, seen, dates, basis.columns, *facts)

    def __len__(self) -> int:
        return int(self.values.shape[1])

    @property
    def is_balanced(self) -> bool:
        return len(self.seen) == 1

    @cached_property
    def rank(self) -> Floats:
        """The number of each unit's observations that its level leaves."""
        return np.broadcast_to(self.seen.sum(axis=1) - 1.0 * self.has_levels, len(self))

    @cached_property
    def steps(self) -> Ints:
        """Each place's distance on the calendar from the one before; 0 if either is empty."""
        dates = self.dates[self.periods]
        return np.asarray(np.diff(dates, prepend=dates[:, :1]) * self.seen)

    def along(self, paths: Floats) -> Floats:
        """Paths (..., periods) in each unit's places, as (..., units or 1, places)."""
        return paths[..., None, :] if self.is_balanced else paths[..., self.periods]

    def by_period(self, series: Floats) -> Any:
        """One series (units, places) as a sparse matrix (units, periods)."""
        shape = (len(self), self.seen.shape[1])
        bounds = np.arange(len(self) + 1) * shape[1]
        entries = (np.broadcast_to(series * self.seen, shape).ravel(), np.broadcast_to(self.periods, shape).ravel())
        return sparse.csr_matrix((*entries, bounds), shape=(len(self), len(self.dates)))

    def on_calendar(self, series: Floats, units: Ints) -> Floats:
        """The series (..., places) of these units, which come first, as (..., periods); 0 where a unit has no row."""
        if self.is_balanced:
            return series
        spread = np.zeros((*series.shape[:-1], len(self.dates)))
        unit, place = np.nonzero(self.seen[units])
        spread[unit, ..., self.periods[units][unit, place]] = series[unit, ..., place]
        return spread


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
