"""Memberships and effects at coefficients that were estimated elsewhere."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.grouping.kmeans.descent import Landscape
from gpanel.grouping.kmeans.driver import search
from gpanel.grouping.kmeans.objectives import FixedSlopeObjective, PathObjective
from gpanel.panel import Columns, Panel
from gpanel.panel.effects import TimeEffects
from gpanel.regression.coefficients import Coefficients, GroupFits, best_groups, free_paths, with_paths
from gpanel.regression.products import check_size, unit_products
from gpanel.regression.unit_sums import whitened_stack
from gpanel.tuning import DEFAULT_STARTS, MAX_ITER


def at_coefficients(panel: Panel, coefficients: Coefficients) -> tuple[Ints, Coefficients]:
    """The memberships and time effects that minimise the SSR at the given slopes."""
    n_groups = coefficients.n_groups
    labels = np.zeros(panel.n_units, dtype=int)
    if not panel.effects.time:
        return best_groups(panel, labels, coefficients), coefficients
    if n_groups > 1:
        labels = _joint_labels(panel, coefficients)
    fitted = with_paths(panel, labels, coefficients)
    return labels, replace(fitted, free=free_paths(panel, labels, n_groups))


def _joint_labels(panel: Panel, coefficients: Coefficients) -> Ints:
    """Time effects tie the units together, so their memberships need a search even at fixed slopes."""
    n_groups = coefficients.n_groups
    rng = np.random.default_rng(0)
    panel.effects.check_size(panel, n_groups)
    check_size(panel, n_groups)
    # Taking out one set of time effects first keeps their size from swamping the differences in loss.
    one_path = panel
    if panel.effects.group_specific:
        one_path = replace(panel, effects=replace(panel.effects, time=TimeEffects()))
    first = with_paths(one_path, np.zeros(panel.n_units, dtype=int), coefficients)

    def residual_in_each_group(part: Panel) -> Floats:
        fits = GroupFits(part, first)
        return fits.net_outcome - fits.fitted

    gram, sums = unit_products(panel, residual_in_each_group, n_groups, n_groups)
    assert sums is not None
    if panel.effects.group_specific:
        assert isinstance(sums, np.ndarray)
        paths = replace(PathObjective.build(panel, gram, sums, Columns(0, n_groups - 1)), fixed=np.eye(n_groups))
        labels, _ = search(paths, n_groups, n_starts=DEFAULT_STARTS, max_iter=MAX_ITER, rng=rng)
        return labels
    solver = panel.effects.pooled_solver(panel)
    assert solver is not None
    losses = np.einsum("igg->gi", gram)
    unchanged = np.broadcast_to(np.eye(n_groups), gram.shape)
    objective = FixedSlopeObjective(losses, whitened_stack(unchanged, gram[..., :0], sums, solver))
    all_in_one_group = np.repeat(np.arange(n_groups)[:, None], panel.n_units, axis=1)
    starts = np.vstack([all_in_one_group, rng.integers(n_groups, size=(DEFAULT_STARTS, panel.n_units))])
    return Landscape(objective, n_groups, MAX_ITER, fill=False).polish(starts).labels[0]


def count_parameters(panel: Panel, labels: Ints, coefficients: Coefficients) -> int:
    """The coefficients and effects, as a fit of the same model would count them."""
    effects = panel.effects
    count = effects.n_parameters(panel, effects.path_solvers(panel, labels, coefficients.n_groups))
    if panel.columns.intercept is not None and effects.time:
        count -= 1  # the intercept and the time effects share one level
    return count + int(coefficients.known.sum())
