"""The second step of ``method="soft"``: the user's own regression at the mixture's probabilities, and its errors.

If p_ig is the posterior, then E[p_ig·f] = π_g·E[f | g] for any function f of the unit's data. So this step may use any
valid moment, while the sorting uses a working likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from gpanel._typing import Bools, Floats, Ints
from gpanel.linear.coefficients import Coefficients, partition_order, slope_order
from gpanel.linear.jackknife import jackknife
from gpanel.linear.kinds import Regression
from gpanel.linear.lag_correction import correct_for_lags
from gpanel.linear.products import Products
from gpanel.linear.soft import SoftLeastSquares, with_mean_paths
from gpanel.linear.sorting_error import Influences
from gpanel.mixture.covariance import CentreErrors
from gpanel.panel.dynamics import Dynamics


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
