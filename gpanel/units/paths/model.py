"""The unit model under ``GroupTimeEffects``: the units' whole series."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.mixture.covariance import CentreErrors, FirstStep
from gpanel.mixture.fit import Maxima, Mixture, MixtureFit
from gpanel.mixture.likelihood import Likelihood
from gpanel.mixture.parameters import Parameters, Shares
from gpanel.mixture.precision_shares import log_precisions, shares_at
from gpanel.mixture.search import Budget, Search
from gpanel.mixture.unit_estimates import Misfits
from gpanel.panel import Panel
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.ols import original_terms
from gpanel.regression.products import Products
from gpanel.tuning import MAX_ITER, SLOPE_ERROR_WEIGHT
from gpanel.units.evidence import Evidence, distance_evidence
from gpanel.units.paths.em import Point, climb, from_probabilities, shares_of
from gpanel.units.paths.noise import Noise
from gpanel.units.paths.positions import Positions, with_unseen_tails
from gpanel.units.paths.search import one_group, search
from gpanel.units.paths.series import UnitSeries
from gpanel.units.slopes.summaries import TestedRows
from gpanel.units.sorting import Classified, Sorting

_NEGLIGIBLE_PROBABILITY = 1e-9
_CONVERGED = 1e-5  # the gain at which EM stops


@dataclass(frozen=True, eq=False)
class PathMaximum:
    """The best maximum found for one number of groups."""

    point: Point
    converged = True

    @property
    def labels(self) -> Ints:
        return np.asarray(self.point.probabilities.argmax(axis=0))

    @property
    def smallest_group(self) -> int:
        placed = self.point.noise.data.rank > 0
        return int(np.bincount(self.labels[placed], minlength=len(self.point.shares)).min())

    @property
    def n_parameters(self) -> int:
        """Those of the paths, slopes and shares. The others are the same for any number of groups."""
        data = self.point.noise.data
        return len(self.point.shares) * (len(data.dates) - data.has_levels + data.columns.n_slopes + 1) - 1

    @cached_property
    def separation(self) -> float:
        return Positions.of(self.point).separation if len(self.point.shares) > 1 else np.nan


@dataclass(frozen=True, eq=False)
class PathSorting(Sorting[Panel]):
    """A sorting by time paths. Its mixture is that of the units' positions among the groups.

    ``rho`` is the errors' AR(1) coefficient, and ``autocorrelation`` what that leaves. With several groups, ``tested``
    holds the units' misfits, and ``separation`` is that of :class:`Positions`.
    """

    rho: float
    autocorrelation: float
    tested: Misfits | None = None
    separation: float | None = None

    def evidence(self, rows: TestedRows | None) -> Evidence:
        assert self.tested is not None
        return distance_evidence(self.tested, self.mixture.spread_variance, self.mixture.slope_error)

    def classify(self, rows: Panel) -> Classified:
        """From the units' positions among the time paths, which the fit's own units alone decide."""
        n_groups, n_fitted = self.mixture.probabilities.shape
        if n_groups == 1:
            return Classified(np.ones((1, rows.n_units)), np.zeros(rows.n_units, dtype=bool))
        fitted = Products.build(rows.take_units(np.arange(n_fitted)))
        start = from_probabilities(Noise.white(UnitSeries.of(fitted), 1.0), self.mixture.probabilities)
        point, _ = climb(start, MAX_ITER, _CONVERGED)
        noise = replace(point.noise, data=UnitSeries.of(replace(fitted, panel=rows)))
        is_fitted = np.arange(rows.n_units) < n_fitted
        positions = Positions.of(Point(point.means, noise, point.shares), in_paths=is_fitted)
        known = Positions(positions.estimates.take(is_fitted), positions.centres, positions.probabilities[:, is_fitted])
        at = _mixture_of(known, MAX_ITER).at
        z = log_precisions(positions.estimates, n_fitted=n_fitted)
        if at.shares.vary and z is not None:
            at = replace(at, shares=shares_at(at.shares.logits, z))
        likelihood = Likelihood(positions.estimates, at)
        return Classified(likelihood.probabilities, likelihood.outliers)


@dataclass(frozen=True, eq=False)
class PathMixture:
    """The maximum for the whole series, whose group ``order[g]`` is group g, and the mixture of the ``positions``.

    One group has neither positions nor their mixture.
    """

    maximum: PathMaximum
    order: Ints
    converged: bool
    positions: Positions | None = None
    mixture: Mixture | None = None

    @property
    def probabilities(self) -> Floats:
        if self.mixture is None:
            return np.ones_like(self.maximum.point.probabilities)
        # An exact 0 keeps a unit from deciding a period that no real member of the group has.
        found = self.mixture.probabilities
        probabilities = np.where(found > _NEGLIGIBLE_PROBABILITY, found, 0.0)
        return np.asarray(probabilities / probabilities.sum(axis=0))

    def renumbered(self, order: Ints) -> PathMixture:
        return replace(self, order=self.order[order], mixture=self.mixture and self.mixture.renumbered(order))


class PathUnits:
    def __init__(self, products: Products, budget: Budget) -> None:
        self.products = products
        self.budget = budget
        self.pooled = one_group(UnitSeries.of(products), budget.max_iter)

    def search(self, n_groups: int, rough: bool) -> PathMaximum:
        return PathMaximum(search(self.pooled, n_groups, self.budget.n_starts, np.random.default_rng(self.budget.seed)))

    def sort(self, candidate: PathMaximum) -> PathMixture:
        point, converged = climb(candidate.point, self.budget.max_iter, _CONVERGED)
        order = np.arange(len(point.shares))
        if len(order) == 1:
            return PathMixture(PathMaximum(point), order, converged)
        positions = Positions.of(point)
        mixture = _mixture_of(positions, self.budget.max_iter)
        return PathMixture(PathMaximum(point), order, converged and mixture.converged, positions, mixture)

    def conclude(self, found: PathMixture) -> tuple[PathSorting, CentreErrors | None]:
        point = found.maximum.point
        n_groups, n_units = point.probabilities.shape
        to_original, offset, present = original_terms(self.products, n_groups)
        vector = to_original @ np.append(point.means.slopes[found.order], point.means.common) + offset
        centres = Coefficients.from_vector(np.where(present, vector, np.nan), n_groups, self.products.panel.n_slopes)

        n_parameters = found.maximum.n_parameters
        bic = float(-2 * point.log_likelihood + n_parameters * np.log(np.count_nonzero(point.noise.data.rank)))
        of_series: dict[str, Any] = {"log_likelihood": point.log_likelihood, "n_parameters": n_parameters, "bic": bic}
        if found.mixture is None or found.positions is None:
            fit = MixtureFit.without_coordinates(n_units, **of_series)
            return PathSorting(fit, centres, point.noise.rho, point.autocorrelation), None

        fit, uncertainty = found.mixture.conclude(FirstStep.none(n_units), np.ones(n_groups - 1))
        # Each unit was left out of the paths, so its error cannot add up with theirs.
        slope_error = fit.slope_error / SLOPE_ERROR_WEIGHT
        fit = replace(fit, probabilities=found.probabilities, slope_error=slope_error, **of_series)
        units = with_unseen_tails(found.positions.estimates)
        tested = Misfits(units.precision_roots, units.misfits(found.mixture.at), units.df, units.rank > 0)
        sorting = PathSorting(fit, centres, point.noise.rho, point.autocorrelation, tested, found.positions.separation)
        no_slopes = np.zeros((0, n_groups - 1))  # the positions stand for none
        return sorting, CentreErrors.of_centres(uncertainty, no_slopes, found.mixture.maxima.df)


def _mixture_of(positions: Positions, max_iter: int) -> Mixture:
    """The maximum nearest to the groups of the whole series, in the same order."""
    units = positions.estimates
    shares = Shares.constant(shares_of(positions.probabilities))
    start = replace(Parameters.at_centres(positions.centres, 0), shares=shares)
    maxima = Maxima(Search(units, len(start.centres), 1, max_iter, np.random.default_rng(0), start=start))
    return maxima.refined(units, max_iter, log_precisions(units))
