"""Some units that stand for a large panel, where a number or two is all that is wanted of it."""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats
from gpanel.panel import Panel


def representatives(panel: Panel, key: Floats, n_rows: int, least_units: int) -> Panel:
    """About ``n_rows``, in units at even steps through the order of ``key``, which must not depend on their names."""
    count = max(least_units, int(n_rows / panel.n_rows * panel.n_units))
    if count >= panel.n_units:
        return panel
    order = np.argsort(key, kind="stable")
    return panel.take_units(order[((np.arange(count) + 0.5) * panel.n_units / count).astype(int)])
