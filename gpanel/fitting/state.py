"""All that results know. Summaries, saved files, sets and coverage checks read it, and not the results."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from gpanel._typing import Floats
from gpanel.fitting.grouped_fit import GroupedFit
from gpanel.fitting.model_data import ModelData, require_data
from gpanel.intake.sample import Sample
from gpanel.linear.coefficients import best_groups, residuals
from gpanel.linear.covariance.base import Covariance
from gpanel.linear.sums_of_squares import FitStatistics, fit_statistics
from gpanel.panel import Panel
from gpanel.panel.entity_parts import EntitySeries
from gpanel.parallel import one_blas_thread
from gpanel.units.weighting import weighted_panel


@dataclass(frozen=True, eq=False)
class SelectionTable:
    """The criterion that chose the number of groups, and each candidate's figures."""

    criterion: str
    table: pd.DataFrame


@dataclass(eq=False)
class FittedState:
    """A fit with its covariance and, unless they were removed, its rows.

    Attributes
    ----------
    covariance_source
        The covariance, or how to compute it on first use; a confidence set needs none.
    known_statistics
        The sums of squares, once they are computed or where the rows are gone.
    known_panel
        The panel that the fit used, with what it has already computed.
    """

    fit: GroupedFit
    data: ModelData | None
    covariance_source: Covariance | Callable[[], Covariance]
    known_statistics: FitStatistics | None = None
    selection: SelectionTable | None = None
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
    def covariance(self) -> Covariance:
        if not isinstance(self.covariance_source, Covariance):
            with one_blas_thread():
                self.covariance_source = self.covariance_source()
        return self.covariance_source

    @property
    def statistics(self) -> FitStatistics:
        if self.known_statistics is None:
            fit = self.fit
            self.known_statistics = fit_statistics(self.panel, fit.labels, fit.coefficients)
        return self.known_statistics

    def without_data(self) -> FittedState:
        return FittedState(self.fit, None, self.covariance, self.statistics, self.selection)

    def reassigned(self) -> FittedState:
        """The same coefficients and covariance, with each unit in its group of least squared loss."""
        self.fit.metadata.refuse_instruments(
            "reassign()", "squared loss does not sort units with endogenous regressors"
        )
        labels = best_groups(self.panel, self.fit.labels, self.fit.uncorrected)
        return FittedState(replace(self.fit, labels=labels, reassigned=True), self.data, self.covariance_source)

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

    # Inference, in the order of ``fit.names``

    @property
    def cov_params(self) -> Floats:
        return self.covariance.matrix[np.ix_(self.fit.shown, self.fit.shown)]

    @property
    def bse(self) -> Floats:
        return np.sqrt(np.diag(self.cov_params))

    @cached_property
    def df_params(self) -> Floats:
        """The degrees of freedom of each coefficient's t test."""
        return self.covariance.t_df(np.eye(len(self.fit.shown))[self.fit.shown])

    @property
    def tvalues(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.fit.params / self.bse

    @property
    def pvalues(self) -> Floats:
        return 2 * self._distribution().sf(np.abs(self.tvalues))

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """The lower and upper bounds at level 1 − ``alpha``."""
        margin = self._distribution().isf(alpha / 2) * self.bse
        return self.fit.params - margin, self.fit.params + margin

    def _distribution(self) -> Any:
        return stats.t(self.df_params) if self.fit.inference.use_t else stats.norm()

    # Fit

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
