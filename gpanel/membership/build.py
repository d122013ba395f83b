"""Carrying out ``membership_cs``."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from gpanel._typing import Ints
from gpanel.diagnostics import findings as diagnosis
from gpanel.exceptions import IdentificationWarning, InferenceWarning, OptionError, counted, listing, warn
from gpanel.fitting.checks import weak_instruments_note
from gpanel.fitting.state import FittedState
from gpanel.intake.arguments import unit_positions
from gpanel.intake.lagged_outcome import lagged_outcomes
from gpanel.linear.coefficients import best_groups
from gpanel.membership.cautions import Caution, FitFacts, design_cautions, rejected_units
from gpanel.membership.procedure import Procedure
from gpanel.membership.result import MembershipConfidenceSet
from gpanel.membership.sets import Sets, confidence_set
from gpanel.membership.statistics.moments import FitToTest
from gpanel.parallel import one_blas_thread
from gpanel.units.first_stages import FirstStages


def membership_cs(state: FittedState, procedure: Procedure, units: Any = None) -> MembershipConfidenceSet:
    fit = state.fit
    panel = state.panel
    metadata = fit.metadata
    several = fit.n_groups > 1
    if procedure.needs_time_order and several:
        metadata.calendar.require_order(f"variance={procedure.variance!r}")
    if procedure.beta or procedure.target == "nearest":
        asked = "Unit selection (beta > 0)" if procedure.beta else "target='nearest'"
        metadata.refuse_instruments(asked, "it rests on squared loss, which endogenous regressors distort")
    chosen = None if units is None else pd.unique(unit_positions(metadata.units, units, "units"))
    positions = slice(None) if chosen is None else chosen
    if procedure.beta:
        misplaced = (best_groups(panel, fit.labels, fit.uncorrected) != fit.labels)[positions]
        if misplaced.any():
            raise OptionError(
                "Unit selection (beta > 0) needs every unit in its group of least squared loss, which fails for "
                f"{listing(metadata.units[positions][misplaced])}. Call res.reassign() first."
            )
    tested = FitToTest(
        panel,
        fit.labels,
        fit.uncorrected,
        by_unit=procedure.cluster == "unit",
        whitened=fit.whitened,
        mixture=fit.mixture,
        lagged_outcomes=_lagged_outcomes(state),
    )
    with one_blas_thread():  # the products are too small to repay waking more
        if metadata.instrumented:
            tested = replace(tested, first_stages=FirstStages.estimate(panel, fit.labels, fit.n_groups))
        sets = confidence_set(tested, procedure, chosen)

    cautions = _cautions(state, sets, positions)
    return MembershipConfidenceSet(sets, fit, positions, cautions, partial(_diagnostic_notes, state, procedure))


def _lagged_outcomes(state: FittedState) -> tuple[int, ...]:
    """Only the test on whitened data allows for them."""
    if not state.fit.whitened:
        return ()
    panel = state.panel
    names = [*state.fit.metadata.regressors, state.fit.metadata.outcome]
    return lagged_outcomes(panel.values, names, panel.entities.codes(), panel.period)


def _cautions(state: FittedState, sets: Sets, positions: Ints | slice) -> list[Caution]:
    """The set's cautions, with a warning for each that calls for one."""
    fit = state.fit
    panel = state.panel
    if fit.n_groups == 1:
        return []
    names = fit.metadata.units[positions]
    has_spread = fit.mixture is not None and bool(fit.mixture.spread.any())
    facts = FitFacts(fit.unit_weights is not None, fit.whitened, has_spread, bool(weak_instruments_note(fit)))
    cautions = design_cautions(panel, sets, facts)
    if len(rejected := names[sets.own_group_rejected()]):
        cautions.insert(0, rejected_units(listing(rejected), len(rejected)))
    for caution in cautions:
        if caution.headline:
            warn(caution.text.replace("Caution: ", "The confidence set is not reliable: "), InferenceWarning)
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
        diagnosis.NO_SERIAL: not fit.whitened,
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
