"""The results of grouping estimates."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import IO, Any, NoReturn

import numpy as np
import pandas as pd

from gpanel.base.reporting import ReportingResults
from gpanel.exceptions import OptionError
from gpanel.fitting.given import EstimatesFit
from gpanel.intake.estimates import read_estimates
from gpanel.membership.build import ESTIMATES_ASSUMED, membership_cs
from gpanel.membership.procedure import Procedure
from gpanel.membership.result import MembershipConfidenceSet
from gpanel.mixture.estimates import NORMAL_DF
from gpanel.options import number, strict_keywords
from gpanel.postestimation.classification import join_estimates
from gpanel.postestimation.unit_tables import UnitTables
from gpanel.report import fit_summary, render
from gpanel.report.mixture_notes import mixture_notes
from gpanel.report.result_frame import ResultFrame
from gpanel.report.tables import Report, facts_table
from gpanel.storage import files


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
        self, alpha: float = 0.05, *, units: Sequence[Any] | Any = None, simultaneous: bool = True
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

        Returns
        -------
        MembershipConfidenceSet
        """
        procedure = Procedure(alpha, "sns", "adjusted", bandwidth=0.0, simultaneous=simultaneous)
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
        """
        new = read_estimates(params, bse, cov, df)
        return self._classified(join_estimates(self._fit.table, new), new.units, np.ones(len(new.units), dtype=bool))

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
    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Report:
        """The coefficient table, with intervals at level 1 − ``alpha``, as a statsmodels ``Summary``."""
        state = self._state
        fit = self._fit
        left = [("Method", fit.options.estimator.label), ("Groups", fit.n_groups), ("Units", f"{self.nobs:,}")]
        right = [("Parameters", fit.mixture.n_parameters), ("BIC", render.number(self.bic))]
        notes = [fit_summary.sizes_note(fit), fit_summary.inference_note(state), ESTIMATES_ASSUMED]
        notes += fit_summary.selection_notes(state) + mixture_notes(fit)
        tables = [
            facts_table(left, right),
            fit_summary.coefficient_table(state, number("alpha", alpha, 0, 1), fit.names),
        ]
        return Report(title or "Grouped Estimates", tables, notes)

    @strict_keywords
    def save(self, fname: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the results, with the units' estimates, to a file that :func:`gpanel.load` reads."""
        files.save(files.Saved("GroupedEstimates", self._state, self.model.n_groups), fname)

    @property
    def _fit(self) -> EstimatesFit:
        assert isinstance(self._state.fit, EstimatesFit)
        return self._state.fit

    def _unit_tables(self) -> UnitTables:
        table = self._fit.table
        params = pd.DataFrame(table.params, table.units.copy(), table.terms.copy(), copy=True)
        return UnitTables(params, lambda: (table.bse, np.minimum(table.df, NORMAL_DF)))
