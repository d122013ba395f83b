"""By how much a unit's score varies more than its information says, so that noise does not pass for groups.

The factor φ_i has two parts. For counts, the first is the unit's own Pearson dispersion, shrunk towards what units with
its mean count have. The second is shared by all units: the ratio of their kernel sandwiches to that. It holds serial
correlation, shocks that a unit's entities share, and a variance that grows faster than the mean.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize

from gpanel._typing import Floats
from gpanel.linalg import TINY, inverse_roots
from gpanel.mixture.unit_estimates import NORMAL_DF
from gpanel.panel.kernels import LARGEST_BANDWIDTH_SHARE, Dependence, LagWeights
from gpanel.panel.panel import Block
from gpanel.tuning import COUNT_PRIOR_DF, DISPERSION_REWEIGHTINGS, LEAST_DISPERSION
from gpanel.units.likelihoods.expansion import UnitLikelihoods


class Dispersion(NamedTuple):
    """φ_i and its degrees of freedom."""

    factors: Floats
    df: Floats


class _Sums(NamedTuple):
    """For each unit."""

    squares: Floats  # of the rows' scores
    expected: Floats  # their mean if φ were 1
    level: Floats  # the mean information of a row, weighted by itself
    n_rows: Floats  # the rows that count, less the effects
    sandwich: Floats  # over the information, summed over the slopes
    rank: Floats


def dispersion(likelihoods: UnitLikelihoods, slopes: Floats) -> Dispersion:
    """At the units' shrunk ``slopes``. Their own would make some units look quiet by chance."""
    panel = likelihoods.panel
    rows = panel.rows_per_entity
    bandwidth = min(rows ** (1 / 3), LARGEST_BANDWIDTH_SHARE * rows) if panel.dated else 0.0
    lags = LagWeights.from_kernel("qs", bandwidth, panel.n_periods)
    parts = panel.map_blocks(lambda block: _sums(likelihoods, block, slopes, lags))
    sums = _Sums(*map(np.concatenate, zip(*parts, strict=True)))
    factors, df = np.ones(panel.n_units), np.full(panel.n_units, NORMAL_DF)
    if not likelihoods.observed.family.is_binary:
        own = sums.squares / (sums.expected + TINY)
        typical = _fitted(own, np.column_stack([np.ones(len(own)), sums.level]), sums.n_rows)
        df = COUNT_PRIOR_DF + sums.n_rows
        factors = (COUNT_PRIOR_DF * typical + sums.n_rows * own) / df
    # Shocks that entities share raise the ratio in proportion to their number.
    design = np.column_stack([np.ones(panel.n_units), panel.members.lengths - 1.0])
    ratios = _fitted(sums.sandwich / (factors * np.maximum(sums.rank, 1) + TINY), design, sums.rank)
    return Dispersion(factors * np.maximum(ratios, LEAST_DISPERSION) + TINY, df)


def _sums(likelihoods: UnitLikelihoods, block: Block, slopes: Floats, lags: LagWeights) -> _Sums:
    part = block.panel
    units, entities = part.units, part.entities
    _, scores, information, x = likelihoods.rows(block, slopes)
    # An entity's effect takes up the share h/Σh of a row's variance. In a short binary panel h falls as much.
    kept = np.ones_like(information)
    if part.effects.entity and not likelihoods.exact:
        kept -= information / entities.spread(entities.sum(information) + TINY)
    total = units.sum(information) + TINY
    squared = units.dot(information, information) + TINY
    roots = inverse_roots(units.gram(x * information, x))
    standardised = units.combine(roots, x)
    sandwich = np.einsum("iaa->i", Dependence(part, by_unit=True).gram(lags, standardised * scores))
    rank = roots.any(axis=2).sum(axis=1) * 1.0
    sandwich *= rank / (units.sum((standardised**2).sum(axis=0) * information * kept) + TINY)
    n_rows = (total**2 / squared - part.effects.per_unit(part)).clip(0)
    return _Sums(units.dot(scores, scores), units.dot(information, kept), squared / total, n_rows, sandwich, rank)


def _fitted(values: Floats, design: Floats, counts: Floats) -> Floats:
    """Non-negative least squares, for values whose error is in proportion to their mean."""
    if not (counts * values).any():
        return np.ones(len(values))
    design = design / (design.mean(axis=0) + TINY)
    fitted = design.sum(axis=1)
    for _ in range(DISPERSION_REWEIGHTINGS):
        roots = np.sqrt(counts) / fitted
        fitted = design @ optimize.nnls(design * roots[:, None], values * roots)[0]
        fitted = np.maximum(fitted, np.median(fitted) / len(values))
    return np.asarray(fitted)
