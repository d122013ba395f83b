"""Ridding an entity's likelihood of its effect a: by the best value, or for a binary outcome by an integral.

With few rows the best value is so noisy that it biases the slopes, by a factor of 2 in a logit with two periods. A
logit's likelihood given the entity's total does not depend on a at all (Chamberlain 1980). A probit has no such
statistic. There a is integrated out under a flat prior, given that the outcome moves:

    ℓ = log ∫ P(y | a) da − log ∫ P(y is not constant | a) da

Both are sums over a few nodes, each of which is a product over the rows. So their derivatives have one form.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from gpanel._typing import Floats
from gpanel.linalg import TINY
from gpanel.panel import Segments
from gpanel.regression.glm.families import Family

NODE_BLOCK_ROWS = 4_096  # rows at a time, each of which has some fifty nodes

_MOST_STEPS = 100
_SOLVED = 1e-3  # the last step in an effect, which leaves about its square
_MARGIN = 20.0  # beyond the rows that bound an effect. It allows for e²⁰ rows, or weights that differ so much
_TAIL = 5.5  # standard deviations, beyond which a normal law has under 1e-7 of its mass
_EDGE_NODES = 10  # on each side of P(y | a). The midpoint rule on a smooth bump errs by about 1e-6 with these
_THRESHOLD_NODES = 16
_THRESHOLD_SHIFT = 0.5  # of their window, since the most extreme of several errors lies outwards
_LEAST_INFORMATION = 1e-200  # keeps a step finite where the likelihood is a straight line


def with_best_levels(family: Family, entities: Segments, y: Floats, weights: Floats, index: Floats) -> Floats:
    """The index, moved by the effect that maximises each entity's likelihood. A binary outcome must vary in each."""
    if not family.is_binary:
        index = index - entities.spread(np.maximum.reduceat(index, entities.starts))
        ratios = entities.dot(weights, y) / entities.dot(weights, family.mean(index))
        return np.asarray(index + entities.spread(np.log(ratios)))

    # Newton's method, with bisection wherever a step would leave the bracket.
    edges = _edges(entities, y, index)
    lower, upper = edges.min(axis=0) - _MARGIN, edges.max(axis=0) + _MARGIN
    is_separated = edges[0] < edges[1]
    levels = np.where(is_separated, edges.mean(axis=0), np.clip(0.0, lower, upper))
    for _ in range(_MOST_STEPS):
        scores, information = family.derivatives(y, index + entities.spread(levels))
        steps = entities.dot(weights, scores) / (entities.dot(weights, information) + _LEAST_INFORMATION)
        lower = np.where(steps > 0, levels, lower)
        upper = np.where(steps < 0, levels, upper)
        is_inside = np.abs(steps) <= np.maximum((upper - lower) / 2, _SOLVED)
        levels = np.where(is_inside, levels + steps, (lower + upper) / 2)
        if np.abs(steps).max() < _SOLVED:
            break
    return np.asarray(index + entities.spread(levels))


def _edges(entities: Segments, y: Floats, index: Floats) -> Floats:
    """The effect above which all of an entity's 1s have a positive index, and that below which its 0s are negative."""
    least_of_ones = np.minimum.reduceat(np.where(y > 0, index, np.inf), entities.starts)
    most_of_zeros = np.maximum.reduceat(np.where(y > 0, -np.inf, index), entities.starts)
    return -np.array([least_of_ones, most_of_zeros])


@dataclass(frozen=True, eq=False)
class Integrated:
    """Each entity's log likelihood without its effect, and the derivatives in its rows' index.

    An entity's information is diag(``curvatures``) + Σ_k ``signs``_k·f_k·f_k', for ``factors`` f as (nodes, rows).
    """

    entities: Segments
    values: Floats
    scores: Floats
    curvatures: Floats
    factors: Floats
    signs: Floats

    def information_times(self, series: Floats) -> Floats:
        """For series as (count, rows)."""
        on_factors = self.entities.gram(series, self.factors) * self.signs
        return np.asarray(self.curvatures * series + self.entities.combine(on_factors, self.factors))


def integrate(family: Family, entities: Segments, y: Floats, index: Floats) -> Integrated:
    """For a binary outcome that varies in each entity. The level of an entity's ``index`` does not matter."""
    index = with_best_levels(family, entities, y, np.ones(len(y)), index)
    return (_given_totals if family.is_canonical else _under_flat_prior)(family, entities, y, index)


