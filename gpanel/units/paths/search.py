"""Maximising the likelihood of the units' series: a cheap EM from many starts at once, then the exact one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.limits import chunks
from gpanel.linalg import TINY
from gpanel.tuning import PRIOR_UNITS
from gpanel.units.paths.em import Means, Point, climb, from_probabilities, shares_of, solve_by_group
from gpanel.units.paths.noise import Noise
from gpanel.units.paths.series import UnitSeries

_STEPS = 12  # of the cheap EM
_EXPLORED_UNITS = 150  # for each group: a panel with more is explored on a sample
_POLISHED = 2  # distinct results that the exact EM refines in each round
_ROUNDS = 10
_PATIENCE = 2  # rounds without a gain
_SEARCHED = 0.02  # the gain at which the exact EM stops during the search
_SEARCH_STEPS = 30
_LEAST_SHARE = 1e-4  # of the mean weight, which every unit has in every group, so that no path is undetermined
_LEAST_LOG = -60.0
_NEW = 0.5  # the gain that makes a maximum another one


def one_group(data: UnitSeries, max_iter: int) -> Point:
    start = from_probabilities(Noise.white(data, 1.0), np.ones((1, len(data))))
    return climb(start, max_iter, _SEARCHED / 10)[0]


def search(pooled: Point, n_groups: int, n_starts: int, rng: np.random.Generator) -> Point:
    """From the fit with one group. Its noise has taken up the groups' differences, so white noise guides a search too.

    Each later round searches under the noise of the best maximum so far.
    """
    if n_groups == 1:
        return pooled
    plain = from_probabilities(Noise.white(pooled.noise.data, 1.0), pooled.probabilities)
    best: Point | None = None
    tried: set[bytes] = set()
    failures = 0
    for _ in range(_ROUNDS):
        found = []
        for guide in [best] if best else [pooled, plain]:
            for probabilities in _Explorer(guide, n_groups).contenders(n_starts, rng, best)[: _POLISHED if best else 1]:
                if (key := _partition(probabilities)) not in tried:
                    tried.add(key)
                    start = from_probabilities(guide.noise, probabilities, guide.weights.sum(axis=0))
                    found.append(climb(start, _SEARCH_STEPS, _SEARCHED)[0])
        leader = max(found, key=lambda point: point.objective, default=None)
        if leader is not None and (best is None or leader.objective > best.objective + _NEW):
            best, failures = leader, 0
            tried.add(_partition(best.probabilities))
        elif (failures := failures + 1) == _PATIENCE:
            break
    assert best is not None
    return best


def _partition(probabilities: Floats) -> bytes:
    """A key of the likeliest memberships, which is equal for any numbering of the groups."""
    _, first, labels = np.unique(probabilities.argmax(axis=0), return_index=True, return_inverse=True)
    return np.asarray(first[labels]).tobytes()


class _Units(NamedTuple):
    """Some units' whitened series as (units, series, periods), a 1 where they have a row, and their Gram matrices."""

    series: Floats
    seen: Floats
    grams: Floats


