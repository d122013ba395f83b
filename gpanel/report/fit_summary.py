"""The summaries of a fit and of a choice of the number of groups."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpanel.exceptions import OptionError, counted, listing
from gpanel.fitting.base import BaseFit, BaseState
from gpanel.fitting.checks import weak_instruments_note
from gpanel.fitting.panel_fits import LinearFit, PanelFit, vector_names
from gpanel.fitting.state import LinearState
from gpanel.fitting.uncertainty import few_clusters_note
from gpanel.grouping.criteria import Criterion
from gpanel.report.findings import (
    arranged,
    as_caution,
    misplaced_percent,
    path_tables,
    placed_counts,
    size_facts,
    term_tables,
    unplaced,
)
from gpanel.report.notes import (
    bias_cautions,
    mixture_notes,
    pooled_notes,
    shared_regressor_notes,
    soft_notes,
    sorting_notes,
    unusual_units_notes,
    whitening_notes,
)
from gpanel.report.render import Table, number, percent
from gpanel.report.tables import Report, Report2, SafeTable, estimates_table, facts_table
from gpanel.report.unit_summary import one_group_notes, one_group_tables
from gpanel.tuning import CLOSE_BIC, FEW_CLUSTERS, NO_EVIDENCE_OF_GROUPS
from gpanel.units.paths.model import PathSorting

_TITLE = "Grouped Panel Regression Results"
_ONE_GROUP = "With n_groups=None, fit(method='soft') can choose one group."
_K_MEANS = "k-means puts each unit in the group that fits it best. For new work, use fit(method='soft')."
_PATH_CRITERION = (
    "The least BIC wins. Real units drift apart in clusters of their own, so each group is charged at least a quarter "
    "more than usual. Separation is the distance between the nearest two groups, in standard deviations of the median "
    "unit. A number that gives one unit a group of its own is passed over."
)
_FEW_DF = 3.0  # below which a t law has no variance to speak of
_SLIM = ("Dep. Variable", "Method", "Covariance Type", "No. Observations", "R-squared", "Adj. R-squared")


@dataclass(frozen=True)
class SummaryOptions:
    """The arguments of ``summary``."""

    alpha: float
    title: str | None = None
    yname: str | None = None
    xname: Sequence[str] | None = None
    slim: bool = False
    details: bool = False


def coefficient_names(fit: PanelFit, xname: Sequence[str] | None) -> list[str]:
    if xname is None:
        return fit.names
    given = [str(xname)] if isinstance(xname, str) else list(map(str, xname))
    if len(given) == len(fit.names):
        return given
    if len(given) != len(fit.kept):
        raise OptionError(
            f"xname has {counted(len(given), 'name')}. Give one for each of the {len(fit.names)} coefficients, or for "
            f"each of the regressors {listing(fit.metadata.regressors)}."
        )
    return list(vector_names(fit.metadata, fit.groups, given)[fit.shown])


def coefficient_frame(state: BaseState, alpha: float, names: list[str]) -> pd.DataFrame:
    letter = "t" if state.fit.inference.use_t else "z"
    lower, upper = state.interval(alpha)
    columns = {
        "Coef.": state.fit.params,
        "Std.Err.": state.bse,
        letter: state.tvalues,
        f"P>|{letter}|": state.pvalues,
        f"[{alpha / 2:g}": lower,
        f"{1 - alpha / 2:g}]": upper,
    }
    return pd.DataFrame(columns, index=names)


def _within_rsquared(state: LinearState) -> dict[str, float]:
    """Programs mean two things by the name, which agree only if entity effects are the only ones."""
    effects = state.fit.metadata.effects
    if effects.entity.count == 1 and not effects.time:
        return {"Within R-squared": state.rsquared_within}
    facts = {"Within R-squared (entity)": state.rsquared_within} if effects.entity else {}
    if state.net_ss is not None and (state.fit.names or state.fit.path_errors is None):
        facts["Within R-squared (all effects)"] = state.rsquared_within_all
    return facts


def _header(state: LinearState, options: SummaryOptions) -> SafeTable:
    fit = state.fit
    metadata = fit.metadata
    weights = filter(None, (metadata.weights, fit.options.weighting_type.label))
    method = fit.options.estimator.label + " (k-means)" * (fit.options.method == "kmeans" and fit.n_groups > 1)
    left: list[tuple[str, Any]] = [
        ("Dep. Variable", options.yname or metadata.outcome),
        ("Method", method + (fit.options.regression.label if fit.is_instrumented else "")),
        ("Groups", fit.n_groups),
        ("Effects", ", ".join(metadata.effects.labels) or "none"),
        ("Weights", " x ".join(weights) or "none"),
        ("Covariance Type", fit.inference.cov_type),
        ("Units", f"{len(metadata.units):,}"),
    ]
    if metadata.nested:
        left.append(("Entities", f"{len(metadata.entities):,}"))
    left += size_facts(fit)
    right: list[tuple[str, Any]] = [
        ("No. Observations", f"{metadata.n_rows:,}"),
        ("Rows dropped", f"{metadata.n_dropped:,}"),
        ("Df Residuals", f"{fit.df_resid:,}"),
        ("SSR", number(state.statistics.ssr)),
        ("R-squared", f"{state.rsquared:.4f}"),
        ("Adj. R-squared", f"{state.rsquared_adj:.4f}"),
    ]
    right += [(name, f"{value:.4f}") for name, value in _within_rsquared(state).items()]
    if fit.options.weighting_type.whitens:
        right.append(("AR(1) coefficient", f"{fit.rho:.3f}"))
    if options.details and fit.is_soft and fit.sorting is not None:
        by_slopes = "whitened" if fit.sorting.rho else "in levels"
        left.append(("Sorting", "by time paths" if isinstance(fit.sorting, PathSorting) else by_slopes))
    if options.slim:
        left, right = ([fact for fact in side if fact[0] in _SLIM] for side in (left, right))
    return facts_table(left, right)


def inference_note(state: BaseState) -> str:
    fit = state.fit
    kind = fit.inference.kind
    if kind is None:
        return "The coefficients were given, not estimated, so they have no standard errors."
    reference = f"t({state.covariance.df:,.0f})" if fit.inference.use_t else "the normal distribution"
    if fit.inference.use_t and not state.covariance.has_one_df:
        df = state.df_params[~np.isnan(state.bse)]
        span = f" ({df.min():.1f} to {df.max():.1f})" if len(df) else ""
        whose = "each group's own" if state.covariance.satterthwaite is None else "Bell and McCaffrey's"
        reference = f"t with {whose} degrees of freedom{span}"
    note = f"Standard errors are {fit.inference.description}; tests use {reference}. "
    if fit.is_soft and fit.n_groups == 1:
        return note.rstrip()
    if kind.from_likelihood or fit.is_borrowed or (fit.is_soft and not kind.resamples):
        return note + "They include the doubt about the memberships, but take the number of groups as known."
    if kind.resamples and fit.options.estimator.finds_groups and fit.n_groups > 1:
        return note + "Each draw estimates the groups again, so they are not conditional on the memberships."
    return note + "Inference is conditional on the memberships; membership_cs() says how certain those are."


def selection_notes(state: BaseState) -> list[str]:
    if (selection := state.selection) is None:
        return []
    criterion = state.fit.options.estimator.criteria[selection.criterion].label
    if selection.overruled:
        return [
            f"The {criterion} prefers several groups, but one was taken. Each unit's slopes rest on few rows, and they "
            "differ no more than they do when its residuals are shuffled. Skewed or discrete noise makes such groups."
        ]
    note = f"The {criterion} chose the number of groups from {listing(selection.table.index, 20)}."
    if state.fit.mixture is not None:
        gaps = selection.table["bic"] - selection.table["bic"][state.fit.n_groups]
        if len(close := gaps.index[gaps < CLOSE_BIC].drop(state.fit.n_groups)):
            note += f" Within {CLOSE_BIC:g} points, and so about as good: {listing(close)}. See test_n_groups()."
    return [note]


def _estimation_notes(state: LinearState) -> list[str]:
    fit = state.fit
    notes = []
    if fit.options.method == "kmeans" and fit.n_groups > 1:
        notes.append(_K_MEANS)
    if fit.is_borrowed:
        notes.append("The groups are another fit's. The coefficients are corrected for the units that it misplaces.")
    if fit.penalised is not None:
        notes.append(
            f"Coefficients are OLS at the Classifier-Lasso's groups, with penalty {fit.penalised.penalty:.4g}."
        )
    if fit.reassigned:
        notes.append("Units were then moved to their best groups; the coefficients were not estimated again.")
    if fit.options.jackknife:
        notes.append(
            "Coefficients are corrected by the half-panel jackknife"
            + ("." if fit.is_soft else "; membership_cs() uses the uncorrected ones.")
        )
    if not fit.converged:
        notes.append("Caution: the estimation stopped at its iteration limit and did not converge.")
    return notes


def _search_notes(fit: LinearFit) -> list[str]:
    if (search := fit.search) is None:
        return []
    sampled = f", on a sample of {search.n_explored:,} units" if search.n_explored < len(fit.labels) else ""
    return [f"The search reached its best value in {search.n_best:,} of {search.n_runs:,} descents{sampled}."]


def _instrument_notes(fit: LinearFit) -> list[str]:
    table = fit.first_stage_table()
    if table is None:
        return []
    if not fit.is_instrumented:
        dropped = listing(fit.metadata.regressors[place] for place in fit.metadata.endogenous)
        return [
            f"No endogenous term is left after dropping {dropped}. Nothing is instrumented, and the coefficients are "
            "least squares at these groups."
        ]
    statistics = "; ".join(
        f"{term}[g{group}] {classical:.1f} ({clustered:.1f})"
        for (group, term), classical, clustered in table.itertuples(name=None)
    )
    terms = table.index.unique("term")
    kind = "First-stage F" if len(terms) == 1 else "Sanderson-Windmeijer first-stage F"
    notes = [
        f"Coefficients are 2SLS at these groups, with a first stage for each. Instrumented: {', '.join(terms)}. "
        f"Instruments: {', '.join(fit.metadata.instruments)}.",
        f"{kind} (clustered by entity): {statistics}.",
        as_caution(weak_instruments_note(fit)),
    ]
    if fit.tested.whitens:
        notes.append(
            "Whitening needs instruments that are uncorrelated with the errors of every period. Lags of the outcome "
            "are not: with those, fit with weighting='inverse-variance' at most."
        )
    return list(filter(None, notes))


def omission_notes(fit: PanelFit) -> list[str]:
    metadata = fit.metadata
    notes = (
        []
        if metadata.calendar.exists
        else ["The rows have no time, so a unit's own slopes take them to be independent."]
    )
    if metadata.n_dropped:
        cause = "a missing value or zero weight" if metadata.weights else "a missing value"
        n_missing = metadata.n_dropped - metadata.n_singletons
        kinds = []
        if n_missing:
            kinds.append(f"{counted(n_missing, 'row')} with {cause}")
        if metadata.n_singletons:
            kinds.append(counted(metadata.n_singletons, "singleton row"))
        lost = f", and with them the units {listing(metadata.lost_units)}" if len(metadata.lost_units) else ""
        notes.append(f"{' and '.join(kinds)} dropped{lost}.")
    if not fit.kept.all():
        dropped = np.array(metadata.regressors, dtype=object)[~fit.kept]
        notes.append(f"Dropped as absorbed or collinear: {listing(dropped)}.")
    if fit.undetermined:
        notes.append(f"Not determined, for lack of variation in the group: {listing(fit.undetermined)}.")
    return notes


def sizes_note(fit: BaseFit) -> str:
    is_unplaced = unplaced(fit)
    sizes = ", ".join(f"g{group} {size:,}" for group, size in zip(fit.groups, placed_counts(fit), strict=True))
    apart = f"; and {is_unplaced.sum():,} that the data cannot place" if is_unplaced.any() else ""
    note = f"Units ({fit.units.name}) in each group: {sizes}{apart}."
    misplaced = misplaced_percent(fit)
    return f"{note} About {misplaced}% are expected to be misplaced." if misplaced else note


def _unplaced_notes(fit: BaseFit) -> list[str]:
    units = fit.units[unplaced(fit)]
    if not len(units):
        return []
    estimator = fit.options.estimator
    how = "is arbitrary" if estimator.finds_groups else "does not come from the data"
    how = "goes by the groups' shares" if estimator.partition is None else how
    return [
        f"The data cannot place {counted(len(units), 'unit')}, which every group fits alike: {listing(units)}. "
        f"membership and group_sizes list each with a group, but that group {how}."
    ]


def _noise_notes(state: LinearState) -> list[str]:
    """A search finds groups in any data, and their t statistics take them as given."""
    pvalue = state.equal_slopes_pvalue
    if state.fit.path_errors is not None:
        return []  # the groups' separation speaks to that
    if pvalue is None or pvalue <= NO_EVIDENCE_OF_GROUPS:
        return []
    if np.isnan(pvalue):
        return [
            "A search finds groups even in noise, so the differences between these do not show that groups exist. "
            "This summary cannot check that for this model and sample."
        ]
    remedy = "" if state.fit.mixture is not None and state.selection is not None else f" {_ONE_GROUP}"
    return [
        f"Caution: these groups may be noise. The data does not reject equal slopes in all units at the "
        f"{percent(NO_EVIDENCE_OF_GROUPS)} level (p = {pvalue:.3f}). A search finds groups in any data, and their "
        f"coefficients then look far apart and significant.{remedy}"
    ]


def _few_df_notes(state: LinearState) -> list[str]:
    fit = state.fit
    if not fit.is_soft or not fit.inference.use_t or state.covariance.has_one_df:
        return []
    names = np.array(fit.names, dtype=object)[(state.df_params < _FEW_DF) & ~np.isnan(state.bse)]
    if not len(names):
        return []
    return [
        f"Caution: a few clusters hold nearly all the information on {listing(names)}. The standard errors are then "
        "very uncertain, so read the intervals, which allow for that."
    ]


def _error_notes(state: LinearState) -> list[str]:
    fit = state.fit
    inference = fit.inference
    notes = [inference_note(state), *shared_regressor_notes(fit), *_few_df_notes(state)]
    is_corrected = inference.kind is None or inference.kind.few_clusters or fit.is_soft
    if not is_corrected and inference.group_clusters is not None:
        notes.append(as_caution(few_clusters_note(inference.group_clusters, fit.groups, FEW_CLUSTERS)))
    if inference.kind is not None and (np.isnan(state.bse) & ~np.isnan(fit.params)).any():
        notes.append("A standard error is nan where it cannot be estimated, as for a group with one cluster.")
    return notes


def coefficient_table(state: BaseState, alpha: float, names: list[str]) -> SafeTable:
    fit = state.fit
    per_group = len(fit.slope_terms)
    ends = [per_group * group for group in range(1, fit.n_groups + 1) if per_group > 1]
    columns = (fit.params, state.bse, state.tvalues, state.pvalues, *state.interval(alpha))
    return SafeTable(estimates_table(names, columns, alpha, "t" if fit.inference.use_t else "z", ends))


def fit_summary(state: LinearState, options: SummaryOptions) -> Report:
    fit = state.fit
    tables = [_header(state, options)]
    names = coefficient_names(fit, options.xname)
    if names or fit.path_errors is None:
        tables.append(coefficient_table(state, options.alpha, names))
    if not options.slim:
        tables += term_tables(fit, shows_pooled=bool(pooled_notes(fit))) + path_tables(fit)
    topics = [
        [*soft_notes(fit), *_estimation_notes(state), *whitening_notes(fit), *one_group_notes(state)],
        [*selection_notes(state), *_noise_notes(state), *(state.one_law_notes or ()), *bias_cautions(fit)],
        _error_notes(state),
        [*omission_notes(fit), *_unplaced_notes(fit), *unusual_units_notes(fit)],
        _instrument_notes(fit),
    ]
    further = [sizes_note(fit), *sorting_notes(fit), *pooled_notes(fit), *_search_notes(fit), *mixture_notes(fit)]
    return arranged(options.title or _TITLE, tables + one_group_tables(state), topics, further, options.details)


def as_summary2(
    summarise: Callable[[Any, SummaryOptions], Report],
    state: BaseState,
    options: SummaryOptions,
    float_format: str | None,
) -> Report2:
    """The head, coefficients and all notes of the summary that ``summarise`` makes, with the tables as DataFrames."""
    first = summarise(replace(state, known_distributions=None), replace(options, details=True))
    fit = state.fit
    names = coefficient_names(fit, options.xname) if isinstance(fit, PanelFit) else fit.names
    frame = coefficient_frame(state, options.alpha, names)
    report = Report2(first, [pd.DataFrame(first.tables[0].full.rows), frame])
    if float_format is not None:
        report.settings[-1]["float_format"] = float_format
    return report


def _selection_cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if np.isnan(value):
        return ""
    return f"{value:,}" if isinstance(value, int) else number(value, 5)


def selection_summary(
    table: pd.DataFrame, criteria: Mapping[str, Criterion], criterion: str, chosen: int, outcome: str
) -> Report:
    headings = {"ssr": "SSR", "n_parameters": "parameters"} | {name: name.upper() for name in criteria}
    shown = table.dropna(axis=1, how="all")
    rows = [
        [
            str(count),
            *map(_selection_cell, values),
            "chosen" if count == chosen else "",
        ]
        for count, *values in shown.itertuples(name=None)
    ]
    body = Table(rows, "l" + "r" * shown.shape[1] + "l", ["groups", *(headings.get(name, name) for name in shown), ""])
    header = facts_table([("Dep. Variable", outcome), ("Criterion", criterion.upper())], [("Groups chosen", chosen)])
    remarks = [criteria[name].note for name in table if name in criteria and criteria[name].note]
    note = " ".join([f"The least value of the {criteria[criterion].label} wins.", *remarks])
    if "separation" in table:
        note = _PATH_CRITERION
    return Report("Selection of the Number of Groups", [header, SafeTable(body)], [note])
