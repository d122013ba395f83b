"""The Classifier-Lasso of Su, Shi and Phillips (2016)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from gpanel._typing import Bools, Floats, Ints
from gpanel.linalg import TINY, inverse_roots
from gpanel.panel import Effects
from gpanel.regression.products import Products
from gpanel.regression.slope_system import SlopeSystem

# Geometric from 0.04 to 4.3; every other point of the grid of Su, Shi and Phillips, extended both ways.
PENALTY_GRID = tuple(0.2 * 10 ** (step / 9) for step in range(-6, 13, 2))

_TOLERANCE = 1e-6  # of the spread of the units' own slopes
_ROUNDING = 1e-10  # of their size
_MAX_STEPS = 200  # a safeguard on the Newton steps in v
_CONVERGED = 1e-14  # a promised decrease below this share of the objective is rounding
_SUFFICIENT_DECREASE = 1e-4  # Armijo's rule: the share of its promise that a step must deliver
_LEAST_DAMPING = 1e-9  # not 0, since the Hessian can be singular when no unit is fused
_DAMPING_FACTOR = 30  # large, so that a few refusals lead from Newton's step to the safe one

_MAX_LENGTH_STEPS = 50  # a safeguard on the Newton steps in ‖δ_i‖
_LENGTH_TOLERANCE = 1e-11  # in the equation for ‖δ_i‖; safely above rounding, so that it can be met


@dataclass(frozen=True, eq=False)
class PenalisedFit:
    """The penalised estimates, on the user's regressors (NaN for a dropped one).

    Attributes
    ----------
    centres, unit_slopes
        α_k, and each unit's β_i from the convex step of its own group.
    fused
        Whether a unit's β_i equals its group's centre exactly.
    refilled
        How many groups no unit lay nearest to; each took the unit that lay closest to it.
    """

    labels: Ints
    centres: Floats
    unit_slopes: Floats
    fused: Bools
    penalty: float
    tuning: float
    converged: bool
    refilled: int

    def renumbered(self, order: Ints) -> PenalisedFit:
        return replace(self, labels=np.argsort(order)[self.labels], centres=self.centres[order])


class ClassifierLasso:
    """The penalised problem of one panel, ready for any penalty and number of groups.

    It minimises SSR(β)/n + (λ/N) · Σ_i Π_k ‖β_i − α_k‖ over each unit's slopes β_i and the centres α_k.
    """

    def __init__(self, products: Products) -> None:
        if products.panel.effects.group_specific:
            # The penalty is on slopes, and a unit cannot estimate a time path of its own.
            products = Products.build(replace(products.panel, effects=Effects.of(entity=True, time=True)))
        panel = products.panel
        self.columns = products.columns
        system = SlopeSystem.build(products)
        self.system = system = replace(system, coupling=system.coupling.made_explicit("the Classifier-Lasso"))
        self.kept = products.basis.kept[panel.columns.x]
        self.rows_per_unit = panel.n_rows / panel.n_units
        self.variance = products.basis.outcome_variation / max(panel.n_rows - 1, 1)

        # The penalty measures distance between the user's slopes, so it is solved on their scale.
        self.matrix = products.basis.original(panel.columns.intercept)[:, np.flatnonzero(self.kept)]
        self.inverse = inverse = np.linalg.inv(self.matrix[self.columns.x])
        roots = inverse_roots(system.gram) @ system.gram @ inverse.T
        total = float(system.pooled_loss.sum()) + TINY
        self.step = ConvexStep.build(
            roots, system.moment @ inverse.T, inverse @ system.coupling.compressed().explicit, total
        )

        # The start is each unit's own OLS, or the pooled estimate where that is singular.
        own, common, rank = system.unit_fits()
        own[rank < self.columns.n_slopes] = 0.0
        self.own_slopes = own @ self.matrix[self.columns.x] + self._offset(common)
        self.settled = _settled_move(self.own_slopes[rank == self.columns.n_slopes], self.own_slopes)

    def fit(self, n_groups: int, penalty: float, max_iter: int, tick: Callable[[int], object]) -> PenalisedFit:
        """The penalised estimates at λ = ``penalty`` · var(y) · T^(−1/3)."""
        tuning = penalty * self.variance * self.rows_per_unit ** (-1 / 3)
        centres, offsets, converged = self._cycle(n_groups, tuning, max_iter)
        tick(1)

        slopes = centres[:, None] + offsets
        commons = -np.einsum("kia,iam->km", slopes @ self.inverse, self.system.coupling.explicit)
        centres = centres + self._offset(commons)
        distances = np.linalg.norm(offsets, axis=2)
        labels, refilled = _nearest(distances)
        units = np.arange(len(labels))
        return PenalisedFit(
            labels=labels,
            centres=self._widen(centres),
            unit_slopes=self._widen(centres[labels] + offsets[labels, units]),
            fused=distances[labels, units] == 0,
            penalty=penalty,
            tuning=tuning,
            converged=converged,
            refilled=refilled,
        )

    def _cycle(self, n_groups: int, tuning: float, max_iter: int) -> tuple[Floats, Floats, bool]:
        """Solve each group's convex step in turn, with the other groups' distances held, until the centres stand.

        Returns the α_k, each β_i − α_k as (groups, units, p), and whether it converged.
        """
        own = self.own_slopes
        distances = np.tile(np.linalg.norm(own, axis=1), (n_groups, 1))
        offsets = np.zeros((n_groups, *own.shape))
        points = np.zeros((n_groups, len(self.step.pooled)))
        centres = points[:, self.columns.x]  # a view; the rest of a point is the common coefficients
        for cycle in range(max_iter):
            before = centres.copy()
            for k in range(n_groups):
                costs = 0.5 * tuning * self.rows_per_unit * np.delete(distances, k, axis=0).prod(axis=0)
                points[k], offsets[k] = self.step.solve(costs, points[k])
                distances[k] = np.linalg.norm(offsets[k], axis=1)
            if cycle > 0 and np.abs(centres - before).max() <= self.settled:
                return centres, offsets, True
        return centres, offsets, False

    def _offset(self, common: Floats) -> Floats:
        """The slopes of a unit whose coefficients on x* are 0, since w* and y* contain x."""
        columns = self.columns
        on_common = common[..., : columns.n_common] @ self.system.common_root.T
        return on_common @ self.matrix[columns.w] - self.matrix[columns.y]

    def _widen(self, slopes: Floats) -> Floats:
        """Put NaN in the places of dropped regressors."""
        out = np.full((len(slopes), len(self.kept)), np.nan)
        out[:, self.kept] = slopes
        return out


def _settled_move(measured: Floats, starts: Floats) -> float:
    """Centres that move less stand still. Units without slopes of their own all start alike, so they set no scale."""
    own = measured if len(measured) else starts
    spread = np.median(np.linalg.norm(own - np.median(own, axis=0), axis=1))
    return float(max(_TOLERANCE * spread, _ROUNDING * np.abs(starts).max(), TINY))


def _nearest(distances: Floats) -> tuple[Ints, int]:
    """Each unit's nearest group, and how many empty groups had to take a unit from another."""
    n_groups = len(distances)
    labels = distances.argmin(axis=0)
    empty = np.flatnonzero(np.bincount(labels, minlength=n_groups) == 0)
    for group in empty:
        spare = np.bincount(labels, minlength=n_groups)[labels] > 1
        labels[np.where(spare, distances[group], np.inf).argmin()] = group
    return labels, len(empty)


