"""Two-stage least squares at given memberships, with a first stage for each group."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linalg import COLLINEAR
from gpanel.linear.basis import NEGLIGIBLE
from gpanel.linear.ols import LeastSquares, least_squares, solve_normal_equations
from gpanel.linear.products import Products
from gpanel.panel.panel import Block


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
