"""The adjusted test in a model with instruments.

The moment is u(g)·ẑ(g,h), as :class:`InstrumentedMoments` forms it. A unit's own 2SLS regression would be useless under
weak instruments, so its noise is measured as Anderson and Rubin (1949) do: for each group g apart, by the residuals of
u(g) on the contrasts. If g is the unit's group, those are noise whatever the instruments' strength. Then

    D(g,h) = a'm / √(a'a + b'(Σ + S_g)b)

where m holds the inner products of u(g) with the contrasts, standardised by their moderated sandwich variance, a is the
direction of ẑ(g,h) among them, and b the response of a'm to the unit's slopes. Weak instruments make S_g large.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from gpanel._typing import Floats
from gpanel.linear.basis import Basis, slope_basis
from gpanel.membership.slope_error import slope_error
from gpanel.membership.statistics.moments import FitToTest, InstrumentedMoments
from gpanel.membership.tails.evidence import Evidence
from gpanel.panel.panel import Block
from gpanel.units.regression import OwnRegression
from gpanel.units.summaries import NoiseModel, summarise

_TINY = 1e-300  # keeps 0/0 at 0


def instrumented_evidence(fit: FitToTest, noise: NoiseModel) -> Evidence:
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
        directions, on_slopes = np.split(units.loadings, [len(others)], axis=2)
        response = directions.transpose(0, 2, 1) @ on_slopes  # b
        from_noise = (directions**2).sum(axis=1)
        total = from_noise + (response @ uncertainty[g] * response).sum(axis=2)
        totals[:, g, others] = (units.misfits @ directions)[:, 0]
        variance[:, g, others] = np.where(units.noisy[:, None], total, 0.0)
        df[:, g] = units.df[:, None]
    return Evidence.from_pairs(totals, variance, df)


def _on_contrasts(fit: FitToTest, basis: Basis, group: int, block: Block) -> tuple[OwnRegression, Floats]:
    """Each unit's regression of u(g) on its contrasts. The loadings are those of the contrasts, and then of x."""
    moments = fit.moments(block)
    panel = block.panel
    residual, contrasts = moments.against(group)
    contrasts = contrasts / panel.units.spread(np.sqrt(panel.units.dot(contrasts, contrasts)) + _TINY)
    own = OwnRegression(panel, contrasts, residual, moments.size)
    own.regressors = np.vstack([contrasts, basis.scaled_slopes(basis.apply(panel)[basis.columns.x])])
    return own, residual[None]


def _slope_uncertainty(fit: FitToTest, basis: Basis, noise: NoiseModel) -> Floats:
    """Σ + S_g, with S_g from each unit's regression on the fitted values of its own group's first stage."""

    def on_fitted_values(block: Block) -> tuple[OwnRegression, Floats]:
        moments = fit.moments(block)
        assert isinstance(moments, InstrumentedMoments)
        panel = block.panel
        in_own_group = (panel.units.spread(fit.labels[block.units]), np.arange(panel.n_rows))
        x = basis.apply(panel)[basis.columns.x]
        first_stage_errors = panel.within[panel.columns.x] - moments.fitted_x.transpose(0, 2, 1)[in_own_group].T
        fitted = basis.scaled_slopes(x) - first_stage_errors[basis.kept[panel.columns.x]] / basis.slope_scale[:, None]
        gaps = moments.net_outcome - moments.fitted
        return OwnRegression(panel, fitted, gaps[in_own_group], moments.size), gaps

    units = summarise(fit.panel, basis, on_fitted_values, noise)
    error = slope_error(units.loadings, units.misfits, fit.labels)
    if fit.mixture is None:
        return error
    of_mixture = np.diag(fit.mixture.allowance.spread_variance) + fit.mixture.allowance.slope_error
    return error + of_mixture * np.outer(units.scale, units.scale)
