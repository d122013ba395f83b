"""How far the estimated group slopes may be from the true ones, misclassification included.

Least squares pushes the slopes of overlapping groups apart, and its conditional standard errors do not
show it. A unit's own slopes are about normal around its group's, so together the units form a mixture,
whose maximum likelihood has no such bias. One Newton step estimates the distance to that maximum. The
observed information, which is what known memberships would give less what their uncertainty takes away
(Louis 1982), gives the maximum's variance. With b the step and I that information, the bound is

    S = 2(bb' + I⁻¹).

It enters the term W of the adjusted variance in docs/method.md, and is no part of Dzemski and Okui's procedure.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from gpanel._typing import Floats, Ints
from gpanel.linalg import inverse_roots

# Where groups overlap entirely the information vanishes, and the quadratic approximation means nothing.
# At most this share of it is taken to be missing.
MOST_MISSING = 0.9

_NO_INFORMATION = 1e-200  # information has no fixed scale, so the absolute floor only catches zeros


def slope_error(loadings: Floats, misfits: Floats, labels: Ints) -> Floats:
    """S_g, a bound on the mean squared error matrix of each group's slopes.

    Parameters
    ----------
    loadings : (units, p, p)
        L_i. A change b in the slopes lowers unit i's misfits by L_i b.
    misfits : (units, groups, p)
        m_ig, which would be standard normal for a unit's true group at the true slopes.
    labels : (units,)
        The estimated memberships.

    Returns
    -------
    (groups, p, p)
        0 for an empty group.
    """
    n_units, n_groups, p = misfits.shape
    chances = _membership_chances(misfits, labels)
    roots = inverse_roots(_complete_information(loadings, chances), _NO_INFORMATION)

    # The score of unit i in group g is s_ig = L_i'm_ig. In the coordinates of ``roots``, used from here
    # on, the information under known memberships is the identity. Both arrays are (groups, p, units).
    scores = roots @ (misfits @ loadings).transpose(1, 2, 0)
    expected_scores = chances.T[:, None] * scores

    variance = _inverse_observed_information(scores, expected_scores)
    gradient = expected_scores.reshape(-1, n_units).sum(axis=1)
    newton_step = variance @ gradient
    second_moment = (variance + np.outer(newton_step, newton_step)).reshape(n_groups, p, n_groups, p)
    groups = np.arange(n_groups)
    diagonal_blocks = second_moment[groups, :, groups]
    # The two errors are correlated in an unknown way, and (a + b)² ≤ 2a² + 2b².
    bound = 2 * diagonal_blocks
    return roots.transpose(0, 2, 1) @ bound @ roots


def _membership_chances(misfits: Floats, labels: Ints) -> Floats:
    """The posterior π_ig ∝ (the size of group g) · exp(−‖m_ig‖²/2), as (units, groups)."""
    sizes = np.bincount(labels, minlength=misfits.shape[1])
    log_prior = np.where(sizes > 0, np.log(np.maximum(sizes, 1)), -np.inf)
    return softmax(log_prior - (misfits**2).sum(axis=2) / 2, axis=1)


def _complete_information(loadings: Floats, chances: Floats) -> Floats:
    """Σ_i π_ig L_i'L_i, the information that known memberships would give, as (groups, p, p)."""
    n_units, _, p = loadings.shape
    unit_information = (loadings.transpose(0, 2, 1) @ loadings).reshape(n_units, -1)
    return (chances.T @ unit_information).reshape(chances.shape[1], p, p)


def _inverse_observed_information(scores: Floats, expected_scores: Floats) -> Floats:
    """I⁻¹ for all groups' slopes together, as (groups · p, groups · p), from s_ig and π_ig s_ig.

    I is the identity less the missing information, which is the variance of the score over the unknown
    memberships (Louis 1982): Σ_i (E s_i s_i' − E s_i E s_i').
    """
    # A unit is in one group at a time, so E s_i s_i' is block-diagonal.
    mean_square = block_diag(*(expected_scores @ scores.transpose(0, 2, 1)))
    means = expected_scores.reshape(-1, scores.shape[2])
    missing_shares, axes = np.linalg.eigh(mean_square - means @ means.T)
    observed_shares = 1 - np.clip(missing_shares, 0.0, MOST_MISSING)
    return (axes / observed_shares) @ axes.T
