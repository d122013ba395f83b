"""What the search sees of a model with instruments: first-stage fitted values, as in Choi and Okui (arXiv 2405.08687).

k-means on the GMM objective has no unique solution, so the groups are those of the regression

    y = x̂'θ_g + x'γ + w'θʷ + effects + error

The common term in the actual endogenous x is a control function. It shifts all groups' slopes alike, and takes the
first stage's error out of the noise. Only the memberships of this regression are kept.

No groups are known yet, so x̂ comes from the pooled first stage, moved towards each unit's own by as much as units
differ beyond sampling error. Choi and Okui study both ends. With the pooled one alone, units whose first stages differ
would look like groups; with the units' own alone, short series would be sorted much as by OLS.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpanel._typing import Floats
from gpanel.linear.basis import slope_basis
from gpanel.linear.coefficients import residuals
from gpanel.linear.ols import least_squares
from gpanel.linear.products import Products
from gpanel.panel import Columns, Panel
from gpanel.units.own_controls import without_own_controls
from gpanel.units.regression import OwnRegression


def with_fitted_values(products: Products, own_controls: bool = False) -> Products:
    """The cross-products to find groups from, which are ``products`` themselves in a model without instruments.

    With ``own_controls`` they are those of :func:`without_own_controls`.
    """
    panel = products.panel
    columns = panel.columns
    if not columns.endogenous:
        return products
    endogenous = [place for place in columns.endogenous if products.basis.kept[place]]
    regressors = panel.values[columns.regressors].copy()
    regressors[~products.basis.kept] = 0.0  # what the model drops stays out, though its fitted values may vary
    for place in endogenous:
        regressors[place] -= _first_stage_errors(products.reduced_form.panel.with_outcome(panel.values[place]))
    fitted = replace(
        panel,
        values=np.vstack([regressors, panel.values[endogenous], panel.y]),
        columns=Columns(columns.n_slopes, columns.n_common + len(endogenous), columns.intercept),
        instruments=None,
        rounding=None,
    )
    if own_controls and endogenous:
        fitted = without_own_controls(fitted, panel.values[endogenous] - regressors[endogenous])
    return Products.build(fitted)


def _first_stage_errors(first_stage: Panel) -> Floats:
    """x − x̂, for the panel whose outcome is x and whose regressors are the instruments."""
    one_group = np.zeros(first_stage.n_units, dtype=int)
    pooled = least_squares(Products.build(first_stage), one_group, 1)
    errors = first_stage.weigh(residuals(first_stage, one_group, pooled.coefficients)[0])
    basis = slope_basis(first_stage)
    own = OwnRegression(first_stage, basis.apply(first_stage)[basis.columns.x], errors, np.zeros(1))
    own_part = errors - own.residual
    # James and Stein's share 1 − 1/F, with F the test that all units have the pooled first stage.
    between = own_part @ own_part / max(own.rank.sum() - basis.columns.n_slopes, 1)
    within = own.squares.sum() / own.df.sum() if own.df.sum() > 0 else np.inf
    share = 1 - within / between if between > within else 0.0
    return first_stage.unweigh(errors - share * own_part)
