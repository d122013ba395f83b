"""Where each unit stands among the groups: G − 1 coordinates, with their variance.

A unit's whitened series is regressed on the differences between the groups' fitted series, which are estimated without
it. So its own errors do not pull a path towards it, however long the series and small the group.

The noise model describes an average direction. Along these few, real units vary far more: they drift apart, and share
shocks. So the coordinates' covariance K and their tails are estimated again, from all units, by a mixture in which

    coordinates_i ~ t_ν(centre_g, σ̂_i²·R_i⁻¹·K·R_i⁻¹)

where R_i² is the Gram matrix of the unit's regression, and σ̂_i its noise level in all other directions.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from gpanel._typing import Bools, Floats
from gpanel.linalg import TINY, inverse_roots, solve_vectors, with_ridge
from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.stacks import DenseStack
from gpanel.tuning import LUMPY_PRIOR_DF, MOST_PATH_LEVERAGE, UNSEEN_TAIL_DF
from gpanel.units.paths.em import Point, shares_of

_UNSEEN = 1e-8  # of the mean unit's information
_STEPS = 15
_DF_GRID = np.geomspace(2.5, 200, 12)


@dataclass(frozen=True, eq=False)
class Positions:
    """The ``estimates`` for the mixture, and the ``centres`` and ``probabilities`` at which K was estimated."""

    estimates: UnitEstimates
    centres: Floats
    probabilities: Floats

    @classmethod
    def of(cls, point: Point, in_paths: Bools | bool = True) -> Positions:
        """``in_paths`` marks the units that the paths were estimated from."""
        roots, z_scores, rank, most_df = _regressions(point, in_paths)
        probabilities = point.probabilities
        weights = probabilities
        size = z_scores.shape[1]
        whiten = np.eye(size)  # K^(−1/2)
        for _ in range(_STEPS):
            scaled, targets = whiten @ roots, z_scores @ whiten.T
            grams = np.tensordot(weights + _UNSEEN, scaled.swapaxes(1, 2) @ scaled, 1)
            centres = solve_vectors(with_ridge(grams), (weights + _UNSEEN) @ np.einsum("iab,ia->ib", scaled, targets))
            misfits = z_scores - np.einsum("iab,gb->gia", roots, centres)
            # The working model counts as one more unit.
            scatter = np.einsum("gia,gib->ab", weights[..., None] * misfits, misfits) + np.eye(size)
            whiten = np.linalg.inv(np.linalg.cholesky(scatter / max(rank.sum() / size - len(centres) + 1, 1)))
            distances = ((misfits @ whiten.T) ** 2).sum(axis=2)
            df = np.minimum(_DF_GRID[:, None, None], most_df)
            logs = gammaln((df + rank) / 2) - gammaln(df / 2) - rank / 2 * np.log(df)
            logs = logs - (df + rank) / 2 * np.log1p(distances / df) + np.log(shares_of(probabilities))[:, None]
            by_unit = np.logaddexp.reduce(logs, axis=1)
            best = by_unit.sum(axis=1).argmax()
            probabilities = np.exp(logs[best] - by_unit[best])
            weights = probabilities * (df[best] + rank) / (df[best] + distances)
        # The mixture's spread lies along the coordinates' axes. These do not depend on how the groups are numbered.
        scaled = whiten @ roots
        axes = np.linalg.eigh(np.tensordot(scaled, scaled, ((0, 1), (0, 1))))[1]
        on_common = DenseStack.empty(*z_scores.shape)
        estimates = UnitEstimates(scaled @ axes, z_scores @ whiten.T, df[best, 0], rank, on_common, np.zeros(0))
        return cls(estimates, centres @ axes, probabilities)

    @property
    def separation(self) -> float:
        """The distance between the nearest two groups, in standard errors of the median unit."""
        first, second = np.triu_indices(len(self.centres), 1)
        gaps = self.estimates.precision_roots[self.estimates.rank > 0] @ (self.centres[first] - self.centres[second]).T
        return float(np.median(np.linalg.norm(gaps, axis=1), axis=0).min())


def with_unseen_tails(units: UnitEstimates) -> UnitEstimates:
    """With tails at least as heavy as N units could fail to show, and the same variance. A set works at the level α/N.

    Near the normal law, an estimate of 1/ν has the standard error √(2/(3N)).
    """
    df = np.minimum(units.df, max(np.sqrt(3 * np.count_nonzero(units.rank) / 2), UNSEEN_TAIL_DF))
    factors = np.divide(1 - 2 / df, 1 - 2 / units.df, out=np.ones(len(df)), where=df < units.df)
    return replace(units.with_variances(factors), df=df)


def _regressions(point: Point, in_paths: Bools | bool) -> tuple[Floats, Floats, Floats, Floats]:
    """R_i/σ̂_i, that times the coordinates, the rank of R_i, and the degrees of freedom of σ̂_i."""
    noise = point.noise
    residuals = point.whitened / (1 - _leverages(point, in_paths))[..., None]
    contrasts = (residuals[0] - residuals[1:]).transpose(1, 0, 2)
    grams = contrasts @ contrasts.swapaxes(1, 2)
    basis = inverse_roots(grams.mean(axis=0))
    values, axes = np.linalg.eigh(basis @ grams @ basis.T)
    known = values > _UNSEEN
    lengths = np.sqrt(np.where(known, values, 1.0))
    moments = np.einsum("iat,it->ia", contrasts, residuals[0]) @ basis.T
    along = known * np.einsum("iab,ia->ib", axes, moments) / lengths
    rank = np.minimum(known.sum(axis=1), noise.data.rank)
    prior_df, prior_squares = noise.df, noise.df * noise.variance
    if noise.data.is_lumpy:
        # The search gave all units one level, lest those that never move decide it. This prior has that mean.
        prior_df, prior_squares = LUMPY_PRIOR_DF, (LUMPY_PRIOR_DF - 2) * noise.variance
    df = prior_df + noise.data.rank - rank
    squares = ((residuals[0] ** 2).sum(axis=1) - (along**2).sum(axis=1)).clip(0)
    levels = np.sqrt((prior_squares + squares) / df + TINY)
    roots = axes * (known * lengths)[:, None] @ axes.swapaxes(1, 2)
    return roots / levels[:, None, None], np.einsum("iab,ib->ia", axes, along) / levels[:, None], rank, df


def _leverages(point: Point, in_paths: Bools | bool) -> Floats:
    """Each unit's share in each group's path, averaged over its periods. In a balanced panel it is the same in all."""
    weights = point.weights * in_paths
    seen = point.noise.data.by_period(np.ones(1))
    shares = weights * (1 / (weights @ seen) @ seen.T) / point.noise.data.seen.sum(axis=1)
    return np.asarray(np.minimum(shares, MOST_PATH_LEVERAGE))
