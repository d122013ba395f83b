"""A panel regression's part of the saved document, field by field."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpanel.estimation.departure import Departure
from gpanel.estimation.estimators import EstimationOptions
from gpanel.estimation.path_errors import PathErrors
from gpanel.estimation.path_sorting import PathEvidence
from gpanel.estimation.regressions import regression_for
from gpanel.estimation.soft import LagRoots, Sorting, SortingError
from gpanel.fitting.grouped_fit import GroupedFit
from gpanel.fitting.model_data import ModelData
from gpanel.fitting.state import FittedState
from gpanel.grouping.classo import PenalisedFit
from gpanel.grouping.kmeans.driver import SearchReport
from gpanel.intake.calendar import Calendar
from gpanel.intake.formula import Column
from gpanel.intake.lags import LagHistory
from gpanel.intake.metadata import ModelMetadata, Recipe
from gpanel.intake.sample import Sample
from gpanel.intake.scope import Scope
from gpanel.linear.coefficients import Coefficients
from gpanel.linear.effect_shifts import EffectShifts
from gpanel.linear.outline import Outline, Runs
from gpanel.linear.regressor_effects import RegressorEffects
from gpanel.linear.sums_of_squares import FitStatistics
from gpanel.mixture.estimates import Misfits
from gpanel.panel import Effects, Panel, Segments
from gpanel.panel.effects import AbsorbedEffects, GroupTimeEffects, TimeEffects, TimePart
from gpanel.panel.entity_parts import EntityEffects, EntityPart
from gpanel.panel.entity_series import EntitySeries
from gpanel.panel.lagged_outcome import with_lags_in_values
from gpanel.storage.labels import read_column, read_index, write_column, write_index
from gpanel.storage.schema import Entry, pick, read_groups, read_inference, write_groups
from gpanel.storage.validation import validate

# The keys whose values are stored as they are.
_MODEL = ("formula", "outcome", "n_slopes", "weights", "owners", "n_rows", "n_dropped", "n_singletons")
_MODEL_INDEXES = ("units", "entities", "lost_entities", "lost_units")
_FIT = (
    "kept",
    "seen",
    "n_parameters",
    "unit_weights",
    "rho",
    "penalty_path",
    "first_stage",
    "pooled",
    "whitening_departed",
)
_PLAN = ("n_starts", "max_iter", "jackknife", "weighting", "sorting", "corrects_lags")
_COEFFICIENTS = ("slopes", "common", "known", "paths")
_PARTS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "search": (SearchReport, ("n_starts", "n_runs", "n_best", "n_explored", "converged")),
    "penalised": (
        PenalisedFit,
        ("labels", "centres", "unit_slopes", "fused", "penalty", "tuning", "converged", "refilled"),
    ),
    "lag_roots": (LagRoots, ("solved", "largest_root")),
    "path_errors": (PathErrors, ("bse", "df")),
    "departure": (Departure, ("least_squares", "departs")),
}
_SORTING = ("weighting", "rho", "unit_weights", "autocorrelation")
_EVIDENCE = ("spread", "centre_errors", "separation")
_MISFITS = ("precision_roots", "misfits", "df", "measured")
_SORTING_ERROR = ("amplification", "rest")
_STATISTICS = ("ssr", "tss", "within_ss", "entity_effects", "has_level", "log_jacobian")
_PANEL = ("values", "period", "weights", "rounding", "absorbed", "instruments")
_SHIFTS = ("entities", "paths")
_REGRESSOR_EFFECTS = ("entities", "paths", "levels")
_BOUNDS = ("entity_bounds", "unit_bounds")
_RUNS = ("values", "lengths")

# What the file's words stand for. Other estimators are stored under their own names.
_ENTITY_PARTS = {False: EntityPart(), True: EntityEffects()}
_TIME_PARTS = {"none": TimePart(), "common": TimeEffects(), "group": GroupTimeEffects()}
_METHODS = {"given": "membership", "evaluated": "evaluate"}


def _word_for(value: Any, words: dict[Any, Any]) -> Any:
    return next((word for word, meaning in words.items() if meaning == value), value)


def write_panel_fit(state: FittedState) -> Entry:
    return {
        "model": _write_metadata(state.fit.metadata),
        "fit": _write_grouped_fit(state.fit),
        "statistics": {
            **pick(state.statistics, _STATISTICS),
            "net_ss": state.net_ss,
            "varies": state.varies,
            # JSON has no NaN, and an array has.
            "equal_slopes_pvalue": None if state.equal_slopes_pvalue is None else np.array(state.equal_slopes_pvalue),
        },
        "rows": state.data and _write_sample(state.sample),
        "prediction": None if state.data else _write_prediction(state),
    }


def read_panel_fit(document: Entry) -> FittedState:
    metadata = _read_metadata(document["model"])
    statistics = document["statistics"]
    pvalue = statistics["equal_slopes_pvalue"]
    state = FittedState(
        _read_grouped_fit(document["fit"], metadata),
        *read_inference(document),
        data=document["rows"] and ModelData(_read_sample(document["rows"], metadata)),
        known_statistics=FitStatistics(**pick(statistics, _STATISTICS)),
        known_net_ss=statistics["net_ss"],
        known_varies=statistics["varies"],
        equal_slopes_pvalue=None if pvalue is None else float(pvalue),
        **_read_prediction(document["prediction"]),
    )
    validate(state)
    if state.data is None:
        return state
    # Format 2 did not record the lagged outcomes, and its migration knows only those with a telling name.
    panel = with_lags_in_values(state.sample.panel)
    fit = replace(state.fit, metadata=replace(metadata, lagged_outcomes=panel.columns.lagged_outcomes))
    return replace(state, fit=fit, data=ModelData(replace(state.sample, panel=panel)))


def _write_grouped_fit(fit: GroupedFit) -> Entry:
    return {
        **pick(fit, _FIT),
        **{name: pick(getattr(fit, name), keys) for name, (_, keys) in _PARTS.items()},
        "plan": {
            **pick(fit.options, _PLAN),
            "method": _word_for(fit.options.method, _METHODS),
            "reassigned": fit.reassigned,
        },
        **write_groups(fit),
        "coefficients": _write_coefficients(fit.coefficients),
        "uncorrected": _write_coefficients(fit.uncorrected),
        "sorting": fit.sorting and _write_sorting(fit.sorting),
    }


def _read_grouped_fit(entry: Entry, metadata: ModelMetadata) -> GroupedFit:
    plan = entry["plan"]
    options = EstimationOptions(
        method=_METHODS.get(plan["method"], plan["method"]),
        regression=regression_for(metadata.columns),
        **pick(plan, _PLAN),
    )
    if entry["penalty_path"] is not None:
        options = replace(options, penalties=tuple(entry["penalty_path"][0].tolist()))
    return GroupedFit(
        metadata=metadata,
        coefficients=_read_coefficients(entry["coefficients"]),
        uncorrected=_read_coefficients(entry["uncorrected"]),
        sorting=entry["sorting"] and _read_sorting(entry["sorting"]),
        options=options,
        **read_groups(entry),
        reassigned=plan["reassigned"],
        **pick(entry, _FIT),
        **{name: entry[name] and kind(**pick(entry[name], keys)) for name, (kind, keys) in _PARTS.items()},
    )


def _write_sorting(sorting: Sorting) -> Entry:
    centres = _write_coefficients(sorting.centres)
    evidence = sorting.evidence and {**pick(sorting.evidence, _EVIDENCE), **pick(sorting.evidence.units, _MISFITS)}
    error = pick(sorting.error, _SORTING_ERROR)
    return {**pick(sorting, _SORTING), "centres": centres, "error": error, "evidence": evidence}


def _read_sorting(entry: Entry) -> Sorting:
    error = entry["error"] and SortingError(**pick(entry["error"], _SORTING_ERROR))
    found = entry["evidence"]
    evidence = found and PathEvidence(Misfits(**pick(found, _MISFITS)), **pick(found, _EVIDENCE))
    return Sorting(
        centres=_read_coefficients(entry["centres"]), error=error, evidence=evidence, **pick(entry, _SORTING)
    )


def _write_coefficients(coefficients: Coefficients) -> Entry:
    return {**pick(coefficients, _COEFFICIENTS), "free": list(coefficients.free.items())}


def _read_coefficients(entry: Entry) -> Coefficients:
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
        **pick(entry, _PANEL),
    )
    history = entry["lag_history"] and _read_history(entry["lag_history"])
    return Sample(panel, entry["positions"], read_index(entry["index"]), history)


def _write_prediction(state: FittedState) -> Entry:
    """What predictions need in place of the rows."""
    outline = state.outline
    return {
        "shifts": pick(state.shifts, _SHIFTS),
        "regressor_effects": pick(state.regressor_effects, _REGRESSOR_EFFECTS),
        "outline": outline
        and {
            **pick(outline, _BOUNDS),
            "cell_steps": pick(outline.cell_steps, _RUNS),
            "weights": pick(outline.weights, _RUNS),
        },
    }


def _read_prediction(entry: Entry | None) -> Entry:
    """The arguments of :class:`FittedState` that stand for it."""
    if entry is None:
        return {}
    shifts, effects, outline = entry["shifts"], entry["regressor_effects"], entry["outline"]
    return {
        "known_shifts": shifts and EffectShifts(**pick(shifts, _SHIFTS)),
        "known_regressor_effects": effects and RegressorEffects(**pick(effects, _REGRESSOR_EFFECTS)),
        "outline": outline
        and Outline(
            **pick(outline, _BOUNDS),
            cell_steps=Runs(**pick(outline["cell_steps"], _RUNS)),
            weights=outline["weights"] and Runs(**pick(outline["weights"], _RUNS)),
        ),
    }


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
