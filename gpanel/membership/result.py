"""The confidence set as users see it, alone and beside others."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import (
    OptionError,
    counted,
    listing,
    show,
)
from gpanel.fitting.base import BaseFit
from gpanel.fitting.checks import deviant_units
from gpanel.intake.arguments import by_unit, unit_positions
from gpanel.intake.table.labels import plain_index, sort_order
from gpanel.membership.cautions import Caution
from gpanel.membership.obstacles import obstacle_note
from gpanel.membership.procedure import Procedure
from gpanel.membership.sets import Sets
from gpanel.options import number, raise_unavailable, strict_keywords, suggestion
from gpanel.report import maps, plots
from gpanel.report.set_summary import SetDescription, comparison_summary, set_summary
from gpanel.report.tables import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Account(NamedTuple):
    """How a set was computed, as its summary lists it, and what its reader must know."""

    procedure: Procedure
    bandwidth: float
    settings: list[tuple[str, str]]
    remarks: list[str]
    cautions: list[Caution]


class MembershipConfidenceSet:
    """The groups that the data cannot rule out, for each unit. See :meth:`GroupedPanelResults.membership_cs`.

    Attributes
    ----------
    alpha : float
        One minus the confidence level.
    bandwidth : float
        The bandwidth κ that was used; 0 without serial correlation.
    n_tested : int
        The number of units that the level is shared among: N, or N̂ after unit selection. A fit with
        probabilities leaves out those that the data cannot place.
    procedure : Procedure
        All the options that were used.
    remarks : list of str
        What holds for those options, whatever the data.
    cautions, notes : list of str
        Reasons to doubt the coverage in this design, as the summary prints them. Those that void the set are
        also an ``InferenceWarning``, and a line on the figures.

    Examples
    --------
    >>> from gpanel import GroupedPanelOLS, datasets
    >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
    >>> cs = model.fit(method="soft").membership_cs()
    >>> cs.sets[["Wyoming", "Iowa"]].to_dict()
    {'Wyoming': (2,), 'Iowa': (1, 2)}
    >>> int(cs.pinned.sum())
    13
    """

    def __init__(
        self,
        sets: Sets,
        fit: BaseFit,
        positions: Ints | slice,
        account: Account,
        diagnose: Callable[[], list[str]] = list,
    ) -> None:
        self._diagnose = diagnose
        self._sets = sets
        self._fit = fit
        self._positions = positions
        self._units = fit.units[positions]
        self._labels = fit.labels[positions]
        self.procedure, self.bandwidth, self._settings, self.remarks, cautions = account
        self._headlines = [caution.headline for caution in cautions if caution.headline]
        self.cautions = self.notes = [caution.text for caution in cautions]
        if fit.n_groups == 1:
            self.remarks.append("With one group there is no membership to decide, and the sets say nothing of slopes.")
        self.alpha = float(self.procedure.alpha)
        self.n_tested = sets.n_tested

    @property
    def membership(self) -> pd.Series:
        """Each unit's estimated group. It is arbitrary for those that the summary says cannot be placed."""
        return self._series(self._fit.groups[self._labels], "group")

    @property
    def sets(self) -> pd.Series:
        """Each unit's set, as a sorted tuple of groups."""
        contains = self._sets.contains
        groups = self._fit.groups
        # Many units share a set, so each distinct one is built once.
        packed = np.ascontiguousarray(np.packbits(contains, axis=1))
        _, first, pattern = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        tuples = np.empty(len(first), dtype=object)
        for place, unit in enumerate(first):
            members = groups[contains[unit]]
            tuples[place] = tuple(members[sort_order(members)].tolist())
        return self._series(tuples[pattern], "set")

    @property
    def contains(self) -> pd.DataFrame:
        """Whether each unit's set holds each group, as units × groups."""
        return self._frame(self._sets.contains)

    @property
    def cardinality(self) -> pd.Series:
        """The number of groups in each unit's set."""
        return self._series(self._sets.contains.sum(axis=1), "cardinality")

    @property
    def pinned(self) -> pd.Series:
        """Whether a unit's set is its estimated group alone."""
        return self.significant.rename("pinned")

    @property
    def significant(self) -> pd.Series:
        """The same as :attr:`pinned`, under Dzemski and Okui's name for it."""
        return self._series(self._sets.contains.sum(axis=1) == 1, "significant")

    @property
    def rejected(self) -> pd.Series:
        """Whether the test rejects a unit's estimated group too. That group stays in the set, but does not fit.

        A unit that the mixture set aside as an outlier counts too, and so does one that lies too far from its group in
        any direction.
        """
        rejected = self._sets.own_group_rejected()
        if self._fit.mixture is not None and self._fit.n_groups > 1:
            rejected = rejected | self._fit.mixture.outliers[self._positions]
        if not self._sets.nearest:
            rejected = rejected | deviant_units(self._fit, self._positions, self.alpha)
        return self._series(rejected, "rejected")

    @property
    def pvalues(self) -> pd.Series:
        """The p-value of each estimated membership. Below ``alpha``, the set is a single group.

        With one group there is nothing to test, and it is 0.
        """
        return self._series(self._sets.on_alpha_scale(self._second_step), "pvalue")

    @property
    def second_step_pvalues(self) -> pd.Series:
        """The paper's p-values after unit selection, which omit its cost 2β; compare them with α − 2β."""
        return self._series(self._second_step, "second_step_pvalue")

    @property
    def statistics(self) -> pd.DataFrame:
        """The test statistic T(g), as units × groups; −∞ where the unit gives no evidence against the group."""
        return self._frame(self._sets.tails.evidence.statistics)

    @property
    def critical_values(self) -> pd.DataFrame:
        """The value of T(g) above which the group is rejected."""
        return self._frame(self._critical_values)

    @property
    def tail_probabilities(self) -> pd.DataFrame:
        """q(g), the chance of a statistic above T(g) if the unit is in the group."""
        return self._frame(self._sets.tails.values())

    @property
    def group_pvalues(self) -> pd.DataFrame:
        """q(g) on the scale of ``alpha``. A group other than the estimated one is in the set unless it is below."""
        return self._frame(self._sets.on_alpha_scale(self.n_tested * self._sets.tails.values()))

    @strict_keywords
    def covers(self, membership: Any) -> bool:
        """Whether a whole assignment, a Series or dict from unit to group, lies in the joint set.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> cs = model.fit(method="soft").membership_cs()
        >>> cs.covers(dict.fromkeys(cs.sets.index, 1))  # could all states be in group 1?
        False
        """
        assigned = by_unit(membership, self._units, "membership", self._fit.rows_unlike_units)
        places = self._fit.groups.get_indexer(plain_index(assigned))
        if (places < 0).any():
            raise OptionError(
                f"membership names unknown groups: {listing(assigned[places < 0].unique())}. "
                f"The groups are {listing(self._fit.groups)}."
            )
        return bool(self._sets.contains[np.arange(len(places)), places].all())

    @strict_keywords
    def effect_bounds(self, term: str) -> pd.DataFrame:
        """The lowest and highest estimated coefficient on ``term`` among the groups in each unit's set.

        The bounds reflect doubt about the membership, not the coefficients' standard errors. They are
        NaN if the set holds a group whose coefficient is.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> cs = model.fit(method="soft").membership_cs()
        >>> print(cs.effect_bounds("growth").loc[["Iowa", "Wyoming"]].round(2))
                 lower  upper
        state
        Iowa     -0.35   -0.1
        Wyoming  -0.10   -0.1
        """
        table = self._fit.by_group(self._fit.params)
        if term not in table.columns:
            raise OptionError(
                f"{show(term)} is not a group-specific term.{suggestion(term, table.columns)} "
                f"Choose from {listing(table.columns)}."
            )
        values = table[term].to_numpy()
        contains = self._sets.contains
        bounds = {
            "lower": np.where(contains, values, np.inf).min(axis=1),
            "upper": np.where(contains, values, -np.inf).max(axis=1),
        }
        return pd.DataFrame(bounds, index=self._units.copy())

    @strict_keywords
    def separated(self, a: Any, b: Any) -> bool:
        """Whether the sets of units ``a`` and ``b`` are disjoint, so that the data puts them in different groups.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> cs = model.fit(method="soft").membership_cs()
        >>> cs.separated("Ohio", "Wyoming")
        True
        """
        first, second = self._sets.contains[unit_positions(self._units, [a, b], "separated()")]
        return not (first & second).any()

    @strict_keywords
    def discoveries(self, fdr: float = 0.05) -> pd.Series:
        """The units that can be named with their group, if a share ``fdr`` of those named may be wrong on average.

        The set allows no error at all, at its level, so this list is longer. It is Benjamini and Hochberg's (1995), on
        each unit's test of its other groups. With one group it is empty.

        Returns
        -------
        Series
            The group of each unit that is named.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> cs = model.fit(method="soft").membership_cs()
        >>> cs.discoveries(0.05).value_counts().to_dict()  # how many are listed in each group
        {1: 37, 2: 9}
        """
        fdr = number("fdr", fdr, 0, 1)
        is_named = np.zeros(len(self._units), dtype=bool)
        if self._fit.n_groups > 1 and (placed := ~self._unplaced).any():
            is_named[placed] = multipletests(self._sets.tails.largest(~self._sets.own, 1.0)[placed], fdr, "fdr_bh")[0]
        return self.membership[is_named]

    def to_frame(self) -> pd.DataFrame:
        """The paper's table, indexed by unit: group, p-value, cardinality and set.

        If the data cannot place some units, their group is arbitrary, and the column ``placed`` is False for them.
        Its ``attrs["cautions"]`` holds :attr:`cautions`.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> cs = model.fit(method="soft").membership_cs()
        >>> print(cs.to_frame().loc[["Iowa", "Wyoming"]].round(2))
                 group  pvalue  cardinality     set
        state
        Iowa         2    0.06            2  (1, 2)
        Wyoming      2    0.00            1    (2,)
        """
        columns = [self.membership, self.pvalues, self.cardinality, self.sets]
        if self.procedure.beta:
            columns.append(self.second_step_pvalues)
        if self._unplaced.any():
            columns.append(self._series(~self._unplaced, "placed"))
        frame = pd.DataFrame({column.name: column for column in columns})
        frame.attrs["cautions"] = list(self.cautions)
        return frame

    @strict_keywords
    def summary(self, *, max_units: int | Literal["auto"] | None = "auto", title: str | None = None) -> Report:
        """Who is surely where, and then each unit's group, p-value and set, as a statsmodels ``Summary``.

        The cautions under its title repeat any of the fit's diagnostics that speaks against the set.

        Parameters
        ----------
        max_units : int, "auto" or None
            How many units to list. By default, text and HTML shorten a table of more than 100, while
            LaTeX and CSV list all. None lists all everywhere.
        title : str, optional
            Replaces the title.

        Returns
        -------
        Summary

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> cs = model.fit(method="soft").membership_cs()
        >>> print(cs.summary().lead[1])
        Surely group 2 (4): Montana, North Dakota, South Dakota, Wyoming
        """
        obstacle = obstacle_note(self._fit, self._sets, self._positions)
        described = replace(describe_set(self), cautions=self.cautions + self._diagnostic_notes, obstacle=obstacle)
        return set_summary(described, max_units, title)

    @strict_keywords
    def plot(self, *, ax: Any = None) -> Figure:
        """Units against groups, with each set and p-value, on the axes ``ax`` or a new figure.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> cs = model.fit(method="soft").membership_cs()
        >>> figure = cs.plot()  # figure.savefig("name.pdf") writes it
        """
        groups = self.membership
        return plots.membership(self.contains, groups, self.pvalues, self._unplaced, self.alpha, self._headlines, ax)

    @strict_keywords
    def plot_map(
        self,
        kind: Literal["group", "pvalue", "cardinality"] = "group",
        *,
        geodata: Any = None,
        on: str | None = None,
        ax: Any = None,
    ) -> Figure:
        """Map the estimated groups, their p-values, or the sizes of the sets.

        Units that the data cannot place are grey. On the map of groups, those that are not pinned are faded.

        Parameters
        ----------
        kind : {"group", "pvalue", "cardinality"}
            What the colour shows.
        geodata : GeoDataFrame, optional
            The units' shapes. Without it the units must be US states, by name, postal code or FIPS
            code, and are drawn as tiles.
        on : str, optional
            The column of ``geodata`` that holds the units' labels. By default, the column named like
            the unit, or else the index.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> cs = model.fit(method="soft").membership_cs()
        >>> figure = cs.plot_map()  # figure.savefig("name.pdf") writes it
        >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
        ['Surely 1', 'Perhaps 1', 'Surely 2', 'Perhaps 2', 'No data']
        """
        frame = self.to_frame().assign(unplaced=self._unplaced)
        return maps.draw(frame, self._fit.groups, self.alpha, kind, geodata, on, self._headlines, ax)

    def __repr__(self) -> str:
        units = counted(len(self._units), "unit")
        if self._fit.n_groups == 1:
            return f"<MembershipConfidenceSet of {units}: one group, so nothing to classify; see .summary()>"
        unplaced = self._unplaced
        doubts = [f"{unplaced.sum():,} cannot be placed"] if unplaced.any() else []
        doubt = "".join(f"; {text}" for text in doubts + self._headlines)
        return (
            f"<MembershipConfidenceSet at {100 * (1 - self.alpha):g}%: {(self.significant & ~unplaced).sum():,} of "
            f"{units} pinned to one group{doubt}; see .summary()>"
        )

    if not TYPE_CHECKING:  # or a type checker would take any name for a member

        def __getattr__(self, name: str) -> NoReturn:
            formats = ("as_latex", "as_text", "as_html", "as_csv")
            raise_unavailable(self, name, {each: f"Use .summary().{each}()." for each in formats}.get)

    def __getstate__(self) -> dict[str, Any]:
        # The diagnostics need the rows, which a pickle of the set must not hold. Their notes go in instead.
        return {**self.__dict__, "_diagnostic_notes": self._diagnostic_notes, "_diagnose": None}

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _unplaced(self) -> Bools:
        """The units whose data says nothing of their group. Old saved files do not tell."""
        fit = self._fit
        if fit.informative is None or fit.n_groups == 1:
            return np.zeros(len(self._units), dtype=bool)
        return ~fit.informative[self._positions]

    @cached_property
    def _diagnostic_notes(self) -> list[str]:
        return self._diagnose()

    @cached_property
    def _second_step(self) -> Floats:
        return self._sets.second_step_pvalues()

    @cached_property
    def _critical_values(self) -> Floats:
        return self._sets.critical_values()

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, index=self._units.copy(), name=name, copy=True)

    def _frame(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, index=self._units.copy(), columns=self._fit.groups.copy(), copy=True)


