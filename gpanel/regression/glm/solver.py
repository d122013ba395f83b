"""Maximum likelihood at given groups, by Newton's method. Each step is a weighted least-squares fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.limits import chunks
from gpanel.panel.on_demand import on_demand
from gpanel.panel.panel import Panel
from gpanel.regression.coefficients import Coefficients, residuals
from gpanel.regression.glm.rows import Observed
from gpanel.regression.ols import LeastSquares, least_squares
from gpanel.regression.products import Products

MOST_STEPS = 100  # a concave likelihood needs about ten

LEAST_INFORMATION = 1e-14  # of a typical row's, so that a row that is fitted exactly keeps a weight
_NO_INFORMATION = 1e-20  # the same for a row that one step ignores
_LONGEST_RESIDUAL = 1e8  # of a working outcome, whose rounding must not reach the index
_HALVINGS = 60
_LONG_STEP = 4.0  # in a row's index, over which its likelihood is far from a parabola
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


def working_fit(observed: Observed, labels: Ints, n_groups: int, weights: Floats) -> LeastSquares:
    """Least squares of the outcome on the regressors and effects, with these ``weights``."""
    working = replace(observed.panel, weights=weights)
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
        information = observed.total(lambda _, y: y)
    determined: Bools = np.zeros(1, dtype=bool)  # in any step, since a separated regressor ends without information
    for n_left in reversed(range(min(max_iter, MOST_STEPS))):
        step = _newton_step(observed, labels, n_groups, index)
        determined = determined | step.fit.coefficients.known
        diverging = np.zeros(len(determined), dtype=bool)
        if step.gain < _FLAT * information:
            has_arrived = _fitted_exactly(observed, index)
            is_moving = _is_moving(index, step)
            is_exact = has_arrived | (is_moving & _runs_to_outcome(observed, step.moves))
            if is_exact.any() and is_exact[is_moving].all():
                diverging = _undetermined_without(observed, labels, n_groups, is_exact) & determined
                if diverging.any():
                    return Solution(step.fit, index, step.entity_effects, False, diverging)
            if is_moving.any() and has_arrived[is_moving].all():
                step = _newton_step(observed, labels, n_groups, index, ignored=has_arrived)
                is_moving = _is_moving(index, step) & ~has_arrived
            if step.gain < _CONVERGED**2 * information and not is_moving.any():
                final = np.add(index, step.moves, out=step.moves)
                return Solution(step.fit, final, step.entity_effects, True, diverging)

        moves = step.moves
        last = None if n_left else step
        del step  # its arrays are as large as the panel
        if objective is None:
            # The first step ends in the model, but could end anywhere. So it counts as a step from a safe point.
            safe = observed.constant_index()
            moves += index
            moves -= safe
            index, objective = safe, observed.log_likelihood(safe)
            del safe
        index, objective = _ascend(observed, index, moves, objective)
        del moves
    assert last is not None
    return Solution(last.fit, index, last.entity_effects, False, diverging)


def working_panel(observed: Observed, index: Floats, ignored: Bools | None = None) -> Panel:
    """The weighted regression that is Newton's step from this ``index``, which must then stay as it is."""
    panel = observed.panel
    weights = np.empty(panel.n_rows)
    for rows, y in observed.pieces():
        weights[rows] = _working_terms(observed, index, ignored, rows, y)[1] * observed.weights[rows]
    values = on_demand(panel, len(panel.columns), partial(_working_values, observed, index, ignored))
    return replace(panel, values=values, weights=weights)


def _working_values(observed: Observed, index: Floats, ignored: Bools | None, rows: slice) -> Floats:
    """The regressors, and the working outcome η + score/information, less the offset."""
    values = np.array(observed.panel.values[:, rows])
    outcome = values[observed.panel.columns.y]
    scores, information = _working_terms(observed, index, ignored, rows, outcome)
    outcome[:] = scores / information + index[rows] - observed.offset[rows]
    return values


