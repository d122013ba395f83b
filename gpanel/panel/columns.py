"""Where the group-specific regressors, the common ones and the outcome sit in a stack of series."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpanel._typing import Ints


@dataclass(frozen=True)
class Columns:
    """The blocks of y = w'θʷ + x'θ_g + error, equation (1) of Dzemski and Okui, stacked as (x, w, y).

    Attributes
    ----------
    n_slopes, n_common
        The number of series in x, which is p, and in w.
    intercept
        The position of the constant, if there is one: the first of x or the first of w.
    endogenous, lagged_outcomes
        The positions of the regressors that have instruments, and of those that hold a lag of y.
    """

    n_slopes: int
    n_common: int
    intercept: int | None = None
    endogenous: tuple[int, ...] = ()
    lagged_outcomes: tuple[int, ...] = ()

    def __len__(self) -> int:
        return self.y + 1

    @property
    def x(self) -> slice:
        return slice(0, self.n_slopes)

    @property
    def w(self) -> slice:
        return slice(self.n_slopes, self.y)

    @property
    def y(self) -> int:
        return self.n_slopes + self.n_common

    @property
    def regressors(self) -> slice:
        """x and w."""
        return slice(0, self.y)

    @property
    def shared(self) -> slice:
        """w and y, which are the same series for every group."""
        return slice(self.n_slopes, len(self))

    @property
    def has_group_intercept(self) -> bool:
        return self.intercept is not None and self.intercept < self.n_slopes

    def terms(self, n_groups: int) -> Ints:
        """The regressor behind each coefficient: each group's x in turn, and then w."""
        positions = np.arange(self.y)
        return np.concatenate([np.tile(positions[self.x], n_groups), positions[self.w]])

    def interacted(self, n_groups: int) -> Columns:
        """The blocks once each group has its own copy of x."""
        return Columns(n_groups * self.n_slopes, self.n_common)
