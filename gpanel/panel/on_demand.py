"""A large panel's series, made from another's whenever a block of rows is read, so that they take no memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.limits import chunks
from gpanel.panel.layout import Layout

MOST_HELD_ROWS = 500_000  # a smaller panel takes little memory, and is faster if its series are held


def on_demand(layout: Layout, n_series: int, make: Callable[[slice], Floats]) -> Floats:
    """What serves as ``Panel.values``. ``make`` gives all series in a run of rows, as a new array (series, rows)."""
    if layout.n_rows <= MOST_HELD_ROWS or layout.n_units == 1:
        return make(slice(None))
    return cast("Floats", _OnDemand((n_series, layout.n_rows), make))


class _OnDemand:
    """Reading a run of rows is cheap. Any other use makes whole series, so it is right but saves nothing."""

    def __init__(self, shape: tuple[int, int], make: Callable[[slice], Floats]) -> None:
        self.shape = shape
        self._make = make

    def __getitem__(self, key: Any) -> Floats:
        if isinstance(key, tuple):
            series, rows = key
            return self._make(rows)[series] if isinstance(rows, slice) else self[series][..., rows]
        pieces = [self._make(rows)[key].copy() for rows in chunks(self.shape[1], self.shape[0])]
        return np.concatenate(pieces, axis=-1)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return self[:]

    def __len__(self) -> int:
        return self.shape[0]

    def copy(self) -> Floats:
        return self[:]

    def take(self, rows: Ints, axis: int) -> Floats:
        return self[:].take(rows, axis)
