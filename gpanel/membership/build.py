"""Carrying out ``membership_cs``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from gpanel._typing import Bools, Ints
from gpanel.exceptions import IdentificationWarning, InferenceWarning, OptionError, counted, listing, warn
from gpanel.fitting.base import BaseFit, BaseState
from gpanel.fitting.bias_checks import separation_note, serial_note
from gpanel.fitting.checks import deviant_units, outlier_note, peak_caution, weak_instruments_note
from gpanel.fitting.panel_fits import GLMFit, LinearFit
from gpanel.fitting.state import LinearState
from gpanel.intake.arguments import unit_positions
from gpanel.membership.cautions import Caution, FitFacts, announced, design_cautions, rejected_units
from gpanel.membership.paper.adjusted import FitInLevels, WhitenedFit
from gpanel.membership.paper.instrumented import InstrumentedFit
from gpanel.membership.paper.moments import FitToTest
from gpanel.membership.paper.unit_selection import hypothesis_selection
from gpanel.membership.procedure import Procedure, describe_settings, remarks
from gpanel.membership.result import Account, MembershipConfidenceSet
from gpanel.membership.row_tests import RowTests, row_tests
from gpanel.membership.sets import invert
from gpanel.membership.tails.critical_values import BonferroniTails
from gpanel.parallel import one_blas_thread
from gpanel.postestimation.diagnostics.findings import ENTITIES, EQUAL_SLOPES, EQUAL_WITHIN, NO_SERIAL, UNITS, diagnose
from gpanel.postestimation.diagnostics.one_law import with_one_law_checked
from gpanel.regression.coefficients import best_groups
from gpanel.report.render import percent
from gpanel.units.evidence import Evidence, nearest_evidence
from gpanel.units.given import EstimateSorting
from gpanel.units.slopes.instruments import FirstStages
from gpanel.units.slopes.model import SlopeSorting
from gpanel.units.slopes.shared_effects import informative_rows

_ON_NEAREST = (
    "A unit's nearest group is the fitted one closest to its true values. It exists however those vary, and need not "
    "describe the unit well."
)
_ON_PATHS = (
    "Each unit is tested by its scores on the main components of all the series. The test allows for its noise, for "
    "how far units drift from their group's path, and for the error in the paths and in the "
    "grouping. This goes beyond Dzemski and Okui's paper; the evidence for it is simulation, with real and simulated "
    "noise."
)
_ON_LIKELIHOODS = (
    "Each test is the signed root of the unit's likelihood ratio. It allows for overdispersion, serial correlation, a "
    "spread of slopes, and the error in the groups' slopes. This goes beyond Dzemski and Okui's paper; the evidence "
    "for it is simulation."
)
ESTIMATES_ASSUMED = "The estimates are taken to be unbiased, independent between units, and as precise as was stated."


class _Tests(NamedTuple):
    """The evidence on the units covered, with its critical values, and what a summary must say of it."""

    evidence: Evidence
    account: Account
    tails_type: type[BonferroniTails] = BonferroniTails
    has_close_rival: Bools | None = None
    diagnose: Callable[[], list[str]] = list


def procedure_for(state: LinearState, **options: Any) -> Procedure:
    """The defaults are the paper's, except that its test covers neither whitened data nor weak instruments."""
    fit = state.fit
    if fit.is_borrowed:
        raise OptionError("These groups are another fit's, and so is their set. Call membership_cs() on that fit.")
    is_beyond_paper = (
        fit.mixture is not None or fit.options.weighting_type.whitens or not fit.options.regression.exogenous
    )
    has_adjusted_test = not fit.metadata.effects.group_specific or fit.sorting is not None
    return Procedure.with_defaults(is_beyond_paper and has_adjusted_test, **options)


