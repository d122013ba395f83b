"""Standard errors of the groups' time paths under the soft estimator, clustered by unit.

A path is α_g = H_g⁺·Σ_i p_ig·D_i'(y_i − X_i·θ_g − W_i·γ), with D the period dummies and H_g their Gram matrix. A unit
moves it through its own residuals, through the coefficients, and through the other units' probabilities.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import TINY
from gpanel.linear.coefficients import GroupFits
from gpanel.linear.ols import places
from gpanel.linear.soft import paths_of_series
from gpanel.linear.soft_step import SecondStep
from gpanel.linear.sorting_error import Influences
from gpanel.mixture.covariance import CentreErrors

_LEAST_UNITS = 1.5


@dataclass(frozen=True, eq=False)
class PathErrors:
    """``bse`` and the degrees of freedom of its t law, as (groups, periods); NaN where one unit decides."""

    bse: Floats
    df: Floats

    @classmethod
    def of(cls, step: SecondStep, influences: Influences, errors: CentreErrors | None) -> PathErrors:
        fit = step.fit
        panel = fit.panel
        probabilities = fit.probabilities
        n_groups = len(probabilities)
        own = np.empty((n_groups, panel.n_units, panel.n_periods))
        present = np.empty((panel.n_units, panel.n_periods))
        for block in panel.blocks():
            part = block.panel
            fits = GroupFits(part, fit.coefficients)
            own[:, block.units] = part.unit_period_sums(fits.net_outcome - fits.fitted).transpose(1, 0, 2)
            present[block.units] = part.unit_period_sums(part.weigh(np.ones((1, part.n_rows))))[:, 0]
        for values, solver in zip(own, fit.solvers, strict=True):
            values[:] = solver.solve(values)
        of_coefficients = influences.total[:, places(panel.columns, n_groups)[:, :-1]]
        influence = probabilities[..., None] * own
        if errors is not None:
            influence += errors.uncertainty.influence_on_group_totals(own)
        influence -= of_coefficients.transpose(1, 0, 2) @ paths_of_series(panel, probabilities)[:, :-1]

        # As for slopes, the effective number of units gives the factor and the degrees of freedom.
        counts = (probabilities @ present) ** 2 / (probabilities @ present**2 + TINY)
        df = np.where(probabilities @ (present > 0) >= _LEAST_UNITS, np.maximum(counts - 1, 1.0), np.nan)
        return cls(np.sqrt((influence**2).sum(axis=1) * (1 + 1 / df)), df)
