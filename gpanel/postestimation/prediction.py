"""Predictions for new rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import DataWarning, IdentificationWarning, OptionError, counted, listing, show, warn
from gpanel.fitting.grouped_fit import PanelFit
from gpanel.fitting.state import PanelState
from gpanel.intake.absorbing import joint_cells
from gpanel.intake.labels import recode
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.newdata import NewRows
from gpanel.linear.effect_shifts import ROUNDING
from gpanel.panel import Effects

_NO_EFFECT = "To predict without entity and time effects, pass effects=False."
_NO_GROUP = "A new unit has no group: pass group=, and effects=False if the model has entity effects."


class Places(NamedTuple):
    """Each row's entity, period and ``effect_cells``; −1 where the fit has none."""

    entity: Ints
    period: Ints
    cells: Ints


@dataclass(frozen=True, eq=False)
class RowsToPredict:
    """The regressors as (columns, rows), the rows that have them all, and each row's group or −1.

    ``places`` is None unless effects are to be added. ``units`` finds each row's unit, or −1.
    """

    values: Floats
    complete: Bools
    labels: Ints
    places: Places | None
    units: Callable[[], Ints]
    index: pd.Index

    def take(self, rows: slice) -> RowsToPredict:
        places = self.places and Places(*(each[..., rows] for each in self.places))
        values = self.values[:, rows]
        return RowsToPredict(
            values, self.complete[rows], self.labels[rows], places, lambda: self.units()[rows], self.index[rows]
        )


def new_rows(
    state: PanelState, data: Any, group: Any, effects: bool, variables: Mapping[str, Any], trust: bool
) -> RowsToPredict:
    metadata = state.fit.metadata
    new = NewRows(data, metadata, None if state.data is None else state.sample.lag_history)
    values, complete = new.regressors(variables, trust)
    labels = _row_groups(state.fit, new, complete, group)
    places = _places(metadata, new, complete) if effects and metadata.effects else None
    return RowsToPredict(
        values, complete, labels, places, partial(_units, metadata, new, complete & False), new.source.index
    )


def own_rows(state: PanelState) -> RowsToPredict:
    """The rows of the fit, in the input's order."""
    panel = state.panel
    order = state.sample.input_order
    units = panel.units.codes()[order]
    places = Places(panel.entities.codes()[order], panel.period[order], panel.effect_cells[:, order])
    return RowsToPredict(
        values=panel.values[panel.columns.regressors, order],
        complete=np.ones(len(order), dtype=bool),
        labels=state.fit.labels[units],
        places=places if panel.effects else None,
        units=lambda: units,
        index=state.sample.index[state.sample.positions[order]],
    )


def predict(state: PanelState, rows: RowsToPredict) -> pd.Series:
    fit = state.fit
    metadata = fit.metadata
    complete = rows.complete
    known = rows.labels >= 0
    predicted = fit.coefficients.systematic(rows.values, rows.labels)
    if rows.places is not None:
        predicted += effects_in(rows, metadata.effects, state.fitted_entity_effects, fit.coefficients.paths)
        entity, period, cells = rows.places
        known &= (entity >= 0) & (period >= 0) & (cells.min(axis=0) >= 0) & ~np.isnan(predicted)
        if fit.seen is not None and not metadata.absorbed:
            known &= fit.seen[metadata.effects.time.path_of(rows.labels), period]

    if lost := int((complete & ~known).sum()):
        warn(
            f"The prediction is NaN in {counted(lost, 'row')} with a missing label or no estimated effect.",
            DataWarning,
        )
    known &= ~_unlinked(state, rows, complete & known)
    if fit.undetermined:
        warn(
            f"The data does not determine {listing(fit.undetermined)}. Predictions for that group hold only where "
            "the regressor behaves as it did in the group's own rows.",
            IdentificationWarning,
        )
    return pd.Series(np.where(complete & known, predicted, np.nan), index=rows.index, name=metadata.outcome)


