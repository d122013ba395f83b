"""Groups and confidence sets for estimates that any other program has made, unit by unit."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import IO, Any, Literal, NoReturn

import numpy as np
import pandas as pd

from gpanel.exceptions import OptionError, counted, listing, silenced
from gpanel.fitting.checks import check_group_count
from gpanel.fitting.estimators import EstimationOptions
from gpanel.fitting.fit_options import FitKeywords, read_fit_options
from gpanel.fitting.given import EstimatesFit, fit_estimates
from gpanel.fitting.group_number import candidate_counts, group_count
from gpanel.intake.estimate_table import read_estimates, read_results
from gpanel.membership.build import ESTIMATES_ASSUMED, membership_cs
from gpanel.membership.procedure import Procedure
from gpanel.membership.result import MembershipConfidenceSet
from gpanel.mixture.unit_estimates import NORMAL_DF
from gpanel.models.reporting import ReportingResults
from gpanel.models.selection import GroupSelection, selection_of
from gpanel.options import flag, number, strict_keywords
from gpanel.postestimation.claims.homogeneity import homogeneity_by_term
from gpanel.postestimation.claims.sources import with_distributions
from gpanel.postestimation.classification import join_estimates
from gpanel.postestimation.diagnostics.findings import HomogeneityTest
from gpanel.postestimation.unit_tables import UnitTables
from gpanel.regression.kinds import ORDINARY
from gpanel.report.estimates_summary import estimates_summary
from gpanel.report.fit_summary import SummaryOptions, as_summary2
from gpanel.report.paper_table import Estimates
from gpanel.report.result_frame import ResultFrame
from gpanel.report.tables import Report, Report2
from gpanel.storage import files


class GroupedEstimates:
    """Latent groups among estimates that were made separately for each unit, by any estimator.

    Each unit's estimates are taken to be about normal around its group's coefficients, with the precision given, and
    independent of the other units'. The fit is the mixture of :meth:`GroupedPanelOLS.fit`.

    Parameters
    ----------
    params : DataFrame, Series or array
        A row for each unit, and a column for each term.
    bse : DataFrame, Series or array, optional
        Their standard errors. A unit's estimates then count as uncorrelated with each other.
    cov : dict, DataFrame or array, optional
        In place of ``bse``, each unit's covariance matrix: in a dict by unit, stacked in a frame that is indexed by
        unit and term, or as an array of units × terms × terms.
    df : float, Series or dict, optional
        The degrees of freedom behind each unit's variances. By default the variances count as known.
    n_groups : int, optional
        The number of groups. If None, :meth:`fit` selects it.

    Examples
    --------
    >>> import pandas as pd
    >>> from gpanel import GroupedEstimates
    >>> effects = pd.Series([0.1, -0.1, 0.0, 2.1, 1.9, 2.0], index=list("abcdef"), name="effect")
    >>> res = GroupedEstimates(effects, bse=pd.Series(0.1, effects.index)).fit()
    >>> res.membership.tolist()
    [1, 1, 1, 2, 2, 2]
    """

    @strict_keywords
    def __init__(
        self, params: Any, bse: Any = None, *, cov: Any = None, df: Any = None, n_groups: int | None = None
    ) -> None:
        self._table = read_estimates(params, bse, cov, df)
        self.n_groups = n_groups
        self._check_n_groups()

    @classmethod
    @strict_keywords
    def from_results(
        cls, results: Mapping[Any, Any], terms: Sequence[str] | str | None = None, *, n_groups: int | None = None
    ) -> GroupedEstimates:
        """Build the model from each unit's fitted results, with their covariances and degrees of freedom.

        Parameters
        ----------
        results : dict
            From each unit to its results in statsmodels or linearmodels.
        terms : sequence of str, optional
            The coefficients to group the units by. By default all, the intercept included.
        n_groups : int, optional
            The number of groups. If None, :meth:`fit` selects it.

        Returns
        -------
        GroupedEstimates

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> from gpanel import GroupedEstimates, datasets
        >>> portfolios = datasets.french().groupby("portfolio")
        >>> fits = {name: smf.ols("excess ~ market + momentum", rows).fit() for name, rows in portfolios}
        >>> GroupedEstimates.from_results(fits, "momentum").fit().params.round(2).to_dict()
        {'momentum[g1]': -0.75, 'momentum[g2]': -0.07, 'momentum[g3]': 0.39}
        """
        params, cov, df = read_results(results, terms)
        return cls(params, cov=cov, df=df, n_groups=n_groups)

    @strict_keywords
    def fit(
        self, *, n_starts: int | None = None, max_iter: int | None = None, seed: Any = None
    ) -> GroupedEstimatesResults:
        """Estimate the groups' coefficients and each unit's probabilities.

        Parameters
        ----------
        n_starts, max_iter, seed
            As in :meth:`GroupedPanelOLS.fit`.

        Returns
        -------
        GroupedEstimatesResults

        Examples
        --------
        >>> import pandas as pd
        >>> from gpanel import GroupedEstimates
        >>> effects = pd.Series([0.1, -0.1, 0.0, 2.1, 1.9, 2.0], list("abcdef"), name="effect")  # made up
        >>> model = GroupedEstimates(effects, bse=pd.Series(0.1, effects.index))
        >>> res = model.fit()
        >>> res.params.round(2).to_dict()
        {'effect[g1]': 0.0, 'effect[g2]': 2.0}
        """
        self._check_n_groups()
        return self._fit_with(_options(n_starts, max_iter, seed), self.n_groups)

    @strict_keywords
    def select_n_groups(
        self,
        candidates: Iterable[int] | None = None,
        *,
        n_starts: int | None = None,
        max_iter: int | None = None,
        seed: Any = None,
    ) -> GroupSelection:
        """Fit several numbers of groups, by default 1 to 8, and choose one by the BIC.

        Parameters
        ----------
        candidates : iterable of int, optional
            The numbers to try.
        n_starts, max_iter, seed
            As in :meth:`GroupedPanelOLS.fit`.

        Returns
        -------
        GroupSelection

        Examples
        --------
        >>> import pandas as pd
        >>> from gpanel import GroupedEstimates
        >>> effects = pd.Series([0.1, -0.1, 0.0, 2.1, 1.9, 2.0], list("abcdef"), name="effect")  # made up
        >>> model = GroupedEstimates(effects, bse=pd.Series(0.1, effects.index))
        >>> model.select_n_groups().n_groups
        2
        """
        counts = candidate_counts(candidates, len(self._table.units))
        check_group_count(counts[-1], self._table.units, len(self._table.terms))
        options = _options(n_starts, max_iter, seed)
        best = GroupedEstimatesResults(copy.copy(self), fit_estimates(self._table, None, options, counts))
        return selection_of(best, partial(self._fit_with, options))

    def homogeneity_test(self) -> HomogeneityTest:
        """Test that all units have the same true values. If they do, there are no groups to find.

        It joins the tests that :meth:`GroupedEstimatesResults.heterogeneity` gives for each term.

        Returns
        -------
        HomogeneityTest

        Examples
        --------
        >>> import pandas as pd
        >>> from gpanel import GroupedEstimates
        >>> effects = pd.Series([0.1, -0.1, 0.0, 2.1, 1.9, 2.0], list("abcdef"), name="effect")  # made up
        >>> model = GroupedEstimates(effects, bse=pd.Series(0.1, effects.index))
        >>> print(f"p = {model.homogeneity_test().pvalue:.3f}")
        p = 0.000
        """
        with silenced():
            pooled = fit_estimates(self._table, 1, _options(None, None, None))
        return homogeneity_by_term(pooled)

    def _fit_with(self, options: EstimationOptions, n_groups: int | None) -> GroupedEstimatesResults:
        model = copy.copy(self)
        model.n_groups = n_groups
        return GroupedEstimatesResults(model, fit_estimates(self._table, n_groups, options))

    @property
    def endog_names(self) -> str:
        """What the tables of other packages call the outcome."""
        return "estimates"

    @property
    def exog_names(self) -> list[str]:
        """The names of the terms."""
        return list(self._table.terms)

    def __repr__(self) -> str:
        units = counted(len(self._table.units), "unit")
        return f"<GroupedEstimates of {listing(self.exog_names)}: n_groups={self.n_groups}, {units}>"

    def _check_n_groups(self) -> None:
        if self.n_groups is not None:
            check_group_count(group_count(self.n_groups), self._table.units, len(self._table.terms))

    @classmethod
    def _from_file(cls, state: Any, n_groups: int | None) -> GroupedEstimatesResults:
        model = cls.__new__(cls)
        model._table = state.fit.table
        model.n_groups = n_groups
        return GroupedEstimatesResults(model, state)


def _options(n_starts: int | None, max_iter: int | None, seed: Any) -> EstimationOptions:
    keywords = FitKeywords(method="mixture", n_starts=n_starts, max_iter=max_iter, seed=seed)
    return read_fit_options(keywords, ORDINARY).estimation


class GroupedEstimatesResults(ReportingResults):
    """A fitted :class:`GroupedEstimates`. A group's coefficient is named like ``slope[g1]``."""

    @property
    def nobs(self) -> int:
        """The number of units."""
        return len(self._fit.units)

    @property
    def bic(self) -> float:
        """The criterion that chooses the number of groups. The least value wins."""
        return self._fit.mixture.bic

    @strict_keywords
    def membership_cs(
        self,
        alpha: float = 0.05,
        *,
        units: Sequence[Any] | Any = None,
        simultaneous: bool = True,
        target: Literal["true", "nearest"] = "true",
    ) -> MembershipConfidenceSet:
        """The confidence set for group membership. It allows for a spread, and for the error in the centres.

        Parameters
        ----------
        alpha : float
            The set holds every unit's true group, all at once, with probability 1 − ``alpha``.
        units : sequence, optional
            Cover only these units, chosen in advance. Fewer units give smaller sets.
        simultaneous : bool
            If False, each unit's set holds by itself at level 1 − ``alpha``.
        target : {"true", "nearest"}
            Cover each unit's true group, or the fitted group that is nearest to the unit's true values, in its own
            standard errors. That one exists even if the values vary continuously.

        Returns
        -------
        MembershipConfidenceSet

        Examples
        --------
        >>> import pandas as pd
        >>> from gpanel import GroupedEstimates
        >>> effects = pd.Series([0.1, -0.1, 0.0, 2.1, 1.9, 2.0], list("abcdef"), name="effect")  # made up
        >>> model = GroupedEstimates(effects, bse=pd.Series(0.1, effects.index))
        >>> res = model.fit()
        >>> res.membership_cs().sets.to_dict()
        {'a': (1,), 'b': (1,), 'c': (1,), 'd': (2,), 'e': (2,), 'f': (2,)}
        """
        procedure = Procedure(alpha, "sns", "adjusted", bandwidth=0.0, simultaneous=simultaneous, target=target)
        return membership_cs(self._state, procedure, units)

    @strict_keywords
    def classify(self, params: Any, bse: Any = None, *, cov: Any = None, df: Any = None) -> ResultFrame:
        """The probabilities of the groups for units that were not in the fit. The groups stay as they are.

        Parameters
        ----------
        params, bse, cov, df
            The new units' estimates and their precision, as in :class:`GroupedEstimates`.

        Returns
        -------
        ResultFrame
            Units × groups, as ``membership_probabilities`` is.

        Examples
        --------
        >>> import pandas as pd
        >>> from gpanel import GroupedEstimates
        >>> effects = pd.Series([0.1, -0.1, 0.0, 2.1, 1.9, 2.0], list("abcdef"), name="effect")  # made up
        >>> model = GroupedEstimates(effects, bse=pd.Series(0.1, effects.index))
        >>> res = model.fit()
        >>> new = pd.Series({"g": 1.8}, name="effect")
        >>> print(res.classify(new, bse=pd.Series(0.2, new.index)).round(2))
        group    1    2
        unit
        g      0.0  1.0
        """
        new = read_estimates(params, bse, cov, df)
        joined = join_estimates(self._fit.table, new, self._fit.sorting.given.moderated)
        return self._classified(joined, new.units, np.ones(len(new.units), dtype=bool))

    def long_run(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refused, since estimates do not say which term is a lagged outcome. Use ``delta_method``."""
        raise OptionError("long_run() needs a panel's formula, which estimates lack. Use delta_method().")

    def plot_event_study(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refused, since estimates have no categorical terms. Use ``plot_coefficients``."""
        raise OptionError("plot_event_study() needs a panel's formula, which estimates lack. Use plot_coefficients().")

    def plot_groups(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refused, since estimates have no periods. Use ``describe_groups``."""
        raise OptionError("plot_groups() needs a panel's periods, which estimates lack. Use describe_groups().")

    @strict_keywords
    def summary(self, alpha: float = 0.05, *, title: str | None = None, details: bool = False) -> Report:
        """The coefficient table, as a statsmodels ``Summary``. See :meth:`GroupedPanelResults.summary`.

        Examples
        --------
        >>> import pandas as pd
        >>> from gpanel import GroupedEstimates
        >>> effects = pd.Series([0.1, -0.1, 0.0, 2.1, 1.9, 2.0], list("abcdef"), name="effect")  # made up
        >>> model = GroupedEstimates(effects, bse=pd.Series(0.1, effects.index))
        >>> res = model.fit()
        >>> print(res.summary().tables[1].as_csv())
        ,coef,std err,t,P>|t|,[0.025,0.975]
        effect[g1],0.0000,0.0713,0.000,1.000,-0.3068,0.3068
        effect[g2],2.0000,0.0713,28.046,0.001,1.6932,2.3068
        """
        options = SummaryOptions(number("alpha", alpha, 0, 1), title, details=flag("details", details))
        return estimates_summary(with_distributions(self._state), options, ESTIMATES_ASSUMED)

    @strict_keywords
    def summary2(self, alpha: float = 0.05, *, title: str | None = None, float_format: str | None = None) -> Report2:
        """The coefficient table, with DataFrames as its ``tables``. See :meth:`GroupedPanelResults.summary2`.

        Examples
        --------
        >>> import pandas as pd
        >>> from gpanel import GroupedEstimates
        >>> effects = pd.Series([0.1, -0.1, 0.0, 2.1, 1.9, 2.0], list("abcdef"), name="effect")  # made up
        >>> model = GroupedEstimates(effects, bse=pd.Series(0.1, effects.index))
        >>> res = model.fit()
        >>> print(res.summary2().tables[1].iloc[:, :2].round(2))
                    Coef.  Std.Err.
        effect[g1]    0.0      0.07
        effect[g2]    2.0      0.07
        """
        options = SummaryOptions(number("alpha", alpha, 0, 1), title)
        return as_summary2(partial(estimates_summary, assumed=ESTIMATES_ASSUMED), self._state, options, float_format)

    @strict_keywords
    def save(self, fname: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the results, with the units' estimates, to a file that :func:`gpanel.load` reads.

        Examples
        --------
        >>> import pandas as pd
        >>> from gpanel import GroupedEstimates
        >>> effects = pd.Series([0.1, -0.1, 0.0, 2.1, 1.9, 2.0], list("abcdef"), name="effect")  # made up
        >>> model = GroupedEstimates(effects, bse=pd.Series(0.1, effects.index))
        >>> res = model.fit()
        >>> import io
        >>> from gpanel import load
        >>> res.save(file := io.BytesIO())  # or a path, such as "fit.gpanel"
        >>> load(file).params.round(2).to_dict()
        {'effect[g1]': 0.0, 'effect[g2]': 2.0}
        """
        files.save(files.Saved("GroupedEstimates", self._state, self.model.n_groups), fname)

    @property
    def _fit(self) -> EstimatesFit:
        assert isinstance(self._state.fit, EstimatesFit)
        return self._state.fit

    def _pooled(self) -> Estimates:
        with silenced():
            one = fit_estimates(self._fit.table, 1, self._fit.options)
        return Estimates(*(pd.Series(each, one.fit.slope_terms) for each in (one.fit.params, one.bse, one.pvalues)))

    def _unit_tables(self) -> UnitTables:
        table = self._fit.table
        params = pd.DataFrame(table.params, table.units.copy(), table.terms.copy(), copy=True)
        return UnitTables(params, lambda: (table.bse, np.minimum(table.df, NORMAL_DF)))
