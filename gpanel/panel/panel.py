"""A panel: series on a layout of rows, and the effects that the model gives them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.panel.columns import Columns
from gpanel.panel.effects import Effects
from gpanel.panel.layout import Layout, gather
from gpanel.panel.on_demand import on_demand
from gpanel.panel.segments import Segments

R = TypeVar("R")

BLOCK_ROWS = 65_536  # a block's working arrays stay in the processor's cache, and repay the cost of a call


@dataclass(frozen=True, eq=False, kw_only=True)
class Panel(Layout):
    """``values`` holds the series as (columns, rows), in the blocks that ``columns`` names.

    ``rounding`` is each regressor's mean squared rounding error, if any came in single precision.
    ``instruments`` holds those of ``columns.endogenous``, without the exogenous regressors.
    """

    values: Floats
    columns: Columns
    effects: Effects
    rounding: Floats | None = None
    instruments: Floats | None = None

    @property
    def n_slopes(self) -> int:
        return self.columns.n_slopes

    @property
    def x(self) -> Floats:
        return self.values[self.columns.x]

    @property
    def w(self) -> Floats:
        return self.values[self.columns.w]

    @property
    def y(self) -> Floats:
        return self.values[self.columns.y]

    @cached_property
    def within(self) -> Floats:
        """``values`` after :meth:`residualise`. Ask a block for it, not a large panel."""
        return self.residualise(self.values)

    @cached_property
    def outcome_varies(self) -> Bools:
        """Whether each unit's outcome ever changes within an entity."""
        changes = np.concatenate([[False], self.y[1:] != self.y[:-1]])
        changes[self.entities.starts] = False
        return np.asarray(np.logical_or.reduceat(changes, self.units.starts))

    def residualise(self, series: Floats) -> Floats:
        """Concentrate out each entity's own effects, and apply the weights."""
        return self.effects.residualise(self, series)

    def residualised_paths(self, paths: Floats) -> Floats:
        """What the effects leave of series with one value for each period, or for each absorbed level."""
        if (one := self.prototype) is not None and self.absorbed is None:
            return self.from_prototype(self.effects.residualise(one, paths[..., one.period]), 0.5)
        return self.residualise(gather(paths, self.effect_cells))

    def blocks(self, max_rows: int = BLOCK_ROWS) -> Iterator[Block]:
        """Cut the panel into blocks of whole units, which share its memory."""
        return map(self.block, self._cuts(max_rows))

    def map_blocks(self, function: Callable[[Block], R], max_rows: int = BLOCK_ROWS) -> Iterator[R]:
        """``function`` of each block in turn."""
        return map(function, self.blocks(max_rows))

    def _cuts(self, max_rows: int) -> list[slice]:
        bounds = self.units.bounds
        cuts = []
        first = 0
        while first < self.n_units:
            last_that_fits = int(np.searchsorted(bounds, bounds[first] + max_rows, "right")) - 1
            cuts.append(slice(first, max(first + 1, last_that_fits)))
            first = cuts[-1].stop
        return cuts

    def block(self, units: slice) -> Block:
        bounds = self.units.bounds[units.start : units.stop + 1]
        rows = slice(int(bounds[0]), int(bounds[-1]))
        if rows.stop - rows.start == self.n_rows:
            return Block(self, units, rows)
        entities = slice(self.members.bounds[units.start], self.members.bounds[units.stop])
        entity_bounds = self.entities.bounds[entities.start : entities.stop + 1]
        part = self._select(rows, Segments(entity_bounds - rows.start), Segments(bounds - rows.start))
        self.effects.entity.hand_down(self, part, entities, rows)
        return Block(self._with_prototype(part), units, rows)

    def take_units(self, units: Ints) -> Panel:
        """The panel of the chosen units; one chosen twice becomes two."""
        entities = Segments.from_lengths(self.entities.lengths[self.members.rows(units)])
        return self._select(self.units.rows(units), entities, Segments.from_lengths(self.units.lengths[units]))

    def copies_of_units(self, units: Ints, rows: Ints) -> Panel:
        """:meth:`take_units`, given those units' ``rows``. A large panel's series are read on demand, not copied."""
        bare = replace(self, values=self.values[:0]).take_units(units)
        return replace(bare, values=on_demand(bare, len(self.values), partial(_taken, self.values, rows)))

    def take_rows(self, keep: Bools) -> tuple[Panel, Ints]:
        """The panel of the rows marked, and the units that still have rows."""
        rows = np.flatnonzero(keep)
        entity_bounds = np.searchsorted(rows, self.entities.bounds)
        unit_bounds = np.searchsorted(rows, self.units.bounds)
        part = self._select(rows, Segments(np.unique(entity_bounds)), Segments(np.unique(unit_bounds)))
        return part, np.flatnonzero(np.diff(unit_bounds))

    def reweighted(self, unit_weights: Floats) -> Panel:
        """The panel with each unit's observation weights multiplied by a factor."""
        factors = self.units.spread(unit_weights)
        other = replace(self, weights=factors if self.weights is None else factors * self.weights)
        self.effects.entity.hand_over(self, other, self.members.spread(unit_weights))
        return self._with_prototype(other)

    def with_outcome(self, y: Floats) -> Panel:
        values = self.values.copy()
        values[self.columns.y] = y
        return replace(self, values=values)

    def without_regressors(self) -> Panel:
        return replace(self, values=self.y[None], columns=Columns(0, 0), rounding=None, instruments=None)

    def reduced_form(self) -> Panel:
        """The regression of y on the exogenous regressors and, as its last group-specific ones, the instruments."""
        assert self.instruments is not None
        columns = self.columns
        exogenous = np.delete(np.arange(len(columns)), columns.endogenous)
        own = exogenous[exogenous < columns.n_slopes]
        shared = exogenous[exogenous >= columns.n_slopes]
        n_slopes = len(own) + len(self.instruments)
        intercept = None if columns.intercept is None else 0 if columns.has_group_intercept else n_slopes
        return replace(
            self,
            values=np.vstack([self.values[own], self.instruments, self.values[shared]]),
            columns=Columns(n_slopes, len(shared) - 1, intercept),
            rounding=None,
            instruments=None,
        )

    def with_instruments_as_slopes(self) -> Panel:
        """The regression of y on all the regressors and, as its last group-specific ones, any instruments."""
        if self.instruments is None:
            return self
        columns = self.columns
        count = len(self.instruments)

        def moved(place: int) -> int:
            return place + count * (place >= columns.n_slopes)

        intercept = None if columns.intercept is None else moved(columns.intercept)
        return replace(
            self,
            values=np.vstack([self.x, self.instruments, self.values[columns.shared]]),
            columns=Columns(
                columns.n_slopes + count, columns.n_common, intercept, (), tuple(map(moved, columns.lagged_outcomes))
            ),
            rounding=None,
            instruments=None,
        )

    def _with_prototype(self, other: Panel) -> Panel:
        """Hand the prototype, and all that it has computed, to a panel of some of the same entities."""
        if self.prototype is not None:
            vars(other)["prototype"] = self.prototype
        return other

    def _select(self, rows: slice | Ints, entities: Segments, units: Segments) -> Panel:
        return replace(
            self,
            values=self.values[:, rows] if isinstance(rows, slice) else self.values.take(rows, axis=1),
            period=self.period[rows],
            weights=None if self.weights is None else self.weights[rows],
            absorbed=None if self.absorbed is None else self.absorbed[:, rows],
            instruments=None if self.instruments is None else self.instruments[:, rows],
            entities=entities,
            units=units,
        )


def _taken(values: Floats, rows: Ints, part: slice) -> Floats:
    return values.take(rows[part], axis=1)


@dataclass(frozen=True)
class Block:
    """Some consecutive units as a panel of their own, and where they sit in the whole."""

    panel: Panel
    units: slice
    rows: slice
