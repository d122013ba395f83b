"""The results of a grouped logit, probit or Poisson model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import IO, Any, Literal, NoReturn

import numpy as np
import pandas as pd

from gpanel._typing import Floats
from gpanel.exceptions import OptionError, show
from gpanel.fitting.glm_inputs import given_offsets, statsmodels_family, total_offset
from gpanel.fitting.state import GLMState
from gpanel.intake.newdata import NewRows
from gpanel.intake.offsets import read_offset
from gpanel.membership.build import membership_cs
from gpanel.membership.procedure import Procedure
from gpanel.membership.result import MembershipConfidenceSet
from gpanel.models.panel_results import PanelResults
from gpanel.options import choice, flag, number, strict_keywords
from gpanel.postestimation import glm_statistics, prediction
from gpanel.postestimation.claims.sources import with_distributions
from gpanel.postestimation.diagnostics.findings import diagnose_glm
from gpanel.postestimation.marginal_effects import marginal_effects, with_margins
from gpanel.postestimation.unit_tables import UnitTables
from gpanel.report.diagnostics import Diagnostics
from gpanel.report.fit_summary import SummaryOptions, as_summary2
from gpanel.report.glm_summary import glm_summary
from gpanel.report.margins import MarginalEffects
from gpanel.report.tables import Report, Report2
from gpanel.storage import files


class GroupedPanelGLMResults(PanelResults):
    """A fitted :class:`GroupedPanelGLM`. Coefficients and effects are on the scale of the index.

    Examples
    --------
    >>> from gpanel import GroupedPanelGLM, datasets
    >>> data = datasets.french().query("month >= '2000'").assign(gain=lambda rows: rows["excess"] > 0)
    >>> model = GroupedPanelGLM.from_formula(
    ...     "gain ~ market + EntityEffects", data, n_groups=2, family="logit", entity="portfolio", time="month"
    ... )
    >>> res = model.fit()
    >>> print(res.group_params.round(2))
           market
    group
    1        0.30
    2        0.73
    """

    _state: GLMState

    @property
    def family(self) -> Any:
        """The family, as statsmodels' object."""
        return statsmodels_family(self._state.family)

    @property
    def nobs(self) -> int:
        """The rows that inform the slopes. Those of an entity or period whose outcome never varies do not count."""
        return self._state.fit.n_rows

    @property
    def df_resid(self) -> int:
        """The rows that ``nobs`` counts, less the coefficients and effects."""
        return self._state.fit.df_resid

    @property
    def llf(self) -> float:
        """The log likelihood of the rows that ``nobs`` counts, with each unit in its most probable group.

        It is that of maximum likelihood, before any correction of the bias, so that nested models can be compared.
        """
        return self._state.fit.log_likelihood

    @property
    def deviance(self) -> float:
        """The deviance of the rows that ``nobs`` counts."""
        return self._state.fit.deviance

    @property
    def llnull(self) -> float:
        """The log likelihood of the same rows with a constant and any offset, and no effects."""
        return glm_statistics.null_log_likelihood(self._state)

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R², 1 − ``llf``/``llnull``. It counts what the effects explain."""
        return 1 - self.llf / self.llnull

    @property
    def aic(self) -> float:
        """Akaike's criterion at ``llf``. It takes the memberships as known, so it cannot choose among groupings."""
        return -2 * self.llf + 2 * self._state.fit.n_parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion at ``llf``. For the number of groups, use :meth:`GroupedPanelGLM.select_n_groups`."""
        return float(-2 * self.llf + np.log(self.nobs) * self._state.fit.n_parameters)

    @property
    def resid_response(self) -> pd.Series:
        """The outcome less ``fittedvalues``."""
        return glm_statistics.response_residuals(self._state, self.fittedvalues)

    @property
    def resid_pearson(self) -> pd.Series:
        """``resid_response`` over its standard deviation under the model."""
        return glm_statistics.pearson_residuals(self._state, self.fittedvalues)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean in each row of the fit."""
        return self.predict()

    @strict_keywords
    def predict(
        self,
        exog: Any = None,
        *,
        which: Literal["mean", "linear"] = "mean",
        group: Any = None,
        effects: bool = True,
        offset: Any = None,
        exposure: Any = None,
        variables: Mapping[str, Any] | None = None,
        trust: bool = False,
    ) -> pd.Series:
        """Predict a probability or a mean count. An entity whose outcome never varied gets that outcome.

        Parameters
        ----------
        exog, group, effects, variables, trust
            As in :meth:`GroupedPanelResults.predict`.
        which : {"mean", "linear"}
            The mean, or the index.
        offset, exposure : str, number or array, optional
            Those of the new rows. By default, the columns that the model named.

        Returns
        -------
        Series

        Examples
        --------
        >>> from gpanel import GroupedPanelGLM, datasets
        >>> data = datasets.french().query("month >= '2000'").assign(gain=lambda rows: rows["excess"] > 0)
        >>> model = GroupedPanelGLM.from_formula(
        ...     "gain ~ market + EntityEffects", data, n_groups=2, family="logit", entity="portfolio", time="month"
        ... )
        >>> res = model.fit()
        >>> res.predict(data.tail(2)).round(2).tolist()
        [0.95, 0.61]
        """
        choice("which", which, ("mean", "linear"))
        state = self._state
        if exog is None:
            if not flag("effects", effects) or any(each is not None for each in (group, offset, exposure)):
                raise OptionError("These options need the rows to predict: pass the data as the first argument.")
            rows = prediction.own_rows(state)
            offsets = None if state.offsets.values is None else state.offsets.values[state.sample.input_order]
        else:
            rows = prediction.new_rows(
                state, exog, group, flag("effects", effects), variables or {}, flag("trust", trust)
            )
            offsets = self._new_offsets(exog, given_offsets(offset, exposure, state.family), variables or {}, trust)
        with np.errstate(invalid="ignore"):  # two infinite effects can meet in a row
            index = prediction.predict(state, rows) + (0.0 if offsets is None else offsets)
        return (
            index if which == "linear" else pd.Series(state.family.mean(index.to_numpy()), index.index, name=index.name)
        )

    def _new_offsets(
        self, exog: Any, given: dict[str, Any], variables: Mapping[str, Any], trust: bool
    ) -> Floats | None:
        state = self._state
        for role, name in state.offsets.names.items():
            if role not in given and not name:
                raise OptionError(
                    f"The model's {role} was given as values, so predict() needs {role}= for the new rows."
                )
        new = NewRows(exog, state.fit.metadata, None if state.data is None else state.sample.lag_history)
        evaluator = new.evaluator({"np": np, **variables}, trust)
        terms = {role: read_offset(evaluator, each, role) for role, each in (state.offsets.names | given).items()}
        return total_offset(terms, new.source, np.arange(len(new.source)))

    @strict_keywords
    def get_margeff(
        self, at: Literal["overall"] = "overall", *, dummy: bool = False, by: Literal["variable", "column"] = "variable"
    ) -> MarginalEffects:
        """Each group's average marginal effects: how far a unit change in a variable moves the mean outcome.

        A variable acts through every term that holds it, so ``age + I(age**2)`` gives one effect of age. Each level of
        a category is set against its base. A lag counts as a variable of its own. A variable that enters through one
        function alone also has the effect of that function, so ``np.log(income)`` gives two rows.

        Parameters
        ----------
        at : {"overall"}
            The effects are averaged over the rows.
        dummy : bool
            For a number that is 0 or 1, give the change from 0 to 1 in place of a derivative.
        by : {"variable", "column"}
            With ``"column"``, each regressor moves while all others stay, as in statsmodels.

        Returns
        -------
        MarginalEffects

        Examples
        --------
        >>> from gpanel import GroupedPanelGLM, datasets
        >>> data = datasets.french().query("month >= '2000'").assign(gain=lambda rows: rows["excess"] > 0)
        >>> model = GroupedPanelGLM.from_formula(
        ...     "gain ~ market + EntityEffects", data, n_groups=2, family="logit", entity="portfolio", time="month"
        ... )
        >>> res = model.fit()
        >>> res.get_margeff().margeff.round(3).to_dict()
        {'market[g1]': 0.054, 'market[g2]': 0.082}
        """
        if at != "overall":
            raise OptionError(
                f"get_margeff() averages over the rows, so at= must be 'overall', not {show(at)}. An entity whose "
                "outcome never varies has an infinite effect, so there is no mean entity. Use predict() instead."
            )
        table = marginal_effects(self._state, choice("by", by, ("variable", "column")), flag("dummy", dummy))
        effects, errors = (pd.Series(each, table.names) for each in (table.effects, table.errors))
        return MarginalEffects(effects, errors, table.df, self.model.endog_names, self.nobs)

    def diagnostics(self) -> Diagnostics:
        """Test for serial correlation, which changes what a binary model's slopes mean, and biases a lagged outcome's.

        Returns
        -------
        Diagnostics

        Examples
        --------
        >>> from gpanel import GroupedPanelGLM, datasets
        >>> data = datasets.french().query("month >= '2000'").assign(gain=lambda rows: rows["excess"] > 0)
        >>> model = GroupedPanelGLM.from_formula(
        ...     "gain ~ market + EntityEffects", data, n_groups=2, family="logit", entity="portfolio", time="month"
        ... )
        >>> res = model.fit()
        >>> print(res.diagnostics().table["pvalue"].round(2).to_string())
        hypothesis
        No serial correlation    0.34
        """
        return Diagnostics(diagnose_glm(self._state), np.nan, bool(self._fit.metadata.effects.time))

    def long_run(self, alpha: float = 0.05) -> NoReturn:
        """Refused, since a lagged outcome acts through the link, and no ratio of coefficients is its effect."""
        raise OptionError(
            f"long_run() belongs to the linear model. In a {self._state.family.name} model a lagged outcome acts "
            "through the link, so no ratio of coefficients is a long-run effect. See delta_method()."
        )

    @strict_keywords
    def membership_cs(
        self, alpha: float = 0.05, *, units: Sequence[Any] | Any = None, simultaneous: bool = True
    ) -> MembershipConfidenceSet:
        """The confidence set for group membership. A unit whose outcome never varies gets every group.

        Parameters
        ----------
        alpha, units, simultaneous
            As in :meth:`GroupedPanelResults.membership_cs`.

        Returns
        -------
        MembershipConfidenceSet

        Examples
        --------
        >>> from gpanel import GroupedPanelGLM, datasets
        >>> data = datasets.french().query("month >= '2000'").assign(gain=lambda rows: rows["excess"] > 0)
        >>> model = GroupedPanelGLM.from_formula(
        ...     "gain ~ market + EntityEffects", data, n_groups=2, family="logit", entity="portfolio", time="month"
        ... )
        >>> res = model.fit()
        >>> res.membership_cs().cardinality.value_counts().to_dict()
        {2: 29, 1: 1}
        """
        if self._fit.sorting is None and self.n_groups > 1:
            raise OptionError("A fit at given memberships has no set. Fit the model without membership=.")
        procedure = Procedure(alpha, "sns", "adjusted", bandwidth=0.0, simultaneous=simultaneous, cluster="unit")
        return membership_cs(self._state, procedure, units)

    @strict_keywords
    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        details: bool = False,
    ) -> Report:
        """The coefficient table, as a statsmodels ``Summary``. See :meth:`GroupedPanelResults.summary`.

        Examples
        --------
        >>> from gpanel import GroupedPanelGLM, datasets
        >>> data = datasets.french().query("month >= '2000'").assign(gain=lambda rows: rows["excess"] > 0)
        >>> model = GroupedPanelGLM.from_formula(
        ...     "gain ~ market + EntityEffects", data, n_groups=2, family="logit", entity="portfolio", time="month"
        ... )
        >>> res = model.fit()
        >>> print(res.summary().tables[1].as_csv())
        ,coef,std err,t,P>|t|,[0.025,0.975]
        market[g1],0.2982,0.1151,2.591,0.071,-0.0447,0.6412
        market[g2],0.7290,0.1041,7.002,0.000,0.5144,0.9435
        """
        options = SummaryOptions(number("alpha", alpha, 0, 1), title, yname, xname, details=flag("details", details))
        return glm_summary(with_distributions(self._state), options)

    @strict_keywords
    def summary2(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        float_format: str | None = None,
    ) -> Report2:
        """The coefficient table, with DataFrames as its ``tables``. See :meth:`GroupedPanelResults.summary2`.

        Examples
        --------
        >>> from gpanel import GroupedPanelGLM, datasets
        >>> data = datasets.french().query("month >= '2000'").assign(gain=lambda rows: rows["excess"] > 0)
        >>> model = GroupedPanelGLM.from_formula(
        ...     "gain ~ market + EntityEffects", data, n_groups=2, family="logit", entity="portfolio", time="month"
        ... )
        >>> res = model.fit()
        >>> print(res.summary2().tables[1].iloc[:, :2].round(2))
                    Coef.  Std.Err.
        market[g1]   0.30      0.12
        market[g2]   0.73      0.10
        """
        options = SummaryOptions(number("alpha", alpha, 0, 1), title, yname, xname)
        return as_summary2(glm_summary, self._state, options, float_format)

    def _lacks(self, name: str) -> str | None:
        if name == "get_prediction":
            return (
                "A prediction's error lies mostly in its entity's effect, which comes from few rows, can be infinite, "
                "and acts through the link. Use predict() for the means, and get_margeff() for intervals."
            )
        if name.startswith(("resid", "wresid")):
            return "Use resid_response or resid_pearson."
        if "rsquared" in name:
            return "Use prsquared, which is McFadden's."
        return super()._lacks(name)

    @strict_keywords
    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write the results to a file that :func:`gpanel.load` reads; with ``remove_data``, without the rows.

        Examples
        --------
        >>> from gpanel import GroupedPanelGLM, datasets
        >>> data = datasets.french().query("month >= '2000'").assign(gain=lambda rows: rows["excess"] > 0)
        >>> model = GroupedPanelGLM.from_formula(
        ...     "gain ~ market + EntityEffects", data, n_groups=2, family="logit", entity="portfolio", time="month"
        ... )
        >>> res = model.fit()
        >>> import io
        >>> from gpanel import load
        >>> res.save(file := io.BytesIO())  # or a path, such as "fit.gpanel"
        >>> load(file).params.round(2).to_dict()
        {'market[g1]': 0.3, 'market[g2]': 0.73}
        """
        state = with_margins(with_distributions(self._state))
        state = state.without_data() if flag("remove_data", remove_data) else state
        files.save(files.Saved("GroupedPanelGLM", state, self.model.n_groups), fname)

    def remove_data(self) -> None:
        """Drop the rows of the data. All still works but ``diagnostics`` and predictions for the fit's own rows.

        Examples
        --------
        >>> from gpanel import GroupedPanelGLM, datasets
        >>> data = datasets.french().query("month >= '2000'").assign(gain=lambda rows: rows["excess"] > 0)
        >>> model = GroupedPanelGLM.from_formula(
        ...     "gain ~ market + EntityEffects", data, n_groups=2, family="logit", entity="portfolio", time="month"
        ... )
        >>> res = model.fit()
        >>> res.remove_data()
        >>> res.bse.round(2).to_dict()
        {'market[g1]': 0.12, 'market[g2]': 0.1}
        """
        self._state = with_margins(with_distributions(self._state)).without_data()
        self.model = self.model._results(self._state).model

    def _unit_tables(self) -> UnitTables:
        raise OptionError(
            "A unit's own slopes are often infinite in a binary or count model, so there are none to show. See "
            "compare_units(), which gives each an interval."
        )
