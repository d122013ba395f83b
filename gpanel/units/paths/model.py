"""The unit model under ``GroupTimeEffects``: each unit's scores on a few components of all the series."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from gpanel._typing import Bools, Floats
from gpanel.mixture.covariance import CentreErrors
from gpanel.mixture.fit import Mixture
from gpanel.mixture.likelihood import Likelihood
from gpanel.mixture.parameters import Parameters, Shares, Spread
from gpanel.mixture.precision_shares import log_precisions, shares_at
from gpanel.mixture.search import Budget, Effort, Search
from gpanel.mixture.unit_estimates import Misfits, UnitEstimates, own_slopes
from gpanel.panel import Panel
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.ols import original_terms
from gpanel.regression.products import Products
from gpanel.tuning import (
    FALSE_OUTLIERS,
    MAX_ITER,
    TRUSTED_PATH_DF,
    UNDESCRIBED_NOISE,
)
from gpanel.units.evidence import Evidence, conditional_evidence, distance_evidence
from gpanel.units.paths.components import Components, Scores
from gpanel.units.paths.maxima import NEGLIGIBLE_PROBABILITY, Drift, PathMaxima, nearest_separation
from gpanel.units.paths.series import UnitSeries
from gpanel.units.slopes.summaries import TestedRows
from gpanel.units.sorting import Classified, Sorting


@dataclass(frozen=True, eq=False)
class PathSorting(Sorting[Panel]):
    """A sorting by time paths.

    Its mixture is that of the units' scores, and in a file of format 3 of other coordinates.

    ``rho`` and ``autocorrelation`` are that of the noise, except in such a file, which whitened for the first. With
    several groups, ``tested`` holds the units' misfits, and ``separation`` is the distance between the nearest two.
    """

    rho: float
    autocorrelation: float
    tested: Misfits | None = None
    separation: float | None = None

    def evidence(self, rows: TestedRows | None) -> Evidence:
        mixture, units = self.mixture, self.mixture.units
        assert self.tested is not None and units is not None
        if units.spread_weights is None:  # a file of format 3
            return distance_evidence(self.tested, mixture.spread_variance, mixture.slope_error)
        # A set works further out in the tails than N units can show.
        most_df = max(np.sqrt(np.count_nonzero(units.rank)) / 2, TRUSTED_PATH_DF)
        spreads = units.spread_weights[:, None, None] * mixture.spread_variance
        return conditional_evidence(self.tested, units.rank, spreads, mixture.slope_error, most_df)

    def classify(self, rows: Panel) -> Classified:
        """The components and the groups are found again, from the fit's own units and their probabilities."""
        probabilities = self.mixture.probabilities
        n_groups, n_fitted = probabilities.shape
        if n_groups == 1:
            return Classified(np.ones((1, rows.n_units)), np.zeros(rows.n_units, dtype=bool))
        fitted = Products.build(rows.take_units(np.arange(n_fitted)))
        own = PathUnits(fitted, Budget(1, MAX_ITER, 0))
        start = _at_probabilities(own.estimates, probabilities)
        search = Search(own.estimates, n_groups, 1, MAX_ITER, np.random.default_rng(0), start=start)
        maxima = PathMaxima(search, own.drift).for_counting().at_likeliest_drift()
        mixture = maxima.mixture(MAX_ITER)

        scores = Scores.of(UnitSeries.of(replace(fitted, panel=rows)), own.components)
        axes = scores.first_step.axes @ own.scores.first_step.axes.T
        units = replace(maxima.drift, relative_noise=scores.noise / np.median(own.scores.noise)).on(scores.estimates)
        at = replace(mixture.at, common=axes @ mixture.at.common)
        if at.shares.vary and (z := log_precisions(units, n_fitted=n_fitted)) is not None:
            at = replace(at, shares=shares_at(at.shares.logits, z))
        likelihood = Likelihood(units, at)
        return Classified(likelihood.probabilities, likelihood.outliers | _are_undescribed(scores))


