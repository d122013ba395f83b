"""The adjusted test in a model with instruments.

The moment is u(g)·ẑ(g,h), as :class:`InstrumentedMoments` forms it. A unit's own 2SLS regression would be useless under
weak instruments, so its noise is measured as Anderson and Rubin (1949) do: for each group g apart, by the residuals of
u(g) on the contrasts. If g is the unit's group, those are noise whatever the instruments' strength. Then

    D(g,h) = a'm / √(a'a + b'(Σ + S_g)b)

where m holds the inner products of u(g) with the contrasts, standardised by their moderated sandwich variance, a is the
direction of ẑ(g,h) among them, and b the response of a'm to the unit's slopes. Weak instruments make S_g large.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linalg import TINY
from gpanel.membership.paper.moments import FitToTest, Moments, VarianceOptions
from gpanel.mixture.one_step import slope_error
from gpanel.panel import Panel
from gpanel.panel.panel import Block
from gpanel.regression.basis import Basis, slope_basis
from gpanel.regression.coefficients import Coefficients
from gpanel.units.evidence import Evidence
from gpanel.units.slopes.instruments import FirstStages
from gpanel.units.slopes.regression import OwnRegression
from gpanel.units.slopes.summaries import NoiseModel, summarise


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
class InstrumentedFit(FitToTest):
    """Two-stage least squares, whitened or not."""

    moderated = True

    first_stages: FirstStages

    def adjusted_evidence(self, options: VarianceOptions) -> Evidence:
        return _evidence(self, NoiseModel(options.lags, options.persistence, self.by_unit))

    def take(self, units: Ints | None) -> FitToTest:
        if units is None:
            return self
        return FitToTest.take(replace(self, first_stages=self.first_stages.take(units)), units)

    def moments(self, block: Block) -> InstrumentedMoments:
        return InstrumentedMoments(block.panel, self.coefficients, self.by_unit, self.first_stages.take(block.units))


def _evidence(fit: InstrumentedFit, noise: NoiseModel) -> Evidence:
    basis = slope_basis(fit.panel)
    n_groups = fit.n_groups
    uncertainty = _slope_uncertainty(fit, basis, noise)  # Σ + S_g
    shape = (fit.panel.n_units, n_groups, n_groups)
    totals = np.zeros(shape)
    variance = np.zeros(shape)
    df = np.ones(shape)
    for g in range(n_groups):
        others = np.delete(np.arange(n_groups), g)
        # The residuals of u(g) are noise only for the units of g, so the others' levels say nothing of theirs.
        units = summarise(fit.panel, basis, partial(_on_contrasts, fit, basis, g), noise, pool_levels=False)
        directions, on_slopes = np.split(units.precision_roots, [len(others)], axis=2)
        response = directions.transpose(0, 2, 1) @ on_slopes  # b
        from_noise = (directions**2).sum(axis=1)
        total = from_noise + (response @ uncertainty[g] * response).sum(axis=2)
        totals[:, g, others] = (units.misfits @ directions)[:, 0]
        variance[:, g, others] = np.where(units.measured[:, None], total, 0.0)
        df[:, g] = units.df[:, None]
    return Evidence.from_pairs(totals, variance, df)


def _on_contrasts(fit: FitToTest, basis: Basis, group: int, block: Block) -> tuple[OwnRegression, Floats]:
    """Each unit's regression of u(g) on its contrasts. The roots are those of the contrasts, and then of x."""
    moments = fit.moments(block)
    panel = block.panel
    residual, contrasts = moments.against(group)
    contrasts = contrasts / panel.units.spread(np.sqrt(panel.units.dot(contrasts, contrasts)) + TINY)
    own = OwnRegression(panel, contrasts, residual, moments.size)
    own.regressors = np.vstack([contrasts, basis.scaled_slopes(basis.apply(panel)[basis.columns.x])])
    return own, residual[None]


def _slope_uncertainty(fit: InstrumentedFit, basis: Basis, noise: NoiseModel) -> Floats:
    """Σ + S_g, with S_g from each unit's regression on the fitted values of its own group's first stage."""

    def on_fitted_values(block: Block) -> tuple[OwnRegression, Floats]:
        moments = fit.moments(block)
        panel = block.panel
        in_own_group = (panel.units.spread(fit.labels[block.units]), np.arange(panel.n_rows))
        x = basis.apply(panel)[basis.columns.x]
        first_stage_errors = panel.within[panel.columns.x] - moments.fitted_x.transpose(0, 2, 1)[in_own_group].T
        fitted = basis.scaled_slopes(x) - first_stage_errors[basis.kept[panel.columns.x]] / basis.slope_scale[:, None]
        gaps = moments.net_outcome - moments.fitted
        return OwnRegression(panel, fitted, gaps[in_own_group], moments.size), gaps

    units = summarise(fit.panel, basis, on_fitted_values, noise)
    error = slope_error(units.precision_roots, units.misfits, fit.labels)
    return error if fit.sorting is None else error + np.add(*fit.sorting.mixture.allowance(units.scale))
