"""The model of estimates that were made unit by unit."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from gpanel.estimates.results import GroupedEstimatesResults
from gpanel.exceptions import counted, listing
from gpanel.fitting.checks import check_group_count
from gpanel.fitting.fit_options import FitKeywords, read_fit_options
from gpanel.fitting.given import fit_estimates
from gpanel.fitting.group_number import group_count
from gpanel.intake.estimates import read_estimates, read_results
from gpanel.linear.kinds import ORDINARY
from gpanel.options import strict_keywords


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
        """
        self._check_n_groups()
        keywords = FitKeywords(method="mixture", n_starts=n_starts, max_iter=max_iter, seed=seed)
        options = read_fit_options(keywords, ORDINARY).estimation
        return GroupedEstimatesResults(copy.copy(self), fit_estimates(self._table, self.n_groups, options))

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
