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

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.linear.coefficients import Coefficients, GroupFits
from gpanel.linear.products import Products
from gpanel.mixture.result import MixtureFit
from gpanel.panel import Panel
from gpanel.panel.kernels import Dependence
from gpanel.panel.panel import Block
from gpanel.units.common_part import CommonPart
from gpanel.units.first_stages import FirstStages
from gpanel.units.regression import OwnRegression
from gpanel.units.summaries import NoiseModel, Persistence, UnitSlopes, persistence_at, persistence_of, slopes_at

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


class InstrumentedMoments(Moments):
    """With instruments the moment is u(g)·ẑ(g,h): the residual has the actual x, and the contrast its fitted values.

    These come from the first stage of the rival h, under which the test should have power. The unit is left out of
    it, so its own errors do not reach ẑ, and the moment has mean zero in the true group however weak the instruments.
    """

    def __init__(self, panel: Panel, coefficients: Coefficients, by_unit: bool, first_stages: FirstStages) -> None:
        super().__init__(panel, coefficients, by_unit)
        self.fitted_x = first_stages.fitted(panel)
        self._slopes = coefficients.slopes
        endogenous = [place for place in panel.columns.endogenous if place < panel.n_slopes]
        self._unidentified = [g for g, moves in coefficients.free.items() if moves[:, endogenous].any()]

    def against(self, group: int) -> tuple[Floats, Floats]:
        others = self.others(group)
        residual = self.net_outcome - self.fitted[group]
        first_stage_errors = self.panel.within[self.panel.columns.x] - self.fitted_x[others]
        contrasts = self.fitted[others] - self.fitted[group]
        contrasts -= np.einsum("ha,hat->ht", self._slopes[others] - self._slopes[group], first_stage_errors)
        if group in self._unidentified:
            return residual, np.zeros_like(contrasts)  # its slopes could be any, so nothing rejects it
        return self.profile(group, residual[None])[0], self.profile(group, self._profiled(contrasts, others))


@dataclass(frozen=True, eq=False)
class FitToTest:
    """A panel with each unit's estimated group, and the coefficients that the tests use.

    With ``by_unit``, a unit's entities may be correlated. ``mixture`` is set for a mixture, and
    ``first_stages`` for a model with instruments. ``lagged_outcomes`` are the regressors that are lags of y.
    """

    panel: Panel
    labels: Ints
    coefficients: Coefficients
    by_unit: bool = False
    whitened: bool = False
    mixture: MixtureFit | None = None
    first_stages: FirstStages | None = None
    lagged_outcomes: tuple[int, ...] = ()

    @property
    def n_groups(self) -> int:
        return self.coefficients.n_groups

    def persistence(self) -> Persistence:
        """The autocorrelation of the units' own residuals."""
        if not self._keeps_mixtures_noise:
            return persistence_at(self.panel, self.coefficients)
        return persistence_of(self._common_part) if self._measured is None else self._measured[1].persistence

    def unit_slopes(self, noise: NoiseModel) -> UnitSlopes:
        """The units' own slopes, with their misfits in each group."""
        if not self._keeps_mixtures_noise:
            return slopes_at(self.panel, self.coefficients, self.labels, noise)
        # Absorbed effects are refitted for each test, which the mixture's own summaries do not allow for.
        if (
            self._measured is not None
            and self.panel.absorbed is None
            and noise.acts_like(self._measured[1], self.panel)
        ):
            return self._measured[0]
        return slopes_at(self.panel, self.coefficients, self.labels, noise, self._common_part)

    @property
    def _keeps_mixtures_noise(self) -> bool:
        """With instruments the mixture saw other regressors."""
        return self.mixture is not None and self.panel.instruments is None

    @property
    def _measured(self) -> tuple[UnitSlopes, NoiseModel] | None:
        return None if self.mixture is None else self.mixture.measured

    @cached_property
    def _common_part(self) -> CommonPart:
        return CommonPart.estimate(Products.build(self.panel))

    def take(self, units: Ints | None) -> FitToTest:
        """The same for some units; None is all."""
        if units is None:
            return self
        first_stages = self.first_stages and self.first_stages.take(units)
        return replace(self, panel=self.panel.take_units(units), labels=self.labels[units], first_stages=first_stages)

    def map_blocks(self, function: Callable[[Moments, Ints], R]) -> list[R]:
        """``function`` of each block's moments and estimated groups."""
        rows = max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // self.n_groups)
        return list(self.panel.map_blocks(lambda block: function(self.moments(block), self.labels[block.units]), rows))

    def moments(self, block: Block) -> Moments:
        if self.first_stages is None:
            return Moments(block.panel, self.coefficients, self.by_unit)
        return InstrumentedMoments(block.panel, self.coefficients, self.by_unit, self.first_stages.take(block.units))
