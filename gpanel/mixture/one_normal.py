"""One normal law for all units' slopes, fitted by EM. It gives each unit a first guess that needs no groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import with_ridge

EM_ROUNDS = 15  # where slopes are equal, their fitted variance is then a fifteenth of a unit's sampling variance


class OneNormal(NamedTuple):
    """Its mean and precision, and each unit's posterior mean."""

    mean: Floats
    precision: Floats
    posterior_means: Floats

    @classmethod
    def start(cls, precisions: Floats) -> OneNormal:
        """As wide as the error of a typical unit, from each V_i⁻¹."""
        return cls(np.zeros(precisions.shape[1]), with_ridge(precisions.mean(axis=0)), np.zeros(precisions.shape[:2]))

    def updated(self, precisions: Floats, moments: Floats) -> OneNormal:
        """After one step, from each V_i⁻¹ and V_i⁻¹·b_i."""
        variances = np.linalg.inv(precisions + self.precision)
        means = np.einsum("iab,ib->ia", variances, moments + self.precision @ self.mean)
        deviations = means - means.mean(axis=0)
        precision = np.linalg.inv(variances.mean(axis=0) + deviations.T @ deviations / len(means))
        return OneNormal(means.mean(axis=0), precision, means)
