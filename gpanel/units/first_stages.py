"""Each group's first stage as a unit sees it: estimated without that unit's own rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.limits import MAX_CELLS, check_limit
from gpanel.linalg import with_ridge
from gpanel.linear.basis import Basis
from gpanel.linear.products import Products
from gpanel.linear.unit_sums import group_sums
from gpanel.panel import Panel

_BORROWED = 1e-8  # the weight of the other groups' units, which decide only what the group's own leave open


@dataclass(frozen=True, eq=False)
class FirstStages:
    """``coefficients`` (units, groups, endogenous, instruments) act on the reduced form's regressors in ``basis``.

    The effects are partialled out for the estimation. They stay out of the fitted values, since they hold part of the
    unit's own errors.
    """

    basis: Basis
    coefficients: Floats

    @classmethod
    def estimate(cls, panel: Panel, labels: Ints, n_groups: int) -> FirstStages:
        reduced_form = Products.build(panel.reduced_form())
        basis = replace(reduced_form.basis, paths=None)
        count = basis.columns.y
        endogenous = list(panel.columns.endogenous)
        check_limit(
            panel.n_units * n_groups * count * (count + len(endogenous)),
            MAX_CELLS,
            "The size of the units' first stages, units × G × instruments²,",
            "Use fewer instruments.",
        )

        def series_of(part: Panel) -> Floats:
            return np.vstack([basis.apply(part.reduced_form())[:count], part.within[endogenous]])

        paths = None
        if reduced_form.solver is not None:
            sums = sum(block.panel.period_sums(series_of(block.panel))[0] for block in panel.blocks())
            paths = reduced_form.solver.solve(np.asarray(sums))
        by_block = []
        for block in panel.blocks():
            series = series_of(block.panel)
            if paths is not None:
                series -= block.panel.residualised_paths(paths)
            by_block.append(block.panel.units.gram(series[:count], series))
        own = np.concatenate(by_block)  # Z'(Z, x)
        is_member = labels[:, None] == np.arange(n_groups)
        others = group_sums(own, labels, n_groups) - is_member[..., None, None] * own[:, None]
        others += _BORROWED * (own.sum(axis=0) - own)[:, None]
        return cls(basis, np.linalg.solve(with_ridge(others[..., :count]), others[..., count:]).swapaxes(2, 3))

    def take(self, units: Ints | slice) -> FirstStages:
        return FirstStages(self.basis, self.coefficients[units])

    def fitted(self, panel: Panel) -> Floats:
        """The residualised x̂ under each group's first stage, as (groups, p, rows)."""
        n_groups = self.coefficients.shape[1]
        instruments = self.basis.apply(panel.reduced_form())[self.basis.columns.regressors]
        regressors = np.tile(panel.within[panel.columns.regressors], (n_groups, 1, 1))
        for g in range(n_groups):
            regressors[g, list(panel.columns.endogenous)] = panel.units.combine(self.coefficients[:, g], instruments)
        return regressors[:, panel.columns.x]
