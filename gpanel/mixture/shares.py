"""The groups' shares, as a multinomial logit: π_ig ∝ exp(z_i'β_g) for a unit's covariates z_i."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gpanel._typing import Floats
from gpanel.tuning import PRIOR_UNITS


@dataclass(frozen=True, eq=False)
class Shares:
    """β as (groups, k), and z as (k, units). By default z is one constant, so that all units have the same shares.

    The prior adds ``PRIOR_UNITS`` to each group, spread evenly over the units' covariates.
    """

    logits: Floats
    covariates: Floats = field(default_factory=lambda: np.ones((1, 1)))

    @cached_property
    def logs(self) -> Floats:
        """log π, as (groups, units), or (groups, 1) without covariates."""
        index = self.logits @ self.covariates
        return np.asarray(index - np.logaddexp.reduce(index))

    @property
    def log_prior(self) -> float:
        return PRIOR_UNITS * float((self.logs.mean(axis=1) + np.log(len(self.logits))).sum())

    def derivatives(self, probabilities: Floats) -> tuple[Floats, Floats, Floats]:
        """The gradient in β, its observed information, and the diagonal that known memberships would give that."""
        n_groups, n_units = probabilities.shape
        shares = np.exp(self.logs)
        z = self.covariates
        z_by_unit = np.broadcast_to(z, (len(z), n_units))
        n_counted = (n_units + PRIOR_UNITS * n_groups) / z.shape[1]  # for each column of z
        counts = probabilities + PRIOR_UNITS / n_units
        gradient = counts @ z_by_unit.T - n_counted * shares @ z.T
        information = n_counted * _multinomial_variance(shares, z) - _multinomial_variance(probabilities, z_by_unit)
        return gradient.ravel(), information, (counts @ z_by_unit.T**2).ravel()

    def scores(self, probabilities: Floats) -> Floats:
        """Each unit's score in β, (p_i − π_i) ⊗ z_i, as (parameters, units)."""
        return ((probabilities - np.exp(self.logs))[:, None] * self.covariates).reshape(self.logits.size, -1)


def _multinomial_variance(probabilities: Floats, z: Floats) -> Floats:
    """Σ_i (diag p_i − p_i·p_i') ⊗ z_i·z_i'."""
    weighted = probabilities[:, None] * z
    flat = weighted.reshape(-1, z.shape[1])
    own = np.eye(len(weighted))[:, None, :, None] * (weighted @ z.T)[:, :, None]
    return np.asarray(own.reshape(len(flat), -1) - flat @ flat.T)
