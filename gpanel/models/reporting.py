"""The tables that follow the groups, for the results of every model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Ints
from gpanel.exceptions import DataError, OptionError
from gpanel.intake.formula.scope import caller_namespace
from gpanel.models.results import GroupedResults
from gpanel.models.unit_results import UnitResults
from gpanel.options import number, seed_value, strict_keywords
from gpanel.postestimation import characteristics, derived
from gpanel.postestimation import characteristics as agreement
from gpanel.postestimation.claims.sources import with_distributions
from gpanel.postestimation.classification import classify
from gpanel.postestimation.group_means import compare_groups
from gpanel.postestimation.number_of_groups import tests_of_groups
from gpanel.report import result_frame as group_tables
from gpanel.report.logit import MembershipLogit
from gpanel.report.paper_table import Estimates, TableOptions, paper_table
from gpanel.report.result_frame import Crosstab, ResultFrame, titled
from gpanel.report.tables import Report
from gpanel.report.unit_summary import average_table
from gpanel.tuning import NULL_DRAWS


class ReportingResults(UnitResults):
    """Who is in each group, and functions of the coefficients."""

    @strict_keywords
    def table(
        self,
        labels: Mapping[Any, str] | None = None,
        decimals: int = 3,
        stars: bool = False,
        notes: str | Sequence[str] | bool | None = None,
    ) -> Report:
        """The table for a paper: terms in rows, groups in columns, and the pooled estimate beside them.

        Standard errors are in parentheses. The last rows count each group's units, and those that the 95% set pins to
        it. Groups with time paths also show those, at up to twelve dates.

        Parameters
        ----------
        labels : dict, optional
            What to print for any of the terms, the groups, the outcome and the name of the units.
        decimals : int
            Of the estimates and their standard errors.
        stars : bool
            Mark the coefficients that differ from 0 at the 10%, 5% and 1% levels.
        notes : str, list of str or False, optional
            Your own notes, in place of those that describe the fit. False leaves them out.

        Returns
        -------
        Report
            It has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``, and a ``title`` that you can change.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> print(res.table({"growth": "Output growth", "state": "States"}, decimals=2, notes=False))
                                  Estimates by group: change
        ==============================================================================
                                   Pooled               Group 1               Group 2
        ------------------------------------------------------------------------------
        Output growth               −0.28                 −0.35                 −0.10
                                    (0.02)                (0.01)                (0.02)
        <BLANKLINE>
        States                         48                    39                     9
        Pinned at 95%                                         9                     4
        ==============================================================================
        """
        options = TableOptions.read(labels, decimals, stars, notes)
        pooled = self._pooled() if self.n_groups > 1 and self._fit.names else None
        return paper_table(self._state, pooled, self._pinned_counts(), options)

    def _pooled(self) -> Estimates | None:
        raise NotImplementedError

    def _pinned_counts(self) -> Ints | None:
        """None if there is nothing to pin, or the set needs rows that are gone."""
        fit = self._fit
        if fit.n_groups == 1 or fit.options.method == "membership" or fit.is_borrowed:
            return None
        try:
            pinned = self.membership_cs().pinned.to_numpy()
        except DataError:
            return None
        return np.bincount(fit.labels[pinned], minlength=fit.n_groups)

    @strict_keywords
    def test_n_groups(self, *, seed: Any = None, progress: bool | None = None) -> ResultFrame:
        """Test each number of groups against one more, by a bootstrap of the likelihood ratio.

        Slopes may also vary within groups under both hypotheses. So the first row tests whether there are groups at
        all, against one normal distribution of slopes. It needs a fit with probabilities.

        Parameters
        ----------
        seed, progress
            As in :meth:`GroupedPanelOLS.fit`.

        Returns
        -------
        ResultFrame
            A row for each number of groups, up to one more than the fit's, with the ``statistic`` and its ``pvalue``.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> res = GroupedPanelOLS.from_formula(
        ...     "diff(UNEMP) ~ diff(100 * np.log(GSP)) + EntityEffects", datasets.munnell(), entity="STATE", time="YR"
        ... ).fit(method="soft")
        >>> (res.test_n_groups()["pvalue"] < 0.05).to_dict()
        {1: True, 2: False, 3: False}
        """
        table = tests_of_groups(self._fit, seed_value(seed), progress)
        note = (
            "Each row tests its number of groups against one more, and a small p-value speaks for more. Both have a "
            f"normal spread within groups. The p-values rest on up to {NULL_DRAWS} draws, so the least is "
            f"{1 / (NULL_DRAWS + 1):g}."
        )
        return titled(table, "Tests of the Number of Groups", [note])

    # Who is in each group

    @strict_keywords
    def describe_groups(self, columns: Sequence[str] | str, data: Any = None) -> ResultFrame:
        """The groups' sizes, and their means of some characteristics of the units.

        Units count by their probabilities where the fit has them. Those that the data cannot place are left out.

        Parameters
        ----------
        columns : str or sequence of str
            Names of columns, or expressions such as ``"np.log(income)"``. A categorical one gives each level's share.
        data : DataFrame, optional
            A table that names the units in a column or in its index. By default it is the rows of the fit. A unit with
            several rows enters with its mean.

        Returns
        -------
        ResultFrame
            A column for each group. Its rows are ``("units", "count")``, and then each characteristic's ``"mean"``
            and ``"std_err"``.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> print(res.describe_groups("capital").round(1))
        group                  1     2
        variable statistic
        units    count      39.6   8.4
        capital  mean       34.2  62.0
                 std_err     1.6   9.7
        """
        rows = characteristics.unit_rows(self._state, data, "describe_groups()")
        values = rows.variables(columns, caller_namespace(0))
        return group_tables.description_table(self._fit, characteristics.group_means(self._fit, values), values)

    @strict_keywords
    def compare_groups(self, columns: Sequence[str] | str, data: Any = None, alpha: float = 0.05) -> ResultFrame:
        """Each group's mean of other variables, corrected for the units that are in the wrong group, and its share.

        The plain means of :meth:`describe_groups` are too close together where memberships are in doubt. These come
        from a regression of each variable on the probabilities. That assumes that the variable is unrelated to a
        unit's estimates within a group, so it does not suit the model's own outcome. It needs a fit with
        probabilities. If you gave each unit's group in ``membership=``, these are the plain means.

        Parameters
        ----------
        columns, data
            As in :meth:`describe_groups`.
        alpha : float
            Intervals have the level 1 − ``alpha``.

        Returns
        -------
        ResultFrame
            A row for each variable and group, with its ``estimate``, ``std_err``, ``lower`` and ``upper``, and the
            ``pvalue`` of equal means in all groups. The last variable, ``"share"``, is the groups' share of the units.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> print(res.compare_groups("capital")[["estimate", "std_err"]].round(1))
                        estimate  std_err
        variable group
        capital  1          33.6      1.6
                 2          64.8     10.6
        share    1           0.8      0.1
                 2           0.2      0.1
        """
        alpha = number("alpha", alpha, 0, 1)
        values = characteristics.unit_rows(self._state, data, "compare_groups()").variables(
            columns, caller_namespace(0)
        )
        return group_tables.group_comparison_table(self._fit, compare_groups(self._fit, values, alpha), values, alpha)

    @strict_keywords
    def explain_membership(self, formula: str, data: Any = None) -> MembershipLogit:
        """A multinomial logit of the latent group on characteristics of the units.

        A logit of the estimated groups is biased towards 0, since some units are in the wrong one. This holds each
        unit's likelihood of each group fixed, and lets the groups' shares depend on the characteristics. It needs a fit
        with probabilities. After ``fit(membership=)`` the groups are known, and it is the ordinary logit.

        Parameters
        ----------
        formula : str
            The right side of a formula, such as ``"south + np.log(income)"``.
        data : DataFrame, optional
            A table that names the units in a column or in its index. By default it is the rows of the fit. A unit with
            several rows enters with its mean of each term.

        Returns
        -------
        MembershipLogit

        References
        ----------
        Bakk, Z. and Kuha, J. (2018). "Two-Step Estimation of Models Between Latent Classes and External Variables".
        Psychometrika 83.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> res = GroupedPanelOLS.from_formula(
        ...     "diff(UNEMP) ~ diff(100 * np.log(GSP)) + EntityEffects", datasets.munnell(), entity="STATE", time="YR"
        ... ).fit(method="soft")
        >>> list(res.explain_membership("np.log(PC / EMP)").params.index)
        ['Intercept', 'np.log(PC / EMP)']
        """
        rows = characteristics.unit_rows(self._state, data, "explain_membership()")
        design = rows.design(formula, caller_namespace(0))
        return MembershipLogit(characteristics.explain(self._fit, design), design.averaged)

    @strict_keywords
    def crosstab(self, other: Any) -> Crosstab:
        """Count the units in each pair of a group of this fit and a group of another grouping.

        Parameters
        ----------
        other : results, Series or dict
            Another fit, or each unit's label, such as its region. Only the units that both can place are counted.

        Returns
        -------
        Crosstab
            This fit's groups are its rows. Its ``adjusted_rand_index`` measures how far the two agree.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> is_rich = datasets.okun().groupby("state")["capital"].mean() > 50
        >>> print(res.crosstab(is_rich.rename("capital above 50")))
                                        Units by Group
        ==============================================================================
               --------------------------- capital above 50 --------------------------
        group                              False                                  True
        ------------------------------------------------------------------------------
        1                                     35                                     4
        2                                      5                                     4
        ==============================================================================
        [1] Adjusted Rand index: 0.256. It is 1 for the same grouping, and about 0 by
            chance.
        """
        if isinstance(other, GroupedResults):
            counts = agreement.cross_fits(self._fit, other._fit)
        else:
            counts = agreement.cross_counts(self._fit, other)
        return group_tables.crosstab_table(counts, len(self._fit.units))

    def _classified(self, rows: Any, units: pd.Index, usable: Bools) -> ResultFrame:
        return titled(classify(self._fit, rows, units, usable), "Probabilities of the Groups")

    # Functions of the coefficients

    @strict_keywords
    def average_params(self, alpha: float = 0.05) -> ResultFrame:
        """Each slope averaged over the units that inform it, followed by any common coefficients.

        Every unit counts once, whereas a pooled regression favours those whose regressor varies most. A unit informs
        a slope if its regressor varies in it. The standard error includes the error in the groups' shares. If the fit
        found a ``spread`` within groups, their coefficients favour such units too, and the result is the mean of
        :meth:`heterogeneity` instead.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 − ``alpha``.

        Returns
        -------
        ResultFrame
            A row for each term, with its ``estimate``, ``std_err``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> print(res.average_params().round(2))
                estimate  std_err  lower  upper
        growth     -0.31     0.02  -0.34  -0.27
        """
        alpha = number("alpha", alpha, 0, 1)
        return average_table(with_distributions(self._state), alpha)

    @strict_keywords
    def delta_method(self, function: Callable[[pd.Series], Any], alpha: float = 0.05) -> ResultFrame:
        """Any smooth function of the coefficients, with a standard error from its numerical derivatives.

        Parameters
        ----------
        function : callable
            It takes a Series like ``params``, and returns a number, or a list, dict or Series of numbers.
        alpha : float
            Intervals have the level 1 − ``alpha``.

        Returns
        -------
        ResultFrame
            A row for each number, with its ``estimate``, ``std_err``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> res = GroupedPanelOLS.from_formula(
        ...     "excess ~ market + momentum + EntityEffects", datasets.french(), 3, entity="portfolio", time="month"
        ... ).fit(method="soft")
        >>> list(res.delta_method(lambda b: {"ratio": b["momentum[g2]"] / b["market[g2]"]}).index)
        ['ratio']
        """
        alpha = number("alpha", alpha, 0, 1)
        found = derived.delta_method(self._state, function)
        return group_tables.derived_table(self._state, found, alpha, "Functions of the Coefficients")

    @property
    def shrunk_params(self) -> ResultFrame:
        """Each unit's posterior mean slopes, as units × terms. It needs the soft estimator or the mixture.

        A unit's own slopes are pulled towards its groups' coefficients: the more so the noisier they are, and all the
        way if the ``spread`` is 0. An outlier keeps its own.
        """
        fit = self._fit
        if fit.mixture is not None and not fit.has_spread_model:
            raise OptionError(
                "shrunk_params needs each unit's own slopes, and under GroupTimeEffects a unit has none. Use "
                "membership_probabilities @ group_params."
            )
        fit.options.regression.require("shrunk_params")
        mixture = fit.require_units("shrunk_params")
        assert mixture.units is not None
        slopes = self.group_params
        means = mixture.units.posterior_means(
            slopes.to_numpy(), mixture.probabilities, mixture.outliers, fit.has_relative_intercept
        )
        return titled(pd.DataFrame(means, fit.units.copy(), slopes.columns), "Shrunk Slopes")

    @property
    def bootstrap_params(self) -> ResultFrame:
        """The coefficients in each draw of ``cov_type="bootstrap"`` that determined them all, as draws × ``params``."""
        draws = self._state.covariance.draws if self.cov_type == "bootstrap" else None
        if draws is None:
            raise OptionError(
                "bootstrap_params needs a linear model that was fitted with cov_type='bootstrap', by gpanel 0.3.0 or "
                "later."
            )
        index = pd.Index(np.arange(len(draws)), name="draw")
        return titled(pd.DataFrame(draws[:, self._fit.shown], index, self._fit.names), "Bootstrap Draws")
