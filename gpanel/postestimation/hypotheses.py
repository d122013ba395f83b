"""Tests of linear restrictions, of a formula's terms and of the whole regression, through statsmodels' machinery."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats

from gpanel._typing import Floats
from gpanel.exceptions import InferenceWarning, OptionError, listing, show, silenced, warn
from gpanel.fitting.base import BaseFit, BaseState
from gpanel.fitting.checks import coinciding_groups
from gpanel.fitting.panel_fits import LinearFit
from gpanel.fitting.state import LinearState
from gpanel.intake.formula.coding import Column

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
    errors = np.sqrt(np.diag(covariance).clip(0))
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
    _refuse_coinciding(fit, constraint.coefs)
    warn_across_groups(fit, constraint.coefs)
    return constraint.coefs, constraint.constants.ravel()


def _refuse_coinciding(fit: BaseFit, matrix: Floats) -> None:
    """Two groups that are one have a difference of 0 with a variance of 0."""
    n_terms = len(fit.slope_terms)
    reads = matrix[:, : fit.n_groups * n_terms].any(axis=0).reshape(fit.n_groups, n_terms)
    for first, second in coinciding_groups(fit):
        if (reads[first] & reads[second]).any():
            raise OptionError(
                f"The hypothesis cannot be tested: groups {listing(fit.groups[[first, second]])} coincide, so their "
                "difference has no standard error. The data supports fewer groups."
            )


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


def _columns(fit: LinearFit) -> list[tuple[Any, Column]]:
    """The group, or None, and the column of each entry of ``Coefficients.vector``."""
    columns = fit.metadata.recipe.columns
    n_slopes = fit.metadata.n_slopes
    return [*itertools.product(fit.groups, columns[:n_slopes]), *((None, column) for column in columns[n_slopes:])]


def _terms(fit: LinearFit) -> dict[str, Floats]:
    """For each term, the restrictions that its coefficients are 0 in every group."""
    names = np.array([column.term_name for _, column in _columns(fit)], dtype=object)[fit.shown]
    return {name: np.eye(len(names))[names == name] for name in dict.fromkeys(names)}


def overall_f(state: LinearState) -> tuple[float, float]:
    """The F statistic of the regression and its p-value; NaN where the covariance cannot test so many coefficients."""
    fit = state.fit
    if fit.inference.cov_type == "unadjusted" and fit.options.regression.exogenous:
        if not (state.df_model and fit.df_resid and state.statistics.ssr):
            return np.nan, np.nan
        statistic = (state.statistics.tss / state.statistics.ssr - 1) * fit.df_resid / state.df_model
        return statistic, float(stats.f.sf(statistic, state.df_model, fit.df_resid))
    is_intercept = np.array([not column.parts for _, column in _columns(fit)], dtype=bool)[fit.shown]
    if state.statistics.has_level and not (is_intercept.any() or fit.metadata.effects):
        return np.nan, np.nan  # the constant is hidden among the regressors, as statsmodels also finds
    identity = np.eye(len(is_intercept))
    restrictions = np.vstack([identity[~is_intercept], np.diff(identity[is_intercept], axis=0)])
    if not len(restrictions):
        return np.nan, np.nan
    try:
        with silenced():
            test = wald_test(state, restrictions, use_f=True, scalar=True)
    except OptionError:
        return np.nan, np.nan
    return (float(test.fvalue), float(test.pvalue)) if test.df_num == len(restrictions) else (np.nan, np.nan)


def wald_test_terms(
    state: LinearState, skip_single: bool, extra: Sequence[tuple[str, Any]], combined: Sequence[str], scalar: bool
) -> Any:
    from statsmodels.stats.contrast import WaldTestResults  # slow to import

    terms = _terms(state.fit)
    hypotheses: list[tuple[str, Any]] = [item for item in terms.items() if len(item[1]) > 1 or not skip_single]
    for text in combined:
        if not (parts := [matrix for name, matrix in terms.items() if text in name]):
            raise OptionError(
                f"combine_terms has {show(text)}, which no term contains. The terms are {listing(terms)}."
            )
        hypotheses.append((text, np.vstack(parts)))
    hypotheses += extra
    use_t = state.fit.inference.use_t
    rows = []
    for _, restrictions in hypotheses:
        test = wald_test(state, restrictions, None, scalar)
        degrees = [int(test.df_num), test.df_denom] if use_t else [int(test.df_denom)]
        rows.append([test.statistic, test.pvalue, *degrees])
    headings = ["statistic", "pvalue", "df_constraint", *["df_denom"] * use_t]
    table = pd.DataFrame(rows, [name for name, _ in hypotheses], headings)
    return WaldTestResults(None, "F" if use_t else "chi2", None, table=table)


def pairwise_contrasts(fit: LinearFit, term: str, level_names: Sequence[Any] | None) -> tuple[Floats, list[str]]:
    """The differences between a categorical term's levels in each group, or between the groups' slopes on a term."""
    entries = _columns(fit)
    places = [place for place, (_, column) in enumerate(entries) if column.term_name == term]
    if not places:
        raise OptionError(f"The model has no term {show(term)}. Its terms are {listing(_terms(fit))}.")
    if not fit.shown[places].all():
        raise OptionError(f"Some columns of {term} were dropped from the model, so its pairs cannot all be compared.")
    identity = np.eye(len(entries))[:, fit.shown]
    owners = list(dict.fromkeys(entries[place][0] for place in places))
    parts = entries[places[0]][1].parts
    if len(entries[places[0]][1].term) == 1 and not isinstance(parts[0][1], int):
        names = list(fit.metadata.recipe.levels[parts[0][0]])
        codings = np.array([entries[place][1].parts[0][1] for place in places[: len(places) // len(owners)]]).T
        suffixes = ["" if group is None or len(owners) == 1 else f"[g{group}]" for group in owners]
        blocks = [codings @ own for own in np.split(identity[places], len(owners))]
    elif len(places) == len(owners) > 1:
        names = [f"g{group}" for group in owners]
        suffixes = [""]
        blocks = [identity[places]]
    else:
        raise OptionError(
            f"{term} has no pairs to compare. Name one categorical factor, or a term with one coefficient in each of "
            "several groups. t_test() takes any other comparison."
        )
    if level_names is not None and len(level_names) != len(names):
        raise OptionError(f"factor_labels needs {len(names)} labels, for {listing(names)}.")
    pairs = list(itertools.combinations(enumerate(names if level_names is None else level_names), 2))
    contrasts = [block[second] - block[first] for block in blocks for (first, _), (second, _) in pairs]
    return np.array(contrasts), [
        f"{second}-{first}{suffix}" for suffix in suffixes for (_, first), (_, second) in pairs
    ]
