"""The summary of groups found in given estimates."""

from __future__ import annotations

from gpanel.fitting.base import BaseState
from gpanel.fitting.given import EstimatesFit, dependence_note
from gpanel.report import fit_summary
from gpanel.report.findings import arranged, as_caution, size_facts, term_tables
from gpanel.report.notes import mixture_notes, unusual_units_notes
from gpanel.report.render import number
from gpanel.report.tables import Report, facts_table
from gpanel.report.unit_summary import one_group_notes, one_group_tables


def estimates_summary(state: BaseState, options: fit_summary.SummaryOptions, assumed: str) -> Report:
    """``assumed`` says what the estimates are taken to be."""
    fit = state.fit
    assert isinstance(fit, EstimatesFit)
    left = [("Method", fit.options.estimator.label), ("Groups", fit.n_groups), ("Units", f"{len(fit.units):,}")]
    right = [("Parameters", fit.mixture.n_parameters), ("BIC", number(fit.mixture.bic)), *size_facts(fit)]
    tables = [facts_table(left, right), fit_summary.coefficient_table(state, options.alpha, fit.names)]
    tables += term_tables(fit, shows_pooled=False) + one_group_tables(state)
    topics = [
        [assumed, as_caution(dependence_note(fit)), *one_group_notes(state)],
        fit_summary.selection_notes(state),
        [fit_summary.inference_note(state)],
        unusual_units_notes(fit),
    ]
    further = [fit_summary.sizes_note(fit), *mixture_notes(fit)]
    return arranged(options.title or "Grouped Estimates", tables, topics, further, options.details)
