"""The EM algorithm for the mixture's centres and shares, from many starts at once."""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import solve_vectors, with_ridge
from gpanel.mixture.estimates import NORMAL_DF, UnitEstimates
from gpanel.mixture.parameters import Parameters
from gpanel.tuning import PRIOR_UNITS

_EXPLORED_UNITS = 100  # for each group: a panel with over twice as many is represented by a sample
_SEED_PRIOR = 0.01  # of the median precision: it keeps a singular unit's unknown slopes at the pooled ones
_LEAST_LOG = -60.0  # below this, single precision would slow down on numbers too small to matter
_SETTLED = 3e-3  # a start stops after a step that gains less, when its centres move by under a tenth of their errors
_FARTHEST = 1e30  # within the range of single precision
_NEARLY_NORMAL = 1e3  # degrees of freedom at which single precision still resolves 1 + q/ν
_LEAST_MISFIT = 1e-12  # keeps a unit that is already a centre from dividing by zero


class ExpectationMaximisation:
    """With Σ and γ held at their values in ``held``, q is linear in a few features of each unit."""

    def __init__(self, data: UnitEstimates, held: Parameters) -> None:
        size = _EXPLORED_UNITS * len(held.centres)
        data = data.sample(size if len(data) > 2 * size else len(data))
        self.n_units = len(data)
        standardised = data.standardised(held.spread, held.common)
        roots = np.ascontiguousarray(standardised.columns.T)
        z_scores = standardised.z_scores.T
        self.df = np.where(data.df < NORMAL_DF, data.df, _NEARLY_NORMAL)
        self.power = (self.df + data.rank) / 2
        self.precision = roots.transpose(0, 2, 1) @ roots
        self.moment = (z_scores[:, None] @ roots)[:, 0]
        self.features = np.column_stack([self.precision.reshape(len(data), -1), self.moment, (z_scores**2).sum(axis=1)])
        self._inverse_df = (1 / self.df).astype(np.float32)
        self._minus_power = -self.power.astype(np.float32)
        # A t density is a normal one with a random precision, whose posterior mean is (ν + k)/(ν + q).
        self._weighted_features = self.features[:, :-1] * (2 * self.power / self.df)[:, None]

    def distances(self, centres: Floats) -> Floats:
        """q for centres (..., p), as (..., units)."""
        flat = centres.reshape(-1, centres.shape[-1])
        squares = (flat[:, :, None] * flat[:, None]).reshape(len(flat), -1)
        terms = np.hstack([squares, -2 * flat, np.ones((len(flat), 1))])
        distances = terms @ self.features.T
        return np.asarray(np.clip(distances, 0.0, _FARTHEST, out=distances).reshape(*centres.shape[:-1], -1))

    def seeds(self, n_starts: int, n_groups: int, rng: np.random.Generator) -> Floats:
        """Centres at single units' slopes, each drawn by its misfit at the centres so far, as k-means++ does."""
        prior = _SEED_PRIOR * np.median(np.einsum("iaa->ia", self.precision), axis=0)
        pooled = solve_vectors(with_ridge(self.precision.sum(axis=0)), self.moment.sum(axis=0))
        if n_groups == 1:
            return np.tile(pooled, (n_starts, 1, 1))
        own = solve_vectors(with_ridge(self.precision + np.diag(prior)), self.moment + prior * pooled)
        centres = np.empty((n_starts, n_groups, len(pooled)))
        nearest = np.ones((n_starts, len(own)))
        for g in range(n_groups):
            centres[:, g] = own[(rng.standard_exponential(nearest.shape) / (nearest + _LEAST_MISFIT)).argmin(axis=1)]
            misfit = np.log1p(self.distances(centres[:, g]) / self.df) * self.power
            nearest = np.minimum(nearest, misfit) if g else misfit
        return centres

    def run(
        self, centres: Floats, log_shares: Floats, n_steps: int, counts: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """The centres and log shares after at most so many steps, and the objective before the last, up to a constant.

        ``counts`` says how often each start counts each unit, as (starts, units).
        """
        centres = centres.copy()
        log_shares = log_shares.copy()
        counts = (
            np.ones((len(centres), self.n_units), dtype=np.float32) if counts is None else counts.astype(np.float32)
        )
        values = np.full(len(centres), -np.inf)
        running = np.arange(len(centres))
        for _ in range(n_steps):
            before = values[running]
            step = self._step(centres[running], log_shares[running], counts[running])
            centres[running], log_shares[running], values[running] = step
            running = running[values[running] > before + _SETTLED]
            if not len(running):
                break
        return centres, log_shares, values

    def _step(self, centres: Floats, log_shares: Floats, counts: Floats) -> tuple[Floats, Floats, Floats]:
        """Logarithms and exponentials are several times faster in single precision. Newton's method adds the digits."""
        p = centres.shape[2]
        growth = self.distances(centres).astype(np.float32)
        growth *= self._inverse_df
        growth += 1
        probabilities = np.log(growth)
        probabilities *= self._minus_power
        probabilities += log_shares.astype(np.float32)[..., None]
        largest = probabilities.max(axis=1)
        probabilities -= largest[:, None]
        np.exp(np.maximum(probabilities, _LEAST_LOG, out=probabilities), out=probabilities)
        totals = probabilities.sum(axis=1)
        values = (counts * (largest + np.log(totals))).sum(axis=1, dtype=float) + PRIOR_UNITS * log_shares.sum(axis=1)
        probabilities *= (counts / totals)[:, None]
        sizes = np.einsum("sgi->sg", probabilities).astype(float) + PRIOR_UNITS

        probabilities /= growth
        sums = probabilities.reshape(-1, self.n_units).astype(float) @ self._weighted_features
        grams = with_ridge(sums[:, : p * p].reshape(-1, p, p))
        centres = solve_vectors(grams, sums[:, p * p :]).reshape(centres.shape)
        return centres, np.log(sizes / sizes.sum(axis=1, keepdims=True)), values
