"""The regression of the units' true slopes on their characteristics, as users see it."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from gpanel.exceptions import DataError, counted, listing
from gpanel.intake.characteristics import UnitValues
from gpanel.options import number, strict_keywords
from gpanel.postestimation.claims.population import regress
from gpanel.postestimation.claims.sources import TermSlopes
from gpanel.report import render
from gpanel.report.result_frame import averaged_note
from gpanel.report.tables import Report, SafeTable, estimates_table, facts_table

_COLLINEAR = 1e-7  # the share of a column's length that the earlier ones leave


class SlopeRegression:
    """A meta-regression of the units' slopes. See :meth:`GroupedPanelResults.explain_slopes`.

    A coefficient is the change in a unit's expected slope when its term rises by one.

    Attributes
    ----------
    term : str
        The regressor whose slopes are explained.
    nobs : int
        The number of units.
    spread : float
        The standard deviation of the true slopes that the characteristics leave unexplained.
    """

    def __init__(self, slopes: TermSlopes, design: UnitValues, remarks: list[str]) -> None:
        table = design.table[slopes.has_slope]
        self.term = slopes.term
        self.nobs = len(table)
        self._names = table.columns
        self._notes = [*remarks, averaged_note(design.averaged)]
        if n_lost := len(slopes.units) - self.nobs:
            self._notes.append(f"Left out: {counted(n_lost, 'unit')} without a slope or a characteristic.")
        if self.nobs < table.shape[1] + 2:
            raise DataError(
                f"{counted(table.shape[1], 'term')} need at least two more units, and there are {self.nobs}."
            )
        orthonormal, triangle = np.linalg.qr(table.to_numpy())
        is_collinear = np.abs(np.diag(triangle)) <= _COLLINEAR * np.linalg.norm(table, axis=0)
        if is_collinear.any():
            raise DataError(
                f"Over these units, the terms before them determine {listing(table.columns[is_collinear])}."
            )

        self.spread = slopes.evidence.spread(orthonormal, 0.05).estimate
        self._fit = regress(slopes.evidence, orthonormal, self.spread, np.linalg.inv(triangle))

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return pd.Series(self._fit.params, self._names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The robust standard errors of ``params``."""
        return pd.Series(np.sqrt(np.diag(self._fit.covariance)), self._names)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from t with each coefficient's own degrees of freedom."""
        return pd.Series(2 * stats.t.sf(self.tvalues.abs(), self._fit.df), self._names)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``."""
        return pd.DataFrame(self._fit.covariance, self._names, self._names, copy=True)

    @strict_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at level 1 − ``alpha``, in columns 0 and 1."""
        margins = stats.t.isf(number("alpha", alpha, 0, 1) / 2, self._fit.df) * self.bse
        return pd.DataFrame({0: self.params - margins, 1: self.params + margins})

    @strict_keywords
    def summary(self, alpha: float = 0.05) -> Report:
        """The coefficient table, which prints as text, HTML, LaTeX and CSV."""
        columns = [self.params, self.bse, self.tvalues, self.pvalues, *self.conf_int(alpha).to_numpy().T]
        head = facts_table(
            [("Slope on", self.term)], [("Units", f"{self.nobs:,}"), ("Spread left", render.number(self.spread))]
        )
        method = (
            "Each unit is weighted by one over the sum of its error's variance and the squared spread that is left. "
            "Standard errors are robust, and allow for errors that the units share."
        )
        tables = [head, SafeTable(estimates_table(list(self._names), columns, alpha, "t"))]
        return Report("Regression of the Units' Slopes", tables, list(filter(None, [method, *self._notes])))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
