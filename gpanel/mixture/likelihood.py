"""The likelihood Π_i max{Σ_g π_ig·f_i(θ_g, Σ, γ), floor_i}, for any density f_i of a unit's data.

A unit at its floor is an outlier: no group describes it, and it has no say in the parameters.

:class:`Observations` is all that the mixture asks of a model. :class:`UnitEstimates` is one for estimates with a
precision; a model with another likelihood supplies its own. Arrays have the units on their last axis.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Protocol

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.mixture.parameters import Parameters, Spread
from gpanel.mixture.unit_estimates import UnitEstimates

_MOST_WEIGHTS = 500_000  # that are worked on at once


class Observations(Protocol):
    """The units' data. ``approximation`` gives the search its starts, and the set its variances."""

    @property
    def approximation(self) -> UnitEstimates: ...

    def __len__(self) -> int: ...

    def densities(self, at: Parameters) -> Densities: ...


class Explorable(Observations, Protocol):
    """Observations that are cheap enough for a search from many starts."""

    def sample(self, size: int) -> Explorable: ...


class Densities(Protocol):
    """``logs`` is log f_i in each group, as (groups, units), and ``floors`` the least that a unit's can count for.

    Terms that no parameter moves may be left out of both. ``rest`` sums those, and any that belong to no unit.
    """

    logs: Floats
    distances: Floats  # q, or a deviance
    rest: float

    @property
    def floors(self) -> Floats: ...

    def derivatives(self, probabilities: Floats, in_spread: bool = True) -> DensityDerivatives:
        """Unless ``in_spread``, σ is left out of ψ."""


class DensityDerivatives(Protocol):
    """In ψ = (θ, σ, γ), with σ the weights of the spread's axes, given probabilities p_ig that are 0 for outliers.

    By Louis (1982), a unit's Hessian is the posterior mean of its Hessians in each group, plus the posterior variance
    of its scores. ``scale`` is about the diagonal that ``information`` would have if memberships were known.
    """

    @property
    def gradient(self) -> Floats: ...

    @property
    def information(self) -> Floats: ...

    @property
    def scale(self) -> Floats: ...

    def scores_along(self, directions: Floats) -> Floats:
        """Each unit's score times ``directions`` (ψ, count), as (units, count)."""

    def weighted_scores(self, weights: Floats) -> Floats:
        """Σ_i Σ_g weight_ig·(the unit's score in group g), for ``weights`` (count, groups, units); as (count, ψ)."""

    def of_probabilities(self, weights: Floats) -> Floats:
        """The gradient of Σ_i weight_i·p_ig, as (groups, ψ)."""


class Likelihood:
    """The likelihood at one point, with the units' posterior ``probabilities`` as (groups, units).

    ``objective`` adds the prior on the shares to ``log_likelihood``, and is what the fit maximises.
    """

    def __init__(self, data: Observations, at: Parameters) -> None:
        self.data = data
        self.at = at
        self.densities = data.densities(at)
        joint = at.shares.logs + self.densities.logs
        largest = joint.max(axis=0)
        self.probabilities = np.exp(joint - largest)
        totals = self.probabilities.sum(axis=0)
        self.probabilities /= totals
        by_unit = largest + np.log(totals)
        self.outliers = by_unit < self.densities.floors
        self.log_likelihood = float(np.maximum(by_unit, self.densities.floors).sum() + self.densities.rest)
        self.objective = self.log_likelihood + at.shares.log_prior

    @cached_property
    def group_sizes(self) -> Ints:
        """The informative units, other than outliers, for which each group is the most probable."""
        counted = (self.data.approximation.rank > 0) & ~self.outliers
        return np.bincount(self.probabilities.argmax(axis=0)[counted], minlength=len(self.probabilities))

    @cached_property
    def total_precision(self) -> Floats:
        """Σ_i (V_i + Σ)⁻¹."""
        columns = self.data.approximation.standardised(self.at.spread.matrix, np.zeros(0)).columns
        flat = columns.reshape(len(columns), -1)
        return flat @ flat.T


