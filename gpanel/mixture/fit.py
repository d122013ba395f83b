"""Fitting the mixture at a number of groups: the search, the choice of a spread, and what is left behind."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Protocol, TypeVar

import numpy as np
from scipy import special

from gpanel._typing import Bools, Floats, Ints
from gpanel.limits import MAX_CORRELATED
from gpanel.linalg import TINY
from gpanel.mixture.allowance import Rivals, SpreadBounds, count_peaks, spread_bounds
from gpanel.mixture.covariance import FirstStep, Uncertainty
from gpanel.mixture.fitted_units import FittedUnits
from gpanel.mixture.likelihood import Explorable, Likelihood, Observations
from gpanel.mixture.newton import Optimum, climb
from gpanel.mixture.parameters import Parameters
from gpanel.mixture.precision_shares import with_precision_shares
from gpanel.mixture.search import Budget, Effort, with_exact_ties
from gpanel.mixture.shapes import count_own_variances, fit_pvalues, own_spreads, slope_tails, upper_variances
from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.stacks import among
from gpanel.tuning import GLANCE_LEVEL, ROUGH_SLACK


@dataclass(frozen=True, eq=False)
class MixtureFit:
    """The mixture's estimates besides the centres, on the user's scale.

    Attributes
    ----------
    probabilities, shares
        Each unit's posterior probabilities as (groups, units), and π.
    outliers
        Whether no group describes a unit, so that it had no say in the estimates.
    spread, spread_correlation
        Σ as standard deviations and correlations; 0 where the BIC preferred that.
    n_peaks
        Of the fitted density; None in a file of format 2.
    log_likelihood, n_parameters, bic
        With one observation for each unit.
    spread_variance, slope_error
        What the set allows for besides a unit's own noise: Σ raised by its own error, and S_g as (groups, p, p).
    group_spreads
        Each group's own standard deviations as (groups, p), if they differ. ``spread`` is then their root mean square.
    tail_df
        The degrees of freedom that the set gives the slopes' law within groups, if its tails are heavy.
    fit_pvalues
        Those of each unit's distance from its group; None in a file of format 3.
    units
        What the probabilities came from; None in a file of format 2, and for one group with a time path.
    """

    probabilities: Floats
    shares: Floats
    outliers: Bools
    spread: Floats
    spread_correlation: Floats
    n_peaks: int | None
    log_likelihood: float
    n_parameters: int
    bic: float
    spread_variance: Floats
    slope_error: Floats
    units: FittedUnits | None = None
    group_spreads: Floats | None = None
    tail_df: float | None = None
    fit_pvalues: Floats | None = None

    def among(self, places: Ints, n_units: int) -> MixtureFit:
        """With these units at their ``places`` among ``n_units``. The others go by the groups' shares."""
        return replace(
            self,
            probabilities=among(self.probabilities.T, places, n_units, self.shares).T,
            outliers=among(self.outliers, places, n_units, False),
            fit_pvalues=None if self.fit_pvalues is None else among(self.fit_pvalues, places, n_units, 1.0),
            units=self.units and self.units.among(places, n_units),
        )

    def with_user_scale(self, to_user: Floats, origin: Floats) -> MixtureFit:
        """With the map from the mixture's coordinates c to the user's slopes, ``origin + c @ to_user``."""
        assert self.units is not None
        return replace(self, units=replace(self.units, to_user=to_user, origin=origin))

    def allowance(self, scale: Floats) -> tuple[Floats, Floats]:
        """Σ as a matrix, and S_g, for slopes that are the user's times ``scale``."""
        return self.spread_variance * np.outer(scale, scale), self.slope_error * np.outer(scale, scale)


class Searching(Protocol):
    """What :class:`Maxima` asks of a :class:`Search`."""

    @property
    def data(self) -> Observations: ...

    @property
    def n_groups(self) -> int: ...

    @property
    def rough(self) -> bool: ...

    def optima(self) -> tuple[list[Optimum], list[Optimum]]: ...

    def correlated(self, diagonal: Optimum) -> Optimum: ...

    def climb(self, start: Parameters, spread_free: bool) -> Optimum: ...


M = TypeVar("M", bound="Maxima")