def membership_cs(state: BaseState, procedure: Procedure, units: Any = None) -> MembershipConfidenceSet:
    """Every model's set: test each group for each unit, and keep the groups that are not rejected."""
    fit = state.fit
    if procedure.alpha > 0.5:
        warn(
            f"alpha={procedure.alpha:g} gives a set with only {percent(1 - procedure.alpha)} confidence. For "
            f"{percent(procedure.alpha)}, use alpha={1 - procedure.alpha:.10g}.",
            InferenceWarning,
        )
    chosen = None if units is None else pd.unique(unit_positions(fit.units, units, "units"))
    positions = slice(None) if chosen is None else chosen
    with one_blas_thread():  # the products are too small to repay waking more
        if isinstance(state, LinearState) and _needs_rows(state.fit, procedure):
            tests = _from_rows(state, procedure, chosen)
        else:
            tests = _from_sorting(fit, procedure, chosen)

        evidence = tests.evidence
        is_nearest = procedure.target == "nearest"
        if fit.mixture is not None and not is_nearest:
            evidence = evidence.without(fit.mixture.outliers[positions])  # an outlier's set holds every group
            if procedure.variance_type.from_noise_alone:
                evidence = evidence.with_tails(fit.mixture.tail_df)
        tails = tests.tails_type(evidence)
        sets = invert(tails, fit.labels[positions], procedure.level, _n_tested(fit, procedure, positions), is_nearest)
        if tests.has_close_rival is not None:
            contains, n_tested = hypothesis_selection(tails, sets.own, tests.has_close_rival, procedure.level)
            sets = replace(sets, contains=contains, n_tested=n_tested, selection_cost=2 * procedure.beta)

    cautions = announced([*rejected_units(fit.units[positions][sets.own_group_rejected()]), *tests.account.cautions])
    if fit.n_groups > 1 and (note := outlier_note(fit)):
        cautions.append(Caution(note))
    if not is_nearest and len(far := fit.units[positions][deviant_units(fit, positions, procedure.alpha)]):
        cautions.append(
            Caution(f"Caution: these units lie further from every group than chance allows: {listing(far)}.")
        )
    if note := peak_caution(fit):
        cautions.append(Caution(note, "the groups may describe one distribution", warns=False))
    return MembershipConfidenceSet(sets, fit, positions, tests.account._replace(cautions=cautions), tests.diagnose)


def _n_tested(fit: BaseFit, procedure: Procedure, positions: Ints | slice) -> int:
    """The units that share the level. One that cannot be placed is never wrongly pinned, but the paper counts it."""
    if not procedure.simultaneous:
        return 1
    is_papers = fit.mixture is None or not procedure.variance_type.from_noise_alone
    return len(fit.labels[positions]) if is_papers else max(int(fit.placed[positions].sum()), 1)


def _needs_rows(fit: LinearFit, procedure: Procedure) -> bool:
    return fit.sorting is None or fit.sorting.needs_rows or not procedure.variance_type.from_noise_alone


def _from_sorting(fit: BaseFit, procedure: Procedure, chosen: Ints | None) -> _Tests:
    """From what the sorting kept."""
    cautions = []
    if isinstance(fit, LinearFit):
        if procedure.target != "true" or procedure.bandwidth != Procedure.bandwidth or procedure.cluster != "unit":
            raise OptionError(
                "The set for time paths covers the true group, treats a unit's entities as one series, and has no "
                "bandwidth. For target=, cluster= or bandwidth=, ask for the paper's set with variance='hac'."
            )
        if doubt := separation_note(fit):
            cautions.append(Caution(doubt, "the groups are not clearly apart"))
        setting, remark = ("Variance", "adjusted"), _ON_PATHS
    elif isinstance(fit, GLMFit):
        setting, remark = ("Statistic", "likelihood ratio"), _ON_LIKELIHOODS
    else:
        setting, remark = ("Variance", "given"), ESTIMATES_ASSUMED
    evidence = Evidence.none(len(fit.labels))
    if fit.n_groups > 1:
        sorting = fit.require_sorting("membership_cs()")
        if isinstance(sorting, EstimateSorting) and procedure.target == "nearest":
            evidence = nearest_evidence(sorting.misfits())
        else:
            evidence = sorting.evidence(None)
    general = [remark, *[_ON_NEAREST] * (procedure.target == "nearest")]
    account = Account(procedure, 0.0, [("Critical values", "SNS"), setting], general, cautions)
    return _Tests(evidence if chosen is None else evidence.take(chosen), account)


