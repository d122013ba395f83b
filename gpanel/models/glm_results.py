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
from gpanel.postestimation import prediction
from gpanel.postestimation.claims.sources import with_distributions
from gpanel.postestimation.diagnostics.findings import diagnose_glm
from gpanel.postestimation.marginal_effects import marginal_effects, with_margins
from gpanel.postestimation.unit_tables import UnitTables
from gpanel.report.diagnostics import Diagnostics
from gpanel.report.fit_summary import SummaryOptions
from gpanel.report.glm_summary import glm_summary
from gpanel.report.margins import MarginalEffects
from gpanel.report.tables import Report
from gpanel.storage import files


class GroupedPanelGLMResults(PanelResults):
    """A fitted :class:`GroupedPanelGLM`. Coefficients and effects are on the scale of the index.

    Examples
    --------
    >>> from gpanel import GroupedPanelGLM, datasets
    >>> res = GroupedPanelGLM.from_formula(
    ...     "I(1 * (excess > 0)) ~ market + size + EntityEffects", datasets.french(), n_groups=2, family="logit",
    ...     entity="portfolio", time="month",
    ... ).fit()
    >>> list(res.get_margeff().margeff.index)
    ['market[g1]', 'size[g1]', 'market[g2]', 'size[g2]']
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
        """
        if at != "overall":
            raise OptionError(
                f"get_margeff() averages over the rows, so at= must be 'overall', not {show(at)}. An entity whose "
                "outcome never varies has an infinite effect, so there is no mean entity. Use predict() instead."
            )
        table = marginal_effects(self._state, choice("by", by, ("variable", "column")), flag("dummy", dummy))
        return MarginalEffects(pd.Series(table.effects, table.names), pd.Series(table.errors, table.names), table.df)

    def diagnostics(self) -> Diagnostics:
        """Test for serial correlation, which changes what a binary model's slopes mean, and biases a lagged outcome's.

        Returns
        -------
        Diagnostics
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
    ) -> Report:
        """The coefficient table, as a statsmodels ``Summary``. See :meth:`GroupedPanelResults.summary`."""
        return glm_summary(
            with_distributions(self._state), SummaryOptions(number("alpha", alpha, 0, 1), title, yname, xname)
        )

    @strict_keywords
    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write the results to a file that :func:`gpanel.load` reads; with ``remove_data``, without the rows."""
        state = with_margins(with_distributions(self._state))
        state = state.without_data() if flag("remove_data", remove_data) else state
        files.save(files.Saved("GroupedPanelGLM", state, self.model.n_groups), fname)

    def remove_data(self) -> None:
        """Drop the rows of the data. All still works but ``diagnostics`` and predictions for the fit's own rows."""
        self._state = with_margins(with_distributions(self._state)).without_data()
        self.model = self.model._results(self._state).model

    def _unit_tables(self) -> UnitTables:
        raise OptionError(
            "A unit's own slopes are often infinite in a binary or count model, so there are none to show. See "
            "compare_units(), which gives each an interval."
        )
