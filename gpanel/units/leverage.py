"""How far absorbed effects follow a single unit.

In a region of five units, the region × period effects take up about a fifth of each unit's noise, and of any error in
its slopes. With P the projection on the effects and Q a unit's orthonormal regressors, that share is H = Q'PQ.
"""

from __future__ import annotations

import copy

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linear.unit_sums import SparseSums
from gpanel.panel import Panel
from gpanel.panel.absorbed import AbsorbedSolver, effect_sums
from gpanel.units.regression import OwnRegression

_ALL = 1 - 1e-8  # a share that is 1 but for rounding
_LEAST_SHARE = 0.01  # of its noise that a unit's residuals are taken to keep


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
    return np.asarray(np.maximum(1 - np.einsum("iaa->i", leverage) / np.maximum(rank, 1), _LEAST_SHARE))


def absorbed_directions(leverage: Floats) -> Floats:
    """The eigenvectors of H with the eigenvalue 1, as columns, and 0 for the others. The effects fit those exactly."""
    shares, directions = np.linalg.eigh(leverage)
    return np.asarray(directions * (shares > _ALL)[:, None])
