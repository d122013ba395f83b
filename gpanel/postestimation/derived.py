"""Functions of the coefficients with their standard errors, and the coefficients beside simpler estimators'."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from gpanel._typing import Floats
from gpanel.exceptions import OptionError, listing
from gpanel.fitting.base import BaseState
from gpanel.fitting.model_data import require_data
from gpanel.fitting.panel_fits import LinearFit
from gpanel.fitting.state import PanelState
from gpanel.postestimation.hypotheses import on_all_coefficients, warn_across_groups

_STEP = 1e-4  # of a standard error, in a central difference


@dataclass(frozen=True, eq=False)
class Derived:
    """Named estimates, with their variances and degrees of freedom; the last are infinite for the normal law.

    ``cautions`` belong under any table of them.
    """

    names: pd.Index
    estimates: Floats
    variances: Floats
    df: Floats
    cautions: tuple[str, ...] = ()

    @classmethod
    def from_jacobian(cls, state: BaseState, names: Any, estimates: Floats, jacobian: Floats) -> Derived:
        """``jacobian`` is (estimates, coefficients). A coefficient without a variance spoils only those that use it."""
        covariance = state.cov_params
        variances = np.einsum("ka,ab,kb->k", jacobian, np.nan_to_num(covariance), jacobian).clip(0)
        spoilt = (jacobian != 0) @ np.isnan(np.diag(covariance)) | np.isnan(estimates)
        df = np.full(len(estimates), np.inf)
        varies = ~spoilt & (variances > 0)
        if state.fit.inference.use_t and varies.any():
            df[varies] = state.covariance.t_df(on_all_coefficients(state.fit, jacobian[varies]))
        return cls(pd.Index(names), estimates, np.where(spoilt, np.nan, variances), df)

    def frame(self, alpha: float) -> pd.DataFrame:
        errors = np.sqrt(self.variances)
        margins = stats.t.isf(alpha / 2, self.df) * errors
        columns = {"estimate": self.estimates, "std_err": errors}
        return pd.DataFrame(
            columns | {"lower": self.estimates - margins, "upper": self.estimates + margins}, self.names
        )


def delta_method(state: BaseState, function: Callable[[pd.Series], Any]) -> Derived:
    if not callable(function):
        example = f'lambda b: 100 * b["{next(iter(state.fit.names), "x[g1]")}"]'
        raise OptionError(f"delta_method() takes a function of the coefficients, such as {example}.")
    params = state.fit.params
    at_estimates = _evaluate(function, params, state.fit.names)
    errors = np.nan_to_num(state.bse)
    steps = _STEP * np.where(errors > 0, errors, np.abs(params) + 1)
    jacobian = np.zeros((len(at_estimates), len(params)))
    for place in np.flatnonzero(~np.isnan(params)):
        move = steps[place] * (np.arange(len(params)) == place)
        above, below = (_evaluate(function, params + sign * move, state.fit.names).to_numpy() for sign in (1, -1))
        jacobian[:, place] = (above - below) / ((params + move)[place] - (params - move)[place])
    warn_across_groups(state.fit, np.nan_to_num(jacobian))
    return Derived.from_jacobian(state, at_estimates.index, at_estimates.to_numpy(), jacobian)


def _evaluate(function: Callable[[pd.Series], Any], params: Floats, names: list[str]) -> pd.Series:
    try:
        value = function(pd.Series(params, index=names, copy=True))
    except KeyError as error:
        raise OptionError(f"The function asks for {error}, but the coefficients are {listing(names, 30)}.") from error
    try:
        return pd.Series(value if isinstance(value, Mapping | pd.Series) else np.atleast_1d(value)).astype(float)
    except (TypeError, ValueError):
        raise OptionError(
            f"The function must return a number, or a list, dict or Series of numbers, not this {type(value).__name__}."
        ) from None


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
