"""The unit model for a binary or count outcome: the units' own likelihoods."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.glm.rows import Observed, keep_rows, varying_rows
from gpanel.glm.signed_roots import PairTests, signed_roots
from gpanel.glm.solver import solve
from gpanel.glm.sorting import UnitEvidence
from gpanel.glm.unit_likelihoods import UnitLikelihoods
from gpanel.grouping.kmeans.driver import MAX_ITER
from gpanel.linear.coefficients import Coefficients, order_by_slopes
from gpanel.mixture.covariance import CentreErrors, FirstStep
from gpanel.mixture.fit import Maxima, Mixture
from gpanel.mixture.search import Budget
from gpanel.stacks import among
from gpanel.units.evidence import Evidence
from gpanel.units.sorting import Classified, Sorting, TestedRows


@dataclass(frozen=True, eq=False)
class LikelihoodSorting(Sorting[Observed]):
    """``dispersion`` is the median unit's φ. One group has no ``tests``."""

    dispersion: float
    tests: PairTests | None

    def evidence(self, rows: TestedRows | None) -> Evidence:
        assert self.tests is not None
        return Evidence.from_pairs(*self.tests)

    def classify(self, rows: Observed) -> Classified:
        """A unit whose outcome never varies goes by the groups' shares."""
        observed, _, units = keep_rows(rows, varying_rows(rows.panel, rows.family))
        pooled = solve(observed, np.zeros(len(units), dtype=int), 1, observed.start(), MAX_ITER)
        columns = np.flatnonzero(self.centres.known[rows.panel.columns.x])
        evidence = UnitEvidence.gather(UnitLikelihoods.around(observed, pooled.index, columns))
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

    def search(self, n_groups: int, rough: bool) -> Maxima:
        return self.evidence.maxima(n_groups, self.budget)

    def sort(self, candidate: Maxima) -> Mixture:
        evidence = self.evidence
        mixture = candidate.finished(candidate.best, evidence.log_precisions, evidence.climb)
        columns = evidence.likelihoods.columns
        is_intercept = columns == evidence.likelihoods.panel.columns.intercept
        return mixture.renumbered(order_by_slopes(self._centres(mixture).slopes[:, columns], is_intercept))

    def index_at(self, mixture: Mixture) -> Floats:
        """Each row's index at its unit's mean slopes, from which the second step can start."""
        return self.evidence.likelihoods.index_at(mixture.probabilities.T @ mixture.at.centres)

    def conclude(self, mixture: Mixture) -> tuple[LikelihoodSorting, CentreErrors]:
        likelihoods = self.evidence.likelihoods
        columns, scale = likelihoods.columns, likelihoods.scale
        fit, uncertainty = mixture.conclude(FirstStep.none(len(self.places)), scale)
        fit = fit.with_user_scale(likelihoods.to_user, self.pooled.slopes[0, columns])

        tests = None
        if len(fit.shares) > 1:
            roots, variances, df = signed_roots(self.evidence, mixture.at.centres, *fit.allowance(scale))
            placed = partial(among, places=self.places, count=self.n_units)
            tests = PairTests(placed(roots), placed(variances), placed(df, default=1.0))
        dispersion = float(np.median(self.evidence.dispersion.factors))
        sorting = LikelihoodSorting(fit.among(self.places, self.n_units), self._centres(mixture), dispersion, tests)

        to_user = np.zeros((likelihoods.panel.n_slopes, len(columns)))
        to_user[columns, np.arange(len(columns))] = 1 / scale
        return sorting, CentreErrors.of_centres(uncertainty, to_user, mixture.maxima.df)

    def _centres(self, mixture: Mixture) -> Coefficients:
        """The mixture's centres on the user's scale. The sorting has no common coefficients to report."""
        likelihoods = self.evidence.likelihoods
        columns = likelihoods.panel.columns
        departures = mixture.at.centres
        slopes = np.tile(self.pooled.vector[columns.x], (len(departures), 1))
        slopes[:, likelihoods.columns] += departures @ likelihoods.to_user
        vector = np.append(slopes, np.full(columns.n_common, np.nan))
        return Coefficients.from_vector(vector, *slopes.shape)
