"""The test of a unit's membership by the signed root of its likelihood ratio.

Against the rival h, the unit's slopes run along the line θ_g + t·(θ_h − θ_g), and

    r(g,h) = sign(t̂)·√(2·[ℓ(t̂) − ℓ(0)] / φ_i)

Unlike a Wald statistic, it stays near normal where the unit's own estimate is far out or infinite. ℓ is known with its
slope and curvature at t = 0 and 1. Between them it is interpolated by a cubic, and beyond them by a parabola, which
understates a likelihood that rises without end.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpanel._typing import Floats
from gpanel.glm.sorting import UnitEvidence
from gpanel.linalg import TINY

_SAME_FIT = 1e-12  # groups that a unit sees as closer than this, in squared standard errors, are one to it


class PairTests(NamedTuple):
    """r, its variance and degrees of freedom, as (units, groups, rivals). A variance of 0 marks no evidence."""

    roots: Floats
    variances: Floats
    df: Floats


def signed_roots(units: UnitEvidence, centres: Floats, spread: Floats, centre_errors: Floats) -> PairTests:
    """The variance is 1, plus what Σ and the error S_g of the centre add to that of t̂."""
    factors, df = units.dispersion
    n_units, n_groups = len(factors), len(centres)
    expansions = [units.likelihoods.expand(np.tile(centre, (n_units, 1))) for centre in centres]
    roots, variances = np.zeros((2, n_units, n_groups, n_groups))
    for g, h in zip(*np.nonzero(~np.eye(n_groups, dtype=bool)), strict=True):
        own, rival = expansions[g], expansions[h]
        gap = centres[h] - centres[g]
        slopes = (own.scores @ gap, rival.scores @ gap)
        curvatures = (own.information @ gap @ gap, rival.information @ gap @ gap)
        gains = _gain(rival.values - own.values, slopes, curvatures)
        roots[:, g, h] = np.sign(slopes[0]) * np.sqrt(2 * gains / factors)
        response = own.information @ gap
        added = np.einsum("ia,ab,ib->i", response, spread + centre_errors[g], response) / (
            curvatures[0] * factors + TINY
        )
        variances[:, g, h] = (1 + added) * (curvatures[0] > _SAME_FIT * factors)
    # Only φ_i is estimated from the unit's few rows (Satterthwaite 1946).
    share = 1 / np.maximum(variances, 1.0)
    return PairTests(
        roots, variances, 1 / (share**2 / df[:, None, None] + (1 - share) ** 2 / max(n_units - n_groups, 1))
    )


def _gain(rise: Floats, slopes: tuple[Floats, Floats], curvatures: tuple[Floats, Floats]) -> Floats:
    """max ℓ(t) − ℓ(0), from ℓ(1) − ℓ(0) and the derivatives at both ends."""
    first, last = slopes
    squared, cubed = 3 * rise - 2 * first - last, first + last - 2 * rise
    peak = (first / (np.sqrt((squared**2 - 3 * cubed * first).clip(0)) - squared).clip(TINY)).clip(0, 1)
    between = peak * (first + peak * (squared + peak * cubed))
    beyond = rise + last**2 / (2 * curvatures[1] + TINY)
    before = first**2 / (2 * curvatures[0] + TINY)
    return np.asarray(np.select([first <= 0, last >= 0], [before, beyond], between).clip(0))
