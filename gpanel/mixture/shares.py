"""The groups' shares, as a multinomial logit: π_ig ∝ exp(z_i'β_g) for a unit's covariates z_i."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.tuning import PRIOR_UNITS


@dataclass(frozen=True, eq=False)
class Shares:
    """β as (groups, k), and z as (k, units). By default z is one constant, so that all units have the same shares.

    The prior adds ``PRIOR_UNITS`` to each group, spread evenly over the units' covariates.
    """

    logits: Floats
    covariates: Floats = field(default_factory=lambda: np.ones((1, 1)))

    @classmethod
    def constant(cls, shares: Floats) -> Shares:
        return cls(np.log(shares)[:, None])

    @cached_property
    def logs(self) -> Floats:
        """log π, as (groups, units), or (groups, 1) without covariates."""
        index = self.logits @ self.covariates
        return np.asarray(index - np.logaddexp.reduce(index))

    @property
    def vary(self) -> bool:
        return len(self.covariates) > 1

    @property
    def mean_logs(self) -> Floats:
        return np.asarray(self.logs.mean(axis=1))

    def tilts(self, units: Ints | slice = slice(None)) -> Floats | None:
        """log π less its mean over all units, as (groups, ``units``); None if they all have the same shares."""
        return self.logs[:, units] - self.mean_logs[:, None] if self.vary else None

    @property
    def log_prior(self) -> float:
        return PRIOR_UNITS * float((self.mean_logs + np.log(len(self.logits))).sum())

    def scores(self, probabilities: Floats) -> Floats:
        """Each unit's score in β, (p_i − π_i) ⊗ z_i, as (parameters, units). An outlier has no probabilities."""
        residuals = probabilities - probabilities.sum(axis=0) * np.exp(self.logs)
        return (residuals[:, None] * self.covariates).reshape(self.logits.size, -1)

    def gradient(self, probabilities: Floats) -> Floats:
        counts = self._counts(probabilities)
        return np.asarray((counts - counts.sum(axis=0) * np.exp(self.logs)) @ self.covariates.T).ravel()

    def information(self, probabilities: Floats) -> Floats:
        """What known memberships would give, less the posterior variance of the scores."""
        z_by_unit = np.broadcast_to(self.covariates, (len(self.covariates), probabilities.shape[1]))
        roots = np.sqrt(self._counts(probabilities).sum(axis=0))
        complete = multinomial_variance(np.exp(self.logs), roots * self.covariates)
        return complete - multinomial_variance(probabilities, z_by_unit)

    def scale(self, probabilities: Floats) -> Floats:
        return np.asarray(self._counts(probabilities) @ self.covariates.T**2).ravel()

    def _counts(self, probabilities: Floats) -> Floats:
        """The units in each group at each column of z, with those of the prior."""
        n_columns = self.covariates.shape[1]
        return probabilities.reshape(len(probabilities), n_columns, -1).sum(axis=2) + PRIOR_UNITS / n_columns


def multinomial_variance(probabilities: Floats, z: Floats) -> Floats:
    """Σ_i (diag p_i − p_i·p_i') ⊗ z_i·z_i'."""
    weighted = probabilities[:, None] * z
    flat = weighted.reshape(-1, z.shape[1])
    own = np.eye(len(weighted))[:, None, :, None] * (weighted @ z.T)[:, :, None]
    return np.asarray(own.reshape(len(flat), -1) - flat @ flat.T)
