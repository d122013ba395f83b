"""Checking that the parts of a loaded fit agree, so that damage shows in ``load`` and not in some later number."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpanel.fitting.base import BaseState
from gpanel.fitting.panel_fits import LinearFit, PanelFit
from gpanel.fitting.state import GLMState, LinearState, PanelState
from gpanel.intake.estimate_table import EstimateTable
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.sample import Sample
from gpanel.limits import MAX_CELLS, MAX_COLUMNS, MAX_GROUPS
from gpanel.mixture.fitted_units import FittedUnits
from gpanel.panel.effects import AbsorbedEffects
from gpanel.panel.entity_parts import EntitySeries
from gpanel.postestimation.claims.population import Distribution
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.glm.families import FAMILIES
from gpanel.regression.without_rows import N_SHIFTS, Outline, Runs
from gpanel.units.paths.model import PathSorting
from gpanel.units.slopes.model import SlopeSorting

_KINDS = {"f": "f", "i": "iu", "b": "b"}


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} does not agree with the rest of the file")


def check_array(what: str, values: Any, kind: str, *shape: int | None, optional: bool = False) -> None:
    """Require an array of floats, integers or booleans; None in ``shape`` is any length."""
    if values is None and optional:
        return
    _require(isinstance(values, np.ndarray) and values.dtype.kind in _KINDS[kind] and values.ndim == len(shape), what)
    _require(all(wanted in (None, length) for wanted, length in zip(shape, values.shape, strict=True)), what)


def _codes(what: str, values: Any, length: int | None, limit: int, least: int = 0) -> None:
    check_array(what, values, "i", length)
    _require(((values >= least) & (values < limit)).all(), what)


def check_linear(state: LinearState) -> None:
    """Raise ValueError unless every array has the shape and range that the labels imply."""
    _check_panel(state)
    _check_linear_fit(state.fit)
    _check_sorting(state.fit)
    if state.data is None:
        _check_prediction(state)


def check_glm(state: GLMState) -> None:
    _check_panel(state)
    fit = state.fit
    _require(fit.family in FAMILIES, "family")
    check_array("offsets", state.offsets.values, "f", fit.metadata.n_rows, optional=True)
    for table in state.known_margins.values():
        for values in table[1:]:
            check_array("margins", values, "f", len(table.names))
    if fit.sorting is not None:
        _require((fit.sorting.tests is None) == (fit.n_groups == 1), "tests")
        for values in fit.sorting.tests or ():
            check_array("tests", values, "f", len(fit.labels), fit.n_groups, fit.n_groups)


def check_estimates(table: EstimateTable, centres: Any, n_groups: int) -> None:
    n_units, p = len(table.units), len(table.terms)
    check_array("params", table.params, "f", n_units, p)
    check_array("cov", table.cov, "f", n_units, p, p)
    check_array("df", table.df, "f", n_units)
    check_array("centres", centres, "f", n_groups, p)
    table.check()


def _check_panel(state: PanelState) -> None:
    fit = state.fit
    metadata = fit.metadata
    _check_metadata(metadata)
    _check_fit(fit)
    _require(all(place in range(len(fit.kept)) for place in fit.inference.shared), "shared_regressors")
    check_groups(state)
    check_array("varies", state.known_varies, "b", len(fit.units), metadata.n_slopes, optional=True)
    part = metadata.effects.entity
    if isinstance(part, EntitySeries):
        check_array("the entities' series", part.series, "f", len(part.names), len(metadata.calendar.labels))
        check_array("entity_effects", state.fitted_entity_effects, "f", len(metadata.entities), part.count)
    else:
        check_array("entity_effects", state.fitted_entity_effects, "f", len(metadata.entities))
    if state.data is not None:
        _check_sample(state.sample, metadata)
    elif (shifts := state.shifts) is not None:
        check_array("shifts", shifts.entities, "f", N_SHIFTS, *state.fitted_entity_effects.shape)
        check_array(
            "shifts", shifts.paths, "f", N_SHIFTS, metadata.effects.time.n_paths(fit.n_groups), metadata.n_cells
        )


def check_groups(state: BaseState) -> None:
    """The part that every kind of results has."""
    fit = state.fit
    n_units = len(fit.units)
    _require(1 <= fit.n_groups <= MAX_GROUPS, "groups")
    _codes("labels", fit.labels, n_units, fit.n_groups)
    check_array("informative", fit.informative, "b", n_units, optional=True)
    if (mixture := fit.mixture) is not None:
        p = len(fit.slope_terms) if fit.has_spread_model else len(mixture.spread)  # coordinates of time paths
        check_array("probabilities", mixture.probabilities, "f", fit.n_groups, n_units)
        check_array("outliers", mixture.outliers, "b", n_units)
        check_array("shares", mixture.shares, "f", fit.n_groups)
        check_array("spread", mixture.spread, "f", p)
        check_array("spread_variance", mixture.spread_variance, "f", p, p)
        check_array("spread_correlation", mixture.spread_correlation, "f", p, p)
        _require(mixture.n_peaks in (None, *range(1, fit.n_groups + 1)), "n_peaks")
        check_array("slope_error", mixture.slope_error, "f", fit.n_groups, p, p)
        check_array("group_spreads", mixture.group_spreads, "f", fit.n_groups, p, optional=True)
        check_array("fit_pvalues", mixture.fit_pvalues, "f", n_units, optional=True)
        _require(mixture.tail_df is None or mixture.tail_df > 0, "tail_df")
        if mixture.units is not None:
            check_array("own_variances", mixture.units.own_variances, "f", fit.n_groups, p, optional=True)
            _check_units(mixture.units, n_units, fit.n_groups, p, fit.has_spread_model)
    if (known := state.known_distributions) is not None:
        check_array("distributions", known, "f", None, len(Distribution._fields))
        _require(len(known) in (0, len(fit.slope_terms)), "distributions")
    if (pooled := state.pooled_covariance) is not None:
        count = len(getattr(fit, "kept", ()))
        check_array("the pooled covariance", pooled.matrix, "f", count, count)
        check_array("the pooled covariance", pooled.coefficient_df, "f", count)
    size = len(fit.shown)
    check_array("the bootstrap's draws", state.covariance.draws, "f", None, size, optional=True)
    check_array("the covariance", state.covariance.matrix, "f", size, size)
    check_array("the covariance's degrees of freedom", state.covariance.coefficient_df, "f", size, optional=True)
    if (parts := state.covariance.satterthwaite) is not None:
        check_array("the covariance's degrees of freedom", parts.own, "f", None, size, size)
        check_array("the covariance's degrees of freedom", parts.shared, "f", len(parts.own), None, size)


def _check_units(units: FittedUnits, n_units: int, n_groups: int, p: int, are_slopes: bool) -> None:
    what = "the mixture's units"
    check_array(what, units.precision_roots, "f", n_units, p, p)
    check_array(what, units.z_scores, "f", n_units, p)
    check_array(what, units.df, "f", n_units)
    check_array(what, units.rank, "f", n_units)
    check_array(what, units.spread_weights, "f", n_units, optional=True)
    check_array(what, units.centres, "f", n_groups, p)
    check_array(what, units.spread, "f", p, p)
    check_array(what, units.covariates, "f", *((2, n_units) if units.shares.vary else (1, 1)))
    check_array(what, units.logits, "f", n_groups, len(units.covariates))
    check_array(what, units.widening, "f", n_groups * p, n_groups * p)
    check_array(what, units.to_user, "f", p, p, optional=not are_slopes)
    check_array(what, units.origin, "f", p, optional=not are_slopes)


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


def _check_fit(fit: PanelFit) -> None:
    metadata = fit.metadata
    _require(fit.options.estimator is not None, "the method")
    _require(all(place in range(len(fit.kept)) for place in metadata.lagged_outcomes), "lagged_outcomes")
    check_array("kept", fit.kept, "b", len(metadata.regressors))
    check_array("pooled", fit.pooled, "f", len(fit.kept), optional=True)
    check_array("group_clusters", fit.inference.group_clusters, "i", fit.n_groups, optional=True)
    n_paths = metadata.effects.time.n_paths(fit.n_groups)
    check_array("seen", fit.seen, "b", n_paths, metadata.n_cells, optional=not n_paths)
    for coefficients in (fit.coefficients, fit.uncorrected):
        _check_coefficients(coefficients, metadata, fit.n_groups)
    _require(fit.sorting is None or fit.sorting.centres.vector.shape == fit.shown.shape, "sorting")


def _check_linear_fit(fit: LinearFit) -> None:
    metadata = fit.metadata
    n_units = len(metadata.units)
    check_array("unit_weights", fit.unit_weights, "f", n_units, optional=True)
    check_array("penalty_path", fit.penalty_path, "f", 2, None, optional=True)
    n_endogenous = len(metadata.endogenous)
    check_array("first_stage", fit.first_stage, "f", fit.n_groups, n_endogenous, 2, optional=not n_endogenous)
    _require(abs(fit.rho) < 1 and (fit.options.weighting_type.whitens or not fit.rho), "rho")
    if fit.penalised is not None:
        check_array("centres", fit.penalised.centres, "f", fit.n_groups, metadata.n_slopes)
        check_array("unit_slopes", fit.penalised.unit_slopes, "f", n_units, metadata.n_slopes)
        check_array("fused", fit.penalised.fused, "b", n_units)
        _codes("the penalised labels", fit.penalised.labels, n_units, fit.n_groups)
    size = len(fit.shown)
    if fit.departure is not None:
        check_array("departure", fit.departure.least_squares, "f", size)
        check_array("departure", fit.departure.departs, "b", size)
    if fit.lag_roots is not None:
        check_array("lag_roots", fit.lag_roots.solved, "b", fit.n_groups)
        check_array("lag_roots", fit.lag_roots.largest_root, "f", fit.n_groups)
    if (error := fit.sorting_error) is not None:
        check_array("the sorting's error", error.amplification, "f", size, size)
        check_array("the sorting's error", error.rest, "f", size, size)


def _check_sorting(fit: LinearFit) -> None:
    sorting = fit.sorting
    n_units, n_groups = len(fit.labels), fit.n_groups
    _require(isinstance(sorting, PathSorting) == (fit.path_errors is not None), "sorting")
    if sorting is None:
        _require(fit.options.estimator.partition is not None or (fit.is_soft and n_groups == 1), "sorting")
        return
    _require(fit.options.estimator.partition is None, "sorting")
    _require(abs(sorting.rho) < 1 and abs(sorting.autocorrelation or 0.0) < np.inf, "sorting")
    if isinstance(sorting, SlopeSorting):
        _require(fit.tested.whitens or not sorting.rho, "rho")
        check_array("unit_weights", sorting.unit_weights, "f", n_units)
        _check_coefficients(sorting.centres, fit.metadata, n_groups)
        return
    assert fit.path_errors is not None
    for values in (fit.path_errors.bse, fit.path_errors.df):
        check_array("path_errors", values, "f", n_groups, fit.metadata.n_cells)
    _require((sorting.tested is None) == (sorting.separation is None) == (n_groups == 1), "sorting")
    if (tested := sorting.tested) is not None:
        size = len(sorting.mixture.spread)
        check_array("tested", tested.precision_roots, "f", n_units, size, size)
        check_array("tested", tested.misfits, "f", n_units, n_groups, size)
        check_array("tested", tested.df, "f", n_units)
        check_array("tested", tested.measured, "b", n_units)
        _require((sorting.separation or 0.0) >= 0, "separation")


def _check_coefficients(coefficients: Coefficients, metadata: ModelMetadata, n_groups: int) -> None:
    columns = metadata.columns
    n_periods = len(metadata.calendar.labels)
    n_paths = metadata.effects.time.n_paths(n_groups)
    check_array("slopes", coefficients.slopes, "f", n_groups, columns.n_slopes)
    check_array("common", coefficients.common, "f", columns.n_common)
    check_array("known", coefficients.known, "b", n_groups * columns.n_slopes + columns.n_common)
    check_array("paths", coefficients.paths, "f", n_paths, metadata.n_cells, optional=not n_paths)
    for group, directions in coefficients.free.items():
        _require(0 <= group < n_groups, "free")
        check_array("free", directions, "f", None, columns.n_slopes + n_periods * metadata.effects.group_specific)


def _check_sample(sample: Sample, metadata: ModelMetadata) -> None:
    panel = sample.panel
    n_rows = metadata.n_rows
    check_array("values", panel.values, "f", len(metadata.columns), n_rows)
    check_array("weights", panel.weights, "f", n_rows, optional=metadata.weights is None)
    check_array("rounding", panel.rounding, "f", len(metadata.regressors), optional=True)
    check_array(
        "instruments", panel.instruments, "f", len(metadata.instruments), n_rows, optional=not metadata.instruments
    )
    _codes("period", panel.period, n_rows, panel.n_periods)
    _require((panel.absorbed is None) == (not metadata.absorbed), "absorbed")
    if panel.absorbed is not None:
        check_array("absorbed", panel.absorbed, "i", len(metadata.absorbed), n_rows)
        _codes("absorbed", panel.absorbed.ravel(), None, panel.n_absorbed)
    _codes("positions", sample.positions, n_rows, len(sample.index))
    _check_bounds(panel.entities.bounds, panel.units.bounds, metadata)
    if (history := sample.lag_history) is not None:
        _codes("lag_history", history.entity, len(sample.index), len(history.entities), least=-1)
        _codes("lag_history", history.period, len(sample.index), panel.n_periods, least=-1)
        _require(all(len(table) == len(sample.index) for table in history.values.values()), "lag_history")


def _check_bounds(entity_bounds: Any, unit_bounds: Any, metadata: ModelMetadata) -> None:
    for what, bounds, labels in (("entity", entity_bounds, metadata.entities), ("unit", unit_bounds, metadata.units)):
        check_array(f"{what}_bounds", bounds, "i", len(labels) + 1)
        rising = (bounds[1:] > bounds[:-1]).all()
        _require(bounds[0] == 0 and bounds[-1] == metadata.n_rows and rising, f"{what}_bounds")
    _require(np.isin(unit_bounds, entity_bounds).all(), "unit_bounds")


def _check_prediction(state: LinearState) -> None:
    fit = state.fit
    metadata = fit.metadata
    of_entities = state.fitted_entity_effects.shape
    n_paths = metadata.effects.time.n_paths(fit.n_groups)
    if (known := state.regressor_effects) is not None:
        what = "regressor_effects"
        check_array(what, known.entities, "f", len(metadata.regressors), *of_entities)
        check_array(what, known.paths, "f", len(fit.shown), n_paths, metadata.n_cells, optional=not n_paths)
        check_array(what, known.levels, "f", metadata.effects.entity.count, *of_entities)
        _require((state.outline is None) == (not n_paths), "outline")
    if state.outline is not None:
        _check_outline(state.outline, metadata)


def _check_outline(outline: Outline, metadata: ModelMetadata) -> None:
    _check_bounds(outline.entity_bounds, outline.unit_bounds, metadata)
    _check_runs(outline.cell_steps, "i", metadata.n_rows * (1 + len(metadata.absorbed)))
    if outline.weights is not None:
        _check_runs(outline.weights, "f", metadata.n_rows)
    # Cells rise or fall evenly along a run, so its ends bound them, and a small file need not be expanded.
    steps = outline.cell_steps.values.astype(np.int64)
    last = np.cumsum(steps * outline.cell_steps.lengths)
    first = np.r_[0, last[:-1]] + steps
    _codes("outline", np.r_[first, last], None, max(metadata.n_cells, len(metadata.calendar.labels)))


def _check_runs(runs: Runs, kind: str, total: int) -> None:
    check_array("outline", runs.values, kind, None)
    _codes("outline", runs.lengths, len(runs.values), MAX_CELLS, least=1)
    _require(runs.lengths.sum() == total <= MAX_CELLS, "outline")
