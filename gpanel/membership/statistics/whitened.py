"""The adjusted test after GLS or the mixture, which compares each unit's own slopes with the groups'."""

from __future__ import annotations

import numpy as np

from gpanel.linear.products import Products
from gpanel.membership.statistics.adjusted import FitInLevels
from gpanel.membership.statistics.moments import VarianceOptions
from gpanel.mixture.one_step import slope_error
from gpanel.units.autocorrelation import Persistence
from gpanel.units.common_part import CommonPart
from gpanel.units.distances import distance_evidence
from gpanel.units.evidence import Evidence
from gpanel.units.lag_bias import with_lag_bias
from gpanel.units.sorting import TestedRows
from gpanel.units.summaries import NoiseModel, slopes_at


class WhitenedFit(FitInLevels):
    """Least squares on whitened data, or a sorting by the units' own slopes."""

    moderated = True

    def adjusted_evidence(self, options: VarianceOptions) -> Evidence:
        if options.nearest or self.coefficients.free:
            return super().adjusted_evidence(options)
        noise = NoiseModel(options.lags, options.persistence, self.by_unit)
        if self.sorting is not None:
            return self.sorting.evidence(TestedRows(self.panel, self.labels, noise))
        units = slopes_at(self.panel, self.coefficients, self.labels, noise)
        units = with_lag_bias(units, self.panel, self.coefficients)
        slope_mse = slope_error(units.precision_roots, units.misfits, self.labels)
        return distance_evidence(units, np.zeros_like(slope_mse[0]), slope_mse)

    def persistence(self) -> Persistence:
        """After a sorting it is measured as the mixture measured it. A loaded fit must do that again."""
        if self.sorting is None:
            return super().persistence()
        if self.sorting.measured is None:
            return Persistence.given(CommonPart.estimate(Products.build(self.panel)))
        return self.sorting.measured[1].persistence
