"""The sum of squared residuals of many assignments at once, from per-unit cross-products."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.grouping.kmeans.links import Links, build_links
from gpanel.limits import chunks
from gpanel.linalg import TINY, solve_vectors, with_ridge
from gpanel.panel import Columns, Panel
from gpanel.panel.periods import is_separable, presence
from gpanel.regression.products import Products
from gpanel.regression.slope_system import Coupling, SlopeSystem
from gpanel.regression.unit_sums import memberships, totals_of
from gpanel.stacks import Stack

_LEAST_CURVATURE = 1e-6  # of the slope of a line search, so that a unit which is its whole group gains a finite amount
_LEAST_WEIGHT = 1e-3  # the same guard for a time path, as a share of the unit's own weight


class Objective(Protocol):
    """What a local descent needs of a model."""

    @property
    def pooled_loss(self) -> Floats:
        """Each unit's squared loss in the one-group fit."""

    @property
    def total_loss(self) -> float:
        """The SSR of that fit."""

    def footprint(self, n_groups: int) -> int:
        """About how many numbers :meth:`assess` holds for each assignment."""

    def assess(self, labels: Ints, n_groups: int, refit: bool) -> tuple[Floats, Floats]:
        """The least SSR of each assignment (starts, units), and costs as (starts, groups, units).

        A unit's costs compare its groups, so they are defined up to a constant. They are its losses at
        the fitted coefficients; with ``refit`` they also allow for the coefficients' response to the
        unit joining another group or leaving its own. A label of -1 leaves a unit out of every group.
        """


class Searchable(Objective, Protocol):
    """What the global search needs besides."""

    def take(self, units: Ints, weights: Floats) -> Searchable:
        """The objective of the chosen units, each counted ``weights`` times.

        Unless these are all the units, once each, call :meth:`hold_common` first.
        """

    def hold_common(self, labels: Ints | None, n_groups: int) -> Searchable:
        """The objective with what a sample cannot refit held at its value for ``labels``, or for one group."""


def _signs(labels: Ints, n_groups: int) -> Floats:
    """-1 for a unit's own group, which it would leave, and 1 for the others."""
    return 1.0 - 2.0 * (labels[:, None, :] == np.arange(n_groups)[:, None])


def _outer(vectors: Floats) -> Floats:
    return (vectors[..., :, None] * vectors[..., None, :]).reshape(*vectors.shape[:-1], -1)


def _weighted(values: Floats, units: Ints, weights: Floats) -> Floats:
    return values.take(units, axis=0) * weights.reshape(-1, *[1] * (values.ndim - 1))


def _against(coefficients: Floats, features: Floats) -> Floats:
    """(starts, groups, f) against each unit's features (units, f), in one matrix product."""
    flat = coefficients.reshape(coefficients.shape[0] * coefficients.shape[1], -1)
    return (flat @ features.T).reshape(*coefficients.shape[:2], -1)


class Anchor(NamedTuple):
    """The totals of some units that stay in their groups: (groups, features), (groups, p, width), and a number."""

    features: Floats
    coupling: Floats
    pooled_loss: float


