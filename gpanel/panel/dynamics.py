"""How the lagged outcomes respond to a past error, and the bias that an entity's own effects make of that.

With L the lag operator, lagged outcome l is F_l(L)·y: F = L for ``lag(y)``, and L/(1 − L) for the lagged level of an
outcome in differences. At the coefficients β, its response to an error d periods earlier is the d-th term of

    r_l(L) = F_l(L) / (1 − Σ_m β_m·F_m(L))

An entity's effects take up its errors of all periods, and so pass the earlier ones on. If errors are uncorrelated and
have the variance σ², the entity's sum of x_l·e has the mean −σ²·Σ_d h(d)·r_l(d) (Nickell 1981). Here h(d) sums the
entries of the effects' hat matrix between rows that are d periods apart. For a constant and T rows it is (T − d)/T.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from gpanel._typing import Bools, Floats
from gpanel.limits import chunks
from gpanel.panel.lagged_outcome import lag_filter
from gpanel.panel.panel import Panel

_LONGEST_RESPONSE = 500  # periods. A series that is longer has a bias below 0.006, nearly all of it from these


@dataclass(frozen=True, eq=False)
class Dynamics:
    """F_l as ``filters`` (lagged outcomes, powers of L) over the polynomial ``divisor``, which is 1 or 1 − L.

    ``columns`` are the regressors' positions, and ``reach`` counts the distances d, from 0.
    """

    columns: tuple[int, ...]
    filters: Floats
    divisor: Floats
    reach: int

    @classmethod
    def of(cls, panel: Panel, kept: Bools) -> Dynamics | None:
        """None unless every lagged outcome that was ``kept`` is a linear function of earlier outcomes."""
        columns = tuple(place for place in panel.columns.lagged_outcomes if kept[place])
        found = [each for place in columns if (each := lag_filter(panel, place)) is not None]
        if not found or len(found) < len(columns):
            return None
        any_cumulates = any(each.cumulates for each in found)
        divisor = np.zeros(max(len(each.weights) for each in found) + 1)
        divisor[:2] = 1.0, -1.0 * any_cumulates
        filters = np.zeros((len(found), len(divisor)))
        for out, (weights, cumulates, _) in zip(filters, found, strict=True):
            out[: len(weights) + 1] = np.convolve(weights, [1.0, 0.0] if cumulates else divisor[:2])
        entities = panel.entities
        span = int((panel.period[entities.bounds[1:] - 1] - panel.period[entities.starts]).max()) + 1
        return cls(columns, filters, divisor, min(span, _LONGEST_RESPONSE))

    def polynomial(self, coefficients: Floats) -> Floats:
        """(1 − Σ_m β_m·F_m)·divisor, for β as (..., lagged outcomes)."""
        return np.asarray(self.divisor - coefficients @ self.filters)

    def responses(self, coefficients: Floats) -> Floats:
        """r_l(d), as (..., lagged outcomes, reach)."""
        impulse = np.zeros(self.reach)
        impulse[0] = 1.0
        return self._filtered(self.polynomial(coefficients), impulse)

    def response_slopes(self, coefficients: Floats) -> Floats:
        """The derivative of r_l in β_m, which is r_l(L)·r_m(L), as (..., l, m, reach)."""
        return self._filtered(self.polynomial(coefficients)[..., None, :], self.responses(coefficients))

    def largest_root(self, coefficients: Floats) -> Floats:
        """The outcome's persistence for each row of β. From 1 on, a shock never dies out."""
        roots = []
        for polynomial in self.polynomial(coefficients):
            roots.append(np.abs(np.roots(polynomial)).max(initial=0.0))
        return np.array(roots)

    def _filtered(self, polynomial: Floats, series: Floats) -> Floats:
        """Each of ``filters`` over ``polynomial``, applied to ``series`` (..., reach); as (..., filters, reach)."""
        order = len(self.divisor) - 1
        divided = np.zeros((*np.broadcast_shapes(polynomial.shape[:-1], series.shape[:-1]), order + self.reach))
        for d in range(self.reach):
            earlier = divided[..., d : d + order] * polynomial[..., :0:-1]
            divided[..., d + order] = series[..., d] - earlier.sum(axis=-1)
        windows = np.lib.stride_tricks.sliding_window_view(divided, self.reach, axis=-1)
        return np.asarray(self.filters[:, ::-1] @ windows)


def hat_sums(panel: Panel, reach: int) -> Floats:
    """h(d), as (entities, reach). Weights count as the inverses of the errors' variances."""
    layout = panel.prototype or panel
    entities = layout.entities
    levels = panel.effects.entity.orthonormal(layout)
    roots = 1.0 if layout.root_weights is None else layout.root_weights
    later_and_earlier = np.array([levels * roots, levels / roots])
    distance = layout.period - entities.spread(layout.period[entities.starts])
    size = fft.next_fast_len(int(distance.max()) + reach)
    codes = entities.codes()
    sums = np.empty((len(entities), reach))
    for part in chunks(len(entities), 2 * len(levels) * size):
        rows = slice(entities.bounds[part.start], entities.bounds[min(part.stop, len(entities))])
        grid = np.zeros((2, len(levels), len(sums[part]), size))
        grid[:, :, codes[rows] - part.start, distance[rows]] = later_and_earlier[..., rows]
        later, earlier = fft.rfft(grid)
        sums[part] = fft.irfft((later * earlier.conj()).sum(axis=0), size)[:, :reach]
    return np.broadcast_to(sums, (len(panel.entities), reach))
