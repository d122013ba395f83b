"""The rows of a panel: which entity, unit and period each belongs to, and its weight."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_banded

from gpanel._typing import Bools, Floats, Ints
from gpanel.panel.segments import Segments


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """Rows sorted by unit, entity and period. Series on it have the rows on their last axis.

    Attributes
    ----------
    period
        Each row's position on the calendar, which has ``n_periods`` positions.
    entities, units
        The rows of each entity and of each unit.
    weights
        Observation weights, if any.
    rho
        The errors' AR(1) coefficient on the calendar. Unless it is 0, weighing a series also whitens it.
    absorbed, n_absorbed
        Under absorbed effects, each row's place among them for each term, as (terms, rows), and their number.
    dated
        False if the data has no time. ``period`` then only numbers each entity's rows, whose order means nothing.
    """

    period: Ints
    n_periods: int
    entities: Segments
    units: Segments
    weights: Floats | None = None
    rho: float = 0.0
    absorbed: Ints | None = None
    n_absorbed: int = 0
    dated: bool = True

    @property
    def n_rows(self) -> int:
        return len(self.period)

    @property
    def n_units(self) -> int:
        return len(self.units)

    @property
    def rows_per_entity(self) -> float:
        """T̄, the mean length of a series."""
        return self.n_rows / len(self.entities)

    @property
    def nested(self) -> bool:
        """Whether some unit has several entities."""
        return len(self.entities) > self.n_units

    @property
    def effect_cells(self) -> Ints:
        """The cells of the effects that entities share, as (terms, rows): the absorbed levels, or else the periods."""
        return self.period[None] if self.absorbed is None else self.absorbed

    @property
    def n_cells(self) -> int:
        return self.n_absorbed or self.n_periods

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """What others have computed from this very object, under a key of their choice."""
        return {}

    @cached_property
    def used_periods(self) -> Ints:
        """The periods that have a row."""
        return np.flatnonzero(np.bincount(self.period)) if self.prototype is None else self.prototype.period

    @cached_property
    def members(self) -> Segments:
        """The entities of each unit."""
        return Segments(np.searchsorted(self.entities.bounds, self.units.bounds))

    @cached_property
    def prototype(self) -> Layout | None:
        """One unweighted entity, if all entities have the same periods and each has a single weight.

        What it computes once then holds for all of them, up to ``entity_factors``.
        """
        entities = self.entities
        if not entities.width or len(entities) == 1:
            return None
        for values, first in ((self.period, np.s_[:1]), (self.weights, np.s_[:, :1])):
            if values is not None and not (entities.fold(values) == entities.fold(values)[first]).all():
                return None
        one = Segments(entities.bounds[:2])
        return Layout(
            period=self.period[: entities.width], n_periods=self.n_periods, entities=one, units=one, rho=self.rho
        )

    @cached_property
    def entity_factors(self) -> Floats:
        """The weight of each entity's first row."""
        return np.ones(len(self.entities)) if self.weights is None else self.weights[self.entities.starts]

    def from_prototype(self, series: Floats, power: float) -> Floats:
        """The prototype's series (..., periods) for each entity in turn, times this power of its weight."""
        return (series[..., None, :] * self.entity_factors[:, None] ** power).reshape(*series.shape[:-1], self.n_rows)

    @cached_property
    def root_weights(self) -> Floats | None:
        if self.weights is not None and self.prototype is not None:
            return self.entities.spread(np.sqrt(self.entity_factors))
        return None if self.weights is None else np.sqrt(self.weights)

    @cached_property
    def level_weights(self) -> Floats | None:
        """Each row's weight in a least-squares mean, P'P·1 for the transformation P of :meth:`weigh`."""
        if not self.rho:
            return self.weights
        if self.prototype is not None and self.prototype.level_weights is not None:
            return self.from_prototype(self.prototype.level_weights, 1)
        return self.weigh_transposed(self.weigh(np.ones(self.n_rows)))

    @cached_property
    def entity_weights(self) -> Floats:
        """Each entity's total of those."""
        if self.prototype is not None:
            return self.entity_factors * self.prototype.entity_weights
        weights = self.level_weights
        return self.entities.lengths.astype(float) if weights is None else self.entities.sum(weights)

    @cached_property
    def prais_winsten(self) -> tuple[Floats, Floats]:
        """c and s of the whitened series s·(v_t − c·v_{t−1}), where v_{t−1} is the row before.

        c is ρ to the power of the distance on the calendar, and 0 in an entity's first row.
        s = √((1 − ρ²)/(1 − c²)) gives every row the variance of one period's innovation.
        """
        distance = np.diff(self.period, prepend=0).clip(1)
        carry = (self.rho ** np.arange(distance.max() + 1))[distance]
        carry[self.entities.starts] = 0.0
        return carry, np.sqrt((1 - self.rho**2) / (1 - carry**2))

    @cached_property
    def bands(self) -> tuple[Floats, Floats]:
        """What :meth:`weigh` multiplies each row by, and the row before it; the latter is 0 in an entity's first."""
        if self.prototype is not None:
            own, before = self.from_prototype(np.array(self.prototype.bands), 0.5)
            return own, before
        carry, scale = self.prais_winsten
        if self.root_weights is None:
            return scale, -carry * scale
        return scale * self.root_weights, -carry * scale * np.roll(self.root_weights, 1)

    @cached_property
    def unit_periods(self) -> tuple[Layout, Ints]:
        """The layout with one row for each unit and period, and each row's place in it."""
        cells, place = np.unique(self.units.codes() * self.n_periods + self.period, return_inverse=True)
        unit, period = np.divmod(cells, self.n_periods)
        units = Segments.from_codes(unit)
        return Layout(period=period, n_periods=self.n_periods, entities=units, units=units), place

    @cached_property
    def adjacent(self) -> Bools:
        """Whether each row but the first follows the row before it, in one entity and with no gap."""
        follows = (np.diff(self.period) == 1) & self.dated
        follows[self.entities.starts[1:] - 1] = False
        return follows

    def of_entities(self, chosen: Ints) -> Layout:
        """The layout of these entities, each as a unit of its own and without absorbed effects."""
        rows = self.entities.rows(chosen)
        runs = Segments.from_lengths(self.entities.lengths[chosen])
        weights = None if self.weights is None else self.weights[rows]
        return Layout(
            period=self.period[rows], n_periods=self.n_periods, entities=runs, units=runs, weights=weights, rho=self.rho
        )

    def lagged(self, series: Floats) -> tuple[Floats, Floats]:
        """Each row's predecessor on the calendar, or 0, and a 1 where it has one."""
        paired = np.concatenate([[0.0], self.adjacent])
        previous = np.zeros_like(series)
        np.multiply(series[..., :-1], paired[1:], out=previous[..., 1:])
        return previous, paired

    def weigh(self, series: Floats) -> Floats:
        """Multiply by the square roots of the weights, and whiten."""
        if not self.rho:
            return series if self.root_weights is None else series * self.root_weights
        own, before = self.bands
        whitened = series * own
        whitened[..., 1:] += series[..., :-1] * before[1:]
        return whitened

    def unweigh(self, whitened: Floats) -> Floats:
        """The inverse of :meth:`weigh`, for one series."""
        series = whitened
        if self.rho:
            carry, scale = self.prais_winsten
            recursion = np.stack([np.ones(self.n_rows), -np.roll(carry, -1)])
            series = solve_banded((1, 0), recursion, whitened / scale)
        return series if self.root_weights is None else series / self.root_weights

    def weigh_transposed(self, series: Floats) -> Floats:
        """The transpose of :meth:`weigh`: its inner product with a raw series is that of ``series`` with it weighed."""
        if not self.rho:
            return self.weigh(series)
        own, before = self.bands
        raw = series * own
        raw[..., :-1] += series[..., 1:] * before[1:]
        return raw

    def sum_of_squares(self, series: Floats) -> float:
        """The weighted sum of squares of one series."""
        weighted = self.weigh(series)
        return float(weighted @ weighted)

    def entity_means(self, series: Floats) -> Floats:
        if (one := self.prototype) is not None and one.level_weights is not None:
            totals = (series.reshape(-1, one.n_rows) @ one.level_weights).reshape(
                *series.shape[:-1], len(self.entities)
            )
            return totals / one.entity_weights
        weighted = series if self.level_weights is None else series * self.level_weights
        return self.entities.sum(weighted) / self.entity_weights

    def period_sums(self, series: Floats, owner: Ints | None = None, n_owners: int = 1) -> Floats:
        """Inner products of residualised series with the dummies of ``effect_cells``, as (owners, series, cells).

        ``owner`` assigns each unit to one of ``n_owners`` totals; without it all share one.
        """
        if self.prototype is not None and self.absorbed is None and n_owners == 1:
            out = np.zeros((1, len(series), self.n_periods))
            by_entity = self.entities.fold(series)
            out[0][:, self.prototype.period] = self.prototype.weigh_transposed(np.sqrt(self.entity_factors) @ by_entity)
            return out
        cells = self.effect_cells
        if n_owners > 1 and owner is not None:
            cells = self.units.spread(owner * self.n_cells) + cells
        out = np.zeros((n_owners, len(series), self.n_cells))
        for index, row in enumerate(self.weigh_transposed(series)):
            for term in cells:
                out[:, index] += np.bincount(term, row, n_owners * self.n_cells).reshape(n_owners, -1)
        return out

    def unit_period_sums(self, series: Floats) -> Floats:
        """The sums of ``series`` for each unit and period."""
        if self.absorbed is None and self.units.width == self.n_periods and not self.nested:
            return self.units.fold(self.weigh_transposed(series)).transpose(1, 0, 2)
        return self.period_sums(series, np.arange(self.n_units), self.n_units)


def gather(effects: Floats, cells: Ints) -> Floats:
    """Each row's total of the effects (..., cells) that ``cells`` (terms, rows) names."""
    total = effects.take(cells[0], axis=-1)
    for term in cells[1:]:
        total += effects.take(term, axis=-1)
    return total
