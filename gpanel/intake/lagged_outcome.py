"""The regressors whose formula reads the outcome's variables at an earlier date, as ``lag(y):d`` does.

With those that :mod:`gpanel.panel.lagged_outcome` finds by their values, they are the model's lagged outcomes. This
one rule serves whitening, sets, warnings and summaries.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from gpanel.intake.formula import Column


def lags_in_formula(
    columns: Sequence[Column], outcome: Column, dates_read: Mapping[str, Iterable[tuple[str, int]]]
) -> tuple[int, ...]:
    """``dates_read`` gives each factor's variables, with how many periods back it reads them."""

    def dates(column: Column) -> list[tuple[str, int]]:
        return [each for code, _ in column.parts for each in dates_read[code]]

    latest = dict(sorted(dates(outcome), key=lambda each: -each[1]))
    earlier = [{name for name, back in dates(column) if back > latest.get(name, back)} for column in columns]
    return tuple(place for place, names in enumerate(earlier) if names and names == set(latest))
