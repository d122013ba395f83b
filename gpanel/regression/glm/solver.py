"""Maximum likelihood at given groups, by Newton's method. Each step is a weighted least-squares fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.limits import chunks
from gpanel.regression.coefficients import Coefficients, residuals
from gpanel.regression.glm.rows import Observed
from gpanel.regression.ols import LeastSquares, least_squares
from gpanel.regression.products import Products

MOST_STEPS = 100  # a concave likelihood needs about ten

_LEAST_INFORMATION = 1e-14  # of the mean row's, so that no working outcome is infinite
_HALVINGS = 30
_TEMPORARIES = 4  # arrays that a family's formulas hold for each row
_MOST_HELD = 1_000_000  # period sums, each of which serves only once
_CONVERGED = 1e-6  # the root mean square of a step in the index. The next would be its square
_FLAT = 1e-9  # of the information at the start: a step that gains less leaves the likelihood as it is
_STILL_MOVING = 1e-2  # a coefficient's step, times the range of its regressor
_ROUNDING = 1e-12  # of the log likelihood


@dataclass(frozen=True, eq=False)
class Solution:
    """The ``index`` of each row, and the last step's ``fit``. Its scores and its inverse are the likelihood's.

    ``diverging`` marks the coefficients that grow without end, while the likelihood no longer changes.
    """

    fit: LeastSquares
    index: Floats
    entity_effects: Floats
    converged: bool
    diverging: Bools


def working_fit(observed: Observed, labels: Ints, n_groups: int, outcome: Floats, information: Floats) -> LeastSquares:
    """Least squares of ``outcome`` on the regressors and effects, with the rows weighted by their information."""
    working = replace(observed.panel.with_outcome(outcome), weights=observed.weights * information)
    return least_squares(Products.build(working, most_held=_MOST_HELD), labels, n_groups)


def solve(observed: Observed, labels: Ints, n_groups: int, start: Floats, max_iter: int) -> Solution:
    """From the index ``start``, which need not be one that the model can give."""
    panel = observed.panel
    ranges = np.ptp(panel.values[panel.columns.regressors], axis=1)[panel.columns.terms(n_groups)]
    index = start
    del start
    objective = -np.inf
    coefficients = np.full(len(ranges), np.inf)
    first_information = None
    for _ in range(min(max_iter, MOST_STEPS)):
        fit = steps = None  # the last step's arrays are as large as the panel
        fit, steps, entity_effects = _newton_step(observed, labels, n_groups, index)
        assert fit.panel.weights is not None
        first_information = first_information or float(fit.panel.weights.sum())
        gain = float(np.einsum("t,t,t->", fit.panel.weights, steps, steps))
        with np.errstate(invalid="ignore"):
            is_moving = np.abs(fit.coefficients.vector - coefficients) * ranges > _STILL_MOVING
        is_flat = gain < _FLAT * first_information and np.isfinite(coefficients[fit.coefficients.known]).all()
        diverging = is_moving & is_flat
        if diverging.any() or gain < _CONVERGED**2 * first_information:
            return Solution(fit, np.add(steps, index, out=steps), entity_effects, not diverging.any(), diverging)
        index, objective = _ascend(observed, index, steps, objective)
        coefficients = fit.coefficients.vector
    assert fit is not None
    return Solution(fit, index, entity_effects, False, diverging)


def _newton_step(observed: Observed, labels: Ints, n_groups: int, index: Floats) -> tuple[LeastSquares, Floats, Floats]:
    """The regression, the step in each row's index, and the entity effects after it."""
    panel = observed.panel
    values = panel.values.copy()
    weights = np.empty(panel.n_rows)
    for rows in chunks(panel.n_rows, _TEMPORARIES):
        values[panel.columns.y, rows], weights[rows] = observed.family.derivatives(panel.y[rows], index[rows])
    np.maximum(weights, _LEAST_INFORMATION * weights.mean(), out=weights)
    outcome = values[panel.columns.y]
    outcome /= weights
    outcome += index
    outcome -= observed.offset
    weights *= observed.weights
    working = replace(panel, values=values, weights=weights)
    fit = least_squares(Products.build(working, most_held=_MOST_HELD), labels, n_groups)
    steps, entity_effects = residuals(working, labels, fit.coefficients)
    np.subtract(outcome, steps, out=steps)
    steps += observed.offset
    steps -= index
    return fit, steps, entity_effects


def _ascend(observed: Observed, index: Floats, steps: Floats, objective: float) -> tuple[Floats, float]:
    for halving in range(_HALVINGS):
        trial = steps / 2**halving
        trial += index
        value = _log_likelihood(observed, trial)
        if value >= objective - _ROUNDING * abs(value):
            break
    return trial, value


def _log_likelihood(observed: Observed, index: Floats) -> float:
    y, weights, family = observed.panel.y, observed.weights, observed.family
    pieces = chunks(len(y), _TEMPORARIES)
    return float(
        sum(np.einsum("t,t->", weights[rows], family.log_likelihoods(y[rows], index[rows])) for rows in pieces)
    )


def solve_effects(
    observed: Observed, labels: Ints, coefficients: Coefficients, start: Floats, max_iter: int
) -> Solution:
    """The effects alone, at given coefficients."""
    panel = observed.panel
    fixed = observed.offset + coefficients.systematic(panel.values, panel.units.spread(labels))
    bare = Observed(panel.without_regressors(), fixed, observed.family)
    return solve(bare, np.zeros_like(labels), 1, start if panel.effects else fixed, max_iter)
