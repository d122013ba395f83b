"""Ordinary least squares at given memberships."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.linalg import COLLINEAR, ordered_cholesky
from gpanel.panel import Columns, Panel
from gpanel.panel.absorbed import sums_by
from gpanel.panel.effects import Solver
from gpanel.panel.layout import gather
from gpanel.panel.panel import BLOCK_ROWS, Block
from gpanel.regression.basis import NEGLIGIBLE
from gpanel.regression.coefficients import Coefficients, free_paths, residuals, with_paths
from gpanel.regression.products import Products
from gpanel.regression.unit_sums import group_sums, memberships, totals_of

_ACCURATE = 1e-3  # an SSR above this share of the squares that it is a difference of loses at most three digits
_DESIGN_CELLS = 2**21  # numbers in one block of the interacted design


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The regression of y on group-interacted x, on w and on the effects.

    Attributes
    ----------
    solution
        The coefficients on the interacted x* and on w*.
    inverse
        The inverse of their Gram matrix, with zeros for a collinear one.
    influence
        Maps a sum of scores to the change in ``coefficients.vector`` that it causes.
    bread
        The inverse Gram matrix, in terms of ``coefficients.vector``.
    projections
        The period effects of each interacted series and of y*, as (series, paths, periods).
    solvers
        One for each time path.
    quick_ssr
        The SSR from the cross-products, or None if that would lose too many digits.
    """

    products: Products
    labels: Ints
    coefficients: Coefficients
    solution: Floats
    inverse: Floats
    influence: Floats
    bread: Floats
    projections: Floats | None
    solvers: list[Solver]
    quick_ssr: float | None

    @property
    def panel(self) -> Panel:
        return self.products.panel

    @property
    def n_parameters(self) -> int:
        """Coefficients and effects, but not the memberships."""
        return int(self.coefficients.known.sum()) + self.panel.effects.n_parameters(self.panel, self.solvers)

    @property
    def df_resid(self) -> int:
        return self.panel.n_rows - self.n_parameters

    def ssr(self) -> float:
        if self.quick_ssr is not None:
            return self.quick_ssr
        errors, _ = residuals(self.panel, self.labels, self.coefficients)
        return self.panel.sum_of_squares(errors)

    @property
    def block_rows(self) -> int:
        """The rows in a block of the interacted series."""
        return min(BLOCK_ROWS, _DESIGN_CELLS // (len(self.solution) + 1))

    def interacted(self, block: Block) -> Floats:
        """A block's interacted regressors and then y*, with the effects partialled out."""
        part = block.panel
        labels = self.labels[block.units]
        series = self.products.basis.apply(part)
        series = interact(series, self.products.columns, part.units.spread(labels), self.coefficients.n_groups)
        if self.projections is not None:
            cells = part.effects.time.cells(part, labels)
            series -= part.residualise(gather(self.projections.reshape(len(series), -1), cells))
        return series

    def with_labels(self, labels: Ints) -> LeastSquares:
        """The same coefficients and effects, with the units in other groups."""
        return replace(self, labels=labels)

    def partialled(self) -> Iterator[tuple[Block, Floats, Floats]]:
        """Block by block: those regressors, and the residual."""
        for block in self.panel.blocks(self.block_rows):
            series = self.interacted(block)
            yield block, series[:-1], series[-1] - self.solution @ series[:-1]

    def effects_basis(self, with_entities: bool) -> Floats:
        """Orthonormal series that span the residualised time effects and, if asked, the entity effects."""
        panel = self.panel
        row_path = panel.units.spread(panel.effects.time.path_of(self.labels))
        parts = [np.empty((0, panel.n_rows))]
        for path, solver in enumerate(self.solvers):
            parts.append(panel.residualised_paths(solver.unwhiten(np.eye(panel.n_cells))) * (row_path == path))
        if with_entities:
            dummies = panel.entities.codes() == np.arange(len(panel.entities))[:, None]
            parts += [dummies * series for series in panel.effects.entity.orthonormal(panel)]
        return np.vstack(parts)

    def scores(self) -> Iterator[tuple[Block, Floats]]:
        """Block by block: the residual times each partialled regressor."""
        for block, design, residual in self.partialled():
            yield block, design * residual

    def entity_scores(self) -> Iterator[tuple[Block, Floats]]:
        """The scores summed over each entity's rows, without forming the interacted regressors."""
        return self.panel.map_blocks(self._entity_scores)

    def unit_scores(self) -> Floats:
        """The scores summed over each unit's rows, as (regressors, units)."""
        return np.hstack([block.panel.members.sum(scores) for block, scores in self.entity_scores()])

    def _entity_scores(self, block: Block) -> tuple[Block, Floats]:
        on_series, on_effects = self.residual_sums(block)
        labels = block.panel.members.spread(self.labels[block.units])
        return block, interact(on_series, self.products.columns, labels, self.coefficients.n_groups)[:-1] - on_effects

    def residual_sums(self, block: Block) -> tuple[Floats, Floats]:
        """Each entity's sums of the residual times (x*, w*, y*), and times each interacted regressor's effects."""
        part = block.panel
        columns = self.products.columns
        n_groups = self.coefficients.n_groups
        labels = self.labels[block.units]
        series = self.products.basis.apply(part)
        slopes, common = np.split(self.solution, [n_groups * columns.n_slopes])
        own_slopes = slopes.reshape(n_groups, 1, -1)[labels]
        residual = series[columns.y] - common @ series[columns.w] - part.units.combine(own_slopes, series[columns.x])[0]
        if self.projections is None:
            return part.entities.dot(series, residual), np.zeros((len(self.solution), len(part.entities)))
        cells = part.effects.time.cells(part, labels)
        projections = self.projections.reshape(len(self.projections), -1)
        path = projections[-1] - self.solution @ projections[:-1]
        shared = not part.effects.group_specific
        residual -= part.residualised_paths(path) if shared else part.residualise(gather(path, cells))
        # The residual is clear of the entities' own effects, so it needs only the raw dummies of the others.
        by_cell = sums_by(part.weigh_transposed(residual), cells, part.entities.bounds, projections.shape[1])
        return part.entities.dot(series, residual), (by_cell @ projections[:-1].T).T


def interact(series: Floats, columns: Columns, row_labels: Ints, n_groups: int) -> Floats:
    """Each group's copy of x, which is zero outside the group, and then w and y."""
    in_group = row_labels == np.arange(n_groups)[:, None]
    copies = in_group[:, None] * series[columns.x]
    return np.concatenate([copies.reshape(-1, len(row_labels)), series[columns.shared]])


def least_squares(products: Products, labels: Ints, n_groups: int, members: Floats | None = None) -> LeastSquares:
    """Fit the model at memberships ``labels``, numbered from 0.

    With ``members`` (groups, units), the normal equations count each unit in each group by that share instead.
    """
    effects = products.panel.effects
    if members is not None and effects.group_specific:
        solvers = effects.weighted_path_solvers(products.panel, members)
    else:
        solvers = _path_solvers(products, labels, n_groups)
    members = memberships(labels, n_groups) if members is None else members
    gram = _interacted_gram(products.columns, totals_of(products.gram, members))
    floors = COLLINEAR * np.diag(gram)[:-1] + NEGLIGIBLE
    projections = _partial_out_paths(gram, products, members, solvers)
    return solve_normal_equations(products, labels, n_groups, gram, floors, projections, solvers)


def solve_normal_equations(
    products: Products,
    labels: Ints,
    n_groups: int,
    gram: Floats,
    floors: Floats,
    projections: Floats | None,
    solvers: list[Solver],
) -> LeastSquares:
    """From the ``gram`` of the interacted series, less the effects. A regressor must add more than its floor."""
    panel = products.panel
    interacted = products.columns.interacted(n_groups)
    regressors = interacted.regressors
    inverse, kept = _generalised_inverse(
        gram[regressors, regressors], floors, _rounding_gram(products, labels, n_groups)
    )
    solution = inverse @ gram[regressors, interacted.y]
    ssr = float(gram[-1, -1] - solution @ gram[regressors, -1])
    squares = products.gram[:, -1, -1].sum() + np.diag(gram)[regressors] @ solution**2
    accurate = ssr > _ACCURATE * squares

    # A dropped column, less its regression on the kept ones, is zero. So moving the solution along
    # that combination leaves the fit as it is: these combinations span the null space.
    null_space = (np.eye(len(inverse)) - inverse @ gram[regressors, regressors])[:, ~kept]

    to_original, offset, present = original_terms(products, n_groups)
    null_space = to_original @ null_space
    known = present.copy()
    known[present] = kept
    unknown = present & ~known
    pin = _pin_to_zero(null_space, unknown)
    to_vector = pin @ to_original
    vector = np.where(known, to_vector @ solution + pin @ offset, np.nan)

    coefficients = with_paths(panel, labels, Coefficients.from_vector(vector, n_groups, panel.n_slopes), solvers)
    free = _free_directions(panel, labels, n_groups, null_space, unknown, solvers)
    influence = to_vector @ inverse
    bread = influence @ to_vector.T
    return LeastSquares(
        products,
        labels,
        replace(coefficients, free=free),
        solution,
        inverse,
        influence,
        bread,
        projections,
        solvers,
        ssr if accurate else None,
    )


def places(columns: Columns, n_groups: int) -> Ints:
    """For each group, where its x, w and y sit among the interacted series."""
    interacted = columns.interacted(n_groups)
    positions = np.arange(len(interacted))
    own = positions[interacted.x].reshape(n_groups, columns.n_slopes)
    return np.hstack([own, np.tile(positions[interacted.shared], (n_groups, 1))])


def _interacted_gram(columns: Columns, by_group: Floats) -> Floats:
    """From each group's Gram matrix of (x, w, y)."""
    size = len(columns.interacted(len(by_group)))
    gram = np.zeros((size, size))
    for place, total in zip(places(columns, len(by_group)), by_group, strict=True):
        gram[np.ix_(place, place)] += total
    return gram


def _rounding_gram(products: Products, labels: Ints, n_groups: int) -> Floats | None:
    """The Gram matrix of the interacted regressors' rounding errors, if the data has any."""
    panel = products.panel
    if panel.rounding is None:
        return None
    matrix = products.basis.matrix[:, panel.columns.regressors]
    weights = group_sums(panel.members.sum(panel.entity_weights), labels, n_groups)
    gram = _interacted_gram(products.columns, weights[:, None, None] * (matrix * panel.rounding @ matrix.T))
    regressors = products.columns.interacted(n_groups).regressors
    return gram[regressors, regressors]


def _path_solvers(products: Products, labels: Ints, n_groups: int) -> list[Solver]:
    effects = products.panel.effects
    if products.solver is not None and not effects.group_specific:
        return [products.solver]
    return effects.path_solvers(products.panel, labels, n_groups)


def _partial_out_paths(gram: Floats, products: Products, members: Floats, solvers: list[Solver]) -> Floats | None:
    """Take the time effects out of ``gram``, in place, and return those of each interacted series."""
    panel = products.panel
    if not panel.effects.time:
        return None
    n_groups = len(members)
    sums = np.zeros((len(gram), len(solvers), panel.n_cells))
    paths = panel.effects.time.path_of(np.arange(n_groups))
    if products.period_sums is not None:
        totals = totals_of(products.period_sums, members)
        for place, path, total in zip(places(products.columns, n_groups), paths, totals, strict=True):
            sums[place[: len(total)], path] += total
    projections = np.empty_like(sums)
    for path, solver in enumerate(solvers):
        explained = solver.whiten(sums[:, path])
        gram -= explained @ explained.T
        projections[:, path] = solver.unwhiten(explained)
    return projections


def _generalised_inverse(gram: Floats, floors: Floats, noise: Floats | None) -> tuple[Floats, Bools]:
    """The inverse on the columns that are not collinear with earlier ones, zero elsewhere; and which they are."""
    factor, kept = ordered_cholesky(gram, floors, noise)
    root = np.zeros((len(factor), len(gram)))
    root[:, kept] = np.linalg.inv(factor)
    return root.T @ root, kept


def _pin_to_zero(null_space: Floats, unknown: Bools) -> Floats:
    """The map from any least-squares solution to the one with 0 on each undetermined coefficient.

    With N the null space, it is θ − N·N[unknown]⁻¹·θ[unknown].
    """
    pin = np.eye(len(unknown))
    pin[:, unknown] -= null_space @ np.linalg.inv(null_space[unknown])
    return pin


def original_terms(products: Products, n_groups: int) -> tuple[Floats, Floats, Bools]:
    """The matrix and offset that map the solution to the user's coefficients, and which of these the basis kept."""
    columns = products.panel.columns
    old = columns.interacted(n_groups)
    new = products.columns.interacted(n_groups)
    matrix = products.basis.original(columns.intercept)[:, columns.regressors]
    mapping = np.zeros((old.y, len(new)))
    present = np.zeros(old.y, dtype=bool)
    targets = places(columns, n_groups)[:, columns.regressors]
    for target, place in zip(targets, places(products.columns, n_groups), strict=True):
        mapping[np.ix_(target, place)] = matrix.T
        present[target] = products.basis.kept
    # y* is y less the one-group fit, so its column holds minus the one-group coefficients.
    return mapping[:, new.regressors], -mapping[:, new.y], present


def _free_directions(
    panel: Panel, labels: Ints, n_groups: int, null_space: Floats, unknown: Bools, solvers: list[Solver]
) -> dict[int, Floats]:
    """For each group, the moves of its coefficients that its own units cannot tell from no move."""
    p = panel.n_slopes
    free = free_paths(panel, labels, n_groups)
    for position, direction in zip(np.flatnonzero(unknown), null_space.T, strict=True):
        if position >= n_groups * p:
            continue  # a common coefficient belongs to no group
        g = int(position) // p
        move = direction[g * p : (g + 1) * p]
        if panel.effects.group_specific:
            move = np.concatenate([move, _offsetting_path(panel, labels == g, move, solvers[g])])
        free[g] = np.vstack([free[g], move]) if g in free else move[None]
    return free


def _offsetting_path(panel: Panel, in_group: Bools, move: Floats, solver: Solver) -> Floats:
    """The change in a group's time path that cancels a move of its slopes."""
    if not in_group.any():
        return np.zeros(panel.n_periods)
    members = panel.take_units(np.flatnonzero(in_group))
    change_in_fit = move @ members.within[panel.columns.x]
    return -solver.solve(members.period_sums(change_in_fit[None])[0, 0])
