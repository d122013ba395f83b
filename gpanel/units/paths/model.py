"""The unit model under ``GroupTimeEffects``: each unit's scores on a few components of all the series."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from gpanel._typing import Bools, Floats
from gpanel.mixture.covariance import CentreErrors
from gpanel.mixture.fit import Maxima, Mixture
from gpanel.mixture.likelihood import Likelihood
from gpanel.mixture.newton import Optimum
from gpanel.mixture.parameters import Parameters, Shares, Spread
from gpanel.mixture.precision_shares import log_precisions, shares_at
from gpanel.mixture.search import Budget, Search
from gpanel.mixture.unit_estimates import Misfits, UnitEstimates, own_slopes
from gpanel.panel import Panel
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.ols import original_terms
from gpanel.regression.products import Products
from gpanel.tuning import (
    DRIFT_GROUPS,
    FALSE_OUTLIERS,
    HEAVIER_PATH_DF,
    LEAST_PATH_GAIN,
    LIGHTER_PATH_DF,
    MAX_ITER,
    PATH_CHARGE,
    SEARCH_PATH_DF,
    UNDESCRIBED_NOISE,
    USUAL_NOISE_RANGE,
)
from gpanel.units.evidence import Evidence, distance_evidence
from gpanel.units.paths.components import Components, Scores
from gpanel.units.paths.series import UnitSeries
from gpanel.units.slopes.summaries import TestedRows
from gpanel.units.sorting import Classified, Sorting

_NEGLIGIBLE_PROBABILITY = 1e-9
_UNITS_PER_GROUP = 6
_FEW_STARTS = 8


class PathMaxima(Maxima):
    """A further group is charged more than the BIC would, since the drifts of real units have clusters of their own."""

    tries_shapes = False  # its tails are estimated with the groups

    def _bic(self, optimum: Optimum, has_spread: bool = True) -> float:
        n_groups, size = optimum.at.centres.shape
        usual = (size + 1) * np.log(self.n_units)
        extra = max(PATH_CHARGE * usual, LEAST_PATH_GAIN * self.n_units) - usual
        return float(super()._bic(optimum, has_spread) + (n_groups - 1) * extra)

    @property
    def figures(self) -> dict[str, float]:
        return super().figures | {"separation": _separation(self.best.likelihood) or np.nan}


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
        assert self.tested is not None
        return distance_evidence(self.tested, self.mixture.spread_variance, self.mixture.slope_error)

    def classify(self, rows: Panel) -> Classified:
        """The components and the groups are found again, from the fit's own units and their probabilities."""
        probabilities = self.mixture.probabilities
        n_groups, n_fitted = probabilities.shape
        if n_groups == 1:
            return Classified(np.ones((1, rows.n_units)), np.zeros(rows.n_units, dtype=bool))
        fitted = Products.build(rows.take_units(np.arange(n_fitted)))
        own = PathUnits(fitted, Budget(1, MAX_ITER, 0))
        known = own.scores.estimates
        start = _at_probabilities(known, probabilities)
        maxima = PathMaxima(Search(known, n_groups, 1, MAX_ITER, np.random.default_rng(0), start=start))
        mixture = _finished(_with_tails(maxima, HEAVIER_PATH_DF), MAX_ITER)

        scores = Scores.of(UnitSeries.of(replace(fitted, panel=rows)), own.components).with_drift(own.drift)
        axes = scores.first_step.axes @ own.scores.first_step.axes.T
        units = replace(scores.estimates, df=np.full(rows.n_units, mixture.likelihood.data.approximation.df[0]))
        at = replace(mixture.at, common=axes @ mixture.at.common)
        if at.shares.vary and (z := log_precisions(units, n_fitted=n_fitted)) is not None:
            at = replace(at, shares=shares_at(at.shares.logits, z))
        likelihood = Likelihood(units, at)
        return Classified(likelihood.probabilities, likelihood.outliers | _are_undescribed(scores))


class PathMixture(Mixture):
    @property
    def probabilities(self) -> Floats:
        """An exact 0 keeps a unit from deciding a period that no real member of the group has."""
        found = self.likelihood.probabilities
        probabilities = np.where(found > _NEGLIGIBLE_PROBABILITY, found, 0.0)
        return np.asarray(probabilities / probabilities.sum(axis=0))


