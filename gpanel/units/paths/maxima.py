"""The mixture of the units' scores: the law of their drift, and the criterion for the number of paths."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpanel._typing import Floats
from gpanel.mixture.fit import Maxima, Mixture, Searching
from gpanel.mixture.likelihood import Likelihood
from gpanel.mixture.newton import Optimum
from gpanel.mixture.precision_shares import log_precisions
from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.tuning import DRIFT_POWERS, LEAST_PATH_GAIN, PATH_CHARGE, PATH_DFS, SEARCH_DRIFT_POWER, SEARCH_PATH_DF

NEGLIGIBLE_PROBABILITY = 1e-9
_NO_GAIN = 1e-3  # without a spread every power fits alike, and rounding must not choose one


@dataclass(frozen=True, eq=False)
class Drift:
    """A unit's scores have the law t_ν(θ_g, V_i + h_i·Σ), with h_i its ``relative_noise`` to some ``power``.

    If all of a unit's noise is one process times σ_i, however persistent, the power is 1. If drift is a trait of its
    own, it is 0.
    """

    relative_noise: Floats
    power: float = SEARCH_DRIFT_POWER
    df: float = SEARCH_PATH_DF

    def on(self, units: UnitEstimates) -> UnitEstimates:
        return replace(units, df=np.full(len(units), self.df), spread_weights=self.relative_noise**self.power)


class PathMaxima(Maxima):
    """A further group is charged more than the BIC would, since the drifts of real units have clusters of their own."""

    tries_shapes = False  # its tails are estimated with the groups

    def __init__(self, search: Searching, drift: Drift) -> None:
        super().__init__(search)
        self.drift = drift

    @property
    def charge_for_a_group(self) -> float:
        return float(max(PATH_CHARGE * super().charge_for_a_group, LEAST_PATH_GAIN * self.n_units))

    def _bic(self, optimum: Optimum, has_spread: bool = True) -> float:
        extra = self.charge_for_a_group - super().charge_for_a_group
        return float(super()._bic(optimum, has_spread) + (len(optimum.at.centres) - 1) * extra)

    @property
    def figures(self) -> dict[str, float]:
        return super().figures | {"separation": nearest_separation(self.best.likelihood) or np.nan}

    def for_counting(self) -> PathMaxima:
        """With no power, or heavier tails, if those fit better. The other directions wait until groups are counted.

        A path that the components miss raises σ_i too, so at a high power its group would pass for noisy units. Light
        tails would let a few units decide the number of groups.
        """
        heavier = [df for df in reversed(PATH_DFS) if df < self.drift.df]
        return self._walked("power", [0.0])._walked("df", heavier)

    def at_likeliest_drift(self) -> PathMaxima:
        if len(self.best.at.centres) == 1:
            return self
        return self._at_likeliest("power", DRIFT_POWERS)._at_likeliest("df", PATH_DFS)

    def mixture(self, max_iter: int) -> Mixture:
        units = self.best.likelihood.data.approximation
        found = self.refined(units, max_iter, log_precisions(units))
        return PathMixture(self, found.likelihood, found.converged)

    def _at_likeliest(self, field: str, grid: tuple[float, ...]) -> PathMaxima:
        start = getattr(self.drift, field)
        higher = self._walked(field, [value for value in grid if value > start])
        if higher is not self:
            return higher
        return self._walked(field, [value for value in reversed(grid) if value < start])

    def _walked(self, field: str, values: Iterable[float]) -> PathMaxima:
        """With that ``field`` of the drift at each of the ``values`` in turn, for as long as that gains."""
        maxima = self
        for value in values:
            change: dict[str, Any] = {field: value}
            drift = replace(self.drift, **change)
            moved = maxima.on(drift.on(self.best.likelihood.data.approximation))
            if moved.best.objective <= maxima.best.objective + _NO_GAIN:
                break
            moved.drift = drift
            maxima = moved
        return maxima


class PathMixture(Mixture):
    @property
    def probabilities(self) -> Floats:
        """An exact 0 keeps a unit from deciding a period that no real member of the group has."""
        found = self.likelihood.probabilities
        probabilities = np.where(found > NEGLIGIBLE_PROBABILITY, found, 0.0)
        return np.asarray(probabilities / probabilities.sum(axis=0))


def nearest_separation(fit: Likelihood) -> float | None:
    """The distance between the nearest two groups, in standard deviations of the median unit."""
    units, centres = fit.data.approximation, fit.at.centres
    if len(centres) == 1:
        return None
    first, second = np.triu_indices(len(centres), 1)
    columns = units.standardised(fit.at.spread.matrix, np.zeros(0)).columns[..., units.rank > 0]
    gaps = np.tensordot(centres[first] - centres[second], columns, 1)
    return float(np.median(np.linalg.norm(gaps, axis=1), axis=1).min())
