"""Fitting the mixture at a number of groups: the search, the choice of a spread, and what is left behind."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.mixture.allowance import refit_error, upper_spread
from gpanel.mixture.covariance import FirstStep, Uncertainty
from gpanel.mixture.likelihood import Likelihood, Observations
from gpanel.mixture.newton import Optimum, climb
from gpanel.mixture.search import Search


@dataclass(frozen=True, eq=False)
class MixtureFit:
    """The mixture's estimates besides the centres, on the user's scale.

    Attributes
    ----------
    probabilities, shares
        Each unit's posterior probabilities as (units, groups), and π.
    spread
        The roots of the diagonal of Σ; all 0 if the BIC preferred that.
    log_likelihood, n_parameters, bic
        With one observation for each unit.
    spread_variance, slope_error
        What the set allows for besides a unit's own noise: the diagonal of Σ raised by its own error, and S_g as
        (groups, p, p).
    """

    probabilities: Floats
    shares: Floats
    spread: Floats
    spread_correlation: Floats
    n_peaks: int | None
    log_likelihood: float
    n_parameters: int
    bic: float
    spread_variance: Floats
    slope_error: Floats

    def renumbered(self, order: Ints) -> MixtureFit:
        probabilities = self.probabilities[:, order]
        return replace(
            self, probabilities=probabilities, shares=self.shares[order], slope_error=self.slope_error[order]
        )

    def allowance(self, scale: Floats) -> tuple[Floats, Floats]:
        """Σ as a matrix, and S_g, for slopes that are the user's times ``scale``."""
        return self.spread_variance * np.outer(scale, scale), self.slope_error * np.outer(scale, scale)


class Maxima:
    """The best maxima that a search finds with Σ = 0 and with Σ free, and the BIC's choice between them.

    The BIC is −2·log likelihood + parameters·log N, with N the units that say something of their slopes. It counts θ,
    π and Σ, since γ is the same for every candidate.
    """

    def __init__(self, search: Search) -> None:
        exact, self.with_spread = (optima[0] for optima in search.optima())
        n_groups, p = exact.at.centres.shape
        self.n_units = np.count_nonzero(search.data.approximation.rank)
        gain = self.with_spread.likelihood.log_likelihood - exact.likelihood.log_likelihood
        self.has_spread = bool(2 * gain > p * np.log(self.n_units))
        self.best = self.with_spread if self.has_spread else exact
        self.log_likelihood = self.best.likelihood.log_likelihood
        self.n_parameters = int(n_groups * p + n_groups - 1 + p * self.has_spread)
        self.bic = float(-2 * self.log_likelihood + self.n_parameters * np.log(self.n_units))
        self.df = max(self.n_units / n_groups - 1, 1.0)  # of the centres' t tests

    def refined(self, data: Observations, max_iter: int) -> Optimum:
        """The best maximum in full precision, on ``data`` that may have more directions of γ than the search saw."""
        start = self.best.at
        common = np.zeros(len(data.approximation.common_information))
        common[: len(start.common)] = start.common
        optimum = climb(data, replace(start, common=common), self.has_spread, max_iter)
        return replace(optimum, converged=optimum.converged and self.best.converged)

    def conclude(
        self, final: Likelihood, first_step: FirstStep, scale: Floats, seed: int
    ) -> tuple[MixtureFit, Uncertainty]:
        """The results at the ``final`` point, whose slopes are the user's times ``scale``."""
        at = final.at
        wide = self.with_spread.likelihood
        uncertainty = Uncertainty(final, first_step, refit_error(at.centres, wide, np.random.default_rng(seed)))
        fit = MixtureFit(
            probabilities=np.ascontiguousarray(final.probabilities.T),
            shares=np.exp(at.shares.logs).mean(axis=1),
            spread=np.sqrt(at.spread) / scale,
            spread_correlation=np.eye(len(scale)),
            n_peaks=None,
            log_likelihood=self.log_likelihood,
            n_parameters=self.n_parameters,
            bic=self.bic,
            spread_variance=np.diag(
                upper_spread(wide.data.approximation, np.maximum(wide.at.spread, at.spread)) / scale**2
            ),
            slope_error=uncertainty.slope_error() / np.outer(scale, scale),
        )
        return fit, uncertainty