def _of_own_group(fit: BaseFit) -> Floats:
    return fit.probabilities[fit.labels, np.arange(len(fit.labels))]


def describe_set(cs: MembershipConfidenceSet) -> SetDescription:
    return SetDescription(
        frame=cs.to_frame(),
        n_groups=cs.contains.shape[1],
        n_tested=cs.n_tested,
        alpha=cs.alpha,
        simultaneous=cs.procedure.simultaneous,
        target=cs.procedure.target,
        settings=cs._settings,
        remarks=cs.remarks,
        cautions=cs.cautions,
        rejected=cs.rejected,
        unplaced=cs._series(cs._unplaced, "unplaced"),
        probabilities=None if cs._fit.mixture is None else cs._series(_of_own_group(cs._fit)[cs._positions], "p"),
    )


@strict_keywords
def compare_sets(
    sets: Mapping[str, MembershipConfidenceSet] | Sequence[MembershipConfidenceSet],
    *,
    max_units: int | Literal["auto"] | None = "auto",
    title: str | None = None,
) -> Report:
    """Table confidence sets for the same units side by side.

    Parameters
    ----------
    sets : dict or list of MembershipConfidenceSet
        The keys of a dict head the columns.
    max_units, title
        As in :meth:`MembershipConfidenceSet.summary`.

    Returns
    -------
    Summary

    Examples
    --------
    >>> from gpanel import GroupedPanelOLS, datasets
    >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
    >>> res = model.fit(method="soft")
    >>> from gpanel import compare_sets
    >>> table = compare_sets({"95%": res.membership_cs(), "80%": res.membership_cs(alpha=0.2)})
    >>> print(table.tables[0].as_csv())
    ,95%,80%
    Level,95% joint,80% joint
    Critical values,SNS,SNS
    Variance,adjusted,adjusted
    Bandwidth,"0.18 (qs, andrews)","0.18 (qs, andrews)"
    Unit selection,none,none
    Units tested together,48,48
    Pinned to one group,13,21
    Mean cardinality,1.73,1.56
    """
    listed = list(sets.values() if isinstance(sets, Mapping) else sets if isinstance(sets, Sequence) else ())
    if not listed or not all(isinstance(cs, MembershipConfidenceSet) for cs in listed):
        raise OptionError("compare_sets takes a dict or list of results of membership_cs().")
    names = [str(name) for name in sets] if isinstance(sets, Mapping) else [f"({n + 1})" for n in range(len(listed))]
    described = [describe_set(cs) for cs in listed]
    units = described[0].frame.index
    if any(len(each.frame) != len(units) or not each.frame.index.isin(units).all() for each in described):
        raise OptionError("The sets to compare must cover the same units.")
    return comparison_summary(names, described, max_units, title)
