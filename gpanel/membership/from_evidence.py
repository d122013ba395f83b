"""A set whose evidence needs no rows: that of estimates with variances, and that of a sorting by time paths."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gpanel.fitting.base import BaseFit
from gpanel.fitting.checks import outlier_note
from gpanel.intake.arguments import unit_positions
from gpanel.membership.cautions import Caution, announced, rejected_units
from gpanel.membership.result import Account, MembershipConfidenceSet
from gpanel.membership.sets import invert
from gpanel.membership.tails.critical_values import BonferroniTails
from gpanel.membership.tails.evidence import Evidence


def outlier_cautions(fit: BaseFit) -> list[Caution]:
    return [Caution(note)] if (note := outlier_note(fit)) else []


def set_from_evidence(fit: BaseFit, evidence: Evidence, units: Any, account: Account) -> MembershipConfidenceSet:
    """``account`` gains the cautions that follow from the set itself. An outlier's set holds every group."""
    procedure = account.procedure
    chosen = np.arange(len(fit.units)) if units is None else pd.unique(unit_positions(fit.units, units, "units"))
    evidence = evidence if fit.mixture is None else evidence.without(fit.mixture.outliers)
    tails = BonferroniTails(evidence.take(chosen))
    sets = invert(tails, fit.labels[chosen], procedure.alpha, procedure.simultaneous)
    cautions = announced([*account.cautions, *rejected_units(fit.units[chosen][sets.own_group_rejected()])])
    return MembershipConfidenceSet(sets, fit, chosen, account._replace(cautions=cautions + outlier_cautions(fit)))
