"""A panel's keys and weights without its series, in little room. The error in shared effects depends on them alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpanel._typing import Ints
from gpanel.panel import Columns, Effects, Panel, Segments


@dataclass(frozen=True, eq=False)
class Runs:
    """A sequence, as the value and the length of each run of equal entries."""

    values: Any
    lengths: Ints

    @classmethod
    def of(cls, sequence: Any) -> Runs:
        starts = np.flatnonzero(np.r_[True, sequence[1:] != sequence[:-1]])
        lengths = np.diff(starts, append=len(sequence))
        return cls(sequence[starts], lengths.astype(np.min_scalar_type(-lengths.max() - 1)))

    def expanded(self) -> Any:
        return np.repeat(self.values, self.lengths)


@dataclass(frozen=True, eq=False)
class Outline:
    """``cell_steps`` are the differences from row to row in the period, and then in each absorbed term's level.

    They seldom change. ``weights`` are those that the fit used.
    """

    entity_bounds: Ints
    unit_bounds: Ints
    cell_steps: Runs
    weights: Runs | None

    @classmethod
    def of(cls, panel: Panel) -> Outline:
        cells = panel.period if panel.absorbed is None else np.vstack([panel.period, panel.absorbed]).ravel()
        steps = Runs.of(np.diff(cells.astype(np.int64), prepend=0).astype(np.int32))
        weights = None if panel.weights is None else Runs.of(panel.weights)
        return cls(panel.entities.bounds, panel.units.bounds, steps, weights)

    def cells(self) -> Ints:
        """The periods and then the absorbed levels, as (1 + terms, rows)."""
        return np.asarray(np.cumsum(self.cell_steps.expanded(), dtype=np.int64).reshape(-1, self.entity_bounds[-1]))

    def panel(self, effects: Effects, n_periods: int, n_absorbed: int, rho: float) -> Panel:
        """The panel with no regressors and an outcome of 0."""
        cells = self.cells()
        return Panel(
            values=np.zeros((1, cells.shape[1])),
            columns=Columns(0, 0),
            effects=effects,
            period=cells[0],
            n_periods=n_periods,
            entities=Segments(self.entity_bounds),
            units=Segments(self.unit_bounds),
            weights=None if self.weights is None else self.weights.expanded(),
            rho=rho,
            absorbed=cells[1:] if n_absorbed else None,
            n_absorbed=n_absorbed,
        )
