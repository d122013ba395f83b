"""Fitting the mixture at a number of groups, and choosing between Σ = 0 and a free Σ."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linear.coefficients import Coefficients
from gpanel.mixture.allowance import set_allowance
from gpanel.mixture.covariance import Uncertainty
from gpanel.mixture.refits import refit_error
from gpanel.mixture.result import MixtureFit
from gpanel.mixture.search import Optimum, Search, climb
from gpanel.units.for_mixture import MixtureData
from gpanel.units.summaries import UnitSlopes


@dataclass(frozen=True, eq=False)
class MixtureSearch:
    """The maxima found with Σ = 0 and with Σ free, the best first. Only the weak directions of γ were free."""

    data: MixtureData
    exact: list[Optimum]
    spread: list[Optimum]

    @classmethod
    def run(
        cls, data: MixtureData, n_groups: int, n_starts: int, max_iter: int, seed: int, rough: bool
    ) -> MixtureSearch:
        search = Search(data.for_search, n_groups, n_starts, max_iter, np.random.default_rng(seed), rough)
        return cls(data, *search.optima())

    @property
    def has_spread(self) -> bool:
        """Whether the BIC prefers a free Σ."""
        return self._bic(self.spread[0], True) < self._bic(self.exact[0], False)

    @property
    def best(self) -> Optimum:
        return self.spread[0] if self.has_spread else self.exact[0]

    @property
    def bic(self) -> float:
        return self._bic(self.best, self.has_spread)

    @property
    def log_likelihood(self) -> float:
        return self.best.likelihood.log_likelihood

    @property
    def n_parameters(self) -> int:
        return self._n_parameters(self.has_spread)

    @property
    def labels(self) -> Ints:
        return self.best.likelihood.chances.argmax(axis=1)

    def _n_parameters(self, with_spread: bool) -> int:
        """θ, π and Σ. The common part is the same for every candidate."""
        n_groups, p = self.exact[0].at.centres.shape
        return int(n_groups * p + n_groups - 1 + p * with_spread)

    def _bic(self, optimum: Optimum, with_spread: bool) -> float:
        """−2·log likelihood + parameters·log N, with N the units that say something of their slopes."""
        n_units = np.count_nonzero(self.data.observations.rank)
        return float(-2 * optimum.likelihood.log_likelihood + self._n_parameters(with_spread) * np.log(n_units))


@dataclass(frozen=True, eq=False)
class MixtureEstimate:
    """A finished fit, with the covariance of ``coefficients.vector`` and the degrees of freedom of its tests."""

    coefficients: Coefficients
    covariance: Floats
    df: float
    details: MixtureFit
    converged: bool


def finish_mixture(search: MixtureSearch, max_iter: int, seed: int) -> MixtureEstimate:
    """Free the rest of γ, number the groups by their slopes, and find the standard errors."""
    data = search.data
    start = search.best.at
    common = np.zeros(len(data.axes))
    common[: data.n_weak] = start.common
    start = replace(start, common=common)
    optimum = climb(data.observations, start, search.has_spread, max_iter)
    order = _group_order(data, _coefficients(data, optimum))
    converged = optimum.converged and search.best.converged
    optimum = optimum.reordered(order)

    uncertainty = Uncertainty(data, optimum.likelihood)
    with_spread = search.spread[0].likelihood
    refits = refit_error(optimum.at.centres, with_spread, np.random.default_rng(seed))
    details = MixtureFit(
        probabilities=np.ascontiguousarray(optimum.likelihood.chances),
        shares=np.exp(optimum.at.log_shares),
        spread=np.sqrt(optimum.at.spread) / data.units.scale,
        log_likelihood=search.log_likelihood,
        n_parameters=search.n_parameters,
        bic=search.bic,
        allowance=set_allowance(uncertainty, with_spread, refits),
        measured=(_at_centres(data, optimum), data.noise),
    )
    df = max(np.count_nonzero(data.observations.rank) / len(order) - 1, 1.0)
    return MixtureEstimate(_coefficients(data, optimum), uncertainty.of_coefficients(refits), df, details, converged)


def _at_centres(data: MixtureData, optimum: Optimum) -> UnitSlopes:
    """The units' summaries, with their misfits in each group."""
    columns, position, _ = data.observations.standardised(0 * optimum.at.spread, optimum.at.common)
    misfits = position - np.tensordot(optimum.at.centres, columns, 1)
    return replace(data.units, misfits=np.ascontiguousarray(misfits.transpose(2, 0, 1)))


def _coefficients(data: MixtureData, optimum: Optimum) -> Coefficients:
    slopes = data.common.products.basis.unscaled_coefficients(optimum.at.centres)
    return data.common.coefficients(slopes, data.common.value + optimum.at.common @ data.axes)


def _group_order(data: MixtureData, coefficients: Coefficients) -> Ints:
    """By ascending first slope, or by the intercept if that is the only one."""
    products = data.common.products
    kept = np.flatnonzero(products.basis.kept[products.panel.columns.x])
    keys = sorted(kept, key=lambda column: column == products.panel.columns.intercept)
    return np.lexsort(coefficients.slopes.T[keys[::-1]])
