"""Claims about units that need no groups, for the results of every model."""

from __future__ import annotations

from typing import Any

from gpanel.intake.formula.scope import caller_namespace
from gpanel.models.results import GroupedResults
from gpanel.options import flag, number, strict_keywords
from gpanel.postestimation.characteristics import unit_rows
from gpanel.postestimation.claims.sources import distributions, slopes_of
from gpanel.report.result_frame import ResultFrame
from gpanel.report.slope_regression import SlopeRegression
from gpanel.report.unit_comparison import UnitComparison
from gpanel.report.unit_summary import assumption_notes, heterogeneity_table


class UnitResults(GroupedResults):
    """They rest on each unit's own slopes, so they hold whether or not slopes form groups."""

    @strict_keywords
    def compare_units(
        self, term: str | None = None, alpha: float = 0.05, *, simultaneous: bool = True
    ) -> UnitComparison:
        """Intervals and ranks for each unit's own slope, which say who is surely above a value, or above whom.

        A linear model's slopes are those of your regression with a slope for every unit, corrected for the bias of a
        lagged outcome. Their errors allow for serial correlation, for the error in common terms and effects, and for
        shocks that units share. A binary or count model inverts each unit's likelihood.

        Parameters
        ----------
        term : str, optional
            A group-specific term. It may be left out if there is one besides the intercept.
        alpha : float
            One minus the confidence level.
        simultaneous : bool
            If False, each unit's interval and rank hold by themselves, and not for all units at once.

        Returns
        -------
        UnitComparison

        References
        ----------
        Mogstad, M., Romano, J. P., Shaikh, A. M. and Wilhelm, D. (2024). "Inference for Ranks with Applications to
        Mobility across Neighbourhoods and Academic Achievement across Countries". Review of Economic Studies 91.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> res = GroupedPanelOLS.from_formula(
        ...     "excess ~ market + EntityEffects", datasets.french(), n_groups=1, entity="portfolio", time="month"
        ... ).fit(method="soft")
        >>> list(res.compare_units("market").bottom(1).surely)
        ['Utils']
        """
        alpha = number("alpha", alpha, 0, 1)
        slopes = slopes_of(self._state, term, "compare_units()")
        return UnitComparison(slopes, alpha, flag("simultaneous", simultaneous), assumption_notes(self._state))

    @strict_keywords
    def heterogeneity(self, alpha: float = 0.05) -> ResultFrame:
        """The mean and the standard deviation of the units' true slopes, between and within groups together.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 − ``alpha``.

        Returns
        -------
        ResultFrame
            A row for each term. ``mean`` counts each unit once, as in Pesaran and Smith's mean group, and has its
            ``std_err``, ``lower`` and ``upper``. ``spread`` is the standard deviation net of estimation error, between
            ``spread_lower`` and ``spread_upper``; the last is the most that the data could have missed. ``pvalue`` is
            for the hypothesis that all slopes are equal.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> res = GroupedPanelOLS.from_formula(
        ...     "excess ~ market + EntityEffects", datasets.french(), n_groups=1, entity="portfolio", time="month"
        ... ).fit(method="soft")
        >>> res.heterogeneity().loc["market", ["mean", "spread"]].round(2).tolist()
        [1.04, 0.19]
        """
        alpha = number("alpha", alpha, 0, 1)
        return heterogeneity_table(self._state, distributions(self._state, alpha, "heterogeneity()"), alpha)

    @strict_keywords
    def explain_slopes(self, formula: str, data: Any = None, *, term: str | None = None) -> SlopeRegression:
        """A regression of the units' true slopes on their characteristics, which allows for the slopes' errors.

        Parameters
        ----------
        formula : str
            The right side of a formula, such as ``"south + np.log(income)"``.
        data : DataFrame, optional
            A table that names the units in a column or in its index. By default it is the rows of the fit. A unit with
            several rows enters with its mean of each term.
        term : str, optional
            Whose slopes to explain. It may be left out if there is one besides the intercept.

        Returns
        -------
        SlopeRegression

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> res = GroupedPanelOLS.from_formula(
        ...     "diff(UNEMP) ~ diff(100 * np.log(GSP)) + EntityEffects", datasets.munnell(), entity="STATE", time="YR"
        ... ).fit(method="soft")
        >>> res.explain_slopes("np.log(PC / EMP)").params.round(2).to_dict()
        {'Intercept': -0.99, 'np.log(PC / EMP)': 0.19}
        """
        design = unit_rows(self._state, data, "explain_slopes()").design(formula, caller_namespace(0))
        slopes = slopes_of(self._state, term, "explain_slopes()", design.table.notna().all(axis=1).to_numpy())
        return SlopeRegression(slopes, design, assumption_notes(self._state))
