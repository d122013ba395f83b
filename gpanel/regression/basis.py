"""A change of variables that drops collinear regressors and keeps cross-products well conditioned."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from gpanel._typing import Bools, Floats
from gpanel.linalg import COLLINEAR, ordered_cholesky
from gpanel.panel import Columns, Panel
from gpanel.panel.effects import Solver
from gpanel.panel.panel import Block
from gpanel.parallel import one_blas_thread

NEGLIGIBLE = 1e-24  # a sum of squares that is rounding, where the whole panel's is about 1
_LAST_DIGITS = 1e-27  # variation below this share of a series' uncentred squares is rounding, not data


@dataclass(frozen=True, eq=False)
class Basis:
    """A triangular change of variables from (x, w, y) to (x*, w*, y*).

    Once the effects are taken out, x* and w* are orthonormal over the panel and y* is the residual of
    the one-group fit. A group's coefficients on x* are therefore its departure from that fit. The
    grouped model spans the same space in either basis.

    Attributes
    ----------
    matrix
        Maps the centred series to the new ones. It has no row for a dropped regressor.
    columns
        The blocks of the new series.
    shift
        The means that are taken off first, where the model has something to absorb them.
    paths
        Period effects that are taken off last, for each new series whose period effects are a nuisance.
    kept, absorbed
        For each regressor: whether it stays, and whether the effects alone account for it.
    outcome_variation
        The sum of squares of y about its mean and the effects.
    """

    matrix: Floats
    columns: Columns
    shift: Floats
    paths: Floats | None
    kept: Bools
    absorbed: Bools
    outcome_variation: float

    def apply(self, panel: Panel) -> Floats:
        """The new series for a block of the panel."""
        series = self.matrix @ _centred(panel, self.shift)
        if self.paths is not None:
            moved = slice(None) if self.paths[self.columns.x].any() else self.columns.shared
            series[moved] -= panel.residualised_paths(self.paths[moved])
        return series

    def slopes(self, panel: Panel) -> Floats:
        """x* alone, where the groups share their time effects."""
        x = panel.columns.x
        centred = panel.weigh(panel.x - self.shift[x, None]) if self.shift.any() else panel.residualise(panel.x)
        return self.matrix[self.columns.x, x] @ centred

    @cached_property
    def _to_scaled(self) -> tuple[Floats, Floats]:
        """The matrix that maps x* to the kept, centred regressors over their sizes, and those sizes."""
        kept = np.flatnonzero(self.kept)[self.columns.x]
        to_centred = np.linalg.inv(self.matrix[self.columns.x, kept])
        sizes = np.linalg.norm(to_centred, axis=1)
        return to_centred / sizes[:, None], sizes

    @property
    def slope_scale(self) -> Floats:
        """The size over the panel of each kept, group-specific regressor."""
        return self._to_scaled[1]

    def scaled_slopes(self, x: Floats) -> Floats:
        """From x*, the user's own regressors over ``slope_scale``. Unlike x*, they ignore the terms' order."""
        return self._to_scaled[0] @ x

    def unscaled_coefficients(self, slopes: Floats) -> Floats:
        """Coefficients on those, in the last axis, as coefficients on x*."""
        return slopes @ self._to_scaled[0]

    def original(self, intercept: int | None) -> Floats:
        """``matrix`` in terms of the uncentred series, with the intercept carrying the shift."""
        matrix = self.matrix.copy()
        if intercept is not None:
            matrix[:, intercept] -= self.matrix @ self.shift
        return matrix


def find_basis(panel: Panel) -> tuple[Basis, Solver | None]:
    """The panel's basis, and the solver for one time path that it used."""
    if Basis not in panel.memo:
        with one_blas_thread():
            panel.memo[Basis] = _find_basis(panel)
    found: tuple[Basis, Solver | None] = panel.memo[Basis]
    return found


