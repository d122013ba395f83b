"""The evidence on each unit's slopes, for every kind of fit."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from gpanel._typing import Bools
from gpanel.exceptions import DataError, GPanelError, OptionError, listing, show
from gpanel.fitting.base import BaseState
from gpanel.fitting.given import EstimatesFit
from gpanel.fitting.model_data import require_data
from gpanel.fitting.state import GLMState, LinearState, PanelState
from gpanel.limits import MAX_CORRELATED, check_unit_matrices
from gpanel.mixture.unit_estimates import NORMAL_DF
from gpanel.options import suggestion
from gpanel.panel import Effects, Panel
from gpanel.panel.effects import TimePart
from gpanel.parallel import one_blas_thread
from gpanel.postestimation.averages import group_averages
from gpanel.postestimation.claims.errors import UnitErrors
from gpanel.postestimation.claims.evidence import SlopeEvidence
from gpanel.postestimation.claims.likelihoods import LikelihoodSlopes, Tracer, of_units
from gpanel.postestimation.claims.linear import LinearSlopes
from gpanel.postestimation.claims.normal import NormalSlopes
from gpanel.postestimation.claims.population import Distribution, distribution
from gpanel.regression.glm.bias import default_lags, one_step
from gpanel.regression.glm.integrated import is_short_binary
from gpanel.regression.glm.rows import Copies
from gpanel.regression.glm.solver import solve
from gpanel.regression.products import Products
from gpanel.units.likelihoods.evidence import UnitEvidence
from gpanel.units.likelihoods.expansion import UnitLikelihoods

State = TypeVar("State", bound=BaseState)
# From a term's place and the units wanted, to those of them that have the slope, and the evidence on it.
Source = Callable[[int, Bools], tuple[Bools, SlopeEvidence]]

SUMMARY_ALPHA = 0.05
_UNDETERMINED = 1e-6  # the share of a slope's direction that may lie outside a unit's own regressors


class TermSlopes(NamedTuple):
    """The ``evidence`` is on those of the ``units`` that ``has_slope`` marks."""

    term: str
    units: pd.Index
    has_slope: Bools
    evidence: SlopeEvidence


def slopes_of(state: BaseState, term: Any, what: str, wanted: Bools | None = None) -> TermSlopes:
    """The ``term`` may be None if there is only one besides the intercept."""
    terms = _terms(state, what)
    if term is None:
        slopes = [name for name in terms if name != "Intercept"] or terms
        if len(slopes) > 1:
            raise OptionError(f"{what} takes one term at a time. Name one of {listing(terms)}.")
        term = slopes[0]
    if not isinstance(term, str) or (found := _matching(term, terms)) is None:
        is_common = isinstance(term, str) and term in state.fit.names
        why = " All units share its coefficient." if is_common else suggestion(term, terms)
        raise OptionError(f"{show(term)} is not a group-specific term.{why} Choose from {listing(terms)}.")
    with one_blas_thread():
        has_slope, evidence = _source(state)(terms.index(found), _every_unit(state) if wanted is None else wanted)
    if has_slope.sum() < 2:
        raise DataError(
            f"{what} needs at least two units with a slope of their own on {show(found)}. A unit has one if the "
            "regressor and the outcome vary in it, and it has more rows than coefficients and effects."
        )
    return TermSlopes(found, state.fit.units, has_slope, evidence)


def _matching(term: str, terms: list[str]) -> str | None:
    """A formula's spaces are not those that the user typed."""
    alike = (name for name in terms if str(name).replace(" ", "") == term.replace(" ", ""))
    return term if term in terms else next(alike, None)


def distributions(state: BaseState, alpha: float, what: str) -> list[Distribution]:
    """For each of the fit's ``slope_terms``. The state keeps those at the level of a summary."""
    known = state.known_distributions
    if alpha == SUMMARY_ALPHA and known is not None and len(known):
        return [Distribution(*row) for row in known]
    terms = _terms(state, what)
    with one_blas_thread():
        source = _source(state)
        found = [distribution(source(place, _every_unit(state))[1], alpha) for place in range(len(terms))]
    if all(np.isnan(each.mean) for each in found):
        raise DataError(f"{what} needs at least three units with more rows than coefficients and effects of their own.")
    if alpha == SUMMARY_ALPHA:
        state.known_distributions = np.array(found)
    return found


