"""The series behind the membership tests, for one block of units.

Section 3.2 of Dzemski and Okui, "Confidence Set for Group Membership", tests "unit i is in group g" by

    d_t(g,h) = ½ [u_t(g)² − u_t(h)² + z_t²],        z_t = u_t(g) − u_t(h) = x_t'(θ_h − θ_g)

for each other group h, where u(g) is the residual under group g. Put u(h) = u(g) − z into it:

    u(g)² − u(h)² = 2·u(g)·z − z²,        so        d_t(g,h) = u_t(g) · z_t

That product, ``residual * contrasts`` in the code, has no cancellation. In the true group u(g) is noise, and d has
mean zero. If h is the true group, u(g) is noise plus z, and d has the mean z².

The test of "g is the unit's nearest group" leaves the recentring z² out. Its moment, ½[u(g)² − u(h)²] = (u(g) − z/2)·z,
has a mean of at most 0 for the group of least expected loss, whatever the unit's slopes are.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.panel import Panel
from gpanel.panel.kernels import Dependence, LagWeights
from gpanel.panel.panel import Block
from gpanel.regression.coefficients import Coefficients, GroupFits
from gpanel.units.evidence import Evidence
from gpanel.units.slopes.autocorrelation import Persistence
from gpanel.units.slopes.model import SlopeSorting
from gpanel.units.slopes.own import UnitSlopes
from gpanel.units.slopes.regression import OwnRegression

R = TypeVar("R")

ROUNDING = 1e-22  # of a variance, relative to the squares that it was computed from

_BLOCK_CELLS = 200_000  # rows × groups that stay in the processor's cache
_LEAST_BLOCK_ROWS = 4_096  # below this, the cost of a call outweighs the cache


class Moments(GroupFits):
    """Residuals u(g) and contrasts z(g,h), whose product is d(g,h)."""

    def __init__(self, panel: Panel, coefficients: Coefficients, by_unit: bool = False) -> None:
        super().__init__(panel, coefficients)
        self.n_groups = coefficients.n_groups
        self.dependence = Dependence(panel, by_unit)

    @cached_property
    def squares(self) -> Floats:
        """Σ u(g)² as (groups, units)."""
        gaps = self.net_outcome - self.fitted
        return self.panel.units.dot(gaps, gaps)

    @cached_property
    def size(self) -> Floats:
        """Each unit's mean square of the terms that residuals are differences of, which sets their rounding."""
        units = self.panel.units
        y = self.panel.within[self.panel.columns.y]
        outcome_squares = units.dot(self.net_outcome, self.net_outcome) + units.dot(y, y)
        return (outcome_squares + self.squares.max(axis=0)) / units.lengths

    def others(self, group: int) -> Ints:
        return np.delete(np.arange(self.n_groups), group)

    def against(self, group: int) -> tuple[Floats, Floats]:
        """u(g), and z(g,h) for each other group h.

        A coefficient that the data does not determine may take any value, so neither group is held
        to the 0 that stands in for it.
        """
        others = self.others(group)
        residual = self.net_outcome - self.fitted[group]
        contrasts = self._profiled(self.fitted[others] - self.fitted[group], others)
        return self.profile(group, residual[None])[0], self.profile(group, contrasts)

    def against_own(self, labels: Ints) -> tuple[Floats, Floats]:
        """The same at each unit's own group, with a row for every group; a unit's own row is zero."""
        own = self.in_own_group(self.fitted, labels)
        return self.net_outcome - own, self._profiled(self.fitted - own, np.arange(self.n_groups))

    def own_regression(self, regressors: Floats) -> OwnRegression:
        # Any group's residual would do, since they differ by combinations of x.
        return OwnRegression(self.panel, regressors, self.net_outcome - self.fitted[0], self.size, aligned=False)

    def centred(self, series: Floats) -> Floats:
        """Each entity's deviations from its own mean."""
        entities = self.panel.entities
        return series - entities.spread(entities.sum(series) / entities.lengths)

    def varies(self, variation: Floats, residual_squares: Floats) -> Bools:
        """Whether a moment's centred sum of squares, by unit, is more than rounding."""
        panel = self.panel
        real = variation > ROUNDING * self.size * residual_squares
        if panel.effects.entity:
            # Two rows and an entity effect leave one observation. Unequal weights only disguise that.
            spare_rows = panel.entities.lengths - panel.effects.entity.ranks(panel)
            real &= np.maximum.reduceat(spare_rows, panel.members.starts) > 1
        return real

    def _profiled(self, contrasts: Floats, groups: Ints) -> Floats:
        """Clear each row, in place, of what its group leaves undetermined."""
        if self.incomplete:
            for row in np.flatnonzero(np.isin(groups, self.incomplete)):
                contrasts[row] = self.profile(groups[row], contrasts[[row]])[0]
        return contrasts


@dataclass(frozen=True, eq=False)
class VarianceOptions:
    """What a variance needs besides the fit.

    Attributes
    ----------
    lags
        The kernel's weights.
    serial
        Whether to allow for serial correlation.
    epsilon
        The regularisation of R, or None if the critical values need no correlations.
    units
        The units to test, or None for all.
    nearest
        Whether to test for the nearest group, and not the true one.
    persistence
        The autocorrelation that whitening left.
    """

    lags: LagWeights
    serial: bool
    epsilon: float | None
    units: Ints | None
    nearest: bool
    persistence: Persistence


@dataclass(frozen=True, eq=False)
class FitToTest(ABC):
    """A panel with each unit's estimated group, and the coefficients that the tests use.

    With ``by_unit``, a unit's entities may be correlated. Each subclass is one kind of fit, with its own adjusted
    statistic. That is the default if it is ``moderated``, since the paper's covers neither whitening nor instruments.
    """

    moderated: ClassVar[bool] = False

    panel: Panel
    labels: Ints
    coefficients: Coefficients
    by_unit: bool
    sorting: SlopeSorting | None

    @abstractmethod
    def adjusted_evidence(self, options: VarianceOptions) -> Evidence:
        """The tests of all units under ``variance="adjusted"``."""

    @property
    def n_groups(self) -> int:
        return self.coefficients.n_groups

    def persistence(self) -> Persistence:
        """The autocorrelation of the units' own residuals."""
        return Persistence.of(UnitSlopes(self.panel, self.labels, self.coefficients, serial=True).regressions())

    def take(self, units: Ints | None) -> FitToTest:
        """This fit, kept to some units; None is all."""
        return self if units is None else replace(self, panel=self.panel.take_units(units), labels=self.labels[units])

    def map_blocks(self, function: Callable[[Moments, Ints], R]) -> list[R]:
        """``function`` of each block's moments and estimated groups."""
        rows = max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // self.n_groups)
        return list(self.panel.map_blocks(lambda block: function(self.moments(block), self.labels[block.units]), rows))

    def moments(self, block: Block) -> Moments:
        return Moments(block.panel, self.coefficients, self.by_unit)
