"""Whether groups are only one law for all units, seen through regressors that differ.

If the model lacks a lag, a curve or a change over time, a unit's slope depends on how its regressor moves. Units then
differ, but they are no types. Nearly every real panel shows some such term, so its presence is no verdict. The groups
are in doubt only if they go once the term is in the model.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from gpanel._typing import Floats, Ints
from gpanel.exceptions import DataError
from gpanel.fitting.estimators import slope_units
from gpanel.fitting.state import LinearState
from gpanel.linalg import TINY
from gpanel.mixture.search import Effort
from gpanel.panel import Panel
from gpanel.parallel import one_blas_thread
from gpanel.regression.coefficients import project_out
from gpanel.regression.products import Products
from gpanel.tuning import OMITTED_TERM_LEVEL, UNLIKE_GROUPS_LEVEL
from gpanel.units.slopes.common_part import CommonPart
from gpanel.units.slopes.model import SlopeSorting
from gpanel.units.slopes.weighting import apply_weighting

_CHECKED_ROWS = 100_000
_LEAST_UNITS = 500
_MOST_REFITS = 3
_ROUNDING = 1e-9


class _Term(NamedTuple):
    """What the summary calls it, and its value in each row; NaN where it has none."""

    name: str
    values: Floats


def one_law_notes(state: LinearState) -> list[str]:
    """A caution if the groups go with a further term, and a note if they differ in their regressors."""
    fit = state.fit
    if not isinstance(fit.sorting, SlopeSorting) or fit.n_groups == 1 or not fit.options.regression.exogenous:
        return []
    return list(filter(None, (_omitted_term_caution(state), _unlike_groups_note(state))))


def _regressors(state: LinearState, panel: Panel) -> Iterator[tuple[str, Floats]]:
    """The group-specific ones, but for the intercept and lagged outcomes."""
    columns = panel.columns
    for place in np.flatnonzero(state.fit.kept[columns.x]):
        if place != columns.intercept and place not in columns.lagged_outcomes:
            yield state.fit.metadata.regressors[place], panel.values[place]


def _terms(state: LinearState, panel: Panel) -> Iterator[_Term]:
    is_ordered = state.fit.metadata.calendar.doubt is None
    for name, x in _regressors(state, panel):
        is_binary = np.isin(x, (0, 1)).all()
        if not is_binary:
            yield _Term(f"the square of {name}", (x - x.mean()) ** 2)
        if is_ordered:
            previous, paired = panel.lagged(x)
            yield _Term(f"the lag of {name}", np.where(paired > 0, previous, np.nan))
            yield _Term(f"{name} times the date", x * (panel.period - panel.period.mean()))
        if is_ordered and is_binary:
            totals = np.cumsum(x)
            yield _Term(
                f"the time spent with {name}", totals - panel.entities.spread((totals - x)[panel.entities.starts])
            )


def _with_term(panel: Panel, term: _Term) -> Panel:
    """The panel with one more common regressor."""
    columns = replace(panel.columns, n_common=panel.columns.n_common + 1)
    values = np.insert(panel.values, panel.columns.y, np.nan_to_num(term.values), axis=0)
    longer = replace(panel, values=values, columns=columns, rounding=None)
    return longer.take_rows(~np.isnan(term.values))[0] if np.isnan(term.values).any() else longer


def _omitted_term_caution(state: LinearState) -> str:
    assert state.data is not None
    sample = CommonPart.estimate(state.data.products).representatives(_CHECKED_ROWS, _LEAST_UNITS)
    terms = list(_terms(state, sample))
    statistics = np.abs([_statistic(_with_term(sample, term)) for term in terms])
    critical = stats.t.isf(OMITTED_TERM_LEVEL / (2 * max(len(terms), 1)), max(sample.n_units - 1, 1))
    suspects = [terms[place] for place in np.argsort(-statistics)[:_MOST_REFITS] if statistics[place] > critical]
    for term in suspects:
        if not _has_groups(state, _with_term(sample, term)):
            if not _has_groups(state, sample):
                return ""  # the BIC does not ask for these groups in the first place
            return (
                f"Caution: the groups go if {term.name} is added as a common regressor. One group then fits as well, "
                "so the groups may only reflect how that regressor moves. Add such a term, and fit again."
            )
    return ""


def _statistic(panel: Panel) -> float:
    """The t statistic of the last common regressor, beside each unit's own slopes and clustered by unit."""
    if panel.n_rows <= len(panel.entities):
        return 0.0
    products = Products.build(panel)
    if not products.basis.kept[-1]:
        return 0.0
    common = CommonPart.estimate(products)
    # y* is y less the one-group fit, so that fit's coefficient on the last w* is added back.
    matrix, last = products.basis.matrix, panel.columns.y - 1
    on_last = -matrix[products.columns.y, last] / matrix[products.columns.y - 1, last]
    coefficient = common.split(common.value)[0][-1] + on_last
    scores, squares = [], 0.0
    for block in panel.blocks():
        own = common.own_regression(block.panel)
        left = project_out(block.panel, common.series(block.panel)[1][-1:], own.orthonormal)[0]
        scores.append(block.panel.units.dot(left, own.residual))
        squares += left @ left
    return float(coefficient * squares / (np.linalg.norm(np.concatenate(scores)) + TINY)) * (squares > _ROUNDING)


