"""Checking that the parts of a loaded fit agree, so that damage shows in ``load`` and not in some later number."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpanel.fitting.grouped_fit import GroupedFit
from gpanel.fitting.state import FittedState
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.sample import Sample
from gpanel.limits import MAX_COLUMNS, MAX_GROUPS
from gpanel.linear.coefficients import Coefficients
from gpanel.panel.effects import AbsorbedEffects
from gpanel.panel.entity_parts import EntitySeries

_KINDS = {"f": "f", "i": "iu", "b": "b"}


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} does not agree with the rest of the file")


def _array(what: str, values: Any, kind: str, *shape: int | None, optional: bool = False) -> None:
    """Require an array of floats, integers or booleans; None in ``shape`` is any length."""
    if values is None and optional:
        return
    _require(isinstance(values, np.ndarray) and values.dtype.kind in _KINDS[kind] and values.ndim == len(shape), what)
    _require(all(wanted in (None, length) for wanted, length in zip(shape, values.shape, strict=True)), what)


def _codes(what: str, values: Any, length: int | None, limit: int, least: int = 0) -> None:
    _array(what, values, "i", length)
    _require(((values >= least) & (values < limit)).all(), what)


def validate(state: FittedState) -> None:
    """Raise ValueError unless every array has the shape and range that the labels imply."""
    fit = state.fit
    metadata = fit.metadata
    _check_metadata(metadata)
    _check_fit(fit)
    size = len(fit.coefficients.known)
    _array("the covariance", state.covariance.matrix, "f", size, size)
    if (parts := state.covariance.satterthwaite) is not None:
        _array("the covariance's degrees of freedom", parts.own, "f", None, size, size)
        _array("the covariance's degrees of freedom", parts.shared, "f", len(parts.own), None, size)
    part = metadata.effects.entity
    if isinstance(part, EntitySeries):
        _array("the entities' series", part.series, "f", len(part.names), len(metadata.calendar.labels))
        _array("entity_effects", state.statistics.entity_effects, "f", len(metadata.entities), part.count)
    else:
        _array("entity_effects", state.statistics.entity_effects, "f", len(metadata.entities))
    if state.data is not None:
        _check_sample(state.sample, metadata)


def _check_metadata(metadata: ModelMetadata) -> None:
    recipe = metadata.recipe
    _require(0 <= metadata.n_slopes <= len(recipe.columns) <= MAX_COLUMNS, "n_slopes")
    _codes("owners", metadata.owners, len(metadata.entities), len(metadata.units))
    places = range(len(recipe.columns))
    _require(all(type(place) is int and place in places for place in metadata.endogenous), "endogenous")
    _require(len(set(metadata.endogenous)) == len(metadata.endogenous) <= len(metadata.instruments), "instruments")
    time = metadata.effects.time
    sizes = time.sizes if isinstance(time, AbsorbedEffects) else ()
    _require(sizes == tuple(len(term.codes[0]) for term in metadata.absorbed), "absorbed")
    for column in recipe.columns:
        for code, pick in column.parts:
            fits = 0 <= pick < MAX_COLUMNS if isinstance(pick, int) else len(pick) == len(recipe.levels[code])
            _require(fits, f"the column {column.name}")
    for site, learnt in recipe.states.items():
        _require(max(learnt.get("df") or 0, learnt.get("degree", 0), len(learnt.get("knots", ()))) <= MAX_COLUMNS, site)


def _check_fit(fit: GroupedFit) -> None:
    metadata = fit.metadata
    n_units = len(metadata.units)
    _require(1 <= fit.n_groups <= MAX_GROUPS, "groups")
    _require(fit.options.estimator is not None, "the method")
    _codes("labels", fit.labels, n_units, fit.n_groups)
    _array("kept", fit.kept, "b", len(metadata.regressors))
    _array("unit_weights", fit.unit_weights, "f", n_units, optional=True)
    _array("penalty_path", fit.penalty_path, "f", 2, None, optional=True)
    _array("group_clusters", fit.inference.group_clusters, "i", fit.n_groups, optional=True)
    _array(
        "first_stage",
        fit.first_stage,
        "f",
        fit.n_groups,
        len(metadata.endogenous),
        2,
        optional=not metadata.instrumented,
    )
    n_paths = metadata.effects.time.n_paths(fit.n_groups)
    _array("seen", fit.seen, "b", n_paths, metadata.n_cells, optional=not n_paths)
    for coefficients in (fit.coefficients, fit.uncorrected):
        _check_coefficients(coefficients, metadata, fit.n_groups)
    _require(abs(fit.rho) < 1 and (fit.whitened or not fit.rho), "rho")
    if (mixture := fit.mixture) is not None:
        p = len(fit.slope_terms)
        _array("probabilities", mixture.probabilities, "f", n_units, fit.n_groups)
        _array("shares", mixture.shares, "f", fit.n_groups)
        _array("spread", mixture.spread, "f", p)
        _array("spread_variance", mixture.allowance.spread_variance, "f", p)
        _array("slope_error", mixture.allowance.slope_error, "f", fit.n_groups, p, p)
    if fit.penalised is not None:
        _array("centres", fit.penalised.centres, "f", fit.n_groups, metadata.n_slopes)
        _array("unit_slopes", fit.penalised.unit_slopes, "f", n_units, metadata.n_slopes)
        _array("fused", fit.penalised.fused, "b", n_units)
        _codes("the penalised labels", fit.penalised.labels, n_units, fit.n_groups)


def _check_coefficients(coefficients: Coefficients, metadata: ModelMetadata, n_groups: int) -> None:
    columns = metadata.columns
    n_periods = len(metadata.calendar.labels)
    n_paths = metadata.effects.time.n_paths(n_groups)
    _array("slopes", coefficients.slopes, "f", n_groups, columns.n_slopes)
    _array("common", coefficients.common, "f", columns.n_common)
    _array("known", coefficients.known, "b", n_groups * columns.n_slopes + columns.n_common)
    _array("paths", coefficients.paths, "f", n_paths, metadata.n_cells, optional=not n_paths)
    for group, directions in coefficients.free.items():
        _require(0 <= group < n_groups, "free")
        _array("free", directions, "f", None, columns.n_slopes + n_periods * metadata.effects.group_specific)


def _check_sample(sample: Sample, metadata: ModelMetadata) -> None:
    panel = sample.panel
    n_rows = metadata.n_rows
    _array("values", panel.values, "f", len(metadata.columns), n_rows)
    _array("weights", panel.weights, "f", n_rows, optional=metadata.weights is None)
    _array("rounding", panel.rounding, "f", len(metadata.regressors), optional=True)
    _array("instruments", panel.instruments, "f", len(metadata.instruments), n_rows, optional=not metadata.instrumented)
    _codes("period", panel.period, n_rows, panel.n_periods)
    _require((panel.absorbed is None) == (not metadata.absorbed), "absorbed")
    if panel.absorbed is not None:
        _array("absorbed", panel.absorbed, "i", len(metadata.absorbed), n_rows)
        _codes("absorbed", panel.absorbed.ravel(), None, panel.n_absorbed)
    _codes("positions", sample.positions, n_rows, len(sample.index))
    for what, segments, labels in (
        ("entity", panel.entities, metadata.entities),
        ("unit", panel.units, metadata.units),
    ):
        bounds = segments.bounds
        _array(f"{what}_bounds", bounds, "i", len(labels) + 1)
        _require(bounds[0] == 0 and bounds[-1] == n_rows and (bounds[1:] > bounds[:-1]).all(), f"{what}_bounds")
    _require(np.isin(panel.units.bounds, panel.entities.bounds).all(), "unit_bounds")
    if (history := sample.lag_history) is not None:
        _codes("lag_history", history.entity, len(sample.index), len(history.entities), least=-1)
        _codes("lag_history", history.period, len(sample.index), panel.n_periods, least=-1)
        _require(all(len(table) == len(sample.index) for table in history.values.values()), "lag_history")
