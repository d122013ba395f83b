"""The likelihood Π_i Σ_g π_ig·f_i(θ_g, Σ, γ), for any density f_i of a unit's data.

:class:`Observations` is all that the mixture asks of a model. :class:`UnitEstimates` is one for estimates with a
precision; a model with another likelihood supplies its own. Arrays have the units on their last axis.
"""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np

from gpanel._typing import Floats
from gpanel.mixture.estimates import UnitEstimates
from gpanel.mixture.parameters import Parameters


class Observations(Protocol):
    """The units' data. ``approximation`` gives the search its starts, and the set its variances."""

    @property
    def approximation(self) -> UnitEstimates: ...

    def __len__(self) -> int: ...

    def densities(self, at: Parameters) -> Densities: ...

    def sample(self, size: int) -> Observations: ...


class Densities(Protocol):
    """``logs`` is log f_i in each group, as (groups, units), less terms that involve no group. ``rest`` sums those."""

    logs: Floats
    rest: float

    def derivatives(self, probabilities: Floats) -> DensityDerivatives: ...


class DensityDerivatives(Protocol):
    """In ψ = (θ, Σ, γ), given the units' probabilities p_ig.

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
        self.log_likelihood = float((largest + np.log(totals)).sum() + self.densities.rest)
        self.objective = self.log_likelihood + at.shares.log_prior


class Derivatives:
    """Those of the objective, in the order of ``Parameters.vector``."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.at = likelihood.at
        self.n_units = len(likelihood.data)
        self._probabilities = likelihood.probabilities
        self._of_densities = likelihood.densities.derivatives(self._probabilities)
        gradient, self._on_shares, self._share_scale = self.at.shares.derivatives(self._probabilities)
        self.gradient = np.concatenate([self._of_densities.gradient, gradient])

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
        information[logits, logits] = self._on_shares
        return information

    @cached_property
    def scale(self) -> Floats:
        """About each parameter's information if memberships were known."""
        return np.concatenate([self._of_densities.scale, self._share_scale])

    def scores_along(self, directions: Floats) -> Floats:
        """Each unit's score times ``directions`` (parameters, count), as (units, count)."""
        logits = self.at.slices[3]
        on_shares = self.at.shares.scores(self._probabilities).T @ directions[logits]
        return np.asarray(self._of_densities.scores_along(directions[: logits.start]) + on_shares)
