"""The effects that each entity has for itself: none, or a constant. :mod:`entity_series` has more."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.panel.layout import Layout


@dataclass(frozen=True)
class EntityPart:
    """This base class has no effects."""

    @property
    def label(self) -> str:
        return ""

    @property
    def count(self) -> int:
        """The parameters for each entity."""
        return 0

    def __bool__(self) -> bool:
        return self.count > 0

    def ranks(self, layout: Layout) -> Ints:
        """How many of them each entity's rows determine."""
        return np.full(len(layout.entities), self.count)

    def remove(self, layout: Layout, series: Floats) -> Floats:
        """The unweighted residuals of each series from these effects."""
        return series

    def orthonormal(self, layout: Layout) -> Floats:
        """Weighted series that are orthonormal within each entity and span these effects, as (count, rows)."""
        return np.empty((0, layout.n_rows))

    def log_determinants(self, layout: Layout) -> Floats:
        """The log determinant of each entity's Gram matrix of these effects' weighted columns."""
        return np.zeros(len(layout.entities))

    def fit(self, layout: Layout, series: Floats) -> Floats:
        """Each entity's least-squares effects for one series; NaN for one that its rows do not determine."""
        return np.zeros(len(layout.entities))

    def predict(self, effects: Floats, entity: Ints, period: Ints) -> Floats:
        """What the fitted ``effects`` add to rows of these entities and periods."""
        return effects[entity]

    def hand_down(self, whole: Layout, part: Layout, entities: slice, rows: slice) -> None:
        """Give a part of the layout what has been worked out for the whole."""

    def hand_over(self, layout: Layout, reweighted: Layout, factors: Floats) -> None:
        """The same for a layout in which each entity's weights are multiplied by a factor."""


class EntityEffects(EntityPart):
    """A constant for each entity."""

    label = "entity"
    count = 1

    def remove(self, layout: Layout, series: Floats) -> Floats:
        entities = layout.entities
        # Taking off the first value beforehand turns a constant series into exact zeros.
        series = entities.subtract(series, series[..., entities.starts])
        return entities.subtract(series, layout.entity_means(series), in_place=True)

    def orthonormal(self, layout: Layout) -> Floats:
        return layout.weigh(layout.entities.spread(layout.entity_weights**-0.5))[None]

    def log_determinants(self, layout: Layout) -> Floats:
        return np.log(layout.entity_weights)

    def fit(self, layout: Layout, series: Floats) -> Floats:
        return layout.entity_means(series)
