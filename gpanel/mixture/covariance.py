"""The mixture's standard errors."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from gpanel._typing import Floats
from gpanel.linalg import diagonal_blocks, inverse_roots, is_positive_definite
from gpanel.mixture.allowance import Rivals
from gpanel.mixture.likelihood import Derivatives, Likelihood
from gpanel.stacks import DenseStack, Stack
from gpanel.tuning import SLOPE_ERROR_WEIGHT

_DIFFERENCE = 1e-4  # of a standard error: the step of a numerical derivative
_LEAST_INFORMATION = 1e-6  # of the complete-data information: a flat direction gets a huge error, not an infinite one


class FirstStep(NamedTuple):
    """The error in the common parameters that the units' estimates were computed with.

    Attributes
    ----------
    axes
        The direction among those parameters of each entry of the mixture's γ, as rows.
    scores
        Each unit's share of the gradient of −½·γ'Jγ at the truth, as (units, 1, parameters).
    dispersion
        How far those scores vary beyond the working model, at least 1. J is divided by it.
    """

    axes: Floats
    scores: Stack
    dispersion: float = 1.0

    @classmethod
    def none(cls, n_units: int) -> FirstStep:
        return cls(np.zeros((0, 0)), DenseStack.empty(n_units, 1))


class Uncertainty:
    """The covariance of any linear function of the estimates, with its rivals. Those are found on first use.

    Its local form is the larger, in every direction, of the inverse observed information and the sandwich over units.
    Both come from the mixture's likelihood, so they include misclassification and the error in the first step.
    """

    def __init__(self, likelihood: Likelihood, first_step: FirstStep, find_rivals: Callable[[], Rivals]) -> None:
        self._likelihood = likelihood
        self.n_groups = len(likelihood.at.centres)
        self._first_step = first_step
        self._find_rivals = find_rivals
        self._derivatives = Derivatives(likelihood)
        self.inverse_information = _inverse_information(self._derivatives)

    @cached_property
    def _rivals(self) -> Rivals:
        return self._find_rivals()

    def of(self, on_centres: Floats, on_common: Floats) -> Floats:
        """For functions with these coefficients on θ (functions, groups·p) and on the first step's parameters.

        Where groups overlap, the centres have rivals beyond any local form, and the widening for them is added.
        """
        return np.asarray(self._local(on_centres, on_common) + self.beyond_local(on_centres))

    def beyond_local(self, on_centres: Floats) -> Floats:
        """The covariance that other maxima add to functions with these coefficients on θ."""
        return np.asarray(on_centres @ self._widening @ on_centres.T)

    @cached_property
    def _widening(self) -> Floats:
        local = self._of_centres(np.zeros((self._likelihood.at.centres.shape[1], self._first_step.axes.shape[1])))
        return np.asarray(block_diag(*self._rivals.beyond(local)))

    def influence(self, on_centres: Floats, on_common: Floats) -> Floats:
        """Each unit's share in the error of such functions, as (units, functions)."""
        if on_common.any():
            return self._influence(*self._on_parameters(on_centres, on_common))
        return np.asarray(self._influence_on_centres @ on_centres.T)

    @cached_property
    def _influence_on_centres(self) -> Floats:
        size = self._likelihood.at.centres.size
        return self._influence(*self._on_parameters(np.eye(size), np.zeros((size, self._first_step.axes.shape[1]))))

    def influence_on_expectations(self, values: Iterable[Floats]) -> Floats:
        """Each unit's share in the error that p_ig gives to Σ_i Σ_g p_ig·v_ig, as (units, count).

        Each of the ``count`` arrays of ``values`` is (groups, units).
        """
        gradients = self._derivatives.of_expectations(values)
        return self._influence(gradients, np.zeros((len(gradients), self._first_step.axes.shape[1])))

    def influence_on_group_totals(self, values: Floats) -> Floats:
        """Each unit's share in the error of each group's Σ_i p_ig·v_ig. Both are (groups, units, count)."""
        at = self._likelihood.at
        data = self._likelihood.data
        steps = _DIFFERENCE * self._derivatives.scale**-0.5
        slopes = []
        for move, step in zip(np.diag(steps), steps, strict=True):
            moved = Likelihood(data, at.with_vector(at.vector + move))
            slopes.append((moved.probabilities - self._likelihood.probabilities) / step)
        on_parameters = self._influence(np.eye(len(steps)), np.zeros((len(steps), self._first_step.axes.shape[1])))
        return np.asarray(on_parameters @ (np.stack(slopes, axis=1) @ values))

    def slope_error(self) -> Floats:
        """S_g as (groups, p, p): the mean squared error of θ̂_g as seen from a typical unit's own slopes.

        An error in the first step moves those slopes and the centres together, and so mostly cancels.
        """
        units = self._likelihood.data.approximation
        roots = units.precision_roots.reshape(units.z_scores.size, -1)
        shift = units.on_common.transposed_times(np.linalg.pinv(roots).reshape(-1, *units.z_scores.shape))
        return SLOPE_ERROR_WEIGHT * self._rivals.for_set(self._of_centres(shift @ self._first_step.axes))

    def _of_centres(self, on_common: Floats) -> Floats:
        """The local covariance of each θ_g plus ``on_common`` times the first step's parameters, as (groups, p, p)."""
        n_groups, p = self._likelihood.at.centres.shape
        return diagonal_blocks(self._local(np.eye(n_groups * p), np.tile(on_common, (n_groups, 1))), n_groups)

    def _on_parameters(self, on_centres: Floats, on_common: Floats) -> tuple[Floats, Floats]:
        """The coefficients on the likelihood's parameters, and on the directions that move no unit's estimates."""
        axes = self._first_step.axes
        centres, _, common, _ = self._likelihood.at.slices
        weights = np.zeros((len(on_centres), len(self.inverse_information)))
        weights[:, centres] = on_centres
        weights[:, common] = on_common @ axes.T
        return weights, on_common - weights[:, common] @ axes

    def _influence(self, weights: Floats, rest: Floats) -> Floats:
        """The ``rest`` rests on the first step alone."""
        axes, first_scores, dispersion = self._first_step
        directions = self.inverse_information @ weights.T
        on_first_scores = axes.T @ directions[self._likelihood.at.slices[2]] + dispersion * rest.T
        influence = self._derivatives.scores_along(directions)
        for units, scores in first_scores.parts(len(weights)):
            influence[units] += scores.times(on_first_scores)[:, 0]
        return influence

    def _local(self, on_centres: Floats, on_common: Floats) -> Floats:
        weights, rest = self._on_parameters(on_centres, on_common)
        model = weights @ self.inverse_information @ weights.T + self._first_step.dispersion * rest @ rest.T
        influence = self.influence(on_centres, on_common)
        n_units = len(influence)
        sandwich = influence.T @ influence * n_units / max(n_units - len(self._likelihood.at.centres), 1)
        return _larger(model, sandwich)