def _working_terms(
    observed: Observed, index: Floats, ignored: Bools | None, rows: slice, y: Floats
) -> tuple[Floats, Floats]:
    """The score and the information of these ``rows``, whose outcome is ``y``."""
    scores, information = observed.family.derivatives(y, index[rows])
    typical = observed.typical_information
    # A far index comes from a far regressor, which would magnify a fixed floor.
    floors = LEAST_INFORMATION * typical / (1 + index[rows] ** 2)
    information = np.maximum(information, np.maximum(floors, np.abs(scores) / _LONGEST_RESIDUAL))
    if ignored is None:
        return scores, information
    least = np.minimum(information, _NO_INFORMATION * typical)
    return np.where(ignored[rows], 0.0, scores), np.where(ignored[rows], least, information)


def _newton_step(observed: Observed, labels: Ints, n_groups: int, index: Floats, ignored: Bools | None = None) -> _Step:
    working = working_panel(observed, index, ignored)
    fit = least_squares(Products.build(working, most_held=_MOST_HELD), labels, n_groups)
    moves = np.empty(working.n_rows)
    entity_effects = []
    gain = 0.0
    for block in working.blocks():
        part, rows = block.panel, block.rows
        errors, effects = residuals(part, labels[block.units], fit.coefficients)
        moves[rows] = part.y - errors + observed.offset[rows] - index[rows]
        entity_effects.append(effects)
        gain += part.sum_of_squares(moves[rows])
    return _Step(fit, moves, np.concatenate(entity_effects), gain)


def _is_moving(index: Floats, step: _Step) -> Bools:
    pieces = chunks(len(index), 1)
    return np.concatenate([np.abs(step.moves[rows]) > _STILL_MOVING * (1 + np.abs(index[rows])) for rows in pieces])


def _sides(observed: Observed, y: Floats) -> Floats:
    """The direction in which each row's index can run for ever without loss; 0 for a positive count."""
    return 2 * y - 1 if observed.family.is_binary else np.where(y == 0, -1.0, 0.0)


def _runs_to_outcome(observed: Observed, moves: Floats) -> Bools:
    return np.concatenate([_sides(observed, y) * moves[rows] > 0 for rows, y in observed.pieces()])


def _fitted_exactly(observed: Observed, index: Floats) -> Bools:
    is_exact = np.empty(len(index), dtype=bool)
    for rows, y in observed.pieces():
        scores = observed.family.derivatives(y, index[rows])[0]
        is_exact[rows] = (_sides(observed, y) != 0) & (np.abs(scores) < _FLAT * observed.typical_information)
    return is_exact


def _undetermined_without(observed: Observed, labels: Ints, n_groups: int, left_out: Bools) -> Bools:
    """The coefficients that the other rows do not determine."""
    if left_out.all():
        return np.ones(len(observed.panel.columns.terms(n_groups)), dtype=bool)
    rest, units = observed.panel.take_rows(~left_out)
    fit = least_squares(Products.build(replace(rest, weights=None), most_held=_MOST_HELD), labels[units], n_groups)
    return ~fit.coefficients.known


def _ascend(observed: Observed, index: Floats, steps: Floats, objective: float) -> tuple[Floats, float]:
    longest = max(steps.max(), -steps.min())
    trial = np.empty_like(steps)
    for halving in range(_HALVINGS):
        np.divide(steps, 2**halving, out=trial)
        trial += index
        if longest / 2**halving > _LONG_STEP and observed.panel.effects.entity:
            # The sum over entities would hide one whose own effect has overshot onto a flat side.
            observed.with_best_levels(trial)
        value = observed.log_likelihood(trial)
        if value >= objective - _ROUNDING * abs(value):
            break
    return trial, value


def solve_effects(observed: Observed, labels: Ints, coefficients: Coefficients, max_iter: int) -> Solution:
    """The effects alone, at given coefficients."""
    panel = observed.panel
    fixed = np.empty(panel.n_rows)
    for block in panel.blocks():
        row_labels = block.panel.units.spread(labels[block.units])
        fixed[block.rows] = observed.offset[block.rows] + coefficients.systematic(block.panel.values, row_labels)
    bare = Observed(panel.without_regressors(), fixed, observed.family)

    def start() -> Floats:
        index = fixed + (0.0 if coefficients.paths is None else coefficients.paths[0, panel.period])
        return bare.with_best_levels(index) if panel.effects.entity else index

    return solve(bare, np.zeros_like(labels), 1, start(), max_iter)
