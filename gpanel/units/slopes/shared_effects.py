"""Where shared effects follow a single unit: the rows that they fit exactly, and their leverage."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.panel import Panel
from gpanel.panel.absorbed import AbsorbedSolver, effect_sums
from gpanel.panel.effects import not_singletons
from gpanel.regression.coefficients import Coefficients, residuals, with_paths
from gpanel.regression.unit_sums import SparseSums
from gpanel.tuning import LEAST_NOISE_SHARE
from gpanel.units.slopes.regression import OwnRegression

_ALL = 1 - 1e-8  # a share that is 1 but for rounding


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


# How far absorbed effects follow a single unit.
#
# In a region of five units, the region × period effects take up about a fifth of each unit's noise, and of any error in
# its slopes. With P the projection on the effects and Q a unit's orthonormal regressors, that share is H = Q'PQ.


def with_refitted_effects(
    own: OwnRegression, gaps: Floats, labels: Ints, solver: AbsorbedSolver
) -> tuple[OwnRegression, Floats]:
    """The regressions, and the residuals in each group, if the effects were refitted after a unit alone had moved.

    A change of its slopes then changes Q'u by (I − H) times what it would at fixed effects.
    """
    panel = own.panel
    units = panel.units
    q = own.orthonormal
    leverage = solver.inner_products(SparseSums.of(panel, q).matrices)

    def taken_up(series: Floats) -> Floats:
        return units.combine(units.gram(series, q) @ leverage, q)

    refitted = copy.copy(own)
    refitted.regressors = own.regressors - taken_up(own.regressors)
    in_own_group = gaps[units.spread(labels), np.arange(panel.n_rows)]
    return refitted, gaps - taken_up(gaps - in_own_group)


def typical_share(panel: Panel) -> float:
    """The mean over rows of their unit's share in their absorbed levels. A level of one unit alone does not count."""
    counts = effect_sums(panel, np.ones(panel.n_rows), panel.units.bounds)
    totals = np.bincount(counts.indices, counts.data, panel.n_cells)[counts.indices]
    return float((counts.data**2 / totals)[counts.data < totals].sum() / panel.n_rows)


def noise_share(leverage: Floats, rank: Ints) -> Floats:
    """1 − tr(H)/rank: about the share of a unit's error variance that its residuals keep. ``leverage`` is H."""
    return np.asarray(np.maximum(1 - np.einsum("iaa->i", leverage) / np.maximum(rank, 1), LEAST_NOISE_SHARE))


def absorbed_directions(leverage: Floats) -> Floats:
    """The eigenvectors of H with the eigenvalue 1, as columns, and 0 for the others. The effects fit those exactly."""
    shares, directions = np.linalg.eigh(leverage)
    return np.asarray(directions * (shares > _ALL)[:, None])
