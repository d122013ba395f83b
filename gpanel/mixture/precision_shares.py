"""Shares that depend on how precise a unit's estimates are.

A mixture with constant shares takes a unit's group to be unrelated to its V_i. If one group has the noisier outcome,
or the steadier regressors, a noisy unit is more likely in that group than the shares say. Its probabilities are then
wrong, and so is every mean that is weighted by them. So the shares get a logit in one measure of V_i:

    π_ig ∝ exp(β_g + λ_g·z_i),    z_i = log Σ_a V_i⁻¹[a, a] / mean_j V_j⁻¹[a, a]
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from gpanel._typing import Floats
from gpanel.linalg import TINY
from gpanel.mixture.newton import Optimum
from gpanel.mixture.parameters import Parameters, Shares
from gpanel.mixture.search import with_exact_ties
from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.tuning import FARTHEST_PRECISION, LEAST_PRECISION_VARIATION, PRECISION_SHARES_LEVEL


def log_precisions(
    units: UnitEstimates, directions: Floats | None = None, n_fitted: int | None = None
) -> Floats | None:
    """z, standardised over the first ``n_fitted`` units or all. It is None if they are all equally precise.

    The rows of ``directions`` are the slopes a to use; by default, all. A unit that knows none of them gets 0.
    """
    roots = units.precision_roots if directions is None else units.precision_roots @ directions.T
    diagonals = (roots**2).sum(axis=1)
    sizes = (diagonals / (diagonals[:n_fitted].mean(axis=0) + TINY)).sum(axis=1)
    known = sizes > TINY
    logs = np.log(sizes + TINY)
    reference = logs[:n_fitted][known[:n_fitted]]
    if not len(reference) or reference.std() < LEAST_PRECISION_VARIATION:
        return None
    return np.where(known, (logs - reference.mean()) / reference.std(), 0.0).clip(
        -FARTHEST_PRECISION, FARTHEST_PRECISION
    )


def shares_at(logits: Floats, z: Floats) -> Shares:
    return Shares(logits, np.vstack([np.ones(len(z)), z]))


def with_precision_shares(constant: Optimum, z: Floats | None, climb_from: Callable[[Parameters], Optimum]) -> Optimum:
    """The maximum with λ free if the likelihood ratio rejects λ = 0, and otherwise the ``constant`` one."""
    at = constant.at
    n_groups = len(at.centres)
    if z is None or len(np.unique(at.centres, axis=0)) < n_groups:
        return constant
    logits = np.column_stack([at.shares.logits, np.zeros(n_groups)])
    free = climb_from(replace(at, shares=shares_at(logits, z)))
    is_needed = 2 * (free.objective - constant.objective) > special.chdtri(n_groups - 1, PRECISION_SHARES_LEVEL)
    has_distinct_groups = with_exact_ties(free.likelihood) is free.likelihood
    if is_needed and has_distinct_groups and free.converged:
        return Optimum(free.likelihood, constant.converged)
    return constant
