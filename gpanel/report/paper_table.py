"""The table that a paper prints: terms in rows, groups in columns, and the pooled estimate beside them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from gpanel._typing import Floats, Ints
from gpanel.exceptions import OptionError, counted, listing, show
from gpanel.fitting.base import BaseFit, BaseState
from gpanel.fitting.panel_fits import GLMFit, LinearFit, PanelFit
from gpanel.options import flag, suggestion, whole
from gpanel.report import render
from gpanel.report.render import MINUS, Table
from gpanel.report.tables import Report, SafeTable

_LEVELS = (0.1, 0.05, 0.01)
_STARS = "* p < 0.1, ** p < 0.05, *** p < 0.01."
_MOST_PERIODS = 12  # of a time path. A longer one is shown at even steps
_MOST_COLUMNS = 6  # that fit a page in type of the usual size
_NUMBER = re.compile(rf"({MINUS}?)(\d[\d,]*\.?\d*)(\**) *")


class Estimates(NamedTuple):
    """A column of the table, by the name of each row."""

    params: pd.Series
    bse: pd.Series
    pvalues: pd.Series

    @classmethod
    def of(cls, names: Any, params: Floats, bse: Floats, df: Floats | float) -> Estimates:
        with np.errstate(divide="ignore", invalid="ignore"):
            pvalues = 2 * stats.t.sf(np.abs(params / bse), df)
        return cls(*(pd.Series(values, names, dtype=float) for values in (params, bse, pvalues)))


@dataclass(frozen=True, eq=False)
class TableOptions:
    """The arguments of ``table``, checked."""

    labels: Mapping[Any, Any]
    decimals: int
    stars: bool
    notes: list[str] | None

    @classmethod
    def read(cls, labels: Any, decimals: Any, stars: Any, notes: Any) -> TableOptions:
        if labels is not None and not isinstance(labels, Mapping):
            raise OptionError(f"labels must be a dict from names to what is printed for them, not {show(labels)}.")
        if isinstance(notes, bool):
            notes = None if notes else []
        notes = [notes] if isinstance(notes, str) else notes
        if notes is not None and not (isinstance(notes, Sequence) and all(isinstance(each, str) for each in notes)):
            raise OptionError(f"notes must be text, a list of texts, or False for none, not {show(notes)}.")
        own_notes = None if notes is None else list(filter(None, notes))
        return cls(labels or {}, whole("decimals", decimals, 0), flag("stars", stars), own_notes)

    def label(self, name: Any, default: str | None = None) -> str:
        return str(self.labels.get(name, name if default is None else default))


class PaperTable(Report):
    """A :class:`Report` whose notes run on as one paragraph, and whose LaTeX aligns the numbers on their digits."""

    @staticmethod
    def _numbered(notes: Sequence[str]) -> list[str]:
        return [" ".join(["Notes:", *notes])] if notes else []

    def _latex_table(self, table: Table) -> str:
        centred = replace(table, align="l" + "c" * (len(table.align) - 1))
        body = render.as_latex(centred, _latex_cell)
        # The gap between two columns must hold the stars of one and the minus sign of the next.
        size, gap = (r"\footnotesize", 7) if len(table.align) > _MOST_COLUMNS else ("", 11)
        return rf"{{{size}\setlength{{\tabcolsep}}{{{gap}pt}}{body}}}"


def _latex_cell(text: str) -> str:
    """A minus sign and stars take no room, so that the digits stand above those of the standard error."""
    if not (found := _NUMBER.fullmatch(text)):
        return render.latex(text.rstrip())
    minus, digits, stars = found.groups()
    return (r"\llap{$-$}" if minus else "") + digits + (rf"\rlap{{$^{{{stars}}}$}}" if stars else "")


def paper_table(state: BaseState, pooled: Estimates | None, pinned: Ints | None, options: TableOptions) -> PaperTable:
    """``pinned`` counts the units of each group whose 95% set is that group alone."""
    fit = state.fit
    terms = _terms(fit)
    outcome = fit.metadata.outcome if isinstance(fit, PanelFit) else None
    _check_labels(options.labels, [*terms, *fit.groups, fit.units.name, outcome])
    columns = _columns(state, pooled, options)
    rows = _estimate_rows(terms, list(columns.values()), options)
    breaks = [len(rows)]
    is_group = np.array([key[0] == "group" for key in columns])
    if (paths := path_estimates(fit)) is not None:
        by_column = iter(paths)
        shown = [next(by_column) if each else None for each in is_group]
        rows += [["Time path", *[""] * len(columns)], *_estimate_rows(list(paths[0].params.index), shown, options)]
        breaks.append(len(rows))

    def count_row(label: str, in_all: int | None, by_group: Ints) -> list[str]:
        counts = np.full(len(columns), None)
        counts[0] = in_all
        counts[is_group] = by_group
        return [label, *("" if count is None else _padded(f"{count:,}", options) for count in counts)]

    rows.append(count_row(options.label(fit.units.name, "Units"), len(fit.units), fit.placed_sizes.to_numpy()))
    if pinned is not None:
        rows.append(count_row("Pinned at 95%", None, pinned))
    header = ["", *(_padded(heading, options) for _, heading in columns)]
    table = Table(rows, "l" + "r" * len(columns), header, breaks=[each for each in breaks if each])
    notes = _notes(state, pooled, pinned is not None, options) if options.notes is None else options.notes
    title = "Estimates by group" + ("" if outcome is None else f": {options.label(outcome)}")
    return PaperTable(title, [SafeTable(table)], notes)


def _terms(fit: BaseFit) -> list[str]:
    return fit.slope_terms + fit.names[fit.n_groups * len(fit.slope_terms) :]


def _check_labels(labels: Mapping[Any, Any], names: list[Any]) -> None:
    known = [name for name in names if name is not None]
    for key in labels:
        if key not in known:
            raise OptionError(
                f"labels has {show(key)}, which is no term or group of the fit, nor its outcome or its unit."
                f"{suggestion(key, known)} Choose from {listing(known, 20)}."
            )


def _columns(state: BaseState, pooled: Estimates | None, options: TableOptions) -> dict[tuple[str, str], Estimates]:
    """By their kind and heading."""
    fit = state.fit
    p = len(fit.slope_terms)
    values = np.array([fit.params, state.bse, state.pvalues]).reshape(3, -1)

    def part(names: list[str], places: slice) -> Estimates:
        return Estimates(*(pd.Series(row[places], names, dtype=float) for row in values))

    columns = {} if pooled is None else {("pooled", "Pooled"): pooled}
    for place, group in enumerate(fit.groups):
        heading = options.label(group, group if isinstance(group, str) else f"Group {group}")
        if ("group", heading) in columns:
            raise OptionError(f"labels gives two groups the name {show(heading)}.")
        columns["group", heading] = part(fit.slope_terms, slice(place * p, (place + 1) * p))
    if common := fit.names[fit.n_groups * p :]:
        columns["common", "All groups"] = part(common, slice(fit.n_groups * p, None))
    return columns


def path_estimates(fit: BaseFit) -> list[Estimates] | None:
    """Each group's own time path at up to ``_MOST_PERIODS`` dates, if it has one. Its zero is no hypothesis."""
    if not (isinstance(fit, LinearFit) and fit.metadata.effects.group_specific):
        return None
    paths = pd.DataFrame(fit.time_effects())
    errors = paths * np.nan if fit.path_errors is None else fit.by_period(fit.path_errors.bse)
    step = -(-len(paths) // _MOST_PERIODS)
    shown = np.unique(np.linspace(0, len(paths) - 1, -(-len(paths) // step)).round().astype(int))
    dates = pd.Index(paths.index[shown].astype(str))
    paths, errors = (each.iloc[shown].set_axis(dates) for each in (paths, errors))
    return [Estimates(paths[group], errors[group], paths[group] * np.nan) for group in paths]


def _estimate_rows(names: list[Any], columns: Sequence[Estimates | None], options: TableOptions) -> list[list[str]]:
    rows = []
    for name in names:
        estimates, errors = zip(*(_cells(column, name, options) for column in columns), strict=True)
        rows.append([options.label(name), *estimates])
        if any(errors):
            rows.append(["", *errors])
    return rows


def _cells(column: Estimates | None, name: Any, options: TableOptions) -> tuple[str, str]:
    """The estimate, and its standard error in parentheses."""
    if column is None or np.isnan(column.params.get(name, np.nan)):
        return "", ""
    digits = f"{abs(column.params[name]):,.{options.decimals}f}"
    sign = MINUS if round(column.params[name], options.decimals) < 0 else ""
    stars = "*" * sum(column.pvalues[name] < level for level in _LEVELS) if options.stars else ""
    error = "" if np.isnan(column.bse[name]) else _padded(f"({column.bse[name]:,.{options.decimals}f}", options, ")")
    return _padded(sign + digits, options, stars), error


def _padded(text: str, options: TableOptions, suffix: str = "") -> str:
    """So that the digits line up in plain text, whatever follows them."""
    return text + suffix.ljust(len(_LEVELS) if options.stars else 1)


def _notes(state: BaseState, pooled: Estimates | None, has_pinned: bool, options: TableOptions) -> list[str]:
    """Facts for the paper's reader. Advice for its author belongs in the summary."""
    fit = state.fit
    notes = [_model_note(fit), _method_note(fit), _error_note(state), _STARS if options.stars else ""]
    if pooled is not None:
        is_corrected = isinstance(fit, PanelFit) and fit.is_corrected
        notes.append(f"Pooled is the same model with one group{' and no correction of bias' * is_corrected}.")
    if has_pinned:
        notes.append("A unit is pinned if the joint 95% confidence set for group membership gives it a single group.")
    if n_unplaced := int((~fit.placed).sum()):
        notes.append(f"The groups' counts leave out {counted(n_unplaced, 'unit')} that the data cannot place.")
    return list(filter(None, notes))


def _model_note(fit: BaseFit) -> str:
    if not isinstance(fit, PanelFit):
        return ""
    metadata = fit.metadata
    kind = "Two-stage least squares" if metadata.endogenous else "Linear regression"
    n_rows = metadata.n_rows
    if isinstance(fit, GLMFit):
        kind, n_rows = f"{fit.family.title()} regression", fit.n_rows
    effects = f" with {' and '.join(metadata.effects.labels)} effects" if metadata.effects else ""
    weights = f", weighted by {metadata.weights}" if metadata.weights else ""
    corrected = " The coefficients are corrected for the bias that estimated effects cause." * fit.is_corrected
    return f"{kind}{effects}{weights}, on {counted(n_rows, 'observation')}.{corrected}"


def _method_note(fit: BaseFit) -> str:
    if fit.n_groups == 1:
        return ""
    if fit.mixture is not None:
        return "Each unit counts in each group by its estimated probability."
    return {
        "membership": "The groups were given.",
        "probabilities": "The groups are another fit's, and the estimates are corrected for misclassification.",
        "classo": "The groups are those of the Classifier-Lasso.",
        "evaluate": "The coefficients were given.",
    }.get(fit.options.method, "The groups minimise the sum of squared residuals.")


def _error_note(state: BaseState) -> str:
    fit = state.fit
    kind = fit.inference.kind
    if kind is None:
        return ""
    note = f"Standard errors, in parentheses, are {fit.inference.description}"
    if fit.n_groups == 1:
        return f"{note}."
    resamples_groups = kind.resamples and fit.options.estimator.finds_groups
    includes_sorting = fit.mixture is not None or fit.is_borrowed or resamples_groups
    return f"{note}, and {'include the error in the grouping' if includes_sorting else 'take the groups as known'}."
