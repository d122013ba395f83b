"""Finding the regressors whose values are an affine function of a lag of the outcome.

That finds a column that was lagged, centred or scaled outside the formula. For an outcome in differences, the lagged
level counts too.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from gpanel._typing import Bools, Floats, Ints
from gpanel.limits import chunks
from gpanel.linalg import TINY
from gpanel.panel.panel import Panel
from gpanel.panel.segments import Segments

_MOST_LAGS = 12
_UNEXPLAINED = 1e-4  # of a regressor's variation. It allows for columns that were rounded to a few digits
_BETTER_THAN_TODAY = 1e-2  # two smooth trends are affine in each other at every lag, and at none in particular
_A_MULTIPLE = 0.95  # the R² of a lag that was standardised entity by entity is below 1
_LEAST_PAIRS = 4  # in an entity that gets an affine function of its own
_FIRST_LOOK = 500  # so many rows rule out nearly every regressor
_LEAST_SPARE = 3  # rows beyond its parameters, for a regression on lags to prove anything
_EXACT = 1e-10  # a share of a regressor's variation that is only rounding
_LONGEST_RESPONSE = 500  # periods. A series that is longer has a bias below 0.006, nearly all of it from these


class LagFilter(NamedTuple):
    """A regressor is Σ_j weights_j·y_{t−j} from j = 0, or if it ``cumulates``, its change is.

    It is not ``exact`` if the regressor was rounded, or centred and scaled entity by entity.
    """

    weights: Floats
    cumulates: bool
    exact: bool = True


def with_lags_in_values(panel: Panel) -> Panel:
    """The panel whose ``columns.lagged_outcomes`` also has those that the values show."""
    others = [place for place in range(panel.columns.y) if place not in panel.columns.lagged_outcomes]
    if not others or panel.n_periods < 2:
        return panel
    lags = np.arange(1, min(_MOST_LAGS, panel.n_periods - 1) + 1)
    suspects = np.argwhere(_matches(_liveliest_rows(panel), others, lags))
    found = {others[x] for x, lag in suspects if _matches(panel, [others[x]], lags[[lag]]).all()}
    if not found:
        return panel
    return replace(
        panel, columns=replace(panel.columns, lagged_outcomes=tuple(sorted({*found, *panel.columns.lagged_outcomes})))
    )


def lag_multiples(panel: Panel) -> Floats:
    """For each lagged outcome, the multiple of a lag that it is: 100 for ``I(100 * lag(y))``.

    It is 0 for one that is no multiple, such as a lagged change or a product with another variable.
    """
    rows = _liveliest_rows(panel)
    lags = np.arange(1, min(_MOST_LAGS, panel.n_periods - 1) + 1)
    earlier, paired = _earlier_rows(rows, lags)
    before = _deviations(rows.y[earlier], paired, rows.entities)
    series = _deviations(rows.values[list(panel.columns.lagged_outcomes), None], paired, rows.entities)
    products = (series * before).sum(axis=2)
    slopes = products / ((before**2).sum(axis=1) + TINY)
    explained = slopes * products / ((series**2).sum(axis=2) + TINY)
    best = slopes[np.arange(len(slopes)), explained.argmax(axis=1)]
    return np.where(explained.max(axis=1) > _A_MULTIPLE, best, 0.0)


def lag_filter(panel: Panel, place: int) -> LagFilter | None:
    """How a lagged outcome follows from earlier outcomes; None if it is no linear function of them, as ``lag(y):d``.

    An exact function with one constant is looked for first. Then a single lag may have been rounded, or centred and
    scaled entity by entity.
    """
    rows = _liveliest_rows(panel)
    lags = np.arange(1, min(_MOST_LAGS, panel.n_periods - 1) + 1)
    earlier, paired = _earlier_rows(rows, lags)
    x = rows.values[place]
    forms = ((x, paired, False), (np.diff(x, prepend=0.0), paired & np.concatenate([[False], rows.adjacent]), True))
    single = [[lag] for lag in range(len(lags))]
    several = [list(range(count)) for count in range(2, len(lags) + 1)]

    def fits(choices: list[list[int]], parts: Segments) -> Iterator[tuple[float, LagFilter]]:
        for chosen, (series, usable, cumulates) in itertools.product(choices, forms):
            weights = np.zeros(chosen[-1] + 2)
            counted = np.asarray(usable[chosen].all(axis=0))
            unexplained, weights[lags[chosen]] = _regression(series, rows.y[earlier[chosen]], counted, parts)
            yield unexplained, LagFilter(weights, cumulates)

    for unexplained, found in fits(single + several, Segments(np.array([0, rows.n_rows]))):
        if unexplained <= _EXACT:
            return found
    if not _matches(rows, [place], lags).any():
        return None
    unexplained, found = min(fits(single, rows.entities), key=lambda fit: fit[0])
    return found._replace(exact=False) if unexplained < 1 - _A_MULTIPLE else None


def _regression(series: Floats, regressors: Floats, counted: Bools, parts: Segments) -> tuple[float, Floats]:
    """1 − R² and the slopes, on the rows ``counted`` and with a constant for each part."""
    stacked = _deviations(np.vstack([regressors, series])[:, None], counted[None], parts)[:, 0]
    slopes = np.linalg.lstsq(stacked[:-1].T, stacked[-1], rcond=None)[0]
    spare = counted.sum() - np.count_nonzero(parts.sum(counted * 1.0)) - len(slopes)
    if spare < _LEAST_SPARE or not stacked[-1].any():
        return 1.0, slopes
    return float(((stacked[-1] - slopes @ stacked[:-1]) ** 2).sum() / (stacked[-1] ** 2).sum()), slopes


def _earlier_rows(panel: Panel, lags: Ints) -> tuple[Ints, Bools]:
    """The row so many periods before each row, and whether there is one, as (lags, rows)."""
    key = panel.entities.codes() * np.int64(panel.n_periods + _MOST_LAGS) + panel.period
    earlier = np.searchsorted(key, key - lags[:, None])
    return earlier, key[earlier] == key - lags[:, None]


def _liveliest_rows(panel: Panel) -> Panel:
    """The stretch of rows in which the outcome changes most often."""
    starts = np.arange(0, max(panel.n_rows - _FIRST_LOOK, 1), _FIRST_LOOK)
    start = starts[
        np.add.reduceat(panel.y[1:] != panel.y[:-1], starts, dtype=np.int32)[: max(len(starts) - 1, 1)].argmax()
    ]
    keep = np.zeros(panel.n_rows, dtype=bool)
    keep[start : start + _FIRST_LOOK] = True
    return panel.take_rows(keep)[0]


def _matches(panel: Panel, places: list[int], lags: Ints) -> Bools:
    """Whether each regressor, or its change, is affine in the outcome at each lag, as (regressors, lags)."""
    earlier, paired = _earlier_rows(panel, lags)
    has_change = np.concatenate([[False], panel.adjacent])
    x = panel.values[places, None]
    matches = np.zeros((len(places), len(lags)), dtype=bool)
    for series, usable in ((x, paired), (np.diff(x, prepend=0.0), paired & has_change)):
        # Series that were standardised entity by entity have a function for each. Very short ones must share one.
        is_long = panel.rows_per_entity > _LEAST_PAIRS
        parts = panel.entities if is_long else Segments(np.array([0, panel.n_rows]))
        counted = usable & parts.spread(parts.sum(usable * 1.0) >= _LEAST_PAIRS)
        series, before, today = (_deviations(each, counted, parts) for each in (series, panel.y[earlier], panel.y))
        left = _residual_squares(series, before, parts)
        is_close = left < _UNEXPLAINED * (series**2).sum(axis=-1)
        if is_close.any():
            matches |= is_close & (left < _BETTER_THAN_TODAY * _residual_squares(series, today, parts))
    return matches


def _deviations(series: Floats, counted: Bools, parts: Segments) -> Floats:
    """From each part's mean over the rows ``counted``, and 0 in the others. A constant gives exact zeros."""
    last = np.maximum.reduceat(counted * np.arange(counted.shape[1]), parts.starts, axis=1)
    series = np.broadcast_to(series, np.broadcast_shapes(series.shape, counted.shape))
    series = (series - series[..., np.arange(len(counted))[:, None], parts.spread(last)]) * counted
    return np.asarray(series - parts.spread(parts.sum(series) / np.maximum(parts.sum(counted * 1.0), 1)) * counted)


def _residual_squares(series: Floats, regressor: Floats, parts: Segments) -> Floats:
    slopes = parts.sum(series * regressor) / (parts.sum(regressor**2) + TINY)
    return np.asarray(((series - parts.spread(slopes) * regressor) ** 2).sum(axis=-1))


# How the lagged outcomes respond to a past error, and the bias that an entity's own effects make of that.
#
# With L the lag operator, lagged outcome l is F_l(L)·y: F = L for ``lag(y)``, and L/(1 − L) for the lagged level of an
# outcome in differences. At the coefficients β, its response to an error d periods earlier is the d-th term of
#
#     r_l(L) = F_l(L) / (1 − Σ_m β_m·F_m(L))
#
# An entity's effects take up its errors of all periods, and so pass the earlier ones on. If errors are uncorrelated and
# have the variance σ², the entity's sum of x_l·e has the mean −σ²·Σ_d h(d)·r_l(d) (Nickell 1981). Here h(d) sums the
# entries of the effects' hat matrix between rows that are d periods apart. For a constant and T rows it is (T − d)/T.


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
