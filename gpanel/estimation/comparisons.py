"""What a finished estimate is measured against: unweighted least squares at its groups, and the pooled regression."""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats
from gpanel.estimation.departure import Departure
from gpanel.estimation.pipeline import Estimate
from gpanel.estimation.regressions import Regression
from gpanel.estimation.soft import SecondStep
from gpanel.linear.ols import LeastSquares
from gpanel.linear.products import Products


def departure_of(weighted: Estimate, unweighted: Products, step: SecondStep | None = None) -> Departure:
    """``step`` is the regression at the mixture's probabilities, if that is known and has no correction."""
    options = weighted.options
    if weighted.mixture is None or not options.reports_likelihood:
        fit = weighted.fit
        ordinary = options.regression.fit(unweighted, fit.labels, fit.coefficients.n_groups)
        return Departure.of(
            fit.coefficients, _influence(fit), ordinary, _influence(ordinary), options.estimator.finds_groups
        )
    errors = weighted.mixture.errors
    assert errors is not None
    step = step or SecondStep.run(unweighted, weighted.mixture.details.probabilities.T, options)
    return Departure.of(
        weighted.reported, errors.influence(), step.fit, np.add(*step.influence(errors)), searched=False
    )


def _influence(fit: LeastSquares) -> Floats:
    return np.asarray(fit.influence @ fit.unit_scores()).T


def pooled_coefficients(products: Products, regression: Regression) -> Floats:
    """Those of one group, with no weights but the user's; NaN for a regressor that was dropped."""
    if regression.exogenous:
        # y* is y less that fit.
        columns = products.panel.columns
        return np.where(products.basis.kept, -products.basis.original(columns.intercept)[-1, :-1], np.nan)
    return regression.fit(products, np.zeros(products.panel.n_units, dtype=int), 1).coefficients.vector
