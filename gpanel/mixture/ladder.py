"""Finding the number of groups with the least BIC, without a full search for each number.

Numbers are tried in ascending order, with little effort, until no larger one can win. Only those that might then be
near the lead get more. The winner always gets the same full search as if its number had been given.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from gpanel._typing import Floats
from gpanel.mixture.em import ExpectationMaximisation
from gpanel.mixture.fit import Maxima
from gpanel.mixture.search import Effort
from gpanel.tuning import CLOSE_BIC, EM_SHORT_RUN, PRIOR_UNITS, SEARCH_SAMPLE_UNITS


class Ladder:
    """Over the ``counts`` of groups. If it ``trusts_exact_fits``, see :func:`leave_nothing_to_explain`."""

    def __init__(self, search: Callable[[int, Effort], Maxima], counts: Sequence[int], trusts_exact_fits: bool) -> None:
        self._search = search
        self._counts = counts
        self._trusts_exact_fits = trusts_exact_fits
        self._found: dict[int, Maxima] = {}
        self._richest: Maxima | None = None

    def climb(self, tick: Callable[[], object]) -> dict[int, Maxima]:
        """The candidates by their number of groups. ``tick`` is told of each new one."""
        while True:
            if not self._is_gaining():
                if self._refine_a_contender():
                    continue
                if not self._more_could_win():
                    return self._found
            count = self._remaining[0]
            known = self._richest if count == self._counts[-1] else None
            self._found[count] = known or self._search(count, Effort.GLANCE)
            tick()

    @property
    def _remaining(self) -> Sequence[int]:
        """The numbers that are yet to be tried."""
        if self._trusts_exact_fits and leave_nothing_to_explain(list(self._found.values())):
            return ()
        return self._counts[len(self._found) :]

    def _is_gaining(self) -> bool:
        """Whether the last number leads. A spread can hide the gain of one group, so its leader gets a second try."""
        if not self._found or not self._remaining:
            return bool(self._remaining)
        candidates = list(self._found.values())
        leader = int(contending_bics(candidates).argmin())
        return len(candidates) - 1 - leader <= candidates[leader].has_spread

    def _refine_a_contender(self) -> bool:
        """The leader first. Those within ``CLOSE_BIC`` of it matter too, since the summary names them."""
        found = self._found
        bics = contending_bics(list(found.values()))
        leader = self._counts[int(bics.argmin())]
        unsettled = [
            count
            for count, each in found.items()
            if each.effort < Effort.FULL and each.bic - each.slack < bics.min() + CLOSE_BIC
        ]
        if not unsettled:
            return False
        count = leader if leader in unsettled else min(unsettled, key=lambda count: found[count].bic)
        if count != leader and found[count].effort == Effort.GLANCE:
            found[count] = self._search(count, Effort.ROUGH)
        else:
            self._search_in_full(count)
        return True

    def _search_in_full(self, count: int) -> None:
        """If its maximum has groups to spare, the rough searches with fewer may have missed theirs, so they follow."""
        self._found[count] = maxima = self._search(count, Effort.FULL)
        if not any(fewer < count and each.effort < Effort.FULL for fewer, each in self._found.items()):
            return
        for fewer in range(count - count_spare_groups(maxima), count):
            if fewer in self._found and self._found[fewer].effort < Effort.FULL:
                self._found[fewer] = self._search(fewer, Effort.FULL)

    def _more_could_win(self) -> bool:
        """While groups are too few, the gains of further ones can be small and then large, so one loss proves nothing.

        But no number has a higher likelihood than the largest. That bounds the BIC of all those in between.
        """
        remaining = self._remaining
        if len(remaining) < 2:
            return bool(remaining)
        if self._richest is None:
            self._richest = self._search(remaining[-1], Effort.ROUGH)
        least_possible = self._richest.bic - (remaining[-1] - remaining[0]) * self._richest.charge_for_a_group
        return bool(least_possible < contending_bics(list(self._found.values())).min())


def count_spare_groups(maxima: Maxima) -> int:
    """How many groups can go, the least useful first, before the BIC has risen. EM moves the others, with Σ held."""
    at = maxima.with_spread.at
    units = maxima.with_spread.likelihood.data.approximation
    units = units.sample(min(len(units), SEARCH_SAMPLE_UNITS))
    em = ExpectationMaximisation(units, at.spread.matrix, at.common, is_rough=True)
    top = em.run(at.centres[None], EM_SHORT_RUN, at.shares.mean_logs[None])
    centres, value = top.centres[0], top.values[0] + PRIOR_UNITS * len(at.centres) * np.log(len(at.centres))
    for n_gone, n_left in enumerate(range(len(centres) - 1, 0, -1)):
        ends = em.run(np.array([np.delete(centres, group, axis=0) for group in range(n_left + 1)]), EM_SHORT_RUN)
        # EM's values lack the prior's constant, G·log G for each of its units.
        loss = value - ends.values.max() - PRIOR_UNITS * n_left * np.log(n_left)
        if 2 * loss > (n_gone + 1) * maxima.charge_for_a_group + CLOSE_BIC:
            return n_gone
        centres = ends.centres[ends.values.argmax()]
    return len(at.centres) - 1


def contending_bics(candidates: Sequence[Maxima]) -> Floats:
    """Each candidate's BIC; infinite for one that gives a unit a group of its own, unless all do."""
    passed_over = np.array([maxima.has_lone_unit for maxima in candidates])
    return np.where(passed_over & ~passed_over.all(), np.inf, [maxima.bic for maxima in candidates])


def leave_nothing_to_explain(candidates: Sequence[Maxima]) -> bool:
    """Whether more groups than those of the last candidate would be of no use.

    While there are too few groups, a spread or outliers stand in for the missing ones. So the last two candidates must
    need neither, and the last must be the worse.
    """
    if len(candidates) < 2 or any(each.has_spread or each.best.likelihood.outliers.any() for each in candidates[-2:]):
        return False
    before, last = contending_bics(candidates)[-2:]
    return bool(before < last < np.inf)
