"""OLS or two-stage least squares. :func:`regression_for` chooses once, and the rest of a fit asks the object."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.exceptions import OptionError
from gpanel.panel import Columns
from gpanel.regression.ols import LeastSquares, least_squares
from gpanel.regression.products import Products
from gpanel.regression.soft import SoftLeastSquares
from gpanel.regression.two_stage import first_stage_f, two_stage


class Regression:
    """Ordinary least squares. With ``exogenous`` regressors, squared loss and the likelihood have their meaning."""

    label = ""  # follows the estimator's in a summary
    exogenous = True

    def fit(self, products: Products, labels: Ints, n_groups: int, members: Floats | None = None) -> LeastSquares:
        return least_squares(products, labels, n_groups, members)

    def fit_softly(self, products: Products, probabilities: Floats) -> SoftLeastSquares:
        """With each unit counted in each group by its probability, given as (groups, units)."""
        fit = self.fit(products, probabilities.argmax(axis=0), len(probabilities), probabilities)
        return SoftLeastSquares.of(fit, probabilities)

    def pooled(self, products: Products) -> Floats:
        """The coefficients of one group, with no weights but the user's; NaN for a regressor that was dropped."""
        # y* is y less that fit.
        return np.where(
            products.basis.kept, -products.basis.original(products.panel.columns.intercept)[-1, :-1], np.nan
        )

    def first_stage_f(self, products: Products, labels: Ints, n_groups: int) -> Floats | None:
        return None

    def require(self, call: str) -> None:
        """Refuse a call that has no meaning for this regression."""


class InstrumentedRegression(Regression):
    """Two-stage least squares. The estimator gives only the groups."""

    label = ", 2SLS"
    exogenous = False
    _REFUSED: ClassVar = {
        "method='classo'": "it rests on squared loss. Use method='soft' or 'kmeans'",
        "method='soft' with GroupTimeEffects": "it sorts by residuals. Use TimeEffects, or the default method",
        "evaluate()": "squared loss does not sort units with endogenous regressors",
        "reassign()": "squared loss does not sort units with endogenous regressors",
        "Unit selection (beta > 0)": "it rests on squared loss, which endogenous regressors distort",
        "target='nearest'": "it rests on squared loss, which endogenous regressors distort",
        "homogeneity_test()": "it compares the units' own OLS slopes",
        "A unit's own regression": "it is OLS, and one unit's first stage is too weak",
        "classify()": "a new unit has no place in the first stage",
        "shrunk_params": "one unit's first stage is too weak to give it slopes of its own",
        "coverage_check()": "its draws would make the regressors exogenous",
        "to_linearmodels()": "PanelOLS has none",
    }

    def fit(self, products: Products, labels: Ints, n_groups: int, members: Floats | None = None) -> LeastSquares:
        return two_stage(products, labels, n_groups, members)

    def pooled(self, products: Products) -> Floats:
        return self.fit(products, np.zeros(products.panel.n_units, dtype=int), 1).coefficients.vector

    def first_stage_f(self, products: Products, labels: Ints, n_groups: int) -> Floats | None:
        return first_stage_f(products, labels, n_groups)

    def require(self, call: str) -> None:
        if call in self._REFUSED:
            raise OptionError(f"{call} does not go with instruments: {self._REFUSED[call]}.")


ORDINARY = Regression()


def regression_for(columns: Columns) -> Regression:
    return InstrumentedRegression() if columns.endogenous else ORDINARY
