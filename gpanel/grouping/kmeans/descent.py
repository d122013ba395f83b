"""Local descent from many assignments at once.

``labels`` are assignments, as (starts, units). ``costs`` are (starts, groups, units), and compare a unit's
groups as :meth:`Objective.assess` describes. ``ssr`` is (starts,).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.grouping.kmeans.objectives import Objective
from gpanel.linalg import TINY
from gpanel.tuning import KMEANS_LEAST_REFINED, KMEANS_NEIGHBOURS, KMEANS_SMALL_GROUP

_BATCH_NUMBERS = 4_000_000  # held by one call of ``assess``: 32 MB
_SSR_ROUNDING = 1e-11  # the share of the one-group SSR by which rounding could move an SSR
_LEAST_GAIN = 1e-3  # of the tolerance, for one unit; lower than for the SSR, since many units' gains add up


@dataclass(frozen=True)
class Descent:
    """Local optima, one for each start."""

    labels: Ints
    ssr: Floats
    converged: Bools

    def take(self, starts: Ints) -> Descent:
        return Descent(self.labels[starts], self.ssr[starts], self.converged[starts])


def own_costs(costs: Floats, labels: Ints) -> Floats:
    """Each unit's cost in its own group, as (starts, units)."""
    n_starts, n_groups, n_units = costs.shape
    # One flat index is faster than an index for each axis.
    rows = labels + n_groups * np.arange(n_starts)[:, None]
    return costs.reshape(-1)[rows * n_units + np.arange(n_units)]


def group_counts(labels: Ints, n_groups: int) -> Ints:
    """The size of each group, as (starts, groups)."""
    offsets = n_groups * np.arange(len(labels))[:, None]
    counts = np.bincount((labels + offsets).ravel(), minlength=len(labels) * n_groups)
    return counts.reshape(-1, n_groups)


