"""The errors in θ̂ and Σ̂ that local standard errors miss.

Where groups overlap, quite different centres fit about as well. And a set must hold far into the tails, for all units
at once. So both allowances come from the fit with Σ free, whatever the BIC chose.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from gpanel._typing import Floats
from gpanel.mixture.em import ExpectationMaximisation
from gpanel.mixture.estimates import UnitEstimates
from gpanel.mixture.likelihood import Likelihood
from gpanel.tuning import REFITS, SPREAD_ERRORS

_FRESH_STARTS = 2  # for each refit, besides the estimate itself
_EM_STEPS = 20
_BOUND_STEPS = 4  # the standard error of Σ̂ grows with Σ, and the bound is its fixed point


def refit_error(centres: Floats, fit: Likelihood, rng: np.random.Generator) -> Floats:
    """The mean squared distance of each of ``centres`` from its match in refits of ``fit``, as (groups, p, p).

    This is Newton and Raftery's (1994) weighted likelihood bootstrap. Each refit also tries fresh starts, so it can
    end at another local maximum.
    """
    n_groups = len(centres)
    em = ExpectationMaximisation(fit.data.approximation, fit.at)
    counts = np.tile(rng.standard_exponential((REFITS, em.n_units)), (1 + _FRESH_STARTS, 1))
    starts = np.concatenate([np.tile(fit.at.centres, (REFITS, 1, 1)), em.seeds(REFITS * _FRESH_STARTS, n_groups, rng)])
    ends, _, values = em.run(starts, np.full(starts.shape[:2], -np.log(n_groups)), _EM_STEPS, counts)
    best = ends[values.reshape(-1, REFITS).argmax(axis=0) * REFITS + np.arange(REFITS)]

    precision = np.quantile(np.einsum("iaa->ia", em.precision), 0.75, axis=0)

    def matched(others: Floats) -> Floats:
        return others[linear_sum_assignment((centres[:, None] - others) ** 2 @ precision)[1]]

    # Refits on a sample of a large panel scatter more widely than refits on all units would.
    own = matched(fit.at.centres)
    shrink = np.sqrt(em.n_units / len(fit.data))
    gaps = centres - own + shrink * (own - np.array([matched(refit) for refit in best]))
    return np.asarray(np.einsum("rga,rgb->gab", gaps, gaps) / REFITS)


def upper_spread(data: UnitEstimates, estimate: Floats) -> Floats:
    """The Σ that lies ``SPREAD_ERRORS`` of its own standard errors above the estimate."""
    upper = estimate
    for _ in range(_BOUND_STEPS):
        columns = data.standardised(upper, np.zeros(0)).columns
        information = (np.einsum("bai,bai->bi", columns, columns) ** 2).sum(axis=1) / 2
        upper = estimate + SPREAD_ERRORS / np.sqrt(information)
    return upper
