"""The second step for a binary or count outcome: the score equations, with each unit counted by its probabilities."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.mixture.covariance import CentreErrors
from gpanel.regression.coefficients import Coefficients, slope_order
from gpanel.regression.covariance.base import Covariance, CovarianceOptions, estimable, ratio
from gpanel.regression.covariance.clustered import clustered, effective_clusters, with_cluster_counts
from gpanel.regression.glm.correction import Correction, CorrectionPlan, correct
from gpanel.regression.glm.rows import Copies, Observed
from gpanel.regression.glm.solver import Solution, solve
from gpanel.regression.ols import LeastSquares
from gpanel.regression.sorting_error import Influences, SortingError
from gpanel.regression.unit_sums import memberships


@dataclass(frozen=True, eq=False)
class StepEstimates:
    """What outlives a :class:`LikelihoodStep`, without its rows."""

    reported: Coefficients
    uncorrected: Coefficients
    correction: Correction | None
    n_parameters: int
    covariance: Covariance


@dataclass(frozen=True, eq=False)
class LikelihoodStep:
    """The ``solution`` on the units' ``copies``, the coefficients to report, and the ``fit`` of their scores."""

    original: Observed
    copies: Copies
    solution: Solution
    reported: Coefficients
    fit: LeastSquares
    correction: Correction | None

    @classmethod
    def run(
        cls, observed: Observed, probabilities: Floats, start: Floats, plan: CorrectionPlan | None, max_iter: int
    ) -> LikelihoodStep:
        """``start`` is an index of the original rows. Without a ``plan`` the bias stays."""
        copies = Copies.of(observed, probabilities)
        solution = solve(copies.observed, copies.groups, copies.n_groups, start[copies.rows], max_iter)
        if plan is None or not solution.converged or not solution.fit.coefficients.known.any():
            return cls(observed, copies, solution, solution.fit.coefficients, solution.fit, None)
        return cls(observed, copies, solution, *correct(copies, solution, plan))

    @property
    def order(self) -> Ints:
        return slope_order(self.original.panel, self.solution.fit.products.basis.kept, self.reported)

    def influences(self, errors: CentreErrors | None) -> Influences | None:
        """None for one group, which has no use for them."""
        copies, fit = self.copies, self.fit
        if copies.n_groups == 1:
            return None
        probabilities = np.zeros((copies.n_groups, self.original.panel.n_units))
        probabilities[copies.groups, copies.units] = copies.probabilities
        by_group = np.zeros((len(fit.influence), *probabilities.shape))
        by_group[:, copies.groups, copies.units] = fit.influence @ fit.unit_scores() / copies.probabilities
        return Influences.of(by_group, probabilities, np.ones(probabilities.shape[1], dtype=bool), errors)

    def estimates(self, options: CovarianceOptions, error: SortingError | None) -> StepEstimates:
        covariance = self.covariance(options, error)
        uncorrected = self.solution.fit.coefficients
        return StepEstimates(self.reported, uncorrected, self.correction, self.n_parameters, covariance)

    def covariance(self, options: CovarianceOptions, error: SortingError | None) -> Covariance:
        """``options.clusters`` are those of the original rows. Without any, it is the inverse information."""
        fit = self.fit
        panel = self.original.panel
        clusters = tuple(codes.astype(np.int32)[self.copies.rows] for codes in options.clusters)
        covariance = Covariance(fit.bread, self.df_resid)
        if clusters:
            covariance = clustered(fit, replace(options, clusters=clusters, debiased=False))
        if clusters and options.debiased:
            intercept = panel.columns.intercept is not None
            labels = np.zeros(panel.n_units, dtype=int)
            n_nested = panel.effects.n_nested(panel, labels, fit.solvers, options.clusters, intercept)
            factor = ratio(covariance.df + 1, covariance.df) * ratio(panel.n_rows - 1, self.df_resid + n_nested)
            covariance = replace(covariance, matrix=factor * covariance.matrix)
        if error is not None:
            covariance = error.added_to(covariance)
        if error is not None and clusters and options.debiased:
            members = memberships(self.copies.groups, self.copies.n_groups) * self.copies.probabilities
            grams = fit.products.gram / self.copies.probabilities[:, None, None]
            counts = [
                effective_clusters(self.solution.fit, members * fit.products.informative, grams, codes)
                for codes in clusters
            ]
            covariance = with_cluster_counts(covariance, np.min(counts, axis=0))
        return covariance.masked(estimable(fit, self.reported, clusters) & covariance.has_enough_df)

    @property
    def n_parameters(self) -> int:
        panel = self.original.panel
        return int(self.reported.known.sum()) + panel.effects.n_parameters(panel, self.solution.fit.solvers)

    @property
    def df_resid(self) -> int:
        return self.original.panel.n_rows - self.n_parameters
