"""The comparison of units by one slope, as users see it."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from gpanel._typing import Bools, Floats
from gpanel.exceptions import DataError, OptionError, counted, listing, show
from gpanel.intake.arguments import unit_positions
from gpanel.options import number, strict_keywords, whole
from gpanel.postestimation.claims.evidence import SlopeEvidence
from gpanel.postestimation.claims.population import shrunk
from gpanel.postestimation.claims.ranks import Ranking, differ, joint_critical, rank
from gpanel.postestimation.claims.sources import TermSlopes
from gpanel.report import maps
from gpanel.report.render import percent
from gpanel.report.result_frame import ResultFrame, titled
from gpanel.report.tables import Report
from gpanel.report.unit_plot import comparison_plot
from gpanel.report.unit_summary import Findings, comparison_report, reading_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Selection(NamedTuple):
    """The units that are ``surely`` among the first few, and those that ``possibly`` are, which includes them."""

    surely: pd.Index
    possibly: pd.Index


class UnitComparison:
    """What the data shows of each unit's own slope. See :meth:`GroupedPanelResults.compare_units`.

    Attributes
    ----------
    term : str
        The regressor.
    alpha : float
        One minus the confidence level.
    simultaneous : bool
        Whether the intervals, and the ranks, hold for all units at once.

    Examples
    --------
    >>> import pandas as pd
    >>> from gpanel import GroupedEstimates
    >>> effects = pd.Series([0.1, 0.0, 0.9, 2.0], index=list("abcd"), name="effect")
    >>> units = GroupedEstimates(effects, bse=pd.Series(0.1, effects.index), n_groups=1).fit().compare_units()
    >>> list(units.above(0)), units.differ("a", "b"), list(units.top(3).surely)
    (['c', 'd'], False, ['d', 'c'])
    """

    def __init__(self, slopes: TermSlopes, alpha: float, simultaneous: bool, remarks: list[str]) -> None:
        self.term, self._all_units, self._has_slope, self._slopes = slopes
        self.alpha = alpha
        self.simultaneous = simultaneous
        self._remarks = remarks
        self._units = self._all_units[self._has_slope]
        self._critical = joint_critical(alpha, len(self._units) if simultaneous else 1)
        self._bounds = self._bounds_of(self._slopes)

    def to_frame(self) -> ResultFrame:
        """A row for each unit, which is NaN if it has no slope of its own.

        ``lower`` and ``upper`` bound its slope, and ``rank_lower`` and ``rank_upper`` its rank, where 1 is the largest.
        ``shrunk`` pulls the estimate towards the mean. Its bounds cover on average over units, and not for each.
        """
        columns = {
            "estimate": self._slopes.estimates,
            "std_err": self._slopes.errors,
            **dict(zip(("lower", "upper"), self._bounds, strict=True)),
            "rank_lower": self._ranking.best,
            "rank_upper": self._ranking.worst,
            **dict(zip(("shrunk", "shrunk_lower", "shrunk_upper"), self._shrunk, strict=True)),
        }
        frame = pd.DataFrame(columns, self._units).reindex(self._all_units)
        return titled(frame, f"Units' Own Slopes on {self.term}", reading_notes(self.alpha, self.simultaneous))

    @strict_keywords
    def above(self, value: float | Literal["average"] = 0.0, *, fdr: float | None = None) -> pd.Index:
        """The units whose slope is surely above a value.

        Parameters
        ----------
        value : float or "average"
            With ``"average"``, it is the mean of these units' true slopes, and the error in that mean counts.
        fdr : float, optional
            Give a longer list, in which at most this share is expected to be wrong (Benjamini and Hochberg 1995).

        Returns
        -------
        Index
        """
        return self._units[self._beyond(value, fdr, 1)]

    @strict_keywords
    def below(self, value: float | Literal["average"] = 0.0, *, fdr: float | None = None) -> pd.Index:
        """The units whose slope is surely below a value. The arguments are those of :meth:`above`."""
        return self._units[self._beyond(value, fdr, -1)]

    @strict_keywords
    def differ(self, a: Any, b: Any) -> bool:
        """Whether the slopes of units ``a`` and ``b`` surely differ.

        If simultaneous, that holds for all pairs at once.
        """
        places = unit_positions(self._all_units, [a, b], "differ()")
        if not self._has_slope[places].all():
            lacking = listing(self._all_units[places[~self._has_slope[places]]])
            raise DataError(f"These units have no slope of their own on {self.term}, so cannot be compared: {lacking}.")
        one, other = np.cumsum(self._has_slope)[places] - 1
        if not self.simultaneous:
            return differ(self._slopes, one, other, self.alpha)
        if (exceeds := self._ranking.exceeds) is not None:
            return bool(exceeds[one, other] or exceeds[other, one])
        lower, upper = self._bounds
        return bool(lower[one] > upper[other] or lower[other] > upper[one])

    @strict_keywords
    def top(self, k: int) -> Selection:
        """The units that are ``surely`` among the ``k`` with the largest slopes, and those that ``possibly`` are."""
        return self._first(k, self._ranking.best, self._ranking.worst, -self._slopes.estimates)

    @strict_keywords
    def bottom(self, k: int) -> Selection:
        """The units that are ``surely`` among the ``k`` with the smallest slopes, and those that ``possibly`` are."""
        last = len(self._units) + 1
        return self._first(k, last - self._ranking.worst, last - self._ranking.best, self._slopes.estimates)

    @strict_keywords
    def summary(self, *, max_units: int | Literal["auto"] | None = "auto", title: str | None = None) -> Report:
        """What is sure, and then each unit from the largest slope down, as a statsmodels ``Summary``.

        The arguments are those of :meth:`MembershipConfidenceSet.summary`.
        """
        findings = Findings(
            term=self.term,
            alpha=self.alpha,
            simultaneous=self.simultaneous,
            from_zero=(self.above(0), self.below(0)),
            from_average=(self.above("average"), self.below("average")),
            n_separated=self._ranking.n_separated if self.simultaneous else None,
            remarks=self._remarks,
        )
        return comparison_report(self.to_frame(), findings, max_units, title)

    @strict_keywords
    def plot(self, value: float | Literal["average"] = "average", *, ax: Any = None) -> Figure:
        """Each unit's slope with its interval, from the largest down. Those surely off ``value`` are coloured."""
        sides, name = self._sides(value)
        frame = pd.DataFrame({"estimate": self._slopes.estimates, "side": sides}, self._units)
        line, bounds, label = value, self._bounds, f"{self._level} intervals"
        if isinstance(value, str):
            line = self._slopes.anchors.mean() - self._less_average.anchors.mean()
            lower, upper = self._bounds_of(self._less_average)
            bounds, label = (lower + line, upper + line), f"{label} for the distance from the average"
        frame["lower"], frame["upper"] = bounds
        return comparison_plot(frame, self.term, (float(line), name), label, ax)

    @strict_keywords
    def plot_map(
        self,
        value: float | Literal["average"] = "average",
        *,
        geodata: Any = None,
        on: str | None = None,
        ax: Any = None,
    ) -> Figure:
        """Map the units that are surely above ``value``, surely below it, or neither.

        The other arguments are those of :meth:`MembershipConfidenceSet.plot_map`.
        """
        sides, name = self._sides(value)
        sides_of_all = pd.Series(sides, self._units).reindex(self._all_units)
        return maps.draw_sides(sides_of_all, name, f"{self.term}\n{self._level}", geodata, on, ax)

    def __repr__(self) -> str:
        n_off = len(self.above("average")) + len(self.below("average"))
        return (
            f"<UnitComparison of {self.term}, {self._level}: {n_off:,} of {counted(len(self._units), 'unit')} differ "
            "from the average; see .summary()>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _level(self) -> str:
        return f"{percent(1 - self.alpha)} {'joint' if self.simultaneous else 'per unit'}"

    @cached_property
    def _ranking(self) -> Ranking:
        return rank(self._slopes, self.alpha, self.simultaneous)

    @cached_property
    def _less_average(self) -> SlopeEvidence:
        return self._slopes.less_average()

    @cached_property
    def _shrunk(self) -> tuple[Floats, ...]:
        if len(self._units) < 3:
            return tuple(np.full((3, len(self._units)), np.nan))
        return shrunk(self._slopes, self._slopes.spread(np.ones((len(self._units), 1)), self.alpha), self.alpha)

    def _bounds_of(self, slopes: SlopeEvidence) -> tuple[Floats, Floats]:
        below, above = slopes.reach(self._critical)
        return slopes.anchors - below, slopes.anchors + above

    def _beyond(self, value: Any, fdr: float | None, side: int) -> Bools:
        if isinstance(value, str) and value != "average":
            raise OptionError(f"The value must be a number or 'average', not {show(value)}.")
        slopes = self._less_average if isinstance(value, str) else self._slopes
        threshold = 0.0 if isinstance(value, str) else number("The value", value, -np.inf)
        if fdr is None:
            lower, upper = self._bounds if slopes is self._slopes else self._bounds_of(slopes)
            return np.asarray(lower > threshold if side > 0 else upper < threshold)
        tails = slopes.tails(threshold)
        return np.asarray(multipletests(tails if side > 0 else 1 - tails, number("fdr", fdr, 0, 1), "fdr_bh")[0])

    def _sides(self, value: Any) -> tuple[Floats, str]:
        """1 for a unit surely above the value and −1 for one below it, and the value's name."""
        sides = self._beyond(value, None, 1) * 1.0 - self._beyond(value, None, -1)
        return sides, "the average" if isinstance(value, str) else f"{value:g}"

    def _first(self, k: int, best: Any, worst: Any, keys: Floats) -> Selection:
        if whole("k", k) > len(self._units):
            raise OptionError(f"k is {k:,}, but only {counted(len(self._units), 'unit')} have a slope of their own.")
        order = np.argsort(keys, kind="stable")
        return Selection(self._units[order[worst[order] <= k]], self._units[order[best[order] <= k]])
