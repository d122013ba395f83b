"""The rows of units that a fit has not seen, as a panel that continues the fit's own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import DataError, DataWarning, listing, show, warn
from gpanel.intake.absorbing import joint_cells
from gpanel.intake.columns import require_floats
from gpanel.intake.frames import InputTable
from gpanel.intake.keys import read_keys
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.newdata import NewRows
from gpanel.intake.sample import Sample
from gpanel.panel import Panel, Segments
from gpanel.panel.entity_series import EntitySeries

_NO_EFFECT = "The fit has no effect for them, so leave those rows out."


@dataclass(frozen=True, eq=False)
class JoinedPanel:
    """The fit's units and then the new ones. Of the new ``units``, those that are ``usable`` have rows in ``panel``.

    ``positions`` gives the place of each such row in the ``source``.
    """

    panel: Panel
    units: pd.Index
    usable: Bools
    source: InputTable
    positions: Ints


def join_new_units(
    data: Any, sample: Sample, metadata: ModelMetadata, variables: Mapping[str, Any], trust: bool
) -> JoinedPanel:
    old = sample.panel
    new = NewRows(data, metadata, sample.lag_history)
    entity, time, unit = map(new.column, (metadata.entities, metadata.calendar.labels, metadata.units))
    keys = read_keys(new.source, entity, time, unit if metadata.nested else None)
    values, complete = new.series(variables, trust)
    complete &= keys.complete
    weights = None if metadata.weights is None else _weights(new.source, metadata.weights)
    if weights is not None:
        complete &= weights > 0
    old_period, period, n_periods = _periods(new, old, complete)
    complete &= period >= 0
    cells = _absorbed(new, complete) if metadata.absorbed else None

    rows = keys.order[complete[keys.order]]
    rows = rows[np.argsort(keys.unit[rows], kind="stable")]
    usable = np.bincount(keys.unit[rows], minlength=len(keys.units)) > 0
    if not usable.any():
        raise DataError("The new data has no row with the outcome and every regressor.")
    if not usable.all():
        warn(f"These units have no complete row, and get NaN: {listing(keys.units[~usable])}.", DataWarning)

    def continued(segments: Segments, codes: Ints) -> Segments:
        return Segments.from_lengths(np.append(segments.lengths, Segments.from_codes(codes[rows]).lengths))

    panel = replace(
        old,
        values=np.hstack([old.values, values[:, rows]]),
        period=np.append(old_period, period[rows]),
        n_periods=n_periods,
        entities=continued(old.entities, keys.entity),
        units=continued(old.units, keys.unit),
        weights=None if old.weights is None or weights is None else np.append(old.weights, weights[rows]),
        absorbed=None if old.absorbed is None or cells is None else np.hstack([old.absorbed, cells[:, rows]]),
    )
    return JoinedPanel(panel, keys.units.rename(metadata.units.name), usable, new.source, rows)


def _weights(source: InputTable, name: str) -> Floats:
    weights = require_floats(source.column(name, "The model's weights="), name, "The weights column")
    if (invalid := (weights < 0) | np.isinf(weights)).any():
        raise DataError(f"The weight {show(name)} is negative or infinite in {source.row(int(invalid.argmax()))}.")
    return np.nan_to_num(weights)


def _periods(new: NewRows, old: Panel, needed: Bools) -> tuple[Ints, Ints, int]:
    """Those of the fit's rows and of the new ones, and their number. Only a model without dated effects gains any."""
    calendar = new.metadata.calendar.labels
    if not (old.effects.time or isinstance(old.effects.entity, EntitySeries)):
        keys = new.keys()
        return keys.calendar.labels.get_indexer(calendar)[old.period], keys.period, len(keys.calendar.labels)
    period = new.positions(calendar, calendar[:0], needed, _NO_EFFECT)
    if (unseen := needed & ~np.isin(period, old.used_periods)).any():
        raise DataError(
            f"The fit has no rows in the periods {listing(calendar[np.unique(period[unseen])])}. {_NO_EFFECT}"
        )
    return old.period, period, old.n_periods


def _absorbed(new: NewRows, complete: Bools) -> Ints:
    terms = new.metadata.absorbed
    codes = [new.cells(term, complete, _NO_EFFECT) for term in terms]
    if (unseen := complete & (np.min(codes, axis=0) < 0)).any():
        row = new.source.row(int(unseen.argmax()))
        raise DataError(f"In {row} of the new data, an absorbed level is missing or was never seen. {_NO_EFFECT}")
    return joint_cells(codes, [len(term) for term in terms])
