"""From evidence to sets and p-values, by inverting the tests (Dzemski and Okui, section 3.1)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.membership.tails.critical_values import BonferroniTails


@dataclass(frozen=True, eq=False)
class Sets:
    """The confidence set of the units covered.

    ``n_tested`` is N, or N̂ after unit selection; ``own`` marks each unit's estimated group. ``level`` is α
    less ``selection_cost``, which is 2β. The set is for each unit's ``nearest`` group, or else for its true one.
    """

    tails: BonferroniTails
    own: Bools
    contains: Bools
    n_tested: int
    level: float
    selection_cost: float
    nearest: bool

    def own_group_rejected(self) -> Bools:
        """Whether the test rejects a unit's estimated group too.

        The level is always shared among all units covered, since unit by unit a share α is rejected by chance.
        The nearest group need not describe its unit, and is never rejected.
        """
        if self.nearest:
            return np.zeros(len(self.own), dtype=bool)
        kept = self.tails.at_least(self.level / len(self.own))
        return np.asarray((self.own & ~kept).any(axis=1))

    def second_step_pvalues(self) -> Floats:
        """min(1, N · the largest q(g) of the other groups)."""
        if not self.n_tested:
            return np.zeros(len(self.own))
        largest = self.tails.largest(~self.own, 1 / self.n_tested)
        return np.where(largest >= 1 / self.n_tested, 1.0, self.n_tested * largest)

    def on_alpha_scale(self, scaled_tails: Floats) -> Floats:
        return np.minimum(scaled_tails + self.selection_cost, 1.0)

    def critical_values(self) -> Floats:
        if not self.n_tested:
            return np.full(self.own.shape, -np.inf)
        return self.tails.critical_values(self.level / self.n_tested)


def invert(tails: BonferroniTails, labels: Ints, level: float, n_tested: int, nearest: bool) -> Sets:
    """Bonferroni's inequality makes the units' sets hold jointly, under any dependence between units."""
    own = labels[:, None] == np.arange(tails.evidence.n_moments + 1)
    return Sets(tails, own, own | tails.at_least(level / n_tested), n_tested, level, 0.0, nearest)
