"""Group time paths beside entity effects in an unbalanced panel, where the entities tie the periods together.

A group's period effects e solve (D − L'L)e = s, with D its weight in each period and a row of L for each of its
entities. Periods in which every entity has the same weight are alike to L. So only the mean effect of each class
of such periods needs that system, and most panels have far fewer classes than periods. Where a panel has
fewer entities still, Woodbury's identity turns it into a system of the group's entities.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.panel import Segments
from gpanel.regression.unit_sums import totals_of

_PATH_RIDGE = 1e-10  # entity effects leave the level of a path free; this share of each period's weight fixes it
_FEW_CLASSES = 60  # for which solving all groups' systems at once is faster, however few the entities
_MOST_PRODUCTS = 4_000_000  # numbers up to which each unit's L'L is kept


@dataclass(frozen=True, eq=False)
class LinksByClass:
    """L on an orthonormal basis of the classes.

    Attributes
    ----------
    by_class
        Each entity's weights over the root of their total, as (entities, classes).
    basis
        Each class's indicator over the root of its size, as (classes, periods).
    owner
        Each unit's entities.
    """

    by_class: Floats
    basis: Floats
    owner: Segments

    @property
    def footprint(self) -> int:
        """The numbers that a group's system takes."""
        return 2 * len(self.basis) ** 2 + len(self.by_class)

    def take(self, units: Ints, weights: Floats) -> LinksByClass:
        owner = Segments.from_lengths(self.owner.lengths[units])
        by_class = self.by_class[self.owner.rows(units)] * owner.spread(np.sqrt(weights))[:, None]
        return LinksByClass(by_class, self.basis, owner)

    def solve(self, members: Floats, sums: Floats, weights: Floats) -> Floats:
        """e for the ``sums`` (starts, groups, series, periods) of groups with these ``members`` and ``weights``."""
        diagonal = weights * (1 + _PATH_RIDGE) + (weights == 0)
        of_class = diagonal[..., self.basis.argmax(axis=1)]
        systems = self._products(members)
        np.einsum("sgaa->sga", systems)[...] -= of_class
        class_sums = np.tensordot(sums, self.basis.T, 1)
        class_effects = -np.linalg.solve(systems, class_sums.swapaxes(2, 3)).swapaxes(2, 3)
        return sums / diagonal[:, :, None] + np.tensordot(
            class_effects - class_sums / of_class[:, :, None], self.basis, 1
        )

    def explained(self, paths: Floats) -> Floats:
        """The squares of each path (starts, groups, periods) that each unit's entity effects take up."""
        return self.owner.sum(np.tensordot(paths, self._by_period, 1) ** 2)

    @cached_property
    def _by_period(self) -> Floats:
        return self.basis.T @ self.by_class.T

    @cached_property
    def _unit_products(self) -> Floats:
        return self.owner.gram(self.by_class.T, self.by_class.T)

    def _products(self, members: Floats) -> Floats:
        """Each group's L'L."""
        n_classes = len(self.basis)
        if len(self.by_class) * n_classes**2 <= _MOST_PRODUCTS:
            return totals_of(self._unit_products, members)
        products = np.empty((*members.shape[:2], n_classes, n_classes))
        for place in np.ndindex(members.shape[:2]):
            rows = self.by_class[self.owner.spread(members[place]) > 0]
            products[place] = rows.T @ rows
        return products


@dataclass(frozen=True, eq=False)
class LinksByEntity:
    """L itself, as (entities, periods), with the methods of :class:`LinksByClass`."""

    links: Floats
    owner: Segments

    @property
    def footprint(self) -> int:
        return len(self.links)

    def take(self, units: Ints, weights: Floats) -> LinksByEntity:
        owner = Segments.from_lengths(self.owner.lengths[units])
        return LinksByEntity(self.links[self.owner.rows(units)] * owner.spread(np.sqrt(weights))[:, None], owner)

    def solve(self, members: Floats, sums: Floats, weights: Floats) -> Floats:
        """e = D⁻¹s + D⁻¹L'(I − LD⁻¹L')⁻¹LD⁻¹s."""
        roots = (weights * (1 + _PATH_RIDGE) + (weights == 0)) ** -0.5
        effects = sums * roots[:, :, None]
        for place in np.ndindex(members.shape[:2]):
            rows = self.links[self.owner.spread(members[place]) > 0] * roots[place]
            effects[place] += np.linalg.solve(np.eye(len(rows)) - rows @ rows.T, rows @ effects[place].T).T @ rows
        return np.asarray(effects * roots[:, :, None])

    def explained(self, paths: Floats) -> Floats:
        return self.owner.sum(np.tensordot(paths, self.links.T, 1) ** 2)


Links = LinksByClass | LinksByEntity


def build_links(links: Floats, owner: Segments) -> Links:
    """From L, as (entities, periods)."""
    classes: dict[bytes, int] = {}
    codes = np.array([classes.setdefault(column.tobytes(), len(classes)) for column in links.T])
    if len(classes) > max(len(links), _FEW_CLASSES):
        return LinksByEntity(links, owner)
    basis = (codes == np.arange(len(classes))[:, None]) / np.sqrt(np.bincount(codes))[:, None]
    return LinksByClass(links @ basis.T, basis, owner)