# The convex step of the Classifier-Lasso: unit slopes shrunk towards one free centre.
#
# Su, Shi and Phillips (2016) cycle over the groups. With the distances to the other groups held fixed, their
# product penalty becomes a cost c_i on each unit's distance to this group's centre.


@dataclass(frozen=True, eq=False)
class ConvexStep:
    """Minimise over the centre α, the common coefficients γ and each β_i = α + δ_i

        ½ Σ_i (β_i'A_iβ_i − 2 b_i'β_i + 2 β_i'B_iγ) + ½ γ'γ + Σ_i c_i ‖δ_i‖

    Given v = (α, γ), each δ_i solves a scalar equation in the eigenbasis of A_i. What remains is
    smooth and convex in v, and damped Newton steps minimise it. A unit that is fused with the centre
    has δ_i exactly 0.

    Attributes
    ----------
    axes : (units, p, p)
    curvature : (units, p)
        The eigenvectors (as rows) and descending eigenvalues λ of each A_i, with 1 in place of a zero.
    design : (units, p, p + common)
    target : (units, p)
        [A_i, B_i] and b_i on those axes; zero on an axis where the unit has no variation.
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
        return cls(axes, curvature, design, target, pooled, pooled_target, scale)

    def solve(self, costs: Floats, start: Floats) -> tuple[Floats, Floats]:
        """The minimising v (p + common,) and δ (units, p) for the c_i in ``costs``, from v = ``start``."""
        point = start
        damping = _LEAST_DAMPING
        value, offsets = self._profile(point, costs)
        stacked_design = self.design.reshape(-1, len(point))
        for _ in range(_MAX_STEPS):
            # By the envelope theorem, the response of δ to v does not enter the gradient.
            gradient = self.pooled @ point - self.pooled_target + offsets.ravel() @ stacked_design
            hessian = self._hessian(offsets, costs)
            while True:
                step, damping = self._damped_step(gradient, hessian, damping)
                promised = -gradient @ step
                trial_value, trial_offsets = self._profile(point + step, costs)
                converged = promised <= _CONVERGED * self.scale
                delivered = trial_value <= value - _SUFFICIENT_DECREASE * promised
                # ``pooled`` bounds the Hessian, so a damping of 1 always gives a descent step.
                if converged or delivered or damping > 1:
                    break
                damping *= _DAMPING_FACTOR
            point = point + step
            value = trial_value
            offsets = trial_offsets
            damping = max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
            if converged:
                break
        return point, np.einsum("iab,ia->ib", self.axes, offsets)

    def _damped_step(self, gradient: Floats, hessian: Floats, damping: float) -> tuple[Floats, float]:
        """−(H + damping · pooled)⁻¹g, and the damping, raised until that matrix is positive definite."""
        while True:
            try:
                factor = cho_factor(hessian + damping * self.pooled, check_finite=False)
                return -cho_solve(factor, gradient), damping
            except np.linalg.LinAlgError:
                damping *= _DAMPING_FACTOR

    def _profile(self, point: Floats, costs: Floats) -> tuple[float, Floats]:
        """The objective with every δ_i at its best, and those δ_i on the units' axes, as (units, p)."""
        scores = self.target - self.design @ point  # s_i = b_i − A_iα − B_iγ
        score_norms = np.sqrt((scores**2).sum(axis=1))
        # δ_i = 0 meets the subgradient condition exactly when ‖s_i‖ ≤ c_i.
        apart = score_norms > costs
        offsets = np.zeros_like(scores)
        offsets[apart] = _unfused_offsets(
            scores[apart], score_norms[apart, None], self.curvature[apart], costs[apart, None]
        )
        all_fused = 0.5 * point @ self.pooled @ point - self.pooled_target @ point
        saved = 0.5 * (self.curvature * offsets**2).sum()
        return float(all_fused - saved), offsets

    def _hessian(self, offsets: Floats, costs: Floats) -> Floats:
        """The profile's Hessian in v: ``pooled`` less Σ design_i' (dδ_i/ds_i) design_i over the unfused units."""
        length = np.sqrt((offsets**2).sum(axis=1))
        apart = length > 0
        design = self.design[apart]
        curvature = self.curvature[apart]
        direction = offsets[apart] / length[apart, None]  # u = δ/‖δ‖
        shrink = (costs[apart] / length[apart])[:, None]  # μ = c/‖δ‖
        # dδ/ds is the inverse of diag(λ + μ) − μuu'. By Sherman and Morrison's formula, with D = diag(λ + μ)⁻¹,
        # that is D + Duu'D · μ / (u'diag(λ)Du).
        diagonal = 1.0 / (curvature + shrink)
        along = np.einsum("ia,iav->iv", diagonal * direction, design)
        weight = shrink / (direction**2 * curvature * diagonal).sum(axis=1, keepdims=True)
        scaled = (design * np.sqrt(diagonal)[..., None]).reshape(-1, len(self.pooled))
        return self.pooled - scaled.T @ scaled - (along * weight).T @ along


def _unfused_offsets(score: Floats, score_norm: Floats, curvature: Floats, cost: Floats) -> Floats:
    """δ = st / (λt + c) for units with ‖s‖ > c, where t = ‖δ‖ solves ‖s / (λt + c)‖ = 1.

    s and λ are (units, p); ‖s‖ and c are (units, 1).
    """
    # The reciprocal of that norm is concave and nearly linear in t, so Newton's method rises to the root
    # from this lower bound.
    length = (score_norm - cost) / curvature[:, :1]
    for _ in range(_MAX_LENGTH_STEPS):
        denominator = curvature * length + cost
        squares = (score / denominator) ** 2
        squared_norm = squares.sum(axis=1, keepdims=True)
        if not (squared_norm > 1 + _LENGTH_TOLERANCE).any():
            break
        decline = (squares * curvature / denominator).sum(axis=1, keepdims=True)  # −½ d(norm²)/dt
        length += squared_norm * (np.sqrt(squared_norm) - 1) / decline
    return score * length / (curvature * length + cost)
