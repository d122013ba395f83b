"""Shrinking the units' sandwich variances and noise levels towards what they have in common."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from gpanel._typing import Bools, Floats
from gpanel.tuning import LEAST_SHARED_RATIO, LEAST_UNITS_TO_POOL, MODERATION_ROUNDS

_LEAST_SAMPLING = 1e-3  # of a ratio's relative variance, so that no unit's weight is unbounded


# Shrinking the units' sandwich variances towards what they have in common.
#
# A sandwich from a short series is right on average but very noisy, and its few degrees of freedom make sets wide.
# The working model's variance is precise but may be wrong. Their ratio can be learnt from all units together: what
# they share is kept in full, and a unit's own departure only as far as units differ by more than sampling error.
# This is empirical Bayes, like Smyth's (2004) moderated variances. Where units differ widely, the sandwich remains.


class Moderated(NamedTuple):
    """The moderated excess, and its errors. Each error is half a relative variance, and so adds to 1/ν."""

    excess: Floats
    own_error: Floats  # independent across units
    pooling_error: float  # the same error in all units


def moderate(
    excess: Floats, sampling: Floats, measured: Bools, n_entities: Floats, keeps_own: bool = True
) -> Moderated:
    """Keep what the units' excesses share, and shrink each one's departure from it.

    Parameters
    ----------
    excess : (units, p, p)
        Each sandwich over its mean under the working model, less 1. It has mean zero if that model is right.
    sampling : (units, p)
        Half the relative variance of its diagonal, 1/ν, from sampling alone.
    measured : (units, p)
        Whether a unit has an excess for that regressor.
    n_entities : (units,)
        Shocks that entities share raise the excess in proportion to their number.
    keeps_own : bool
        If False, only what the units share is kept.
    """
    if not measured.any():
        return Moderated(np.zeros_like(excess), np.zeros(len(excess)), 0.0)
    sampling = np.maximum(sampling, _LEAST_SAMPLING)
    information = np.where(measured, 1 / sampling, 0.0)
    shared = _shared_excess(excess, information, n_entities)
    ratio = np.maximum(1 + np.einsum("iaa->ia", shared), LEAST_SHARED_RATIO)
    departures = np.einsum("iaa->ia", excess - shared) / ratio
    between_units = max(float(np.mean((departures**2 / 2 - sampling)[measured])), 0.0) * keeps_own

    unit_sampling = np.where(measured, sampling, 0.0).sum(axis=1) / np.maximum(measured.sum(axis=1), 1)
    own_share = between_units / (between_units + np.maximum(unit_sampling, _LEAST_SAMPLING)) * measured.any(axis=1)
    both = measured[:, :, None] & measured[:, None]
    moderated = shared + own_share[:, None, None] * np.where(both, excess - shared, 0.0)
    pooling_error = float(excess.shape[1] / information.sum())
    return Moderated(moderated, (1 - own_share) * between_units, pooling_error)


def _shared_excess(excess: Floats, information: Floats, n_entities: Floats) -> Floats:
    """Each entry's weighted regression on a constant and the number of entities, at each unit."""
    design = np.column_stack([np.ones(len(excess)), n_entities - 1.0])
    shared = np.zeros_like(excess)
    for _ in range(MODERATION_ROUNDS):
        # The noise of a sandwich is in proportion to its mean, which at first is guessed from the entities.
        ratio = (
            np.maximum(1 + np.einsum("iaa->ia", shared), LEAST_SHARED_RATIO)
            if shared.any()
            else n_entities[:, None] ** 0.5
        )
        roots = np.sqrt(information) / ratio
        weights = roots[:, :, None] * roots[:, None]
        gram = np.einsum("iab,ik,il->abkl", weights, design, design, optimize=True)
        moments = np.einsum("iab,ik->abk", weights * excess, design)
        slopes = (np.linalg.pinv(gram, 1e-10, hermitian=True) @ moments[..., None])[..., 0]
        shared = np.einsum("abk,ik->iab", slopes, design)
    return shared


# Shrinking the units' noise levels σ̂_i² towards each other.
#
# From few residuals, some units look quiet by chance. Their slopes then seem far too precise, and their misfits pass
# for a spread or for another group. Like Smyth (2004), we learn from all units how far noise levels really differ,
# and keep only that much of each one's departure. What is borrowed adds to the unit's degrees of freedom.
#
# The shrinkage is linear in log σ̂². Real noise levels differ by orders of magnitude, and Smyth's mean of variances
# would then swamp the quiet units. In long series little changes.


class Levels(NamedTuple):
    """What multiplies each unit's σ̂², and the degrees of freedom of the result."""

    factors: Floats
    df: Floats


def moderate_levels(variances: Floats, df: Floats, measured: Bools) -> Levels:
    """Units whose variance is not ``measured`` neither count nor change."""
    factors = np.ones(len(df))
    moderated_df = df.astype(float)
    if measured.sum() >= LEAST_UNITS_TO_POOL:
        factors[measured], moderated_df[measured] = _moderate(variances[measured], df[measured])
    return Levels(factors, moderated_df)


def _moderate(variances: Floats, df: Floats) -> Levels:
    """With z_i unbiased for log σ_i² and τ² the variance of log σ² over units, a unit keeps the share

        B_i = τ² / (τ² + var(z_i | σ_i))

    of its departure from the mean. Its error variance falls by the factor B_i, so it has ν_i/B_i degrees of freedom.
    """
    bias = _log_bias(df)
    logs = np.log(variances) - bias
    departures = logs - logs.mean()
    sampling = special.polygamma(1, df / 2)
    surplus = departures**2 - sampling
    # One standard error is added, since too small a τ² would make every unit look better known than it is.
    between_units = max(surplus.mean(), 0.0) + surplus.std() / np.sqrt(len(surplus))
    if not between_units > 0:
        return Levels(np.ones(len(df)), df)
    share = between_units / (between_units + sampling)
    share += (1 - share) * _outlying(departures + bias, df, between_units)
    moderated_df = df / share
    log_factors = -(1 - share) * departures + _log_bias(moderated_df) - bias
    return Levels(np.exp(log_factors), moderated_df)


def _outlying(log_ratios: Floats, df: Floats, between_units: float) -> Floats:
    """Near 1 for a unit far noisier than the rest, which must keep its own level, and near 0 for most.

    This is 1/(1 + the number of units expected to be as noisy). In Smyth's model σ̂_i² over the typical level is
    F(ν_i, ν₀), where log χ²(ν₀) has the variance τ².
    """
    prior_df = 1 + 2 / between_units
    tails = special.fdtrc(df, prior_df, np.exp(log_ratios - _log_bias(prior_df)))
    return np.asarray(1 / (1 + len(df) * tails))


def _log_bias(df: Floats | float) -> Floats:
    """The mean of log(χ²(ν)/ν)."""
    return np.asarray(special.digamma(df / 2) - np.log(df / 2))