class _Explorer:
    """EM with the noise held. Paths are means of whitened series, which is exact in a balanced panel.

    Arrays are (starts, groups, units).
    """

    def __init__(self, guide: Point, n_groups: int) -> None:
        noise = guide.noise
        data = noise.data
        self._noise = noise
        self._n_groups = n_groups
        mean_slopes = guide.shares @ guide.means.slopes
        mean_path = guide.shares @ guide.means.paths
        y = Means(mean_slopes[None], guide.means.common, mean_path[None]).residuals(data)
        self._series = noise.whitener(np.concatenate([data.values[data.columns.regressors], y])).transpose(1, 0, 2)
        self._grams = self._series @ self._series.swapaxes(1, 2)
        # An order that comes from the data makes the draws independent of the units' names.
        order = np.argsort(self._grams[:, -1, -1], kind="stable")
        size = min(_EXPLORED_UNITS * n_groups, len(order))
        self._sample = order[((np.arange(size) + 0.5) * len(order) / size).astype(int)]
        self._sampled = self._on_calendar(self._sample)

    def contenders(self, n_starts: int, rng: np.random.Generator, known: Point | None) -> list[Floats]:
        """All units' probabilities at the best distinct results. Half the starts move one of the ``known`` groups."""
        sample = self._sample
        weights = self._seeds(n_starts, rng, None if known is None else known.weights[:, sample])
        shares = np.full(weights.shape[:2], 1 / self._n_groups)
        for _ in range(_STEPS):
            fitted = self._fit(weights)
            probabilities, weights, values = self._expect(self._squares(*fitted, self._sampled), shares, sample)
            shares = shares_of(probabilities)
        order = np.argsort(-values, kind="stable")
        chosen = order[np.diff(values[order], prepend=np.inf) < -_NEW][:_POLISHED]
        everyone = np.arange(len(self._series))
        parts = (self._on_calendar(everyone[units]) for units in chunks(len(everyone), self._sampled.series[0].size))
        squares = np.concatenate([self._squares(fitted[0][chosen], fitted[1][chosen], part) for part in parts], axis=2)
        return list(self._expect(squares, shares[chosen], everyone)[0])

    def _on_calendar(self, units: Ints) -> _Units:
        data = self._noise.data
        seen = data.on_calendar(np.ones((len(units), self._series.shape[2])), units)
        return _Units(data.on_calendar(self._series[units], units), seen, self._grams[units])

    def _seeds(self, n_starts: int, rng: np.random.Generator, known: Floats | None) -> Floats:
        """Each group starts from a unit and its nearest neighbours. The unit is drawn by misfit, as in k-means++."""
        sample = self._sample
        y, seen = self._sampled.series[:, -1], self._sampled.seen
        # Groups come in all sizes, and so do these.
        sizes = np.maximum(len(sample) / (2 * self._n_groups), 1) ** rng.random((self._n_groups, n_starts, 1))
        weights = np.zeros((n_starts, self._n_groups, len(sample)))
        nearest = np.ones((n_starts, len(sample)))
        for group in range(self._n_groups):
            units = (rng.standard_exponential(nearest.shape) / (nearest + TINY)).argmin(axis=1)
            distances = (y[units] ** 2 @ seen.T - 2 * y[units] @ y.T + seen[units] @ (y**2).T).clip(0)
            distances /= np.maximum(seen[units] @ seen.T, 0.5)
            weights[:, group] = distances.argsort(axis=1, kind="stable").argsort(axis=1) < sizes[group] + 0.5
            misfits = np.log1p(distances / self._noise.variance)
            nearest = np.minimum(nearest, misfits) if group else misfits
        if known is not None:
            starts = np.arange(n_starts // 2)
            moved = starts % self._n_groups
            new = weights[starts, moved]
            weights[starts] = known * self._noise.variance
            weights[starts, moved] = new
        return weights

    def _fit(self, weights: Floats) -> tuple[Floats, Floats]:
        """The coefficients on (x, w, y) that make a residual, and the paths."""
        series, seen, own_grams = self._sampled
        weights = weights + _LEAST_SHARE * weights.mean()
        sums = np.tensordot(weights, series, 1)
        means = sums / np.maximum(weights @ seen, TINY)[:, :, None]
        coefficients = np.ones((*weights.shape[:2], sums.shape[2]))
        if sums.shape[2] > 1:
            grams = np.tensordot(weights, own_grams, 1) - sums @ means.swapaxes(2, 3)
            coefficients[..., :-1] = -solve_by_group(self._noise.data.columns, grams)
        return coefficients, np.einsum("sga,sgat->sgt", coefficients, means)

    def _squares(self, coefficients: Floats, paths: Floats, units: _Units) -> Floats:
        def flat(left: Floats, right: Floats) -> Floats:
            return (left[..., None] * right[..., None, :]).reshape(*left.shape[:2], -1)

        own = flat(coefficients, coefficients) @ units.grams.reshape(len(units.seen), -1).T
        cross = flat(coefficients, paths) @ units.series.reshape(len(units.seen), -1).T
        return np.asarray((own - 2 * cross + paths**2 @ units.seen.T).clip(0))

    def _expect(self, squares: Floats, shares: Floats, units: Ints) -> tuple[Floats, Floats, Floats]:
        """The probabilities, the weights, and each start's log likelihood up to a constant."""
        noise = self._noise
        power = noise.df + noise.data.rank[units]
        ratios = 1 + squares / (noise.df * noise.variance)
        joint = np.log(shares)[..., None] - power / 2 * np.log(ratios)
        largest = joint.max(axis=1, keepdims=True)
        probabilities = np.exp(np.maximum(joint - largest, _LEAST_LOG))
        totals = probabilities.sum(axis=1, keepdims=True)
        probabilities /= totals
        values = (largest + np.log(totals)).sum(axis=(1, 2)) + PRIOR_UNITS * np.log(shares).sum(axis=1)
        return probabilities, probabilities * power / (noise.df * ratios), values
