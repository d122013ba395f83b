"""Which sums of effects the data determines.

Where no row links two sets of levels, one set's entity effects can rise and its shared effects fall without changing
the fit. A sum of effects is determined only if no such shift moves it. With three terms or with trends, the shifts are
more than a graph's connected sets show. But one drawn at random from all of them moves each sum that any of them does.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linear.coefficients import Coefficients, residuals, with_paths
from gpanel.panel import Panel

N_SHIFTS = 2  # each has about the size 1, and moves a given sum by less than ROUNDING once in a million draws
ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class EffectShifts:
    """Changes of the entity effects and of the paths that cancel in every row. The first axis counts them."""

    entities: Floats
    paths: Floats

    @classmethod
    def draw(cls, panel: Panel, labels: Ints, n_groups: int) -> EffectShifts:
        """Random paths, less the least-squares effects of what they add to the rows."""
        effects = panel.effects
        solvers = effects.path_solvers(panel, labels, n_groups)
        bare = panel.without_regressors()
        no_slopes = Coefficients.from_vector(np.empty(0), n_groups, 0)
        row_labels = panel.units.spread(labels)
        seen = effects.seen(panel, labels, n_groups) if effects.group_specific else None

        def cancelling(paths: Floats) -> Panel:
            return bare.with_outcome(-np.asarray(effects.time.predict(paths, panel.effect_cells, row_labels)))

        shifts = np.random.default_rng(0).normal(size=(N_SHIFTS, len(solvers), panel.n_cells))
        for paths in shifts:
            for _ in range(2):  # the second round removes the rounding error of the first
                paths += with_paths(cancelling(paths), labels, no_slopes, solvers).paths
            if seen is not None:
                # Each group's path is reported around 0, so an entity keeps its own level when it takes another's.
                paths -= (paths * seen).sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True).clip(1)
        return cls(np.array([residuals(cancelling(paths), labels, no_slopes)[1] for paths in shifts]), shifts)
