"""The slopes of a short binary panel, from the likelihood that is free of the entity effects.

With r the score of that likelihood in each row's index, the slopes and any time effects solve Σ w·x̃·r = 0, where x̃ is
a regressor less its weighted mean in the entity. That holds for any weights w. If they are constant within entities,
it is maximum likelihood.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.linalg import TINY
from gpanel.panel import Panel
from gpanel.panel.panel import Block
from gpanel.regression.glm.entity_effects import NODE_BLOCK_ROWS, integrate
from gpanel.regression.glm.rows import Copies, Observed
from gpanel.regression.glm.solver import MOST_STEPS, Solution
from gpanel.regression.ols import LeastSquares
from gpanel.tuning import LONGEST_SHORT_SERIES, MOST_INTEGRATED_PERIODS

_CONVERGED = 1e-8  # twice the gain in log likelihood that the last step promises
_NEAR = 1e-3  # such a gain is a thirtieth of a standard error
_HALVINGS = 12
_REDUNDANT = 1e-10  # an eigenvalue of the time effects' information, over the largest


def is_short_binary(observed: Observed) -> bool:
    """Whether the entity effects are integrated out. In a long panel one step of correction does as well."""
    panel = observed.panel
    if not (observed.family.is_binary and panel.effects.entity):
        return False
    if panel.effects.time and len(panel.used_periods) > MOST_INTEGRATED_PERIODS:
        return False
    return bool(np.median(panel.entities.lengths) <= LONGEST_SHORT_SERIES)


@dataclass(frozen=True, eq=False)
class IntegratedFit(LeastSquares):
    """A working regression whose coefficients, influence and scores are those of the integrated likelihood."""

    row_scores: Floats
    converged: bool

    def scores(self) -> Iterator[tuple[Block, Floats]]:
        return ((block, self.row_scores[:, block.rows]) for block in self.panel.blocks())

    def entity_scores(self) -> Iterator[tuple[Block, Floats]]:
        return ((block, block.panel.entities.sum(scores)) for block, scores in self.scores())


class _Point(NamedTuple):
    """The equations' values, minus their Jacobian, and each row's r."""

    equations: Floats
    jacobian: Floats
    residuals: Floats


class _Equations:
    """In the moves from the index ``base``: of the working regression's own coefficients, and then of the periods."""

    def __init__(self, observed: Observed, working: LeastSquares, base: Floats) -> None:
        self.observed = observed
        self.working = working
        self.base = base
        self.kept: Bools = np.diag(working.inverse) > 0
        self.n_slopes = int(self.kept.sum())
        panel = observed.panel
        self.periods = panel.used_periods if panel.effects.time else np.zeros(0, dtype=int)
        self.size = self.n_slopes + len(self.periods)

    def at(self, moves: Floats) -> _Point:
        equations = np.zeros(self.size)
        jacobian = np.zeros((self.size, self.size))
        residuals = np.empty(len(self.base))
        for block, design, instruments in self.blocks():
            y = self.observed.panel.values[block.panel.columns.y, block.rows]
            found = integrate(self.observed.family, block.panel.entities, y, self.base[block.rows] + moves @ design)
            equations += instruments @ found.scores
            jacobian += instruments @ found.information_times(design).T
            residuals[block.rows] = found.scores
        return _Point(equations, jacobian, residuals)

    def blocks(self) -> Iterator[tuple[Block, Floats, Floats]]:
        """Each block with its design, and with w·x̃."""
        for block in self.working.panel.blocks(NODE_BLOCK_ROWS):
            part: Panel = block.panel
            entities = part.entities
            regressors = self.working.interacted(block)[:-1][self.kept] / part.root_weights
            design = np.vstack([regressors, part.period == self.periods[:, None]])
            weights = self.observed.weights[block.rows]
            design -= entities.spread(entities.dot(design, weights) / entities.sum(weights))
            yield block, design, design * weights

    def inverse(self, jacobian: Floats) -> Floats:
        """A generalised one, since the entities' effects take up the level of the time effects."""
        scale = 1 / np.sqrt(np.abs(np.diag(jacobian)) + TINY)
        return np.asarray(np.linalg.pinv(jacobian * np.outer(scale, scale), _REDUNDANT) * np.outer(scale, scale))


def solve_integrated(copies: Copies, plain: Solution) -> IntegratedFit:
    """By Newton's method, from the maximum of the ``plain`` likelihood less its usual bias."""
    observed, working = copies.observed, plain.fit
    shrinkage = 1 - 1 / observed.panel.rows_per_entity
    system = _Equations(observed, working, observed.offset + shrinkage * (plain.index - observed.offset))
    moves = np.zeros(system.size)
    point = system.at(moves)
    converged = False
    for _ in range(MOST_STEPS):
        inverse = system.inverse(point.jacobian)
        step = inverse @ point.equations
        promised = abs(step @ point.equations)
        if converged := bool(promised < _CONVERGED * observed.weights.mean()):
            moves += step
            break
        is_near = bool(promised < _NEAR * observed.weights.mean())
        for _ in range(_HALVINGS):
            trial = system.at(moves + step)
            left = abs(trial.equations @ inverse @ trial.equations)
            if left < promised or is_near:
                break
            step /= 2
        else:
            break
        moves += step
        point = trial
        if converged := is_near and left > promised / 4:  # what is left is the error of the nodes
            break
    return _as_fit(system, point, shrinkage * working.coefficients.vector, moves, converged)


def _as_fit(system: _Equations, point: _Point, start: Floats, moves: Floats, converged: bool) -> IntegratedFit:
    """With the time effects' equations taken out of the slopes', as a regression partials them out."""
    working, kept = system.working, system.kept
    slopes, periods = slice(system.n_slopes), slice(system.n_slopes, None)
    jacobian = point.jacobian
    on_periods = jacobian[slopes, periods]
    if len(system.periods):
        on_periods = on_periods @ system.inverse(jacobian[periods, periods])
    row_scores = np.zeros((len(kept), len(point.residuals)))
    for block, _, instruments in system.blocks():
        partialled = instruments[slopes] - on_periods @ instruments[periods]
        row_scores[kept, block.rows] = partialled * point.residuals[block.rows]

    to_user = working.influence[:, kept] @ np.linalg.inv(working.inverse[np.ix_(kept, kept)])
    influence = np.zeros_like(working.influence)
    influence[:, kept] = to_user @ np.linalg.inv(jacobian[slopes, slopes] - on_periods @ jacobian[periods, slopes])
    solved = {field.name: getattr(working, field.name) for field in fields(LeastSquares)}
    solved["coefficients"] = working.coefficients.with_vector(start + to_user @ moves[slopes])
    solved |= {"influence": influence, "bread": influence[:, kept] @ to_user.T}
    return IntegratedFit(**solved, row_scores=row_scores, converged=converged)