@dataclass(frozen=True, eq=False)
class SlopeObjective:
    """Group-specific slopes, with any common terms and common time effects. See :class:`SlopeSystem`."""

    gram: Floats
    moment: Floats
    coupling: Coupling
    pooled_loss: Floats
    anchor: Anchor | None = None

    @cached_property
    def total_loss(self) -> float:
        return float(self.pooled_loss.sum()) + (self.anchor.pooled_loss if self.anchor else 0.0)

    @cached_property
    def sensitivity(self) -> Floats:
        """About how much each unit's costs respond to the slopes."""
        return np.asarray(np.sqrt(np.einsum("iaa->i", self.gram) * self.pooled_loss))

    @cached_property
    def _features(self) -> Floats:
        # Column-major order makes both products with it about twice as fast on many units.
        return np.asfortranarray(np.hstack([self.gram.reshape(len(self.gram), -1), self.moment]))

    def anchored(self, labels: Ints, movable: Ints, n_groups: int) -> SlopeObjective:
        """The objective of the ``movable`` units, with all others held in their groups."""
        held = labels[None].copy()
        held[:, movable] = -1
        members = memberships(held, n_groups)
        part = self.take(movable, np.ones(len(movable)))
        coupling = self.coupling.totals(members)[0]
        anchor = Anchor(totals_of(self._features, members)[0], coupling, self.total_loss - part.total_loss)
        return replace(part, anchor=anchor)

    def footprint(self, n_groups: int) -> int:
        n_units, p, width = self.coupling.shape
        return n_groups * p * (3 * n_units + (width + n_groups * p if width else p))

    def assess(self, labels: Ints, n_groups: int, refit: bool) -> tuple[Floats, Floats]:
        ssr, slopes, grams, common = self._fit(memberships(labels, n_groups))
        costs = self.costs_at(slopes)
        moments = self.moment.T[None]
        if self.coupling.shape[2]:
            shift = self.coupling.times(common).transpose(0, 2, 1)
            costs += 2 * slopes @ shift  # 2θ'B_iγ
            moments = moments - shift
        if refit:
            costs -= self._gains(labels, slopes, grams, moments)
        return ssr, costs

    def costs_at(self, slopes: Floats, units: slice = slice(None)) -> Floats:
        """θ'A_iθ − 2b_i'θ, the costs at γ = 0, for slopes (starts, groups, p)."""
        return _against(np.concatenate([_outer(slopes), -2 * slopes], axis=2), self._features[units])

    def slopes_of(self, labels: Ints, n_groups: int) -> Floats:
        return self._fit(memberships(labels, n_groups))[1]

    def step(self, slopes: Floats) -> tuple[Floats, Floats]:
        """The SSR and slopes after one step of k-means, for an objective with nothing common."""
        sums = np.zeros((*slopes.shape[:2], self._features.shape[1]))
        for units in chunks(len(self.gram), 2 * sums[..., 0].size):
            costs = self.costs_at(slopes, units)
            members = costs == costs.min(axis=1, keepdims=True)
            if np.count_nonzero(members) > members[:, 0].size:
                members &= members.cumsum(axis=1) == 1  # a tie goes to the first group
            sums += totals_of(self._features[units], members.astype(float))
        grams, moments = self._split(sums)
        slopes = solve_vectors(grams, moments)
        return self.total_loss - np.einsum("sga,sga->s", slopes, moments), slopes

    def take(self, units: Ints, weights: Floats) -> SlopeObjective:
        gram, moment, loss = (_weighted(part, units, weights) for part in (self.gram, self.moment, self.pooled_loss))
        return SlopeObjective(gram, moment, self.coupling.take(units, weights), loss)

    def hold_common(self, labels: Ints | None, n_groups: int) -> SlopeObjective:
        moment = self.moment
        if labels is not None:
            moment = moment - self.coupling.times(self._fit(memberships(labels[None], n_groups))[3])[0]
        return replace(self, moment=moment, coupling=self.coupling.without_columns())

    def _split(self, sums: Floats) -> tuple[Floats, Floats]:
        """Sums of features as ΣA_i, made invertible, and Σb_i."""
        p = self.moment.shape[1]
        return with_ridge(sums[..., : p * p].reshape(*sums.shape[:2], p, p)), sums[..., p * p :]

    def _fit(self, members: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The SSR, the slopes, each group's ΣA_i and γ, for each assignment."""
        n_starts, n_groups, _ = members.shape
        _, p, width = self.coupling.shape
        sums = totals_of(self._features, members)
        if self.anchor:
            sums += self.anchor.features
        grams, moments = self._split(sums)
        if not width:
            slopes = solve_vectors(grams, moments)
            common = np.empty((n_starts, 0))
        else:
            # γ = −B'θ, so the stacked slopes solve (blockdiag(A_g) − BB')θ = b.
            coupling = self.coupling.totals(members)
            if self.anchor:
                coupling += self.anchor.coupling
            coupling = coupling.reshape(n_starts, -1, width)
            system = -coupling @ coupling.transpose(0, 2, 1)
            blocks = system.reshape(n_starts, n_groups, p, n_groups, p)
            own = np.arange(n_groups)
            blocks[:, own, :, own, :] += grams.transpose(1, 0, 2, 3)
            flat = solve_vectors(system, moments.reshape(n_starts, -1))
            slopes = flat.reshape(moments.shape)
            common = -(flat[:, None] @ coupling)[:, 0]
        return self.total_loss - np.einsum("sga,sga->s", slopes, moments), slopes, grams, common

    def _gains(self, labels: Ints, slopes: Floats, grams: Floats, moments: Floats) -> Floats:
        """What one exact line search on a group's slopes saves after a unit joins or leaves.

        The line is the Newton direction of the group as it stands. That never overstates the saving,
        is exact when the unit's regressors resemble the group's, and needs no solve for each pair.
        """
        n_units, p = self.moment.shape
        by_term = np.ascontiguousarray(self.gram.transpose(1, 2, 0))
        scores = moments[:, None] - (slopes.reshape(-1, p) @ by_term.reshape(p, -1)).reshape(*slopes.shape, n_units)
        steps = np.linalg.inv(grams) @ scores
        slope = np.einsum("sgai,sgai->sgi", scores, steps)
        curvature = np.einsum("sgai,sgai->sgi", np.einsum("abi,sgbi->sgai", by_term, steps), steps)
        signs = _signs(labels, slopes.shape[1])
        return signs * slope**2 / (np.maximum(slope + signs * curvature, _LEAST_CURVATURE * np.abs(slope)) + TINY)


@dataclass(frozen=True, eq=False)
class PathObjective:
    """Group-specific time effects, with any group-specific slopes and common terms.

    Attributes
    ----------
    gram, period_sums
        As in :class:`Products`.
    period_weights
        Each unit's total weight in each period.
    links
        Set where entity effects tie the periods together.
    fixed
        If given, each group's residual is this combination of the series, and only paths are fitted.
    """

    gram: Floats
    period_sums: Floats
    period_weights: Floats
    columns: Columns
    links: Links | None
    fixed: Floats | None = None

    @classmethod
    def build(cls, panel: Panel, gram: Floats, period_sums: Floats, columns: Columns) -> PathObjective:
        cells = presence(panel)
        weights = cells.toarray()
        links = None
        if panel.effects.entity and not is_separable(cells):
            links = build_links(weights / np.sqrt(panel.entity_weights)[:, None], panel.members)
        return cls(gram, period_sums, panel.members.sum(weights, axis=0), columns, links)

    @property
    def pooled_loss(self) -> Floats:
        return self.gram[:, self.columns.y, self.columns.y]

    @property
    def total_loss(self) -> float:
        return float(self.pooled_loss.sum())

    @cached_property
    def _features(self) -> Floats:
        n_units = len(self.gram)
        return np.hstack([self.gram.reshape(n_units, -1), self.period_sums.reshape(n_units, -1), self.period_weights])

    @cached_property
    def _scatter(self) -> Floats:
        """The part of each unit's Gram matrix that no path can explain: its entities' spread in a period."""
        means = self.period_sums / np.maximum(self.period_weights, TINY)[:, None]
        return (self.gram - means @ self.period_sums.transpose(0, 2, 1)).reshape(len(self.gram), -1)

    def footprint(self, n_groups: int) -> int:
        n_units, count, n_periods = self.period_sums.shape
        linked = 0 if self.links is None else self.links.footprint
        return n_groups * (4 * n_units + 3 * count * (count + n_periods) + linked)

    def assess(self, labels: Ints, n_groups: int, refit: bool) -> tuple[Floats, Floats]:
        _, count, n_periods = self.period_sums.shape
        members = memberships(labels, n_groups)
        totals = totals_of(self._features, members)
        shape = totals.shape[:2]
        grams = totals[..., : count**2].reshape(*shape, count, count)
        sums = totals[..., count**2 : -n_periods].reshape(*shape, count, n_periods)
        weights = totals[..., -n_periods:]
        effects = self._period_effects(members, sums, weights)
        within = grams - effects @ np.swapaxes(sums, 2, 3)
        mix = self._combination(within, grams) if self.fixed is None else np.tile(self.fixed, (len(labels), 1, 1))
        paths = (mix[:, :, None] @ effects)[:, :, 0]
        # A unit's loss is ‖mix'series − path‖², expanded against its Gram matrix, period sums and weights.
        squares = _outer(mix)
        cross = (mix[..., None] * paths[:, :, None]).reshape(*shape, -1)
        costs = _against(np.concatenate([squares, -2 * cross, paths**2], axis=2), self._features)
        if self.links is not None:
            costs -= self.links.explained(paths)
        if refit:
            costs -= self._gains(labels, weights, costs - _against(squares, self._scatter))
        return np.einsum("sgf,sgf->s", squares, within.reshape(*shape, -1)), costs

    def take(self, units: Ints, weights: Floats) -> PathObjective:
        links = self.links and self.links.take(units, weights)
        gram, sums, totals = (_weighted(a, units, weights) for a in (self.gram, self.period_sums, self.period_weights))
        return PathObjective(gram, sums, totals, self.columns, links, self.fixed)

    def hold_common(self, labels: Ints | None, n_groups: int) -> PathObjective:
        return self

    def _period_effects(self, members: Floats, sums: Floats, weights: Floats) -> Floats:
        """Each group's period effects of each series. A period that it lacks keeps the pooled effect, 0."""
        if self.links is None:
            return sums / np.where(weights > 0, weights, 1.0)[:, :, None]
        return self.links.solve(members, sums, weights)

    def _combination(self, within: Floats, grams: Floats) -> Floats:
        """(-θ_g, -θʷ, 1) for each start and group."""
        x = self.columns.x
        w = self.columns.w
        shared = self.columns.shared
        # Frisch and Waugh: take each group's x out of (w, y), and then regress y on w over all groups.
        rest = within[..., shared, shared]
        if self.columns.n_slopes:
            on_x = np.linalg.solve(with_ridge(within[..., x, x], grams[..., x, x]), within[..., x, shared])
            rest = rest - within[..., shared, x] @ on_x
        rest = rest.sum(axis=1)
        pooled = Columns(0, self.columns.n_common)
        system = with_ridge(rest[:, pooled.w, pooled.w], grams[..., w, w].sum(axis=1))
        mix = np.ones(within.shape[:3])
        mix[..., w] = -solve_vectors(system, rest[:, pooled.w, pooled.y])[:, None]
        if self.columns.n_slopes:
            mix[..., x] = -(on_x @ mix[..., shared, None])[..., 0]
        return mix

    def _gains(self, labels: Ints, weights: Floats, explainable: Floats) -> Floats:
        """What a group's path saves by moving when a unit joins or leaves; exact in a balanced panel."""
        own = np.einsum("it,it->i", self.period_weights, self.period_weights)
        others = _against(weights, self.period_weights)
        signs = _signs(labels, weights.shape[1])
        return signs * explainable * own / np.maximum(others + signs * own, _LEAST_WEIGHT * own)


@dataclass(frozen=True, eq=False)
class FixedSlopeObjective:
    """Fixed coefficients, with common time effects still to be fitted.

    Attributes
    ----------
    losses, white
        Each unit's loss in each group before time effects, as (groups, units), and its residuals'
        inner products with an orthonormal basis of those effects, as (units, groups, periods).
    """

    losses: Floats
    white: Stack

    @property
    def pooled_loss(self) -> Floats:
        return self.losses.min(axis=0)

    @property
    def total_loss(self) -> float:
        return float(self.pooled_loss.sum())

    def footprint(self, n_groups: int) -> int:
        return 3 * self.losses.size

    def assess(self, labels: Ints, n_groups: int, refit: bool) -> tuple[Floats, Floats]:
        members = (labels[:, None, :] == np.arange(n_groups)[:, None]).astype(float)
        effects = self.white.transposed_times(members.swapaxes(1, 2))
        costs = self.losses - 2 * self.white.times(effects.T).T
        if refit:
            costs -= self._distances[np.arange(labels.shape[1]), labels].swapaxes(1, 2)
        return members.reshape(len(labels), -1) @ self.losses.ravel() - (effects**2).sum(axis=1), costs

    @cached_property
    def _distances(self) -> Floats:
        """The squared distances between a unit's rows of ``white``, as (units, groups, groups)."""
        grams = self.white.unit_grams()
        squares = np.einsum("igg->ig", grams)
        return np.asarray(squares[:, :, None] + squares[:, None] - 2 * grams)


def build_objective(products: Products) -> Searchable:
    """The objective of the model behind ``products``."""
    if products.panel.effects.group_specific and isinstance(products.period_sums, np.ndarray):
        return PathObjective.build(products.panel, products.gram, products.period_sums, products.columns)
    system = SlopeSystem.build(products)
    return SlopeObjective(system.gram, system.moment, system.coupling.compressed(), system.pooled_loss)
