"""Average marginal effects, as users see them."""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.wrapper import ResultsWrapper

from gpanel._typing import Floats
from gpanel.options import number
from gpanel.report.tables import Report, SafeTable, estimates_table

_NOTE = (
    "Each effect is the mean over a group's rows, with units counted by their probabilities. Entities whose outcome "
    "never varies count, with an effect of 0. Standard errors are from the delta method, with the fit's kind of "
    "covariance."
)
_COLUMNS = ["dy/dx", "Std. Err.", "t", "Pr(>|t|)", "Conf. Int. Low", "Conf. Int. Hi."]


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects(ResultsWrapper):
    """The average marginal effects of each group, named like the coefficients.

    Packages that make regression tables take it as they take a fit.

    Attributes
    ----------
    margeff, margeff_se : Series
        The effects and their standard errors.
    df : array
        The degrees of freedom of their tests.
    outcome, nobs
        The fit's outcome, and its number of rows.
    """

    margeff: pd.Series
    margeff_se: pd.Series
    df: Floats
    outcome: str = "y"
    nobs: int | None = None

    # stargazer recognises results by the base class. Nothing is wrapped, so its forwarding is switched off.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    @property
    def params(self) -> pd.Series:
        """Another name for ``margeff``."""
        return self.margeff

    @property
    def bse(self) -> pd.Series:
        """Another name for ``margeff_se``."""
        return self.margeff_se

    @property
    def model(self) -> SimpleNamespace:
        """The names that table packages read from a model."""
        names = list(self.margeff.index)
        data = SimpleNamespace(param_names=names, xnames=names, ynames=self.outcome)
        return SimpleNamespace(endog_names=self.outcome, exog_names=names, data=data)

    @property
    def tvalues(self) -> pd.Series:
        """The effects over their standard errors."""
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return pd.Series(2 * stats.t.sf(np.abs(self.tvalues), self.df), self.margeff.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals at level 1 − ``alpha``, in columns 0 and 1."""
        margin = stats.t.isf(number("alpha", alpha, 0, 1) / 2, self.df) * self.margeff_se
        return pd.DataFrame({0: self.margeff - margin, 1: self.margeff + margin})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their standard errors, tests and intervals, as a DataFrame."""
        parts = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.concat(parts, axis=1).set_axis(_COLUMNS, axis=1)

    def summary(self, alpha: float = 0.05) -> Report:
        """The table of the effects, which prints as text, HTML and LaTeX."""
        columns = self.summary_frame(alpha).to_numpy().T
        table = estimates_table(list(self.margeff.index), list(columns), alpha, "t", first="dy/dx")
        return Report("Average Marginal Effects", [SafeTable(table)], [_NOTE])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
