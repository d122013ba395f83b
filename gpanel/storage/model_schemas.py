"""Each model's own part of the saved document, field by field."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from gpanel.fitting.base import BaseState
from gpanel.fitting.departure import Departure
from gpanel.fitting.estimators import EstimationOptions
from gpanel.fitting.given import EstimatesFit
from gpanel.fitting.glm_inputs import Offsets
from gpanel.fitting.model_data import ModelData
from gpanel.fitting.panel_fits import GLMFit, LinearFit
from gpanel.fitting.state import GLMState, LinearState, MarginTable, PanelState
from gpanel.grouping.classo import PenalisedFit
from gpanel.grouping.kmeans.driver import SearchReport
from gpanel.intake.estimate_table import EstimateTable
from gpanel.mixture.unit_estimates import Misfits
from gpanel.panel.lagged_outcome import with_lags_in_values
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.glm.correction import Correction
from gpanel.regression.soft_step import LagRoots, PathErrors
from gpanel.regression.sorting_error import SortingError
from gpanel.regression.sums_of_squares import FitStatistics
from gpanel.regression.without_rows import Outline, RegressorEffects, Runs
from gpanel.storage.labels import read_index, write_index
from gpanel.storage.panel_schema import read_coefficients, read_panel_part, write_coefficients, write_panel_part
from gpanel.storage.schema import Entry, pick, read_groups, read_inference, read_mixture, write_groups
from gpanel.storage.validation import check_estimates, check_glm, check_groups, check_linear
from gpanel.units.given import EstimateSorting, GivenEstimates
from gpanel.units.likelihoods.model import LikelihoodSorting, PairTests
from gpanel.units.paths.model import PathSorting
from gpanel.units.slopes.model import SlopeSorting

State = TypeVar("State", bound=PanelState)

# The keys whose values are stored as they are.
_LINEAR = ("unit_weights", "rho", "penalty_path", "first_stage", "whitening_departed")
_PARTS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "search": (SearchReport, ("n_starts", "n_runs", "n_best", "n_explored", "converged")),
    "penalised": (
        PenalisedFit,
        ("labels", "centres", "unit_slopes", "fused", "penalty", "tuning", "converged", "refilled"),
    ),
    "lag_roots": (LagRoots, ("solved", "largest_root")),
    "path_errors": (PathErrors, ("bse", "df")),
    "departure": (Departure, ("least_squares", "departs")),
    "sorting_error": (SortingError, ("amplification", "rest")),
}
_BY_SLOPES = ("weighting", "rho", "unit_weights", "autocorrelation", "corrected")
_BY_PATHS = ("rho", "autocorrelation", "separation")
_BY_LIKELIHOODS = ("dispersion", "exact")
_MISFITS = ("precision_roots", "misfits", "df", "measured")
_STATISTICS = ("ssr", "tss", "within_ss", "entity_effects", "has_level", "log_jacobian")
_REGRESSOR_EFFECTS = ("entities", "paths", "levels")
_BOUNDS = ("entity_bounds", "unit_bounds")
_RUNS = ("values", "lengths")
_LIKELIHOOD = ("family", "n_lags", "n_rows", "n_entities", "log_likelihood", "deviance", "entity_effects")
_CORRECTION = ("integrated", "overshot")
_TESTS = ("roots", "variances", "df")
_OFFSETS = ("values", "offset", "exposure")
_TABLE = ("params", "cov", "df")
_ESTIMATES_PLAN = ("method", "n_starts", "max_iter")


def write_linear(state: LinearState) -> Entry:
    fit = state.fit
    document = write_panel_part(state)
    document["fit"] |= pick(fit, _LINEAR) | {name: pick(getattr(fit, name), keys) for name, (_, keys) in _PARTS.items()}
    document["fit"]["plan"]["reassigned"] = fit.reassigned
    document["fit"]["sorting"] = fit.sorting and _write_linear_sorting(fit.sorting)
    # JSON has no NaN, and an array has.
    pvalue = None if state.equal_slopes_pvalue is None else np.array(state.equal_slopes_pvalue)
    document["statistics"] |= {
        **pick(state.statistics, _STATISTICS),
        "net_ss": state.net_ss,
        "equal_slopes_pvalue": pvalue,
        "one_law_notes": state.one_law_notes,
    }
    if state.data is None:
        document["prediction"]["regressor_effects"] = pick(state.regressor_effects, _REGRESSOR_EFFECTS)
        document["prediction"]["outline"] = state.outline and _write_outline(state.outline)
    return document


def read_linear(document: Entry) -> LinearState:
    of_fit, of_state = read_panel_part(document)
    entry = document["fit"]
    if entry["penalty_path"] is not None:
        of_fit["options"] = replace(of_fit["options"], penalties=tuple(entry["penalty_path"][0].tolist()))
    fit = LinearFit(
        **of_fit,
        **pick(entry, _LINEAR),
        **{name: entry[name] and kind(**pick(entry[name], keys)) for name, (kind, keys) in _PARTS.items()},
        reassigned=entry["plan"]["reassigned"],
        sorting=entry["sorting"] and _read_linear_sorting(entry, of_fit["metadata"].effects.group_specific),
    )
    statistics = document["statistics"]
    pvalue = statistics["equal_slopes_pvalue"]
    prediction = document["prediction"] or {"regressor_effects": None, "outline": None}
    effects = pick(prediction["regressor_effects"], _REGRESSOR_EFFECTS)
    state = LinearState(
        fit,
        **of_state,
        known_statistics=FitStatistics(**pick(statistics, _STATISTICS)),
        known_net_ss=statistics["net_ss"],
        known_regressor_effects=effects and RegressorEffects(**effects),
        outline=prediction["outline"] and _read_outline(prediction["outline"]),
        equal_slopes_pvalue=None if pvalue is None else float(pvalue),
        one_law_notes=statistics["one_law_notes"] and list(map(str, statistics["one_law_notes"])),
    )
    check_linear(state)
    return _with_lags_found(state)


def _with_lags_found(state: State) -> State:
    """A file does not say how its lagged outcomes are made, and one of format 2 not even which they are."""
    if state.data is None:
        return state
    panel = with_lags_in_values(state.sample.panel)
    fit = replace(state.fit, metadata=replace(state.fit.metadata, lagged_outcomes=panel.columns.lagged_outcomes))
    return replace(state, fit=fit, data=ModelData(replace(state.sample, panel=panel)))


def _write_linear_sorting(sorting: SlopeSorting | PathSorting) -> Entry:
    centres = write_coefficients(sorting.centres)
    if isinstance(sorting, PathSorting):
        return {**pick(sorting, _BY_PATHS), "centres": centres, "tested": pick(sorting.tested, _MISFITS)}
    return {**pick(sorting, _BY_SLOPES), "centres": centres}


def _read_linear_sorting(of_fit: Entry, is_by_paths: bool) -> SlopeSorting | PathSorting:
    entry = of_fit["sorting"]
    shared = (read_mixture(of_fit["mixture"]), read_coefficients(entry["centres"]))
    if is_by_paths:
        tested = entry["tested"] and Misfits(**pick(entry["tested"], _MISFITS))
        return PathSorting(*shared, **pick(entry, _BY_PATHS), tested=tested)
    return SlopeSorting(*shared, **pick(entry, _BY_SLOPES))


def _write_outline(outline: Outline) -> Entry:
    runs = {"cell_steps": pick(outline.cell_steps, _RUNS), "weights": pick(outline.weights, _RUNS)}
    return {**pick(outline, _BOUNDS), **runs}


def _read_outline(entry: Entry) -> Outline:
    weights = entry["weights"] and Runs(**pick(entry["weights"], _RUNS))
    return Outline(**pick(entry, _BOUNDS), cell_steps=Runs(**pick(entry["cell_steps"], _RUNS)), weights=weights)


def write_glm(state: GLMState) -> Entry:
    document = write_panel_part(state)
    sorting = state.fit.sorting
    document["fit"]["sorting"] = sorting and {
        "centres": write_coefficients(sorting.centres),
        **pick(sorting, _BY_LIKELIHOODS),
        "tests": pick(sorting.tests, _TESTS),
    }
    document["likelihood"] = {**pick(state.fit, _LIKELIHOOD), "offsets": pick(state.offsets, _OFFSETS)}
    document["likelihood"]["correction"] = pick(state.fit.correction, _CORRECTION)
    document["likelihood"]["margins"] = {key: table._asdict() for key, table in state.known_margins.items()}
    return document


def read_glm(document: Entry) -> GLMState:
    of_fit, of_state = read_panel_part(document)
    sorting = None
    if (entry := document["fit"]["sorting"]) is not None:
        tests = entry["tests"] and PairTests(**pick(entry["tests"], _TESTS))
        mixture = read_mixture(document["fit"]["mixture"])
        sorting = LikelihoodSorting(
            mixture, read_coefficients(entry["centres"]), **pick(entry, _BY_LIKELIHOODS), tests=tests
        )
    likelihood = document["likelihood"]
    correction = likelihood["correction"] and Correction(**pick(likelihood["correction"], _CORRECTION))
    fit = GLMFit(**of_fit, **pick(likelihood, _LIKELIHOOD), sorting=sorting, correction=correction)
    margins = {key: MarginTable(**pick(table, MarginTable._fields)) for key, table in likelihood["margins"].items()}
    state = GLMState(fit, **of_state, offsets=Offsets(**pick(likelihood["offsets"], _OFFSETS)), known_margins=margins)
    check_glm(state)
    return _with_lags_found(state)


def write_estimates(state: BaseState) -> Entry:
    fit = state.fit
    assert isinstance(fit, EstimatesFit)
    table = fit.table
    return {
        "model": {"units": write_index(table.units), "terms": write_index(table.terms), **pick(table, _TABLE)},
        "fit": {
            **write_groups(fit),
            "centres": fit.sorting.centres.slopes,
            "moderated": fit.sorting.given.moderated,
            "plan": pick(fit.options, _ESTIMATES_PLAN),
        },
    }


def read_grouped_estimates(document: Entry) -> BaseState:
    model = document["model"]
    entry = document["fit"]
    table = EstimateTable(read_index(model["units"]), read_index(model["terms"]), **pick(model, _TABLE))
    mixture = read_mixture(entry["mixture"])
    centres = entry["centres"]
    check_estimates(table, centres, len(mixture.shares))
    given = GivenEstimates(**pick(model, _TABLE), moderated=entry["moderated"])
    sorting = EstimateSorting(mixture, Coefficients.from_vector(centres.ravel(), *centres.shape), given)
    options = EstimationOptions(**pick(entry["plan"], _ESTIMATES_PLAN))
    fit = EstimatesFit(**read_groups(entry), options=options, table=table, sorting=sorting)
    state = BaseState(fit, *read_inference(document), known_distributions=document["distributions"])
    check_groups(state)
    return state