def _unlinked(state: PanelState, rows: RowsToPredict, among: Bools) -> Bools:
    """Those ``among`` the rows whose effects are each estimated, but not their sum. The user is warned of them."""
    unlinked = np.zeros(len(among), dtype=bool)
    if rows.places is None or not state.sums_effects:
        return unlinked
    effects = state.fit.metadata.effects
    if (shifts := state.shifts) is None:
        _warn_if_possibly_unlinked(state.fit)
        return unlinked
    for of_entities, paths in zip(shifts.entities, shifts.paths, strict=True):
        unlinked |= among & (np.abs(effects_in(rows, effects, of_entities, paths)) > ROUNDING)
    if unlinked.any():
        warn(
            f"The prediction is NaN in {counted(int(unlinked.sum()), 'row')}, first in row "
            f"{show(rows.index[unlinked.argmax()])}, whose effects ({', '.join(effects.labels)}) are not connected by "
            f"the rows of the fit: the data does not determine their sum. {_NO_EFFECT}",
            DataWarning,
        )
    return unlinked


def _warn_if_possibly_unlinked(fit: PanelFit) -> None:
    """An old file without rows shows only whether more effects are redundant than in one connected set."""
    assert fit.seen is not None
    metadata = fit.metadata
    part = metadata.effects.entity
    n_effects = len(metadata.entities) * part.count + int(fit.seen.sum())
    redundant = int(fit.seen.any(axis=1).sum()) * part.count + max(len(metadata.absorbed) - 1, 0)
    if fit.n_parameters - int(fit.coefficients.known.sum()) < n_effects - redundant:
        warn(
            "The effects may fall into sets that are not connected, and a prediction that combines two of them is "
            "arbitrary. This result was saved without its rows by gpanel 0.2.0 or earlier, so such rows cannot be "
            "found. Fit the model again.",
            DataWarning,
        )


def effects_in(rows: RowsToPredict, effects: Effects, of_entities: Floats, paths: Floats | None) -> Floats:
    """What these entity and time effects add to each row."""
    assert rows.places is not None
    entity, period, cells = rows.places
    return effects.entity.predict(of_entities, entity, period) + effects.time.predict(paths, cells, rows.labels)


def _places(metadata: ModelMetadata, new: NewRows, complete: Bools) -> Places:
    effects = metadata.effects
    entity = period = np.zeros(len(complete), dtype=int)
    if effects.entity:
        entity = new.positions(metadata.entities, metadata.lost_entities, complete, _NO_EFFECT)
    if (effects.time and not metadata.absorbed) or effects.entity.count > 1:
        calendar = metadata.calendar.labels
        period = new.positions(calendar, calendar[:0], complete, _NO_EFFECT)
    if not metadata.absorbed:
        return Places(entity, period, period[None])
    codes = [new.cells(term, complete, _NO_EFFECT) for term in metadata.absorbed]
    cells = joint_cells(codes, [len(term) for term in metadata.absorbed])
    return Places(entity, period, np.where(np.min(codes, axis=0) >= 0, cells, -1))


def _row_groups(fit: PanelFit, new: NewRows, complete: Bools, group: Any) -> Ints:
    """The group whose coefficients each new row takes, or -1."""
    metadata = fit.metadata
    if group is not None:
        if group not in fit.groups:
            raise OptionError(f"group={show(group)} is not valid. Choose from {listing(fit.groups)}.")
        return np.full(len(complete), fit.groups.get_loc(group))
    if fit.n_groups == 1:
        return np.zeros(len(complete), dtype=int)
    return recode(_units(metadata, new, complete), fit.labels)


def _units(metadata: ModelMetadata, new: NewRows, needed: Bools) -> Ints:
    """Each row's unit, or -1. The rows that are ``needed`` must name a unit or entity of the fit."""
    if new.has(metadata.entities) and not new.has(metadata.units):
        return recode(new.positions(metadata.entities, metadata.lost_entities, needed, _NO_GROUP), metadata.owners)
    if new.has(metadata.units) or needed.any():
        return new.positions(metadata.units, metadata.lost_units, needed, _NO_GROUP)
    return np.full(len(needed), -1)
