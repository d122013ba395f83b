"""Least squares without the bias of order 1/T that entity effects give to a model with a lagged outcome.

The normal equation of lagged outcome l has a known mean, which :mod:`gpanel.panel.lagged_outcome` gives. Taking it off
leaves

    Σ_e p_eg·[x_l'e + (e'e / df_e)·Σ_d h_e(d)·r_l(d)] = 0

over the entities e, with their residuals under group g. The estimate is the root nearest least squares. Where there is
none, it is the point at which the equations come closest to holding. Both rules are Dhaene and Jochmans' (2016); the
variance for each entity is that of Breitung, Kripfganz and Hayakawa (2022). Time effects lower the mean and e'e by the
same factor, and so need no term.

With τ_gl the second term's total, the coefficients are linear in τ and e'e is quadratic. So one pass over the rows
gives all that the solver needs.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from gpanel._typing import Bools, Floats
from gpanel.linalg import TINY
from gpanel.panel.lagged_outcome import Dynamics, hat_sums
from gpanel.panel.panel import Block
from gpanel.regression.ols import LeastSquares, places
from gpanel.regression.soft import SoftLeastSquares, with_mean_paths
from gpanel.tuning import LEAST_LAG_INFORMATION

_SOLVER_TOLERANCE = 1e-13
_SOLVED = 1e-6  # of the correction: what an equation may miss by


class LagCorrection(NamedTuple):
    """The corrected fit; and for each group, whether its equations have a root, and the outcome's persistence."""

    fit: SoftLeastSquares
    solved: Bools
    largest_root: Floats


@dataclass(frozen=True, eq=False)
class _CorrectedGroup(LeastSquares):
    """All units in one group. A row's score gains ``on_squares`` (regressors, entities) times its squared residual."""

    on_squares: Floats

    def scores(self) -> Iterator[tuple[Block, Floats]]:
        for block, design, residual in self.partialled():
            on_squares = self.on_squares[:, _entities_of(self, block)]
            yield block, design * residual + block.panel.entities.spread(on_squares) * residual**2

    def entity_scores(self) -> Iterator[tuple[Block, Floats]]:
        return ((block, block.panel.entities.sum(scores)) for block, scores in self.scores())


def _entities_of(fit: LeastSquares, block: Block) -> slice:
    bounds = fit.panel.members.bounds
    return slice(bounds[block.units.start], bounds[block.units.stop])


class _Equations:
    """τ = c(τ), with τ as (groups·lagged outcomes,). Groups come first in every array."""

    def __init__(self, fit: SoftLeastSquares, dynamics: Dynamics) -> None:
        panel = fit.panel
        n_groups = len(fit.probabilities)
        self.fit = fit
        self.dynamics = dynamics
        df = panel.entities.lengths - panel.effects.entity.ranks(panel)
        self.hats = hat_sums(panel, dynamics.reach) * np.where(df > 0, 1 / np.maximum(df, 1), 0.0)[:, None]
        self.probabilities = panel.members.spread(fit.probabilities)
        # Where each group's lags stand in the user's coefficients, and what their moments add to the fit's scores.
        self.positions = places(panel.columns, n_groups)[:, dynamics.columns]
        self.loadings = np.zeros((n_groups, len(dynamics.columns), len(fit.solution)))
        regressors = fit.products.columns.regressors
        for out, place in zip(self.loadings, places(fit.products.columns, n_groups), strict=True):
            out[:, place[regressors]] = fit.products.basis.matrix[regressors][:, dynamics.columns].T
        self.to_scores = self.loadings.reshape(self.positions.size, -1).T
        self.to_lags = fit.influence[self.positions] @ self.to_scores
        self.squares = np.array([self._squares(group) for group in range(n_groups)])

    def _squares(self, group: int) -> Floats:
        """Σ_e p_eg·h_e(d)·e'e/df_e is a quadratic form in (1, τ). This is its matrix at each d."""
        moves = (self.fit.inverse @ self.to_scores).T
        total = np.zeros((self.dynamics.reach, len(moves) + 1, len(moves) + 1))
        for block, design, residual in self.fit.by_group[group].partialled():
            entities = _entities_of(self.fit, block)
            series = np.vstack([residual, -moves @ design])
            weights = self.hats[entities].T * self.probabilities[group, entities]
            total += np.tensordot(weights, block.panel.entities.gram(series, series), 1)
        return total

    def lags(self, tau: Floats) -> Floats:
        """β, as (groups, lagged outcomes)."""
        return np.asarray(np.nan_to_num(self.fit.coefficients.vector)[self.positions] + self.to_lags @ tau)

    def gap(self, tau: Floats) -> Floats:
        """τ − c(τ)."""
        point = np.append(1.0, tau)
        totals = self.squares @ point @ point
        return tau - np.einsum("gd,gld->gl", totals, self.dynamics.responses(self.lags(tau))).ravel()

    def on_lags(self, tau: Floats) -> Floats:
        """The derivative of c_gl in β_gm, with e'e held."""
        point = np.append(1.0, tau)
        return np.einsum("gd,glmd->glm", self.squares @ point @ point, self.dynamics.response_slopes(self.lags(tau)))

    def jacobian(self, tau: Floats) -> Floats:
        on_squares = self.dynamics.responses(self.lags(tau)) @ (2 * self.squares[:, :, 1:] @ np.append(1.0, tau))
        return np.eye(len(tau)) - (on_squares + self.on_lags(tau) @ self.to_lags).reshape(len(tau), -1)


