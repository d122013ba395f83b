"""Kernel weights by lag, and their sums within entities along the calendar.

The long-run variance in section 3.3 of [1]_ is a quadratic form Σ_s Σ_t K((s − t)/κ) · a_s · b_t = a'Wb, for
a kernel K and a bandwidth κ. The kernels are those of Andrews (1991), as functions of x = lag/κ ≥ 0.

References
----------
.. [1] Dzemski, A. and Okui, R. "Confidence Set for Group Membership".
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg, special

from gpanel._typing import Floats, Ints
from gpanel.panel.layout import Layout
from gpanel.panel.segments import Segments

_LONGEST_MATRIX = 400  # past this many periods the FFT beats a Toeplitz product
_ZERO_BANDWIDTH = 1e-12  # up to this only lag 0 has weight, and lag/κ is not formed
_NEGLIGIBLE_WEIGHT = 1e-30  # far below rounding beside the weight of 1 at lag 0
_MOST_PADDING = 3  # one grid serves all entities unless it is this many times the sum of their spans
_GRID_ADVANTAGE = 4  # a grid beats pairs of rows up to this many times √(most rows of an entity) cells for each row


def quadratic_spectral(x: Floats) -> Floats:
    """K(x) = 3 · (sin(z)/z − cos(z)) / z² = 3 · j₁(z)/z, with z = 6πx/5."""
    # The first form cancels near zero; the spherical Bessel function j₁ does not.
    z = np.where(x == 0, 1.0, 6 * np.pi * x / 5)
    return np.where(x == 0, 1.0, 3 * special.spherical_jn(1, z) / z)


def parzen(x: Floats) -> Floats:
    """K(x) = 1 − 6x² + 6x³ up to ½, then 2(1 − x)³ up to 1, then 0."""
    x = np.minimum(x, 1.0)
    return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)


def bartlett(x: Floats) -> Floats:
    """K(x) = 1 − x up to 1, then 0."""
    return np.maximum(1 - x, 0.0)


KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "qs": quadratic_spectral,
    "parzen": parzen,
    "bartlett": bartlett,
}


ANDREWS_CONSTANTS = {"qs": 1.3221, "parzen": 2.6614}

# The theory needs κ small beside T. Past this share of T̄, the variance of a centred series collapses.
LARGEST_BANDWIDTH_SHARE = 1 / 3


def andrews_bandwidth(kernel: str, r: float, n_rows: float) -> float:
    """Andrews' (1991) κ for one AR(1) series with coefficient r."""
    return float(ANDREWS_CONSTANTS[kernel] * (n_rows * 4 * r**2 / (1 - r) ** 4) ** 0.2)


