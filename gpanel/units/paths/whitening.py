"""Whitening each unit's series for the scatter Ω of :mod:`noise`."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gpanel._typing import Floats
from gpanel.units.paths.series import UnitSeries

_RIDGE = 1e-12  # of the trace. The units' levels leave that of a path free
_FEW_UNITS = 2  # periods for each unit, from which the smaller system is the units'
_DENSE_FILL = 8
_LONGEST_MATRIX = 128  # periods up to which one matrix product whitens faster


class Whitener:
    """Each unit's W with W'W = Ω⁻¹: the Prais–Winsten transformation P, and then a shrinking along the level.

    Series are (..., units, places), or (..., 1, places) for one that all units share. They come out 0 in empty places.
    """

    def __init__(self, data: UnitSeries, rho: float, level_ratio: float) -> None:
        self._data = data
        carries = np.append(0.0, rho ** np.arange(1, data.steps.max() + 1))
        self._own = data.seen * np.sqrt((1 - rho**2) / (1 - carries**2))[data.steps]
        self._on_before = -carries[data.steps] * self._own
        level = self._own + self._on_before  # P·1
        squares = (level**2).sum(axis=1, keepdims=True)
        self._level = level / np.sqrt(squares)
        # A fixed level is the limit of a random one, less a constant: the restricted likelihood.
        growth = squares if data.has_levels else 1 + level_ratio * squares / squares.max()
        self._removed = np.ones_like(growth) if data.has_levels else 1 - growth**-0.5
        self.log_determinants = np.log(growth[:, 0]) - 2 * np.log(np.where(data.seen, self._own, 1.0)).sum(axis=1)

    def __call__(self, series: Floats) -> Floats:
        length = series.shape[-1]
        if self._data.is_balanced and length <= min(_LONGEST_MATRIX, series.size // length):
            return np.tensordot(series, self._by_recursion(np.eye(length)), 1)
        return self._by_recursion(series)

    def _by_recursion(self, series: Floats) -> Floats:
        whitened = self._own * series
        whitened[..., 1:] += self._on_before[:, 1:] * series[..., :-1]
        return self._shrink(whitened)

    def transposed(self, whitened: Floats) -> Floats:
        """W' times whitened series."""
        return self._p_transposed(self._shrink(whitened.copy()))

    def solve(self, weights: Floats, sums: Floats) -> Floats:
        """(Σ_i weight_i·Ω_i⁻¹)⁻¹ times the ``sums`` (series, periods) of an unbalanced panel.

        That matrix is a sparse one less L'L, where L has a row for each unit.
        """
        data = self._data
        roots = np.sqrt(weights)[:, None]
        own, on_before = roots * self._own, roots * self._on_before
        shape = (len(data.dates),) * 2
        pairs = (data.periods[:, 1:].ravel(), data.periods[:, :-1].ravel())
        lower = sparse.csr_matrix(((own * on_before)[:, 1:].ravel(), pairs), shape=shape)
        squares = own**2
        squares[:, :-1] += on_before[:, 1:] ** 2
        diagonal = np.bincount(data.periods.ravel(), squares.ravel(), shape[0])
        banded = lower + lower.T + sparse.diags(diagonal + _RIDGE * diagonal.sum())
        levels = data.by_period(roots * self._p_transposed(self._level) * np.sqrt(self._removed * (2 - self._removed)))
        if _FEW_UNITS * len(data) < shape[0]:
            # Woodbury's identity.
            levels = levels.toarray()
            solved, through = np.hsplit(splu(banded.tocsc()).solve(np.vstack([sums, levels]).T), [len(sums)])
            solved += through @ np.linalg.solve(np.eye(len(data)) - levels @ through, levels @ solved)
            return np.asarray(solved).T
        levels = levels.toarray() if _DENSE_FILL * data.seen.shape[1] > shape[0] else levels
        return np.linalg.solve(np.asarray(banded.toarray() - levels.T @ levels), sums.T).T

    def _p_transposed(self, series: Floats) -> Floats:
        raw = self._own * series
        raw[..., :-1] += self._on_before[:, 1:] * series[..., 1:]
        return np.asarray(raw)

    def _shrink(self, series: Floats) -> Floats:
        """In place."""
        along = np.einsum("...t,...t->...", series, self._level)[..., None]
        series -= along * (self._removed * self._level)
        return series
