"""The unit model for a binary or count outcome: the units' own likelihoods."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linalg import TINY
from gpanel.mixture.covariance import CentreErrors, FirstStep
from gpanel.mixture.fit import Maxima, Mixture
from gpanel.mixture.search import Budget, Effort
from gpanel.regression.coefficients import Coefficients, order_by_slopes
from gpanel.regression.glm.rows import Observed, keep_rows, varying_rows
from gpanel.regression.glm.solver import solve
from gpanel.stacks import among
from gpanel.tuning import MAX_ITER
from gpanel.units.evidence import Evidence
from gpanel.units.likelihoods.evidence import UnitEvidence
from gpanel.units.likelihoods.expansion import UnitLikelihoods
from gpanel.units.slopes.summaries import TestedRows
from gpanel.units.sorting import Classified, Sorting

_SAME_FIT = 1e-12  # groups that a unit sees as closer than this, in squared standard errors, are one to it


# The test of a unit's membership by the signed root of its likelihood ratio.
#
# Against the rival h, the unit's slopes run along the line θ_g + t·(θ_h − θ_g), and
#
#     r(g,h) = sign(t̂)·√(2·[ℓ(t̂) − ℓ(0)] / φ_i)
#
# Unlike a Wald statistic, it stays near normal where the unit's own estimate is far out or infinite. ℓ is known with
# its slope and curvature at t = 0 and 1. Between them it is interpolated by a cubic, and beyond them by a parabola,
# which understates a likelihood that rises without end.


class PairTests(NamedTuple):
    """r, its variance and degrees of freedom, as (units, groups, rivals). A variance of 0 marks no evidence."""

    roots: Floats
    variances: Floats
    df: Floats


def signed_roots(units: UnitEvidence, centres: Floats, spread: Floats, centre_errors: Floats) -> PairTests:
    """The variance is 1, plus what Σ and the error S_g of the centre add to that of t̂."""
    factors, df = units.dispersion
    n_units, n_groups = len(factors), len(centres)
    expansions = [units.likelihoods.expand(np.tile(centre, (n_units, 1))) for centre in centres]
    roots, variances = np.zeros((2, n_units, n_groups, n_groups))
    for g, h in zip(*np.nonzero(~np.eye(n_groups, dtype=bool)), strict=True):
        own, rival = expansions[g], expansions[h]
        gap = centres[h] - centres[g]
        slopes = (own.scores @ gap, rival.scores @ gap)
        curvatures = (own.information @ gap @ gap, rival.information @ gap @ gap)
        gains = _gain(rival.values - own.values, slopes, curvatures)
        roots[:, g, h] = np.sign(slopes[0]) * np.sqrt(2 * gains / factors)
        response = own.information @ gap
        added = np.einsum("ia,ab,ib->i", response, spread + centre_errors[g], response) / (
            curvatures[0] * factors + TINY
        )
        variances[:, g, h] = (1 + added) * (curvatures[0] > _SAME_FIT * factors)
    # Only φ_i is estimated from the unit's few rows (Satterthwaite 1946).
    share = 1 / np.maximum(variances, 1.0)
    return PairTests(
        roots, variances, 1 / (share**2 / df[:, None, None] + (1 - share) ** 2 / max(n_units - n_groups, 1))
    )


def _gain(rise: Floats, slopes: tuple[Floats, Floats], curvatures: tuple[Floats, Floats]) -> Floats:
    """max ℓ(t) − ℓ(0), from ℓ(1) − ℓ(0) and the derivatives at both ends."""
    first, last = slopes
    squared, cubed = 3 * rise - 2 * first - last, first + last - 2 * rise
    divisors = (np.sqrt((squared**2 - 3 * cubed * first).clip(0)) - squared).clip(TINY)
    peak = first.clip(0, divisors) / divisors
    between = peak * (first + peak * (squared + peak * cubed))
    beyond = rise + last**2 / (2 * curvatures[1]).clip(_SAME_FIT**2)
    before = first**2 / (2 * curvatures[0]).clip(_SAME_FIT**2)
    return np.asarray(np.select([first <= 0, last >= 0], [before, beyond], between).clip(0))


@dataclass(frozen=True, eq=False)
class LikelihoodSorting(Sorting[Observed]):
    """``dispersion`` is the median unit's φ. One group has no ``tests``. ``exact`` is that of its likelihoods."""

    dispersion: float
    exact: bool
    tests: PairTests | None

    def evidence(self, rows: TestedRows | None) -> Evidence:
        assert self.tests is not None
        return Evidence.from_pairs(*self.tests)

    def classify(self, rows: Observed) -> Classified:
        """A unit whose outcome never varies goes by the groups' shares."""
        observed, _, units = keep_rows(rows, varying_rows(rows.panel, rows.family))
        pooled = solve(observed, np.zeros(len(units), dtype=int), 1, observed.start(), MAX_ITER)
        columns = np.flatnonzero(self.centres.known[rows.panel.columns.x])
        evidence = UnitEvidence.gather(UnitLikelihoods.around(observed, pooled.index, columns, self.exact))
        likelihoods = evidence.likelihoods

        departures = (self.centres.slopes - pooled.fit.coefficients.slopes)[:, columns]
        z = evidence.log_precisions(n_fitted=int((units < len(self.mixture.outliers)).sum()))
        found = self._at_fitted_groups(evidence, departures @ np.linalg.inv(likelihoods.to_user), likelihoods.scale, z)
        n_units = rows.panel.n_units
        probabilities = among(found.probabilities.T, units, n_units, self.mixture.shares).T
        return Classified(probabilities, among(found.outliers, units, n_units, False))


