"""Densities that differ between groups in more than their centre.

That is so if each group has its own spread, or if log likelihoods are not quadratic and so have a quadratic in each.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpanel._typing import Floats


class DensitiesByGroup:
    """``parts`` are the ``StudentDensities`` of each group alone."""

    def __init__(self, parts: Sequence[Any], floors: Floats) -> None:
        self.parts = parts
        self.floors = floors
        self.logs = np.vstack([part.logs for part in parts])
        self.distances = np.vstack([part.distances for part in parts])
        self.rest = parts[0].rest

    def derivatives(self, probabilities: Floats, in_spread: bool = True) -> _Derivatives:
        return _Derivatives(self.parts, probabilities, in_spread)


class _Derivatives:
    """Each group's own, in (θ_g, σ, γ), put in their places among (θ, σ, γ)."""

    def __init__(self, parts: Sequence[Any], probabilities: Floats, in_spread: bool) -> None:
        self._probabilities = probabilities
        self._parts = [part.derivatives(own[None], in_spread) for part, own in zip(parts, probabilities, strict=True)]
        self._p = p = len(parts[0].columns)
        common = parts[0].at.common
        size = len(self._parts[0].scores) + len(common)
        self._own_scores = [part.scores_along(np.eye(size)).T if len(common) else part.scores for part in self._parts]
        self._scores = np.vstack([*(each[:p] for each in self._own_scores), sum(each[p:] for each in self._own_scores)])
        shared = np.arange(len(parts) * p, len(self._scores))
        self._places = [np.append(group * p + np.arange(p), shared) for group in range(len(parts))]
        self._prior = np.append(np.zeros(len(self._scores) - len(common)), parts[0].data.common_information)  # J
        self.gradient = self._scores.sum(axis=1) - self._prior * np.append(
            np.zeros(len(self._prior) - len(common)), common
        )

    @cached_property
    def information(self) -> Floats:
        """Each part's holds its own scores' squares and J, and the whole needs each of those once."""
        information = self._scores @ self._scores.T - (len(self._parts) - 1) * np.diag(self._prior)
        for part, scores, places in zip(self._parts, self._own_scores, self._places, strict=True):
            information[np.ix_(places, places)] += part.information - scores @ scores.T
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
        for row, scores, places in zip(gradient, self._own_scores, self._places, strict=True):
            row[places] += (scores * weights).sum(axis=1)
        return np.asarray(gradient)
