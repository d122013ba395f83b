"""The results of a grouped panel regression, in statsmodels' vocabulary."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import IO, TYPE_CHECKING, Any, Literal

import pandas as pd
from scipy import stats

from gpanel.exceptions import OptionError
from gpanel.fitting.state import LinearState
from gpanel.grouping.kmeans.driver import SearchReport
from gpanel.membership.build import membership_cs, procedure_for
from gpanel.membership.coverage_check import coverage_check
from gpanel.membership.result import MembershipConfidenceSet
from gpanel.membership.scores import CoverageStudy
from gpanel.models.vocabulary import RegressionVocabulary
from gpanel.options import flag, in_statsmodels_order, number, strict_keywords
from gpanel.postestimation.claims.sources import with_distributions
from gpanel.postestimation.classo_estimates import ClassoEstimates, classo_estimates
from gpanel.postestimation.diagnostics.findings import diagnose
from gpanel.postestimation.diagnostics.invented_groups import with_equal_slopes_tested
from gpanel.postestimation.diagnostics.one_law import with_one_law_checked
from gpanel.postestimation.export import to_panel_ols
from gpanel.postestimation.long_run import long_run
from gpanel.postestimation.smooth_paths import smooth_paths
from gpanel.postestimation.unit_tables import UnitTables, own_slope_tables
from gpanel.report import plots
from gpanel.report.diagnostics import Diagnostics
from gpanel.report.fit_summary import SummaryOptions, as_summary2, fit_summary
from gpanel.report.result_frame import ResultFrame, derived_table
from gpanel.report.tables import Report, Report2
from gpanel.report.term_plots import path_plot
from gpanel.storage import files
from gpanel.units.paths.model import PathSorting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gpanel.models.ols import GroupedPanelOLS


class GroupedPanelResults(RegressionVocabulary):
    """A fitted :class:`GroupedPanelOLS`. A group's coefficient is named like ``lmw[g1]``.

    Standard errors and tests are conditional on the memberships, unless they are those of the soft estimator, the
    mixture or the bootstrap.

    Examples
    --------
    >>> from gpanel import GroupedPanelOLS, datasets
    >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
    >>> res = model.fit(method="soft")
    >>> print(res.group_params.round(2))
           growth
    group
    1       -0.35
    2       -0.10
    """

    model: GroupedPanelOLS

    # Coefficients and effects

    @property
    def time_effects_bse(self) -> pd.DataFrame | None:
        """Standard errors of the groups' time paths after the soft estimator, as periods × groups; otherwise None.

        They are clustered by unit under every ``cov_type``, and include the doubt about the memberships.
        """
        errors = self._fit.path_errors
        return None if errors is None else self._fit.by_period(errors.bse)

    @property
    def absorbed_effects(self) -> dict[str, pd.Series]:
        """Each absorbed term's effects. Only their sum in a row is determined, so redundant levels are set to 0."""
        return self._fit.absorbed_effects()

    @strict_keywords
    def long_run(self, alpha: float = 0.05) -> ResultFrame:
        """Each regressor's long-run effect by group: how far the outcome moves in the end, if it rises by 1 for good.

        That is the sum of its coefficients at all lags, over one less the sum of the lagged outcomes'. If the outcome
        is a change and its lagged level is a regressor, it is the effect on that level. A regressor's lags are summed
        only if the formula makes them with ``lag()``.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 − ``alpha``.

        Returns
        -------
        ResultFrame
            A row for each regressor and group, with its ``estimate``, ``std_err``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> res = GroupedPanelOLS.from_formula(
        ...     "np.log(EMP) ~ lag(np.log(EMP)) + np.log(GSP) + lag(np.log(GSP)) + EntityEffects",
        ...     datasets.munnell(), n_groups=1, entity="STATE", time="YR",
        ... ).fit(method="soft")
        >>> list(res.long_run().index)
        ['np.log(GSP)[g1]']
        """
        alpha = number("alpha", alpha, 0, 1)
        return derived_table(self._state, long_run(self._state, alpha), alpha, "Long-Run Effects")

    # Groups

    @property
    def search(self) -> SearchReport | None:
        """How often the search reached its best value; None if there was no search."""
        return self._fit.search

    @property
    def classo(self) -> ClassoEstimates | None:
        """The Classifier-Lasso's penalty and penalised estimates; None for other methods."""
        return classo_estimates(self._fit)

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """The instruments' F for each group and endogenous term, classical and clustered by entity; else None.

        With several endogenous terms it is Sanderson and Windmeijer's conditional F.
        """
        return self._fit.first_stage_table()

    @property
    def rho(self) -> float | None:
        """The errors' AR(1) coefficient that the data, or the soft estimator's sorting, was whitened for; or None.

        A sorting by time paths is not whitened, and this is the autocorrelation of its noise.
        """
        fit = self._fit
        if isinstance(fit.sorting, PathSorting):
            return fit.sorting.rho
        return fit.tested.rho if fit.tested.whitens else None

    @property
    def unit_weights(self) -> pd.Series | None:
        """Each unit's weight 1/σ̂² in a weighted fit, the mixture, or the soft estimator's sorting; or None."""
        weights = self._fit.tested.unit_weights
        units = self._fit.metadata.units
        return None if weights is None else pd.Series(weights, index=units.copy(), name="weight", copy=True)

    def diagnostics(self) -> Diagnostics:
        """Test what the fit and its set assume: equal slopes, and errors that are uncorrelated in time and space.

        Returns
        -------
        Diagnostics

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> print(res.diagnostics().table["pvalue"].round(2).to_string())
        hypothesis
        Slopes are equal across all units    0.00
        Slopes are equal within groups       0.96
        No serial correlation                0.67
        Units are uncorrelated               0.00
        """
        findings, cd = diagnose(self._state)
        remarks = with_one_law_checked(self._state).one_law_notes or []
        return Diagnostics(findings, cd, bool(self._fit.metadata.effects.time), remarks)

    def _unit_tables(self) -> UnitTables:
        return own_slope_tables(self._state)

    # Memberships

    @strict_keywords
    def membership_cs(
        self,
        alpha: float = 0.05,
        *,
        critical_values: Literal["mvt", "sns"] = "mvt",
        variance: Literal["hac", "robust", "adjusted"] | None = None,
        kernel: Literal["qs", "parzen"] = "qs",
        bandwidth: Literal["andrews", "as-printed"] | float = "andrews",
        epsilon: float = 0.01,
        units: Sequence[Any] | Any = None,
        simultaneous: bool = True,
        beta: float = 0.0,
        cluster: Literal["entity", "unit"] | None = None,
        target: Literal["true", "nearest"] = "true",
    ) -> MembershipConfidenceSet:
        """The confidence set for group membership.

        After the soft estimator, the mixture or GLS, and with instruments, the defaults are the adjusted variance and
        ``cluster="unit"``. After any other fit they are Dzemski and Okui's procedure. The soft estimator's set is that
        of its sorting.

        Parameters
        ----------
        alpha : float
            The set holds every unit's true group, all at once, with probability 1 − ``alpha``.
        critical_values : {"mvt", "sns"}
            From the multivariate t distribution, or the more conservative Bonferroni bound for self-normalised sums.
        variance : {"hac", "robust", "adjusted"}, optional
            The long-run variance, the variance without serial correlation, or a variance from noise
            alone. ``"adjusted"`` always uses the Bonferroni bound, and is meant to follow a weighted fit.
        kernel : {"qs", "parzen"}
            The kernel of the long-run variance.
        bandwidth : {"andrews", "as-printed"} or float
            Andrews' (1991) rule, the rule as the paper prints it, or a number of periods.
        epsilon : float
            How far the multivariate t's correlations are kept below 1.
        units : sequence, optional
            Cover only these units, chosen in advance. Fewer units give smaller sets.
        simultaneous : bool
            If False, each unit's set holds by itself at level 1 − ``alpha``.
        beta : float
            The level spent on two-step unit selection, below ``alpha`` / 3. 0 turns it off.
        cluster : {"entity", "unit"}, optional
            With ``"unit"``, the entities of a unit may be correlated.
        target : {"true", "nearest"}
            Cover each unit's true group, or the fitted group of least expected squared loss, which exists even
            if slopes vary continuously.

        Returns
        -------
        MembershipConfidenceSet

        References
        ----------
        Dzemski, A. and Okui, R. "Confidence Set for Group Membership". arXiv:1801.00332.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> print(res.membership_cs().to_frame().loc[["Iowa", "Wyoming"]].round(2))
                 group  pvalue  cardinality     set
        state
        Iowa         2    0.06            2  (1, 2)
        Wyoming      2    0.00            1    (2,)
        """
        procedure = procedure_for(
            self._state,
            alpha=alpha,
            critical_values=critical_values,
            variance=variance,
            kernel=kernel,
            bandwidth=bandwidth,
            epsilon=epsilon,
            simultaneous=simultaneous,
            beta=beta,
            cluster=cluster,
            target=target,
        )
        return membership_cs(self._state, procedure, units)

    def reassign(self) -> GroupedPanelResults:
        """This fit's coefficients and time effects, with each unit moved to its group of least squared loss.

        This is the paper's step after the Classifier-Lasso. Standard errors stay those of this fit. After the soft
        estimator, the loss is that of its first step, on which the set rests.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun(), n_groups=2)
        >>> res = model.fit(method="classo", penalty=1.0)
        >>> print(res.reassign().crosstab(res))
                                        Units by Group
        ==============================================================================
               -------------------------------- other --------------------------------
        group                                    1                                   2
        ------------------------------------------------------------------------------
        1                                       39                                   0
        2                                        0                                   9
        ==============================================================================
        [1] Adjusted Rand index: 1.000. It is 1 for the same grouping, and about 0 by
            chance.
        """
        return self.model._results(self._state.reassigned())

    def coverage_check(
        self,
        n_draws: int = 200,
        *,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **cs_options: Any,
    ) -> CoverageStudy:
        """Simulate from this fit, estimate again, and measure the coverage and size of the sets.

        The draws keep the regressors, and resample the residuals with their dependence over time and between
        series. Where the model allows, the truth is the mixture fitted to the data.

        Parameters
        ----------
        n_draws : int
            The number of simulated panels.
        seed, n_jobs, progress
            As in :meth:`GroupedPanelOLS.fit`.
        **cs_options
            The options of :meth:`membership_cs` to check.

        Returns
        -------
        CoverageStudy

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> check = res.coverage_check(n_draws=4, seed=1)  # use hundreds of draws for a paper
        >>> print(check.table["coverage"].to_string())
        method
        this fit    1.0
        """
        return coverage_check(self._state, n_draws, cs_options, seed, n_jobs, progress)

    # Output

    @strict_keywords
    @in_statsmodels_order("slim")
    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        slim: bool = False,
        details: bool = False,
    ) -> Report:
        """The coefficient table, under any cautions, as a statsmodels ``Summary``.

        If the first argument is a name, as in ``summary("Output")``, the arguments are in statsmodels' order:
        ``yname``, ``xname``, ``title``, ``alpha`` and ``slim``.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 − ``alpha``.
        title, yname : str, optional
            Another title, and another name for the outcome.
        xname : sequence of str, optional
            Other names: one for each of ``params``, or for each of the model's ``exog_names``.
        slim : bool
            Shorten the head of the table.
        details : bool
            Add the notes on how the units were sorted, on the search, and on the spread within groups.

        Returns
        -------
        Report

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> print(res.summary().tables[1].as_csv())
        ,coef,std err,t,P>|t|,[0.025,0.975]
        growth[g1],-0.3528,0.0108,-32.515,0.000,-0.3749,-0.3306
        growth[g2],-0.0950,0.0245,-3.881,0.009,-0.1559,-0.0342
        """
        alpha = number("alpha", alpha, 0, 1)
        options = SummaryOptions(alpha, title, yname, xname, flag("slim", slim), flag("details", details))
        return fit_summary(self._completed(), options)

    @strict_keywords
    @in_statsmodels_order("float_format")
    def summary2(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        float_format: str | None = None,
    ) -> Report2:
        """The coefficient table, as a ``summary2.Summary``, whose ``tables`` are DataFrames.

        The arguments are those of :meth:`summary`, and a ``float_format`` such as ``"%.3f"``.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> print(res.summary2().tables[1].iloc[:, :2].round(2))
                    Coef.  Std.Err.
        growth[g1]  -0.35      0.01
        growth[g2]  -0.10      0.02
        """
        options = SummaryOptions(number("alpha", alpha, 0, 1), title, yname, xname)
        return as_summary2(fit_summary, self._completed(), options, float_format)

    @strict_keywords
    def plot_time_effects(self, *, alpha: float = 0.05, ax: Any = None) -> Figure:
        """The time path of each group, or the common one, on the axes ``ax`` or a new figure.

        Paths that have ``time_effects_bse`` get pointwise bands at the level 1 − ``alpha``.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> data = datasets.fertility()
        >>> model = GroupedPanelOLS.from_formula("fertility ~ GroupTimeEffects", data, 3, entity="country", time="year")
        >>> figure = model.fit(method="soft").plot_time_effects()  # figure.savefig("name.pdf") writes it
        """
        if self.time_effects is None:
            raise OptionError("The model has no time effects to plot. Add TimeEffects or GroupTimeEffects.")
        self._fit.metadata.calendar.require_order("A plot over time")
        alpha = number("alpha", alpha, 0, 1)
        errors = self._fit.path_errors
        margins = None if errors is None else self._fit.by_period(stats.t.isf(alpha / 2, errors.df) * errors.bse)
        return plots.time_paths(self.time_effects, self._fit.placed_sizes, margins, alpha, ax)

    @strict_keywords
    def plot_paths(self, term: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Figure:
        """Each group's smooth path with pointwise bands, after ``y ~ bs(year, df=6)`` or ``x:bs(year, df=6)``.

        ``term`` is ``"level"`` or a regressor whose slope varies; by default each gets a panel. Beside effects, a
        level is known only up to a constant, and is drawn around its mean. Under ``GroupTimeEffects`` it draws the
        groups' time paths, as :meth:`plot_time_effects` does.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> data = datasets.fertility()
        >>> model = GroupedPanelOLS.from_formula("fertility ~ bs(year, df=4)", data, 2, entity="country", time="year")
        >>> figure = model.fit(method="kmeans").plot_paths()  # figure.savefig("name.pdf") writes it
        """
        if self._fit.metadata.effects.group_specific and term in (None, "level"):
            return self.plot_time_effects(alpha=alpha, ax=ax)
        alpha = number("alpha", alpha, 0, 1)
        return path_plot(
            smooth_paths(self._state, term, alpha), self._fit.placed_sizes, self.model.endog_names, alpha, ax
        )

    def to_linearmodels(self) -> Any:
        """linearmodels' ``PanelOLS`` results at these memberships, for ``linearmodels.panel.compare``.

        They carry this fit's covariance. After the bootstrap, ``evaluate`` or ``reassign`` they carry
        linearmodels' own, clustered by entity. The coefficients are always those of OLS, so a whitened fit is refused.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun(), n_groups=2)
        >>> res = model.fit(method="kmeans")
        >>> res.to_linearmodels().std_errors.round(2).to_dict()
        {'growth[g1]': 0.01, 'growth[g2]': 0.02}
        """
        return to_panel_ols(self._state)

    # Storage

    @strict_keywords
    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write the results to a file that :func:`gpanel.load` reads; with ``remove_data``, without the rows.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> import io
        >>> from gpanel import load
        >>> res.save(file := io.BytesIO())  # or a path, such as "fit.gpanel"
        >>> load(file).params.round(2).to_dict()
        {'growth[g1]': -0.35, 'growth[g2]': -0.1}
        """
        state = self._completed()
        state = state.without_data() if flag("remove_data", remove_data) else state
        files.save(files.Saved("GroupedPanelOLS", state, self.model.n_groups), fname)

    def remove_data(self) -> None:
        """Drop the rows of the data. Tables, tests and predictions for new data still work; sets do not.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> res.remove_data()
        >>> res.bse.round(2).to_dict()
        {'growth[g1]': 0.01, 'growth[g2]': 0.02}
        """
        self._state = self._completed().without_data()
        self.model = self.model._results(self._state).model

    def _completed(self) -> LinearState:
        """The state, with what a summary shows that is computed from the rows on first use."""
        return with_distributions(with_one_law_checked(with_equal_slopes_tested(self._state)))
