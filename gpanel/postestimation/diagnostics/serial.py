"""Tests that a model's errors are serially uncorrelated.

Each sums e_t·e_{t−1} within a unit, adds back what the fitted effects and slopes take off its mean, and asks by a t
test over units whether the result is 0 (Born and Breitung 2016). That needs no particular length or law of the errors.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import TINY
from gpanel.panel import Panel
from gpanel.postestimation.diagnostics.dependence import mean_is_zero
from gpanel.regression.coefficients import Coefficients, residuals
from gpanel.regression.glm.entity_effects import NODE_BLOCK_ROWS, integrate
from gpanel.regression.glm.rows import Copies
from gpanel.regression.ols import places
from gpanel.units.slopes.equality import Test
from gpanel.units.slopes.regression import OwnRegression

_ROUNDING = 1e-9


def in_own_regressions(regressions: Iterable[OwnRegression]) -> Test | None:
    """For exogenous regressors. A unit's own residuals do not depend on its group, so a wrong one cannot show."""
    values, pairs, df = np.hstack([(*own.autocorrelations(), own.df) for own in regressions])
    used = (pairs > 1) & (df > 1)  # with one degree of freedom, the residuals' pattern is fixed
    return mean_is_zero(values[used], np.sqrt(pairs[used]), two_sided=True)


def at_coefficients(panel: Panel, coefficients: Coefficients, probabilities: Floats, influences: Floats) -> Test | None:
    """For consistent ``coefficients``, in whose error each unit has its ``influences``, as (units, coefficients).

    A lagged outcome's coefficient takes up part of any serial correlation, so that error is part of the test's, as in
    Durbin's (1970) and in Arellano and Bond's (1991).
    """
    entities = panel.entities
    levels = panel.effects.entity.orthonormal(panel)
    df = entities.lengths - entities.dot(levels, levels).sum(axis=0)
    taken_off = entities.dot(panel.lagged(levels)[0], levels).sum(axis=0) / np.maximum(df, 1)

    def form(left: Floats, right: Floats) -> Floats:
        """For each entity; with the errors on both sides, its mean is 0."""
        products = entities.dot(panel.lagged(left)[0], right) + entities.dot(left, panel.lagged(right)[0])
        return np.asarray(panel.members.sum((products / 2 + taken_off * entities.dot(left, right)) * (df > 1.5)))

    regressors = panel.residualise(panel.values[panel.columns.regressors])
    errors = [
        panel.weigh(residuals(panel, np.full(panel.n_units, group), coefficients)[0])
        for group in range(len(probabilities))
    ]
    squares = sum(own * panel.units.dot(each, each) for own, each in zip(probabilities, errors, strict=True))
    moments = np.zeros(panel.n_units)
    derivatives = np.zeros(influences.shape[1])
    for group, own in enumerate(probabilities):
        moments += own * form(errors[group], errors[group])
        derivatives[places(panel.columns, len(errors))[group, :-1]] -= 2 * form(regressors, errors[group]) @ own
    used = np.abs(moments) > _ROUNDING * squares
    # The influences sum to 0, so they change the variance alone.
    totals = (moments + influences @ derivatives)[used]
    return (
        mean_is_zero(totals - totals.mean() + moments[used].mean(), np.ones(len(totals)), True) if used.any() else None
    )


def in_scores(copies: Copies, index: Floats) -> Test | None:
    """For a binary or count model with exogenous regressors, by the scores of the likelihood at this ``index``."""
    moments = np.zeros(len(copies.units))
    for block in copies.observed.panel.blocks(NODE_BLOCK_ROWS):
        moments[block.units] = _score_products(copies.part(block), index[block.rows])
    by_unit = np.bincount(copies.units, copies.probabilities * moments)
    used = np.abs(by_unit) > _ROUNDING
    return mean_is_zero(by_unit[used], np.ones(used.sum()), two_sided=True)


def _score_products(copies: Copies, index: Floats) -> Floats:
    """Each copy's sum of adjacent scores' products, less its mean given the entities' totals."""
    panel = replace(copies.observed.panel, weights=None)
    family = copies.observed.family
    entities = panel.entities

    def adjacent(series: Floats) -> Floats:
        return entities.dot(panel.lagged(series)[0], series)

    scores, information = family.derivatives(panel.y, index)
    totals = entities.sum(information) + TINY
    expected = np.zeros(len(entities))
    if panel.effects.entity and family.is_binary:
        found = integrate(family, entities, panel.y, index)
        scores, expected = found.scores, found.signs @ adjacent(found.factors)
    elif panel.effects.entity:
        # Given its total a count is multinomial. Any further variance shows in the entity's own residuals.
        dispersion = entities.dot(scores, scores) / (totals - entities.dot(information, information) / totals + TINY)
        expected = -dispersion * adjacent(information) / totals
    scale = 1.0 if family.is_binary else entities.lengths / totals  # so that no few large counts decide
    return np.asarray(panel.members.sum((adjacent(scores) - expected) * scale))
