"""What the results of every model of a panel have, besides groups and coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpanel.fitting.panel_fits import PanelFit
from gpanel.fitting.state import PanelState
from gpanel.intake.formula.scope import caller_namespace
from gpanel.intake.newdata import join_new_units
from gpanel.models.reporting import ReportingResults
from gpanel.options import flag, number, strict_keywords
from gpanel.postestimation.characteristics import mean_paths
from gpanel.postestimation.derived import comparison
from gpanel.postestimation.event_study import event_study
from gpanel.report import plots
from gpanel.report.paper_table import Estimates
from gpanel.report.result_frame import ResultFrame, comparison_table
from gpanel.report.term_plots import event_plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PanelResults(ReportingResults):
    """Effects, the comparison with the pooled model, new units, and figures over time."""

    _state: PanelState

    @property
    def common_params(self) -> pd.Series:
        """The coefficients that all groups share."""
        return self.params.iloc[self.n_groups * len(self._fit.slope_terms) :]

    @property
    def entity_effects(self) -> pd.Series | pd.DataFrame | None:
        """One effect for each entity, or None if the model has none. They carry the overall level.

        With ``EntityTrends`` or ``CommonFactors`` they are entities × series; NaN for an entity with too few rows.
        """
        return self._state.entity_effects()

    @property
    def time_effects(self) -> pd.Series | pd.DataFrame | None:
        """One effect for each period, as periods × groups under ``GroupTimeEffects``, or None.

        Beside an intercept or entity effects, their weighted mean over the rows is 0.
        """
        return self._fit.time_effects()

    def comparison(self) -> ResultFrame:
        """The coefficients beside those of simpler estimators, to show what each step of the fit changed.

        Returns
        -------
        ResultFrame
            A row for each of ``params``, with its ``estimate`` and ``std_err``. ``pooled`` is the same model with one
            group and no correction. The other columns are there if they apply: ``uncorrected`` is the estimate
            before a bias correction, ``sorting`` is the centre in the soft estimator's first step, and ``unweighted``
            is least squares at the groups of the mixture or of a weighted fit.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> res = GroupedPanelOLS.from_formula(
        ...     "diff(UNEMP) ~ diff(100 * np.log(GSP)) + EntityEffects", datasets.munnell(), entity="STATE", time="YR"
        ... ).fit(method="soft")
        >>> list(res.comparison().columns)
        ['estimate', 'std_err', 'pooled', 'sorting']
        """
        return comparison_table(comparison(self._state))

    @strict_keywords
    def classify(self, data: Any, *, variables: Mapping[str, Any] | None = None, trust: bool = False) -> ResultFrame:
        """The probabilities of the groups for units that were not in the fit. The groups stay as they are.

        It needs a fit with probabilities, and with its rows. A new unit's noise is measured as in the fit, by borrowing
        from all other units, so its probabilities depend a little on which others are classified with it.

        Parameters
        ----------
        data : DataFrame
            The new units' rows, with the outcome and every column of the model. A unit is judged by these rows alone.
            If the model has time effects, trends or factors, the periods must be among the fit's.
        variables : dict, optional
            Your own functions and objects that the formula uses, if the result no longer holds them.
        trust : bool
            Evaluate a loaded formula even if it is more than plain arithmetic.

        Returns
        -------
        ResultFrame
            Units × groups, as ``membership_probabilities`` is.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> data = datasets.munnell()
        >>> res = GroupedPanelOLS.from_formula(
        ...     "diff(UNEMP) ~ diff(100 * np.log(GSP)) + EntityEffects", data[data["ST_ABB"] != "MI"], 2,
        ...     entity="ST_ABB", time="YR",
        ... ).fit(method="soft")
        >>> res.classify(data[data["ST_ABB"] == "MI"]).idxmax(axis=1).to_dict()
        {'MI': 1}
        """
        state = self._state
        self._fit.require_sorting("classify()")
        self._fit.options.regression.require("classify()")
        flag("trust", trust)
        joined = join_new_units(data, state.sample, self._fit.metadata, variables or {}, trust, state.offset_codes())
        return self._classified(state.rows_of(joined), joined.units, joined.usable)

    @strict_keywords
    def plot_groups(self, column: str, data: Any = None, *, ax: Any = None) -> Figure:
        """Each group's mean of a variable over time. Units count by their probabilities where the fit has them.

        Parameters
        ----------
        column : str
            The name of a column, or an expression such as ``"np.log(income)"``.
        data : DataFrame, optional
            A table with that column, the units and the periods. By default it is the rows of the fit.
        ax : Axes, optional
            Where to draw. By default it is a new figure.

        Returns
        -------
        Figure

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> figure = res.plot_groups("unemployment")  # figure.savefig("name.pdf") writes it
        """
        paths = mean_paths(self._state, column, data, caller_namespace(0))
        return plots.mean_paths(paths, self._fit.placed_sizes, column, ax)

    @strict_keywords
    def plot_event_study(self, term: str, *, alpha: float = 0.05, ax: Any = None) -> Figure:
        """The effect of each level of a categorical term, with a line for each group and the base level at 0.

        Parameters
        ----------
        term : str
            The term or its variable: ``"event"`` for ``C(event, Treatment(-1))``, whose base is the level −1. The term
            may be multiplied by another variable, such as a dummy for the treated.
        alpha : float
            Intervals have the level 1 − ``alpha``.
        ax : Axes, optional
            Where to draw. By default it is a new figure.

        Returns
        -------
        Figure

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> data = datasets.okun().eval("era = (year > 1975) * 1 + (year > 1980) * 1")
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + C(era) + EntityEffects", data, n_groups=1)
        >>> res = model.fit(method="soft")
        >>> figure = res.plot_event_study("era")  # figure.savefig("name.pdf") writes it
        """
        alpha = number("alpha", alpha, 0, 1)
        return event_plot(
            event_study(self._state, term, alpha), self._fit.placed_sizes, self.model.endog_names, alpha, ax
        )

    def _pooled(self) -> Estimates | None:
        """Files of earlier formats lack its errors, and the oldest the estimate too."""
        fit = self._fit
        if fit.pooled is None:
            return None
        errors, df = np.full((2, len(fit.pooled)), np.nan)
        if (covariance := self._state.pooled_covariance) is not None:
            errors = np.sqrt(np.diag(covariance.matrix))
            df = covariance.t_df(np.eye(len(errors))) if fit.inference.use_t else np.inf
        return Estimates.of(fit.metadata.regressors, fit.pooled, errors, df)

    @property
    def _fit(self) -> PanelFit:
        return self._state.fit
