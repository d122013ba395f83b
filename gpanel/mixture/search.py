"""Maximising the mixture's likelihood: EM from many starts at once, then Newton's method from the best."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linalg import TINY
from gpanel.mixture.em import ExpectationMaximisation, Points
from gpanel.mixture.likelihood import Explorable, Likelihood
from gpanel.mixture.newton import Optimum, climb, wants_no_spread
from gpanel.mixture.parameters import FullSpread, Parameters, Shares, Spread
from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.tuning import (
    CONTENDER_DEFICIT,
    EM_CONTINUED,
    EM_LONG_RUN,
    EM_SHORT_RUN,
    FEW_OUTLIERS,
    GLANCE_SHARE,
    GLANCE_UNITS,
    LEAST_STARTING_SPREAD,
    MOST_OUTLIERS,
    MOST_POLISHED,
    MOST_RELOCATIONS,
    ROUGH_ECONOMY,
    ROUGH_SLACK,
    ROUGH_STEPS,
    ROUGH_TOLERANCE,
    SAME_OPTIMUM,
    SAMPLE_TOLERANCE,
    SEARCH_SAMPLE_UNITS,
    SEARCH_TOLERANCE,
)

_COINCIDE = 1e-3  # squared standard errors between centres that are one
_UNSEEN = 1e-12  # a unit with less than this share of the best unit's precision does not know that slope

Average = Callable[[Floats], Any]


class Effort(IntEnum):
    """A glance sees only a sample of a large panel. It and a rough search serve only to compare numbers of groups."""

    GLANCE = 0
    ROUGH = 1
    FULL = 2

    @property
    def is_rough(self) -> bool:
        return self < Effort.FULL

    def sample_of(self, units: UnitEstimates) -> Ints | None:
        """The units to search on, unless all."""
        size = int(np.clip(len(units) * GLANCE_SHARE, *GLANCE_UNITS))
        return units.sampled(size) if self is Effort.GLANCE and len(units) > 2 * size else None


class Budget(NamedTuple):
    """The user's settings of a search."""

    n_starts: int
    max_iter: int
    seed: int

    def search(self, data: Explorable, n_groups: int, rough: bool = False) -> Search:
        # Whether there are groups at all matters most, and one or two are cheap to search in full.
        rough = rough and (n_groups > 2 or len(data) > 2 * GLANCE_UNITS[0])
        return Search(data, n_groups, self.n_starts, self.max_iter, np.random.default_rng(self.seed), rough)


