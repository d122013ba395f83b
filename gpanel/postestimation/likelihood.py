"""The log likelihood of a fit, and the criteria and nested tests that statsmodels derives from it."""

from __future__ import annotations

import numpy as np
from scipy import stats

from gpanel.exceptions import InferenceWarning, OptionError, warn
from gpanel.fitting.state import LinearState
from gpanel.options import choice
from gpanel.regression.sums_of_squares import log_jacobian


def log_likelihood(state: LinearState) -> float:
    """Under normal errors at the fit's memberships, weights and ρ. The mixture has its own, and 2SLS has none."""
    fit = state.fit
    if not fit.options.regression.exogenous:
        return np.nan
    if fit.mixture is not None:
        return fit.mixture.log_likelihood
    n = fit.metadata.n_rows
    with np.errstate(divide="ignore"):
        return float(-n / 2 * (np.log(2 * np.pi * state.statistics.ssr / n) + 1) + _log_jacobian(state))


def _log_jacobian(state: LinearState) -> float:
    """A file of format 1 does not hold it."""
    if state.statistics.log_jacobian is not None:
        return state.statistics.log_jacobian
    if state.data is not None:
        return log_jacobian(state.panel)
    return 0.0 if state.fit.metadata.weights is None and state.fit.unit_weights is None else np.nan


def information_criterion(state: LinearState, name: str, more_parameters: float) -> float:
    """−2·log likelihood + a penalty for k parameters and n observations. For the mixture those are the units."""
    name = choice("crit", name.lower() if isinstance(name, str) else name, ("aic", "bic", "aicc", "hqic"))
    fit = state.fit
    k = fit.n_parameters + more_parameters
    n: float = fit.metadata.n_rows
    if (mixture := fit.mixture) is not None:
        k = mixture.n_parameters + more_parameters
        n = np.exp((mixture.bic + 2 * mixture.log_likelihood) / mixture.n_parameters)  # the N of its own BIC
    penalties = {
        "aic": 2.0,
        "bic": np.log(n),
        "aicc": 2 * n / (n - k - 1) if n > k + 1 else np.nan,
        "hqic": 2 * np.log(np.log(n)) if n > 1 else np.nan,
    }
    return float(-2 * log_likelihood(state) + k * penalties[name])


def nested_f_test(full: LinearState, restricted: LinearState) -> tuple[float, float, int]:
    df = _check_nested(full, restricted)
    ssr = full.statistics.ssr
    statistic = (restricted.statistics.ssr - ssr) / df / ssr * full.fit.df_resid
    return statistic, float(stats.f.sf(statistic, df, full.fit.df_resid)), df


def likelihood_ratio_test(full: LinearState, restricted: LinearState) -> tuple[float, float, int]:
    df = _check_nested(full, restricted)
    statistic = 2 * (log_likelihood(full) - log_likelihood(restricted))
    return statistic, float(stats.chi2.sf(statistic, df)), df


def _check_nested(full: LinearState, restricted: LinearState) -> int:
    """The number of restrictions."""
    fits = (full.fit, restricted.fit)
    options = [fit.options for fit in fits]
    if any(o.weighting or o.estimator.partition is None or o.jackknife or not o.regression.exogenous for o in options):
        raise OptionError(
            "This test compares sums of squares, so it does not go with weighting, the mixture, the soft estimator, "
            "the jackknife or instruments. Use wald_test()."
        )
    if len({(fit.metadata.outcome, fit.metadata.n_rows, fit.metadata.weights) for fit in fits}) > 1:
        raise OptionError("The two fits must have the same outcome, rows and weights.")
    df = restricted.fit.df_resid - full.fit.df_resid
    if df < 1:
        raise OptionError("The restricted fit must have fewer parameters. Call this on the larger model.")
    if any(fit.options.estimator.finds_groups and fit.n_groups > 1 for fit in fits):
        warn(
            "This test is valid only for groups fixed in advance. A search lowers the SSR by more than its degrees of "
            "freedom say. To choose the number of groups, use select_n_groups().",
            InferenceWarning,
        )
    elif any(fit.inference.cov_type != "unadjusted" for fit in fits):
        warn("This test assumes independent errors of equal variance, whatever the fits' cov_type.", InferenceWarning)
    return df
