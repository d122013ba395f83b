"""Newton's step in the parameters of the noise, with the residuals and the probabilities held.

The scores' outer product would be cheaper than the Hessian. But in long series it overstates the curvature by far, and
then takes hundreds of steps.
"""

from __future__ import annotations

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from gpanel._typing import Floats
from gpanel.paths.noise import SCALE, Noise

_DIFFERENCE = 1e-4  # the step of the numerical derivatives
_LONGEST_STEP = 1.0  # in any parameter
_LEAST_CURVATURE = 1.0  # so that a flat direction stays where it is


def noise_step(noise: Noise, residuals: Floats, squares: Floats, probabilities: Floats) -> Floats:
    """The step in ``noise.vector``. ``squares`` are those of the whitened ``residuals`` at this noise."""
    gradient, hessian = derivatives(noise, residuals, squares, probabilities)
    lower, upper = noise.bounds
    free = noise.free & np.where(gradient > 0, noise.vector < upper, noise.vector > lower)
    values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
    step = np.zeros(len(gradient))
    step[free] = vectors @ (gradient[free] @ vectors / np.maximum(np.abs(values), _LEAST_CURVATURE))
    return step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)


def derivatives(noise: Noise, residuals: Floats, squares: Floats, probabilities: Floats) -> tuple[Floats, Floats]:
    """The gradient and Hessian of Σ_i Σ_g p_ig·log f_ig, by forward differences; 0 for a parameter that is held."""
    size = len(noise.vector)

    def moved(places: tuple[int, ...]) -> Noise:
        return Noise(noise.data, noise.vector + _DIFFERENCE * np.bincount(np.array(places, int), minlength=size))

    @cache
    def after_whitening(places: tuple[int, ...]) -> tuple[Floats, Floats]:
        if not places:
            return squares, noise.whitener.log_determinants
        whitener = moved(places).whitener
        whitened = whitener(residuals)
        return np.einsum("git,git->gi", whitened, whitened), whitener.log_determinants

    @cache
    def logs(*places: int) -> Floats:
        return moved(places).log_densities(*after_whitening(tuple(place for place in places if place < SCALE)))

    gradient = np.zeros(size)
    hessian = np.zeros((size, size))
    for a, b in combinations_with_replacement(np.flatnonzero(noise.free).tolist(), 2):
        second = logs(a, b) - logs(a) - logs(b) + logs()
        hessian[a, b] = hessian[b, a] = np.vdot(probabilities, second) / _DIFFERENCE**2
        if a == b:
            gradient[a] = np.vdot(probabilities, logs(a) - logs() - second / 2) / _DIFFERENCE
    return gradient, hessian
