"""Labels of entities, units, clusters and categories, as integer codes in a fixed order."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Ints
from gpanel.exceptions import DataError, DataWarning, listing, show, warn

# Stata's missing string, and what astype(str) makes of a missing value.
_BLANKS = frozenset({"", "nan", "<NA>", "NaT"})


def plain_index(values: Iterable[Any], name: Any = None) -> pd.Index:
    """An index whose dtype depends on the labels alone, not on how their column was stored."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "if":
        return pd.Index(np.asarray(values, dtype=dtype.kind + "8"), name=name)
    items = [value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value for value in values]
    return pd.Index(items, name=name, tupleize_cols=False)


def factorize(series: pd.Series, blanks_are_missing: bool = True) -> tuple[Ints, pd.Index]:
    """Codes, with -1 for a missing label, and the labels in order of first appearance.

    A blank key or cluster is missing. As to patsy, a blank category is a level, but ``"nan"`` is not.
    """
    try:
        codes, uniques = pd.factorize(series)
    except TypeError as error:
        raise DataError(f"Column {show(series.name)} cannot serve as labels: {error}.") from None
    labels = plain_index(uniques, series.name)
    blank = np.asarray(labels.isna())
    if blanks_are_missing:
        blank = blank | is_blank(labels)
    elif labels.dtype.kind == "O":
        blank = blank | labels.isin(["nan"])
    if blank.any():
        codes = recode(codes, np.where(blank, -1, np.cumsum(~blank) - 1))
        labels = plain_index(labels[~blank], labels.name)
    return codes, labels


def is_blank(labels: pd.Index) -> Bools:
    if labels.dtype.kind != "O":
        return np.zeros(len(labels), dtype=bool)
    return np.array([isinstance(label, str) and label.strip() in _BLANKS for label in labels], dtype=bool)


def recode(codes: Ints, mapping: Ints) -> Ints:
    """``mapping[codes]``, with -1 left as it is."""
    return np.append(mapping, -1).astype(np.int32)[codes]


def sort_order(labels: pd.Index) -> Ints:
    """The order of labels of any types: numbers first, then the rest by type and value."""
    try:
        return np.asarray(labels.argsort())
    except TypeError:
        keys = [(0, "", v, "") if isinstance(v, Real) else (1, type(v).__name__, 0, str(v)) for v in labels]
        return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=int)


def in_order(codes: Ints, labels: pd.Index, order: Ints) -> tuple[Ints, pd.Index]:
    """Renumber so that the labels stand in ``order``."""
    labels = labels[order]
    if labels.dtype.kind == "f" and codes.min() < 0 and (labels == np.round(labels)).all():
        # pandas turns integers into floats to make room for a missing value.
        labels = labels.astype(np.int64) if (np.abs(labels) < 2**53).all() else labels
    return recode(codes, np.argsort(order)), labels


def encode(series: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes into the sorted labels, so that nothing depends on the order of the rows."""
    codes, labels = factorize(series)
    return in_order(codes, labels, sort_order(labels))


def warn_of_look_alikes(columns: Iterable[pd.Index]) -> None:
    """One warning for all labels that differ only by case, spaces or type."""
    found = []
    for labels in columns:
        spellings = defaultdict(list)
        for label in labels.tolist() if labels.dtype.kind == "O" else ():
            spellings[" ".join(unicodedata.normalize("NFKC", str(label)).casefold().split())].append(label)
        alike = [tuple(group) for group in spellings.values() if len(group) > 1]
        if alike:
            found.append(f"{listing(alike, 5)} in {show(labels.name)}")
    if found:
        warn(
            f"Some labels differ only by case, spaces or type, and are kept apart: {'; '.join(found)}. "
            "If they mean the same thing, tidy them, for example with .str.strip().str.lower().",
            DataWarning,
        )