class Maxima:
    """The best maxima that a search finds with no spread, a diagonal Σ and a full one, and the BIC's choice.

    The BIC is −2·log likelihood + parameters·log N, with N the units that say something of their slopes. It counts θ,
    π and Σ, since γ is the same for every candidate. ``with_spread`` is the better of the two with Σ free.
    More ``effort`` may lower the BIC by up to its ``slack``.
    """

    tries_shapes: ClassVar[bool] = True  # whether groups may differ in their spread, and its tails be heavy

    def __init__(self, search: Searching) -> None:
        exact, self.with_spread = (optima[0] for optima in search.optima())
        self._search = search
        self.effort = Effort.ROUGH if search.rough else Effort.FULL
        self.slack = ROUGH_SLACK if search.rough else 0.0
        self.without_spread = exact
        self.n_units = np.count_nonzero(search.data.approximation.rank)
        if self._may_be_correlated(exact):
            self.with_spread = min(self.with_spread, search.correlated(self.with_spread), key=self._bic)
        # A unit that a spread would describe is no outlier, so the spread must then stay.
        explains_outliers = (exact.likelihood.outliers & ~self.with_spread.likelihood.outliers).any()
        self.has_spread = bool(explains_outliers or self._bic(self.with_spread) < self._bic(exact, has_spread=False))
        self.best = self.with_spread if self.has_spread else exact
        if self.tries_shapes and search.n_groups > 1:
            self._try_own_spreads()
        self.df = max(self.n_units / search.n_groups - 1, 1.0)  # of the centres' t tests

    def _try_own_spreads(self) -> None:
        start = own_spreads(self.with_spread.likelihood, self._search.rough)
        if start is None:
            return
        own = self._search.climb(start, spread_free=False)
        if self._bic(own) < self.bic:
            self.best, self.has_spread = own, True

    @property
    def frees_spread(self) -> bool:
        """Whether Newton's method moves the shared Σ. It is 0 if each group has its own."""
        return self.has_spread and self.best.at.own_variances is None

    @property
    def log_likelihood(self) -> float:
        return self.best.likelihood.log_likelihood

    @property
    def n_parameters(self) -> int:
        return self._n_parameters(self.best, self.has_spread)

    @property
    def bic(self) -> float:
        return self._bic(self.best, self.has_spread)

    @property
    def charge_for_a_group(self) -> float:
        """What its centre and its share add to the BIC."""
        return float((self.without_spread.at.centres.shape[1] + 1) * np.log(self.n_units))

    @property
    def converged(self) -> bool:
        return self.best.converged

    @property
    def figures(self) -> dict[str, float]:
        """Its row in the table of candidates."""
        sizes = {"n_parameters": self.n_parameters, "spread": self.has_spread}
        return {"loglik": self.log_likelihood, **sizes, "bic": self.bic}

    def on(self: M, data: Explorable) -> M:
        """The same maxima, climbed again on slightly different ``data``. The form of the spread stays."""
        moved = copy.copy(self)
        moved._search = search = replace(self._search, data=data)  # type: ignore[type-var]
        moved.with_spread = search.climb(self.with_spread.at, spread_free=True)
        moved.best = moved.with_spread if self.has_spread else search.climb(self.best.at, spread_free=False)
        return moved

    def seen_on(self: M, data: Explorable) -> M:
        """The best maximum of a sample, at its likelihood on all the ``data``.

        With k parameters and the share s of the units, twice its shortfall from their maximum is about χ²(k)·(1/s − 1).
        """
        seen = copy.copy(self)
        seen.best = Optimum(Likelihood(data, self.best.at), True)
        seen.n_units = np.count_nonzero(data.approximation.rank)
        seen.effort = Effort.GLANCE
        seen.slack += special.chdtri(len(self.best.at.vector), GLANCE_LEVEL) * (len(data) / len(self._search.data) - 1)
        return seen

    @property
    def has_lone_unit(self) -> bool:
        """Whether one of several groups is the most probable for a single unit. That is an outlier, and no group."""
        return len(self.best.at.centres) > 1 and bool((self.best.likelihood.group_sizes == 1).any())

    def _n_parameters(self, optimum: Optimum, has_spread: bool) -> int:
        at = optimum.at
        n_variances = len(at.spread.values) if at.own_variances is None else count_own_variances(optimum.likelihood)
        return int(at.centres.size + len(at.centres) - 1 + has_spread * n_variances)

    def _bic(self, optimum: Optimum, has_spread: bool = True) -> float:
        penalty = self._n_parameters(optimum, has_spread) * np.log(self.n_units)
        return float(-2 * optimum.likelihood.log_likelihood + penalty)

    def _may_be_correlated(self, exact: Optimum) -> bool:
        """A spread in one direction shows about 1/p of its gain to a diagonal Σ. Half of that earns a try."""
        p = exact.at.centres.shape[1]
        size = p * (p + 1) // 2
        gain = self.with_spread.likelihood.log_likelihood - exact.likelihood.log_likelihood
        return 1 < p <= MAX_CORRELATED and size < self.n_units and 2 * gain > size * np.log(self.n_units) / (2 * p)

    def refined(self, data: Observations, max_iter: int, log_precisions: Floats | None) -> Mixture:
        """The best maximum in full precision, on ``data`` that may have more directions of γ than the search saw."""
        start = self.best.at
        common = np.zeros(len(data.approximation.common_information))
        common[: len(start.common)] = start.common
        climb_on_data = partial(climb, data, max_iter=max_iter)
        optimum = climb_on_data(replace(start, common=common), self.frees_spread)
        return self.finished(optimum, lambda: log_precisions, climb_on_data)

    def finished(
        self,
        optimum: Optimum,
        log_precisions: Callable[[], Floats | None],
        climb_from: Callable[[Parameters, bool], Optimum],
    ) -> Mixture:
        """The mixture at that ``optimum``, with shares that follow the units' precisions if they need to."""
        final = Optimum(with_exact_ties(optimum.likelihood), optimum.converged and self.converged)
        if len(final.at.centres) > 1:
            final = with_precision_shares(final, log_precisions(), lambda start: climb_from(start, self.frees_spread))
        return Mixture(self, final.likelihood, final.converged)

    def with_free_spread(self, final: Parameters) -> Likelihood:
        """The maximum with Σ free. If the ``final`` shares vary, the search's is that of a rejected model."""
        if not final.shares.vary:
            return with_exact_ties(self.with_spread.likelihood)
        start = replace(self.with_spread.at, centres=final.centres, shares=final.shares)
        return self._search.climb(start, spread_free=True).likelihood