class PathUnits:
    def __init__(self, products: Products, budget: Budget) -> None:
        self.products = products
        self.budget = budget
        series = UnitSeries.of(products)
        self.components = Components.of(series)
        scores = Scores.of(series, self.components)
        self.drift = _typical_drift(scores)
        self.scores = scores.with_drift(self.drift)

    def search(self, n_groups: int, rough: bool) -> Maxima:
        return _with_tails(PathMaxima(self.budget.search(self.scores.estimates, n_groups, rough)), HEAVIER_PATH_DF)

    def sort(self, candidate: Maxima) -> Mixture:
        return _finished(candidate, self.budget.max_iter)

    def conclude(self, mixture: Mixture) -> tuple[PathSorting, CentreErrors]:
        at, units = mixture.at, mixture.likelihood.data.approximation
        n_groups, size = at.centres.shape
        fit, uncertainty = mixture.conclude(self.scores.first_step, np.ones(size))
        fit = replace(fit, probabilities=mixture.probabilities, outliers=fit.outliers | _are_undescribed(self.scores))
        errors = CentreErrors.of_centres(uncertainty, np.zeros((0, size)), mixture.maxima.df)
        errors = replace(errors, on_common=np.zeros((0, len(at.common))))
        autocorrelation = self.scores.autocorrelation
        if n_groups == 1:
            return PathSorting(fit, self._centres(at), autocorrelation, autocorrelation), errors

        # A set works further out in the tails than N units can show. The variance stays what it was.
        df = np.minimum(units.df, max(np.sqrt(np.count_nonzero(units.rank)) / 2, SEARCH_PATH_DF))
        factor = (1 - 2 / df[0]) / (1 - 2 / units.df[0]) if df[0] < units.df[0] else 1.0
        fit = replace(fit, spread_variance=factor * fit.spread_variance)
        tested = Misfits(units.precision_roots / factor**0.5, units.misfits(at) / factor**0.5, df, units.rank > 0)
        separation = _separation(mixture.likelihood)
        return PathSorting(fit, self._centres(at), autocorrelation, autocorrelation, tested, separation), errors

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


def _typical_drift(scores: Scores) -> Floats:
    """The spread within several groups. Its seed is fixed, since the scores must not depend on the user's."""
    units = scores.estimates
    if scores.noise.max() <= USUAL_NOISE_RANGE * np.median(scores.noise):
        return np.zeros(units.precision_roots.shape[1:])
    n_groups = int(np.clip(np.count_nonzero(units.rank) // _UNITS_PER_GROUP, 1, DRIFT_GROUPS))
    return PathMaxima(Budget(_FEW_STARTS, MAX_ITER, 0).search(units, n_groups, rough=True)).with_spread.at.spread.matrix


def _with_tails(maxima: Maxima, grid: tuple[float, ...]) -> Maxima:
    """With the t law's degrees of freedom moved along the ``grid``, for as long as that gains."""
    units = maxima.best.likelihood.data.approximation
    for df in grid:
        moved = maxima.on(replace(units, df=np.full(len(units), df)))
        if moved.best.objective <= maxima.best.objective:
            break
        maxima = moved
    return maxima


def _finished(maxima: Maxima, max_iter: int) -> Mixture:
    """Light tails would let a few units decide the number of groups, so they are tried only now."""
    if len(maxima.best.at.centres) > 1 and maxima.best.likelihood.data.approximation.df[0] == SEARCH_PATH_DF:
        maxima = _with_tails(maxima, LIGHTER_PATH_DF)
    units = maxima.best.likelihood.data.approximation
    found = maxima.refined(units, max_iter, log_precisions(units))
    return PathMixture(maxima, found.likelihood, found.converged)


def _at_probabilities(units: UnitEstimates, probabilities: Floats) -> Parameters:
    """Each group's weighted mean, and their variances within groups."""
    own = own_slopes(units.precision, (units.z_scores[:, None] @ units.precision_roots)[:, 0])
    weights = probabilities * (units.rank > 0) + _NEGLIGIBLE_PROBABILITY
    centres = weights @ own / weights.sum(axis=1, keepdims=True)
    spread = Spread(np.median((own - probabilities.T @ centres) ** 2, axis=0))
    shares = Shares.constant(weights.sum(axis=1) / weights.sum())
    return Parameters(centres, spread, np.zeros(len(units.common_information)), shares)


def _separation(fit: Likelihood) -> float | None:
    """The distance between the nearest two groups, in standard deviations of the median unit."""
    units, centres = fit.data.approximation, fit.at.centres
    if len(centres) == 1:
        return None
    first, second = np.triu_indices(len(centres), 1)
    columns = units.standardised(fit.at.spread.matrix, np.zeros(0)).columns[..., units.rank > 0]
    gaps = np.tensordot(centres[first] - centres[second], columns, 1)
    return float(np.median(np.linalg.norm(gaps, axis=1), axis=1).min())


def _are_undescribed(scores: Scores) -> Bools:
    """The units that leave far more beside the components than the others do. No path follows them."""
    logs = np.log(scores.noise)
    width = stats.median_abs_deviation(logs, scale="normal")
    reach = max(stats.norm.isf(FALSE_OUTLIERS / len(logs)) * width, 2 * np.log(UNDESCRIBED_NOISE))
    return np.asarray(logs > np.median(logs) + reach)
