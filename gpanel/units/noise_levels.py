"""Shrinking the units' noise levels σ̂_i² towards each other.

From few residuals, some units look quiet by chance. Their slopes then seem far too precise, and their misfits pass
for a spread or for another group. Like Smyth (2004), we learn from all units how far noise levels really differ,
and keep only that much of each one's departure. What is borrowed adds to the unit's degrees of freedom.

The shrinkage is linear in log σ̂². Real noise levels differ by orders of magnitude, and Smyth's mean of variances
would then swamp the quiet units. In long series little changes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from gpanel._typing import Bools, Floats
from gpanel.tuning import LEAST_UNITS_TO_POOL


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
