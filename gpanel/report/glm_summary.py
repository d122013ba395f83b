"""The summary of a binary or count model."""

from __future__ import annotations

from typing import Any

from gpanel.exceptions import counted
from gpanel.fitting.glm_checks import glm_cautions
from gpanel.fitting.state import GLMState
from gpanel.report import fit_summary
from gpanel.report.findings import arranged, as_caution, size_facts, term_tables
from gpanel.report.notes import mixture_notes, pooled_note, shared_regressor_notes, unusual_units_notes
from gpanel.report.render import number
from gpanel.report.tables import Report, facts_table
from gpanel.report.unit_summary import one_group_notes, one_group_tables


def glm_summary(state: GLMState, options: fit_summary.SummaryOptions) -> Report:
    fit = state.fit
    metadata = fit.metadata
    left: list[tuple[str, Any]] = [
        ("Dep. Variable", options.yname or metadata.outcome),
        ("Family", fit.family.title()),
        ("Groups", fit.n_groups),
        ("Effects", ", ".join(metadata.effects.labels) or "none"),
        ("Weights", metadata.weights or "none"),
        ("Covariance Type", fit.inference.cov_type),
    ]
    right = [
        ("No. Observations", f"{fit.n_rows:,}"),
        ("Rows left out", f"{metadata.n_rows - fit.n_rows:,}"),
        ("Rows dropped", f"{metadata.n_dropped:,}"),
        ("Units", f"{len(metadata.units):,}"),
        ("Log-Likelihood", number(fit.log_likelihood)),
        ("Deviance", number(fit.deviance)),
    ]
    names = fit_summary.coefficient_names(fit, options.xname)
    shows_pooled = fit.n_groups > 1 or fit.n_lags is not None
    tables = [facts_table(left + size_facts(fit), right), fit_summary.coefficient_table(state, options.alpha, names)]
    tables += term_tables(fit, shows_pooled) + one_group_tables(state)
    topics = [
        [_step_note(state), _bias_note(state), _offset_note(state), *one_group_notes(state)],
        [*fit_summary.selection_notes(state), *map(as_caution, glm_cautions(state))],
        [fit_summary.inference_note(state), *shared_regressor_notes(fit)],
        [_left_out_note(state), *fit_summary.omission_notes(fit), *unusual_units_notes(fit)],
    ]
    further = [fit_summary.sizes_note(fit), _dispersion_note(state), *mixture_notes(fit)]
    further += pooled_note(fit, "maximum likelihood") if shows_pooled else []
    return arranged(options.title or "Grouped Panel GLM Results", tables, topics, further, options.details)


def _left_out_note(state: GLMState) -> str:
    fit = state.fit
    metadata = fit.metadata
    if fit.n_rows == metadata.n_rows:
        return ""
    assert fit.informative is not None
    constant = "never varies" if state.family.is_binary else "is always 0, or has one row"
    note = (
        f"Left out as uninformative: {counted(metadata.n_rows - fit.n_rows, 'row')}, and with them "
        f"{len(metadata.entities) - fit.n_entities:,} of {counted(len(metadata.entities), 'entity', 'entities')}. "
        f"An effect fits an entity or period exactly if its outcome {constant}."
    )
    if state.sums_effects:
        note += " The two effects together can fit further rows exactly."
    if fit.n_groups > 1 and fit.mixture is not None and not fit.informative.all():
        n_silent = int((~fit.informative).sum())
        note += f" The sets of the {counted(n_silent, 'unit')} that say nothing of slopes hold every group."
    return note


def _step_note(state: GLMState) -> str:
    if state.fit.sorting is None or state.fit.n_groups == 1:
        return ""
    return (
        "The coefficients solve the likelihood's score equations, with each unit counted in each group by its "
        "probability."
    )


def _dispersion_note(state: GLMState) -> str:
    if state.fit.sorting is None or state.fit.n_groups == 1:
        return ""
    return f"The sorting allows for a dispersion of {state.fit.sorting.dispersion:.2f} in the median unit."


def _bias_note(state: GLMState) -> str:
    n_lags, correction = state.fit.n_lags, state.fit.correction
    lags = f", with {counted(n_lags, 'lag')} for regressors that follow past outcomes" if n_lags else ""
    if correction is not None and correction.integrated:
        how = "The likelihood is conditional on each entity's total, and so free of its effect (Chamberlain 1980)."
        if not state.family.is_canonical:
            how = "Each entity's effect is integrated out, given that its outcome moves."
        return f"{how} The remaining bias is corrected to first order{lags}." if n_lags else how
    if correction is not None:
        return (
            f"The bias that estimated effects cause is corrected to first order (Fernandez-Val and Weidner 2016){lags}."
        )
    metadata = state.fit.metadata
    if metadata.effects.entity and (state.family.is_binary or metadata.lagged_outcomes):
        return "The coefficients keep the bias of order 1/T that entity effects cause."
    return ""


def _offset_note(state: GLMState) -> str:
    terms = [f"{role} {name}".strip() for role, name in state.offsets.names.items()]
    return f"The model has the {' and the '.join(terms)}." if terms else ""
