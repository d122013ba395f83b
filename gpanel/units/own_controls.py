"""Giving each unit a control function of its own, so that probabilities of groups can weight the 2SLS equations.

With v = x − x̂ the first stage's error, a unit's outcome is x̂'θ_g + v'(θ_g + ρ_i) + e, where ρ_i is its endogeneity. One
common coefficient on v leaves some v in the noise of each unit's slopes. Its probabilities then depend on x̂'v, which is
also in its 2SLS equations, and the groups' coefficients are biased towards each other. Once v is taken out of each
unit's series, its slopes err by e alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import TINY, inverse_roots
from gpanel.linear.coefficients import GroupFits, project_out
from gpanel.linear.products import Products
from gpanel.panel import Columns, Panel
from gpanel.units.common_part import CommonPart

_LEAST_DF = 2  # that a unit's own regression must keep beside its controls


def without_own_controls(fitted: Panel, errors: Floats) -> Panel:
    """``fitted`` has the actual endogenous regressors as its last common ones, and ``errors`` holds their v."""
    units = fitted.units
    columns = fitted.columns
    widened = _with_controls_as_slopes(fitted, errors)
    common = CommonPart.estimate(Products.build(widened))
    own = common.own_regression(widened)
    shared = common.coefficients(np.zeros((1, common.products.n_slopes)), common.value)

    controls = fitted.residualise(errors)
    if columns.has_group_intercept:  # which must stay a constant
        constant = fitted.within[:1]
        controls = project_out(fitted, controls, constant / units.spread(np.sqrt(units.dot(constant, constant))))
    roots = inverse_roots(units.gram(controls, controls)) * (own.df >= _LEAST_DF)[:, None, None]
    controls = units.combine(roots, controls)

    series = np.vstack([fitted.within[columns.x], GroupFits(widened, shared).net_outcome])
    changes = project_out(fitted, series, controls) - series
    # Later steps do not know of the degrees of freedom that the controls took, so the residuals make up for them.
    n_controls = roots.any(axis=2).sum(axis=1)
    changes[-1] += units.spread(np.sqrt(1 + n_controls / (own.df + TINY)) - 1) * own.residual
    values = fitted.values.copy()
    moved = np.r_[np.arange(columns.n_slopes), columns.y]
    for place, change in zip(moved, changes, strict=True):
        if place != columns.intercept:
            values[place] += fitted.unweigh(change)
    return replace(fitted, values=values)


def _with_controls_as_slopes(fitted: Panel, errors: Floats) -> Panel:
    columns = fitted.columns
    count = len(errors)
    intercept = columns.intercept
    if intercept is not None and not columns.has_group_intercept:
        intercept += count
    return replace(
        fitted,
        values=np.vstack([fitted.x, errors, fitted.w[:-count], fitted.y]),
        columns=Columns(columns.n_slopes + count, columns.n_common - count, intercept),
    )
