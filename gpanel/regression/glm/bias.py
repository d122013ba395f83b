"""The bias that estimated effects give to the slopes: of order 1/T for the entities', and 1/N for the periods'.

With w the expected information of a row, z = w·f'/f, v its score, and x̃ the regressors less their effects, the score of
the slopes has the mean −b (Fernández-Val 2009; Fernández-Val and Weidner 2016):

    b = Σ_entities [½·Σ_t z·x̃ + Σ_l T/(T − l)·Σ_t w_t·x̃_t·v_{t−l}] / Σ_t w  +  Σ_periods ½·Σ_i z·x̃ / Σ_i w

The sum over lags l is for regressors that respond to past outcomes. A Poisson model has no other term.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpanel._typing import Floats
from gpanel.limits import chunks
from gpanel.linalg import TINY
from gpanel.panel import Panel
from gpanel.regression.glm.rows import Copies, Observed
from gpanel.regression.glm.solver import LEAST_INFORMATION, working_fit
from gpanel.tuning import MOST_BIAS_LAGS


def default_lags(panel: Panel) -> int:
    """Half the root of T, which is one lag up to 15 periods; none without a lagged outcome."""
    return int(np.clip(np.sqrt(panel.rows_per_entity) // 2, 1, MOST_BIAS_LAGS)) if panel.columns.lagged_outcomes else 0


@dataclass(frozen=True, eq=False)
class BiasTerms:
    """For each row: w times its weight, f'/f, and the sum over lags of v.

    ``of_entities`` and ``of_periods`` are the variances of the effects, which are 1/Σw without weights; 0 if there is
    no such effect.
    """

    information: Floats
    curvature: Floats
    earlier_scores: Floats
    of_entities: Floats
    of_periods: Floats

    @classmethod
    def at(cls, copies: Copies, index: Floats, n_lags: int, of_periods: Floats | None = None) -> BiasTerms:
        """Where the copies are a part of the whole, ``of_periods`` are the whole's."""
        panel = copies.observed.panel
        entities = panel.entities
        information, squares = _information(copies, index)
        of_entities = np.zeros(len(entities))
        if panel.effects.entity:
            of_entities = panel.members.spread(copies.probabilities) * entities.sum(squares)
            of_entities /= entities.sum(information) ** 2 + TINY
        earlier = _earlier_scores(copies.observed, index, n_lags)
        curvature = copies.observed.family.density_slopes(index)[0]
        of_periods = period_variances(copies, index) if of_periods is None else of_periods
        return cls(information, curvature, earlier, of_entities, of_periods)


def period_variances(copies: Copies, index: Floats) -> Floats:
    panel = copies.observed.panel
    totals = np.zeros((2, panel.n_periods))
    for block in panel.blocks() if panel.effects.time else ():
        for total, series in zip(totals, _information(copies.part(block), index[block.rows]), strict=True):
            total += np.bincount(block.panel.period, series, panel.n_periods)
    return np.asarray(totals[1] / (totals[0] ** 2 + TINY))


def _information(copies: Copies, index: Floats) -> tuple[Floats, Floats]:
    """Each row's w times its weight, and the variance of its weighted score."""
    observed = copies.observed
    information = observed.weights * observed.family.information(index)
    return information, information * observed.weights / observed.panel.units.spread(copies.probabilities)


def _earlier_scores(observed: Observed, index: Floats, n_lags: int) -> Floats:
    """Σ_l T/(T − l)·v_{t−l}, where T − l counts an entity's pairs of rows that are l periods apart."""
    panel = observed.panel
    entities = panel.entities
    if not n_lags:
        return np.broadcast_to(0.0, panel.n_rows)
    total = np.zeros(panel.n_rows)
    scores = observed.family.derivatives(panel.y, index)[0]
    keys = entities.codes() * np.int64(panel.n_periods + n_lags) + panel.period
    for lag in range(1, n_lags + 1):
        rows = np.searchsorted(keys, keys - lag)
        is_paired = keys[rows] == keys - lag
        factors = entities.lengths / np.maximum(entities.sum(is_paired * 1.0), 1)
        total += is_paired * scores[rows] * entities.spread(factors)
    return total


def one_step(copies: Copies, index: Floats, n_lags: int, of_scale: bool, of_periods: bool) -> Floats:
    """What to add to the coefficients, from b at this index.

    It always has the sum over lags. The entities' other term is that ``of_scale``, which makes all slopes too large.
    """
    observed = copies.observed
    weights = np.empty(len(index))
    for rows in chunks(len(index), 1):
        floors = LEAST_INFORMATION * observed.typical_information / (1 + index[rows] ** 2)
        weights[rows] = observed.weights[rows] * np.maximum(observed.family.information(index[rows]), floors)
    fit = working_fit(observed, copies.groups, copies.n_groups, weights)
    variances = period_variances(copies, index) if of_periods else np.zeros(observed.panel.n_periods)
    total = np.zeros(len(fit.solution))
    for block, design, _ in fit.partialled():
        terms = BiasTerms.at(copies.part(block), index[block.rows], n_lags, variances)
        of_entities = terms.earlier_scores + terms.curvature / 2 if of_scale else terms.earlier_scores
        factors = block.panel.entities.spread(terms.of_entities) * of_entities
        factors += variances[block.panel.period] * terms.curvature / 2
        total += design @ (factors * np.sqrt(terms.information))  # the design holds the other root
    return np.asarray(fit.influence @ total)
