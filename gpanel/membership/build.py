"""Carrying out ``membership_cs``."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

from gpanel._typing import Ints
from gpanel.diagnostics import findings as diagnosis
from gpanel.exceptions import IdentificationWarning, OptionError, counted, listing, warn
from gpanel.fitting.bias_checks import serial_note
from gpanel.fitting.checks import weak_instruments_note
from gpanel.fitting.state import FittedState
from gpanel.intake.arguments import unit_positions
from gpanel.linear.coefficients import best_groups
from gpanel.membership.cautions import Caution, FitFacts, announced, design_cautions, rejected_units
from gpanel.membership.from_evidence import outlier_cautions
from gpanel.membership.panel_sets import PanelSets, confidence_set
from gpanel.membership.path_sets import path_set
from gpanel.membership.procedure import Procedure, describe_settings, remarks
from gpanel.membership.result import Account, MembershipConfidenceSet
from gpanel.membership.statistics.adjusted import FitInLevels
from gpanel.membership.statistics.instrumented import InstrumentedFit
from gpanel.membership.statistics.moments import FitToTest
from gpanel.membership.statistics.whitened import FitOfMixture, WhitenedFit
from gpanel.parallel import one_blas_thread
from gpanel.units.exact_rows import informative_rows
from gpanel.units.first_stages import FirstStages


def procedure_for(state: FittedState, **options: Any) -> Procedure:
    """The defaults are the paper's, except that its test covers neither whitened data nor weak instruments."""
    fit = state.fit
    is_beyond_paper = (
        fit.mixture is not None or fit.options.weighting_type.whitens or not fit.options.regression.exogenous
    )
    has_adjusted_test = not fit.metadata.effects.group_specific or fit.sorting is not None
    return Procedure.with_defaults(is_beyond_paper and has_adjusted_test, **options)


def membership_cs(state: FittedState, procedure: Procedure, units: Any = None) -> MembershipConfidenceSet:
    sorting = state.fit.sorting
    if sorting is not None and sorting.is_by_paths and procedure.variance_type.from_noise_alone:
        return path_set(state.fit, procedure, units)
    reported = state
    state = reported.as_sorted()
    fit = state.fit
    panel = state.panel
    metadata = fit.metadata
    several = fit.n_groups > 1
    if procedure.needs_time_order and several:
        metadata.calendar.require_order(f"variance={procedure.variance!r}")
    if procedure.beta or procedure.target == "nearest":
        asked = "Unit selection (beta > 0)" if procedure.beta else "target='nearest'"
        fit.options.regression.require(asked)
    chosen = None if units is None else pd.unique(unit_positions(metadata.units, units, "units"))
    positions = slice(None) if chosen is None else chosen
    if procedure.beta:
        misplaced = (best_groups(panel, fit.labels, fit.uncorrected) != fit.labels)[positions]
        if misplaced.any():
            raise OptionError(
                "Unit selection (beta > 0) needs every unit in its group of least squared loss, which fails for "
                f"{listing(metadata.units[positions][misplaced])}. Call res.reassign() first."
            )
    with one_blas_thread():  # the products are too small to repay waking more
        sets = confidence_set(
            _fit_to_test(state, procedure.cluster == "unit", reported.fit.sorting is not None), procedure, chosen
        )
    settings = describe_settings(procedure, sets.bandwidth)
    general = remarks(procedure, (metadata.entities.name, metadata.units.name) if metadata.nested else None)
    account = Account(procedure, sets.bandwidth, settings, general, _cautions(reported, sets, positions))
    return MembershipConfidenceSet(
        sets, reported.fit, positions, account, partial(_diagnostic_notes, reported, procedure)
    )


def _fit_to_test(state: FittedState, by_unit: bool, corrected: bool) -> FitToTest:
    fit = state.fit
    panel = informative_rows(state.panel).panel
    shared = (panel, fit.labels, fit.uncorrected, by_unit, fit.mixture)
    if not fit.options.regression.exogenous:
        return InstrumentedFit(*shared, FirstStages.estimate(panel, fit.labels, fit.n_groups))
    if fit.mixture is not None and not panel.effects.group_specific:
        return FitOfMixture(*shared, fit.measured, corrected)
    return WhitenedFit(*shared) if fit.options.weighting_type.whitens else FitInLevels(*shared)


def _cautions(state: FittedState, sets: PanelSets, positions: Ints | slice) -> list[Caution]:
    """The set's cautions, with a warning for each that calls for one."""
    fit = state.fit
    if fit.n_groups == 1:
        return []
    panel = state.as_sorted().panel
    names = fit.metadata.units[positions]
    has_spread = fit.mixture is not None and bool(fit.mixture.spread.any())
    is_weak = bool(weak_instruments_note(fit))
    on_own_slopes = fit.options.weighting_type.whitens or (fit.mixture is not None and not panel.effects.group_specific)
    facts = FitFacts(fit.as_sorted().unit_weights is not None, on_own_slopes, has_spread, is_weak)
    cautions = announced([*rejected_units(names[sets.own_group_rejected()]), *design_cautions(panel, sets, facts)])
    cautions += outlier_cautions(fit)
    if serial := serial_note(fit):
        cautions.append(Caution(serial))
    if len(silent := names[sets.tails.evidence.uninformative]):
        message = (
            f"Some or all tests have no variance, and so never reject, for {counted(len(silent), 'unit')}: "
            f"{listing(silent)}. Such a unit has too few rows, or regressors that do not vary, or "
            "two groups have the same coefficients."
        )
        if (panel.units.lengths <= panel.effects.per_unit(panel))[positions].any():
            message += " To leave out units that their effects fit exactly, build the model with drop_singletons=True."
        warn(message, IdentificationWarning)
        cautions.append(Caution(message))
    return cautions


def _diagnostic_notes(state: FittedState, procedure: Procedure) -> list[str]:
    """The diagnostics that speak against this set."""
    fit = state.fit
    if fit.n_groups == 1:
        return []
    allows_spread = fit.mixture is not None and procedure.variance_type.from_noise_alone
    matters_if_rejected = {
        diagnosis.EQUAL_WITHIN: procedure.target == "true" and not allows_spread,
        diagnosis.NO_SERIAL: not fit.rho and fit.sorting is None,
        diagnosis.ENTITIES: procedure.cluster == "entity",
        diagnosis.UNITS: True,
    }
    findings, _ = diagnosis.diagnose(state)
    notes = []
    for finding in findings:
        may_have_no_groups = finding.hypothesis == diagnosis.EQUAL_SLOPES and not finding.rejects
        if may_have_no_groups or (finding.rejects and matters_if_rejected.get(finding.hypothesis)):
            verdict = "rejected" if finding.rejects else "not rejected"
            notes.append(
                f"Diagnostic: '{finding.hypothesis}' is {verdict} (p = {finding.pvalue:.3f}). {finding.advice}"
            )
    return notes