class PathUnits:
    def __init__(self, products: Products, budget: Budget) -> None:
        self.products = products
        self.budget = budget
        series = UnitSeries.of(products)
        self.components = Components.of(series)
        self.scores = Scores.of(series, self.components)
        self.drift = Drift(self.scores.noise / np.median(self.scores.noise))
        self.estimates = self.drift.on(self.scores.estimates)

    def search(self, n_groups: int, effort: Effort) -> PathMaxima:
        sample = effort.sample_of(self.estimates)
        if sample is None:
            return PathMaxima(self.budget.search(self.estimates, n_groups, effort.is_rough), self.drift).for_counting()
        search = self.budget.search(self.estimates.sample(len(sample)), n_groups, rough=True)
        maxima = PathMaxima(search, Drift(self.drift.relative_noise[sample])).for_counting()
        return maxima.seen_on(replace(maxima.drift, relative_noise=self.drift.relative_noise).on(self.estimates))

    def sort(self, candidate: PathMaxima) -> Mixture:
        return candidate.at_likeliest_drift().mixture(self.budget.max_iter)

    def errors(self, mixture: Mixture) -> CentreErrors:
        """The centres stand for none of the user's coefficients."""
        uncertainty = mixture.uncertainty(self.scores.first_step)
        errors = CentreErrors.of_centres(uncertainty, np.zeros((0, mixture.at.centres.shape[1])), mixture.maxima.df)
        return replace(errors, on_common=np.zeros((0, len(mixture.at.common))))

    def conclude(self, mixture: Mixture, errors: CentreErrors) -> PathSorting:
        at, units = mixture.at, mixture.likelihood.data.approximation
        n_groups, size = at.centres.shape
        fit = mixture.conclude(errors.uncertainty, np.ones(size))
        fit = replace(fit, probabilities=mixture.probabilities, outliers=fit.outliers | _are_undescribed(self.scores))
        autocorrelation = self.scores.autocorrelation
        if n_groups == 1:
            return PathSorting(fit, self._centres(at), autocorrelation, autocorrelation)
        tested = Misfits(units.precision_roots, units.misfits(at), units.df, units.rank > 0)
        separation = nearest_separation(mixture.likelihood)
        return PathSorting(fit, self._centres(at), autocorrelation, autocorrelation, tested, separation)

    def _centres(self, at: Parameters) -> Coefficients:
        """The mixture's coefficients on the user's regressors."""
        columns = self.products.columns
        mean = self.components.coefficients
        slopes = mean[columns.x] + at.centres[:, len(self.components.components) :]
        slopes = self.products.basis.unscaled_coefficients(slopes)
        common = mean[columns.w] + at.common @ self.scores.first_step.axes
        to_original, offset, present = original_terms(self.products, len(slopes))
        vector = np.where(present, to_original @ np.append(slopes, common) + offset, np.nan)
        return Coefficients.from_vector(vector, len(slopes), self.products.panel.n_slopes)


def _at_probabilities(units: UnitEstimates, probabilities: Floats) -> Parameters:
    """Each group's weighted mean, and their variances within groups."""
    own = own_slopes(units.precision, (units.z_scores[:, None] @ units.precision_roots)[:, 0])
    weights = probabilities * (units.rank > 0) + NEGLIGIBLE_PROBABILITY
    centres = weights @ own / weights.sum(axis=1, keepdims=True)
    spread = Spread(np.median((own - probabilities.T @ centres) ** 2, axis=0))
    shares = Shares.constant(weights.sum(axis=1) / weights.sum())
    return Parameters(centres, spread, np.zeros(len(units.common_information)), shares)


def _are_undescribed(scores: Scores) -> Bools:
    """The units that leave far more beside the components than the others do. No path follows them."""
    logs = np.log(scores.noise)
    width = stats.median_abs_deviation(logs, scale="normal")
    reach = max(stats.norm.isf(FALSE_OUTLIERS / len(logs)) * width, 2 * np.log(UNDESCRIBED_NOISE))
    return np.asarray(logs > np.median(logs) + reach)
