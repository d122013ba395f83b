"""Titles and notes for the tables that follow a fit."""

from __future__ import annotations

import pandas as pd

from gpanel.exceptions import counted, listing
from gpanel.fitting.base import BaseFit, BaseState
from gpanel.intake.characteristics import UnitValues
from gpanel.postestimation.derived import Derived
from gpanel.report.render import percent
from gpanel.report.result_frame import Crosstab, ResultFrame, titled

_COMPARED = {
    "pooled": "is the same model with one group, and no bias correction.",
    "uncorrected": "is the estimate before its bias correction.",
    "sorting": (
        "is the estimate of the first step, which only sorts the units. It gives quiet units more weight, so it can "
        "differ widely where noisy units have other slopes. Do not report it as the result."
    ),
    "unweighted": "is least squares at the same groups.",
}


def comparison_table(columns: pd.DataFrame) -> ResultFrame:
    notes = [f"The column {name} {meaning}" for name, meaning in _COMPARED.items() if name in columns]
    return titled(columns, "Comparison with Simpler Estimators", notes)


def derived_table(state: BaseState, derived: Derived, alpha: float, title: str, note: str = "") -> ResultFrame:
    inference = (
        f"Standard errors are from the delta method, and lower and upper bound a {percent(1 - alpha)} interval. The "
        f"coefficients' covariance: {state.fit.inference.description}."
    )
    return titled(derived.frame(alpha), title, [*derived.cautions, note, inference])


def description_table(fit: BaseFit, means: pd.DataFrame, values: UnitValues) -> ResultFrame:
    notes = ["Means over units, with standard errors in parentheses that take the groups as given."]
    if fit.mixture is not None and fit.n_groups > 1:
        notes.append(
            "Units count by their probabilities. Where those are in doubt, the groups look more alike here than they "
            "are; explain_membership() allows for that."
        )
    missing = values.table[fit.placed].isna().sum()
    if missing.any():
        counts = ", ".join(f"{name} for {counted(count, 'unit')}" for name, count in missing[missing > 0].items())
        notes.append(f"Missing: {counts}.")
    notes += [averaged_note(values.averaged), unplaced_note(int((~fit.placed).sum()))]
    return titled(means, "Characteristics of the Groups", notes)


def crosstab_table(counts: pd.DataFrame, n_units: int) -> Crosstab:
    n_lost = n_units - int(counts.to_numpy().sum())
    lost = f"Left out: {counted(n_lost, 'unit')} that one of the groupings lacks or cannot place." if n_lost else ""
    return titled(counts, "Units by Group", [lost], Crosstab)


def averaged_note(names: list[str]) -> str:
    return f"Each unit enters with its own mean of {listing(names)}." if names else ""


def unplaced_note(count: int) -> str:
    return f"Left out: {counted(count, 'unit')} that the data cannot place in a group." if count else ""
