"""What the mixture's confidence set allows for besides a unit's own noise: the errors in Σ̂ and in θ̂.

Local standard errors are too small where groups overlap, since quite different centres then fit about as well.
And a set must hold far into the tails, for all units at once. So both allowances come from the fit with Σ free,
whatever the BIC chose, and both are generous. The multipliers were chosen on the development designs of
docs/procedures.md. They cost little where groups are large and well apart.
"""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats
from gpanel.mixture.covariance import Uncertainty
from gpanel.mixture.likelihood import Likelihood, Observations
from gpanel.mixture.result import Allowance

SPREAD_ERRORS = 1.5  # standard errors by which Σ̂ is raised
REFIT_WEIGHT = 2.0  # of the refits' mean squared distance, in S_g

_BOUND_STEPS = 4  # the standard error of Σ̂ grows with Σ, and the bound is its fixed point


def set_allowance(uncertainty: Uncertainty, with_spread: Likelihood, refit_error: Floats) -> Allowance:
    at = uncertainty.likelihood.at
    scale = uncertainty.data.units.scale
    slope_error = uncertainty.of_distances() + REFIT_WEIGHT * refit_error
    spread = _upper_spread(with_spread.data, np.maximum(with_spread.at.spread, at.spread))
    return Allowance(spread / scale**2, slope_error / np.outer(scale, scale))


def _upper_spread(data: Observations, estimate: Floats) -> Floats:
    """The Σ that lies ``SPREAD_ERRORS`` of its own standard errors above the estimate."""
    upper = estimate
    for _ in range(_BOUND_STEPS):
        columns = data.standardised(upper, 0 * data.information).columns
        information = (np.einsum("bai,bai->bi", columns, columns) ** 2).sum(axis=1) / 2
        upper = estimate + SPREAD_ERRORS / np.sqrt(information)
    return upper
