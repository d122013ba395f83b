"""A fit's coefficients beside those of simpler estimators."""

from __future__ import annotations

import pandas as pd

from gpanel.fitting.grouped_fit import LinearFit
from gpanel.fitting.model_data import require_data
from gpanel.fitting.state import PanelState


def comparison(state: PanelState) -> pd.DataFrame:
    fit = state.fit
    pooled = fit.pooled
    if pooled is None:
        pooled = fit.options.regression.pooled(require_data(state.data).products)
    others = {"pooled": pooled[fit.metadata.columns.terms(fit.n_groups)]}
    if fit.is_corrected:
        others["uncorrected"] = fit.uncorrected.vector
    if fit.is_soft and fit.sorting is not None:
        others["sorting"] = fit.sorting.centres.vector
    elif isinstance(fit, LinearFit) and fit.departure is not None:
        others["unweighted"] = fit.departure.least_squares
    shown = {name: values[fit.shown] for name, values in others.items()}
    return pd.DataFrame({"estimate": fit.params, "std_err": state.bse, **shown}, index=fit.names, copy=True)
