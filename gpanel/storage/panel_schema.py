"""The part of the saved document that every model of a panel has, field by field."""

from __future__ import annotations

from typing import Any

import pandas as pd

from gpanel.fitting.estimators import EstimationOptions
from gpanel.fitting.model_data import ModelData
from gpanel.fitting.state import PanelState
from gpanel.intake.formula.coding import Column
from gpanel.intake.formula.lags import LagHistory
from gpanel.intake.formula.scope import Scope
from gpanel.intake.metadata import ModelMetadata, Recipe
from gpanel.intake.sample import Sample
from gpanel.intake.table.calendar import Calendar
from gpanel.panel import Effects, Panel, Segments
from gpanel.panel.effects import AbsorbedEffects, GroupTimeEffects, TimeEffects, TimePart
from gpanel.panel.entity_parts import EntityEffects, EntityPart, EntitySeries
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.kinds import regression_for
from gpanel.regression.without_rows import EffectShifts
from gpanel.storage.labels import read_column, read_index, write_column, write_index
from gpanel.storage.schema import Entry, pick, read_groups, read_inference, read_pooled, write_groups

# The keys whose values are stored as they are.
_MODEL = ("formula", "outcome", "n_slopes", "weights", "owners", "n_rows", "n_dropped", "n_singletons")
_MODEL_INDEXES = ("units", "entities", "lost_entities", "lost_units")
_FIT = ("kept", "seen", "n_parameters", "pooled")
_PLAN = ("n_starts", "max_iter", "jackknife", "weighting", "sorting", "corrects_lags")
_COEFFICIENTS = ("slopes", "common", "known", "paths")
_PANEL = ("values", "period", "weights", "rounding", "absorbed", "instruments")
_SHIFTS = ("entities", "paths")

# What the file's words stand for. Other estimators are stored under their own names.
_ENTITY_PARTS = {False: EntityPart(), True: EntityEffects()}
_TIME_PARTS = {"none": TimePart(), "common": TimeEffects(), "group": GroupTimeEffects()}
_METHODS = {"given": "membership", "evaluated": "evaluate"}


def _word_for(value: Any, words: dict[Any, Any]) -> Any:
    return next((word for word, meaning in words.items() if meaning == value), value)


def write_panel_part(state: PanelState) -> Entry:
    fit = state.fit
    return {
        "model": _write_metadata(fit.metadata),
        "fit": {
            **pick(fit, _FIT),
            **write_groups(fit),
            "plan": {**pick(fit.options, _PLAN), "method": _word_for(fit.options.method, _METHODS)},
            "coefficients": write_coefficients(fit.coefficients),
            "uncorrected": write_coefficients(fit.uncorrected),
        },
        "statistics": {"varies": state.varies},
        "rows": state.data and _write_sample(state.sample),
        "prediction": None if state.data else {"shifts": pick(state.shifts, _SHIFTS)},
    }


def read_panel_part(document: Entry) -> tuple[Entry, Entry]:
    """The arguments of :class:`PanelFit` but its sorting, and those of :class:`PanelState` but its fit."""
    metadata = _read_metadata(document["model"])
    entry = document["fit"]
    plan = entry["plan"]
    method = _METHODS.get(plan["method"], plan["method"])
    of_fit = {
        **pick(entry, _FIT),
        **read_groups(entry),
        "metadata": metadata,
        "options": EstimationOptions(method, regression=regression_for(metadata.columns), **pick(plan, _PLAN)),
        "coefficients": read_coefficients(entry["coefficients"]),
        "uncorrected": read_coefficients(entry["uncorrected"]),
    }
    covariance, selection = read_inference(document)
    shifts = document["prediction"] and document["prediction"]["shifts"]
    of_state = {
        "covariance_source": covariance,
        "selection": selection,
        "known_distributions": document["distributions"],
        "pooled_source": read_pooled(document),
        "data": document["rows"] and ModelData(_read_sample(document["rows"], metadata)),
        "known_varies": document["statistics"]["varies"],
        "known_shifts": shifts and EffectShifts(**pick(shifts, _SHIFTS)),
    }
    return of_fit, of_state


def write_coefficients(coefficients: Coefficients) -> Entry:
    return {**pick(coefficients, _COEFFICIENTS), "free": list(coefficients.free.items())}


def read_coefficients(entry: Entry) -> Coefficients:
    return Coefficients(**pick(entry, _COEFFICIENTS), free=dict(entry["free"]))