def needs_distributions(state: BaseState) -> bool:
    """Whether its groups leave out how slopes vary, so that its summary or its average slopes show that."""
    fit = state.fit
    return fit.has_spread_model and fit.mixture is not None and (fit.n_groups == 1 or bool(fit.mixture.spread.any()))


def with_distributions(state: State) -> State:
    """The state, with what it must know once its rows are gone. It is empty if the model allows none."""
    has_rows = not isinstance(state, PanelState) or state.data is not None
    if state.known_distributions is None and has_rows and needs_distributions(state):
        state.known_distributions = np.zeros((0, len(Distribution._fields)))
        if len(state.fit.slope_terms) <= MAX_CORRELATED:
            with suppress(GPanelError):
                distributions(state, SUMMARY_ALPHA, "heterogeneity()")
    return state


def _every_unit(state: BaseState) -> Bools:
    return np.ones(len(state.fit.units), dtype=bool)


def _terms(state: BaseState, what: str) -> list[str]:
    if not state.fit.slope_terms:
        raise OptionError(f"{what} is about the units' own slopes, and the model has no group-specific slope.")
    return state.fit.slope_terms


def _source(state: BaseState) -> Source:
    if isinstance(state, LinearState):
        return _of_linear_model(state)
    if isinstance(state, GLMState):
        return _of_glm(state)
    assert isinstance(state.fit, EstimatesFit)
    table = state.fit.table

    def source(place: int, wanted: Bools) -> tuple[Bools, SlopeEvidence]:
        errors = UnitErrors.independent(table.bse[wanted, place])
        return wanted, NormalSlopes(table.params[wanted, place], errors, np.minimum(table.df[wanted], NORMAL_DF))

    return source


def _of_linear_model(state: LinearState) -> Source:
    fit = state.fit
    fit.options.regression.require("A unit's own regression")
    data = require_data(state.data)
    products = Products.build(_less_paths(state)) if fit.metadata.effects.group_specific else data.products
    slopes = LinearSlopes(products, serial=fit.metadata.calendar.doubt is None)
    places = np.flatnonzero(fit.kept[fit.metadata.columns.x])
    return lambda place, wanted: slopes.evidence(places[place], wanted)


def _less_paths(state: LinearState) -> Panel:
    """A unit cannot estimate a time path of its own, so its group's counts as known."""
    panel, fit = state.sample.panel, state.fit
    paths = panel.effects.time.predict(fit.uncorrected.paths, panel.effect_cells, panel.units.spread(fit.labels))
    return replace(panel.with_outcome(panel.y - paths), effects=Effects(panel.effects.entity, TimePart()))


def _of_glm(state: GLMState) -> Source:
    fit = state.fit
    observed, _, units = state.varying()
    columns = np.flatnonzero(fit.kept[fit.metadata.columns.x])
    check_unit_matrices(len(units), len(columns))
    one_group = np.zeros(len(units), dtype=int)
    pooled = solve(observed, one_group, 1, observed.start(), fit.options.max_iter)
    evidence = UnitEvidence.gather(UnitLikelihoods.around(observed, pooled.index, columns, is_short_binary(observed)))
    origins = pooled.fit.coefficients.slopes[0, columns]
    if observed.panel.effects.entity and (n_lags := default_lags(observed.panel)):
        copies = Copies.of(observed, np.ones((1, len(units))))
        origins = origins + one_step(copies, pooled.index, n_lags, of_scale=False, of_periods=False)[columns]

    roots = evidence.approximation.precision_roots
    to_user = evidence.likelihoods.to_user
    outside = to_user - np.linalg.pinv(roots) @ roots @ to_user
    is_determined = (outside**2).sum(axis=1) <= _UNDETERMINED * (to_user**2).sum(axis=0)
    averages = group_averages(state)

    def source(place: int, wanted: Bools) -> tuple[Bools, SlopeEvidence]:
        tracer = Tracer(evidence, place)
        chosen = is_determined[:, place] & wanted[units]
        has_slope = np.zeros(len(fit.units), dtype=bool)
        has_slope[units[chosen]] = True
        least = (np.nan_to_num(averages.variances[place]), averages.df[place])
        return has_slope, LikelihoodSlopes(
            lambda: of_units(tracer.for_each_unit(), chosen).moved(origins[place]),
            lambda: of_units(tracer.for_all_units(), chosen).moved(origins[place]),
            evidence.dispersion.df[chosen],
            least,
        )

    return source