@dataclass(frozen=True)
class Search:
    """The settings of a search. A ``rough`` one follows only its best start, and not to the last digits.

    With a ``start``, it only climbs from there. Climbs stop when a step promises less than the ``tolerance``.
    """

    data: Explorable
    n_groups: int
    n_starts: int
    max_iter: int
    rng: np.random.Generator
    rough: bool = False
    start: Parameters | None = None
    tolerance: float = SEARCH_TOLERANCE

    def optima(self) -> tuple[list[Optimum], list[Optimum]]:
        """The maxima found with Σ = 0, and with Σ free; the best first."""
        if len(self.data) > 2 * SEARCH_SAMPLE_UNITS:
            exact, spread = replace(
                self, data=self.data.sample(SEARCH_SAMPLE_UNITS), tolerance=SAMPLE_TOLERANCE
            ).optima()
            shows_spread = spread[0].objective > exact[0].objective + CONTENDER_DEFICIT
            exact = self._from_sample(exact, spread_free=False)
            if shows_spread or not wants_no_spread(exact[0]):
                spread = self._from_sample(spread if shows_spread else exact[:1], spread_free=True)
            else:
                spread = exact[:1]
        else:
            exact, spread = self._from_starts()
        if _standing(exact[0]) < _standing(spread[0]) and not self.rough:
            spread.insert(0, self.climb(exact[0].at, spread_free=True))
        return exact, spread

    def correlated(self, diagonal: Optimum) -> Optimum:
        """The maximum with a full Σ, from the best with a diagonal one. A Cholesky factor cannot leave 0."""
        variances = np.maximum(
            diagonal.at.spread.values, LEAST_STARTING_SPREAD * self._typical_spread(diagonal.likelihood)
        )
        start = replace(diagonal.at, spread=FullSpread.of(np.diag(variances + TINY)))
        return self._relocated([self.climb(start, spread_free=True)], spread_free=True)[0]

    def _from_starts(self) -> tuple[list[Optimum], list[Optimum]]:
        if self.start is not None:
            variances = np.diag(self.start.spread.matrix)
            without = self.climb(replace(self.start, spread=Spread(np.zeros_like(variances))), spread_free=False)
            start = replace(self.start, spread=Spread(variances.copy())) if variances.any() else without.at
            return [without], [self.climb(start, spread_free=True)]
        _, p, n_common = self.data.approximation.on_common.shape
        origin = Parameters.at_centres(np.zeros((self.n_groups, p)), n_common)
        exact = self._refine(self._explore(origin), spread_free=False)
        if len(origin.common) and self.n_groups > 1:
            # The starts held γ where the units' own regressions put it, and those may know little of it.
            moved = self.data.approximation.on_common.times(exact[0].at.common) ** 2
            if moved.mean() > 1:
                exact = self._refine(self._explore(exact[0].at), spread_free=False, known=exact)
        exact = self._relocated(exact, spread_free=False)
        # Σ = 0 is often a local maximum, with centres on the most precise units, so the starts hold a positive Σ.
        spread = self._with_spread(exact[0], np.median)
        if spread[0].likelihood.outliers.any():
            # With too few groups, a whole group can pass for outliers. A Σ that takes them in may be far better.
            spread = self._with_spread(exact[0], np.mean, known=spread)
        return exact, self._relocated(spread, spread_free=True)

    def _with_spread(self, exact: Optimum, average: Average, known: list[Optimum] | None = None) -> list[Optimum]:
        start = replace(exact.at, spread=Spread(self._typical_spread(exact.likelihood, average)))
        return self._refine(self._explore(start), spread_free=True, known=known)

    def _from_sample(self, optima: list[Optimum], spread_free: bool) -> list[Optimum]:
        """Climb on all units from those of a sample's maxima that could still win."""
        share = SEARCH_SAMPLE_UNITS / len(self.data)
        # On all units, a sample's maximum falls short of theirs by about a χ² over twice that share.
        reach = len(optima[0].at.vector) / share
        found: list[Optimum] = []
        for point in sorted((Likelihood(self.data, each.at) for each in optima), key=lambda each: -each.objective):
            in_reach = all(point.objective + reach > each.objective and not self.rough for each in found)
            if in_reach and not any(_same_centres(point.at, each.likelihood, share) for each in found):
                found.append(self.climb(point.at, spread_free))
        return sorted(found, key=_standing)

    def _typical_spread(self, exact: Likelihood, average: Average = np.median) -> Floats:
        """A Σ to start from: the typical squared distance of a unit's own slopes from its centre."""
        densities = self.data.approximation.with_one_spread(exact.at)
        misfits = densities.misfits[exact.probabilities.argmax(axis=0), :, np.arange(len(self.data))]
        scores = np.einsum("bai,ia->bi", densities.columns, misfits)
        precision = np.einsum("bai,bai->bi", densities.columns, densities.columns)
        known = precision > _UNSEEN * precision.max(axis=1, keepdims=True)
        return np.array(
            [average((u[seen] / p[seen]) ** 2) for u, p, seen in zip(scores, precision, known, strict=True)]
        )

    def _refine(self, starts: list[Parameters], spread_free: bool, known: list[Optimum] | None = None) -> list[Optimum]:
        found = list(known or ())

        def is_known(point: Likelihood) -> bool:
            return any(point.objective < each.objective and _same_centres(point.at, each.likelihood) for each in found)

        for start in starts:
            if not any(_same_centres(start, each.likelihood) for each in found):
                optimum = self.climb(start, spread_free, is_known)
                was_given_up = not optimum.converged and is_known(optimum.likelihood)
                if not was_given_up and all(abs(optimum.objective - each.objective) > self.tolerance for each in found):
                    found.append(optimum)
        return sorted(found, key=_standing)

    def _explore(self, held: Parameters) -> list[Parameters]:
        """The best distinct results of EM, with Σ and γ held."""
        em = self._em(held)
        first = em.run(em.seeds(self._economy(self.n_starts), self.n_groups, self.rng), EM_SHORT_RUN)
        better = np.argsort(-first.values, kind="stable")[: -(-len(first.values) // EM_CONTINUED)]
        return self._contenders(held, em.run(first.centres[better], EM_LONG_RUN, first.log_shares[better]))

    def _relocated(self, found: list[Optimum], spread_free: bool) -> list[Optimum]:
        """Move single centres of the best maximum elsewhere, while that gains. Random starts miss small groups."""
        while self.n_groups > 1 and self.start is None and len(self.data) <= 2 * SEARCH_SAMPLE_UNITS:
            best = found[0]
            em = self._em(best.at)
            starts = em.relocations(best.at.centres, best.at.shares.logs[:, 0])
            ends = em.run(starts[: self._economy(MOST_RELOCATIONS)], EM_SHORT_RUN)
            found = self._refine(self._contenders(best.at, ends), spread_free, known=found)
            if found[0] is best or (self.rough and found[0].objective < best.objective + ROUGH_SLACK / 2):
                break
        return found

    def _economy(self, n_starts: int) -> int:
        return -(-n_starts // ROUGH_ECONOMY) if self.rough else n_starts

    def _em(self, held: Parameters) -> ExpectationMaximisation:
        units = self.data.approximation.explored(self.n_groups)
        return ExpectationMaximisation(units, held.spread.matrix, held.common, is_rough=self.rough)

    def _contenders(self, held: Parameters, ends: Points) -> list[Parameters]:
        centres, log_shares, values = ends
        order = np.argsort(-values, kind="stable")
        distinct = order[(np.diff(values[order], prepend=np.inf) < -SAME_OPTIMUM)]
        chosen = distinct[values[distinct] > values.max() - CONTENDER_DEFICIT][: 1 if self.rough else MOST_POLISHED]
        return [replace(held, centres=centres[start], shares=Shares(log_shares[start, :, None])) for start in chosen]

    def climb(
        self, start: Parameters, spread_free: bool, is_known: Callable[[Likelihood], bool] = lambda point: False
    ) -> Optimum:
        if self.rough and len(self.data) > 2 * SEARCH_SAMPLE_UNITS:
            return replace(climb(self.data, start, spread_free, ROUGH_STEPS, ROUGH_TOLERANCE), converged=True)
        tolerance = ROUGH_TOLERANCE if self.rough else self.tolerance
        return climb(self.data, start, spread_free, self.max_iter, tolerance, is_known=is_known)


def with_exact_ties(fit: Likelihood) -> Likelihood:
    """A spare group ends on top of another. Both then get the very same values, so that rounding decides nothing."""
    at = fit.at
    first = (_centre_distances(at, fit) < _COINCIDE).argmax(axis=1)
    if (first == np.arange(len(first))).all() or at.own_variances is not None:
        return fit
    means = (first[:, None] == first) / np.bincount(first)[first, None]
    logits = np.log(means @ np.exp(at.shares.logits - at.shares.logits.max(axis=0)))
    return Likelihood(
        fit.data, replace(at, centres=(means @ at.centres)[first], shares=replace(at.shares, logits=logits[first]))
    )


def _same_centres(start: Parameters, optimum: Likelihood, share: float = 1.0) -> bool:
    """Whether each centre of either is within a standard error of one of the other's, on a ``share`` of the data."""
    distances = share * _centre_distances(start, optimum)
    return bool(max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1)


def _centre_distances(other: Parameters, fit: Likelihood) -> Floats:
    """From each of the other's centres to each of the fit's, in squared standard errors of a group of the mean size."""
    gaps = other.centres[:, None] - fit.at.centres
    return np.asarray(np.einsum("gha,ab,ghb->gh", gaps, fit.total_precision / len(gaps), gaps))


def _standing(optimum: Optimum) -> tuple[bool, float]:
    """Lower is better. Outliers are few by their nature, so a maximum that sets many units aside comes last."""
    outliers = optimum.likelihood.outliers
    return bool(outliers.sum() > max(MOST_OUTLIERS * len(outliers), FEW_OUTLIERS)), -optimum.objective
