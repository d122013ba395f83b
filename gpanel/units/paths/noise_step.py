"""A step in the parameters of the noise, with the residuals and the probabilities held.

It is Newton's, unless the likelihood may have no maximum. Newton's method would then rush to where the scale is 0, and
understate what further groups gain. The step of Berndt, Hall, Hall and Hausman (1974) stays near a local maximum, since
its curvature is the scores' outer product. In long series that is far too large, and it would need hundreds of steps.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.tuning import PATH_DF_BOUNDS
from gpanel.units.paths.noise import SCALE, Noise

_DIFFERENCE = 1e-4  # the step of the numerical derivatives
_LONGEST_STEP = 1.0  # in any parameter
_LEAST_CURVATURE = 1.0  # so that a flat direction stays where it is


def noise_step(noise: Noise, residuals: Floats, squares: Floats, probabilities: Floats) -> Floats:
    """The step in ``noise.vector``. ``squares`` are those of the whitened ``residuals`` at this noise."""
    differences = _Differences(noise, residuals, squares, probabilities)
    scores = differences.scores()
    gradient = scores.sum(axis=1)
    lower, upper = noise.bounds
    free = np.flatnonzero(noise.free & np.where(gradient > 0, noise.vector < upper, noise.vector > lower))
    if _may_collapse(noise.data.rank, len(probabilities)):
        centred = scores[free] - scores[free].mean(axis=1, keepdims=True)
        curvature = centred @ centred.T
    else:
        curvature = -differences.hessian(free.tolist())
    values, vectors = np.linalg.eigh(curvature)
    step = np.zeros(len(gradient))
    step[free] = vectors @ (gradient[free] @ vectors / (np.abs(values) + _LEAST_CURVATURE))
    return step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)


def _may_collapse(n_rows: Floats | Ints, n_groups: int) -> bool:
    """Whether paths that follow one unit each would gain more from a scale of 0 than the other units lose."""
    return bool(n_groups * n_rows.max() > PATH_DF_BOUNDS[0] * (len(n_rows) - n_groups))


class _Differences:
    """Forward differences of each unit's Σ_g p_ig·log f_ig. A tuple of places names the parameters that are moved."""

    def __init__(self, noise: Noise, residuals: Floats, squares: Floats, probabilities: Floats) -> None:
        self._noise = noise
        self._residuals = residuals
        self._probabilities = probabilities
        self._whitened: dict[tuple[int, ...], tuple[Floats, Floats]] = {(): (squares, noise.whitener.log_determinants)}

    def scores(self) -> Floats:
        """As (parameters, units); 0 for a parameter that is held."""
        here = self._values()
        scores = np.zeros((len(self._noise.vector), len(here)))
        for place in np.flatnonzero(self._noise.free).tolist():
            scores[place] = (2 * self._values(place) - self._values(place, place) / 2 - 1.5 * here) / _DIFFERENCE
        return scores

    def hessian(self, places: list[int]) -> Floats:
        """Of the sum over units."""
        here = self._values()
        moved = [self._values(place) for place in places]
        hessian = np.zeros((len(places), len(places)))
        for a, b in combinations_with_replacement(range(len(places)), 2):
            second = self._values(places[a], places[b]) - moved[a] - moved[b] + here
            hessian[a, b] = hessian[b, a] = second.sum() / _DIFFERENCE**2
        return hessian

    def _values(self, *places: int) -> Floats:
        vector = self._noise.vector
        moved = Noise(self._noise.data, vector + _DIFFERENCE * np.bincount(np.array(places, int), None, len(vector)))
        in_scatter = tuple(place for place in places if place < SCALE)
        if in_scatter not in self._whitened:
            whitened = moved.whitener(self._residuals)
            self._whitened[in_scatter] = np.einsum("git,git->gi", whitened, whitened), moved.whitener.log_determinants
        return np.einsum("gi,gi->i", self._probabilities, moved.log_densities(*self._whitened[in_scatter]))
