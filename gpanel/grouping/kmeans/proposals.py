"""Starting assignments, perturbations of good ones, and the matching of two assignments."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from gpanel._typing import Floats, Ints
from gpanel.grouping.kmeans.descent import Landscape, own_costs
from gpanel.linalg import TINY
from gpanel.tuning import KMEANS_FEWEST_SCATTERED, KMEANS_MOST_SCATTERED, KMEANS_MOST_SEEDS

_LEAST_WEIGHT = 1e-200  # a column of weight 0 is drawn last, with no division by zero
_LEAST_WORTH = 1e-9  # relative to the greatest; keeps the weight of a worthless group finite

# The kinds of perturbation, which are equally likely.
_N_KINDS = 4
_RESTART, _SPLIT, _ADOPT, _SCATTER = range(_N_KINDS)


# Starting assignments, and perturbations of good ones.
#
# Assignments are (starts, units), and costs (starts, groups, units).


def _draw(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """For each row, ``count`` distinct columns, drawn in proportion to their weights."""
    # Exponential clocks with these rates ring in the order of a weighted draw without replacement.
    keys = rng.standard_exponential(weights.shape) / np.maximum(weights, _LEAST_WEIGHT)
    return np.argsort(keys, axis=1)[:, :count] if count > 1 else keys.argmin(axis=1)[:, None]


def seeded_starts(landscape: Landscape, count: int, rng: np.random.Generator) -> Ints:
    """Assignments to groups that are each fitted to one unit or a few.

    Random partitions all begin near the pooled fit and rarely find a small, distinct group; seeds do.
    Every other start favours the units that the pooled fit serves worst, as k-means++ would.
    """
    pooled_loss = landscape.objective.pooled_loss
    n_groups = landscape.n_groups
    n_units = len(pooled_loss)
    most_seeds = max(1, min(KMEANS_MOST_SEEDS, n_units // n_groups))

    favours_misfits = np.arange(count)[:, None] % 2
    weights = np.where(favours_misfits, pooled_loss / (pooled_loss.max() + TINY), 1.0)
    seeds = _draw(weights, most_seeds * n_groups, rng)
    seeds_per_group = rng.integers(1, most_seeds + 1, (count, 1))

    # The seeds are dealt to the groups in turn. A label of -1 keeps a unit out of the fit.
    turn = np.arange(seeds.shape[1])
    seed_labels = np.where(turn < n_groups * seeds_per_group, turn % n_groups, -1)
    labels = np.full((count, n_units), -1)
    np.put_along_axis(labels, seeds, seed_labels, axis=1)
    _, costs = landscape.assess(labels)
    return landscape.assign(costs)


def perturb(landscape: Landscape, parents: Ints, mates: Ints, rng: np.random.Generator) -> Ints:
    """A random neighbour of each parent, at a random distance: variable-neighbourhood moves.

    The four kinds are: dissolve a group and restart it from one unit; dissolve a group and split
    another; adopt groups from a mate; and scatter some units.
    """
    n_groups = landscape.n_groups
    kind = rng.integers(_N_KINDS, size=(len(parents),))
    _, costs = landscape.assess(parents)
    second_best, margins = _second_best(costs, parents)

    dissolved = _expendable_group(parents, margins, n_groups, rng)
    dissolves = (kind == _RESTART) | (kind == _SPLIT)
    children = np.where((parents == dissolved) & dissolves[:, None], second_best, parents)
    children = _refound(children, dissolved, kind, rng)
    for row in np.flatnonzero(kind == _ADOPT):
        children[row] = _adopt(parents[row], mates[row], n_groups, rng)
    children = _scatter(children, second_best, kind, n_groups, rng)
    return landscape.refill(children, costs)


def _second_best(costs: Floats, labels: Ints) -> tuple[Ints, Floats]:
    """Each unit's cheapest other group, and what it would lose there; both (starts, units)."""
    others = costs.copy()
    np.put_along_axis(others, labels[:, None], np.inf, axis=1)
    margins = np.maximum(others.min(axis=1) - own_costs(costs, labels), 0.0)
    return others.argmin(axis=1), margins


def _expendable_group(labels: Ints, margins: Floats, n_groups: int, rng: np.random.Generator) -> Ints:
    """A group to dissolve, as (starts, 1): the likelier, the less its units would lose by leaving."""
    is_member = labels[:, None] == np.arange(n_groups)[:, None]
    worth = np.einsum("sgi,si->sg", is_member, margins)
    relative_worth = worth / (worth.max() + TINY)
    return _draw(1.0 / (relative_worth + _LEAST_WORTH), 1, rng)


def _refound(children: Ints, dissolved: Ints, kind: Ints, rng: np.random.Generator) -> Ints:
    """Give the dissolved group a random unit (restart), or half of that unit's group (split). Changes its input."""
    count, n_units = children.shape
    rows = np.arange(count)
    seeds = rng.integers(n_units, size=(count,))
    restart = kind == _RESTART
    children[rows[restart], seeds[restart]] = dissolved[restart, 0]

    in_seed_group = children == children[rows, seeds][:, None]
    half = in_seed_group & (rng.random(children.shape) < 0.5)
    return np.where(half & (kind == _SPLIT)[:, None], dissolved, children)


def _scatter(children: Ints, second_best: Ints, kind: Ints, n_groups: int, rng: np.random.Generator) -> Ints:
    """Move a random share of the units, either all to their second-best groups or all to random ones."""
    count, n_units = children.shape
    least_share = min(KMEANS_FEWEST_SCATTERED / n_units, KMEANS_MOST_SCATTERED)
    # A log-uniform share tries near and far neighbours alike.
    share = np.exp(rng.uniform(np.log(least_share), np.log(KMEANS_MOST_SCATTERED), (count, 1)))
    scattered = (rng.random(children.shape) < share) & (kind == _SCATTER)[:, None]
    to_second_best = rng.random((count, 1)) < 0.5
    destination = np.where(to_second_best, second_best, rng.integers(n_groups, size=children.shape))
    return np.where(scattered, destination, children)


def _adopt(parent: Ints, mate: Ints, n_groups: int, rng: np.random.Generator) -> Ints:
    """Replace some of the parent's groups by the mate's groups that match them best."""
    mate = match_groups(mate, parent, n_groups)[mate]
    adopted = rng.random(n_groups) < 0.5
    return np.where(adopted[mate] | adopted[parent], mate, parent)


def match_groups(reference: Ints, labels: Ints, n_groups: int) -> Ints:
    """For each group of ``reference``, its group in ``labels``, so that the most units agree."""
    overlap = np.bincount(reference * n_groups + labels, minlength=n_groups**2).reshape(n_groups, n_groups)
    return linear_sum_assignment(-overlap)[1]
