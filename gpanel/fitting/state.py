"""All that results know. Summaries, saved files, sets and coverage checks read it, and not the results."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gpanel._typing import Floats
from gpanel.fitting.base import BaseState
from gpanel.fitting.grouped_fit import GroupedFit
from gpanel.fitting.model_data import ModelData, require_data
from gpanel.intake.sample import Sample
from gpanel.linear.coefficients import best_groups, residuals
from gpanel.linear.sums_of_squares import FitStatistics, fit_statistics
from gpanel.panel import Panel
from gpanel.panel.entity_parts import EntitySeries
from gpanel.units.weighting import weighted_panel


@dataclass(eq=False)
class FittedState(BaseState):
    """A fit with its covariance and, unless they were removed, its rows.

    Attributes
    ----------
    known_statistics
        The sums of squares, once they are computed or where the rows are gone.
    known_panel
        The panel that the fit used, with what it has already computed.
    """

    fit: GroupedFit
    data: ModelData | None = None
    known_statistics: FitStatistics | None = None
    known_panel: Panel | None = None

    @property
    def sample(self) -> Sample:
        return require_data(self.data).sample

    @cached_property
    def panel(self) -> Panel:
        """The rows, weighted as the fit weighted them."""
        if self.known_panel is not None:
            return self.known_panel
        return weighted_panel(self.sample.panel, self.fit.unit_weights, self.fit.rho)

    @property
    def statistics(self) -> FitStatistics:
        if self.known_statistics is None:
            fit = self.fit
            self.known_statistics = fit_statistics(self.panel, fit.labels, fit.coefficients)
        return self.known_statistics

    def without_data(self) -> FittedState:
        return FittedState(self.fit, self.covariance, self.selection, known_statistics=self.statistics)

    def reassigned(self) -> FittedState:
        """The same coefficients and covariance, with each unit in its group of least squared loss."""
        self.fit.options.regression.require("reassign()")
        labels = best_groups(self.panel, self.fit.labels, self.fit.uncorrected)
        return FittedState(replace(self.fit, labels=labels, reassigned=True), self.covariance_source, data=self.data)

    def residuals(self) -> Floats:
        errors, _ = residuals(self.panel, self.fit.labels, self.fit.coefficients)
        return errors

    def entity_effects(self) -> pd.Series | pd.DataFrame | None:
        metadata = self.fit.metadata
        part = metadata.effects.entity
        if not part:
            return None
        values = self.statistics.entity_effects
        if not isinstance(part, EntitySeries):
            return pd.Series(values, index=metadata.entities.copy(), name="effect", copy=True)
        determined = ~np.isnan(values).any(axis=1, keepdims=True)
        return pd.DataFrame(np.where(determined, values, np.nan), metadata.entities.copy(), list(part.names))

    @property
    def df_model(self) -> int:
        return self.fit.n_parameters - self.statistics.has_level

    @property
    def scale(self) -> float:
        return self.statistics.ssr / self.fit.df_resid if self.fit.df_resid > 0 else np.nan

    def total_squares(self, centred: bool) -> float:
        if centred == self.statistics.has_level:
            return self.statistics.tss
        panel = self.panel
        return panel.sum_of_squares(panel.y - centred * np.average(panel.y, weights=panel.level_weights))

    @property
    def rsquared(self) -> float:
        statistics = self.statistics
        return 1 - statistics.ssr / statistics.tss if statistics.tss else np.nan

    @property
    def rsquared_adj(self) -> float:
        df_resid = self.fit.df_resid
        return 1 - (1 - self.rsquared) * (self.df_model + df_resid) / df_resid if df_resid > 0 else np.nan

    @property
    def rsquared_within(self) -> float:
        statistics = self.statistics
        defined = statistics.within_ss and self.fit.metadata.effects.entity
        return 1 - statistics.ssr / statistics.within_ss if defined else np.nan
