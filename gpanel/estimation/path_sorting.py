"""The first step of ``method="soft"`` under ``GroupTimeEffects``: from the units' series to probabilities."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linear.coefficients import Coefficients
from gpanel.linear.ols import original_terms
from gpanel.linear.products import Products
from gpanel.mixture.covariance import FirstStep, Uncertainty
from gpanel.mixture.estimates import Misfits
from gpanel.mixture.fit import Maxima, MixtureFit
from gpanel.mixture.parameters import Parameters
from gpanel.mixture.precision_shares import log_precisions
from gpanel.mixture.search import Search
from gpanel.mixture.shares import Shares
from gpanel.paths.em import Point, climb, shares_of
from gpanel.paths.positions import Positions, with_unseen_tails
from gpanel.paths.search import one_group, search
from gpanel.paths.series import UnitSeries
from gpanel.tuning import SLOPE_ERROR_WEIGHT

BY_PATHS = "paths"  # stands where another sorting has its weighting

_NEGLIGIBLE_PROBABILITY = 1e-9
_CONVERGED = 1e-5  # the gain at which EM stops


@dataclass(frozen=True, eq=False)
class PathMaximum:
    """The best maximum found for one number of groups."""

    point: Point

    @classmethod
    def find(cls, pooled: Point, n_groups: int, n_starts: int, seed: int) -> PathMaximum:
        return cls(search(pooled, n_groups, n_starts, np.random.default_rng(seed)))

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


def pooled_maximum(products: Products, max_iter: int) -> Point:
    return one_group(UnitSeries.of(products), max_iter)


@dataclass(frozen=True, eq=False)
class PathEvidence:
    """What the set needs: the units' misfits among the groups, Σ at its upper bound, and the centres' errors S_g.

    ``separation`` is that of :class:`Positions`.
    """

    units: Misfits
    spread: Floats
    centre_errors: Floats
    separation: float


@dataclass(frozen=True, eq=False)
class SortedPaths:
    """A finished sorting, whose group g is the likelihood's ``order[g]``. One group needs no evidence."""

    details: MixtureFit
    centres: Coefficients
    rho: float
    autocorrelation: float
    converged: bool
    evidence: PathEvidence | None = None
    uncertainty: Uncertainty | None = None
    order: Ints | None = None

    @classmethod
    def finish(cls, products: Products, maximum: PathMaximum, max_iter: int) -> SortedPaths:
        point, converged = climb(maximum.point, max_iter, _CONVERGED)
        n_groups, n_units = point.probabilities.shape
        p = products.n_slopes
        to_original, offset, present = original_terms(products, n_groups)
        vector = to_original @ np.concatenate([point.means.slopes.ravel(), point.means.common]) + offset
        centres = Coefficients.from_vector(np.where(present, vector, np.nan), n_groups, products.panel.n_slopes)
        n_placed = np.count_nonzero(point.noise.data.rank)
        details = MixtureFit(
            probabilities=np.ones((n_units, 1)),
            shares=np.ones(1),
            outliers=np.zeros(n_units, dtype=bool),
            spread=np.zeros(p),
            spread_correlation=np.eye(p),
            n_peaks=1,
            log_likelihood=point.log_likelihood,
            n_parameters=maximum.n_parameters,
            bic=float(-2 * point.log_likelihood + maximum.n_parameters * np.log(n_placed)),
            spread_variance=np.zeros((p, p)),
            slope_error=np.zeros((n_groups, p, p)),
        )
        alone = cls(details, centres, point.noise.rho, point.autocorrelation, converged)
        return alone if n_groups == 1 else alone._placed(Positions.of(point), max_iter)

    def _placed(self, positions: Positions, max_iter: int) -> SortedPaths:
        """The mixture of the units' positions gives the probabilities, and all that the set allows for."""
        units = positions.estimates
        n_groups = len(positions.centres)
        maxima = maxima_of_positions(positions, max_iter)
        optimum = maxima.refined(units, max_iter, log_precisions(units))
        no_first_step = FirstStep.none(len(units))
        fit, uncertainty = maxima.conclude(optimum.likelihood, no_first_step, np.ones(n_groups - 1))
        tested = with_unseen_tails(units)
        misfits = Misfits(tested.precision_roots, tested.misfits(optimum.at), tested.df, tested.rank > 0)
        # Each unit was left out of the paths, so its error cannot add up with theirs.
        centre_errors = fit.slope_error / SLOPE_ERROR_WEIGHT
        # An exact 0 keeps a unit from deciding a period that no real member of the group has.
        probabilities = np.where(fit.probabilities > _NEGLIGIBLE_PROBABILITY, fit.probabilities, 0.0)
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        details = replace(
            self.details,
            probabilities=probabilities,
            shares=fit.shares,
            outliers=fit.outliers,
            n_peaks=fit.n_peaks,
            units=fit.units,
        )
        return replace(
            self,
            details=details,
            converged=self.converged and optimum.converged,
            evidence=PathEvidence(misfits, fit.spread_variance, centre_errors, positions.separation),
            uncertainty=uncertainty,
            order=np.arange(n_groups),
        )

    def renumbered(self, order: Ints) -> SortedPaths:
        assert self.evidence is not None and self.order is not None
        units = replace(self.evidence.units, misfits=self.evidence.units.misfits[:, order])
        return replace(
            self,
            details=self.details.renumbered(order),
            centres=self.centres.renumbered(order),
            evidence=replace(self.evidence, units=units, centre_errors=self.evidence.centre_errors[order]),
            order=self.order[order],
        )

    def influence_on_expectations(self, values: Floats) -> Floats:
        """As in :class:`Uncertainty`, for groups in the present order."""
        assert self.uncertainty is not None and self.order is not None
        return self.uncertainty.influence_on_expectations(values[:, np.argsort(self.order)])

    def influence_on_group_totals(self, values: Floats) -> Floats:
        if self.uncertainty is None or self.order is None:
            return np.zeros_like(values)
        return self.uncertainty.influence_on_group_totals(values[np.argsort(self.order)])[self.order]


def maxima_of_positions(positions: Positions, max_iter: int) -> Maxima:
    """Those nearest to the groups of the whole series, in the same order."""
    shares = Shares.constant(shares_of(positions.probabilities))
    start = replace(Parameters.at_centres(positions.centres, 0), shares=shares)
    return Maxima(Search(positions.estimates, len(start.centres), 1, max_iter, np.random.default_rng(0), start=start))
