"""The global search: seeded starts, then rounds of perturbation until the best value stands."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.grouping.kmeans.descent import Landscape
from gpanel.grouping.kmeans.many_units import FINE, ROUGH, race, settle
from gpanel.grouping.kmeans.objectives import Searchable, SlopeObjective
from gpanel.grouping.kmeans.proposals import perturb, seeded_starts
from gpanel.linalg import TINY
from gpanel.tuning import (
    DEFAULT_STARTS,
    KMEANS_CARRIED,
    KMEANS_EASY_SHARE,
    KMEANS_FULL_ROUNDS_RANGE,
    KMEANS_LEAST_ROUNDS,
    KMEANS_LEAST_SAMPLE,
    KMEANS_MANY_UNITS,
    KMEANS_N_SAMPLES,
    KMEANS_RARE_SHARE,
    KMEANS_RUGGED_GROUP_SIZE,
    KMEANS_SAMPLE_PER_GROUP,
    KMEANS_UNITS_PER_START,
)

MAX_ROUNDS = 1_000  # a safeguard on the rounds of perturbation

_DISAGREEMENT = 1e-6  # a relative spread in SSR beyond which refined assignments count as different optima


@dataclass(frozen=True)
class SearchReport:
    """How the least-squares search went.

    Attributes
    ----------
    n_starts : int
        Independent starts, which is also the number of descents in each round.
    n_runs : int
        All descents: from the starts, and from perturbations of the best assignments.
    n_best : int
        How many of them reached the best value. Many is reassuring; one or two call for more ``n_starts``.
    n_explored : int
        The units that these descents ran on: all, or a sample of a large panel.
    converged : bool
        False if the search stopped at its iteration limit.
    """

    n_starts: int
    n_runs: int
    n_best: int
    n_explored: int
    converged: bool


def search(
    objective: Searchable,
    n_groups: int,
    *,
    n_starts: int,
    max_iter: int,
    rng: np.random.Generator,
    hint: Ints | None = None,
    tick: Callable[[int], object] = lambda count: None,
    rough: bool = False,
) -> tuple[Ints, SearchReport]:
    """The best assignment found, as (units,), and how the search went.

    ``hint`` (units,) is one more start; ``tick`` is told of finished descents. A ``rough`` search stops once the SSR
    is near enough to compare numbers of groups.
    """
    # An order that comes from the data makes the random draws independent of the units' names.
    order = np.argsort(objective.pooled_loss, kind="stable")
    objective = objective.take(order, np.ones(len(order)))
    landscape = Landscape(objective, n_groups, max_iter)
    sample_size = _sample_size(n_groups, n_starts)
    very_many = isinstance(objective, SlopeObjective) and (rough or are_very_many(len(order), n_starts))
    if len(order) <= KMEANS_N_SAMPLES * sample_size:
        very_many = False
        pool, report = _evolve(landscape, seeded_starts(landscape, n_starts, rng), rng, tick, 0 if rough else None)
        candidates = pool[:1]
    elif very_many:
        candidates, report = _explore_very_many(landscape, sample_size, n_starts, rng, tick, rough)
    else:
        candidates, report = _explore(objective, landscape, sample_size, n_starts, rng, tick)
    if hint is not None:
        _, costs = landscape.assess(candidates)
        hinted = landscape.refill(hint[None, order], costs)
        candidates = np.vstack([candidates, hinted])
    labels = np.empty_like(order)
    if rough:
        labels[order] = candidates[0]
        return labels, report
    if very_many:
        if len(candidates) > 1:
            candidates = candidates[[landscape.assess(candidates)[0].argmin()]]
        best, converged = settle(landscape, candidates)
    else:
        polished = landscape.polish(candidates)
        best = polished.labels
        converged = bool(polished.converged[0])
    labels[order] = best[0]
    return labels, replace(report, converged=report.converged and converged)


def are_very_many(n_units: int, n_starts: int) -> bool:
    """More starts ask for a more thorough search, on larger panels too."""
    return n_units > KMEANS_MANY_UNITS * max(1, n_starts // DEFAULT_STARTS)


def _sample_size(n_groups: int, n_starts: int) -> int:
    return max(KMEANS_LEAST_SAMPLE, KMEANS_SAMPLE_PER_GROUP * n_groups) * max(1, n_starts // DEFAULT_STARTS)


def _evolve(
    landscape: Landscape,
    starts: Ints,
    rng: np.random.Generator,
    tick: Callable[[int], object],
    most_rounds: int | None = None,
) -> tuple[Ints, SearchReport]:
    """Distinct good assignments, best first, from ``starts`` (chains, units).

    Each start becomes a chain that a perturbed descent replaces when it does better. Chains that meet
    begin afresh, which keeps the pool varied. With ``most_rounds``, it also counts as settled after so many.
    """
    tolerance = landscape.tolerance
    n_chains, n_units = starts.shape
    first = landscape.optimise(starts)
    labels = first.labels
    ssr = first.ssr
    history = [ssr.copy()]  # the SSR of every descent, round by round
    idle_rounds = 0
    tick(n_chains)
    while True:
        n_runs = n_chains * len(history)
        n_best = int((np.concatenate(history) <= ssr.min() + tolerance).sum())
        settled = idle_rounds >= _patience(n_best / n_runs, landscape.n_groups, n_units)
        settled |= most_rounds is not None and len(history) > most_rounds
        if settled or len(history) > MAX_ROUNDS:
            break
        distinct = _distinct(ssr, tolerance)
        repeats = np.setdiff1d(np.arange(n_chains), distinct)
        children = landscape.optimise(_next_starts(landscape, labels, distinct, repeats, rng))

        improved = children.ssr.min() < ssr.min() - tolerance
        idle_rounds = 0 if improved else idle_rounds + 1
        accept = children.ssr < ssr - tolerance
        accept[repeats] = True  # another chain holds their optimum, so nothing is lost
        labels[accept] = children.labels[accept]
        ssr[accept] = children.ssr[accept]
        history.append(children.ssr)
        tick(n_chains)
    report = SearchReport(n_starts=n_chains, n_runs=n_runs, n_best=n_best, n_explored=n_units, converged=settled)
    return labels[_distinct(ssr, tolerance)], report


def _next_starts(landscape: Landscape, labels: Ints, distinct: Ints, repeats: Ints, rng: np.random.Generator) -> Ints:
    """A perturbation of each chain, or a new start for every other chain that repeats an optimum."""
    # ``distinct`` runs from the best, so the lesser of two random ranks favours good mates.
    ranks = rng.integers(len(distinct), size=(2, len(labels))).min(axis=0)
    starts = perturb(landscape, labels, labels[distinct[ranks]], rng)
    fresh = repeats[::2]
    if len(fresh):
        starts[fresh] = seeded_starts(landscape, len(fresh), rng)
    return starts


def _patience(share: float, n_groups: int, n_units: int) -> float:
    """The rounds without progress that end the search, given the share of descents that found its best value.

    Local optima multiply with the number of groups, and differ most when the groups are small.
    """
    if share >= KMEANS_EASY_SHARE:
        return 1
    fewest, most = KMEANS_FULL_ROUNDS_RANGE
    full_rounds = min(max(fewest, n_groups**2 / 2), most)
    ruggedness = min(1.0, KMEANS_RUGGED_GROUP_SIZE * n_groups / n_units)
    rarity = min(1.0, KMEANS_RARE_SHARE / share)
    return max(KMEANS_LEAST_ROUNDS, full_rounds * ruggedness * rarity)


def _distinct(ssr: Floats, tolerance: float) -> Ints:
    """One position for each distinct value, least first."""
    order = np.argsort(ssr, kind="stable")
    return order[np.diff(ssr[order], prepend=-np.inf) > tolerance]


def _explore(
    objective: Searchable,
    landscape: Landscape,
    sample_size: int,
    n_starts: int,
    rng: np.random.Generator,
    tick: Callable[[int], object],
) -> tuple[Ints, SearchReport]:
    """Search two samples of a large panel, and refine the best assignments of each on all units."""
    n_units = len(objective.pooled_loss)
    best = None
    for _ in range(KMEANS_N_SAMPLES):
        held = objective.hold_common(None if best is None else best[0], landscape.n_groups)
        units, weights = _importance_sample(objective.pooled_loss, sample_size, rng)
        sample = replace(landscape, objective=held.take(units, weights))
        pool, report = _evolve(sample, seeded_starts(sample, n_starts, rng), rng, tick)
        starts = _extend(pool[:KMEANS_CARRIED], units, replace(landscape, objective=held))
        refined = landscape.descend(starts if best is None else np.vstack([best, starts]))
        best = refined.labels[[refined.ssr.argmin()]]
    assert best is not None
    # Samples that end in different optima are a sign of a rugged objective, which only all units can settle.
    n_chains = min(n_starts // 2, KMEANS_UNITS_PER_START * n_starts // n_units)
    if n_chains > 1 and np.ptp(refined.ssr) > _DISAGREEMENT * refined.ssr.min():
        best_first = np.resize(np.argsort(refined.ssr), n_chains)
        pool = _evolve(landscape, refined.labels[best_first], rng, tick)[0]
        best = pool[:1]
    return best, report


def _explore_very_many(
    landscape: Landscape,
    sample_size: int,
    n_starts: int,
    rng: np.random.Generator,
    tick: Callable[[int], object],
    rough: bool,
) -> tuple[Ints, SearchReport]:
    """Labels from a race, on all units, of the samples' best slopes, whose finest differences say nothing."""
    objective = landscape.objective
    assert isinstance(objective, SlopeObjective)
    n_groups = landscape.n_groups
    held = objective.hold_common(None, n_groups)
    starts = []
    for turn in range(1 if rough else KMEANS_N_SAMPLES):
        sample = held.take(*_importance_sample(objective.pooled_loss, sample_size, rng))
        on_sample = replace(landscape, objective=sample)
        seeded = seeded_starts(on_sample, n_starts, rng)
        pool, report = _evolve(on_sample, seeded, rng, tick, most_rounds=0 if rough else 1)
        starts.append(sample.slopes_of(pool[:KMEANS_CARRIED], n_groups))
        if not turn and objective.coupling.shape[2]:
            held = objective.hold_common(held.costs_at(starts[0][:1])[0].argmin(axis=0), n_groups)
    return race(replace(landscape, objective=held), np.vstack(starts), ROUGH if rough else FINE), report


def _extend(sample_labels: Ints, units: Ints, landscape: Landscape) -> Ints:
    """Assign every unit to the groups fitted on the sampled ``units``: (starts, sample) gives (starts, all units)."""
    partial = np.full((len(sample_labels), len(landscape.objective.pooled_loss)), -1)
    partial[:, units] = sample_labels
    _, costs = landscape.assess(partial)
    return landscape.assign(costs)


def _importance_sample(pooled_loss: Floats, size: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Units, and weights that make their objective unbiased for the whole.

    Half the draws follow the loss in the one-group fit, so that a small and distinct group is not missed.
    """
    share = 0.5 / len(pooled_loss) + 0.5 * pooled_loss / (pooled_loss.sum() + TINY)
    chance = np.minimum(size * share, 1.0)
    # Systematic sampling: a unit is drawn when the running sum, from a random origin, passes an integer.
    passed = np.floor(np.cumsum(chance) + rng.random())
    units = np.flatnonzero(np.diff(passed, prepend=0.0) > 0)
    return units, 1.0 / chance[units]
