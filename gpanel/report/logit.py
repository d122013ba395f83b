"""The logit of the latent group, as users see it."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from gpanel.exceptions import show
from gpanel.options import number, strict_keywords
from gpanel.postestimation.characteristics import Explanation
from gpanel.report.result_frame import averaged_note, unplaced_note
from gpanel.report.tables import Report, SafeTable, estimates_table

_LATENT = (
    "The group is treated as unobserved, by the two-step method of Bakk and Kuha (2018). Standard errors include the "
    "doubt about each unit's group, and the error in the groups' own coefficients."
)


class MembershipLogit:
    """A multinomial logit of the group on the units' characteristics, laid out as statsmodels' ``MNLogit``.

    A coefficient is the change in the log odds of its column's group, against the first group, when its term rises by
    one. Tests and intervals use the normal distribution.
    """

    def __init__(self, explanation: Explanation, averaged: list[str]) -> None:
        self._explanation = explanation
        self._averaged = averaged

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, as terms × all groups but the first; NaN where one is infinite."""
        return self._explanation.params.copy()

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of ``params``."""
        params = self.params
        errors = np.sqrt(np.diag(self._explanation.covariance)).reshape(params.T.shape).T
        return pd.DataFrame(errors, params.index, params.columns)

    @property
    def tvalues(self) -> pd.DataFrame:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values."""
        return 2 * self.tvalues.abs().apply(stats.norm.sf)

    @property
    def nobs(self) -> int:
        """The number of units in the logit."""
        return self._explanation.n_units

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients, indexed by group and term."""
        index = self._stacked(self.params).index
        return pd.DataFrame(self._explanation.covariance, index, index, copy=True)

    @strict_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at level 1 − ``alpha``, in the columns ``lower`` and ``upper``, indexed by group and term."""
        margins = stats.norm.isf(number("alpha", alpha, 0, 1) / 2) * self.bse
        return pd.DataFrame(
            {"lower": self._stacked(self.params - margins), "upper": self._stacked(self.params + margins)}
        )

    @strict_keywords
    def summary(self, alpha: float = 0.05) -> Report:
        """The coefficient table, which prints as text, HTML, LaTeX and CSV."""
        found = self._explanation
        intervals = self.conf_int(alpha)
        columns = [*map(self._stacked, (self.params, self.bse, self.tvalues, self.pvalues)), *intervals.to_numpy().T]
        names = [f"{term}[g{group}]" for group, term in intervals.index]
        n_terms = len(found.params)
        table = estimates_table(names, columns, alpha, "z", range(n_terms, len(names), n_terms))
        notes = [
            f"Coefficients are log odds against group {show(found.base)}, from {found.n_units:,} units.",
            _LATENT if found.is_latent else "",
            averaged_note(self._averaged),
            unplaced_note(found.n_unplaced),
        ]
        return Report("Multinomial Logit of the Group", [SafeTable(table)], list(filter(None, notes)))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @staticmethod
    def _stacked(table: pd.DataFrame) -> pd.Series:
        index = pd.MultiIndex.from_product([table.columns, table.index], names=["group", "term"])
        return pd.Series(table.to_numpy().T.ravel(), index)
