"""The bootstrap test of G groups against G + 1, each with a spread (McLachlan 1987).

Drawing the units' estimates, and not their rows, makes it fast. All draws are fitted at once, by a fixed number of EM
steps. The data gets the very same steps, so the test is valid however far those fall short of the maximum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from gpanel._typing import Floats
from gpanel.linalg import inverse_cholesky, solve_vectors, with_ridge
from gpanel.mixture.parameters import Parameters
from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.tuning import NULL_DRAWS, PRIOR_UNITS

_ROUNDS = 7  # each moves Σ once, and then the centres and shares
_STEPS = 3
_BATCH_NUMBERS = 200_000
_ENOUGH = 20  # draws above the data's statistic, after which the p-value is known well enough (Besag and Clifford 1991)
_LEAST_SCALE = 0.05


class Fits(NamedTuple):
    """For each of some data sets: the centres (sets, groups, p), Σ, the log shares, and the objective."""

    centres: Floats
    spread: Floats
    log_shares: Floats
    values: Floats


@dataclass(frozen=True, eq=False)
class GroupsTest:
    """Of the maximum ``at``, for ``units`` without outliers or common parameters."""

    units: UnitEstimates
    at: Parameters

    @classmethod
    def around(cls, units: UnitEstimates, at: Parameters) -> GroupsTest:
        """Variances often err on the large side, which would hide groups.

        They are scaled down to the data's scatter.
        """
        densities = units.with_one_spread(at)
        distances = densities.distances
        probabilities = special.softmax(densities.logs + at.shares.logs, axis=0)
        weighted = (probabilities * distances * (units.df + units.rank) / (units.df + distances)).sum()
        scale = np.clip(weighted / max(units.rank.sum() - at.centres.size, 1), _LEAST_SCALE, 1.0)
        return cls(units.with_variances(np.full(len(units), scale)), at)

    def run(self, rng: np.random.Generator, tick: Callable[[int], None]) -> tuple[float, float]:
        """The likelihood ratio statistic and its p-value."""
        observed = float(self.statistics(self.units.z_scores[None])[0])
        size = int(np.clip(_BATCH_NUMBERS // (self.units.z_scores.size * (len(self.at.centres) + 1)), 1, 2 * _ENOUGH))
        is_above = np.zeros(0, dtype=bool)
        while len(is_above) < NULL_DRAWS and is_above.sum() < _ENOUGH:
            count = min(size, NULL_DRAWS - len(is_above))
            is_above = np.append(is_above, self.statistics(self.draw(count, rng)) >= observed)
            tick(count)
        tick(NULL_DRAWS - len(is_above))
        if is_above.sum() >= _ENOUGH:
            return observed, _ENOUGH / (np.flatnonzero(is_above)[_ENOUGH - 1] + 1.0)
        return observed, (is_above.sum() + 1.0) / (NULL_DRAWS + 1)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """L_i·b_i as (count, units, p), from the fitted mixture: normal slopes, and noise with t tails."""
        units, at = self.units, self.at
        shape = (count, *units.z_scores.shape)
        groups = rng.choice(len(at.centres), shape[:2], p=special.softmax(at.shares.mean_logs))
        sizes, axes = np.linalg.eigh(at.spread.matrix)
        roots = units.precision_roots
        seen = roots @ np.linalg.pinv(roots)
        departures = rng.standard_normal(shape) * np.sqrt(sizes.clip(0)) @ axes.T
        departures *= np.sqrt(units.times_spread_weights(np.ones(len(units))))[:, None]
        noise = np.einsum("iab,sib->sia", seen, rng.standard_normal(shape))
        noise *= np.sqrt(units.df / rng.chisquare(units.df, shape[:2]))[..., None]
        return np.asarray(np.einsum("iab,sib->sia", roots, at.centres[groups] + departures) + noise)

    def statistics(self, z_scores: Floats) -> Floats:
        at = self.at
        start = (
            np.broadcast_to(each, (len(z_scores), *each.shape))
            for each in (at.centres, at.spread.matrix, at.shares.mean_logs)
        )
        null = self._fit(z_scores, Fits(*start, np.zeros(0)))  # type: ignore[call-arg]
        best = np.max([self._fit(z_scores, each).values for each in self._starts(z_scores, null)], axis=0)
        return np.asarray(2 * (best - null.values))

    def _starts(self, z_scores: Floats, null: Fits) -> list[Fits]:
        """One splits the group that is widest in some direction. The other puts a centre on the worst-fitted unit."""
        units = self.units
        roots = units.precision_roots
        typical = np.linalg.cholesky(with_ridge(np.median(units.precision, axis=0) * np.eye(roots.shape[2])))
        prior = 0.25 * typical @ typical.T
        misfits = z_scores[:, None] - np.einsum("iab,sgb->sgia", roots, null.centres)
        distances = (misfits**2).sum(axis=3)
        nearest = distances.argmin(axis=1)
        own = np.take_along_axis(misfits, nearest[:, None, :, None], axis=1)[:, 0]
        moves = np.einsum("iab,sib->sia", np.linalg.inv(units.precision + prior) @ roots.swapaxes(1, 2), own)
        members = nearest[:, None] == np.arange(null.centres.shape[1])[:, None]
        scatter = np.einsum("sgi,sia,sib->sgab", members, moves @ typical, moves @ typical, optimize=True)
        sizes, axes = np.linalg.eigh(scatter / (members.sum(axis=2)[..., None, None] + PRIOR_UNITS))
        sets = np.arange(len(z_scores))
        widest = sizes[..., -1].argmax(axis=1)
        step = (np.sqrt(sizes[sets, widest, -1:].clip(0)) * axes[sets, widest, :, -1]) @ np.linalg.inv(typical)
        split = null.centres.copy()
        split[sets, widest] -= step
        worst = distances.min(axis=1).argmax(axis=1)
        further = (null.centres[sets, widest] + step, null.centres[sets, nearest[sets, worst]] + moves[sets, worst])
        log_shares = np.full((len(sets), len(self.at.centres) + 1), -np.log(len(self.at.centres) + 1))
        return [
            Fits(np.concatenate([centres, new[:, None]], axis=1), null.spread / 4, log_shares, null.values)
            for centres, new in zip((split, null.centres), further, strict=True)
        ]

    def _fit(self, z_scores: Floats, start: Fits) -> Fits:
        """Units are on the last axis."""
        units = self.units
        centres, spread, log_shares, _ = start
        roots = np.ascontiguousarray(units.precision_roots.transpose(1, 2, 0))
        z_scores = np.ascontiguousarray(z_scores.transpose(2, 0, 1))
        p = len(roots)
        df = np.minimum(units.df, 1e6)
        for _ in range(_ROUNDS):
            scatter = np.einsum("abi,sbc,dci->adsi", roots, spread, roots, optimize=True)
            scatter = units.times_spread_weights(scatter) + np.eye(p)[..., None, None]
            whiten = inverse_cholesky(scatter.reshape(p, p, -1)).reshape(scatter.shape)
            columns = np.einsum("acsi,cbi->sbai", whiten, roots)
            targets = np.einsum("acsi,csi->sai", whiten, z_scores)
            precisions = np.einsum("sbai,scai->sbci", columns, columns).reshape(len(columns), p * p, -1)
            moments = np.einsum("sbai,sai->sbi", columns, targets)
            features = np.concatenate([precisions, moments, (targets**2).sum(axis=1, keepdims=True)], axis=1)
            constant = np.log(np.einsum("aasi->sai", whiten)).sum(axis=(1, 2))
            for _ in range(_STEPS):
                squares = (centres[..., None] * centres[:, :, None]).reshape(*centres.shape[:2], -1)
                terms = np.concatenate([squares, -2 * centres, np.ones((*centres.shape[:2], 1))], axis=2)
                growth = 1 + (terms @ features).clip(0) / df
                joint = log_shares[..., None] - (df + units.rank) / 2 * np.log(growth)
                largest = joint.max(axis=1, keepdims=True)
                probabilities = np.exp(joint - largest)
                totals = probabilities.sum(axis=1, keepdims=True)
                probabilities /= totals
                values = (largest + np.log(totals)).sum(axis=(1, 2)) + constant
                values += PRIOR_UNITS * (log_shares + np.log(centres.shape[1])).sum(axis=1)
                weights = probabilities * (1 + units.rank / df) / growth
                sums = weights @ features.swapaxes(1, 2)
                centres = solve_vectors(
                    with_ridge(sums[..., : p * p].reshape(-1, p, p)), sums[..., p * p : -1].reshape(-1, p)
                ).reshape(centres.shape)
                log_shares = np.log(special.softmax(np.log(probabilities.sum(axis=2) + PRIOR_UNITS), axis=1))
            scores = moments[:, None] - (centres @ precisions.reshape(len(columns), p, -1)).reshape(*centres.shape, -1)
            weights, precisions = units.times_spread_weights(weights), units.times_spread_weights(precisions)
            spread = _scored(spread, scores, weights, precisions.reshape(len(columns), p, p, -1))
        return Fits(centres, spread, log_shares, values)


def _scored(spread: Floats, scores: Floats, weights: Floats, precisions: Floats) -> Floats:
    """A step of Fisher scoring in Σ, which is exact if the units' precisions are multiples of each other."""
    mean = precisions.mean(axis=3)
    gradient = ((scores * weights[:, :, None]) @ scores.swapaxes(2, 3)).sum(axis=1) / scores.shape[3] - mean
    root = np.linalg.cholesky(with_ridge(mean))
    inverse = np.linalg.inv(root)
    sizes = np.einsum("sab,sabi->si", inverse.swapaxes(1, 2) @ inverse, precisions) / len(mean[0])
    moved = (
        root.swapaxes(1, 2) @ spread @ root
        + inverse @ gradient @ inverse.swapaxes(1, 2) / (sizes**2).mean(axis=1)[:, None, None]
    )
    variances, axes = np.linalg.eigh(moved)
    axes = inverse.swapaxes(1, 2) @ axes
    return np.asarray(axes * variances.clip(0)[:, None] @ axes.swapaxes(1, 2))
