"""Evidence in the form of each unit's log likelihood, as a curve in one slope.

A unit of a binary or count model often has no finite estimate, and its error is far from normal. Its interval is then
where the curve lies within half the squared critical value of its top.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import TINY

KNOTS = np.array([-16, -9, -6, -4, -2.5, -1.5, -0.7, 0, 0.7, 1.5, 2.5, 4, 6, 9, 16])  # in widths from the centre

_FINE = np.interp(np.arange(0, len(KNOTS) - 0.99, 1 / 8), np.arange(len(KNOTS)), KNOTS)
_LEVEL = 1e-3  # a curve that ends this close to its top has no finite maximum
_DEEPEST = 1e4  # below the top, where a count's likelihood would overflow
_NEWTON_STEPS = 3
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(13)


@dataclass(frozen=True, eq=False)
class Curves:
    """``values`` and their ``slopes`` in u, as (units, knots), at the slope ``centres`` + u·``widths``."""

    centres: Floats
    widths: Floats
    values: Floats
    slopes: Floats

    @classmethod
    def through(cls, centres: Floats, widths: Floats, values: Floats, slopes: Floats) -> Curves:
        """With the slopes bounded so that no cubic overshoots (Fritsch and Carlson 1980)."""
        values = np.nan_to_num(values - values[:, [len(KNOTS) // 2]], nan=-_DEEPEST).clip(-_DEEPEST)
        secants = np.abs(np.diff(values) / np.diff(KNOTS))
        is_monotone = slopes[:, 1:] * slopes[:, :-1] >= 0
        bounds = np.pad(np.where(is_monotone, 3 * secants, np.inf), [(0, 0), (1, 1)], constant_values=np.inf)
        bounds = np.minimum(np.minimum(bounds[:, 1:], bounds[:, :-1]), _DEEPEST)
        return cls(centres, widths, values, np.nan_to_num(slopes).clip(-bounds, bounds))

    def moved(self, shift: float, factors: Floats | float = 1.0) -> Curves:
        """Shifted along the slope, and with each log likelihood times a factor."""
        factors = np.reshape(factors, (-1, 1))
        return replace(self, centres=self.centres + shift, values=self.values * factors, slopes=self.slopes * factors)

    def at(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """The values and two derivatives at u (units, points): cubic between knots, and straight beyond them."""
        inside = u.clip(KNOTS[0], KNOTS[-1])
        piece = np.searchsorted(KNOTS[1:-1], inside)
        constant, linear, squared, cubed = self._cubics[:, np.arange(len(u))[:, None], piece]
        step = inside - KNOTS[piece]
        slopes = linear + step * (2 * squared + 3 * step * cubed)
        values = constant + step * (linear + step * (squared + step * cubed)) + (u - inside) * slopes
        return values, slopes, 2 * squared + 6 * step * cubed

    @cached_property
    def _cubics(self) -> Floats:
        steps = np.diff(KNOTS)
        secants = np.diff(self.values) / steps
        first, last = self.slopes[:, :-1], self.slopes[:, 1:]
        squared = (3 * secants - 2 * first - last) / steps
        return np.array([self.values[:, :-1], first, squared, (first + last - 2 * secants) / steps**2])

    @cached_property
    def _fine(self) -> Floats:
        return self.at(np.broadcast_to(_FINE, (len(self.centres), len(_FINE))))[0]

    @cached_property
    def top(self) -> tuple[Floats, Floats, Floats]:
        """The u of each maximum, which is infinite if the curve never falls again; its value; and its curvature."""
        best = self._fine.argmax(axis=1)[:, None]
        lowest, highest = _FINE[(best - 1).clip(0)], _FINE[(best + 1).clip(0, len(_FINE) - 1)]
        u = _FINE[best]
        for _ in range(_NEWTON_STEPS):
            _, slopes, curvatures = self.at(u)
            u = (u + slopes / np.maximum(-curvatures, _LEVEL)).clip(lowest, highest)
        values, _, curvatures = (each[:, 0] for each in self.at(u))
        ends = self.values[:, [0, -1]]
        is_open = ends.max(axis=1) > self.values.max(axis=1) - _LEVEL
        places = np.where(is_open, np.where(ends[:, 1] > ends[:, 0], np.inf, -np.inf), u[:, 0])
        return places, values, np.where(is_open, 0.0, -curvatures).clip(0)

    def signed_roots(self, slope: float) -> Floats:
        """sign(estimate − slope)·√(2·[ℓ(estimate) − ℓ(slope)])."""
        places, tops, _ = self.top
        u = (slope - self.centres) / self.widths
        return np.asarray(np.sign(places - u) * np.sqrt(2 * (tops - self.at(u[:, None])[0][:, 0]).clip(0)))

    def bounds(self, critical: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest slopes whose signed root is within each unit's critical value."""
        places, tops, _ = self.top
        roots = np.sign(_FINE - places[:, None]) * np.sqrt(2 * (tops[:, None] - self._fine).clip(0))
        rows = np.arange(len(roots))
        found = []
        for side in (-1, 1):
            grid, outwards = _FINE[::side], side * roots[:, ::side]
            is_inside = outwards <= critical[:, None]
            last = len(grid) - 1 - is_inside[:, ::-1].argmax(axis=1)
            before = last.clip(0, len(grid) - 2)
            near, far = outwards[rows, before], outwards[rows, before + 1]
            u = grid[before] + (critical - near) / np.maximum(far - near, TINY) * (grid[before + 1] - grid[before])

            # Past the last knot the curve falls at least as fast as it does there.
            fall = -side * self.slopes[:, ::side][:, -1]
            with np.errstate(divide="ignore"):
                beyond = grid[-1] + side * (critical**2 - far**2) / (2 * fall * (fall > _LEVEL**2) + 0.0)
            u = np.where(last < len(grid) - 1, u, np.where(far > 0, beyond, side * np.inf))
            found.append(self.centres + self.widths * u)
        return found[0], found[1]

    def integrated(self, means: Floats, spread: float) -> tuple[Floats, Floats, Floats]:
        """log ∫ exp(ℓ(β))·N(β; m, τ²) dβ, with its score and information in m, by adaptive Gauss–Hermite quadrature."""
        prior = (means - self.centres) / self.widths
        variances = (spread / self.widths) ** 2
        _, slopes, curvatures = (each[:, 0] for each in self.at(prior.clip(-1, 1)[:, None]))
        precisions = 1 / variances + (-curvatures).clip(0)
        centres = prior + (slopes + (-curvatures).clip(0) * (prior.clip(-1, 1) - prior)) / precisions
        for _ in range(2):
            u = centres[:, None] + _NODES / np.sqrt(precisions)[:, None]
            values, slopes, _ = self.at(u)
            logs = values - (u - prior[:, None]) ** 2 / (2 * variances[:, None]) + _NODES**2 / 2 + np.log(_WEIGHTS)
            peaks = logs.max(axis=1)
            shares = np.exp(logs - peaks[:, None])
            totals = shares.sum(axis=1)
            shares /= totals[:, None]
            log_likelihoods = peaks + np.log(totals) - np.log(2 * np.pi * precisions * variances) / 2
            centres = (shares * u).sum(axis=1)
            departures = u - centres[:, None]
            precisions = 1 / np.maximum((shares * departures**2).sum(axis=1), 0.1 / precisions)

        # The score is E[ℓ'], and also E[β − m]/τ². The first is accurate for a small τ, and the second for a large one.
        learnt = (-(shares * departures * slopes).sum(axis=1)).clip(TINY, 1)
        scores = learnt * (centres - prior) / variances + (1 - learnt) * (shares * slopes).sum(axis=1)
        return log_likelihoods, scores / self.widths, learnt / spread**2
