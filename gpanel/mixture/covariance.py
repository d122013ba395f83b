"""The mixture's standard errors."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from gpanel._typing import Floats
from gpanel.linalg import inverse_roots, is_positive_definite
from gpanel.mixture.derivatives import Derivatives
from gpanel.mixture.likelihood import Likelihood
from gpanel.mixture.refits import REFITS
from gpanel.units.for_mixture import MixtureData

_LEAST_INFORMATION = 1e-6  # of the complete-data information: a flat direction gets a huge error, not an infinite one


class Uncertainty:
    """The covariance of any linear function of the estimates.

    It is the larger, in every direction, of the inverse observed information and the sandwich over units. Both
    come from the mixture's likelihood, so they include misclassification and the error in the common part.
    """

    def __init__(self, data: MixtureData, likelihood: Likelihood) -> None:
        self.data = data
        self.likelihood = likelihood
        self._derivatives = Derivatives(likelihood)
        self._inverse = inverse_information(self._derivatives)

    def of(self, on_centres: Floats, on_common: Floats) -> Floats:
        """For functions with these coefficients on θ (functions, groups·p) and on ``common.value``."""
        data = self.data
        centres, _, _, common = self.likelihood.at.slices
        weights = np.zeros((len(on_centres), len(self._inverse)))
        weights[:, centres] = on_centres
        weights[:, common] = on_common @ data.axes.T
        rest = on_common - weights[:, common] @ data.axes
        model = weights @ self._inverse @ weights.T + data.dispersion * rest @ rest.T
        directions = self._inverse @ weights.T
        # The directions of γ that move no unit's slopes rest on the own regressions alone.
        on_within = data.axes.T @ directions[common] + data.dispersion * rest.T
        influence = self._derivatives.scores_along(directions) + data.within_scores @ on_within
        n_units = len(influence)
        sandwich = influence.T @ influence * n_units / max(n_units - len(self.likelihood.at.centres), 1)
        return _larger(model, sandwich)

    def of_coefficients(self, refit_error: Floats) -> Floats:
        """The covariance of ``Coefficients.vector``.

        Where groups overlap, refits stray further than any local form says. What they show beyond it, and beyond
        their own sampling error, is added.
        """
        common = self.data.common
        shape = self.likelihood.at.centres.shape
        size = shape[0] * shape[1]
        unit_slopes = common.products.basis.unscaled_coefficients(np.eye(size).reshape(size, *shape))
        on_centres = common.to_original(unit_slopes, np.zeros((size, len(common.value))))
        n_common = common.products.columns.n_common  # the rest of γ is effects, which are no coefficients
        on_common = np.zeros((len(common.value), on_centres.shape[1]))
        on_common[:n_common] = common.to_original(np.zeros((n_common, *shape)), np.eye(n_common, len(common.value)))
        local = _diagonal_blocks(self.of(np.eye(size), np.zeros((size, len(common.value)))), shape[0])
        chance_ratio = (1 + np.sqrt(shape[1] / REFITS)) ** 2  # the largest eigenvalue of a sample covariance
        beyond = [_larger(own, refits / chance_ratio) - own for own, refits in zip(local, refit_error, strict=True)]
        return self.of(on_centres.T, on_common.T) + on_centres.T @ block_diag(*beyond) @ on_centres

    def of_distances(self) -> Floats:
        """S_g as (groups, p, p): the variance of θ̂_g as seen from a typical unit's own slopes.

        An error in the common part moves those slopes and the centres together, and so mostly cancels.
        """
        observations = self.data.observations
        n_groups, p = self.likelihood.at.centres.shape
        loadings = observations.loadings.reshape(-1, p)
        shift = np.linalg.pinv(loadings) @ observations.exposure.reshape(len(loadings), -1)
        covariance = self.of(np.eye(n_groups * p), np.tile(shift @ self.data.axes, (n_groups, 1)))
        return _diagonal_blocks(covariance, n_groups)


def _diagonal_blocks(matrix: Floats, count: int) -> Floats:
    size = len(matrix) // count
    return np.asarray(matrix.reshape(count, size, count, size)[np.arange(count), :, np.arange(count)])


def inverse_information(derivatives: Derivatives) -> Floats:
    """Zero for the entries of Σ that are 0, and for the logit that fixes their level."""
    information = derivatives.information
    _, logits, spread, _ = derivatives.at.slices
    free = np.ones(len(information), dtype=bool)
    free[logits.start] = False
    free[spread] = derivatives.at.spread > 0
    scale = derivatives.complete_information[free] ** -0.5
    scaled = information[np.ix_(free, free)] * scale * scale[:, None]
    if is_positive_definite(scaled - _LEAST_INFORMATION * np.eye(len(scaled))):
        scaled_inverse = np.linalg.inv(scaled)
    else:
        values, vectors = np.linalg.eigh(scaled)
        scaled_inverse = vectors / np.maximum(values, _LEAST_INFORMATION) @ vectors.T
    inverse = np.zeros_like(information)
    inverse[np.ix_(free, free)] = scaled_inverse * scale * scale[:, None]
    return inverse


def _larger(first: Floats, second: Floats) -> Floats:
    """On the axes that make both matrices diagonal, the larger of their variances."""
    size = np.sqrt(np.diag(first + second))
    scale = np.outer(*[np.where(size > 0, size, 1.0)] * 2)
    total = (first + second) / scale
    whiten = inverse_roots(total)
    shares, axes = np.linalg.eigh(whiten @ (second / scale) @ whiten.T)
    root = total @ whiten.T @ axes
    return np.asarray(root * np.maximum(shares, 1 - shares) @ root.T * scale)
