"""Tests of linear restrictions, through statsmodels' own machinery."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gpanel._typing import Floats
from gpanel.exceptions import InferenceWarning, OptionError, listing, warn
from gpanel.fitting.base import BaseFit, BaseState

_SINGULAR = 1e-10  # an eigenvalue of the restrictions' correlation matrix that is rounding


def t_test(state: BaseState, hypotheses: Any, use_t: bool | None) -> Any:
    matrix, constants = _restrictions(state, hypotheses)
    df: Any = state.covariance.df
    if not state.covariance.has_one_df:
        df = state.covariance.t_df(on_all_coefficients(state.fit, matrix)).squeeze()
    return _statsmodels_results(state, df).t_test((matrix, constants), use_t=use_t)


def wald_test(state: BaseState, hypotheses: Any, use_f: bool | None, scalar: bool) -> Any:
    from statsmodels.stats.contrast import ContrastResults  # slow to import

    matrix, constants = _restrictions(state, hypotheses)
    # statsmodels judges rank on the scale that it is given, so each restriction goes on that of its standard error.
    covariance = matrix @ np.nan_to_num(state.cov_params) @ matrix.T
    errors = np.sqrt(np.diag(covariance))
    errors[errors == 0] = 1.0
    matrix = matrix / errors[:, None]
    constants = constants / errors
    correlation = covariance / errors / errors[:, None]
    rank = int((np.linalg.eigvalsh(correlation) > _SINGULAR).sum())
    if rank < np.linalg.matrix_rank(matrix / np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)):
        warn(
            f"The covariance of these {len(matrix)} restrictions has only rank {rank}, from too few clusters or from "
            "negative eigenvalues set to 0. The test covers just that many combinations of them, and is not reliable.",
            InferenceWarning,
        )
    inverse = np.linalg.pinv(correlation, _SINGULAR / len(matrix), hermitian=True)
    gap = matrix @ np.nan_to_num(state.fit.params) - constants
    statistic = gap @ inverse @ gap
    statistic = float(statistic) if scalar else np.array([[statistic]])
    if not (state.fit.inference.use_t if use_f is None else use_f):
        return ContrastResults(
            chi2=statistic, df_denom=rank, statistic=statistic, distribution="chi2", dist_args=(rank,)
        )
    df = state.covariance.df
    if (satterthwaite := state.covariance.satterthwaite) is not None:
        eta = satterthwaite.wishart_df(on_all_coefficients(state.fit, matrix))
        df = eta - rank + 1
        if not df > 0:
            raise OptionError(f"There are too few clusters to test {len(matrix)} restrictions jointly. Test fewer.")
        statistic = statistic * df / eta
    elif not state.covariance.has_one_df:
        df = float(state.covariance.t_df(on_all_coefficients(state.fit, matrix)).min())
    return ContrastResults(F=statistic / max(rank, 1), df_denom=df, df_num=rank)


def covariance_part(state: BaseState, r_matrix: Any, column: Any, other: Any) -> Any:
    """Carry out ``cov_params``."""
    names = state.fit.names
    table = pd.DataFrame(state.cov_params, index=names, columns=names)
    if (column is not None and r_matrix is not None) or (other is not None and r_matrix is None):
        raise OptionError("Give either column=, or r_matrix= with or without other=.")
    if r_matrix is not None:
        left, right = (np.asarray(each, dtype=float) for each in (r_matrix, r_matrix if other is None else other))
        if {left.shape[-1:], right.shape[-1:]} != {(len(names),)}:
            raise OptionError(f"r_matrix and other need one column for each of the {len(names)} coefficients.")
        # A coefficient without a variance spoils only the combinations that use it.
        spoilt = (left != 0) @ np.isnan(state.cov_params) @ (right != 0).T
        return np.where(spoilt, np.nan, left @ np.nan_to_num(state.cov_params) @ right.T)[()]
    if column is None:
        return table
    try:
        places = [names.index(each) if isinstance(each, str) else range(len(names))[each] for each in np.ravel(column)]
    except (ValueError, IndexError, TypeError):
        raise OptionError(f"column takes positions or names among the coefficients {listing(names, 30)}.") from None
    return table.iloc[places, places] if np.ndim(column) else float(state.cov_params[places[0], places[0]])


def _restrictions(state: BaseState, hypotheses: Any) -> tuple[Floats, Floats]:
    """R and q. A coefficient without an estimate or a variance may be in the model, but not in the hypothesis."""
    fit = state.fit
    try:
        constraint = patsy.DesignInfo(fit.names).linear_constraint(hypotheses)
    except (patsy.PatsyError, ValueError) as error:
        raise OptionError(
            f"Cannot read the hypothesis: {error}\nThe coefficients are {listing(fit.names, 30)}."
        ) from None
    lacking = np.isnan(fit.params + state.bse) & constraint.coefs.any(axis=0)
    if lacking.any():
        raise OptionError(
            f"The hypothesis cannot be tested: {listing(np.array(fit.names, dtype=object)[lacking])} has no estimate "
            "or no standard error."
        )
    warn_across_groups(fit, constraint.coefs)
    return constraint.coefs, constraint.constants.ravel()


def warn_across_groups(fit: BaseFit, matrix: Floats) -> None:
    n_terms = len(fit.slope_terms)
    by_group = matrix[:, : fit.n_groups * n_terms].reshape(len(matrix), fit.n_groups, n_terms)
    if fit.options.estimator.finds_groups and (by_group.any(axis=2).sum(axis=1) > 1).any():
        warn(
            "This test compares groups that the search chose to differ, so it rejects far too often, even where all "
            "units have the same coefficients. It is valid only for groups fixed in advance.",
            InferenceWarning,
        )


def on_all_coefficients(fit: BaseFit, matrix: Floats) -> Floats:
    """Restrictions with a column of zeros for each dropped regressor."""
    return matrix @ np.eye(len(fit.shown))[fit.shown]


def _statsmodels_results(state: BaseState, df: Any) -> Any:
    from statsmodels.base.model import LikelihoodModelResults  # slow to import

    names = state.fit.names
    model = SimpleNamespace(exog_names=names, data=SimpleNamespace(param_names=names, cov_names=names))
    results = LikelihoodModelResults(model, np.nan_to_num(state.fit.params), np.nan_to_num(state.cov_params), scale=1.0)
    results.df_resid = df
    results.use_t = state.fit.inference.use_t
    return results
