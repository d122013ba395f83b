"""The set after the soft estimator has sorted by time paths."""

from __future__ import annotations

from typing import Any

from gpanel.exceptions import OptionError
from gpanel.fitting.grouped_fit import GroupedFit
from gpanel.fitting.path_checks import separation_note
from gpanel.membership.cautions import Caution
from gpanel.membership.distances import distance_evidence
from gpanel.membership.from_evidence import set_from_evidence
from gpanel.membership.procedure import Procedure
from gpanel.membership.result import Account, MembershipConfidenceSet
from gpanel.membership.tails.evidence import Evidence

_REMARK = (
    "Each unit is tested along the differences between the groups' paths, which are estimated without it. Its variance "
    "comes from how far the other units stray in those directions, and allows for the error in the paths and in the "
    "grouping. This goes beyond Dzemski and Okui's paper; the evidence for it is simulation, with real and simulated "
    "noise."
)


def path_set(fit: GroupedFit, procedure: Procedure, units: Any) -> MembershipConfidenceSet:
    if procedure.target != "true" or procedure.bandwidth != Procedure.bandwidth or procedure.cluster != "unit":
        raise OptionError(
            "The set for time paths covers the true group, treats a unit's entities as one series, and has no "
            "bandwidth. For target=, cluster= or bandwidth=, ask for the paper's set with variance='hac'."
        )
    assert fit.sorting is not None
    found = fit.sorting.evidence
    evidence = Evidence.none(len(fit.labels))
    if found is not None:
        evidence = distance_evidence(found.units, found.spread, found.centre_errors)
    doubt = separation_note(fit)
    cautions = [Caution(doubt, "the groups are not clearly apart")] * bool(doubt)
    settings = [("Critical values", "SNS"), ("Variance", "adjusted")]
    return set_from_evidence(fit, evidence, units, Account(procedure, 0.0, settings, [_REMARK], cautions))
