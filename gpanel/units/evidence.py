"""The test of each group for each unit, which the set inverts. It knows no panel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.limits import chunks
from gpanel.linalg import inverse_cholesky
from gpanel.mixture.unit_estimates import Misfits
from gpanel.student import survival

_SAME_FIT = 1e-20  # groups that a unit sees as closer than this, in squared standard errors, are one to it


@dataclass(frozen=True, eq=False)
class Evidence:
    """The test of each group for each unit.

    Attributes
    ----------
    statistics
        T(g) as (units, groups); −∞ where no moment carries evidence.
    scale, df
        ``scale * statistics`` is compared with a t distribution on ``df`` degrees of freedom.
    correlations
        R as (units, groups, G−1, G−1), or None where the critical values need none.
    uninformative
        Whether some moment of the unit has no variance.
    """

    statistics: Floats
    scale: Floats
    df: Floats
    correlations: Floats | None
    uninformative: Bools

    @classmethod
    def join(cls, parts: Sequence[Evidence]) -> Evidence:
        matrices = [part.correlations for part in parts if part.correlations is not None]
        return cls(
            np.concatenate([part.statistics for part in parts]),
            np.concatenate([part.scale for part in parts]),
            np.concatenate([part.df for part in parts]),
            np.concatenate(matrices) if matrices else None,
            np.concatenate([part.uninformative for part in parts]),
        )

    @classmethod
    def from_pairs(cls, totals: Floats, variance: Floats, df: Floats) -> Evidence:
        """From moments by unit, group and rival, each with its own ν: that of least tail probability decides.

        A variance of 0 marks a moment without evidence.
        """
        n_groups = totals.shape[1]
        real = variance > 0
        statistics = np.where(real, totals / np.sqrt(np.where(real, variance, 1.0)), -np.inf)
        decisive = statistics.argmax(axis=2)[..., None]
        # Only another ν can give a smaller statistic the smaller tail. Among equal tails the larger one decides.
        doubtful = (real & (df != np.take_along_axis(df, decisive, axis=2))).any(axis=2)
        tails = survival(statistics[doubtful], df[doubtful])
        decisive[doubtful] = np.lexsort((-statistics[doubtful], tails))[..., :1]
        chosen = np.take_along_axis(statistics, decisive, axis=2)[..., 0]
        df = np.take_along_axis(df, decisive, axis=2)[..., 0]
        return cls(chosen, np.ones_like(chosen), df, None, real.sum(axis=(1, 2)) < n_groups * (n_groups - 1))

    @classmethod
    def none(cls, n_units: int) -> Evidence:
        """For one group, which has no rival."""
        ones = np.ones((n_units, 1))
        return cls(-np.inf * ones, ones, ones, None, np.zeros(n_units, dtype=bool))

    @property
    def n_moments(self) -> int:
        """G − 1, the number of rivals of a group."""
        return self.statistics.shape[1] - 1

    def without(self, units: Bools) -> Evidence:
        """With no evidence against any group for the units marked."""
        return replace(self, statistics=np.where(units[:, None], -np.inf, self.statistics))

    def with_tails(self, df: float | None) -> Evidence:
        """For slopes whose law within groups is t with these degrees of freedom."""
        return self if df is None else replace(self, df=1 / (1 / self.df + 1 / df))

    def take(self, units: Ints) -> Evidence:
        correlations = None if self.correlations is None else self.correlations[units]
        return Evidence(
            self.statistics[units], self.scale[units], self.df[units], correlations, self.uninformative[units]
        )


# The test of membership on each unit's estimates b_i and their variance V_i. It knows no panel.
#
# Unit i is tested against group g in the direction of each rival h, a = (V_i + Σ)⁻¹(θ_h − θ_g):
#
#     D(g,h) = a'(b_i − θ_g) / √(a'(V_i + Σ + S_g)a)
#
# Σ is the spread of slopes within a group, and S_g the error in θ̂_g. With Σ = 0 and V_i from the working model,
# a'(b_i − θ_g) is proportional to the paper's Σd(g,h), and this is the statistic under the adjusted variance.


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


def nearest_evidence(units: Misfits) -> Evidence:
    """Test that no centre is nearer to the unit's true values than θ_g, in the metric V_i⁻¹.

    ½(‖m_ig‖² − ‖m_ih‖²) is linear in b_i. It has a mean of at most 0, and the variance ‖m_ig − m_ih‖².
    """
    n_units, n_groups, p = units.misfits.shape
    parts = []
    for part in chunks(n_units, n_groups**2 * p):
        misfits = units.misfits[part]
        contrasts = misfits[:, :, None] - misfits[:, None]
        lengths = (contrasts**2).sum(axis=3)
        totals = np.einsum("igha,iga->igh", contrasts, misfits) - lengths / 2
        df = np.broadcast_to(units.df[part, None, None], totals.shape)
        parts.append(Evidence.from_pairs(totals, np.where(lengths > _SAME_FIT, lengths, 0.0), df))
    return Evidence.join(parts)


def conditional_evidence(units: Misfits, rank: Floats, spreads: Floats, slope_mse: Floats, most_df: float) -> Evidence:
    """Test estimates with the law t_ν(θ_g, V_i + Σ_i) by D(g,h), given their misfit in the other directions.

    Such a unit has a scale of its own, which shows in all k directions. Let q be its squared misfit in the k − 1
    that are orthogonal to the test's. Given q, the tested one has ν + k − 1 degrees of freedom, and its variance is
    multiplied by (ν + q)/(ν + k − 1). So a unit that lies on the line between two groups is tested sharply.
    Lighter tails than those of ``most_df`` are not trusted, and are replaced at the same variance.
    """
    n_units, n_groups, p = units.misfits.shape
    parts = []
    for part in chunks(n_units, n_groups**2 * p):
        roots = units.precision_roots[part]
        scatter = np.eye(p) + roots @ spreads[part] @ roots.swapaxes(1, 2)
        whiten = np.linalg.inv(np.linalg.cholesky(scatter))
        misfits = units.misfits[part] @ whiten.swapaxes(1, 2)
        contrasts = misfits[:, :, None] - misfits[:, None]  # as (units, g, h, p)
        lengths = (contrasts**2).sum(axis=3)
        real = units.measured[part, None, None] & (lengths > _SAME_FIT)
        lengths = np.where(real, lengths, 1.0)
        totals = np.einsum("igha,iga->igh", contrasts, misfits)
        across = ((misfits**2).sum(axis=2, keepdims=True) - totals**2 / lengths).clip(0)  # q

        df = units.df[part, None, None]
        conditional_df = df + (rank[part, None, None] - 1).clip(0)
        weights = contrasts @ (whiten @ roots)[:, None]  # a
        variance = lengths * (df + across) / conditional_df + ((weights @ slope_mse) * weights).sum(axis=3)
        df = np.broadcast_to(np.minimum(conditional_df, most_df), totals.shape)
        variance *= (1 - 2 / df) / (1 - 2 / conditional_df)
        parts.append(Evidence.from_pairs(totals, np.where(real, variance, 0.0), df))
    return Evidence.join(parts)
