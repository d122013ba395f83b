"""The EM algorithm for the mixture's centres and shares, from many starts at once."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linalg import solve_vectors, with_ridge
from gpanel.mixture.unit_estimates import NORMAL_DF, UnitEstimates, own_slopes
from gpanel.tuning import (
    ALLOWANCE_EM_STEPS,
    ALLOWANCE_TOLERANCE,
    EM_SETTLED,
    MOST_RELOCATIONS,
    PRIOR_UNITS,
    RELOCATION_SITES,
    ROUGH_EM_SETTLED,
)

_LEAST_LOG = -60.0  # below this, single precision would slow down on numbers too small to matter
_FARTHEST = np.float32(1e30)  # within the range of single precision
_MOST_SINGLE_SQUARES = 1e6  # of all the z scores. Up to here, single precision gets the objective to about 0.1
_NEARLY_NORMAL = 1e3  # degrees of freedom at which single precision still resolves 1 + q/ν
_LEAST_MISFIT = 1e-12  # keeps a unit that is already a centre from dividing by zero


class Points(NamedTuple):
    """Centres (count, groups, p) and log shares (count, groups), with the objective at each up to a constant."""

    centres: Floats
    log_shares: Floats
    values: Floats


class Pull(NamedTuple):
    """A term 2·log(a'(θ − θ₀)) in each start's objective, for ``directions`` a as (starts, groups, p).

    It ends at the ``limits`` on a'(θ − θ₀). Without them, a group that loses its units would be pulled to infinity.
    """

    origin: Floats
    directions: Floats
    limits: Floats

    def take(self, starts: Ints) -> Pull:
        return Pull(self.origin, self.directions[starts], self.limits[starts])


class _Expected(NamedTuple):
    """The posterior of each group, 1 + q/ν and log π_ig, each as (starts, groups, units)."""

    probabilities: Floats
    growth: Floats
    unit_log_shares: Floats


class ExpectationMaximisation:
    """With Σ and γ held, q is linear in a few features of each unit. Values lack the ``log_determinant``.

    ``tilts`` t_ig, as (groups, units), are held too. With them a unit's shares are π_ig ∝ π_g·exp(t_ig).
    If it ``is_rough``, runs stop sooner, and all their arithmetic may be in single precision.
    """

    def __init__(
        self,
        data: UnitEstimates,
        spread: Floats,
        common: Floats,
        tilts: Floats | None = None,
        is_rough: bool = False,
    ) -> None:
        self.data = data
        self._tilts = tilts
        self._tolerance = ROUGH_EM_SETTLED if is_rough else EM_SETTLED
        columns, z_scores, _ = standardised = data.standardised(spread, common)
        log_determinants = standardised.log_determinants
        self.log_determinant = float(np.sum(log_determinants))
        df = np.where(data.df < NORMAL_DF, data.df, _NEARLY_NORMAL)
        precision = np.einsum("bai,cai->bci", columns, columns)
        moment = np.einsum("bai,ai->bi", columns, z_scores)
        self.precision = precision.transpose(2, 0, 1)
        self._moment = moment.T
        features = np.vstack([precision.reshape(-1, len(data)), moment, (z_scores**2).sum(axis=0)])
        self._growth_features = features / df  # of 1 + q/ν
        self._growth_features[-1] += 1
        self._minus_power = (-(df + data.rank) / 2).astype(np.float32)
        self._floors = (data.floors - log_determinants).astype(np.float32)
        # A t density is a normal one with a random precision, whose posterior mean is (ν + k)/(ν + q).
        self._weighted_features = np.ascontiguousarray((features[:-1] * (1 + data.rank / df)).T)
        if is_rough and features[-1].sum() < _MOST_SINGLE_SQUARES:
            self._growth_features = self._growth_features.astype(np.float32)
            self._weighted_features = self._weighted_features.astype(np.float32)

    def seeds(self, n_starts: int, n_groups: int, rng: np.random.Generator) -> Floats:
        """Centres at single units' slopes, each drawn by its misfit at the centres so far, as k-means++ does."""
        own = self._own_slopes
        if n_groups == 1:
            return np.median(own, axis=0)[None, None]
        centres = np.empty((n_starts, n_groups, own.shape[1]))
        nearest = np.ones((n_starts, len(own)))
        for g in range(n_groups):
            centres[:, g] = own[(rng.standard_exponential(nearest.shape) / (nearest + _LEAST_MISFIT)).argmin(axis=1)]
            misfit = -np.maximum(self._logs(centres[:, g])[0], np.minimum(self._floors, -1))
            nearest = np.minimum(nearest, misfit) if g else misfit
        return centres

    def relocations(self, centres: Floats, log_shares: Floats) -> Floats:
        """Starts with one centre moved to another group's unit: for each pair of groups, where it gains the most."""
        n_groups = len(centres)
        joint = self._logs(centres)[0] + log_shares[:, None].astype(np.float32)
        units = np.unique(np.linspace(0, len(self.data) - 1, RELOCATION_SITES).astype(int))
        hosts = joint[:, units].argmax(axis=0)
        at_sites = np.exp(np.maximum(self._logs(self._own_slopes[units])[0], _LEAST_LOG)) / (2 * n_groups)
        floors = np.exp(np.maximum(self._floors, _LEAST_LOG))
        moves = []
        for g in range(n_groups):
            others = np.exp(np.maximum(np.delete(joint, g, axis=0), _LEAST_LOG)).sum(axis=0) + floors
            values = np.log(others + at_sites).sum(axis=1, dtype=float)
            for host in np.unique(hosts):
                site = np.where(hosts == host, values, -np.inf).argmax()
                moves.append((-values[site], g, units[site]))
        _, moved, sites = zip(*sorted(moves)[:MOST_RELOCATIONS], strict=True)
        starts = np.tile(centres, (len(moved), 1, 1))
        starts[np.arange(len(moved)), moved] = self._own_slopes[list(sites)]
        return starts

    def run(
        self, centres: Floats, n_steps: int, log_shares: Floats | None = None, tolerance: float | None = None
    ) -> Points:
        """Where each start ends, once a step gains less than the ``tolerance``. Shares start equal by default."""
        tolerance = self._tolerance if tolerance is None else tolerance
        log_shares = np.full(centres.shape[:2], -np.log(centres.shape[1])) if log_shares is None else log_shares
        ends = Points(centres.copy(), np.empty(centres.shape[:2]), np.empty(len(centres)))
        running = np.arange(len(centres))
        before = np.full(len(centres), -np.inf)
        for step in range(1, n_steps + 1):
            expected, values = self._e_step(centres, log_shares)
            ends.centres[running], ends.log_shares[running], ends.values[running] = centres, log_shares, values
            gained = values > before + tolerance
            if step == n_steps or not gained.any():
                break
            next_centres, next_shares = self._m_step(expected, log_shares, None)
            running, centres, log_shares, before = (
                each[gained] for each in (running, next_centres, next_shares, values)
            )
        return ends

    def settle(self, centres: Floats, log_shares: Floats, pull: Pull | None = None, least: float = -np.inf) -> Points:
        """The maxima that the starts lead to. The values are without any ``pull``.

        A start stops by the length of its step, since single precision hides the last gains. It also stops if, at that
        pace, all the steps allowed would leave it below the ``least`` value that matters.
        """
        ends = Points(centres.copy(), log_shares.copy(), np.empty(len(centres)))
        running = np.arange(len(centres))
        information = self.precision.sum(axis=0)
        for _ in range(ALLOWANCE_EM_STEPS):
            centres, log_shares = ends.centres[running], ends.log_shares[running]
            expected, ends.values[running] = self._e_step(centres, log_shares)
            next_centres, next_shares = self._m_step(expected, log_shares, pull and pull.take(running))
            steps = next_centres - centres
            lengths = (steps @ information * steps).sum(axis=2) + len(self.data) * (next_shares - log_shares) ** 2
            pace = (np.exp(log_shares) * lengths).sum(axis=1)  # about twice the step's gain
            moving = (pace > ALLOWANCE_TOLERANCE) & (ends.values[running] + ALLOWANCE_EM_STEPS * pace > least)
            running = running[moving]
            if not len(running):
                break
            ends.centres[running], ends.log_shares[running] = next_centres[moving], next_shares[moving]
        return ends

    def pull(self, origin: Floats, directions: Floats) -> Pull:
        """Along single coordinates, up to the unit that lies furthest that way."""
        farthest = (directions.sum(axis=1) @ self._own_slopes.T).max(axis=1)
        return Pull(origin, directions, farthest - (directions * origin).sum(axis=(1, 2)))

    @cached_property
    def _own_slopes(self) -> Floats:
        return own_slopes(self.precision, self._moment)

    def _logs(self, centres: Floats) -> tuple[Floats, Floats]:
        """The log densities at centres (..., p), and 1 + q/ν, as (..., units).

        Logarithms and exponentials are several times faster in single precision. Newton's method adds the digits.
        """
        flat = centres.reshape(-1, centres.shape[-1])
        squares = (flat[:, :, None] * flat[:, None]).reshape(len(flat), -1)
        terms = np.concatenate([squares, -2 * flat, np.ones((len(flat), 1))], axis=1)
        growth = terms.astype(self._growth_features.dtype, copy=False) @ self._growth_features
        with np.errstate(over="ignore"):
            growth = growth.astype(np.float32, copy=False).reshape(*centres.shape[:-1], -1)
        growth.clip(np.float32(1), _FARTHEST, out=growth)
        logs = np.log(growth)
        logs *= self._minus_power
        return logs, growth

    def _e_step(self, centres: Floats, log_shares: Floats) -> tuple[_Expected, Floats]:
        """What the units' groups and precisions are expected to be, and the objective of each start."""
        log_densities, growth = self._logs(centres)
        unit_log_shares = self._unit_log_shares(log_shares)
        # Each line below reuses the memory of the last, since the array is (starts, groups, units).
        log_joint = np.add(log_densities, unit_log_shares.astype(np.float32), out=log_densities)
        largest = log_joint.max(axis=1)
        log_ratios = np.subtract(log_joint, largest[:, None], out=log_joint)
        ratios = np.exp(np.maximum(log_ratios, _LEAST_LOG, out=log_ratios), out=log_ratios)
        totals = ratios.sum(axis=1)
        log_marginals = largest + np.log(totals)
        totals[log_marginals < self._floors] /= _LEAST_MISFIT  # an outlier hardly counts
        probabilities = np.multiply(ratios, (1 / totals)[:, None], out=ratios)

        values = np.maximum(log_marginals, self._floors).sum(axis=1, dtype=float)
        values += PRIOR_UNITS / unit_log_shares.shape[2] * unit_log_shares.sum(axis=(1, 2))
        return _Expected(probabilities, growth, unit_log_shares), values

    def _m_step(self, expected: _Expected, log_shares: Floats, pull: Pull | None) -> tuple[Floats, Floats]:
        """The next centres, which are weighted means of the units' slopes, and the next log shares."""
        p = self.precision.shape[1]
        sizes = np.einsum("sgi->sg", expected.probabilities).astype(float) + PRIOR_UNITS
        if self._tilts is not None:  # a step of iterative scaling
            sizes *= np.exp(log_shares) / np.exp(expected.unit_log_shares).mean(axis=2)
        weights = np.divide(expected.probabilities, expected.growth, out=expected.growth)
        features = self._weighted_features
        sums = (weights.reshape(-1, len(self.data)).astype(features.dtype, copy=False) @ features).astype(float)
        grams = with_ridge(sums[:, : p * p].reshape(-1, p, p))
        centres = solve_vectors(grams, sums[:, p * p :]).reshape(*sizes.shape, p)
        if pull is not None:
            # The maximum is λ·H⁻¹a further on, where λ·(a'(θ − θ₀) + λ·a'H⁻¹a) = 2.
            moves = solve_vectors(grams, pull.directions.reshape(-1, p)).reshape(centres.shape)
            reach, ease = (
                (pull.directions * each).sum(axis=(1, 2), keepdims=True) for each in (centres - pull.origin, moves)
            )
            further = np.minimum((np.sqrt(reach**2 + 8 * ease) - reach) / 2, pull.limits[:, None, None] - reach)
            centres += moves * further.clip(0) / ease
        return centres, np.log(sizes / sizes.sum(axis=1, keepdims=True))

    def _unit_log_shares(self, log_shares: Floats) -> Floats:
        """log π_ig as (starts, groups, units), or (starts, groups, 1) without tilts."""
        if self._tilts is None:
            return log_shares[..., None]
        totals = np.exp(log_shares) @ np.exp(self._tilts)
        return np.asarray(log_shares[..., None] + self._tilts - np.log(totals)[:, None])


# One normal law for all units' slopes, fitted by EM. It gives each unit a first guess that needs no groups.


class OneNormal(NamedTuple):
    """Its mean and precision, and each unit's posterior mean."""

    mean: Floats
    precision: Floats
    posterior_means: Floats

    @classmethod
    def start(cls, precisions: Floats) -> OneNormal:
        """As wide as the error of a typical unit, from each V_i⁻¹."""
        return cls(np.zeros(precisions.shape[1]), with_ridge(precisions.mean(axis=0)), np.zeros(precisions.shape[:2]))

    def updated(self, precisions: Floats, moments: Floats) -> OneNormal:
        """After one step, from each V_i⁻¹ and V_i⁻¹·b_i."""
        variances = np.linalg.inv(with_ridge(precisions + self.precision))
        means = np.einsum("iab,ib->ia", variances, moments + self.precision @ self.mean)
        deviations = means - means.mean(axis=0)
        precision = np.linalg.inv(with_ridge(variances.mean(axis=0) + deviations.T @ deviations / len(means)))
        return OneNormal(means.mean(axis=0), precision, means)