@dataclass(frozen=True, eq=False)
class LikelihoodUnits:
    """The ``evidence`` around the ``pooled`` fit.

    It is of the units whose outcome varies, which stand at their ``places`` among all ``n_units``.
    """

    evidence: UnitEvidence
    pooled: Coefficients
    places: Ints
    n_units: int
    budget: Budget

    def search(self, n_groups: int, effort: Effort) -> Maxima:
        return self.evidence.maxima(n_groups, self.budget, effort.is_rough)

    def sort(self, candidate: Maxima) -> Mixture:
        evidence = self.evidence
        mixture = candidate.finished(candidate.best, evidence.log_precisions, evidence.climb)
        columns = evidence.likelihoods.columns
        is_intercept = columns == evidence.likelihoods.panel.columns.intercept
        return mixture.renumbered(order_by_slopes(self._centres(mixture).slopes[:, columns], is_intercept))

    def index_at(self, mixture: Mixture) -> Floats:
        """Each row's index at its unit's mean slopes, from which the second step can start."""
        return self.evidence.likelihoods.index_at(mixture.probabilities.T @ mixture.at.centres)

    def errors(self, mixture: Mixture) -> CentreErrors:
        likelihoods = self.evidence.likelihoods
        columns = likelihoods.columns
        to_user = np.zeros((likelihoods.panel.n_slopes, len(columns)))
        to_user[columns, np.arange(len(columns))] = 1 / likelihoods.scale
        uncertainty = mixture.uncertainty(FirstStep.none(len(self.places)))
        return CentreErrors.of_centres(uncertainty, to_user, mixture.maxima.df)

    def conclude(self, mixture: Mixture, errors: CentreErrors) -> LikelihoodSorting:
        likelihoods = self.evidence.likelihoods
        columns, scale = likelihoods.columns, likelihoods.scale
        fit = mixture.conclude(errors.uncertainty, scale)
        fit = fit.with_user_scale(likelihoods.to_user, self.pooled.slopes[0, columns])

        tests = None
        if len(fit.shares) > 1:
            roots, variances, df = signed_roots(self.evidence, mixture.at.centres, *fit.allowance(scale))
            placed = partial(among, places=self.places, count=self.n_units)
            tests = PairTests(placed(roots), placed(variances), placed(df, default=1.0))
        dispersion = float(np.median(self.evidence.dispersion.factors))
        fit = fit.among(self.places, self.n_units)
        return LikelihoodSorting(fit, self._centres(mixture), dispersion, likelihoods.exact, tests)

    def _centres(self, mixture: Mixture) -> Coefficients:
        """The mixture's centres on the user's scale. The sorting has no common coefficients to report."""
        likelihoods = self.evidence.likelihoods
        columns = likelihoods.panel.columns
        departures = mixture.at.centres
        slopes = np.tile(self.pooled.vector[columns.x], (len(departures), 1))
        slopes[:, likelihoods.columns] += departures @ likelihoods.to_user
        vector = np.append(slopes, np.full(columns.n_common, np.nan))
        return Coefficients.from_vector(vector, *slopes.shape)
