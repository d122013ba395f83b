"""Per-unit cross-products, formed once, in a basis that keeps them well conditioned."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.limits import MAX_CELLS, check_limit
from gpanel.panel import Columns, Panel
from gpanel.panel.effects import Solver
from gpanel.regression.basis import NEGLIGIBLE, Basis, find_basis
from gpanel.regression.unit_sums import PeriodSums, RowSums, SparseSums, has_sparse_sums


@dataclass(frozen=True, eq=False)
class Products:
    """All that the estimators need of the rows, in the basis ``basis``.

    Attributes
    ----------
    solver
        Fits one time path through all units, if the model has time effects.
    gram
        Each unit's inner products of (x*, w*, y*), as (units, series, series).
    period_sums
        Their inner products with the period dummies, as (units, series, periods); sparse if a unit meets few.
        Where all groups share the effects it holds only x*, since the basis has cleared w* and y* of them.
    """

    panel: Panel
    basis: Basis
    solver: Solver | None
    gram: Floats
    period_sums: Floats | SparseSums | RowSums | None

    @classmethod
    def build(cls, panel: Panel, most_held: float = np.inf) -> Products:
        """Period sums of more than ``most_held`` numbers are not held, but worked out when they are needed."""
        check_size(panel, len(panel.columns))
        basis, solver = find_basis(panel)
        columns = basis.columns
        n_summed = len(columns) if panel.effects.group_specific else columns.n_slopes
        are_dense = solver is not None and not panel.effects.group_specific and not has_sparse_sums(panel)
        if are_dense and panel.n_units * n_summed * panel.n_periods > most_held:
            gram, _ = unit_products(panel, basis.apply, len(columns), 0)
            return cls(panel, basis, solver, gram, RowSums(panel, basis.slopes))
        return cls(panel, basis, solver, *unit_products(panel, basis.apply, len(columns), n_summed))

    def held_sums(self) -> Floats | SparseSums | None:
        """``period_sums`` in memory, for a step that needs them many times."""
        sums = self.period_sums
        return sums.whole(self.n_slopes) if isinstance(sums, RowSums) else sums

    @cached_property
    def reduced_form(self) -> Products:
        """The cross-products with the instruments in place of the regressors."""
        return Products.build(self.panel.reduced_form())

    @property
    def columns(self) -> Columns:
        """The blocks of (x*, w*, y*), which lack any regressor that was dropped."""
        return self.basis.columns

    @property
    def n_slopes(self) -> int:
        return self.columns.n_slopes

    @cached_property
    def informative(self) -> Bools:
        """Whether a unit's fit can depend on its group."""
        panel = self.panel
        if panel.effects.group_specific:
            return panel.units.lengths > panel.effects.per_unit(panel)
        x = self.columns.x
        return np.trace(self.gram[:, x, x], axis1=1, axis2=2) > NEGLIGIBLE


def check_size(panel: Panel, n_series: int) -> None:
    """Refuse a panel whose per-unit products would not fit."""
    periods = panel.n_periods if panel.effects.time and not has_sparse_sums(panel) else 0
    check_limit(
        panel.n_units * n_series * (n_series + periods),
        MAX_CELLS,
        "The size of the cross-products, units × columns × (columns + time effects),",
        "Use fewer regressors or coarser periods.",
    )


def unit_products(
    panel: Panel, series_of: Callable[[Panel], Floats], n_series: int, n_summed: int
) -> tuple[Floats, Floats | SparseSums | None]:
    """Each unit's Gram matrix of the series made for each block, and any period sums of the first ``n_summed``."""
    grams = np.empty((panel.n_units, n_series, n_series))
    sums = PeriodSums(panel, n_summed)
    for block in panel.blocks():
        series = series_of(block.panel)
        grams[block.units] = block.panel.units.gram(series, series)
        sums.add(block, series[:n_summed])
    return grams, sums.result()
