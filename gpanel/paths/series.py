"""A panel as one series for each unit, on a grid of units × periods."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.limits import MAX_WORKING_CELLS, check_limit
from gpanel.linear.products import Products
from gpanel.panel import Columns, Panel
from gpanel.panel.periods import COARSEN
from gpanel.units.weighting import has_lumpy_outcome

_MOST_SWEEPS = 200
_SWEPT = 1e-10  # of a series' size


@dataclass(frozen=True, eq=False)
class UnitSeries:
    """``values`` is (x*, w*, y*) as (series, units, periods), with 0 where a unit has no row.

    Attributes
    ----------
    seen
        Whether a unit has a row, as (units, periods); one row for all if they agree.
    dates
        Each period's place on the calendar.
    has_levels
        Whether each unit has a fixed level of its own.
    is_dynamic, is_lumpy
        Whether the model has a lagged outcome, and whether its outcome is binary or mostly constant.
    """

    values: Floats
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
        shape = (panel.n_units, len(dates))
        size = len(basis.columns) * shape[0] * shape[1]
        check_limit(size, MAX_WORKING_CELLS, "For sorting by time paths, columns × units × periods", COARSEN)
        cells = panel.units.codes() * shape[1] + np.searchsorted(dates, panel.period)
        rows = basis.matrix @ panel.effects.entity.remove(panel, panel.values - basis.shift[:, None])
        values = np.array([_cell_means(panel, cells, row, shape[0] * shape[1]) for row in rows]).reshape(-1, *shape)
        seen = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape) > 0
        seen = seen[:1] if seen.all() else seen
        facts = (bool(panel.effects.entity), bool(panel.columns.lagged_outcomes), has_lumpy_outcome(panel))
        return cls(values, seen, dates, basis.columns, *facts)

    def __len__(self) -> int:
        return int(self.values.shape[1])

    @property
    def is_balanced(self) -> bool:
        return bool(self.seen.all())

    @cached_property
    def rank(self) -> Floats:
        """The number of each unit's observations that its level leaves."""
        return np.broadcast_to(self.seen.sum(axis=1) - 1.0 * self.has_levels, len(self))

    @cached_property
    def previous(self) -> tuple[Ints, Ints]:
        """The period of each cell's last row before, and its distance on the calendar; 0 if there is none."""
        periods = np.arange(len(self.dates))
        latest = np.maximum.accumulate(np.where(self.seen, periods, -1), axis=1)
        before = np.hstack([np.full((len(latest), 1), -1), latest[:, :-1]])
        return before.clip(0), np.where(self.seen & (before >= 0), self.dates - self.dates[before], 0)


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
