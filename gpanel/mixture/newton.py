"""Climbing to a local maximum of the mixture's likelihood by Newton's method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.linalg import TINY, is_positive_definite
from gpanel.mixture.likelihood import Derivatives, Likelihood, Observations
from gpanel.mixture.parameters import Parameters
from gpanel.tuning import LEAST_CURVATURE, ROUGH_TOLERANCE

_CONVERGED = 1e-10  # twice the gain in log likelihood that a further Newton step promises
_LONGEST_STEP = 10.0  # in complete-data standard errors, times √units
_NO_INFORMATION = 1e-100
_MOST_HALVINGS = 29
_STILL_GOOD = 0.05  # an old information matrix serves while each step leaves at most this share of the last gain
_MANY_UNITS = 3_000  # beyond this the information is dear, as it is with many common parameters


@dataclass(frozen=True, eq=False)
class Optimum:
    """A local maximum, and whether Newton's method reached it."""

    likelihood: Likelihood
    converged: bool

    @property
    def at(self) -> Parameters:
        return self.likelihood.at

    @property
    def objective(self) -> float:
        return self.likelihood.objective


class _Curvature(NamedTuple):
    information: Floats
    scale: Floats


def climb(
    data: Observations,
    start: Parameters,
    spread_free: bool,
    max_iter: int,
    tolerance: float = _CONVERGED,
    is_known: Callable[[Likelihood], bool] = lambda point: False,
) -> Optimum:
    """Newton's method, with negative curvature reversed, steps halved until they gain, and Σ kept at 0 or above.

    It gives up at a point that ``is_known`` to lead nowhere new.
    """
    current = Likelihood(data, start)
    spread = start.slices[1]
    dear_information = 2 * len(start.common) > len(start.vector) or len(data) > _MANY_UNITS
    curvature = None
    promised = np.inf
    for _ in range(max_iter):
        derivatives = Derivatives(current, spread_free)
        last_promised = promised
        if curvature is not None and dear_information:
            step, promised = _newton_step(derivatives, curvature)
        if curvature is None or not dear_information or promised > _STILL_GOOD * last_promised:
            curvature = _Curvature(derivatives.information, derivatives.scale)
            step, promised = _newton_step(derivatives, curvature)
        del derivatives  # it holds several numbers for each unit and group
        if promised < tolerance and tolerance >= ROUGH_TOLERANCE:
            return Optimum(current, True)  # the last step is not worth its evaluation
        if not spread_free:
            step = np.concatenate([step[: spread.start], np.zeros(len(start.spread.values)), step[spread.start :]])
        for _ in range(_n_halvings(promised, tolerance)):
            vector = current.at.vector + step
            if start.spread.bounded:
                vector[spread] = vector[spread].clip(0)
            trial = Likelihood(data, current.at.with_vector(vector))
            if promised < tolerance or trial.objective > current.objective:
                break
            step /= 2
        else:
            return Optimum(current, True)  # no step gains more than the tolerance
        if promised < tolerance:
            return Optimum(trial if trial.objective > current.objective - _CONVERGED else current, True)
        current = trial
        if is_known(current):
            break
    return Optimum(current, False)


def _n_halvings(promised: float, tolerance: float) -> int:
    """So many tries, until the step promises less than the ``tolerance``."""
    return 1 + int(math.log2(min(promised / tolerance, 2**_MOST_HALVINGS))) if promised > tolerance else 1


def _newton_step(here: Derivatives, curvature: _Curvature) -> tuple[Floats, float]:
    """The step from ``here`` with the information of ``curvature``, and twice the gain that it promises."""
    spread = here.at.slices[1]
    # A group whose centre has run off to where its units' likelihoods are flat has no information at all.
    scale = np.maximum(curvature.scale, _NO_INFORMATION) ** -0.5
    gradient = here.gradient * scale
    information = curvature.information * scale * scale[:, None]
    at_bound = here.at.spread.on_bound
    free = here.at.free(~at_bound | (gradient[spread] > 0))
    step = _solve_free(gradient, information, free)
    if (blocked := at_bound & (step[spread] < 0)).any():
        free[spread] &= ~blocked
        step = _solve_free(gradient, information, free)
    shortening = min(1.0, _LONGEST_STEP * np.sqrt(here.n_units) / (np.linalg.norm(step) + TINY))
    return step * scale * shortening, float(step @ gradient)


def _solve_free(gradient: Floats, information: Floats, free: Bools) -> Floats:
    matrix = information[free][:, free]
    step = np.zeros(len(gradient))
    if is_positive_definite(matrix - LEAST_CURVATURE * np.eye(len(matrix))):
        step[free] = np.linalg.solve(matrix, gradient[free])
    else:
        values, vectors = np.linalg.eigh(matrix)
        step[free] = vectors @ (gradient[free] @ vectors / np.maximum(np.abs(values), LEAST_CURVATURE))
    return step


def wants_no_spread(exact: Optimum) -> bool:
    """Whether a maximum with Σ held at 0 is also one with Σ free, since the likelihood falls in each variance."""
    return bool((Derivatives(exact.likelihood).gradient[exact.at.slices[1]] <= 0).all())
