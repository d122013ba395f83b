"""Two groupings of the same units, against each other."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import comb

from gpanel._typing import Floats
from gpanel.exceptions import DataError, OptionError, listing, show
from gpanel.fitting.base import BaseFit
from gpanel.intake.arguments import by_unit
from gpanel.intake.labels import encode, plain_index


def cross_fits(fit: BaseFit, other: BaseFit) -> pd.DataFrame:
    """:func:`cross_counts` with another fit, whose empty groups keep their columns."""
    counts = cross_counts(fit, other.membership()[other.placed])
    return counts.reindex(columns=other.groups.rename("other"), fill_value=0)


def cross_counts(fit: BaseFit, other: Any) -> pd.DataFrame:
    """The fit's groups as rows, and those of ``other`` as columns, over the units that both have."""
    if isinstance(other, Mapping):
        other = pd.Series(list(other.values()), index=plain_index(other, fit.units.name))
    if not isinstance(other, pd.Series):
        raise OptionError(f"crosstab() takes other results, or a Series or dict by unit, not {type(other).__name__}.")
    names = other.index.get_level_values(fit.units.name) if fit.units.name in other.index.names else other.index
    shared = fit.placed & fit.units.isin(names[other.notna().to_numpy()])
    if not shared.any():
        raise DataError(
            f"The two groupings have no unit in common. Index the other one by {show(fit.units.name)}, whose labels "
            f"are {listing(fit.units, 5)}."
        )
    codes, labels = encode(by_unit(other, fit.units[shared], "other", fit.rows_unlike_units))
    counts = np.zeros((fit.n_groups, len(labels)), dtype=np.int64)
    np.add.at(counts, (fit.labels[shared][codes >= 0], codes[codes >= 0]), 1)
    return pd.DataFrame(counts, fit.groups.copy(), labels.rename("other" if other.name is None else other.name))


def adjusted_rand_index(counts: Floats) -> float:
    """Hubert and Arabie (1985), from the pairs of units that share a cell, a row and a column."""
    both, rows, columns = (comb(each, 2).sum() for each in (counts, counts.sum(axis=1), counts.sum(axis=0)))
    if both == rows == columns:
        return 1.0
    by_chance = rows * columns / comb(counts.sum(), 2)
    return float((both - by_chance) / ((rows + columns) / 2 - by_chance))