def _find_basis(panel: Panel) -> tuple[Basis, Solver | None]:
    regressors = panel.columns.regressors
    y = panel.columns.y
    solver = panel.effects.pooled_solver(panel, centred=panel.columns.intercept is not None)
    shift = _find_shift(panel)
    gram, sums, squares = _pooled_products(panel, shift)
    floors = (COLLINEAR * np.diag(gram) + _LAST_DIGITS * squares)[regressors]
    if solver is not None:
        # Frisch and Waugh: partial the time effects out of the cross-products.
        explained = solver.whiten(sums)
        gram = gram - explained @ explained.T

    # With LL' the regressors' Gram matrix, (x*, w*) = L⁻¹(x, w), and y* is y less its projection on them.
    noise = None if panel.rounding is None else np.diag(panel.rounding) * panel.entity_weights.sum()
    factor, kept = ordered_cholesky(gram[regressors, regressors], floors, noise)
    new = Columns(int(kept[panel.columns.x].sum()), int(kept[panel.columns.w].sum()))
    matrix = np.zeros((len(new), len(panel.columns)))
    if len(factor):
        matrix[new.regressors, np.flatnonzero(kept)] = solve_triangular(factor, np.eye(len(factor)), lower=True)
    orthonormal = matrix[new.regressors]
    matrix[new.y] = -(orthonormal @ gram[:, y]) @ orthonormal
    matrix[new.y, y] = 1.0

    paths = None
    if solver is not None:
        paths = solver.solve(matrix @ sums)
        if not panel.effects.group_specific:
            # The period mean of x'θ_g depends on the groups, so x must keep its own.
            paths[new.x] = 0.0
    variation = float(gram[y, y])
    if not (panel.effects.entity or shift.any()):
        variation = float(np.cov(panel.y, aweights=panel.weights, ddof=0) * panel.entity_weights.sum())
    absorbed = np.diag(gram)[regressors] <= floors + (0.0 if noise is None else np.diag(noise))
    return Basis(matrix, new, shift, paths, kept, absorbed, max(variation, 0.0)), solver


def slope_basis(panel: Panel) -> Basis:
    """A basis whose x* spans each unit's own regressors, less those that the model drops."""
    basis, _ = find_basis(panel)
    return replace(basis, paths=None)


def varying_regressors(panel: Panel) -> Bools:
    """Whether the entities' own effects leave anything of each group-specific regressor, as (units, p)."""

    def of_block(block: Block) -> Bools:
        part = block.panel
        left, whole = part.residualise(part.x), part.weigh(part.x)
        return np.asarray(part.units.dot(left, left) > NEGLIGIBLE * part.units.dot(whole, whole)).T

    if not panel.n_slopes:
        return np.zeros((panel.n_units, 0), dtype=bool)
    return np.concatenate(list(panel.map_blocks(of_block)))


def _centred(panel: Panel, shift: Floats) -> Floats:
    return panel.weigh(panel.values - shift[:, None]) if shift.any() else panel.within


def _find_shift(panel: Panel) -> Floats:
    """The mean of each series that can be centred without changing the model, and 0 for the others."""
    columns = panel.columns
    effects = panel.effects
    shift = np.zeros(len(columns))
    if effects.entity or (columns.intercept is None and not effects.time):
        return shift
    # Centring x changes each group's level, so only a group-specific level can absorb it.
    first = 0 if effects.group_specific or columns.has_group_intercept else columns.n_slopes
    for index in range(first, len(columns)):
        series = panel.values[index]
        if index != columns.intercept:
            shift[index] = series[0] + np.average(series - series[0], weights=panel.weights)
    return shift


def _pooled_products(panel: Panel, shift: Floats) -> tuple[Floats, Floats, Floats]:
    """Over all units: the Gram matrix and period sums of the centred series, and the squares of the raw ones."""
    count = len(panel.columns)
    gram = np.zeros((count, count))
    sums = np.zeros((count, panel.n_cells))
    squares = np.zeros(count)
    for block in panel.blocks():
        part = block.panel
        series = _centred(part, shift)
        gram += series @ series.T
        if panel.effects.time:
            sums += part.period_sums(series)[0]
        squares += np.einsum("jt,jt->j", part.values, part.values)
    return gram, sums, squares if panel.weights is None else squares * panel.weights.mean()
