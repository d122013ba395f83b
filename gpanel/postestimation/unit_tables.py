"""Each unit's own slopes and their standard errors, as labelled tables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from gpanel._typing import Floats
from gpanel.fitting.state import LinearState
from gpanel.units.slopes.own import UnitSlopes
from gpanel.units.slopes.shared_effects import informative_rows


@dataclass(frozen=True, eq=False)
class UnitTables:
    """``errors`` gives the standard errors and each unit's degrees of freedom, which can be slow to find."""

    params: pd.DataFrame
    errors: Callable[[], tuple[Floats, Floats]]

    @property
    def bse(self) -> pd.DataFrame:
        return pd.DataFrame(self.errors()[0], self.params.index, self.params.columns)

    def margins(self, alpha: float) -> pd.DataFrame:
        """Half the width of each interval at level 1 − ``alpha``."""
        return self.bse * stats.t.isf(alpha / 2, self.errors()[1])[:, None]


def own_slope_tables(state: LinearState) -> UnitTables:
    """From the regression of each unit's y, less the fit's common part and time effects, on its own regressors."""
    fit = state.fit
    fit.options.regression.require("A unit's own regression")
    own = UnitSlopes(
        informative_rows(state.panel).panel, fit.labels, fit.uncorrected, serial=fit.metadata.calendar.doubt is None
    )
    kept = fit.kept[fit.metadata.columns.x]
    unknown = np.zeros(len(fit.units)) if fit.informative is None else np.where(fit.informative, 0.0, np.nan)
    params = pd.DataFrame(own.slopes[:, kept] + unknown[:, None], index=fit.units.copy(), columns=fit.slope_terms)
    if params.empty:
        return UnitTables(params, lambda: (params.to_numpy(), np.ones(len(params))))
    return UnitTables(params, lambda: (own.errors[0][:, kept] + unknown[:, None], own.errors[1]))