def correct_for_lags(fit: SoftLeastSquares, dynamics: Dynamics) -> LagCorrection:
    equations = _Equations(fit, dynamics)
    tau, solved = _solve(equations)
    shift = equations.to_scores @ tau
    lags = equations.lags(tau)
    solution = fit.solution + fit.inverse @ shift
    coefficients = fit.coefficients.with_vector(fit.coefficients.vector + fit.influence @ shift)
    weights = dynamics.responses(lags) @ equations.hats.T  # of e'e in c_gl, as (groups, lagged outcomes, entities)
    moved = [replace(each, solution=solution) for each in fit.by_group]

    # The derivative of c in a shift of the scores: through the lags' coefficients, and through e'e.
    derivative = equations.on_lags(tau) @ fit.influence[equations.positions]
    for group, each in enumerate(moved):
        scores = np.hstack([scores for _, scores in each.entity_scores()])
        derivative[group] -= 2 * (weights[group] * equations.probabilities[group]) @ scores.T @ fit.inverse
    derivative = derivative.reshape(len(tau), -1)
    feedback = _bounded_inverse(np.eye(len(tau)) - derivative @ equations.to_scores)
    amplification = np.eye(len(shift)) + equations.to_scores @ feedback @ derivative  # by Woodbury's identity
    influence = fit.influence @ amplification
    corrected = replace(
        fit,
        coefficients=with_mean_paths(fit.panel, fit.probabilities, coefficients),
        solution=solution,
        influence=influence,
        bread=influence @ np.linalg.pinv(fit.inverse, hermitian=True) @ influence.T,
        quick_ssr=None,
        by_group=[
            _CorrectedGroup(**vars(each), on_squares=loadings.T @ own)
            for each, loadings, own in zip(moved, equations.loadings, weights, strict=True)
        ],
    )
    return LagCorrection(corrected, solved, dynamics.largest_root(lags))


def _solve(equations: _Equations) -> tuple[Floats, Bools]:
    """From least squares, where τ = 0. c is convex, so a Newton step from there does not pass the nearest root."""
    start = np.zeros(equations.positions.size)
    # In these units, τ is about the change that it makes in the residuals' root sum of squares.
    scale = np.sqrt(np.diag(equations.to_scores.T @ equations.fit.inverse @ equations.to_scores))
    size = np.linalg.norm(scale * equations.gap(start))
    scale = np.where(scale > 0, scale, 1.0) / (size + TINY)
    with np.errstate(over="ignore", invalid="ignore"):
        best = optimize.least_squares(
            lambda scaled: scale * equations.gap(scaled / scale),
            start,
            lambda scaled: scale[:, None] * equations.jacobian(scaled / scale) / scale,
            xtol=_SOLVER_TOLERANCE,
            ftol=_SOLVER_TOLERANCE,
            gtol=_SOLVER_TOLERANCE,
        )
    misses = np.abs(best.fun).reshape(equations.positions.shape).max(axis=1)
    # Groups share the time effects, so one without a root pulls the others a little way from theirs.
    return best.x / scale, misses < max(_SOLVED, misses.max() / 10)


def _bounded_inverse(jacobian: Floats) -> Floats:
    """Its eigenvalues are the shares of least squares' information that the correction leaves; 0 without a root."""
    values, vectors = np.linalg.eig(jacobian)
    if values.real.min() >= LEAST_LAG_INFORMATION:
        return np.linalg.inv(jacobian)
    values = np.where(values.real < LEAST_LAG_INFORMATION, LEAST_LAG_INFORMATION, values)
    return np.asarray((vectors / values @ np.linalg.inv(vectors)).real)
