"""Counting the peaks of the fitted density. Several groups can also just draw one skewed or heavy-tailed hill."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from gpanel._typing import Floats, Ints
from gpanel.linalg import with_ridge
from gpanel.mixture.estimates import UnitEstimates
from gpanel.mixture.likelihood import Likelihood
from gpanel.tuning import DEEPEST_SADDLE, LEAST_PEAK

_POINTS = 33  # on the line from one centre to another


def count_peaks(fit: Likelihood, spread: Floats) -> int:
    """Those of Σ_g π_g·N(θ_g, Σ + a typical V_i) that hold enough of the units.

    ``spread`` is the upper bound on Σ. At its estimate, chance gaps in a flat distribution pass for saddles.
    """
    at = fit.at
    units = fit.data.approximation
    root = np.linalg.cholesky(spread + _typical_variance(units))
    sizes = fit.probabilities @ ~fit.outliers
    peaks = _peak_of_each(np.linalg.solve(root, at.centres.T).T, at.shares.mean_logs)
    return max(int((np.bincount(peaks, sizes) >= LEAST_PEAK * sizes.sum()).sum()), 1)


def _peak_of_each(centres: Floats, log_shares: Floats) -> Ints:
    """For standard normal components. Two centres share a peak unless there is a deep saddle between them."""
    joined = np.eye(len(centres), dtype=bool)
    for g in range(1, len(centres)):
        lines = centres[g] + np.linspace(0, 1, _POINTS)[:, None, None] * (centres[:g] - centres[g])
        logs = np.logaddexp.reduce(log_shares - ((lines[:, :, None] - centres) ** 2).sum(axis=3) / 2, axis=2)
        joined[g, :g] = logs.min(axis=0) >= np.minimum(logs[0], logs[-1]) + np.log(DEEPEST_SADDLE)
    return np.asarray(connected_components(joined, directed=False)[1])


def _typical_variance(units: UnitEstimates) -> Floats:
    """The V_i of the median size and the mean shape."""
    sizes = np.einsum("iaa->i", units.precision)
    known = sizes > 0
    shape = (units.precision[known] / sizes[known, None, None]).mean(axis=0)
    return np.linalg.inv(with_ridge(np.median(sizes[known]) * shape))
