"""DataFrames that also print as a paper's tables."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gpanel.exceptions import counted, listing
from gpanel.fitting.base import BaseFit, BaseState
from gpanel.intake.characteristics import UnitValues
from gpanel.options import whole
from gpanel.postestimation.characteristics import adjusted_rand_index, sorted_units
from gpanel.postestimation.derived import Derived
from gpanel.report import render
from gpanel.report.render import Table, percent
from gpanel.report.tables import Report, SafeTable

_COMPARED = {
    "pooled": "is the same model with one group, and no bias correction.",
    "uncorrected": "is the estimate before its bias correction.",
    "sorting": (
        "is the estimate of the first step, which only sorts the units. It gives quiet units more weight, so it can "
        "differ widely where noisy units have other slopes. Do not report it as the result."
    ),
    "unweighted": "is least squares at the same groups.",
}


class ResultFrame(pd.DataFrame):
    """A pandas DataFrame with a title and notes, which prints as text, HTML, LaTeX and CSV.

    Examples
    --------
    >>> from gpanel import GroupedPanelOLS, datasets
    >>> res = GroupedPanelOLS.from_formula(
    ...     "diff(UNEMP) ~ diff(100 * np.log(GSP)) + EntityEffects", datasets.munnell(), entity="STATE", time="YR"
    ... ).fit(method="soft")
    >>> table = res.average_params()
    >>> list(table.columns)
    ['estimate', 'std_err', 'lower', 'upper']
    >>> latex = table.as_latex(label="tab:okun")
    """

    _metadata: ClassVar[list[str]] = ["_title", "_notes"]
    _title: str = ""
    _notes: Sequence[str] = ()

    @property
    def _constructor(self) -> type[ResultFrame]:
        return ResultFrame

    def summary(self, decimals: int | None = None) -> Report:
        """The table with its title and notes, as a statsmodels ``Summary``.

        Numbers have so many ``decimals``. By default they have four, or an exponent where those would hide them.
        """
        table = printed(self, None if decimals is None else whole("decimals", decimals, 0))
        return Report(self._title, [SafeTable(table)], self._notes)

    def as_text(self) -> str:
        """The table as plain text."""
        return self.summary().as_text()

    def as_html(self) -> str:
        """The table as an HTML fragment."""
        return self.summary().as_html()

    def as_latex(self, standalone: bool = False, *, label: str = "") -> str:
        """The table as LaTeX: with a ``label`` a numbered table, and with ``standalone`` a whole document."""
        return self.summary().as_latex(standalone, label=label)

    def as_csv(self) -> str:
        """The table as comma-separated values, with its title and notes."""
        return self.summary().as_csv()

    def to_excel(self, excel_writer: Any, *arguments: Any, **options: Any) -> None:
        """As in pandas, but a label such as ``=1+1`` stays text: it gets a leading apostrophe, as in ``as_csv``."""
        frame = pd.DataFrame(self).rename(index=_spreadsheet_text, columns=_spreadsheet_text)
        frame = frame.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(_spreadsheet_text))
        frame = frame.rename_axis(index=_spreadsheet_text, columns=_spreadsheet_text)
        frame.to_excel(excel_writer, *arguments, **options)


class Crosstab(ResultFrame):
    """Counts of units, with one grouping as rows and another as columns. It is a :class:`ResultFrame`."""

    @property
    def adjusted_rand_index(self) -> float:
        """1 if the groupings agree, whatever their groups are called, and about 0 if they agree only by chance."""
        return adjusted_rand_index(self.to_numpy())

    def summary(self, decimals: int | None = None) -> Report:
        """The counts and the adjusted Rand index, which has so many ``decimals``, as a statsmodels ``Summary``."""
        report = super().summary(decimals)
        index = f"{self.adjusted_rand_index:.{3 if decimals is None else decimals}f}"
        report.notes.insert(0, f"Adjusted Rand index: {index}. It is 1 for the same grouping, and about 0 by chance.")
        return report

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _spreadsheet_text(value: Any) -> Any:
    """Excel stores text as a formula only if it starts with an equals sign."""
    return f"'{value}" if isinstance(value, str) and value.startswith("=") else value


def titled(frame: pd.DataFrame, title: str, notes: Sequence[str] = (), kind: Any = ResultFrame) -> Any:
    result = kind(frame)
    result._title = title
    result._notes = tuple(filter(None, notes))
    return result


def printed(frame: pd.DataFrame, decimals: int | None = None) -> Table:
    """Where the rows name a ``statistic``, a standard error goes in parentheses under its estimate."""
    has_statistics = frame.index.nlevels > 1 and frame.index.names[-1] == "statistic"
    stubs = frame.index.names[: frame.index.nlevels - has_statistics]
    rows = []
    for key, *values in frame.itertuples(name=None):
        labels = list(map(str, key if frame.index.nlevels > 1 else [key]))
        statistic = labels.pop() if has_statistics else ""
        cells = [_cell(value, statistic, decimals) for value in values]
        rows.append(([""] * len(labels) if statistic == "std_err" else labels) + cells)
    header = [*("" if name is None else str(name) for name in stubs), *map(str, frame.columns)]
    spans = () if frame.columns.name is None else (("", len(stubs)), (str(frame.columns.name), frame.shape[1]))
    return Table(rows, "l" * len(stubs) + "r" * frame.shape[1], header, spans)


def _cell(value: Any, statistic: str, decimals: int | None) -> str:
    if not isinstance(value, Real) or isinstance(value, Integral):
        return str(value)
    if statistic and np.isnan(float(value)):
        return ""
    if statistic == "count":
        return f"{float(value):,.1f}".removesuffix(".0")
    text = render.number(float(value)) if decimals is None else f"{float(value):.{decimals}f}"
    return f"({text})" if statistic == "std_err" else text


# Titles and notes for the tables that follow a fit.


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
            "are; compare_groups() corrects that."
        )
    notes += [_missing_note(fit, values), averaged_note(values.averaged), unplaced_note(int((~fit.placed).sum()))]
    return titled(means, "Characteristics of the Groups", notes)


def group_comparison_table(fit: BaseFit, table: pd.DataFrame, values: UnitValues, alpha: float) -> ResultFrame:
    notes = [f"The columns lower and upper bound a {percent(1 - alpha)} interval. The p-value is for equal means."]
    if fit.mixture is not None:
        notes.append(
            "The means are corrected for misclassification, and the standard errors include the error in the grouping."
        )
    notes += [
        _missing_note(fit, values),
        averaged_note(values.averaged),
        unplaced_note(int((~sorted_units(fit)).sum())),
    ]
    return titled(table, "Comparison of the Groups", notes)


def _missing_note(fit: BaseFit, values: UnitValues) -> str:
    missing = values.table[fit.placed].isna().sum()
    counts = ", ".join(f"{name} for {counted(count, 'unit')}" for name, count in missing[missing > 0].items())
    return f"Missing: {counts}." if counts else ""


def crosstab_table(counts: pd.DataFrame, n_units: int) -> Crosstab:
    n_lost = n_units - int(counts.to_numpy().sum())
    lost = f"Left out: {counted(n_lost, 'unit')} that one of the groupings lacks or cannot place." if n_lost else ""
    return titled(counts, "Units by Group", [lost], Crosstab)


def averaged_note(names: list[str]) -> str:
    return f"Each unit enters with its own mean of {listing(names)}." if names else ""


def unplaced_note(count: int) -> str:
    return f"Left out: {counted(count, 'unit')} that the data cannot place in a group." if count else ""
