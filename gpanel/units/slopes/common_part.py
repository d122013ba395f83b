"""The common coefficients and time effects, from the model in which every unit has slopes of its own.

No grouping enters, so they serve the steps that come before one: whitening, weights and the units' own slopes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpanel._typing import Floats
from gpanel.panel import Panel
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.products import Products
from gpanel.regression.slope_system import SlopeSystem
from gpanel.regression.unit_sums import SparseSums, whitened_stack
from gpanel.stacks import Stack
from gpanel.units.slopes.regression import OwnRegression


@dataclass(frozen=True, eq=False)
class CommonPart:
    """γ of :class:`SlopeSystem`, as ``value``."""

    products: Products
    system: SlopeSystem
    value: Floats

    @classmethod
    def estimate(cls, products: Products) -> CommonPart:
        system = SlopeSystem.build(products)
        return cls(products, system, system.common_fit())

    def split(self, value: Floats) -> tuple[Floats, Floats | None]:
        """A value of γ as coefficients on w*, and as period effects."""
        on_regressors, on_periods = np.split(value, [self.products.columns.n_common], axis=-1)
        solver = self.products.solver
        return on_regressors @ self.system.common_root.T, None if solver is None else solver.unwhiten(on_periods)

    def series(self, part: Panel) -> tuple[Floats, Floats, Floats]:
        """x*, w* and y* less the common part, for some of the panel's units."""
        columns = self.products.columns
        on_regressors, path = self.split(self.value)
        series = self.products.basis.apply(part)
        gap = series[columns.y] - on_regressors @ series[columns.w]
        if path is not None:
            gap -= part.residualised_paths(path)
        return series[columns.x], series[columns.w], gap

    def products_with(self, left: Floats, on_regressors: Floats, sums: Floats | SparseSums | None) -> Stack:
        """left_i times each unit's inner products of some series with the orthonormal regressors Z of γ.

        They follow from the series' inner products with w*, and their period sums.
        """
        return whitened_stack(left, on_regressors @ self.system.common_root, sums, self.products.solver)

    def own_regression(self, part: Panel) -> OwnRegression:
        x, _, gap = self.series(part)
        return OwnRegression(part, x, gap, self.size, aligned=False)

    def own_regressions(self, panel: Panel | None = None) -> Iterator[OwnRegression]:
        """Block by block, of all units or those of ``panel``."""
        return (panel or self.products.panel).map_blocks(lambda block: self.own_regression(block.panel))

    def representatives(self, n_rows: int, least_units: int) -> Panel:
        """About ``n_rows`` that stand for a large panel: units at even steps in the order of their loss, not name."""
        panel = self.products.panel
        count = max(least_units, int(n_rows / panel.n_rows * panel.n_units))
        if count >= panel.n_units:
            return panel
        order = np.argsort(self.system.pooled_loss, kind="stable")
        return panel.take_units(order[((np.arange(count) + 0.5) * panel.n_units / count).astype(int)])

    @property
    def size(self) -> Floats:
        """The mean square of y, which sets the rounding of every residual."""
        return np.array(self.products.basis.outcome_variation / self.products.panel.n_rows)

    def to_original(self, slopes: Floats, value: Floats) -> Floats:
        """The linear part of the map from each group's coefficients on x*, and γ, to ``Coefficients.vector``.

        ``slopes`` is (..., groups, p) and ``value`` (..., γ).
        """
        columns = self.products.columns
        original = self.products.panel.columns
        matrix = self.products.basis.original(original.intercept)
        on_regressors, _ = self.split(value)
        shared = on_regressors @ matrix[columns.w]
        own = slopes @ matrix[columns.x, original.x] + shared[..., None, original.x]
        return np.concatenate(
            [own.reshape(*value.shape[:-1], own.shape[-2] * own.shape[-1]), shared[..., original.w]], axis=-1
        )

    def coefficients(self, slopes: Floats, value: Floats) -> Coefficients:
        """The user's coefficients and time effects, from each group's coefficients on x* and from γ."""
        basis = self.products.basis
        columns = self.products.columns
        original = self.products.panel.columns
        n_groups = len(slopes)

        def for_each_group(values: Floats) -> Floats:
            return np.concatenate([np.tile(values[original.x], n_groups), values[original.w]])

        # y* is y less the one-group fit.
        vector = self.to_original(slopes, value) - for_each_group(basis.original(original.intercept)[columns.y])
        found = Coefficients.from_vector(
            np.where(for_each_group(basis.kept), vector, np.nan), n_groups, original.n_slopes
        )
        on_regressors, path = self.split(value)
        if path is None or basis.paths is None:
            return found
        removed = basis.paths
        if original.intercept is None:
            # The time effects carry the means.
            removed = removed + (basis.matrix @ basis.shift)[:, None] * self.products.panel.effects.time.constant()
        path = path + removed[columns.y] - on_regressors @ removed[columns.w]
        return Coefficients(found.slopes, found.common, found.known, path[None])
