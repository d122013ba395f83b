"""Which correction of the bias a fit gets.

A short binary panel has its entity effects integrated out. Any other bias is taken off in one step, from its formula
at the biased estimate. Where that bias is large the step overshoots, so it is checked against a safer one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from gpanel._typing import Floats
from gpanel.linalg import TINY
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.glm.bias import one_step
from gpanel.regression.glm.integrated import is_short_binary, solve_integrated
from gpanel.regression.glm.rows import Copies
from gpanel.regression.glm.solver import MOST_STEPS, Solution, solve_effects
from gpanel.regression.ols import LeastSquares
from gpanel.tuning import ENTITIES_PER_PERIOD, STEP_AGREEMENT, STEP_OVERSHOOT


class CorrectionPlan(NamedTuple):
    """The lags in the formula, and whether its usual step stands wherever it agrees with the integral."""

    n_lags: int
    prefers_step: bool


@dataclass(frozen=True)
class Correction:
    """What was done: whether the entity effects were ``integrated`` out, and whether one plain step ``overshot``."""

    integrated: bool = False
    overshot: bool = False


class Corrected(NamedTuple):
    """The coefficients to report, and the fit whose scores give their covariance."""

    coefficients: Coefficients
    fit: LeastSquares
    correction: Correction


def correct(copies: Copies, plain: Solution, plan: CorrectionPlan) -> Corrected:
    panel = copies.observed.panel
    integrated = solve_integrated(copies, plain) if is_short_binary(copies.observed) else None
    if integrated is None or not integrated.converged:
        coefficients, overshot = _Stepping(copies, plain.fit, plan.n_lags, True, True).checked(plain.index)
        return Corrected(coefficients, plain.fit, Correction(overshot=overshot))

    coefficients, overshot = integrated.coefficients, False
    n_entities = float(panel.members.lengths @ copies.probabilities)
    of_periods = bool(panel.effects.time) and n_entities < ENTITIES_PER_PERIOD * len(panel.used_periods)
    if plan.n_lags or of_periods:
        stepping = _Stepping(copies, integrated, plan.n_lags, of_scale=False, of_periods=of_periods)
        coefficients, overshot = stepping.checked(stepping.index_at(0.0))
    if plan.prefers_step:
        stepped = plain.fit.coefficients.vector + one_step(copies, plain.index, plan.n_lags, True, True)
        gaps = np.abs(stepped - coefficients.vector)
        allowed = np.maximum(
            np.sqrt(np.abs(np.diag(integrated.bread)) * copies.observed.weights.mean()),
            STEP_AGREEMENT * np.abs(coefficients.vector),
        )
        if not (gaps > allowed).any():
            return Corrected(coefficients.with_vector(stepped), plain.fit, Correction())
        overshot = overshot or plan.n_lags > 0
    return Corrected(coefficients, integrated, Correction(integrated=True, overshot=overshot))


@dataclass(frozen=True, eq=False)
class _Stepping:
    """Steps from the coefficients of ``origin``, with the terms of :func:`one_step`."""

    copies: Copies
    origin: LeastSquares
    n_lags: int
    of_scale: bool
    of_periods: bool

    def index_at(self, move: Floats | float) -> Floats:
        moved = self.origin.coefficients.with_vector(self.origin.coefficients.vector + move)
        return solve_effects(self.copies.observed, self.copies.groups, moved, MOST_STEPS).index

    def checked(self, index: Floats) -> tuple[Coefficients, bool]:
        """One step from the origin's ``index``, and whether it overshot.

        It did if the bias at its end is far smaller than the step. The result is then the point on the step whose own
        bias leads back to the origin.
        """
        start = self.origin.coefficients
        step = one_step(self.copies, index, self.n_lags, self.of_scale, self.of_periods)
        variances = np.abs(np.diag(self.origin.bread)) * self.copies.observed.weights.mean()
        direction = np.where(start.known, step / (variances + TINY), 0.0)
        squared_length = direction @ step  # in standard errors

        def bias_at(share: float) -> float:
            """Along the step and as a share of it, at that share of the way."""
            again = one_step(self.copies, self.index_at(share * step), self.n_lags, self.of_scale, self.of_periods)
            return float(direction @ again / squared_length)

        if not squared_length > 1 or bias_at(1.0) > STEP_OVERSHOOT:
            return start.with_vector(start.vector + step), False
        # The first sign change is the one that counts, since the bias grows again once a slope has changed its sign.
        upper = next(share for share in np.geomspace(1 / 64, 1, 7) if share == 1 or bias_at(share) < share)
        share = optimize.brentq(lambda share: bias_at(share) - share, 0.0, upper, xtol=1e-6)
        return start.with_vector(start.vector + share * step), True