@dataclass(frozen=True, eq=False)
class LagWeights:
    """A symmetric Toeplitz matrix W, given by its ``weights`` (periods,) at lags 0, 1, ...; the first is 1."""

    weights: Floats

    @classmethod
    def from_kernel(cls, kernel: str, bandwidth: float, n_periods: int) -> LagWeights:
        lags = np.arange(n_periods, dtype=float)
        if bandwidth > _ZERO_BANDWIDTH:
            return cls(KERNELS[kernel](lags / bandwidth))
        return cls((lags == 0).astype(float))

    def __mul__(self, other: LagWeights) -> LagWeights:
        """The element-wise product of the two matrices."""
        return LagWeights(self.weights * other.weights)

    @cached_property
    def is_identity(self) -> bool:
        return not self.weights[1:].any()

    @cached_property
    def _matrix(self) -> Floats:
        # Geometric weights reach the subnormal range, where multiplication is very slow.
        head = self.weights[:_LONGEST_MATRIX]
        return linalg.toeplitz(np.where(np.abs(head) > _NEGLIGIBLE_WEIGHT, head, 0.0))

    @cached_property
    def _spectra(self) -> dict[int, Floats]:
        return {}

    def spectrum(self, size: int) -> Floats:
        """The eigenvalues of a circulant of this even size, which acts as the matrix on a span of half of it."""
        if size not in self._spectra:
            half = np.zeros(size // 2 + 1)
            n_lags = min(len(half), len(self.weights))
            half[:n_lags] = self.weights[:n_lags]
            # The Fourier transform of a symmetric sequence is the cosine transform of its first half.
            self._spectra[size] = fft.dct(half, type=1)
        return self._spectra[size]

    def convolve(self, grid: Floats) -> Floats:
        """W times each series of consecutive periods in ``grid`` (..., periods)."""
        span = grid.shape[-1]
        if span <= _LONGEST_MATRIX:
            return (grid.reshape(-1, span) @ self._matrix[:span, :span]).reshape(grid.shape)
        size = _circle(span)
        return fft.irfft(fft.rfft(grid, size) * self.spectrum(size), size)[..., :span]

    def gram(self, left: Floats, right: Floats) -> Floats:
        """a'Wb for every pair of series in two grids (series, entities, periods), as (entities, a, b)."""
        span = left.shape[-1]
        if span <= _LONGEST_MATRIX:
            return _contract(self.convolve(left), right)
        # Parseval's identity saves the inverse transform. Real and imaginary parts lie side by side, and
        # each frequency but the first and last also stands for its mirror image.
        size = _circle(span)
        weights = np.repeat(self.spectrum(size) * (2 / size), 2)
        weights[:2] /= 2
        weights[-2:] /= 2
        left_transform = fft.rfft(left, size).view(float)
        right_transform = left_transform if right is left else fft.rfft(right, size).view(float)
        return _contract(left_transform * weights, right_transform)


def _circle(span: int) -> int:
    """An FFT length that is fast, and long enough that a series does not wrap round onto itself."""
    return 2 * int(fft.next_fast_len(span, real=True))


def _contract(left: Floats, right: Floats) -> Floats:
    """Sums of products over the last axis: (a, entities, n) and (b, entities, n) give (entities, a, b)."""
    return left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)


class Smoother:
    """Products of a panel's series (count, rows) with a matrix W that is block-diagonal by entity.

    Within an entity, W holds the weight of the distance between two rows on the calendar.
    """

    def __init__(self, panel: Layout) -> None:
        self._panel = panel
        entities = panel.entities
        offset = panel.period - entities.spread(panel.period[entities.starts])
        spans = offset[entities.bounds[1:] - 1] + 1
        # Each part is some entities, their rows and their grid.
        self._parts: list[tuple[slice | Ints, slice | Ints, _Grid]] = []
        if len(spans) * int(spans.max()) <= _MOST_PADDING * spans.sum():
            self._parts.append((slice(None), slice(None), _Grid(entities, offset)))
            return
        # A few long series would make all the short ones pay for their padding.
        # Within a class, spans differ by less than a factor of 2.
        classes = np.log2(spans).astype(int)
        for value in np.unique(classes):
            chosen = np.flatnonzero(classes == value)
            rows = entities.rows(chosen)
            grid = _Grid(Segments.from_lengths(entities.lengths[chosen]), offset[rows])
            self._parts.append((chosen, rows, grid))

    def apply(self, lags: LagWeights, series: Floats) -> Floats:
        """W times each series, as (count, rows)."""
        if lags.is_identity or not len(series):
            return series
        out = np.empty_like(series)
        for _, rows, grid in self._parts:
            out[:, rows] = grid.apply(lags, series[:, rows])
        return out

    def gram(self, lags: LagWeights, left: Floats, right: Floats | None = None) -> Floats:
        """Each unit's a'Wb for a in ``left`` and b in ``right``, or ``left`` again, as (units, a, b)."""
        panel = self._panel
        right = left if right is None else right
        if lags.is_identity:
            return panel.units.gram(left, right)
        out = np.empty((len(panel.entities), len(left), len(right)))
        for entities, rows, grid in self._parts:
            left_part = left[:, rows]
            # Passing the same object lets the grid lay it out and transform it only once.
            right_part = left_part if right is left else right[:, rows]
            out[entities] = grid.gram(lags, left_part, right_part)
        return panel.members.sum(out, axis=0)


