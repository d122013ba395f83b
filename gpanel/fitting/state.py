"""All that results know. Summaries, saved files, sets and coverage checks read it, and not the results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import OptionError
from gpanel.fitting.base import BaseState
from gpanel.fitting.glm_inputs import Offsets, check_outcome, total_offset
from gpanel.fitting.model_data import ModelData, require_data
from gpanel.fitting.panel_fits import GLMFit, LinearFit, PanelFit
from gpanel.intake.newdata import JoinedPanel
from gpanel.intake.sample import Sample
from gpanel.panel import Panel
from gpanel.panel.entity_parts import EntitySeries
from gpanel.parallel import one_blas_thread
from gpanel.regression.basis import varying_regressors
from gpanel.regression.coefficients import best_groups, residuals
from gpanel.regression.glm.families import FAMILIES, Family
from gpanel.regression.glm.rows import Observed, Varying, keep_rows, varying_rows
from gpanel.regression.sums_of_squares import FitStatistics, fit_statistics, squares_net_of_effects
from gpanel.regression.without_rows import EffectShifts, Outline, RegressorEffects
from gpanel.units.slopes.weighting import weighted_panel


@dataclass(eq=False)
class PanelState(BaseState, ABC):
    """A fit of a panel with its covariance and, unless they were removed, its rows.

    A field ``known_x`` holds the property x once it is computed, or where the rows are gone. It stays None if the model
    has no use for it, or if the rows were gone before format 3.
    """

    fit: PanelFit
    data: ModelData | None = None
    known_varies: Bools | None = None
    known_shifts: EffectShifts | None = None

    @property
    def sample(self) -> Sample:
        return require_data(self.data).sample

    @property
    def panel(self) -> Panel:
        return self.sample.panel

    @property
    @abstractmethod
    def fitted_entity_effects(self) -> Floats: ...

    @property
    def varies(self) -> Bools | None:
        """Whether each group-specific regressor varies in each unit, as (units, p)."""
        if self.known_varies is None and self.data is not None:
            self.known_varies = varying_regressors(self.sample.panel)
        return self.known_varies

    def informs(self) -> Bools:
        fit = self.fit
        if self.varies is None:
            require_data(self.data)
        assert self.varies is not None
        varies = self.varies[:, fit.kept[fit.metadata.columns.x]]
        return varies if fit.informative is None else varies & fit.informative[:, None]

    @property
    def sums_effects(self) -> bool:
        """Whether a row has several effects, whose sum may be all that the data determines."""
        metadata = self.fit.metadata
        return bool(metadata.effects.entity and metadata.effects.time) or len(metadata.absorbed) > 1

    @property
    def shifts(self) -> EffectShifts | None:
        if self.known_shifts is None and self.data is not None and self.sums_effects:
            with one_blas_thread():
                self.known_shifts = self._draw_shifts()
        return self.known_shifts

    def _draw_shifts(self) -> EffectShifts:
        return EffectShifts.draw(self.panel, self.fit.labels, self.fit.n_groups)

    def exactly_fitted(self, entity: Ints, period: Ints) -> Floats:
        """The infinite index of each row that two effects fit exactly together, and NaN for any other."""
        return np.full(len(entity), np.nan)

    def entity_effects(self) -> pd.Series | pd.DataFrame | None:
        metadata = self.fit.metadata
        part = metadata.effects.entity
        if not part:
            return None
        values = self.fitted_entity_effects
        if not isinstance(part, EntitySeries):
            return pd.Series(values, index=metadata.entities.copy(), name="effect", copy=True)
        determined = ~np.isnan(values).any(axis=1, keepdims=True)
        return pd.DataFrame(np.where(determined, values, np.nan), metadata.entities.copy(), list(part.names))

    def offset_codes(self) -> dict[str, str]:
        """What new rows need besides the formula's terms."""
        return {}

    def rows_of(self, joined: JoinedPanel) -> Any:
        """The fit's units and new ones, as its sorting classifies them."""
        return joined.panel

    def without_data(self) -> Any:
        """A state of the same kind, which holds what tables and predictions need in place of the rows."""
        kept: dict[str, Any] = {"known_varies": self.varies, "known_shifts": self.shifts}
        kept["pooled_source"] = self.pooled_covariance
        return replace(self, covariance_source=self.covariance, data=None, **kept)


