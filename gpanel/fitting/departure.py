"""Whether weighting or whitening has changed what a fit estimates: a Hausman test against unweighted least squares.

Both are consistent if regressors are strictly exogenous and exact, and errors symmetric. The variance of their
difference comes from each unit's share in the two errors, so neither needs to be efficient.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from gpanel._typing import Bools, Floats
from gpanel.linalg import TINY
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.kinds import Regression
from gpanel.regression.ols import LeastSquares
from gpanel.regression.products import Products
from gpanel.tuning import DEPARTURE_LEVEL, DEPARTURE_SHARE, LARGE_DEPARTURE_LEVEL, LARGE_DEPARTURE_SHARE

_ROUNDING = 1e-6  # of a coefficient's own sampling error


@dataclass(frozen=True, eq=False)
class Departure:
    """The ``least_squares`` coefficients at the same groups, and those from which the weighted fit ``departs``."""

    least_squares: Floats
    departs: Bools

    @classmethod
    def of(
        cls,
        weighted: Coefficients,
        influence: Floats,
        ordinary: LeastSquares,
        of_ordinary: Floats,
        searched: bool,
        only_warns: bool = False,
    ) -> Departure:
        """Each influence is (units, coefficients).

        A term is also tested over all groups, in proportion to its coefficients, which is how measurement error and
        slow effects show. But groups that a least-squares search chose lie further apart for noisy units than for
        quiet ones. That cancels in a term's plain mean, so if they were ``searched``, that mean must depart too.

        If the result ``only_warns``, a false alarm is cheap, so a large gap needs less evidence.
        """
        vector = ordinary.coefficients.vector
        gaps = weighted.vector - vector
        errors = influence - of_ordinary
        sizes = _units_behind(ordinary)
        terms = ordinary.panel.columns.terms(weighted.n_groups)
        same_term = (terms[:, None] == terms) * sizes[:, None]
        contrasts = same_term if searched else same_term * np.nan_to_num(weighted.vector)[:, None]
        alone = _beyond_chance(gaps, errors, sizes)
        together = _beyond_chance(np.nan_to_num(gaps) @ contrasts, errors @ contrasts, same_term.sum(axis=0))
        departs = alone & together if searched else alone | together
        beyond_rounding = np.abs(gaps) > _ROUNDING * np.linalg.norm(of_ordinary, axis=0)
        shares = np.abs(gaps) / (_sizes_of_terms(weighted, ordinary.coefficients) + TINY)
        if only_warns:
            departs |= (shares > LARGE_DEPARTURE_SHARE) & _beyond_chance(gaps, errors, sizes, LARGE_DEPARTURE_LEVEL)
        matters = shares > DEPARTURE_SHARE
        return cls(vector, departs & beyond_rounding & matters & _is_slope(ordinary))


def _beyond_chance(gaps: Floats, errors: Floats, n_units: Floats, level: float = DEPARTURE_LEVEL) -> Bools:
    """A t test for each gap, with Bonferroni's bound. One unit allows none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        standard_errors = np.sqrt((errors**2).sum(axis=0) * n_units / (n_units - 1))
        return np.asarray(np.abs(gaps) > standard_errors * stats.t.isf(level / (2 * len(gaps)), n_units - 1))


def _units_behind(fit: LeastSquares) -> Floats:
    informative = fit.products.informative
    sizes = np.bincount(fit.labels[informative], minlength=fit.coefficients.n_groups)
    return np.concatenate([np.repeat(sizes, fit.panel.n_slopes), np.full(fit.panel.columns.n_common, len(informative))])


def _sizes_of_terms(first: Coefficients, second: Coefficients) -> Floats:
    """For each coefficient, the largest that its term has in any group of either fit."""
    slopes = np.abs(np.vstack([first.slopes, second.slopes])).max(axis=0)
    common = np.abs([first.common, second.common]).max(axis=0)
    return np.concatenate([slopes, common])[first.columns.terms(first.n_groups)]


def _is_slope(fit: LeastSquares) -> Bools:
    """A weighted mean level is another quantity, and no sign of a fault, unless the levels are the groups."""
    columns = fit.panel.columns
    are_levels = columns.n_slopes == 1 and columns.has_group_intercept
    return np.asarray((columns.terms(fit.coefficients.n_groups) != columns.intercept) | are_levels)


def departure_of_partition(
    fit: LeastSquares, unweighted: Products, regression: Regression, searched: bool
) -> Departure:
    """Compare a weighted ``fit`` at given memberships with the unweighted one."""
    ordinary = regression.fit(unweighted, fit.labels, fit.coefficients.n_groups)
    return Departure.of(fit.coefficients, _influence(fit), ordinary, _influence(ordinary), searched)


def _influence(fit: LeastSquares) -> Floats:
    return np.asarray(fit.influence @ fit.unit_scores()).T
