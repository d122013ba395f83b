"""The clusters of a covariance, as columns or as values for the rows of the data, of its subset or of the sample."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Ints
from gpanel.exceptions import DataError, OptionError, counted, listing, show
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.sample import Sample
from gpanel.intake.table.frames import InputTable, align, to_pandas
from gpanel.intake.table.labels import encode


class SubsetTable(InputTable):
    """The rows ``keep`` of a table whose index was ``whole_index``."""

    def __init__(self, kept: InputTable, whole_index: pd.Index, keep: Bools) -> None:
        super().__init__(kept.frame)
        self.whole_index = whole_index
        self.keep = keep


class _Rows(NamedTuple):
    """Rows that values may be given for, and the place among them of each row of the panel."""

    name: str
    labels: pd.Index
    positions: Ints


def read_clusters(
    clusters: Any, source: InputTable | None, sample: Sample, metadata: ModelMetadata
) -> tuple[list[str], tuple[Ints, ...]]:
    """The names of one or two clusterings, and each row's cluster in each."""
    panel = sample.panel
    if clusters is None:
        return [str(metadata.entities.name)], (panel.entities.spread(np.arange(len(panel.entities), dtype=np.int32)),)
    keys = {
        metadata.units.name: panel.units.codes,
        metadata.entities.name: panel.entities.codes,
        metadata.calendar.labels.name: lambda: panel.period,
    }
    candidates = _candidates(source, sample)
    names = []
    codes = []
    for way in _ways(clusters, [len(rows.labels) for rows in candidates]):
        if isinstance(way, str) and way in keys:
            name, raw = way, keys[way]()
        elif not isinstance(way, str | int | tuple):
            name, raw = _sample_codes(*_given(way, candidates))
        elif source is None:
            raise OptionError(
                f"This model no longer holds its table, so clusters must be among {listing(keys)}, or have a value "
                "for each row."
            )
        else:
            name, raw = _sample_codes(source.resolve(way, "clusters"), sample.positions)
        names.append(name)
        codes.append((np.cumsum(np.bincount(raw) > 0) - 1)[raw])
    return names, tuple(codes)


def _ways(clusters: Any, row_counts: list[int]) -> list[Any]:
    """Each clustering by itself."""
    if isinstance(clusters, pd.DataFrame):
        ways = [column for _, column in clusters.items()]
    elif type(clusters).__name__ != "PanelData" and isinstance(table := to_pandas(clusters), pd.DataFrame):
        ways = [column.to_numpy() for _, column in table.items()]  # polars and Arrow have no row labels
    elif isinstance(clusters, np.ndarray) and clusters.ndim == 2:
        ways = list(clusters.T)
    elif isinstance(clusters, list | tuple):
        ways = [list(clusters)] if len(clusters) in row_counts else list(clusters)
    else:
        ways = [clusters]
    if not 1 <= len(ways) <= 2:
        raise OptionError(
            f"clusters takes one or two columns, not {len(ways):,}; or a value for each of the {row_counts[0]:,} rows."
        )
    return ways


def _candidates(source: InputTable | None, sample: Sample) -> list[_Rows]:
    """Each holds the next one's rows in the same order, so two of the same length are the same."""
    order = sample.input_order
    used = _Rows("used", sample.index[sample.positions[order]], np.argsort(order))
    if not isinstance(source, SubsetTable):
        return [_Rows("of the data", sample.index, sample.positions), used]
    whole = _Rows("of the data", source.whole_index, np.flatnonzero(source.keep)[sample.positions])
    return [whole, _Rows("of the subset", sample.index, sample.positions), used]


def _given(values: Any, candidates: list[_Rows]) -> tuple[pd.Series, Ints]:
    """The values as a column, and each row's place in it. A pandas object goes by label, and an array by its length."""
    alike = [rows for rows in candidates if np.shape(values)[:1] == (len(rows.labels),)]
    if not alike and not (isinstance(values, pd.Series | pd.DataFrame) or type(values).__name__ == "PanelData"):
        counts = {len(rows.labels): rows.name for rows in reversed(candidates[:-1])}
        counts.setdefault(len(candidates[-1].labels), candidates[-1].name)
        choices = " or ".join(f"the {count:,} rows {name}" for count, name in sorted(counts.items(), reverse=True))
        raise DataError(f"clusters must have one value for each of {choices}; its shape is {np.shape(values)}.")
    # Labels that cover the rows used and a few more may be row numbers of another table, and so are not enough.
    table = candidates[-2]
    for rows in alike[:1]:
        if not isinstance(values, pd.Series | pd.DataFrame) or _has_just(values.index, rows.labels):
            table = rows
    column = align(values, table.labels, "clusters")
    if column.ndim == 2:
        if column.shape[1] != 1:
            raise DataError(f"clusters must be a single column; it has {column.shape[1]}.")
        column = column.iloc[:, 0]
    return (column if isinstance(column.name, str) else column.rename("clusters")), table.positions


def _has_just(index: pd.Index, labels: pd.Index) -> bool:
    return bool(index.equals(labels) or (index.nlevels == labels.nlevels and labels.isin(index).all()))


def _sample_codes(column: pd.Series, positions: Ints) -> tuple[str, Ints]:
    name = str(column.name)
    raw = encode(column)[0][positions]
    if (raw < 0).any():
        raise DataError(
            f"The cluster column {show(name)} is missing in {counted(int((raw < 0).sum()), 'row')} of the sample, "
            f"first in row {show(column.index[positions[(raw < 0).argmax()]])}. Fill or drop those rows."
        )
    return name, raw
