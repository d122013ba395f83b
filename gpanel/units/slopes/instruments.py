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

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.limits import MAX_CELLS, check_limit
from gpanel.linalg import TINY, inverse_roots, with_ridge
from gpanel.panel import Columns, Panel
from gpanel.regression.basis import Basis, slope_basis
from gpanel.regression.coefficients import GroupFits, project_out, residuals
from gpanel.regression.ols import least_squares
from gpanel.regression.products import Products
from gpanel.regression.unit_sums import group_sums
from gpanel.units.slopes.common_part import CommonPart
from gpanel.units.slopes.regression import OwnRegression

_LEAST_DF = 2  # that a unit's own regression must keep beside its controls
_BORROWED = 1e-8  # the weight of the other groups' units, which decide only what the group's own leave open


# Giving each unit a control function of its own, so that probabilities of groups can weight the 2SLS equations.
#
# With v = x − x̂ the first stage's error, a unit's outcome is x̂'θ_g + v'(θ_g + ρ_i) + e, where ρ_i is its endogeneity.
# One common coefficient on v leaves some v in the noise of each unit's slopes. Its probabilities then depend on x̂'v,
# which is also in its 2SLS equations, and the groups' coefficients are biased towards each other. Once v is taken out
# of each unit's series, its slopes err by e alone.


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


# Each group's first stage as a unit sees it: estimated without that unit's own rows.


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
