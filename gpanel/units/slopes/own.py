"""Each unit's own slopes given a fit's common part, on the user's regressors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.linalg import inverse_roots
from gpanel.panel import Panel
from gpanel.panel.panel import Block
from gpanel.regression.basis import Basis, slope_basis
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.products import Products
from gpanel.units.slopes.autocorrelation import Persistence, reml_autocorrelation
from gpanel.units.slopes.common_part import CommonPart
from gpanel.units.slopes.regression import OwnRegression
from gpanel.units.slopes.summaries import NoiseModel, regression_at, summarise

_ESTIMABLE = 1e-8  # the share of a slope's direction that may lie outside the unit's own regressors


def slopes_to_user(panel: Panel, basis: Basis) -> Floats:
    """Coefficients on ``basis.scaled_slopes`` times this matrix are those on the user's regressors."""
    on_x = basis.unscaled_coefficients(np.eye(basis.columns.n_slopes))
    return np.asarray(on_x @ basis.original(panel.columns.intercept)[basis.columns.x, panel.columns.x])


def estimable_slopes(own: OwnRegression, to_user: Floats) -> Bools:
    """Whether a unit's own rows determine each of the user's slopes, as (units, p)."""
    outside = to_user - own.projector @ to_user
    return np.asarray((outside**2).sum(axis=1) <= _ESTIMABLE * (to_user**2).sum(axis=0))


class UnitSlopes:
    """Without ``serial``, the periods have no order and the errors are taken to be uncorrelated over time."""

    def __init__(self, panel: Panel, labels: Ints, coefficients: Coefficients, serial: bool) -> None:
        self.panel = panel
        self.labels = labels
        self.coefficients = coefficients
        self.serial = serial
        self.basis = slope_basis(panel)
        self._to_original = slopes_to_user(panel, self.basis)

    def regressions(self) -> Iterator[OwnRegression]:
        """Block by block."""
        return (self._regress(block)[0] for block in self.panel.blocks())

    @cached_property
    def slopes(self) -> Floats:
        """As (units, p); NaN where a unit's own rows do not determine one."""
        parts = []
        for block in self.panel.blocks():
            own, gap = self._regress(block)
            units = block.panel.units
            roots = inverse_roots(units.gram(own.regressors, own.regressors))
            departure = (units.gram(gap, own.regressors) @ roots.transpose(0, 2, 1) @ roots)[:, 0] @ self._to_original
            estimable = estimable_slopes(own, self._to_original)
            parts.append(np.where(estimable, self.coefficients.slopes[self.labels[block.units]] + departure, np.nan))
        return np.concatenate(parts)

    @cached_property
    def errors(self) -> tuple[Floats, Floats]:
        """Their standard errors, NaN for a unit without residuals, and each unit's degrees of freedom."""
        units = summarise(self.panel, self.basis, self._regress, NoiseModel.automatic(self.panel, self.persistence))
        roots = inverse_roots(units.precision_roots.transpose(0, 2, 1) @ units.precision_roots, 0.0)
        errors = np.sqrt(((roots @ self._to_original) ** 2).sum(axis=1))
        return np.where(units.measured[:, None] & ~np.isnan(self.slopes), errors, np.nan), units.df

    @cached_property
    def persistence(self) -> Persistence:
        """The residuals' autocorrelation. It is far too low for trending series, so REML's counts if higher."""
        if not self.serial:
            return Persistence()
        measured = Persistence.of(self.regressions())
        if self.panel.rho or self.panel.effects.group_specific or not self.basis.columns.n_slopes:
            return measured
        return Persistence(
            max(measured.mean, reml_autocorrelation(CommonPart.estimate(Products.build(self.panel)))), measured.spread
        )

    def _regress(self, block: Block) -> tuple[OwnRegression, Floats]:
        return regression_at(block.panel, self.coefficients, self.basis, self.labels[block.units])
