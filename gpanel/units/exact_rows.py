"""Rows that a shared effect of their own fits exactly. They say nothing of a unit's slopes or noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpanel._typing import Bools, Ints
from gpanel.linear.coefficients import Coefficients, residuals, with_paths
from gpanel.panel import Panel
from gpanel.panel.effects import not_singletons


class InformativeRows(NamedTuple):
    """The ``panel`` of the rows ``kept``. A unit that ``has_rows`` no more keeps one, so that no unit is lost."""

    panel: Panel
    kept: Bools
    has_rows: Bools


def informative_rows(panel: Panel) -> InformativeRows:
    """Entities that their own effects fit exactly need no such help, so alone they leave the panel as it is."""
    everything = InformativeRows(panel, np.broadcast_to(True, panel.n_rows), np.ones(panel.n_units, dtype=bool))
    is_balanced = panel.prototype is not None and panel.absorbed is None
    if not panel.effects.time or panel.effects.group_specific or is_balanced:
        return everything
    if InformativeRows not in panel.memo:
        n_effects = panel.effects.entity.count
        dimensions = [(panel.entities.codes(), n_effects), *((cells, 1) for cells in panel.effect_cells)]
        keep = not_singletons(np.ones(panel.n_rows, dtype=bool), dimensions)
        panel.memo[InformativeRows] = None
        if not (keep | panel.entities.spread(panel.entities.lengths <= n_effects)).all():
            has_rows = np.logical_or.reduceat(keep, panel.units.starts)
            keep[panel.units.starts[~has_rows]] = True
            panel.memo[InformativeRows] = InformativeRows(panel.take_rows(keep)[0], keep, has_rows)
    return panel.memo[InformativeRows] or everything


def with_private_effects(panel: Panel, labels: Ints, coefficients: Coefficients) -> Coefficients:
    """Fit again the effects that the mixture left open: those of the rows above, and those of one unit alone.

    The other rows' outcomes are set to their fitted values, so their effects stay as they are.
    """
    rows = informative_rows(panel)
    is_open = ~rows.kept | panel.units.spread(~rows.has_rows)
    units = panel.units.codes()
    for cells in panel.effect_cells:
        owner = np.empty(panel.n_cells, dtype=units.dtype)
        owner[cells] = units
        is_open |= np.bincount(cells, owner[cells] != units)[cells] == 0
    errors = np.zeros(panel.n_rows)
    errors[rows.kept] = residuals(rows.panel, labels, coefficients)[0]
    return with_paths(panel.with_outcome(panel.y - np.where(is_open, 0.0, errors)), labels, coefficients)