@dataclass(frozen=True, eq=False)
class CentreErrors:
    """The mixture's errors in the user's coefficients, whose t tests have ``df`` degrees of freedom.

    ``on_centres`` and ``on_common`` are those coefficients' derivatives in θ and in the first step's parameters.
    Each group has ``n_slopes`` of them, and any common ones follow.
    """

    uncertainty: Uncertainty
    on_centres: Floats
    on_common: Floats
    n_slopes: int
    df: float

    @classmethod
    def of_centres(cls, uncertainty: Uncertainty, to_user: Floats, df: float) -> CentreErrors:
        """Where there is no first step, and each group's coefficients are ``to_user`` times its centre."""
        on_centres = np.kron(np.eye(uncertainty.n_groups), to_user)
        return cls(uncertainty, on_centres, np.zeros((len(on_centres), 0)), len(to_user), df)

    def covariance(self) -> Floats:
        return self.uncertainty.of(self.on_centres, self.on_common)

    def model_covariance(self) -> Floats:
        """From the information on θ alone, which trusts the units' variances."""
        size = self.on_centres.shape[1]
        return np.asarray(self.on_centres @ self.uncertainty.inverse_information[:size, :size] @ self.on_centres.T)

    def influence(self) -> Floats:
        """Each unit's share in the error of the coefficients, as (units, coefficients)."""
        return self.uncertainty.influence(self.on_centres, self.on_common)

    def widening(self) -> Floats:
        """The covariance that other maxima add to the groups' slopes."""
        return self.uncertainty.beyond_local(self.on_centres[: self.uncertainty.n_groups * self.n_slopes])


def local_covariance(likelihood: Likelihood) -> Floats:
    """The local form of :class:`Uncertainty` for all of ``Parameters.vector``, where there is no first step."""
    return local_errors(Derivatives(likelihood))[0]


def local_errors(derivatives: Derivatives) -> tuple[Floats, Floats]:
    """That covariance, and each unit's share in the error as (units, parameters)."""
    model = _inverse_information(derivatives)
    influence = derivatives.scores_along(model)
    return _larger(model, influence.T @ influence), influence


def _inverse_information(derivatives: Derivatives) -> Floats:
    """Zero for the entries of Σ that are 0, and for the logit that fixes their level."""
    information = derivatives.information
    free = derivatives.at.free(~derivatives.at.spread.on_bound)
    scale = derivatives.scale[free] ** -0.5
    scaled = information[np.ix_(free, free)] * scale * scale[:, None]
    if is_positive_definite(scaled - _LEAST_INFORMATION * np.eye(len(scaled))):
        scaled_inverse = np.linalg.inv(scaled)
    else:
        values, vectors = np.linalg.eigh(scaled)
        scaled_inverse = vectors / np.maximum(values, _LEAST_INFORMATION) @ vectors.T
    inverse = np.zeros_like(information)
    inverse[np.ix_(free, free)] = scaled_inverse * scale * scale[:, None]
    return inverse


def _larger(first: Floats, second: Floats) -> Floats:
    """On the axes that make both matrices diagonal, the larger of their variances."""
    size = np.sqrt(np.diag(first + second))
    scale = np.outer(*[np.where(size > 0, size, 1.0)] * 2)
    total = (first + second) / scale
    whiten = inverse_roots(total)
    shares, axes = np.linalg.eigh(whiten @ (second / scale) @ whiten.T)
    root = total @ whiten.T @ axes
    return np.asarray(root * np.maximum(shares, 1 - shares) @ root.T * scale)
