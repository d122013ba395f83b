"""Where one normal spread for all groups fails: groups that differ in their spread, and slopes with heavy tails.

Allowing for either always would cost every set its power. So a likelihood-ratio test decides on each.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from gpanel._typing import Floats
from gpanel.linalg import TINY
from gpanel.mixture.allowance import known_deficits, spread_grid, spread_steps
from gpanel.mixture.by_group import DensitiesByGroup
from gpanel.mixture.likelihood import Likelihood
from gpanel.mixture.newton import climb
from gpanel.mixture.parameters import Parameters, Spread
from gpanel.tuning import (
    MAX_ITER,
    OWN_SPREADS_LEVEL,
    OWN_SPREADS_SCREEN,
    ROUGH_TOLERANCE,
    SLOPE_TAIL_DF,
    SURE_VARIANCE,
    TAIL_DEFICIT,
    UNITS_FOR_DOUBT_OF_TAILS,
)

_MOST_ROUNDS = 200
_SETTLED = 1e-5  # the last round's gain in log likelihood
_ROUGHLY = 1e-2


def own_spreads(shared: Likelihood, rough: bool = False) -> Parameters | None:
    """The maximum with a diagonal spread for each group, if it is clearly above the ``shared`` one."""
    units, at = shared.data.approximation, shared.at
    n_groups, p = at.centres.shape
    df = (n_groups - 1) * p
    variances = np.tile(np.diag(at.spread.matrix), (n_groups, 1))
    equal = Likelihood(units, replace(at, spread=Spread(np.zeros(p)), own_variances=variances))
    scores, information = _variance_scores(equal)
    scores = np.where(variances > 0, scores, scores.clip(0))
    if special.chdtrc(df, (scores**2 / information).sum()) > OWN_SPREADS_SCREEN:
        return None
    needed = _on_approximation(shared).objective + special.chdtri(df, OWN_SPREADS_LEVEL) / 2
    found = with_best_variances(equal, ROUGH_TOLERANCE / 2 if rough else _ROUGHLY)
    if found.objective <= needed:
        return None
    return found.at if rough else with_best_variances(found).at


def _on_approximation(fit: Likelihood) -> Likelihood:
    return fit if fit.data is fit.data.approximation else Likelihood(fit.data.approximation, fit.at)


def with_best_variances(fit: Likelihood, tolerance: float = _SETTLED) -> Likelihood:
    """Fisher scoring in the groups' variances, in turn with Newton's method in the rest."""
    for _ in range(_MOST_ROUNDS):
        variances = fit.at.own_variances
        assert variances is not None
        scores, information = _variance_scores(fit)
        moved = replace(
            fit.at, own_variances=(variances + scores / information).clip(variances / 4 * (scores**2 > information))
        )
        better = climb(fit.data, moved, False, 1).likelihood
        if better.objective < fit.objective + tolerance:
            return max(fit, better, key=lambda each: each.objective)
        fit = better
    return fit


def count_own_variances(fit: Likelihood) -> int:
    """Those that are clearly not 0, and one more for the choice of which."""
    information = _variance_scores(fit)[1]
    return int((fit.at.own_variances * np.sqrt(information) > SURE_VARIANCE).sum()) + 1


def upper_variances(fit: Likelihood) -> Floats:
    """Each group's, at the upper end of its 95% interval."""
    units = fit.data.approximation
    assert fit.at.own_variances is not None
    upper = fit.at.own_variances.copy()
    for group, members in enumerate(fit.probabilities * ~fit.outliers):
        members = members + 1 / len(members)
        columns = units.standardised(fit.at.spread_in(group), np.zeros(0)).columns
        for place, precision in enumerate((columns**2).sum(axis=1)):
            grid = spread_grid(precision) / np.sqrt(members.mean())
            deficits = known_deficits(precision, grid, members)
            upper[group, place] += spread_steps(grid, deficits, precision, upper[group, place], len(members))[0]
    return upper


def _variance_scores(fit: Likelihood) -> tuple[Floats, Floats]:
    """The scores in each group's variances as (groups, p), and their information if memberships were known."""
    units = fit.data.approximation
    scores, information = np.empty((2, *fit.at.centres.shape))
    densities = _on_approximation(fit).densities
    assert isinstance(densities, DensitiesByGroup)
    for group, (part, members) in enumerate(zip(densities.parts, fit.probabilities * ~fit.outliers, strict=True)):
        precisions = (part.columns**2).sum(axis=1)
        weights = (units.df + units.rank) / (units.df + part.distances[0])
        scores[group] = (
            (weights * np.einsum("bai,ai->bi", part.columns, part.misfits[0]) ** 2 - precisions) @ members / 2
        )
        information[group] = precisions**2 @ (members + 1 / len(members)) / 2 + TINY
    return scores, information


def slope_tails(wide: Likelihood) -> tuple[float, Likelihood]:
    """The fewest degrees of freedom of the slopes' law that their likelihood allows, and the maximum there.

    Outliers take no part, so that one wild unit does not widen every set.
    """
    units = wide.data.approximation
    if not wide.at.spread.matrix.any() or wide.at.shares.vary:
        return np.inf, wide
    units = units.take(~wide.outliers) if wide.outliers.any() else units
    last = climb(units, wide.at, True, MAX_ITER)
    normal = highest = last.objective
    heaviest = (np.inf, wide)
    for df in SLOPE_TAIL_DF:
        last = climb(replace(units, df=1 / (1 / units.df + 1 / df)), last.at, True, MAX_ITER)
        highest = max(highest, last.objective)
        if last.objective < highest - TAIL_DEFICIT:
            break
        heaviest = (df, last.likelihood)
    is_shown = highest > normal + TAIL_DEFICIT
    return heaviest if is_shown or len(units) >= UNITS_FOR_DOUBT_OF_TAILS else (np.inf, wide)


def fit_pvalues(fit: Likelihood) -> Floats:
    """Of each unit's distance from the centre that suits it best, in any direction."""
    units = fit.data.approximation
    rank = np.maximum(units.rank, 1)
    distances = _on_approximation(fit).densities.distances
    return np.asarray(special.fdtrc(rank, units.df, distances.min(axis=0).clip(0) / rank))
