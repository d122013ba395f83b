"""Tests of a whole regression, and of the coefficients that belong to one term of the formula."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from gpanel._typing import Floats
from gpanel.exceptions import OptionError, listing, show, silenced
from gpanel.fitting.grouped_fit import LinearFit
from gpanel.fitting.state import LinearState
from gpanel.intake.formula import Column
from gpanel.postestimation.hypotheses import wald_test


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
