"""The adjusted test after GLS or the mixture, which compares each unit's own slopes with the groups'."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpanel.linear.products import Products
from gpanel.membership.distances import distance_evidence
from gpanel.membership.statistics.adjusted import FitInLevels
from gpanel.membership.statistics.lag_bias import with_lag_bias
from gpanel.membership.statistics.moments import VarianceOptions
from gpanel.membership.tails.evidence import Evidence
from gpanel.mixture.one_step import slope_error
from gpanel.units.autocorrelation import Persistence
from gpanel.units.common_part import CommonPart
from gpanel.units.for_mixture import without_biases
from gpanel.units.lag_shifts import correctable
from gpanel.units.summaries import NoiseModel, UnitSummaries, slopes_at


class WhitenedFit(FitInLevels):
    """Least squares on whitened data."""

    moderated = True

    def adjusted_evidence(self, options: VarianceOptions) -> Evidence:
        if options.nearest or self.coefficients.free:
            return super().adjusted_evidence(options)
        units = self._for_lags(self._summaries(NoiseModel(options.lags, options.persistence, self.by_unit)))
        if self.mixture is not None:
            return distance_evidence(units, *self.mixture.allowance(units.scale))
        slope_mse = slope_error(units.precision_roots, units.misfits, self.labels)
        return distance_evidence(units, np.zeros_like(slope_mse[0]), slope_mse)

    def _summaries(self, noise: NoiseModel) -> UnitSummaries:
        return slopes_at(self.panel, self.coefficients, self.labels, noise)

    def _for_lags(self, units: UnitSummaries) -> UnitSummaries:
        return with_lag_bias(units, self.panel, self.coefficients)


@dataclass(frozen=True, eq=False)
class FitOfMixture(WhitenedFit):
    """It measures the noise as the mixture did. A loaded fit lacks what that ``measured``.

    The units' slopes are ``corrected`` if the mixture was the first step of the soft estimator.
    """

    measured: tuple[UnitSummaries, NoiseModel] | None
    corrected: bool = False

    def persistence(self) -> Persistence:
        return Persistence.given(self._common_part) if self.measured is None else self.measured[1].persistence

    def _summaries(self, noise: NoiseModel) -> UnitSummaries:
        # Absorbed effects are refitted for each test, which the mixture's own summaries do not allow for.
        if self.measured is not None and self.panel.absorbed is None and noise.acts_like(self.measured[1], self.panel):
            return self.measured[0]
        units = slopes_at(self.panel, self.coefficients, self.labels, noise, self._common_part)
        return without_biases(units, self._common_part) if self.corrected else units

    def _for_lags(self, units: UnitSummaries) -> UnitSummaries:
        """Slopes whose bias was removed need no room for it."""
        is_removed = self.corrected and correctable(self.panel) is not None
        return units if is_removed else super()._for_lags(units)

    @cached_property
    def _common_part(self) -> CommonPart:
        return CommonPart.estimate(Products.build(self.panel))
