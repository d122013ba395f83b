"""Predictions for new rows, and their standard errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import DataError, DataWarning, IdentificationWarning, OptionError, counted, listing, show, warn
from gpanel.fitting.panel_fits import PanelFit
from gpanel.fitting.state import LinearState, PanelState
from gpanel.intake.absorbing import joint_cells
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.newdata import NewRows
from gpanel.intake.table.labels import recode
from gpanel.panel import Effects, Panel
from gpanel.regression.effects_leverage import EffectsLeverage
from gpanel.regression.without_rows import ROUNDING, RegressorEffects

_NO_EFFECT = "To predict without entity and time effects, pass effects=False."
_NO_GROUP = "A new unit has no group: pass group=, and effects=False if the model has entity effects."
_DESIGN_CELLS = 2**21  # numbers in one block of the interacted regressors
_UNSEEN = 1e-9  # a row's loading on a coefficient without a variance, below which it does not depend on it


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
        if state.sums_effects:
            exact = state.exactly_fitted(entity, period)
            predicted = np.where(np.isnan(exact), predicted, exact)
        known &= (entity >= 0) & (period >= 0) & (cells.min(axis=0) >= 0) & ~np.isnan(predicted)
        if fit.seen is not None and not metadata.absorbed:
            known &= fit.seen[metadata.effects.time.path_of(rows.labels), period]

    if lost := int((complete & ~known).sum()):
        warn(
            f"The prediction is NaN in {counted(lost, 'row')} with a missing label or no estimated effect.",
            DataWarning,
        )
    known &= ~_unlinked(state, rows, complete & known & np.isfinite(predicted))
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


# Standard errors of predictions.
#
# A prediction is x̃'θ̂ plus the effects of y alone, where x̃ is a row's regressors less their own effects. The two
# parts are uncorrelated under classical errors. The first takes the fit's covariance. The second takes the classical
# one, since no robust formula sees the error in an entity's own effect.


def prediction_results(state: LinearState, rows: RowsToPredict, mean: Floats, weights: Any, labels: Any) -> Any:
    from statsmodels.regression._prediction import PredictionResults  # slow to import

    fit = state.fit
    variance = np.zeros(len(mean))
    of_columns = None
    if rows.places is not None:
        known = _regressor_effects(state)
        panel = state.outlined_panel() if fit.metadata.effects.time else None
        of_columns = list(_effects_of_columns(state, known, panel))
        variance += state.scale * _leverage(state, rows, known, panel)
    covariance = np.nan_to_num(state.cov_params)
    has_no_variance = np.isnan(state.bse)
    step = _DESIGN_CELLS // max(len(covariance), 1)
    for part in (slice(start, start + step) for start in range(0, len(mean), step)):
        design = _design(state, rows.take(part), of_columns)
        unknown = (np.abs(design[has_no_variance]) > _UNSEEN).any(axis=0)
        variance[part] += np.where(unknown, np.nan, np.einsum("at,at->t", covariance @ design, design))
    kind = fit.inference.kind
    # statsmodels takes df_resid here under every covariance that it has.
    own_df = kind is not None and (kind.from_likelihood or not state.covariance.has_one_df)
    return PredictionResults(
        mean,
        np.where(np.isnan(mean), np.nan, variance),
        _error_variance(state, rows, weights),
        df=np.nanmin(state.df_params, initial=np.inf) if own_df else fit.df_resid,
        dist="t" if fit.inference.use_t else "norm",
        row_labels=labels,
    )


def _design(state: LinearState, rows: RowsToPredict, of_columns: list[tuple[Floats, Floats | None]] | None) -> Floats:
    """The interacted regressors less any effects ``of_columns``, as (coefficients, rows)."""
    fit = state.fit
    n_slopes = fit.metadata.n_slopes
    in_group = rows.labels == np.arange(fit.n_groups)[:, None]
    own = (in_group[:, None] * rows.values[:n_slopes]).reshape(-1, len(rows.labels))
    design = np.vstack([own, rows.values[n_slopes:]])[fit.shown]
    for out, (of_entities, paths) in zip(design, of_columns or (), strict=bool(of_columns)):
        out -= effects_in(rows, fit.metadata.effects, of_entities, paths)
    return design


def _regressor_effects(state: LinearState) -> RegressorEffects:
    if state.regressor_effects is None:
        raise DataError(
            "The error in the effects is not known: this result was saved after remove_data() by gpanel 0.2.0 or "
            "earlier. Pass effects=False, or fit the model again."
        )
    return state.regressor_effects


def _effects_of_columns(
    state: LinearState, known: RegressorEffects, panel: Panel | None
) -> Iterator[tuple[Floats, Floats | None]]:
    """The entity effects and the paths of each interacted regressor. Only the paths need a ``panel``."""
    fit = state.fit
    metadata = fit.metadata
    effects = metadata.effects
    n_slopes = metadata.n_slopes
    for place in np.flatnonzero(fit.shown):
        if place < fit.n_groups * n_slopes:
            group, slope = divmod(place, n_slopes)
            of_entities = (known.entities[slope].T * (fit.labels[metadata.owners] == group)).T
        else:
            of_entities = known.entities[place - (fit.n_groups - 1) * n_slopes]
        if panel is None or known.paths is None:
            yield of_entities, None
        else:
            shared = effects.time.predict(known.paths[place], panel.effect_cells, panel.units.spread(fit.labels))
            yield of_entities - effects.entity.fit(panel, np.asarray(shared)), known.paths[place]


def _leverage(state: LinearState, rows: RowsToPredict, known: RegressorEffects, panel: Panel | None) -> Floats:
    """The variance of each row's effects, for errors of variance 1."""
    assert rows.places is not None
    fit = state.fit
    effects = fit.metadata.effects
    entity, period, cells = (each.clip(0) for each in rows.places)
    on_levels = np.reshape([effects.entity.predict(level, entity, period) for level in known.levels], (-1, len(entity)))
    if panel is None:
        return np.asarray((on_levels**2).sum(axis=0))
    offset = effects.time.path_of(rows.labels.clip(0)) * fit.metadata.n_cells
    return EffectsLeverage(panel, fit.labels, fit.n_groups).of_new_rows(entity, cells + offset, on_levels)


def _error_variance(state: LinearState, rows: RowsToPredict, weights: Any) -> Floats:
    """The variance of each row's error. A unit that the fit did not see gets the units' mean."""
    fit = state.fit
    variance = np.full(len(rows.labels), state.scale / (1 - fit.rho**2))
    if fit.unit_weights is not None:
        by_unit = 1 / fit.unit_weights
        variance *= np.append(by_unit, by_unit.mean())[rows.units()]
    if weights is None:
        return variance
    weights = np.asarray(weights, dtype=float)
    if weights.shape not in ((), variance.shape) or (weights <= 0).any():
        raise OptionError(f"weights must be positive: one number, or one for each of the {len(variance):,} rows.")
    return np.asarray(variance / weights)