def find_maxima(units: UnitEstimates, n_groups: int, effort: Effort, budget: Budget) -> Maxima:
    sample = effort.sample_of(units)
    if sample is None:
        return Maxima(budget.search(units, n_groups, effort.is_rough))
    return Maxima(budget.search(units.sample(len(sample)), n_groups, rough=True)).seen_on(units)


@dataclass(frozen=True, eq=False)
class Mixture:
    """The ``likelihood`` at the final maximum, and the search that it came from."""

    maxima: Maxima
    likelihood: Likelihood
    converged: bool

    @property
    def at(self) -> Parameters:
        return self.likelihood.at

    @property
    def probabilities(self) -> Floats:
        return self.likelihood.probabilities

    def renumbered(self, order: Ints) -> Mixture:
        """With group ``order[g]`` as group g. Groups are numbered here, before anything is derived from them."""
        if (order == np.arange(len(order))).all():
            return self
        at = self.at
        shares = replace(at.shares, logits=at.shares.logits[order])
        own_variances = None if at.own_variances is None else at.own_variances[order]
        at = replace(at, centres=at.centres[order], shares=shares, own_variances=own_variances)
        return replace(self, likelihood=Likelihood(self.likelihood.data, at))

    @cached_property
    def _wide(self) -> Likelihood:
        """The allowances come from the fit with Σ free, whatever the BIC chose."""
        return self.maxima.with_free_spread(self.at)

    @cached_property
    def _spread_bounds(self) -> SpreadBounds:
        return spread_bounds(self._wide)

    def uncertainty(self, first_step: FirstStep) -> Uncertainty:
        final = self.likelihood
        return Uncertainty(final, first_step, lambda: Rivals(final, self._wide, self._spread_bounds.average))

    def conclude(self, uncertainty: Uncertainty, scale: Floats) -> MixtureFit:
        """The results, for slopes that are the user's times ``scale``."""
        maxima, final, at, wide = self.maxima, self.likelihood, self.at, self._wide
        upper, average = self._spread_bounds
        slope_error = uncertainty.slope_error()
        shares = np.exp(at.shares.logs).mean(axis=1)
        spread = np.sqrt(np.diag(at.spread.matrix))
        tail_df = np.inf
        if at.own_variances is not None:
            # What a group's spread has beyond the least acts on its test as the error in its centre does.
            bounds = upper_variances(final)
            average = np.diag(bounds.min(axis=0))
            slope_error += (bounds - bounds.min(axis=0))[:, None] * np.eye(len(scale))
            spread = np.sqrt(shares @ at.own_variances)
        elif maxima.tries_shapes and maxima.has_spread and len(shares) > 1:
            tail_df, with_tails = slope_tails(wide)
            average = average if with_tails is wide else spread_bounds(with_tails).average
        correlation = at.spread.matrix / (np.outer(spread, spread) + TINY)
        np.fill_diagonal(correlation, 1.0)
        return MixtureFit(
            probabilities=final.probabilities,
            shares=shares,
            outliers=final.outliers,
            spread=spread / scale,
            spread_correlation=correlation.clip(-1, 1),
            n_peaks=count_peaks(final, upper),
            log_likelihood=maxima.log_likelihood,
            n_parameters=maxima.n_parameters,
            bic=maxima.bic,
            spread_variance=average / np.outer(scale, scale),
            slope_error=slope_error / np.outer(scale, scale),
            units=FittedUnits.of(final, uncertainty.beyond_local(np.eye(at.centres.size))),
            group_spreads=None if at.own_variances is None else np.sqrt(at.own_variances) / scale,
            tail_df=tail_df if np.isfinite(tail_df) else None,
            fit_pvalues=fit_pvalues(final),
        )
