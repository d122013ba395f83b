"""Each unit's own slopes and their standard errors, for any fit."""

from __future__ import annotations

import pandas as pd
from scipy import stats

from gpanel._typing import Floats
from gpanel.fitting.state import FittedState
from gpanel.units.slopes import OwnSlopes


class UnitEstimates:
    """The regression of each unit's y, less the fit's common part and time effects, on its own regressors."""

    def __init__(self, state: FittedState) -> None:
        fit = state.fit
        fit.metadata.refuse_instruments("A unit's own regression", "it is OLS, and one unit's first stage is too weak")
        self._fit = fit
        self._own = OwnSlopes(state.panel, fit.labels, fit.uncorrected, serial=fit.metadata.calendar.doubt is None)

    @property
    def params(self) -> pd.DataFrame:
        return self._table(self._own.slopes)

    @property
    def bse(self) -> pd.DataFrame:
        return self._table(self._own.errors[0])

    def margins(self, alpha: float) -> pd.DataFrame:
        """Half the width of each interval at level 1 − ``alpha``."""
        errors, df = self._own.errors
        return self._table(errors * stats.t.isf(alpha / 2, df)[:, None])

    def _table(self, values: Floats) -> pd.DataFrame:
        fit = self._fit
        kept = fit.kept[fit.metadata.columns.x]
        return pd.DataFrame(values[:, kept], index=fit.metadata.units.copy(), columns=fit.slope_terms)
