"""Room in a unit's test for the bias of its own slope on a lagged outcome.

With a coefficient β and T rows, that slope has the bias −(1 + 3β)/T (Kendall 1954) and the variance (1 − β²)/T.
The squared bias is thus c² = (1 + 3β)² / (T·(1 − β²)) variances, and less where the other regressors move the
outcome too. It comes from the lag's score alone, so it lies along V_i·e, with e the lag's unit vector:

    V_i ← V_i + c²·V_i·e·e'·V_i / e'·V_i·e
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpanel._typing import Floats
from gpanel.panel import Panel
from gpanel.panel.lagged_outcome import lag_multiples
from gpanel.regression.basis import slope_basis
from gpanel.regression.coefficients import Coefficients
from gpanel.tuning import LARGEST_LAG_BIAS, MOST_PERSISTENT
from gpanel.units.slopes.summaries import UnitSummaries


def with_lag_bias(units: UnitSummaries, panel: Panel, coefficients: Coefficients) -> UnitSummaries:
    if not panel.columns.lagged_outcomes:
        return units
    kept = np.flatnonzero(slope_basis(panel).kept[panel.columns.x]).tolist()
    rows = panel.units.lengths / panel.members.lengths
    for column, multiple in zip(panel.columns.lagged_outcomes, lag_multiples(panel), strict=True):
        if column in kept:
            # The errors' autocorrelation can stand in for the lag's coefficient, so the larger counts.
            estimate = max((coefficients.slopes[:, column] * (multiple or 1.0)).max(), panel.rho)
            beta = _unbiased(estimate, float(rows.mean()))
            squared_bias = np.minimum((1 + 3 * beta) ** 2 / (rows * (1 - beta**2)), LARGEST_LAG_BIAS**2)
            # A unit's entities share the bias, while their noise averages out.
            units = _widened(units, kept.index(column), squared_bias * panel.members.lengths)
    return units


def _unbiased(estimate: float, rows: float) -> float:
    """The β whose estimate has this mean, by the formula above."""
    return float(np.clip((rows * estimate + 1) / max(rows - 3, 1), 0.0, MOST_PERSISTENT))


def _widened(units: UnitSummaries, slope: int, squared_bias: Floats) -> UnitSummaries:
    """In the misfits' coordinates V_i is the identity, and the bias lies along (L_i')⁻¹e."""
    direction = np.linalg.pinv(units.precision_roots)[:, slope]
    length = np.linalg.norm(direction, axis=1, keepdims=True)
    direction = direction / np.where(length > 0, length, 1.0)
    removed = 1 - 1 / np.sqrt(1 + squared_bias)
    shrink = np.eye(direction.shape[1]) - removed[:, None, None] * direction[:, :, None] * direction[:, None]
    return replace(
        units,
        precision_roots=shrink @ units.precision_roots,
        misfits=units.misfits @ shrink,
        whiten=shrink @ units.whiten,
    )
