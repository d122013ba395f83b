"""The convex step of the Classifier-Lasso: unit slopes shrunk towards one free centre.

Su, Shi and Phillips (2016) cycle over the groups. With the distances to the other groups held fixed, their product
penalty becomes a cost c_i on each unit's distance to this group's centre. Late cycles change those costs very little,
so a step starts from all that its last solution knew. Arrays have the units last.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from gpanel._typing import Floats
from gpanel.limits import chunks
from gpanel.linalg import TINY

_MAX_STEPS = 200  # a safeguard on the Newton steps in v
_CONVERGED = 1e-14  # a promised decrease below this share of the objective is rounding
_SUFFICIENT_DECREASE = 1e-4  # Armijo's rule: the share of its promise that a step must deliver
_LEAST_DAMPING = 1e-9  # not 0, since the Hessian can be singular when no unit is fused
_DAMPING_FACTOR = 30  # large, so that a few refusals lead from Newton's step to the safe one

_MAX_LENGTH_STEPS = 50  # a safeguard on the Newton steps in ‖δ_i‖
_LENGTH_TOLERANCE = 1e-11  # in the equation for ‖δ_i‖; safely above rounding, so that it can be met


@dataclass(frozen=True, eq=False)
class Solved:
    """A ``point`` v with each δ_i at its best.

    Attributes
    ----------
    scores, offsets
        s_i = b_i − A_iα − B_iγ, and δ_i, both on the units' axes as (p, units).
    lengths
        ‖δ_i‖, which is exactly 0 for a fused unit.
    value
        The objective.
    """

    point: Floats
    scores: Floats
    offsets: Floats
    lengths: Floats
    value: float


@dataclass(frozen=True, eq=False)
class ConvexStep:
    """Minimise over the centre α, the common coefficients γ and each β_i = α + δ_i

        ½ Σ_i (β_i'A_iβ_i − 2 b_i'β_i + 2 β_i'B_iγ) + ½ γ'γ + Σ_i c_i ‖δ_i‖

    Given v = (α, γ), each δ_i solves a scalar equation in the eigenbasis of A_i. What remains is
    smooth and convex in v, and damped Newton steps minimise it.

    Attributes
    ----------
    axes : (units, p, p)
    curvature : (p, units)
        The eigenvectors (as rows) and descending eigenvalues λ of each A_i, with 1 in place of a zero.
    design : (p + common, p, units)
    target : (p, units)
        [A_i, B_i]' and b_i on those axes; zero on an axis where the unit has no variation.
    pooled : (p + common, p + common)
    pooled_target : (p + common,)
        The quadratic in v when every δ_i is 0.
    scale : float
        The size of the objective, against which convergence is judged.
    """

    axes: Floats
    curvature: Floats
    design: Floats
    target: Floats
    pooled: Floats
    pooled_target: Floats
    scale: float

    @classmethod
    def build(cls, roots: Floats, moment: Floats, coupling: Floats, scale: float) -> ConvexStep:
        """From ``roots`` (units, p, p) with ``roots' roots`` = A_i, b_i (units, p) and B_i (units, p, common)."""
        _, singular, axes = np.linalg.svd(roots)
        # Null directions are rows of exact zeros in ``roots``, so the rank needs no tolerance.
        rank = roots.any(axis=2).sum(axis=1)
        varies = np.arange(roots.shape[1]) < rank[:, None]
        curvature = np.where(varies, singular**2, 1.0)
        design = np.concatenate([singular[..., None] ** 2 * axes, axes @ coupling], axis=2) * varies[..., None]
        target = np.einsum("iab,ib->ia", axes, moment) * varies

        # pooled = [[ΣA_i, ΣB_i], [ΣB_i', I]]
        _, n_slopes, n_common = coupling.shape
        slope_rows = np.concatenate([roots.transpose(0, 2, 1) @ roots, coupling], axis=2).sum(axis=0)
        common_rows = np.hstack([slope_rows[:, n_slopes:].T, np.eye(n_common)])
        pooled = np.vstack([slope_rows, common_rows])
        pooled_target = np.concatenate([moment.sum(axis=0), np.zeros(n_common)])
        curvature, design, target = (np.ascontiguousarray(each.T) for each in (curvature, design, target))
        return cls(axes, curvature, design, target, pooled, pooled_target, scale)

    def origin(self) -> Solved:
        """v = 0, with every unit fused."""
        offsets = np.zeros_like(self.target)
        return Solved(np.zeros(len(self.pooled)), self.target, offsets, offsets[0], 0.0)

    def offsets(self, solved: Solved) -> Floats:
        """Each δ_i on the slopes' own axes, as (units, p)."""
        return np.asarray(np.einsum("iab,ai->ib", self.axes, solved.offsets))

    def solve(self, costs: Floats, start: Solved) -> Solved:
        """The minimum for the c_i in ``costs``."""
        here = self._profile(start.point, start.scores, costs, start.lengths)
        design = self.design.reshape(len(here.point), -1)
        damping = _LEAST_DAMPING
        for _ in range(_MAX_STEPS):
            # By the envelope theorem, the response of δ to v does not enter the gradient.
            gradient = self.pooled @ here.point - self.pooled_target + design @ here.offsets.ravel()
            hessian = self._hessian(here, costs)  # an old one would misjudge flat directions, and stop too early
            while True:
                step, damping = self._damped_step(gradient, hessian, damping)
                promised = -gradient @ step
                point = here.point + step
                scores = self.target - (point @ design).reshape(self.target.shape)
                trial = self._profile(point, scores, costs, here.lengths)
                converged = promised <= _CONVERGED * self.scale
                delivered = trial.value <= here.value - _SUFFICIENT_DECREASE * promised
                # ``pooled`` bounds the Hessian, so a damping of 1 always gives a descent step.
                if converged or delivered or damping > 1:
                    break
                damping *= _DAMPING_FACTOR
            here = trial
            damping = max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
            if converged:
                break
        return here

    def _damped_step(self, gradient: Floats, hessian: Floats, damping: float) -> tuple[Floats, float]:
        """−(H + damping · pooled)⁻¹g, and the damping, raised until that matrix is positive definite."""
        while True:
            try:
                factor = cho_factor(hessian + damping * self.pooled, check_finite=False)
                return -cho_solve(factor, gradient), damping
            except np.linalg.LinAlgError:
                damping *= _DAMPING_FACTOR

    def _profile(self, point: Floats, scores: Floats, costs: Floats, guesses: Floats) -> Solved:
        """From ``guesses`` at the ‖δ_i‖. δ_i = 0 meets the subgradient condition exactly when ‖s_i‖ ≤ c_i."""
        squares = scores * scores
        excess = np.sqrt(squares.sum(axis=0)) - costs
        apart = np.flatnonzero(excess > 0)
        curvature = self.curvature.take(apart, axis=1)
        least = excess[apart] / curvature[0]
        lengths = np.zeros(len(costs))
        lengths[apart] = _lengths(squares.take(apart, axis=1), curvature, costs[apart], least, guesses[apart])
        offsets = scores * lengths / (self.curvature * lengths + costs + TINY)  # δ = st / (λt + c), for t = ‖δ‖
        all_fused = 0.5 * point @ self.pooled @ point - self.pooled_target @ point
        saved = 0.5 * np.einsum("ai,ai,ai->", self.curvature, offsets, offsets)
        return Solved(point, scores, offsets, lengths, float(all_fused - saved))

    def _hessian(self, here: Solved, costs: Floats) -> Floats:
        """The profile's Hessian in v: ``pooled`` less Σ design_i' (dδ_i/ds_i) design_i over the unfused units."""
        hessian = self.pooled.copy()
        all_apart = np.flatnonzero(here.lengths)
        for part in chunks(len(all_apart), self.design[..., 0].size):
            apart = all_apart[part]
            design = self.design.take(apart, axis=2)
            curvature = self.curvature[:, apart]
            direction = here.offsets[:, apart] / here.lengths[apart]  # u = δ/‖δ‖
            shrink = costs[apart] / here.lengths[apart]  # μ = c/‖δ‖
            # dδ/ds is the inverse of diag(λ + μ) − μuu'. By Sherman and Morrison's formula, with D = diag(λ + μ)⁻¹,
            # that is D + Duu'D · μ / (u'diag(λ)Du).
            diagonal = 1.0 / (curvature + shrink)
            weight = shrink / (direction**2 * curvature * diagonal).sum(axis=0)
            along = np.einsum("ai,vai->vi", diagonal * direction * np.sqrt(weight), design)
            scaled = (design * np.sqrt(diagonal)).reshape(len(hessian), -1)
            hessian -= scaled @ scaled.T + along @ along.T
        return hessian


def _lengths(squares: Floats, curvature: Floats, costs: Floats, least: Floats, guesses: Floats) -> Floats:
    """The t = ‖δ‖ that solves ‖s / (λt + c)‖ = 1, for units with ‖s‖ > c. ``squares`` are those of s.

    The reciprocal of that norm is concave and nearly linear in t. So Newton's method falls below the root at most once,
    and then rises to it. It is kept above the ``least`` that the root can be.
    """
    lengths = np.maximum(guesses, least)
    for _ in range(_MAX_LENGTH_STEPS):
        reciprocals = 1 / (curvature * lengths + costs)
        terms = squares * reciprocals * reciprocals
        squared_norms = terms.sum(axis=0)
        declines = np.einsum("ai,ai,ai->i", terms, curvature, reciprocals)  # −½ d(norm²)/dt
        lengths = np.maximum(lengths + squared_norms * (np.sqrt(squared_norms) - 1) / declines, least)
        if not (np.abs(squared_norms - 1) > _LENGTH_TOLERANCE**0.5).any():  # the step leaves the square of that error
            break
    return np.asarray(lengths)
