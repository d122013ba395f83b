"""The unit model for estimates that were made elsewhere."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.mixture.covariance import CentreErrors, FirstStep
from gpanel.mixture.fit import Maxima, Mixture, find_maxima
from gpanel.mixture.parameters import Parameters
from gpanel.mixture.search import Budget, Effort
from gpanel.mixture.unit_estimates import NORMAL_DF, Misfits, UnitEstimates
from gpanel.regression.coefficients import Coefficients, order_by_slopes
from gpanel.tuning import FEW_GIVEN_DF
from gpanel.units.evidence import Evidence, distance_evidence
from gpanel.units.slopes.moderation import moderate_levels
from gpanel.units.slopes.summaries import TestedRows
from gpanel.units.sorting import Classified, Sorting


@dataclass(frozen=True, eq=False)
class GivenEstimates:
    """``params`` as (units, p), their covariances as (units, p, p), and the degrees of freedom behind those.

    The mixture takes them less their median, and in typical standard errors. Variances that rest on few
    degrees of freedom are ``moderated`` as a panel's noise levels are, except in a file of format 3.
    """

    params: Floats
    cov: Floats
    df: Floats
    moderated: bool = True

    @cached_property
    def origin(self) -> Floats:
        return np.median(self.params, axis=0)

    @cached_property
    def scale(self) -> Floats:
        return 1 / np.median(np.sqrt(np.einsum("iaa->ia", self.cov)), axis=0)

    @cached_property
    def units(self) -> UnitEstimates:
        cov, df = self.precision
        roots = np.linalg.inv(np.linalg.cholesky((cov + cov.swapaxes(1, 2)) / 2 * np.outer(self.scale, self.scale)))
        z_scores = np.einsum("iab,ib->ia", roots, self.scaled(self.params))
        return UnitEstimates.independent(roots, z_scores, df)

    @cached_property
    def precision(self) -> tuple[Floats, Floats]:
        """The covariances and degrees of freedom that the fit works with."""
        df = np.minimum(self.df, NORMAL_DF)
        sizes = np.exp(np.log(np.einsum("iaa->ia", self.cov)).mean(axis=1))
        levels = moderate_levels(sizes, df, (df <= FEW_GIVEN_DF) & self.moderated)
        return self.cov * levels.factors[:, None, None], np.minimum(levels.df, NORMAL_DF)

    def scaled(self, params: Floats) -> Floats:
        return np.asarray((params - self.origin) * self.scale)


@dataclass(frozen=True, eq=False)
class EstimateSorting(Sorting[GivenEstimates]):
    given: GivenEstimates

    def evidence(self, rows: TestedRows | None) -> Evidence:
        return distance_evidence(self.misfits(), *self.mixture.allowance(self.given.scale))

    def misfits(self) -> Misfits:
        units = self.given.units
        misfits = units.misfits(Parameters.at_centres(self.given.scaled(self.centres.slopes), 0))
        return Misfits(units.precision_roots, misfits, units.df, np.ones(len(units), dtype=bool))

    def classify(self, rows: GivenEstimates) -> Classified:
        return self._at_fitted_groups(rows.units, rows.scaled(self.centres.slopes), rows.scale, None)


@dataclass(frozen=True, eq=False)
class GivenUnits:
    """``is_intercept`` marks the terms that number the groups last."""

    given: GivenEstimates
    is_intercept: Bools
    budget: Budget

    def search(self, n_groups: int, effort: Effort) -> Maxima:
        return find_maxima(self.given.units, n_groups, effort, self.budget)

    def sort(self, candidate: Maxima) -> Mixture:
        # Standard errors are often a function of their estimates. Shares that followed them would count those twice.
        mixture = candidate.refined(self.given.units, self.budget.max_iter, None)
        return mixture.renumbered(order_by_slopes(mixture.at.centres, self.is_intercept))

    def errors(self, mixture: Mixture) -> CentreErrors:
        uncertainty = mixture.uncertainty(FirstStep.none(len(self.given.params)))
        return CentreErrors.of_centres(uncertainty, np.diag(1 / self.given.scale), mixture.maxima.df)

    def conclude(self, mixture: Mixture, errors: CentreErrors) -> EstimateSorting:
        given = self.given
        fit = mixture.conclude(errors.uncertainty, given.scale).with_user_scale(np.diag(1 / given.scale), given.origin)
        centres = given.origin + mixture.at.centres / given.scale
        return EstimateSorting(fit, Coefficients.from_vector(centres.ravel(), *centres.shape), given)
