"""Maximum likelihood at given groups, by Newton's method. Each step is a weighted least-squares fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.limits import chunks
from gpanel.panel.panel import Panel
from gpanel.regression.coefficients import Coefficients, residuals
from gpanel.regression.glm.entity_effects import with_best_levels
from gpanel.regression.glm.rows import Observed
from gpanel.regression.ols import LeastSquares, least_squares
from gpanel.regression.products import Products

MOST_STEPS = 100  # a concave likelihood needs about ten

LEAST_INFORMATION = 1e-14  # of a typical row's, so that a row that is fitted exactly keeps a weight
_NO_INFORMATION = 1e-20  # the same for a row that one step ignores
_LONGEST_RESIDUAL = 1e8  # of a working outcome, whose rounding must not reach the index
_HALVINGS = 60
_LONG_STEP = 4.0  # in a row's index, over which its likelihood is far from a parabola
_TEMPORARIES = 4  # arrays that a family's formulas hold for each row
_MOST_HELD = 1_000_000  # period sums, each of which serves only once
_CONVERGED = 1e-6  # the root mean square of a step in the index. The next would be its square
_FLAT = 1e-9  # of all rows' information: a step that gains less leaves the likelihood as it is
_STILL_MOVING = 1e-3  # a step in a row's index, over 1 + that index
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


class _Step(NamedTuple):
    """The regression, the step in each row's index, the entity effects after it, and twice the gain it promises."""

    fit: LeastSquares
    moves: Floats
    entity_effects: Floats
    gain: float


def solve(observed: Observed, labels: Ints, n_groups: int, start: Floats, max_iter: int) -> Solution:
    """From the index ``start``, which need not be one that the model can give.

    Where the likelihood has gone flat and some rows still run towards their outcomes, either those rows are separated,
    or they have far values that hold Newton's method back. The other rows then determine every coefficient.
    """
    index = start
    del start
    objective = None
    information = observed.typical_information * float(observed.weights.sum())
    if not observed.family.is_binary:
        information = float(observed.weights @ observed.panel.y)
    determined: Bools = np.zeros(1, dtype=bool)  # in any step, since a separated regressor ends without information
    for _ in range(min(max_iter, MOST_STEPS)):
        step = None  # the last step's arrays are as large as the panel
        step = _newton_step(observed, labels, n_groups, index)
        determined = determined | step.fit.coefficients.known
        diverging = np.zeros(len(determined), dtype=bool)
        if step.gain < _FLAT * information:
            has_arrived = _fitted_exactly(observed, index)
            is_moving = _is_moving(index, step)
            is_exact = has_arrived | (is_moving & (_sides(observed) * step.moves > 0))
            if is_exact.any() and is_exact[is_moving].all():
                diverging = _undetermined_without(observed, labels, n_groups, is_exact) & determined
                if diverging.any():
                    return Solution(step.fit, index, step.entity_effects, False, diverging)
            if is_moving.any() and has_arrived[is_moving].all():
                step = _newton_step(observed, labels, n_groups, index, ignored=has_arrived)
                is_moving = _is_moving(index, step) & ~has_arrived
            if step.gain < _CONVERGED**2 * information and not is_moving.any():
                return Solution(step.fit, index + step.moves, step.entity_effects, True, diverging)

        moves = step.moves
        if objective is None:
            # The first step ends in the model, but could end anywhere. So it counts as a step from a safe point.
            safe = observed.constant_index()
            moves += index - safe
            index, objective = safe, _log_likelihood(observed, safe)
        index, objective = _ascend(observed, index, moves, objective)
    assert step is not None
    return Solution(step.fit, index, step.entity_effects, False, diverging)


def working_panel(observed: Observed, index: Floats, ignored: Bools | None = None) -> Panel:
    """The weighted regression that is Newton's step from this index."""
    panel = observed.panel
    values = panel.values.copy()
    outcome = values[panel.columns.y]
    weights = np.empty(panel.n_rows)
    for rows in chunks(panel.n_rows, _TEMPORARIES):
        outcome[rows], weights[rows] = observed.family.derivatives(panel.y[rows], index[rows])
    typical = observed.typical_information
    for rows in chunks(panel.n_rows, _TEMPORARIES):
        # A far index comes from a far regressor, which would magnify a fixed floor.
        floors = LEAST_INFORMATION * typical / (1 + index[rows] ** 2)
        weights[rows] = np.maximum(weights[rows], np.maximum(floors, np.abs(outcome[rows]) / _LONGEST_RESIDUAL))
    if ignored is not None:
        outcome[ignored] = 0.0
        weights[ignored] = np.minimum(weights[ignored], _NO_INFORMATION * typical)

    # The working outcome is η + score/information, less the offset.
    outcome /= weights
    outcome += index
    outcome -= observed.offset
    weights *= observed.weights
    return replace(panel, values=values, weights=weights)


def _newton_step(observed: Observed, labels: Ints, n_groups: int, index: Floats, ignored: Bools | None = None) -> _Step:
    working = working_panel(observed, index, ignored)
    fit = least_squares(Products.build(working, most_held=_MOST_HELD), labels, n_groups)
    errors, entity_effects = residuals(working, labels, fit.coefficients)
    moves = np.subtract(working.y, errors, out=errors)
    moves += observed.offset
    moves -= index
    return _Step(fit, moves, entity_effects, working.sum_of_squares(moves))


def _is_moving(index: Floats, step: _Step) -> Bools:
    return np.asarray(np.abs(step.moves) > _STILL_MOVING * (1 + np.abs(index)))


def _sides(observed: Observed) -> Floats:
    """The direction in which each row's index can run for ever without loss; 0 for a positive count."""
    y = observed.panel.y
    return 2 * y - 1 if observed.family.is_binary else np.where(y == 0, -1.0, 0.0)


def _fitted_exactly(observed: Observed, index: Floats) -> Bools:
    scores = observed.family.derivatives(observed.panel.y, index)[0]
    return (_sides(observed) != 0) & (np.abs(scores) < _FLAT * observed.typical_information)


def _undetermined_without(observed: Observed, labels: Ints, n_groups: int, left_out: Bools) -> Bools:
    """The coefficients that the other rows do not determine."""
    if left_out.all():
        return np.ones(len(observed.panel.columns.terms(n_groups)), dtype=bool)
    rest, units = observed.panel.take_rows(~left_out)
    fit = least_squares(Products.build(replace(rest, weights=None), most_held=_MOST_HELD), labels[units], n_groups)
    return ~fit.coefficients.known


def _ascend(observed: Observed, index: Floats, steps: Floats, objective: float) -> tuple[Floats, float]:
    panel = observed.panel
    for halving in range(_HALVINGS):
        trial = steps / 2**halving
        is_long = np.abs(trial).max() > _LONG_STEP
        trial += index
        if is_long and panel.effects.entity:
            # The sum over entities would hide one whose own effect has overshot onto a flat side.
            trial = with_best_levels(observed.family, panel.entities, panel.y, observed.weights, trial)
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


def solve_effects(observed: Observed, labels: Ints, coefficients: Coefficients, max_iter: int) -> Solution:
    """The effects alone, at given coefficients."""
    panel = observed.panel
    fixed = observed.offset + coefficients.systematic(panel.values, panel.units.spread(labels))
    bare = Observed(panel.without_regressors(), fixed, observed.family)
    start = fixed if coefficients.paths is None else fixed + coefficients.paths[0, panel.period]
    if panel.effects.entity:
        start = with_best_levels(observed.family, panel.entities, panel.y, observed.weights, start)
    return solve(bare, np.zeros_like(labels), 1, start, max_iter)