def _given_totals(family: Family, entities: Segments, y: Floats, index: Floats) -> Integrated:
    """ℓ = log P(y) − log P(S = s), with the law of the total S from its characteristic function:

        P(S = s) = (1/M)·Σ_m exp(−i·ω_m·s)·Π_t (1 − p_t + p_t·exp(i·ω_m)),    ω_m = 2πm/M

    That is exact if M exceeds the rows. At the best effect S has the mean s, so M need only cover its tails. An odd M
    keeps each factor from 0. The terms for −ω are the conjugates of those for ω.
    """
    p = family.mean(index)
    largest_sd = np.sqrt(entities.sum(p * (1 - p)).max())
    half = int(min(entities.lengths.max(), 7 * largest_sd + 9)) // 2 + 1
    angles = 2 * np.pi * np.arange(half + 1)[:, None] / (2 * half + 1)
    turned = p * np.exp(1j * angles)
    terms = 1 - p + turned
    nodes = np.multiply.reduceat(terms, entities.starts, axis=1) * np.exp(-1j * angles * entities.sum(y))
    nodes[1:] *= 2
    totals = nodes.real.sum(axis=0)
    shares = nodes / totals
    values = entities.sum(family.log_likelihoods(y, index)) - np.log(totals / (2 * half + 1))

    # The score is y − E[y | S], and the information is Var(y | S).
    tilted = turned / terms
    row_shares = entities.spread(shares)
    means = (row_shares * tilted).real.sum(axis=0)
    curvatures = (row_shares * tilted * (1 - tilted)).real.sum(axis=0)
    factors = (tilted - means) * entities.spread(np.sqrt(shares))
    signs = np.repeat([1.0, -1.0], len(factors))
    return Integrated(entities, values, y - means, curvatures, np.vstack([factors.real, factors.imag]), signs)


def _under_flat_prior(family: Family, entities: Segments, y: Floats, index: Floats) -> Integrated:
    """The second integral is the mean distance between the effects at which the first and the last row turn to 1."""
    log_nodes, scores, information = _probit_nodes(entities, 2 * y - 1, index, *_window(family, entities, y, index))
    log_above = special.logsumexp(log_nodes, axis=0)
    shares = entities.spread(np.exp(log_nodes - log_above))
    mean_scores = (shares * scores).sum(axis=0)
    curvatures = (shares * information).sum(axis=0)
    factors = [(scores - mean_scores) * np.sqrt(shares)]

    # The outcome is constant outside a range of effects. Near each end, the chance that it is constant is taken off.
    spacing = 2 * _TAIL / _THRESHOLD_NODES
    outwards = spacing * (np.arange(_THRESHOLD_NODES)[:, None] + 0.5) - _TAIL + _THRESHOLD_SHIFT
    ends = []
    below = np.zeros(len(entities))
    for side in (1.0, -1.0):
        hardest = np.minimum.reduceat(side * index, entities.starts)
        ends.append(_probit_nodes(entities, side, index, side * (outwards - hardest), spacing))
        below += _TAIL + _THRESHOLD_SHIFT - hardest - np.exp(ends[-1][0]).sum(axis=0)
    log_nodes, scores, information = map(np.vstack, zip(*ends, strict=True))
    shares = entities.spread(np.exp(log_nodes) / below)
    constant_scores = (shares * scores).sum(axis=0)
    curvatures += (shares * information).sum(axis=0)
    factors += [scores * np.sqrt(shares), constant_scores[None]]
    stacked = np.vstack(factors)
    values = log_above - np.log(below)
    return Integrated(entities, values, mean_scores + constant_scores, curvatures, stacked, -np.ones(len(stacked)))


def _window(family: Family, entities: Segments, y: Floats, index: Floats) -> tuple[Floats, Floats]:
    """The nodes and weights for ∫ P(y | a) da, as (nodes, entities), around its peak at a = 0.

    If the index separates an entity's 0s from its 1s, the integrand is 1 on a stretch, which needs no nodes.
    """
    rise, fall = _edges(entities, y, index)
    reach = _TAIL / np.sqrt(entities.sum(family.derivatives(y, index)[1]) + TINY)
    lower = np.maximum(-reach, np.minimum(rise, 0.0) - _TAIL)
    upper = np.minimum(reach, np.maximum(fall, 0.0) + _TAIL)
    half = np.minimum((upper - lower) / 2, 2 * _TAIL - 1)
    inwards = half * (np.arange(_EDGE_NODES)[:, None] + 0.5) / _EDGE_NODES
    weights = np.tile(half / _EDGE_NODES, (_EDGE_NODES, 1))
    weights[-1] += (upper - lower) / 2 - half
    return np.vstack([lower + inwards, upper - inwards]), np.vstack([weights, weights])


def _probit_nodes(
    entities: Segments, sides: Floats | float, index: Floats, levels: Floats, weights: Floats | float
) -> tuple[Floats, Floats, Floats]:
    """At each node: log(weight·Π_t Φ(side_t·(η_t + level))), and each row's score and information."""
    signed = sides * (index + entities.spread(levels))
    logs = special.log_ndtr(signed)
    ratios = np.exp(-(signed**2) / 2 - logs) / np.sqrt(2 * np.pi)
    return entities.sum(logs) + np.log(weights), sides * ratios, ratios * (ratios + signed)