def _write_metadata(metadata: ModelMetadata) -> Entry:
    recipe = metadata.recipe
    return {
        **pick(metadata, _MODEL),
        **{key: write_index(getattr(metadata, key)) for key in _MODEL_INDEXES},
        "entity_effects": _write_entity_part(metadata.effects.entity),
        "time_effects": _write_time_part(metadata.effects.time),
        "absorbed": [write_index(term) for term in metadata.absorbed],
        "endogenous": metadata.endogenous,
        "lagged_outcomes": metadata.lagged_outcomes,
        "instruments": metadata.instruments,
        "calendar": {"labels": write_index(metadata.calendar.labels), "doubt": metadata.calendar.doubt},
        "columns": [[column.name, column.parts, column.term] for column in recipe.columns],
        "levels": {code: write_index(levels) for code, levels in recipe.levels.items()},
        "states": recipe.states,
        "constants": recipe.scope.constants,
        "numpy_names": recipe.scope.numpy_names,
        "integers_as_floats": recipe.scope.integers_as_floats,
        "external": sorted(recipe.scope.external),
    }


def _read_metadata(entry: Entry) -> ModelMetadata:
    columns = tuple(
        Column(name, tuple((code, use if isinstance(use, int) else tuple(use)) for code, use in parts), tuple(term))
        for name, parts, term in entry["columns"]
    )
    scope = Scope(
        entry["constants"],
        entry["numpy_names"],
        {},
        set(entry["external"]),
        trusted=False,
        integers_as_floats=entry["integers_as_floats"],
    )
    levels = {code: read_index(index) for code, index in entry["levels"].items()}
    return ModelMetadata(
        recipe=Recipe(columns, levels, entry["states"], scope),
        effects=Effects(_read_entity_part(entry["entity_effects"]), _read_time_part(entry["time_effects"])),
        absorbed=tuple(map(read_index, entry["absorbed"])),
        lagged_outcomes=tuple(entry["lagged_outcomes"]),
        endogenous=tuple(entry["endogenous"]),
        instruments=tuple(entry["instruments"]),
        calendar=Calendar(read_index(entry["calendar"]["labels"]), entry["calendar"]["doubt"]),
        **pick(entry, _MODEL),
        **{key: read_index(entry[key]) for key in _MODEL_INDEXES},
    )


def _write_entity_part(part: EntityPart) -> Any:
    if isinstance(part, EntitySeries):
        return pick(part, ("description", "names", "series"))
    return _word_for(part, _ENTITY_PARTS)


def _read_entity_part(entry: Any) -> EntityPart:
    if isinstance(entry, dict):
        return EntitySeries(entry["description"], tuple(entry["names"]), entry["series"])
    return _ENTITY_PARTS[entry]


def _write_time_part(part: TimePart) -> Any:
    if isinstance(part, AbsorbedEffects):
        return pick(part, ("names", "sizes", "within_units"))
    return _word_for(part, _TIME_PARTS)


def _read_time_part(entry: Any) -> TimePart:
    if isinstance(entry, dict):
        return AbsorbedEffects(tuple(entry["names"]), tuple(entry["sizes"]), entry["within_units"])
    return _TIME_PARTS[entry]


def _write_sample(sample: Sample) -> Entry:
    return {
        **pick(sample.panel, _PANEL),
        "entity_bounds": sample.panel.entities.bounds,
        "unit_bounds": sample.panel.units.bounds,
        "positions": sample.positions,
        "index": write_index(sample.index),
        "lag_history": sample.lag_history and _write_history(sample.lag_history),
    }


def _read_sample(entry: Entry, metadata: ModelMetadata) -> Sample:
    panel = Panel(
        n_periods=len(metadata.calendar.labels),
        n_absorbed=sum(map(len, metadata.absorbed)),
        entities=Segments(entry["entity_bounds"]),
        units=Segments(entry["unit_bounds"]),
        columns=metadata.columns,
        effects=metadata.effects,
        dated=metadata.calendar.exists,
        **pick(entry, _PANEL),
    )
    history = entry["lag_history"] and _read_history(entry["lag_history"])
    return Sample(panel, entry["positions"], read_index(entry["index"]), history)


def _write_history(history: LagHistory) -> Entry:
    return {
        "entities": write_index(history.entities),
        "entity": history.entity,
        "period": history.period,
        "values": {
            site: [write_column(column) for _, column in table.items()] for site, table in history.values.items()
        },
    }


def _read_history(entry: Entry) -> LagHistory:
    values = {
        site: pd.DataFrame(dict(enumerate(map(read_column, columns)))) for site, columns in entry["values"].items()
    }
    return LagHistory(read_index(entry["entities"]), entry["entity"], entry["period"], values)
