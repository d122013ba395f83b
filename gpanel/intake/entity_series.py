"""The series of ``EntityTrends`` and ``CommonFactors``, on the calendar."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.exceptions import DataError, counted
from gpanel.intake.formula.parsing import FACTORS, TRENDS
from gpanel.intake.formula.precision import is_single
from gpanel.intake.table.calendar import Calendar
from gpanel.panel import Columns, Effects, Panel, Segments
from gpanel.panel.entity_parts import EntitySeries
from gpanel.panel.lagged_outcome import with_lags_in_values

_ROUNDING = 1e-10  # of a column's size: a mean that moves less than this, beyond the earlier series, is left out
_SINGLE_ROUNDING = 3e-5  # of a column's size: what single precision leaves of a mean some 1,000 times that size
_STILL = 0.01  # of a mean's sampling error: a mean that moves less than this has been made constant


@dataclass(frozen=True, eq=False)
class Rows:
    """The complete rows, sorted by entity and period. ``values`` holds the regressors and then the outcome.

    ``rounding`` is the mean square of each one's rounding error, if any came in single precision.
    """

    values: Floats
    names: Sequence[str]
    entity: Ints
    period: Ints
    rounding: Floats | None = None
    lags_in_formula: tuple[int, ...] = ()

    @property
    def dynamic(self) -> bool:
        """Whether a regressor holds a lag of the outcome."""
        entities = Segments.from_codes(self.entity)
        panel = Panel(
            values=self.values,
            columns=Columns(len(self.values) - 1, 0, lagged_outcomes=self.lags_in_formula),
            effects=Effects(),
            period=self.period,
            n_periods=int(self.period.max()) + 1,
            entities=entities,
            units=entities,
        )
        return bool(with_lags_in_values(panel).columns.lagged_outcomes)


class _Series(NamedTuple):
    name: str
    values: Floats
    size: float  # of the numbers that it was computed from
    rounding: float = 0.0  # a bound on the typical error that single precision has left in it


def entity_series(requested: Sequence[str], rows: Rows, calendar: Calendar) -> EntitySeries:
    """A constant and the requested series, less those that the earlier ones span."""
    n_periods = len(calendar.labels)
    found = [_Series("effect", np.ones(n_periods), 1.0)]
    words = []
    if TRENDS in requested:
        calendar.require_order(TRENDS)
        calendar.warn_of_uneven_steps("A trend rises by one for each period of the data, however long the step.")
        found.append(_Series("trend", np.arange(n_periods, dtype=float), 1.0))
        words.append("trends")
    if FACTORS in requested:
        n_lags = _n_lags(rows, calendar)
        found += _means(rows, n_periods, n_lags)
        words.append(f"factors ({counted(n_lags, 'lag')})" if n_lags else "factors")

    usable = ~np.isnan(np.sum([each.values for each in found], axis=0))
    kept = _independent(found, rows.period[usable[rows.period]])
    longest = np.bincount(rows.entity[usable[rows.period]]).max(initial=0)
    if longest <= len(kept):
        raise DataError(
            f"There are too few periods for {' and '.join(requested)}. Each entity would get {len(found)} coefficients "
            f"of its own, and none has more than {counted(longest, 'usable row')}. Use a longer panel, fewer "
            "regressors, or EntityEffects and TimeEffects."
        )
    series = np.where(usable, [each.values for each in kept], np.nan)
    return EntitySeries(", ".join(words), tuple(each.name for each in kept), series)


def _n_lags(rows: Rows, calendar: Calendar) -> int:
    """Chudik and Pesaran's (2015) ⌊T^(1/3)⌋ with a lagged outcome, and else 0."""
    if not rows.dynamic:
        return 0
    calendar.require_order(f"{FACTORS} with a lagged outcome")
    return int(np.cbrt(len(np.unique(rows.period)) + 0.5))


def _means(rows: Rows, n_periods: int, n_lags: int) -> list[_Series]:
    """Pesaran's (2006) cross-section means of the outcome and the regressors, and their lags."""
    counts = np.bincount(rows.period, minlength=n_periods)
    if counts.max() < 2:
        raise DataError(f"{FACTORS} takes means across entities, and no period has more than one entity.")
    current = []
    for place in range(-1, len(rows.names) - 1):  # the outcome first
        column = rows.values[place]
        mean = np.bincount(rows.period, column, n_periods) / np.where(counts > 0, counts, np.nan)
        size = float(np.sqrt(np.mean(column**2)))
        # Rounding is at most half a last digit. It need not average out, since a period's rows may share it.
        rounding = 0.0 if rows.rounding is None else float(np.sqrt(rows.rounding[place])) / 2
        if rows.rounding is not None and (rounding or is_single(column)) and _is_still(mean, column, size, rows):
            mean = np.zeros_like(mean)
        current.append(_Series(f"mean({rows.names[place]})", mean, size, rounding))
    lagged = [
        each._replace(name=f"lag({each.name}, {lag})", values=np.append(np.full(lag, np.nan), each.values)[:n_periods])
        for lag in range(1, n_lags + 1)
        for each in current
    ]
    return current + lagged


def _is_still(mean: Floats, column: Floats, size: float, rows: Rows) -> bool:
    """Whether the period means were taken out in single precision.

    What is left of them is the rounding of the numbers before, which may have been far larger than the column's own.
    """
    changes = np.diff(column - mean[rows.period])[np.diff(rows.entity) == 0]
    n_entities = len(column) / np.count_nonzero(~np.isnan(mean))
    sampling_error = np.sqrt(changes @ changes / max(2 * len(changes), 1) / n_entities)
    return bool(np.nanstd(mean) <= min(_SINGLE_ROUNDING * size, _STILL * sampling_error))


def _independent(found: list[_Series], row_periods: Ints) -> list[_Series]:
    periods = np.unique(row_periods)
    basis = np.empty((0, len(periods)))
    errors = np.empty((0, len(found)))  # how much of each series' rounding is in each vector of the basis
    kept = []
    for place, each in enumerate(found):
        left = each.values[periods]
        error = each.rounding * (np.arange(len(found)) == place) - basis @ left @ errors
        for _ in range(2):  # the second round removes the rounding error of the first
            left = left - basis @ left @ basis
        length = np.linalg.norm(left)
        if length > max(_ROUNDING * each.size, float(np.linalg.norm(error))) * np.sqrt(len(periods)):
            basis = np.vstack([basis, left / length])
            errors = np.vstack([errors, error / length])
            kept.append(each)
    return kept
