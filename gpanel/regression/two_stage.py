"""Two-stage least squares at given memberships, with a first stage for each group, and the strength of those."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linalg import COLLINEAR, inverse_roots
from gpanel.panel import Panel
from gpanel.panel.panel import Block
from gpanel.regression.basis import NEGLIGIBLE
from gpanel.regression.coefficients import residuals
from gpanel.regression.covariance.base import CovarianceOptions
from gpanel.regression.covariance.clustered import clustered
from gpanel.regression.ols import LeastSquares, least_squares, solve_normal_equations
from gpanel.regression.products import Products


@dataclass(frozen=True, eq=False)
class TwoStage(LeastSquares):
    """The regressors of the scores are the fitted values X̂ = Π'Z, and their residuals those of the actual X.

    ``reduced_form`` is the regression of y on the interacted instruments Z, and ``first_stage`` is Π.
    """

    reduced_form: LeastSquares
    first_stage: Floats

    def with_labels(self, labels: Ints) -> LeastSquares:
        return replace(self, labels=labels, reduced_form=self.reduced_form.with_labels(labels))

    def partialled(self) -> Iterator[tuple[Block, Floats, Floats]]:
        for block, instruments, series in _side_by_side(self.reduced_form, self):
            yield block, self.first_stage.T @ instruments, series[-1] - self.solution @ series[:-1]

    def entity_scores(self) -> Iterator[tuple[Block, Floats]]:
        return ((block, block.panel.entities.sum(scores)) for block, scores in self.scores())


def two_stage(products: Products, labels: Ints, n_groups: int, members: Floats | None = None) -> LeastSquares:
    """The arguments are those of :func:`least_squares`."""
    ordinary = least_squares(products, labels, n_groups, members)
    reduced_form = least_squares(products.reduced_form, labels, n_groups, members)
    cross = np.zeros((len(reduced_form.solution), len(ordinary.solution) + 1))  # Z'(X, y)
    squares = np.zeros(len(ordinary.solution))
    assignments = [(labels, np.ones(len(labels)))]
    if members is not None:
        assignments = [(np.full_like(labels, group), shares) for group, shares in enumerate(members)]
    for groups, shares in assignments:
        for block, instruments, series in _side_by_side(reduced_form.with_labels(groups), ordinary.with_labels(groups)):
            counted = series * block.panel.units.spread(shares[block.units])
            cross += instruments @ counted.T
            squares += np.einsum("jt,jt->j", counted[:-1], series[:-1])
    coefficients = reduced_form.inverse @ cross  # (Z'Z)⁻¹Z'(X, y)
    floors = np.where(ordinary.inverse.any(axis=0), COLLINEAR * squares + NEGLIGIBLE, np.inf)
    fit = solve_normal_equations(
        products, labels, n_groups, cross.T @ coefficients, floors, ordinary.projections, ordinary.solvers
    )
    return TwoStage(**vars(replace(fit, quick_ssr=None)), reduced_form=reduced_form, first_stage=coefficients[:, :-1])


def _side_by_side(reduced_form: LeastSquares, structural: LeastSquares) -> Iterator[tuple[Block, Floats, Floats]]:
    """Block by block: the interacted Z, and the interacted X with y last; all with the effects partialled out."""
    rows = min(reduced_form.block_rows, structural.block_rows)
    for block, other in zip(structural.panel.blocks(rows), reduced_form.panel.blocks(rows), strict=True):
        yield block, reduced_form.interacted(other)[:-1], structural.interacted(block)


# How strong the instruments are in each group.
#
# With several endogenous regressors the statistic is Sanderson and Windmeijer's (2016) conditional F. It asks whether
# the instruments move one regressor apart from the others, and has q − k + 1 degrees of freedom for q instruments and
# k regressors.


def first_stage_f(products: Products, labels: Ints, n_groups: int) -> Floats:
    """The classical F and the F clustered by entity, as (groups, endogenous regressors, 2); NaN where undefined."""
    panel = products.panel
    assert panel.instruments is not None
    endogenous = panel.columns.endogenous
    n_kept = int(products.basis.kept[list(endogenous)].sum())
    table = np.full((n_groups, len(endogenous), 2), np.nan)
    for index, place in enumerate(endogenous):
        if products.basis.kept[place]:
            outcome = panel.values[place] if n_kept == 1 else _apart_from_others(panel, place, labels, n_groups)
            fit = least_squares(Products.build(products.reduced_form.panel.with_outcome(outcome)), labels, n_groups)
            table[:, index] = _f_statistics(fit, len(panel.instruments), n_kept)
    return table


def _apart_from_others(panel: Panel, place: int, labels: Ints, n_groups: int) -> Floats:
    """The residuals of one endogenous regressor on all other regressors, by two-stage least squares."""
    values = panel.values.copy()
    values[panel.columns.y] = values[place]
    values[place] = 0.0
    others = replace(panel, values=values, rounding=None)
    return residuals(others, labels, two_stage(Products.build(others), labels, n_groups).coefficients)[0]


def _f_statistics(fit: LeastSquares, n_instruments: int, n_endogenous: int) -> Floats:
    """Both statistics for each group, from a first stage whose last group-specific regressors are the instruments."""
    panel = fit.panel
    coefficients = fit.coefficients
    n_groups, p = coefficients.slopes.shape
    squares = np.zeros(panel.n_units)
    for block, _, residual in fit.partialled():
        squares[block.units] = block.panel.units.dot(residual, residual)
    # The first stage's own covariance, with C/(C−1) · (n−1)/(n−K), so that one instrument's F is its t² there.
    by_entity = clustered(fit, CovarianceOptions(clusters=(panel.entities.codes(),))).matrix

    # Each group has its own error variance, and bears the shared parameters in proportion to its rows.
    known = coefficients.known[: n_groups * p].reshape(n_groups, p)
    own_df = np.bincount(fit.labels, panel.units.lengths - panel.effects.per_unit(panel), n_groups) - known.sum(axis=1)
    df = own_df * fit.df_resid / max(own_df.sum(), 1)
    ssr = np.bincount(fit.labels, squares, n_groups)
    n_clusters = np.bincount(fit.labels, panel.members.lengths, n_groups)

    table = np.full((n_groups, 2), np.nan)
    for g in np.flatnonzero(df > 0):
        tested = p - n_instruments + np.flatnonzero(known[g, p - n_instruments :])
        n_restrictions = len(tested) - n_endogenous + 1
        if n_restrictions < 1:
            table[g] = 0.0
            continue
        block_of = np.ix_(g * p + tested, g * p + tested)
        estimates = coefficients.slopes[g, tested]
        table[g, 0] = _wald(estimates, fit.bread[block_of] * ssr[g] / df[g]) / n_restrictions
        if n_clusters[g] > len(tested) and np.isfinite(by_entity[block_of]).all():
            table[g, 1] = _wald(estimates, by_entity[block_of]) / n_restrictions
    return table


def _wald(estimates: Floats, covariance: Floats) -> float:
    errors = np.sqrt(np.diag(covariance).clip(0))
    if not errors.all():
        return np.inf
    standardised = inverse_roots(covariance / errors / errors[:, None]) @ (estimates / errors)
    return float(standardised @ standardised)
