"""The test of membership on each unit's estimates b_i and their variance V_i. It knows no panel.

Unit i is tested against group g in the direction of each rival h, a = (V_i + Σ)⁻¹(θ_h − θ_g):

    D(g,h) = a'(b_i − θ_g) / √(a'(V_i + Σ + S_g)a)

Σ is the spread of slopes within a group, and S_g the error in θ̂_g. With Σ = 0 and V_i from the working model,
a'(b_i − θ_g) is proportional to the paper's Σd(g,h), and this is the statistic under the adjusted variance.
"""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats
from gpanel.limits import chunks
from gpanel.linalg import inverse_cholesky
from gpanel.mixture.estimates import Misfits
from gpanel.units.evidence import Evidence

_SAME_FIT = 1e-20  # groups that a unit sees as closer than this, in squared standard errors, are one to it


def distance_evidence(units: Misfits, spread: Floats, slope_mse: Floats) -> Evidence:
    """With Σ as (p, p), and S_g as (groups, p, p)."""
    n_units, n_groups, p = units.misfits.shape
    parts = chunks(n_units, n_groups**2 * p)
    return Evidence.join([_evidence(units, part, spread, slope_mse) for part in parts])


def _evidence(units: Misfits, part: slice, spread: Floats, slope_mse: Floats) -> Evidence:
    """In the coordinates of the misfits m_ig = L_i(b_i − θ_g), V_i is the identity and Σ is L_i·Σ·L_i'.

    The units are on the last axis, until the end.
    """
    n_units, n_groups, p = units.misfits.shape
    precision_roots = np.ascontiguousarray(units.precision_roots[part].transpose(1, 2, 0))
    misfits = np.ascontiguousarray(units.misfits[part].transpose(1, 2, 0))
    contrasts = misfits[:, None] - misfits  # L(θ_h − θ_g), as (g, h, p, units)
    root = inverse_cholesky(np.einsum("abi,cbi->aci", spread @ precision_roots, precision_roots) + np.eye(p)[..., None])
    directions = np.einsum("aci,ghci->ghai", np.einsum("kai,kci->aci", root, root), contrasts)
    weights = np.einsum("ghai,abi->ghbi", directions, precision_roots)  # a
    from_noise = np.einsum("ghai,ghai->ghi", directions, directions)
    variance = from_noise + np.einsum("ghbi,ghbi->ghi", (slope_mse + spread)[:, None] @ weights, weights)
    real = units.measured[part] & (np.einsum("ghai,ghai->ghi", contrasts, contrasts) > _SAME_FIT)
    # Only V_i is estimated from the unit's few rows, so its share sets the degrees of freedom (Satterthwaite 1946).
    share = np.where(real, from_noise / np.where(real, variance, 1.0), 1.0)
    df = 1 / (share**2 / units.df[part] + (1 - share) ** 2 / max(n_units - n_groups, 1))
    df = np.minimum(df, units.df[part]) if spread.any() else df
    totals = np.einsum("ghai,gai->ghi", directions, misfits)
    return Evidence.from_pairs(*(each.transpose(2, 0, 1) for each in (totals, np.where(real, variance, 0.0), df)))
