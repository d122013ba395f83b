"""Everything about a model and its sample except the rows."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from gpanel._typing import Ints
from gpanel.intake.formula.coding import Column
from gpanel.intake.formula.scope import Scope
from gpanel.intake.formula.transforms import State
from gpanel.intake.table.calendar import Calendar
from gpanel.panel import Columns, Effects


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to build the regressors for new data, with nothing of patsy's in it."""

    columns: tuple[Column, ...]
    levels: dict[str, pd.Index]
    states: dict[str, State]
    scope: Scope


@dataclass(frozen=True, eq=False)
class ModelMetadata:
    """The names and sizes of a model and its sample.

    Attributes
    ----------
    units, entities
        Their labels, in the panel's order. ``owners`` gives each entity's unit.
    lost_entities, lost_units
        Those of the input that have no row left.
    n_dropped, n_singletons
        The rows of the input that are not in the sample, and those among them that were dropped as singletons.
    absorbed
        The labels of each absorbed term's levels.
    endogenous, instruments
        The positions of the endogenous regressors, and the names of their instruments.
    lagged_outcomes
        The positions of the regressors that hold a lag of the outcome.
    """

    formula: str | None
    outcome: str
    recipe: Recipe
    n_slopes: int
    effects: Effects
    weights: str | None
    units: pd.Index
    entities: pd.Index
    owners: Ints
    calendar: Calendar
    lost_entities: pd.Index
    lost_units: pd.Index
    n_rows: int
    n_dropped: int
    n_singletons: int
    absorbed: tuple[pd.MultiIndex, ...] = ()
    endogenous: tuple[int, ...] = ()
    instruments: tuple[str, ...] = ()
    lagged_outcomes: tuple[int, ...] = ()

    @property
    def regressors(self) -> list[str]:
        return [column.name for column in self.recipe.columns]

    @property
    def columns(self) -> Columns:
        return column_blocks(self.recipe.columns, self.n_slopes, self.endogenous, self.lagged_outcomes)

    @property
    def n_cells(self) -> int:
        """The length of a path of time effects or absorbed effects."""
        return sum(map(len, self.absorbed)) or len(self.calendar.labels)

    @property
    def rows_unlike_units(self) -> float:
        """The number of rows, or infinity if it could be taken for that of the units."""
        return self.n_rows if self.n_rows > len(self.units) + len(self.lost_units) else float("inf")

    @property
    def nested(self) -> bool:
        return bool(self.units.name != self.entities.name)


def column_blocks(
    regressors: tuple[Column, ...], n_slopes: int, endogenous: tuple[int, ...], lagged_outcomes: tuple[int, ...]
) -> Columns:
    """The blocks of regressors whose first ``n_slopes`` are group-specific."""
    intercept = next((place for place, column in enumerate(regressors) if not column.parts), None)
    return Columns(n_slopes, len(regressors) - n_slopes, intercept, endogenous, lagged_outcomes)