class Derivatives:
    """Those of the objective, in the order of ``Parameters.vector``. Unless ``in_spread``, ``at`` has no Σ."""

    def __init__(self, likelihood: Likelihood, in_spread: bool = True) -> None:
        self.at = likelihood.at if in_spread else replace(likelihood.at, spread=Spread(np.zeros(0)))
        self._likelihood = likelihood
        self.n_units = len(likelihood.data)
        self._probabilities = likelihood.probabilities * ~likelihood.outliers
        self._of_densities = likelihood.densities.derivatives(self._probabilities, in_spread)
        self.gradient = np.concatenate([self._of_densities.gradient, self.at.shares.gradient(self._probabilities)])
        self._spread = self.at.slices[1]
        self._chain_rule = self.at.spread.chain_rule(self.gradient[self._spread])
        if self._chain_rule is not None:
            self.gradient[self._spread] = self.gradient[self._spread] @ self._chain_rule[0]

    @cached_property
    def information(self) -> Floats:
        """The observed information. The score in β_g is Σ_i (p_ig − π_ig)·z_i, so ψ moves it only through p_ig."""
        logits = self.at.slices[3]
        others = slice(0, logits.start)
        by_covariate = [self._of_densities.of_probabilities(z) for z in self.at.shares.covariates]
        information = np.empty((logits.stop, logits.stop))
        information[others, others] = self._of_densities.information
        information[logits, others] = -np.stack(by_covariate, axis=1).reshape(-1, logits.start)
        information[others, logits] = information[logits, others].T
        information[logits, logits] = self.at.shares.information(self._probabilities)
        if self._chain_rule is not None:
            jacobian, hessian = self._chain_rule
            information[self._spread] = jacobian.T @ information[self._spread]
            information[:, self._spread] = information[:, self._spread] @ jacobian
            information[self._spread, self._spread] -= hessian
        return information

    @cached_property
    def scale(self) -> Floats:
        """About each parameter's information if memberships were known."""
        scale = np.concatenate([self._of_densities.scale, self.at.shares.scale(self._probabilities)])
        scale[self._spread] = self.at.spread.scale(scale[self._spread], self.n_units)
        return scale

    def of_expectations(self, values: Iterable[Floats]) -> Floats:
        """The gradient of Σ_i Σ_g p_ig·v_ig for each of ``values`` (groups, units), as (count, parameters).

        It is Σ_i Σ_g p_ig·(v_ig − v̄_i) times the unit's score in group g.
        """
        values = iter(values)
        step = max(_MOST_WEIGHTS // self._probabilities.size, 1)
        gradients = []
        while batch := list(islice(values, step)):
            gradients.append(self._of_expectations(np.array(batch)))
        return np.vstack(gradients)

    def _of_expectations(self, values: Floats) -> Floats:
        probabilities = self._likelihood.probabilities
        weights = probabilities * (values - np.einsum("gi,kgi->ki", probabilities, values)[:, None])
        others = self._of_densities.weighted_scores(weights)
        if self._chain_rule is not None:
            others[:, self._spread] = others[:, self._spread] @ self._chain_rule[0]
        covariates = np.broadcast_to(self.at.shares.covariates, (len(self.at.shares.covariates), self.n_units))
        # A unit's weights sum to 0, so its shares drop out of the score in their logits.
        return np.hstack([others, (weights @ covariates.T).reshape(len(weights), -1)])

    def scores_along(self, directions: Floats) -> Floats:
        """Each unit's score times ``directions`` (parameters, count), as (units, count)."""
        others, logits = np.split(directions.copy(), [self.at.slices[3].start])
        if self._chain_rule is not None:
            others[self._spread] = self._chain_rule[0] @ others[self._spread]
        return self._of_densities.scores_along(others) + self.at.shares.scores(self._probabilities).T @ logits