def _from_rows(state: LinearState, procedure: Procedure, chosen: Ints | None) -> _Tests:
    fit = state.fit
    panel = state.tested_panel
    metadata = fit.metadata
    several = fit.n_groups > 1
    if procedure.needs_time_order and several:
        metadata.calendar.require_order_if_dated(f"variance={procedure.variance!r}")
    if procedure.beta or procedure.target == "nearest":
        asked = "Unit selection (beta > 0)" if procedure.beta else "target='nearest'"
        fit.options.regression.require(asked)
    positions = slice(None) if chosen is None else chosen
    if procedure.beta:
        misplaced = (best_groups(panel, fit.labels, fit.tested.coefficients) != fit.labels)[positions]
        if misplaced.any():
            raise OptionError(
                "Unit selection (beta > 0) needs every unit in its group of least squared loss, which fails for "
                f"{listing(metadata.units[positions][misplaced])}. Call res.reassign() first."
            )
    tests = row_tests(_fit_to_test(state, procedure.cluster == "unit"), procedure, chosen)
    settings = describe_settings(procedure, tests.bandwidth)
    general = remarks(procedure, (metadata.entities.name, metadata.units.name) if metadata.nested else None)
    account = Account(procedure, tests.bandwidth, settings, general, _cautions(state, tests, positions))
    notes = partial(_diagnostic_notes, state, procedure)
    return _Tests(tests.evidence, account, tests.tails_type, tests.has_close_rival, notes)


def _fit_to_test(state: LinearState, by_unit: bool) -> FitToTest:
    fit = state.fit
    panel = informative_rows(state.tested_panel).panel
    sorting = fit.sorting if isinstance(fit.sorting, SlopeSorting) else None
    shared = (panel, fit.labels, fit.tested.coefficients, by_unit, sorting)
    if not fit.options.regression.exogenous:
        return InstrumentedFit(*shared, FirstStages.estimate(panel, fit.labels, fit.n_groups))
    return WhitenedFit(*shared) if sorting is not None or fit.tested.whitens else FitInLevels(*shared)


def _cautions(state: LinearState, tests: RowTests, positions: Ints | slice) -> list[Caution]:
    """Those that follow from the design. It warns of units that give no evidence."""
    fit = state.fit
    if fit.n_groups == 1:
        return []
    panel = state.tested_panel
    names = fit.metadata.units[positions]
    is_by_slopes = isinstance(fit.sorting, SlopeSorting)
    facts = FitFacts(
        weighted=fit.tested.unit_weights is not None,
        tests_own_slopes=is_by_slopes or fit.tested.whitens,
        has_spread=is_by_slopes and fit.mixture is not None and bool(fit.mixture.spread.any()),
        weak_instruments=bool(weak_instruments_note(fit)),
    )
    cautions = design_cautions(panel, tests, facts)
    if serial := serial_note(fit):
        cautions.append(Caution(serial))
    if len(silent := names[tests.evidence.uninformative]):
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


def _diagnostic_notes(state: LinearState, procedure: Procedure) -> list[str]:
    """The diagnostics that speak against this set."""
    fit = state.fit
    if fit.n_groups == 1:
        return []
    allows_spread = fit.mixture is not None and procedure.variance_type.from_noise_alone
    matters_if_rejected = {
        EQUAL_WITHIN: procedure.target == "true" and not allows_spread,
        NO_SERIAL: not fit.rho and not fit.is_soft,
        ENTITIES: procedure.cluster == "entity",
        UNITS: True,
    }
    findings, _ = diagnose(state)
    notes = [note for note in with_one_law_checked(state).one_law_notes or () if note.startswith("Caution")]
    for finding in findings:
        may_have_no_groups = finding.hypothesis == EQUAL_SLOPES and not finding.rejects
        if may_have_no_groups or (finding.rejects and matters_if_rejected.get(finding.hypothesis)):
            verdict = "rejected" if finding.rejects else "not rejected"
            notes.append(
                f"Diagnostic: '{finding.hypothesis}' is {verdict} (p = {finding.pvalue:.3f}). {finding.advice}"
            )
    return notes
