"""The choice of the number of groups, as users see it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from gpanel.exceptions import OptionError, listing, show
from gpanel.fitting.estimators import ESTIMATORS
from gpanel.grouping.criteria import Criterion
from gpanel.options import strict_keywords
from gpanel.report import plots
from gpanel.report.candidates import CandidateComparison
from gpanel.report.fit_summary import selection_notes, selection_summary
from gpanel.report.tables import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CandidateResults(Mapping[int, Any]):
    """The results at each of the ``counts`` of groups. Those not yet ``known`` are fitted on first use."""

    def __init__(self, counts: Iterable[int], known: dict[int, Any], fit: Callable[[int], Any]) -> None:
        self._counts = list(counts)
        self._known = known
        self._fit = fit

    def __getitem__(self, n_groups: int) -> Any:
        if n_groups not in self:
            raise KeyError(f"{show(n_groups)} is not among the candidates {listing(self._counts)}")
        if n_groups not in self._known:
            self._known[n_groups] = self._fit(int(n_groups))
        return self._known[n_groups]

    def __contains__(self, n_groups: object) -> bool:
        return n_groups in self._counts

    def __iter__(self) -> Iterator[int]:
        return iter(self._counts)

    def __len__(self) -> int:
        return len(self._counts)

    def __repr__(self) -> str:
        return f"<Results for n_groups={listing(self._counts)}>"


@dataclass(frozen=True, eq=False, repr=False)
class GroupSelection:
    """The number of groups that an information criterion chose.

    Attributes
    ----------
    n_groups : int
        The number chosen.
    best : GroupedPanelResults or GroupedPanelGLMResults
        The fit with that number.
    table : DataFrame
        By number of groups: the SSR, the coefficients and effects counted, both criteria, and for the
        Classifier-Lasso the penalty used. For the mixture: its log likelihood and parameters, whether it has a
        spread of slopes, and its BIC.
    criterion : str
        The criterion that chose.
    results : mapping
        From each number of groups to its results. Any but the best is fitted when you first ask for it, and is what
        ``fit`` gives with that number and the same options.
    """

    n_groups: int
    best: Any
    table: pd.DataFrame
    criterion: str
    results: Mapping[int, Any] = field(default_factory=dict)

    def summary(self) -> Report:
        """The table, with the choice marked.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> selection = model.select_n_groups([1, 2, 3], method="soft")
        >>> print(selection.summary().tables[-1].as_csv())
        groups,loglik,parameters,spread,BIC,
        1,-91.09326,2,yes,189.92892,
        2,-82.30812,3,no,176.22984,chosen
        3,-82.25451,5,no,183.86503,
        """
        report = selection_summary(
            self.table, self._criteria, self.criterion, self.n_groups, self.best.model.endog_names
        )
        if self.best._state.selection.overruled:
            report.notes += selection_notes(self.best._state)
        return report

    @strict_keywords
    def compare(self, candidates: Iterable[int] | None = None) -> CandidateComparison:
        """The candidates' coefficients side by side, and how the units move from one number of groups to the next.

        Parameters
        ----------
        candidates : iterable of int, optional
            The numbers of groups to show. By default they are all that were tried.

        Returns
        -------
        CandidateComparison

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> selection = model.select_n_groups([1, 2, 3], method="soft")
        >>> print(selection.compare([1, 2]))
                                 Results by Number of Groups
        ==============================================================================
                          --------------------- Number of groups ---------------------
                                                      1                              2
        ------------------------------------------------------------------------------
        growth[g1]                              -0.2836                        -0.3528
                                               (0.0247)                       (0.0108)
        growth[g2]                                                             -0.0950
                                                                              (0.0245)
        <BLANKLINE>
        Units in group 1                             48                             39
        Units in group 2                                                             9
        ==============================================================================
        [1] The outcome is change, with 768 observations. Effects: entity.
        [2] The criterion chose 2.
        [3] Standard errors, in parentheses, are clustered by state (48).
        [4] Each fit numbers its own groups, so group 2 of one column need not be
            group 2 of the next.
        """
        counts = list(self.results if candidates is None else candidates if isinstance(candidates, Iterable) else ())
        if not counts or any(count not in self.results for count in counts):
            raise OptionError(f"candidates must be among the numbers that were tried: {listing(self.results)}.")
        return CandidateComparison({count: self.results[count]._state for count in sorted(counts)}, self.n_groups)

    @strict_keywords
    def plot(self, *, ax: Any = None) -> Figure:
        """The criterion against the number of groups, on the axes ``ax`` or a new figure.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> selection = model.select_n_groups([1, 2, 3], method="soft")
        >>> figure = selection.plot()  # figure.savefig("name.pdf") writes it
        """
        return plots.criterion(self.table[self.criterion], self._criteria[self.criterion].label, self.n_groups, ax)

    @property
    def _criteria(self) -> dict[str, Criterion]:
        return ESTIMATORS[self.best.method].criteria

    def __repr__(self) -> str:
        return f"<GroupSelection: n_groups={self.n_groups} by {self.criterion!r}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def selection_of(best: Any, fit_with: Callable[[int], Any]) -> GroupSelection:
    """From the results that a selection ended in, and a way to fit any other number of groups."""
    selection = best._state.selection
    results = CandidateResults(selection.table.index.tolist(), {best.n_groups: best}, fit_with)
    return GroupSelection(best.n_groups, best, selection.table.copy(), selection.criterion, results)
