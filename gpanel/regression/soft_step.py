"""The second step of the soft estimator: the user's own regression at the probabilities, with its corrections."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.linalg import TINY
from gpanel.mixture.covariance import CentreErrors
from gpanel.panel.lagged_outcome import Dynamics
from gpanel.regression.coefficients import Coefficients, GroupFits, partition_order, slope_order
from gpanel.regression.jackknife import jackknife
from gpanel.regression.kinds import Regression
from gpanel.regression.lag_correction import correct_for_lags
from gpanel.regression.ols import places
from gpanel.regression.products import Products
from gpanel.regression.soft import SoftLeastSquares, paths_of_series, with_mean_paths
from gpanel.regression.sorting_error import Influences
from gpanel.tuning import LEAST_GROUP_UNITS

# The second step of ``method="soft"``: the user's own regression at the mixture's probabilities, and its errors.
#
# If p_ig is the posterior, then E[p_ig·f] = π_g·E[f | g] for any function f of the unit's data. So this step may use
# any valid moment, while the sorting uses a working likelihood.


@dataclass(frozen=True, eq=False)
class LagRoots:
    """For each group: whether the corrected equations have a root, and the outcome's persistence at the estimates."""

    solved: Bools
    largest_root: Floats


@dataclass(frozen=True, eq=False)
class SecondStep:
    """The regression before and after any correction for lagged outcomes, and the coefficients to report."""

    uncorrected: SoftLeastSquares
    fit: SoftLeastSquares
    reported: Coefficients
    lag_roots: LagRoots | None = None

    @property
    def order(self) -> Ints:
        fit = self.fit
        if fit.panel.effects.group_specific:
            return partition_order(fit.panel, fit.labels, self.reported)
        return slope_order(fit.panel, fit.products.basis.kept, self.reported)

    def influences(self, errors: CentreErrors | None) -> Influences:
        fit = self.fit
        return Influences.of(fit.group_influences(), fit.probabilities, fit.products.informative, errors)


@dataclass(frozen=True, eq=False)
class SoftRegression:
    """The user's own regression on the unweighted ``products``, with the jackknife or the correction for lags."""

    products: Products
    regression: Regression
    jackknife: bool = False
    corrects_lags: bool = False

    def fit(self, mixture: Any) -> SecondStep:
        return self.at(mixture.probabilities)

    def at(self, probabilities: Floats) -> SecondStep:
        regression = self.regression
        panel = self.products.panel
        plain = regression.fit_softly(self.products, probabilities)
        if self.jackknife:
            vector = jackknife(plain, lambda half, units: regression.fit_softly(half, probabilities[:, units]))
            reported = with_mean_paths(panel, probabilities, plain.coefficients.with_vector(vector))
            return SecondStep(plain, plain, reported)
        dynamics = None
        if self.corrects_lags and regression.exogenous and panel.effects.entity:
            dynamics = Dynamics.of(panel, self.products.basis.kept)
        if dynamics is None:
            return SecondStep(plain, plain, plain.coefficients)
        corrected, solved, largest_root = correct_for_lags(plain, dynamics)
        return SecondStep(plain, corrected, corrected.coefficients, LagRoots(solved, largest_root))


# Standard errors of the groups' time paths under the soft estimator, clustered by unit.
#
# A path is α_g = H_g⁺·Σ_i p_ig·D_i'(y_i − X_i·θ_g − W_i·γ), with D the period dummies and H_g their Gram matrix. A unit
# moves it through its own residuals, through the coefficients, and through the other units' probabilities.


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
        df = np.where(probabilities @ (present > 0) >= LEAST_GROUP_UNITS, np.maximum(counts - 1, 1.0), np.nan)
        return cls(np.sqrt((influence**2).sum(axis=1) * (1 + 1 / df)), df)
