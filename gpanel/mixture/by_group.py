"""Densities of units whose log likelihoods are not quadratic, and so have a quadratic of their own in each group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpanel._typing import Floats
from gpanel.mixture.parameters import Parameters
from gpanel.mixture.unit_estimates import StudentDensities, UnitEstimates


class DensitiesByGroup:
    """In group g, a unit's distance is that of ``by_group[g]`` plus ``extras[g]``. There are no common parameters."""

    def __init__(
        self, by_group: Sequence[UnitEstimates], extras: Sequence[Floats], at: Parameters, floors: Floats
    ) -> None:
        self._parts = []
        for estimates, centre, own_extras in zip(by_group, at.centres[:, None], extras, strict=True):
            standardised = estimates.standardised(at.spread.matrix, at.common)
            own = replace(at, centres=centre)
            self._parts.append(StudentDensities(estimates, own, standardised, standardised.misfits(centre), own_extras))
        self.floors = floors
        self.logs = np.vstack([part.logs for part in self._parts])
        self.rest = self._parts[0].rest

    def derivatives(self, probabilities: Floats) -> _Derivatives:
        return _Derivatives(self._parts, probabilities)


class _Derivatives:
    """Each group's own, in (θ_g, σ), put in their places among (θ, σ)."""

    def __init__(self, parts: list[StudentDensities], probabilities: Floats) -> None:
        self._probabilities = probabilities
        self._parts = [part.derivatives(own[None]) for part, own in zip(parts, probabilities, strict=True)]
        self._p = p = len(parts[0].columns)
        own_scores = [part.scores for part in self._parts]
        self._scores = np.vstack([*(each[:p] for each in own_scores), sum(each[p:] for each in own_scores)])
        spread = np.arange(len(parts) * p, len(self._scores))
        self._places = [np.append(group * p + np.arange(p), spread) for group in range(len(parts))]
        self.gradient = self._scores.sum(axis=1)

    @cached_property
    def information(self) -> Floats:
        information = self._scores @ self._scores.T
        for part, places in zip(self._parts, self._places, strict=True):
            information[np.ix_(places, places)] -= part.second_moments()
        return np.asarray(information)

    @cached_property
    def scale(self) -> Floats:
        scales = np.array([part.scale for part in self._parts])
        return np.append(scales[:, : self._p], scales[:, self._p :].mean(axis=0))

    def scores_along(self, directions: Floats) -> Floats:
        return np.asarray(self._scores.T @ directions)

    def weighted_scores(self, weights: Floats) -> Floats:
        totals = np.zeros((len(weights), len(self._scores)))
        for group, (part, places) in enumerate(zip(self._parts, self._places, strict=True)):
            totals[:, places] += part.weighted_scores(weights[:, group : group + 1])
        return totals

    def of_probabilities(self, weights: Floats) -> Floats:
        gradient = -(weights * self._probabilities) @ self._scores.T
        for row, part, places in zip(gradient, self._parts, self._places, strict=True):
            row[places] += (part.scores * weights).sum(axis=1)
        return np.asarray(gradient)
