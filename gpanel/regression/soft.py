"""The regression in which each unit counts in each group by its probability p_ig:

    Σ_i p_ig·X_i'(y_i − X_i·θ_g − W_i·γ − effects) = 0,

jointly with the equations of γ and the effects. It is least squares on a panel that holds a copy of each unit for each
group, with the weights p_ig.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from gpanel._typing import Floats
from gpanel.panel import Panel, Segments
from gpanel.panel.panel import Block
from gpanel.regression.coefficients import Coefficients, with_paths
from gpanel.regression.ols import LeastSquares, places
from gpanel.regression.unit_sums import sums_against


@dataclass(frozen=True, eq=False)
class SoftLeastSquares(LeastSquares):
    """Scores and residuals are the means of those of the fits ``by_group``, each of which has all units in one group.

    ``probabilities`` are (groups, units), and ``labels`` are the most probable groups.
    """

    probabilities: Floats
    by_group: Sequence[LeastSquares]

    @classmethod
    def of(cls, fit: LeastSquares, probabilities: Floats) -> SoftLeastSquares:
        """From the solution of those equations."""
        by_group = [fit.with_labels(np.full_like(fit.labels, group)) for group in range(len(probabilities))]
        solved = {field.name: getattr(fit, field.name) for field in fields(LeastSquares)}
        if len(probabilities) > 1:
            solved["coefficients"] = with_mean_paths(fit.panel, probabilities, fit.coefficients)
        return cls(**solved, probabilities=probabilities, by_group=by_group)

    def ssr(self) -> float:
        """Its mean over the groups that the units may be in."""
        if self.quick_ssr is not None:
            return self.quick_ssr
        squares = self._mean(lambda fit: ((block, errors**2) for block, _, errors in fit.partialled()), _rows)
        return float(sum(values.sum() for _, values in squares))

    def partialled(self) -> Iterator[tuple[Block, Floats, Floats]]:
        """The mean regressors and the mean residual. Their product is not the mean score."""

        def stacked(fit: LeastSquares) -> Iterator[tuple[Block, Floats]]:
            return ((block, np.vstack([design, residual])) for block, design, residual in fit.partialled())

        return ((block, series[:-1], series[-1]) for block, series in self._mean(stacked, _rows))

    def scores(self) -> Iterator[tuple[Block, Floats]]:
        return self._mean(lambda fit: fit.scores(), _rows)

    def entity_scores(self) -> Iterator[tuple[Block, Floats]]:
        if self.panel.nested:
            return self._mean(lambda fit: fit.entity_scores(), lambda panel: panel.members)
        return ((block, self._mean_scores[:, block.units]) for block in self.panel.blocks())

    @cached_property
    def _mean_scores(self) -> Floats:
        return np.asarray(np.einsum("kgi,gi->ki", self._group_scores(), self.probabilities))

    def group_scores(self) -> Floats:
        """Each unit's scores if it were in each group, as (regressors, groups, units). Their mean is kept."""
        scores = self._group_scores()
        vars(self)["_mean_scores"] = np.einsum("kgi,gi->ki", scores, self.probabilities)
        return scores

    def group_influences(self) -> Floats:
        """What those scores do to ``coefficients.vector``, as (coefficients, groups, units)."""
        scores = self.group_scores()
        influences = (
            scores if len(scores) == len(self.influence) else np.empty((len(self.influence), *scores.shape[1:]))
        )
        for group in range(scores.shape[1]):
            influences[:, group] = self.influence @ scores[:, group]
        return influences

    def _group_scores(self) -> Floats:
        first = self.by_group[0]
        if type(first) is LeastSquares and not self.panel.effects.group_specific:
            return _scores_from_products(first.with_labels(self.labels))
        return np.stack([fit.unit_scores() for fit in self.by_group], axis=1)

    def _mean(
        self, blocks_of: Callable[[LeastSquares], Iterator[tuple[Block, Floats]]], runs_of: Callable[[Panel], Segments]
    ) -> Iterator[tuple[Block, Floats]]:
        """Block by block, the mean over groups of values whose last axis ``runs_of`` cuts into units."""
        for parts in zip(*map(blocks_of, self.by_group), strict=True):
            block = parts[0][0]
            weights = runs_of(block.panel).spread(self.probabilities[:, block.units])
            yield block, np.asarray(sum(weight * values for weight, (_, values) in zip(weights, parts, strict=True)))


def _rows(panel: Panel) -> Segments:
    return panel.units


def with_mean_paths(panel: Panel, probabilities: Floats, coefficients: Coefficients) -> Coefficients:
    """Add the time effects that solve their equations. Those are linear, so a unit enters with its mean slopes."""
    if panel.effects.group_specific:
        on_series = np.column_stack([-coefficients.by_group, np.ones(len(probabilities))])
        return replace(coefficients, paths=np.einsum("ga,gat->gt", on_series, paths_of_series(panel, probabilities)))
    by_unit = replace(coefficients, slopes=probabilities.T @ coefficients.slopes)
    return replace(coefficients, paths=with_paths(panel, np.arange(panel.n_units), by_unit).paths)


def paths_of_series(panel: Panel, probabilities: Floats) -> Floats:
    """Each group's least-squares time path of each of (x, w, y), as (groups, series, periods)."""
    sums = np.zeros((len(probabilities), len(panel.columns), panel.n_periods))
    for block in panel.blocks():
        sums += np.tensordot(probabilities[:, block.units], block.panel.unit_period_sums(block.panel.within), 1)
    solvers = panel.effects.weighted_path_solvers(panel, probabilities)
    return np.array([solver.solve(total) for solver, total in zip(solvers, sums, strict=True)])


def _scores_from_products(fit: LeastSquares) -> Floats:
    """Each unit's scores if it were in each group, as (regressors, groups, units).

    Where the groups share their effects, moving a unit adds x*·(θ_own − θ_g) to its residuals. The cross-products
    say what that does to the scores, so one pass over the rows serves all groups.
    """
    products = fit.products
    columns = products.columns
    n_groups = fit.coefficients.n_groups
    slopes = fit.solution[: n_groups * columns.n_slopes].reshape(n_groups, -1)
    scores = np.zeros((len(fit.solution), n_groups, len(fit.labels)))
    for block in fit.panel.blocks():
        part = block.panel
        out = scores[..., block.units]
        on_series, on_effects = map(part.members.sum, fit.residual_sums(block))
        moves = slopes[fit.labels[block.units], :, None] - slopes.T  # as (units, p, groups)
        changes = (products.gram[block.units, :-1, columns.x] @ moves).T
        for group, place in enumerate(places(columns, n_groups)):
            out[place[:-1], group] = on_series[:-1] + changes[group]
        if fit.projections is not None:
            x = products.basis.apply(part)[columns.x]
            out -= on_effects[:, None]
            out -= (sums_against(part, x, fit.projections[:-1, 0]) @ moves).transpose(1, 2, 0)
    return scores