@dataclass(frozen=True)
class Landscape:
    """An objective with a number of groups, and the local searches on it.

    With ``fill``, no assignment that it returns has an empty group.
    """

    objective: Objective
    n_groups: int
    max_iter: int
    fill: bool = True

    @cached_property
    def tolerance(self) -> float:
        """A change in SSR that rounding could explain."""
        return _SSR_ROUNDING * self.objective.total_loss + TINY

    @cached_property
    def _batch_size(self) -> int:
        """The assignments that can be assessed at once."""
        return max(1, _BATCH_NUMBERS // self.objective.footprint(self.n_groups))

    def assess(self, labels: Ints, refit: bool = False) -> tuple[Floats, Floats]:
        """``Objective.assess`` in batches of bounded memory."""
        step = self._batch_size
        if len(labels) <= step:
            return self.objective.assess(labels, self.n_groups, refit)
        parts = [self.objective.assess(labels[i : i + step], self.n_groups, refit) for i in range(0, len(labels), step)]
        return np.concatenate([ssr for ssr, _ in parts]), np.concatenate([costs for _, costs in parts])

    def assign(self, costs: Floats) -> Ints:
        """Every unit in its cheapest group."""
        return self.refill(costs.argmin(axis=1), costs)

    def refill(self, labels: Ints, costs: Floats) -> Ints:
        """Give each empty group the worst-fitted unit that another group can spare, in place."""
        if not self.fill:
            return labels
        counts = group_counts(labels, self.n_groups)
        for start, group in zip(*np.nonzero(counts == 0), strict=True):
            row = labels[start]
            misfit = costs[start, row, np.arange(len(row))] - costs[start].mean(axis=0)
            can_leave = counts[start, row] > 1
            unit = np.where(can_leave, misfit, -np.inf).argmax()
            counts[start, row[unit]] -= 1
            counts[start, group] = 1
            row[unit] = group
        return labels

    def descend(self, labels: Ints, refit: bool = False) -> Descent:
        """Move units to cheaper groups until none gains: k-means, or with ``refit`` single-unit moves.

        All the units that gain move at once. Such a step can overshoot under ``refit``, and is then
        tried again with the better half of its moves, so that the SSR only ever falls.
        """
        labels = labels.copy()
        n_starts, n_units = labels.shape
        least_gain = _LEAST_GAIN * self.tolerance
        ssr, costs = self.assess(labels, refit)
        active = np.arange(n_starts)  # the starts still descending; ``costs`` has rows for these alone
        allowed = np.full(n_starts, n_units)  # the moves that each start may make in its next step
        for iteration in range(self.max_iter + 1):
            current = labels[active]
            gains = own_costs(costs, current) - costs.min(axis=1)
            n_moves = np.minimum(np.count_nonzero(gains > least_gain, axis=1), allowed[active])
            if not n_moves.all():
                going = n_moves > 0
                active = active[going]
                costs = costs[going]
                current = current[going]
                gains = gains[going]
                n_moves = n_moves[going]
            if not len(active) or iteration == self.max_iter:
                break

            moves = gains > least_gain
            for row in np.flatnonzero(allowed[active] < n_units):
                by_gain = np.argsort(-gains[row], kind="stable")
                moves[row, by_gain[n_moves[row] :]] = False
            rows, units = np.divmod(np.flatnonzero(moves), n_units)
            current[rows, units] = costs[rows, :, units].argmin(axis=1)
            trial = self.refill(current, costs)
            trial_ssr, trial_costs = self.assess(trial, refit)

            better = trial_ssr < ssr[active]
            labels[active[better]] = trial[better]
            ssr[active[better]] = trial_ssr[better]
            allowed[active] = np.where(better, n_units, n_moves // 2)
            if not better.all():
                trial_costs[~better] = costs[~better]
            costs = trial_costs
        converged = np.ones(n_starts, dtype=bool)
        converged[active] = False
        return Descent(labels, ssr, converged)

    def optimise(self, labels: Ints) -> Descent:
        """k-means, then single-unit moves from each distinct result.

        In large groups one unit barely moves the coefficients, so only the better results can still win.
        """
        found = self.descend(labels)
        # Equal SSR identifies a partition however its groups are numbered. ``distinct`` runs from the least.
        levels = np.round(found.ssr / self.tolerance)
        _, distinct, copies = np.unique(levels, return_index=True, return_inverse=True)
        share = min(1.0, KMEANS_SMALL_GROUP * self.n_groups / labels.shape[1])
        best = distinct[: max(KMEANS_LEAST_REFINED, int(share * len(labels)))]

        refined = self.descend(found.labels[best], refit=True)
        found.labels[best] = refined.labels
        found.ssr[best] = refined.ssr
        found.converged[best] = refined.converged
        return found.take(distinct[copies])

    def polish(self, labels: Ints) -> Descent:
        """Descend from some assignments, then try the best one's most promising single moves exactly.

        The costs hold the common coefficients fixed, so they can miss a move that pays once those adjust.
        """
        found = self.optimise(labels)
        best = found.take(np.array([found.ssr.argmin()]))
        for _ in range(self.max_iter):
            trials = self._promising_neighbours(best.labels)
            if not len(trials):
                break
            ssr = self.assess(trials)[0]
            if ssr.min() >= best.ssr[0] - self.tolerance:
                break
            best = self.optimise(trials[[ssr.argmin()]])
        return best

    def _promising_neighbours(self, labels: Ints) -> Ints:
        """From one assignment (1, units), those that make one of its cheapest single moves: (moves, units)."""
        row = labels[0]
        _, costs = self.assess(labels, refit=True)
        changes = costs[0] - own_costs(costs, labels)
        changes[row, np.arange(len(row))] = np.inf  # staying is no move
        if self.fill:
            alone = np.bincount(row)[row] == 1
            changes[:, alone] = np.inf
        changes = changes.ravel()

        count = min(self._batch_size, KMEANS_NEIGHBOURS)
        cheapest = np.argpartition(changes, min(count, changes.size - 1))[:count]
        moves = cheapest[np.isfinite(changes[cheapest])]
        groups, units = np.divmod(moves, len(row))
        trials = np.tile(row, (len(units), 1))
        trials[np.arange(len(units)), units] = groups
        return trials
