"""What a model's effects do: residualise, count parameters, nest in clusters, and predict.

Effects come in two parts. An entity's own effects involve no other entity, so they are concentrated out of every
series at once. Time effects and absorbed effects are shared between entities. They must be estimated jointly with the
slopes, because the period mean of x'θ_g depends on who is in which group.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from gpanel._typing import Bools, Floats, Ints
from gpanel.limits import MAX_WORKING_CELLS, check_limit
from gpanel.panel.absorbed import AbsorbedSolver
from gpanel.panel.banded import BandedSolver, longest_span, longest_step
from gpanel.panel.entity_parts import EntityEffects, EntityPart
from gpanel.panel.layout import Layout, gather
from gpanel.panel.periods import COARSEN, PeriodSolver, check_undetermined, is_separable, presence, undetermined_paths

Solver = PeriodSolver | BandedSolver | AbsorbedSolver

_LONG_SERIES = 200  # periods from which a banded solve beats a dense root
_FEW_BANDS = 1 / 4  # of the periods
_FIRST_ROWS = 10_000  # they usually show that one grouping is not nested in another


@dataclass(frozen=True)
class TimePart:
    """The time effects, as some paths with a value for each period. This base class has none."""

    group_specific: ClassVar[bool] = False

    @property
    def label(self) -> str:
        return ""

    @property
    def absorbs_intercept(self) -> bool:
        return self.group_specific

    def __bool__(self) -> bool:
        return self.n_paths(1) > 0

    def n_paths(self, n_groups: int) -> int:
        return 0

    def path_of(self, labels: Ints) -> Ints:
        """The path that each of these groups follows."""
        return np.zeros_like(labels)

    def cells(self, layout: Layout, labels: Ints) -> Ints:
        """Each row's place in the flattened (paths, cells), given each unit's group, as (terms, rows)."""
        return layout.effect_cells

    def constant(self) -> Floats | float:
        """A path that adds 1 to every row."""
        return 1.0

    def predict(self, paths: Floats | None, cells: Ints, row_labels: Ints) -> Floats | float:
        """What the fitted ``paths`` add to rows of these ``effect_cells`` and groups."""
        return 0.0


class TimeEffects(TimePart):
    """One path for all groups."""

    @property
    def label(self) -> str:
        return "time"

    def n_paths(self, n_groups: int) -> int:
        return 1

    def predict(self, paths: Floats | None, cells: Ints, row_labels: Ints) -> Floats | float:
        return 0.0 if paths is None else gather(paths[0], cells)


@dataclass(frozen=True)
class AbsorbedEffects(TimeEffects):
    """Categorical effects that all groups share. Their one "path" holds each term's levels in turn.

    ``within_units`` says that some term's levels each lie in one unit, and so fit a group's constant.
    """

    names: tuple[str, ...]
    sizes: tuple[int, ...]
    within_units: bool

    @property
    def label(self) -> str:
        return ", ".join(self.names)

    @property
    def absorbs_intercept(self) -> bool:
        return self.within_units

    def constant(self) -> Floats:
        return (np.arange(sum(self.sizes)) < self.sizes[0]) * 1.0


class GroupTimeEffects(TimePart):
    """A path for each group (Bonhomme and Manresa 2015)."""

    label = "group-time"
    group_specific = True

    def n_paths(self, n_groups: int) -> int:
        return n_groups

    def path_of(self, labels: Ints) -> Ints:
        return labels

    def cells(self, layout: Layout, labels: Ints) -> Ints:
        return layout.effect_cells + layout.units.spread(labels * layout.n_periods)

    def predict(self, paths: Floats | None, cells: Ints, row_labels: Ints) -> Floats | float:
        return 0.0 if paths is None else paths[row_labels, cells[0]]


@dataclass(frozen=True)
class Effects:
    """All the effects of a model. It is true if there are any, as is each part."""

    entity: EntityPart = field(default_factory=EntityPart)
    time: TimePart = TimePart()

    @classmethod
    def of(cls, entity: bool = False, time: bool = False, group_time: bool = False) -> Effects:
        """Group time effects include common ones."""
        time_part = GroupTimeEffects() if group_time else TimeEffects() if time else TimePart()
        return cls(EntityEffects() if entity else EntityPart(), time_part)

    def __bool__(self) -> bool:
        return bool(self.entity or self.time)

    @property
    def labels(self) -> list[str]:
        return [part.label for part in (self.entity, self.time) if part]

    @property
    def group_specific(self) -> bool:
        """Whether a unit's effects depend on its group, so that its own rows cannot estimate them."""
        return self.time.group_specific

    @property
    def absorbs_intercept(self) -> bool:
        """Whether they leave no room for a group-specific constant."""
        return bool(self.entity) or self.time.absorbs_intercept

    # Residualising

    def residualise(self, layout: Layout, series: Floats) -> Floats:
        """Concentrate out each entity's own effects, and apply the weights."""
        return layout.weigh(self.entity.remove(layout, series))

    def pooled_solver(self, layout: Layout, centred: bool = False) -> Solver | None:
        """The solver for one time path through all units, if there are time effects.

        ``centred`` holds the path to a weighted mean of zero, which leaves room for an intercept.
        """
        if not self.time:
            return None
        key = (PeriodSolver, self.entity, centred)
        if key not in layout.memo:
            layout.memo[key] = self._build_solver(layout, centred)
        solver: Solver = layout.memo[key]
        return solver

    def _build_solver(self, layout: Layout, centred: bool) -> Solver:
        if layout.absorbed is not None:
            return AbsorbedSolver.build(layout, self.entity.orthonormal(layout), centred)
        is_long = len(layout.used_periods) > _LONG_SERIES
        is_plain = not layout.rho and self.entity.count <= 1
        if (one := layout.prototype) is not None:
            weight = float(layout.entity_factors.sum())
            if is_long and not is_plain:
                return BandedSolver.of_few_entities(one, self.entity.orthonormal(one), centred, weight)
            of_one = self.pooled_solver(one, centred)
            assert isinstance(of_one, PeriodSolver)
            return replace(of_one, scale=of_one.scale / np.sqrt(weight))
        if is_long and (solver := self._banded_solver(layout, centred, is_plain)) is not None:
            return solver
        if is_plain:
            return PeriodSolver.build(presence(layout), bool(self.entity), centred)
        return PeriodSolver.decomposed(layout, self.entity.orthonormal(layout), centred)

    def _banded_solver(self, layout: Layout, centred: bool, is_plain: bool) -> BandedSolver | None:
        """For an unbalanced panel, if its shape gives the dummies' Gram matrix few bands."""
        n_periods = len(layout.used_periods)
        n_effects = len(layout.entities) * self.entity.count
        if self.entity.count == 1 and longest_span(layout) < min(_FEW_BANDS * n_periods, n_effects):
            return BandedSolver.of_short_entities(layout, self.entity.orthonormal(layout))
        if not is_plain and n_effects < n_periods and longest_step(layout) < _FEW_BANDS * n_periods:
            return BandedSolver.of_few_entities(layout, self.entity.orthonormal(layout), centred)
        return None

    def path_solvers(self, layout: Layout, labels: Ints, n_groups: int) -> list[Solver]:
        """One solver for each time path."""
        if not self.group_specific:
            solver = self.pooled_solver(layout)
            return [] if solver is None else [solver]
        cells = presence(layout)
        entity_group = layout.members.spread(labels)
        return [PeriodSolver.build(cells[entity_group == g], bool(self.entity)) for g in range(n_groups)]

    def weighted_path_solvers(self, layout: Layout, members: Floats) -> list[Solver]:
        """One solver for each group's path, with the units counted by their shares ``members`` (groups, units)."""
        cells = presence(layout)
        by_entity = layout.members.spread(members)
        weighted = (sparse.diags(shares[shares > 0]) @ cells[shares > 0] for shares in by_entity)
        return [PeriodSolver.build(sparse.csr_matrix(each).sorted_indices(), bool(self.entity)) for each in weighted]

    def check_size(self, layout: Layout, n_groups: int) -> None:
        """Refuse group paths on so fine a calendar that the search would run out of memory."""
        if not self.group_specific or n_groups == 1:
            return
        # A period with n rows is missing from a given one of G random groups with chance (1 − 1/G)ⁿ.
        n_rows = np.bincount(layout.period)[layout.used_periods]
        check_undetermined(int(n_groups * ((1 - 1 / n_groups) ** n_rows).sum()), layout.n_periods)
        if self.entity and not is_separable(presence(layout)):
            check_limit(
                n_groups * layout.n_periods**2,
                MAX_WORKING_CELLS,
                "Groups × periods², with entity effects and GroupTimeEffects in an unbalanced panel,",
                COARSEN,
            )

    def undetermined_shifts(self, layout: Layout, labels: Ints, n_groups: int) -> dict[int, Floats]:
        """For a group whose units do not cover all periods, the shifts of its path that they cannot see.

        Each is a row with a value for each period, scaled to about unit size over the panel.
        """
        if not self.group_specific:
            return {}
        cells = presence(layout)
        entity_group = layout.members.spread(labels)
        found = {}
        for g in range(n_groups):
            shifts = undetermined_paths(cells[entity_group == g], bool(self.entity), layout.used_periods)
            if len(shifts):
                found[g] = shifts / np.sqrt(cells.sum())
        return found

    # Counting

    def per_unit(self, layout: Layout) -> Ints:
        """The number of each unit's entity effects."""
        return layout.members.sum(self.entity.ranks(layout))

    def n_parameters(self, layout: Layout, solvers: Sequence[Solver]) -> int:
        """The effects that the data determines, given the solvers of the time paths."""
        return int(self.per_unit(layout).sum()) + sum(solver.rank for solver in solvers)

    def n_nested(
        self, layout: Layout, labels: Ints, solvers: Sequence[Solver], clusters: Sequence[Ints], intercept: bool
    ) -> int:
        """The effects that are nested in one of the clusterings, less one constant.

        The small-sample rule of Stata and fixest does not count these. It does count an entity's trend and loadings.
        """
        cells = self.time.cells(layout, labels)
        by_entity = self.entity and any(layout.entities.is_constant(codes) for codes in clusters)
        if isinstance(self.time, AbsorbedEffects):
            # fixest counts each other term's levels less one, though some of those may be redundant.
            terms = zip(cells, self.time.sizes, strict=True)
            counted = sum(size - 1 for term, size in terms if not any(is_nested(term, codes) for codes in clusters))
            counted += not (self.entity or intercept)
            return sum(solver.rank for solver in solvers) - counted + bool(by_entity) * (len(layout.entities) - 1)
        by_time = self.time and any(is_nested(cells[0], codes) for codes in clusters)
        if by_entity and by_time:
            return len(layout.entities) + sum(solver.rank for solver in solvers) - 1
        if by_time:
            return len(np.unique(cells)) - 1
        if by_entity:
            return len(layout.entities) - 1
        return 0

    # Predicting

    def seen(self, layout: Layout, labels: Ints, n_groups: int) -> Bools | None:
        """Whether each time effect has a row behind it, as (paths, periods)."""
        if not self.time:
            return None
        n_paths = self.time.n_paths(n_groups)
        if n_paths == 1 and layout.absorbed is None:
            return np.isin(np.arange(layout.n_periods), layout.used_periods)[None]
        counts = np.bincount(self.time.cells(layout, labels).ravel(), minlength=n_paths * layout.n_cells)
        return counts.reshape(n_paths, -1) > 0


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Whether each value of ``inner`` occurs with one value of ``outer``."""
    if len(inner) > _FIRST_ROWS and not is_nested(inner[:_FIRST_ROWS], outer[:_FIRST_ROWS]):
        return False
    outer_of = np.zeros(int(inner.max()) + 1, dtype=outer.dtype)
    outer_of[inner] = outer
    return bool((outer_of[inner] == outer).all())


def not_singletons(keep: Bools, dimensions: Sequence[tuple[Ints, int]]) -> Bools:
    """Drop each row that an effect of its own fits exactly, and then those that this leaves alone (Correia 2015).

    Each of the ``dimensions`` has the rows' codes, and the number of effects for each code.
    """
    rows = np.flatnonzero(keep)
    while True:
        alone = np.zeros(len(rows), dtype=bool)
        for codes, n_effects in dimensions:
            if n_effects:
                alone |= np.bincount(codes[rows])[codes[rows]] <= n_effects
        if not alone.any():
            return np.bincount(rows, minlength=len(keep)) > 0
        rows = rows[~alone]