def _has_groups(state: LinearState, panel: Panel) -> bool:
    """Whether the BIC prefers two groups, or the fit's number, to one."""
    fit = state.fit
    assert isinstance(fit.sorting, SlopeSorting)
    try:
        weighted = apply_weighting(panel, None if fit.sorting.rho else 0.0)
        units = slope_units(
            weighted.products, weighted.products, fit.sorting.weighting, None, replace(fit.options, seed=0)
        )
    except DataError:
        return True  # the term leaves the units too few rows
    one = units.search(1, Effort.FULL).bic
    return any(units.search(count, Effort.ROUGH).bic < one for count in sorted({2, fit.n_groups}))


def _unlike_groups_note(state: LinearState) -> str:
    """By Kruskal and Wallis's rank test over units. True groups can differ so too."""
    fit, panel = state.fit, state.sample.panel
    units = panel.units
    traits = {}
    for name, x in _regressors(state, panel):
        within = x - panel.entities.spread(panel.entities.sum(x) / panel.entities.lengths)
        squares = units.dot(within, within)
        traits[f"the mean of {name}"] = units.sum(x) / units.lengths
        traits[f"the variance of {name}"] = squares / units.lengths
        if fit.metadata.calendar.doubt is None:
            traits[f"the persistence of {name}"] = units.dot(panel.lagged(within)[0], within) / (squares + TINY)
    if fit.metadata.calendar.doubt is None:
        traits["the periods in which they are seen"] = units.sum(1.0 * panel.period) / units.lengths
    labels = fit.labels[fit.placed]
    found = [name for name, values in traits.items() if _differs(values[fit.placed], labels, len(traits))]
    if not found:
        return ""
    return (
        f"The groups also differ in {' and '.join(found[:_MOST_REFITS])}. One law for all units would give such groups "
        "too, if a regressor is measured with error, or its effect is curved, delayed or changes over time."
    )


def _differs(values: Floats, labels: Ints, n_tests: int) -> bool:
    samples = [np.round(values[labels == label] / (np.abs(values).max() + TINY), 9) for label in np.unique(labels)]
    if len(samples) < 2 or np.ptp(np.concatenate(samples)) == 0:
        return False
    return bool(stats.kruskal(*samples).pvalue < UNLIKE_GROUPS_LEVEL / n_tests)


def with_one_law_checked(state: LinearState) -> LinearState:
    """The state, which from now on knows its ``one_law_notes`` if it has its rows."""
    if state.one_law_notes is None and state.data is not None:
        with one_blas_thread():
            state.one_law_notes = one_law_notes(state)
    return state
