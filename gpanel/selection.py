"""The choice of the number of groups, as users see it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from gpanel.estimation.estimators import ESTIMATORS
from gpanel.grouping.criteria import Criterion
from gpanel.options import strict_keywords
from gpanel.report import plots
from gpanel.report.fit_summary import selection_summary
from gpanel.report.tables import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class GroupSelection:
    """The number of groups that an information criterion chose.

    Attributes
    ----------
    n_groups : int
        The number chosen.
    best : GroupedPanelResults or GroupedPanelGLMResults
        The fit with that number.
    table : DataFrame
        By number of groups: the SSR, the coefficients and effects counted, both criteria, and for the
        Classifier-Lasso the penalty used. For the mixture: its log likelihood and parameters, whether it has a
        spread of slopes, and its BIC.
    criterion : str
        The criterion that chose.
    """

    n_groups: int
    best: Any
    table: pd.DataFrame
    criterion: str

    def summary(self) -> Report:
        """The table, with the choice marked."""
        return selection_summary(self.table, self._criteria, self.criterion, self.n_groups, self.best.model.endog_names)

    @strict_keywords
    def plot(self, *, ax: Any = None) -> Figure:
        """The criterion against the number of groups, on the axes ``ax`` or a new figure."""
        return plots.criterion(self.table[self.criterion], self._criteria[self.criterion].label, self.n_groups, ax)

    @property
    def _criteria(self) -> dict[str, Criterion]:
        return ESTIMATORS[self.best.method].criteria

    def __repr__(self) -> str:
        return f"<GroupSelection: n_groups={self.n_groups} by {self.criterion!r}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
