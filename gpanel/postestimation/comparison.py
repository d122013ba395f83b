"""A fit's coefficients beside those of simpler estimators."""

from __future__ import annotations

import pandas as pd

from gpanel.estimation.comparisons import pooled_coefficients
from gpanel.fitting.model_data import require_data
from gpanel.fitting.state import FittedState


def comparison(state: FittedState, is_corrected: bool) -> pd.DataFrame:
    fit = state.fit
    pooled = fit.pooled
    if pooled is None:
        pooled = pooled_coefficients(require_data(state.data).products, fit.options.regression)
    others = {"pooled": pooled[fit.metadata.columns.terms(fit.n_groups)]}
    if is_corrected:
        others["uncorrected"] = fit.uncorrected.vector
    if fit.sorting is not None:
        others["sorting"] = fit.sorting.centres.vector
    elif fit.departure is not None:
        others["unweighted"] = fit.departure.least_squares
    shown = {name: values[fit.shown] for name, values in others.items()}
    return pd.DataFrame({"estimate": fit.params, "std_err": state.bse, **shown}, index=fit.names, copy=True)