class UnitSmoother:
    """Products with a W that links all of a unit's rows, whatever their entities, by their distance on the calendar.

    That is the same as summing each series over the unit's entities, period by period.
    """

    def __init__(self, panel: Layout) -> None:
        self.layout, self._place = panel.unit_periods
        self._smoother = Smoother(self.layout)

    def totals(self, series: Floats) -> Floats:
        return np.array([np.bincount(self._place, row, self.layout.n_rows) for row in series])

    def gram(self, lags: LagWeights, left: Floats, right: Floats | None = None) -> Floats:
        """As :meth:`Smoother.gram`."""
        return self._smoother.gram(lags, self.totals(left), None if right is None else self.totals(right))


class Dependence:
    """Which of a panel's rows may be correlated: those of an entity, or with ``by_unit`` those of a unit."""

    def __init__(self, panel: Layout, by_unit: bool) -> None:
        self.panel = panel
        self.by_unit = by_unit and panel.nested and panel.dated

    @cached_property
    def within_entities(self) -> Smoother:
        return Smoother(self.panel)

    @cached_property
    def gram(self) -> Callable[..., Floats]:
        """:meth:`Smoother.gram` over the rows that may be correlated."""
        return UnitSmoother(self.panel).gram if self.by_unit else self.within_entities.gram

    @property
    def n_terms(self) -> Ints:
        """The number of terms in each unit's sums: its rows, or its periods."""
        layout = self.panel.unit_periods[0] if self.by_unit else self.panel
        return layout.units.lengths


class _Grid:
    """Entities of similar span, laid on a grid with zeros in their gaps.

    ``offset`` (rows,) counts the periods since the entity's first. ``cell`` (rows,) is each row's place
    on the flattened grid, or None if the rows fill it.
    """

    def __init__(self, entities: Segments, offset: Ints) -> None:
        self.entities = entities
        self.offset = offset
        self.span = int(offset.max()) + 1
        self.cell = None if entities.width == self.span else entities.codes() * self.span + offset
        n_cells = len(entities) * self.span
        longest = int(entities.lengths.max())
        self.mostly_gaps = n_cells > _GRID_ADVANTAGE * len(offset) * longest**0.5

    def apply(self, lags: LagWeights, series: Floats) -> Floats:
        if self.mostly_gaps:
            return self._pair_by_pair(lags, series)
        flat = lags.convolve(self._lay(series)).reshape(len(series), -1)
        return flat if self.cell is None else flat.take(self.cell, axis=1)

    def gram(self, lags: LagWeights, left: Floats, right: Floats) -> Floats:
        if self.mostly_gaps:
            return self.entities.gram(self._pair_by_pair(lags, left), right)
        laid = self._lay(left)
        return lags.gram(laid, laid if right is left else self._lay(right))

    def _lay(self, series: Floats) -> Floats:
        """(count, rows) as (count, entities, span)."""
        grid = series
        if self.cell is not None:
            grid = np.zeros((len(series), len(self.entities) * self.span))
            for target, row in zip(grid, series, strict=True):
                target[self.cell] = row
        return grid.reshape(len(series), len(self.entities), self.span)

    def _pair_by_pair(self, lags: LagWeights, series: Floats) -> Floats:
        """For entities with few rows on a long calendar, where the grid would be mostly gaps."""
        out = series.copy()
        entity = self.entities.codes()
        for step in range(1, int(self.entities.lengths.max())):
            weight = lags.weights[np.abs(self.offset[step:] - self.offset[:-step])]
            weight *= entity[step:] == entity[:-step]
            out[:, step:] += weight * series[:, :-step]
            out[:, :-step] += weight * series[:, step:]
        return out
