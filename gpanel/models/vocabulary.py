"""What a grouped fit shares with statsmodels' ``RegressionResults``, under the same names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Floats
from gpanel.exceptions import OptionError
from gpanel.fitting import uncertainty
from gpanel.fitting.panel_fits import LinearFit
from gpanel.fitting.state import LinearState
from gpanel.models.panel_results import PanelResults
from gpanel.options import flag, number, strict_keywords
from gpanel.postestimation import hypotheses as term_tests
from gpanel.postestimation import likelihood, prediction
from gpanel.postestimation.prediction import prediction_results
from gpanel.regression.sums_of_squares import gram_eigenvalues


def _white(cov_type: str) -> tuple[property, property]:
    """The properties for one of MacKinnon and White's covariances, and for its standard errors."""

    def covariance(self: RegressionVocabulary) -> Any:
        return self.get_robustcov_results(cov_type).cov_params()

    def errors(self: RegressionVocabulary) -> Any:
        return self.get_robustcov_results(cov_type).bse

    kind = f"heteroskedasticity-robust, of MacKinnon and White's kind {cov_type}"
    return (
        property(covariance, doc=f"The coefficients' covariance, {kind}."),
        property(errors, doc=f"The coefficients' standard errors, {kind}."),
    )


class RegressionVocabulary(PanelResults):
    """The part of :class:`GroupedPanelResults` that is about the regression."""

    _state: LinearState

    @property
    def _fit(self) -> LinearFit:
        return self._state.fit

    # Coefficients

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """(X'X)⁻¹ at these memberships, for the weighted regressors with the effects partialled out."""
        return pd.DataFrame(uncertainty.inverse_gram(self._state), self._fit.names, self._fit.names)

    @property
    def eigenvals(self) -> Floats:
        """The eigenvalues of X'X, descending, for the weighted regressors with the effects partialled out."""
        return gram_eigenvalues(uncertainty.regression_of(self._state))

    @property
    def condition_number(self) -> float:
        """The root of the ratio of the largest of ``eigenvals`` to the smallest."""
        values = self.eigenvals
        return float(np.sqrt(values[0] / values[-1])) if len(values) else np.nan

    def get_robustcov_results(self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any) -> Any:
        """The same fit with another covariance. The groups are not searched for again.

        Parameters
        ----------
        cov_type : str
            As in :meth:`GroupedPanelOLS.fit`.
        use_t : bool, optional
            Whether tests use the t distribution; by default, as they do now.
        **cov_kwds
            The covariance's options of ``fit``, or statsmodels' ``groups``, ``use_correction`` and ``maxlags``.

        Returns
        -------
        GroupedPanelResults

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> res.get_robustcov_results("kernel").bse.round(2).to_dict()
        {'growth[g1]': 0.04, 'growth[g2]': 0.02}
        """
        use_t = self.use_t if use_t is None else use_t
        return self.model._results(uncertainty.with_covariance(self._state, cov_type, use_t, cov_kwds))

    cov_HC0, HC0_se = _white("HC0")
    cov_HC1, HC1_se = _white("HC1")
    cov_HC2, HC2_se = _white("HC2")
    cov_HC3, HC3_se = _white("HC3")

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """The covariance in words, as ``"description"``, and ``"use_t"``."""
        return {"description": self._fit.inference.description, "use_t": self.use_t}

    # Fit

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.metadata.n_rows

    @property
    def df_resid(self) -> int:
        """Rows less coefficients and effects. Memberships are not counted."""
        return self._fit.df_resid

    @property
    def df_model(self) -> int:
        """Coefficients and effects, less one for the constant."""
        return self._state.df_model

    @property
    def ssr(self) -> float:
        """The sum of squared residuals, weighted and whitened if the fit is."""
        return self._state.statistics.ssr

    @property
    def rsquared(self) -> float:
        """R², counting what the effects explain, as OLS with dummies would."""
        return self._state.rsquared

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the coefficients and effects."""
        return self._state.rsquared_adj

    @property
    def rsquared_within(self) -> float:
        """The share explained of the variation about the entities' means; NaN without entity effects.

        What time effects, trends and other effects explain counts as explained, as in Stata's ``xtreg, fe`` with
        dummies for them. See ``rsquared_within_all``.
        """
        return self._state.rsquared_within

    @property
    def rsquared_within_all(self) -> float:
        """The share that the regressors explain of the variation that all the effects leave; NaN without effects.

        This is the within R² of fixest and reghdfe.
        """
        return self._state.rsquared_within_all

    @property
    def resid(self) -> pd.Series:
        """Unweighted residuals of the rows used, on the input's index and in its order."""
        return self._state.sample.to_input_order(self._state.residuals(), "resid")

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome less ``resid``; effects are included."""
        state = self._state
        return state.sample.to_input_order(state.panel.y - state.residuals(), "fitted")

    @property
    def wresid(self) -> pd.Series:
        """The residuals, weighted and whitened as the fit is."""
        state = self._state
        return state.sample.to_input_order(state.panel.weigh(state.residuals()), "wresid")

    @property
    def resid_pearson(self) -> pd.Series:
        """The weighted residuals ``wresid`` over the root of ``scale``."""
        return (self.wresid / np.sqrt(self.scale)).rename("resid_pearson")

    @property
    def k_constant(self) -> int:
        """1 if the model can fit a constant, by an intercept, effects or dummies; else 0."""
        return int(self._state.statistics.has_level)

    @property
    def centered_tss(self) -> float:
        """The weighted sum of squares of the outcome about its mean."""
        return self._state.total_squares(centred=True)

    @property
    def uncentered_tss(self) -> float:
        """The weighted sum of squares of the outcome about 0."""
        return self._state.total_squares(centred=False)

    @property
    def ess(self) -> float:
        """The sum of squares that the coefficients and effects explain."""
        return self._state.statistics.tss - self.ssr

    @property
    def scale(self) -> float:
        """The error variance, ``ssr / df_resid``."""
        return self._state.scale

    @property
    def mse_resid(self) -> float:
        """The mean squared residual, ``ssr / df_resid``."""
        return self.scale

    @property
    def mse_model(self) -> float:
        """The explained sum of squares for each degree of freedom, ``ess / df_model``."""
        return self.ess / self.df_model if self.df_model else np.nan

    @property
    def mse_total(self) -> float:
        """The total sum of squares over ``df_model + df_resid``."""
        df = self.df_model + self.df_resid
        return self._state.statistics.tss / df if df else np.nan

    @property
    def fvalue(self) -> float:
        """The Wald F that all slopes are 0 and any group intercepts equal; NaN if there are too few clusters.

        Under ``cov_type="unadjusted"`` it is ``mse_model / mse_resid``, which tests the effects too.
        """
        return term_tests.overall_f(self._state)[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of ``fvalue``, which takes the groups as fixed in advance."""
        return term_tests.overall_f(self._state)[1]

    @property
    def llf(self) -> float:
        """The normal log likelihood at these memberships; NaN with instruments.

        For the mixture it is its own, of the units' slopes, and does not compare with that of other methods.
        """
        return likelihood.log_likelihood(self._state)

    @property
    def aic(self) -> float:
        """Akaike's criterion. See :meth:`info_criteria`."""
        return self.info_criteria("aic")

    @property
    def bic(self) -> float:
        """Schwarz's criterion. See :meth:`info_criteria`."""
        return self.info_criteria("bic")

    @strict_keywords
    def info_criteria(self, crit: str, dk_params: float = 0) -> float:
        """``"aic"``, ``"bic"``, ``"aicc"`` or ``"hqic"``, in any case, counting ``dk_params`` further parameters.

        They count the coefficients and effects, and not the memberships, so they cannot choose the number of groups.
        The mixture's can: it integrates the memberships out, counts its shares and spread, and has the units as
        its observations.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> full, restricted = (
        ...     GroupedPanelOLS.from_formula(f"change ~ {terms} + EntityEffects", datasets.okun(), n_groups=1).fit(
        ...         cov_type="unadjusted"
        ...     )
        ...     for terms in ("growth + I(growth**2)", "growth")
        ... )
        >>> round(full.info_criteria("hqic") - restricted.info_criteria("hqic"), 1)
        0.2
        """
        return likelihood.information_criterion(self._state, crit, number("dk_params", dk_params, -np.inf))

    # Predictions

    @strict_keywords
    def predict(
        self,
        exog: Any = None,
        *,
        group: Any = None,
        effects: bool = True,
        variables: Mapping[str, Any] | None = None,
        trust: bool = False,
    ) -> pd.Series:
        """Predict the outcome. A row with a missing regressor gives NaN.

        A lag that the new rows do not hold comes from the rows of the fit. A row is NaN, with a warning, if the data
        does not determine the sum of its effects, as for a worker at a firm of another connected set.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New rows, with the regressors and the panel keys. By default, the rows of the fit.
        group : optional
            Use this group's coefficients for every row, rather than each unit's own.
        effects : bool
            Add the entity and time effects. Turn it off for entities or periods that the fit did not see.
        variables : dict, optional
            Your own functions and objects that the formula names. A loaded or unpickled result does not
            hold them.
        trust : bool
            Evaluate a loaded formula even if it is more than arithmetic on columns.

        Returns
        -------
        Series

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> print(res.predict(datasets.okun().tail(2)).round(1).to_string())
        state    year
        Wyoming  1985    0.5
                 1986    1.4
        """
        if exog is not None:
            state = self._state
            rows = prediction.new_rows(
                state, exog, group, flag("effects", effects), variables or {}, flag("trust", trust)
            )
            return prediction.predict(state, rows)
        if group is not None or not flag("effects", effects):
            raise OptionError("group= and effects=False need the rows to predict: pass the data as the first argument.")
        return self.fittedvalues

    @strict_keywords
    def get_prediction(
        self,
        exog: Any = None,
        *,
        group: Any = None,
        effects: bool = True,
        weights: Any = None,
        row_labels: Any = None,
        variables: Mapping[str, Any] | None = None,
        trust: bool = False,
    ) -> Any:
        """Predictions with standard errors and intervals, which take each row's group as known.

        The error in the effects is the classical one under every ``cov_type``.

        Parameters
        ----------
        exog, group, effects, variables, trust
            As in :meth:`predict`.
        weights : float or array, optional
            The rows' observation weights, for the intervals of single observations. By default 1, or the fit's own.
        row_labels : sequence, optional
            The index of ``summary_frame()``.

        Returns
        -------
        statsmodels' PredictionResults

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> res.get_prediction(datasets.okun().tail(1)).conf_int().round(1).tolist()
        [[0.5, 2.4]]
        """
        state = self._state
        if exog is None:
            mean = self.predict(group=group, effects=effects)
            rows = prediction.own_rows(state)
            weights = self.model.weights if weights is None else weights
        else:
            rows = prediction.new_rows(
                state, exog, group, flag("effects", effects), variables or {}, flag("trust", trust)
            )
            mean = prediction.predict(state, rows)
        return prediction_results(
            state, rows, mean.to_numpy(), weights, mean.index if row_labels is None else row_labels
        )

    # Tests

    @strict_keywords
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the formula: that its coefficients are 0 in every group.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one coefficient.
        extra_constraints : list of (name, restrictions), optional
            Further rows of the table.
        combine_terms : list of str, optional
            For each, one more test of all terms whose names contain it.
        scalar : bool
            If False, each statistic is a 1 × 1 array.

        Returns
        -------
        statsmodels' WaldTestResults

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> data = datasets.okun().eval("era = (year > 1975) * 1 + (year > 1980) * 1")
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + C(era) + EntityEffects", data, n_groups=1)
        >>> res = model.fit(method="soft")
        >>> print(res.wald_test_terms().table["pvalue"].astype(float).round(3).to_string())
        C(era)    0.124
        growth    0.000
        """
        combined = [combine_terms] if isinstance(combine_terms, str) else combine_terms or ()
        return term_tests.wald_test_terms(self._state, skip_single, extra_constraints or (), combined, scalar)

    @strict_keywords
    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Sequence[Any] | None = None
    ) -> Any:
        """Compare a categorical term's levels within each group, or the groups' slopes on a numeric term.

        Parameters
        ----------
        term_name : str
            As in the formula.
        method : str or list of str
            The correction for multiple tests, as in statsmodels' ``multipletests``.
        alpha : float
            The level at which it rejects.
        factor_labels : sequence, optional
            Other names for the levels.

        Returns
        -------
        statsmodels' MultiCompResult
            The table is its ``result_frame``.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> data = datasets.okun().eval("era = (year > 1975) * 1 + (year > 1980) * 1")
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + C(era) + EntityEffects", data, n_groups=1)
        >>> res = model.fit(method="soft")
        >>> print(res.t_test_pairwise("C(era)").result_frame["coef"].round(2).to_string())
        1-0   -0.61
        2-0   -0.62
        2-1   -0.01
        """
        from statsmodels.stats.contrast import MultiCompResult, t_test_multi  # slow to import

        contrasts, labels = term_tests.pairwise_contrasts(self._fit, term_name, factor_labels)
        table = t_test_multi(self, contrasts, method, number("alpha", alpha, 0, 1), contrast_names=labels)
        return MultiCompResult(
            result_frame=table, contrasts=contrasts, term=term_name, contrast_labels=labels, term_encoding_matrix=None
        )

    def compare_f_test(self, restricted: RegressionVocabulary) -> tuple[float, float, int]:
        """The classical F test against a nested fit: the statistic, its p-value and the number of restrictions.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> full, restricted = (
        ...     GroupedPanelOLS.from_formula(f"change ~ {terms} + EntityEffects", datasets.okun(), n_groups=1).fit(
        ...         cov_type="unadjusted"
        ...     )
        ...     for terms in ("growth + I(growth**2)", "growth")
        ... )
        >>> statistic, pvalue, df = full.compare_f_test(restricted)
        >>> print(f"F = {statistic:.1f}, p = {pvalue:.3f}")
        F = 3.4, p = 0.066
        """
        return likelihood.nested_f_test(self._state, _state_of(restricted))

    def compare_lr_test(self, restricted: RegressionVocabulary) -> tuple[float, float, int]:
        """The likelihood-ratio test against a nested fit: its statistic, p-value and number of restrictions.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> full, restricted = (
        ...     GroupedPanelOLS.from_formula(f"change ~ {terms} + EntityEffects", datasets.okun(), n_groups=1).fit(
        ...         cov_type="unadjusted"
        ...     )
        ...     for terms in ("growth + I(growth**2)", "growth")
        ... )
        >>> statistic, pvalue, df = full.compare_lr_test(restricted)
        >>> print(f"LR = {statistic:.1f}, p = {pvalue:.3f}")
        LR = 3.6, p = 0.057
        """
        return likelihood.likelihood_ratio_test(self._state, _state_of(restricted))


def _state_of(results: Any) -> LinearState:
    if not isinstance(results, RegressionVocabulary):
        raise OptionError(f"The restricted model must be gpanel's results, not {type(results).__name__}.")
    return results._state
