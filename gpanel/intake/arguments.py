"""Arguments that refer to the sample: units, memberships and given coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Floats, Ints
from gpanel.exceptions import OptionError, counted, listing, show
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.table.frames import to_pandas
from gpanel.intake.table.labels import encode, plain_index
from gpanel.options import suggestion


def unit_positions(units: pd.Index, wanted: Any, what: str) -> Ints:
    """Where the labels ``wanted``, one or several, stand in ``units``."""
    single = (
        isinstance(wanted, str) or not isinstance(wanted, Iterable) or (isinstance(wanted, tuple) and wanted in units)
    )
    labels = [wanted] if single else list(wanted)
    if not labels:
        raise OptionError(f"{what} is empty. Name at least one unit.")
    if units.dtype != bool and any(isinstance(label, bool | np.bool_) for label in labels):
        raise OptionError(f"{what} takes the labels of units, not a boolean mask.")
    places = units.get_indexer(plain_index(labels))
    unknown = [label for label, place in zip(labels, places, strict=True) if place < 0]
    if unknown:
        hint = suggestion(unknown[0], units[:10_000]) or f" Its units are {listing(units, 5)}."
        raise OptionError(f"{what} names unknown units, which the sample does not have: {listing(unknown)}.{hint}")
    return np.asarray(places)


def by_unit(values: Any, units: pd.Index, what: str, n_rows: float) -> pd.Series:
    """The entry for each of ``units``, from a mapping or a Series indexed by unit, and not by the ``n_rows``."""
    if isinstance(values, Mapping):
        values = pd.Series(list(values.values()), index=plain_index(values, units.name))
    if not isinstance(values, pd.Series):
        raise OptionError(f"{what} must map each unit to its group: a dict, or a Series indexed by unit.")
    if values.index.nlevels > 1 and units.name in values.index.names:
        values = values.set_axis(values.index.get_level_values(units.name))
    # Row numbers would pass for the labels of numbered units.
    if len(values) >= n_rows and values.index.name != units.name and values.index.is_unique:
        raise OptionError(
            f"{what} has a value for each row, but needs one for each unit. "
            f"For a column, use data.groupby({show(units.name)})[{show(values.name)}].first()."
        )
    values = values.set_axis(plain_index(values.index)).dropna()
    if not values.index.is_unique:
        counts = values.groupby(level=0, sort=False).nunique()
        if (counts > 1).any():
            raise OptionError(f"{what} puts some units in more than one group: {listing(counts.index[counts > 1])}.")
        values = values[~values.index.duplicated()]
    places = values.index.get_indexer(units)
    if (places < 0).any():
        raise OptionError(
            f"{what} is missing the group of {counted(int((places < 0).sum()), 'unit')}: {listing(units[places < 0])}. "
            f"It must be indexed by {show(units.name)}."
        )
    return values.iloc[places].set_axis(units)


def read_membership(values: Any, metadata: ModelMetadata, what: str) -> tuple[Ints, pd.Index]:
    """Each unit's group as a code, and the sorted group labels."""
    units = metadata.units
    codes, groups = encode(by_unit(values, units, what, metadata.rows_unlike_units))
    if (codes < 0).any():
        raise OptionError(f"{what} is missing the group of {listing(units[codes < 0])}.")
    if groups.dtype.kind == "f" and (groups == np.round(groups)).all():
        groups = groups.astype(np.int64)
    return codes.astype(np.int64), _distinct_names(groups.rename("group"), what)


def _distinct_names(groups: pd.Index, what: str) -> pd.Index:
    if len(set(map(str, groups))) < len(groups):
        raise OptionError(f"{what} has group labels that are repeated or print alike: {listing(groups)}.")
    return groups


def read_coefficients(
    group_params: Any, common_params: Any, metadata: ModelMetadata, optional: Sequence[str]
) -> tuple[Floats, Floats, pd.Index]:
    """Slopes as (groups, p), common coefficients, and group labels. Terms in ``optional`` may be left out."""
    names = metadata.regressors
    p = metadata.n_slopes
    group_params, common_params = to_pandas(group_params), to_pandas(common_params)
    if isinstance(group_params, Mapping):
        by_term = set(group_params) <= set(names)
        group_params = (
            pd.DataFrame(group_params) if by_term else pd.DataFrame.from_dict(dict(group_params), orient="index")
        )
    if isinstance(group_params, pd.Series):
        raise OptionError("group_params must be a table with one row for each group and one column for each term.")
    slopes = _by_term(group_params, names[:p], optional, "group_params")
    groups = pd.RangeIndex(1, len(slopes) + 1)
    if isinstance(group_params, pd.DataFrame) and list(group_params.index) != list(range(len(slopes))):
        groups = plain_index(group_params.index)
    if isinstance(common_params, Mapping | pd.Series):
        shared: Any = pd.Series(common_params, dtype=object).to_frame().T
    elif isinstance(common_params, pd.DataFrame) and len(common_params) == 1:
        shared = common_params
    else:
        shared = np.reshape([] if common_params is None else common_params, (1, -1))
    common = _by_term(shared, names[p:], optional, "common_params")[0]
    return slopes, common, _distinct_names(plain_index(groups, "group"), "group_params")


def _by_term(table: Any, names: Sequence[str], optional: Sequence[str], what: str) -> Floats:
    needed = [name for name in names if name not in optional]
    if isinstance(table, pd.DataFrame) and list(table.columns) != list(range(table.shape[1])):
        given = list(table.columns)
        unknown = [n for n in given if n not in names]
        absent = [n for n in needed if n not in given]
        if unknown or absent or len(set(given)) < len(given):
            problem = (
                f"lacks {listing(absent)}" if absent else f"has unknown or repeated terms {listing(unknown or given)}"
            )
            raise OptionError(f"{what} {problem}. The model's terms there are {listing(needed, 30) or 'none'}.")
    else:
        given = None
    try:
        values = np.array(table, dtype=float)
    except (TypeError, ValueError):
        raise OptionError(f"{what} must be a rectangular table of numbers.") from None
    if values.ndim == 1 and len(needed) == 1:
        values = values[:, None]
    if values.ndim != 2 or not len(values) or (given is None and values.shape[1] not in (len(names), len(needed))):
        raise OptionError(
            f"{what} must give a value for each of the terms {listing(needed, 30) or '(none)'}"
            f"{' in each row' if what == 'group_params' else ''}; its shape is {values.shape}."
        )
    given = given or list(names if values.shape[1] == len(names) else needed)
    if not np.isfinite(values).all():
        raise OptionError(
            f"{what} is missing or not finite for {show(given[int(np.nonzero(~np.isfinite(values))[1][0])])}."
        )
    out = np.full((len(values), len(names)), np.nan)
    out[:, [list(names).index(name) for name in given]] = values
    return out
