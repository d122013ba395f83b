"""The diagnostics of a fit, as users see them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from gpanel.postestimation.diagnostics.findings import LEVEL, Finding
from gpanel.report.render import Table, percent
from gpanel.report.tables import Report, SafeTable


class Diagnostics:
    """Tests of what a fit and its confidence set assume. See :meth:`GroupedPanelResults.diagnostics`.

    Attributes
    ----------
    table : DataFrame
        By null hypothesis: the ``statistic``, its ``pvalue``, and ``advice``. A test that the model or the sample
        does not allow has no row.
    cd : float
        Pesaran's CD of the residuals. It is the statistic of the test between units, except after time effects or
        common factors, which bias it. After absorbed effects there is no such test.
    notes : list of str
        Any signs that one law for all units explains the groups.
    """

    def __init__(self, findings: Sequence[Finding], cd: float, time_effects: bool, notes: Sequence[str] = ()) -> None:
        columns = ["hypothesis", "statistic", "pvalue", "advice"]
        self.table = pd.DataFrame([asdict(finding) for finding in findings], columns=columns).set_index("hypothesis")
        self.cd = cd
        self.notes = list(notes)
        self._findings = list(findings)
        self._time_effects = time_effects

    def summary(self) -> Report:
        """The table, with what to do about each result."""
        rows = [
            [each.hypothesis, f"{each.statistic:.2f}", f"{each.pvalue:.3f}", "rejected" if each.rejects else ""]
            for each in self._findings
        ]
        notes = [
            f"{each.hypothesis}: {'' if each.rejects else 'not '}rejected. {each.advice}" for each in self._findings
        ]
        if not rows:
            return Report("Diagnostics", [SafeTable(Table([["This model and sample allow no test."]], "l"))], [])
        notes.append(f"Rejected means at the {percent(LEVEL)} level.")
        if any(each.replaces_cd for each in self._findings) and not np.isnan(self.cd):
            cause = "Time effects" if self._time_effects else "Common factors"
            notes[-1] += (
                f" {cause} bias Pesaran's CD ({self.cd:.2f}), so the test between units asks instead whether "
                "correlations recur in both halves of the sample."
            )
        table = Table(rows, "lrrl", ["null hypothesis", "statistic", "p-value", ""])
        return Report("Diagnostics", [SafeTable(table)], [*self.notes, *notes])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