@dataclass(eq=False)
class LinearState(PanelState):
    """A linear model's state.

    Attributes
    ----------
    outline
        Where the rows are gone, their keys and weights, if the model has effects that entities share.
    equal_slopes_pvalue
        That of the test that all units have the same slopes, once ``diagnostics`` has run it for a summary; NaN if the
        model or the sample allows none.
    one_law_notes
        What the checks found of groups that one law for all units could explain, once they were run.
    """

    fit: LinearFit
    known_statistics: FitStatistics | None = None
    known_panel: Panel | None = None
    known_tested_panel: Panel | None = None
    known_net_ss: float | None = None
    known_regressor_effects: RegressorEffects | None = None
    outline: Outline | None = None
    equal_slopes_pvalue: float | None = None
    one_law_notes: list[str] | None = None

    @property
    def panel(self) -> Panel:
        """The rows, weighted as the regression weighted them."""
        if self.known_panel is None:
            self.known_panel = weighted_panel(self.sample.panel, self.fit.unit_weights, self.fit.rho)
        return self.known_panel

    @property
    def tested_panel(self) -> Panel:
        """The rows, weighted as the set tests them."""
        if self.known_tested_panel is None:
            tested = self.fit.tested
            self.known_tested_panel = weighted_panel(self.sample.panel, tested.unit_weights, tested.rho)
        return self.known_tested_panel

    @property
    def fitted_entity_effects(self) -> Floats:
        return self.statistics.entity_effects

    @property
    def statistics(self) -> FitStatistics:
        if self.known_statistics is None:
            fit = self.fit
            self.known_statistics = fit_statistics(self.panel, fit.labels, fit.coefficients)
        return self.known_statistics

    @property
    def net_ss(self) -> float | None:
        """The outcome's sum of squares once all the effects are taken out of it."""
        if self.known_net_ss is None and self.data is not None and self.fit.metadata.effects:
            self.known_net_ss = squares_net_of_effects(self.panel, self.fit.labels, self.fit.n_groups)
        return self.known_net_ss

    @property
    def regressor_effects(self) -> RegressorEffects | None:
        if self.known_regressor_effects is None and self.data is not None and self.fit.metadata.effects:
            with one_blas_thread():
                self.known_regressor_effects = RegressorEffects.of(self.panel, self.fit.labels, self.fit.n_groups)
        return self.known_regressor_effects

    def outlined_panel(self) -> Panel:
        """A panel with the keys and weights of the fit's. It is not kept, since that would bring the rows back."""
        if self.outline is None:
            return self.panel
        metadata = self.fit.metadata
        n_absorbed = sum(map(len, metadata.absorbed))
        return self.outline.panel(metadata.effects, len(metadata.calendar.labels), n_absorbed, self.fit.rho)

    def without_data(self) -> LinearState:
        if self.data is None:
            return self
        return replace(
            super().without_data(),
            known_panel=None,
            known_tested_panel=None,
            known_statistics=self.statistics,
            known_net_ss=self.net_ss,
            known_regressor_effects=self.regressor_effects,
            outline=Outline.of(self.panel) if self.fit.metadata.effects.time else None,
        )

    def reassigned(self) -> LinearState:
        """The same coefficients and covariance, with each unit in its group of least squared loss."""
        self.fit.options.regression.require("reassign()")
        labels = best_groups(self.tested_panel, self.fit.labels, self.fit.tested.coefficients)
        fit = replace(self.fit, labels=labels, reassigned=True)
        kept: dict[str, Any] = {"equal_slopes_pvalue": self.equal_slopes_pvalue, "pooled_source": self.pooled_source}
        return LinearState(fit, self.covariance_source, data=self.data, **kept)

    def residuals(self) -> Floats:
        errors, _ = residuals(self.panel, self.fit.labels, self.fit.coefficients)
        return errors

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

    @property
    def rsquared_within_all(self) -> float:
        return 1 - self.statistics.ssr / self.net_ss if self.net_ss else np.nan


class MarginTable(NamedTuple):
    """Average marginal effects, with their standard errors and degrees of freedom."""

    names: list[str]
    effects: Floats
    errors: Floats
    df: Floats


@dataclass(eq=False)
class GLMState(PanelState):
    """``clusters`` are those of all rows, unless they are the units.

    ``known_margins`` are the tables of ``get_margeff`` so far. They need the user's table, so a file holds them all.
    """

    fit: GLMFit
    offsets: Offsets = field(kw_only=True)
    clusters: tuple[Ints, ...] = ()
    known_margins: dict[str, MarginTable] = field(default_factory=dict)

    @property
    def family(self) -> Family:
        return FAMILIES[self.fit.family]

    @property
    def fitted_entity_effects(self) -> Floats:
        return self.fit.entity_effects

    def varying(self) -> Varying:
        whole = observed_rows(self.panel, self.offsets, self.family)
        return keep_rows(whole, varying_rows(self.panel, self.family))

    def _draw_shifts(self) -> EffectShifts:
        """Only the rows that count link the effects."""
        observed, kept, units = self.varying()
        shifts = EffectShifts.draw(observed.panel, self.fit.labels[units], self.fit.n_groups)
        of_entities = np.zeros((len(shifts.entities), len(self.panel.entities)))
        of_entities[:, np.logical_or.reduceat(kept, self.panel.entities.starts)] = shifts.entities
        return replace(shifts, entities=of_entities)

    def exactly_fitted(self, entity: Ints, period: Ints) -> Floats:
        if self.data is None or self.fit.n_rows == self.panel.n_rows:
            return super().exactly_fitted(entity, period)
        panel = self.panel
        left_out = ~varying_rows(panel, self.family)
        y = panel.y[left_out]
        with np.errstate(divide="ignore"):
            index = self.family.link(y) if self.family.is_binary else np.where(y == 0, -np.inf, np.nan)
        keys = pd.MultiIndex.from_arrays([panel.entities.codes()[left_out], panel.period[left_out]])
        return np.asarray(pd.Series(index, keys).reindex(pd.MultiIndex.from_arrays([entity, period])))

    def offset_codes(self) -> dict[str, str]:
        if "" in self.offsets.names.values():
            raise OptionError(
                "classify() reads the offset or exposure from its column. Give the model that column's name."
            )
        return self.offsets.names

    def rows_of(self, joined: JoinedPanel) -> Observed:
        offsets = self.offsets
        labels = joined.source.index[joined.positions]
        check_outcome(joined.panel.y[-len(labels) :], labels, self.fit.metadata.outcome, self.family)
        if offsets.values is not None:
            new = total_offset(joined.offsets, joined.source, joined.positions)
            assert new is not None
            offsets = Offsets(np.append(offsets.values, new))
        return observed_rows(joined.panel, offsets, self.family)

    def without_data(self) -> GLMState:
        return replace(super().without_data(), clusters=(), offsets=replace(self.offsets, values=None))


def observed_rows(panel: Panel, offsets: Offsets, family: Family) -> Observed:
    return Observed(panel, np.broadcast_to(0.0, panel.n_rows) if offsets.values is None else offsets.values, family)
