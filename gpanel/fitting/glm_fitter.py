"""Carrying out ``GroupedPanelGLM.fit``."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats, Ints
from gpanel.estimation.glm_step import LikelihoodStep
from gpanel.estimation.mixture_regression import slope_order
from gpanel.estimation.soft import Sorting, SortingError
from gpanel.exceptions import DataError, OptionError, listing, show
from gpanel.fitting import checks
from gpanel.fitting.base import SelectionTable, numbered
from gpanel.fitting.fit_options import group_count
from gpanel.fitting.fitter import IN_LEVELS
from gpanel.fitting.glm_inputs import GLMOptions, statsmodels_family
from gpanel.fitting.glm_state import GLMState, LikelihoodDetails, Offsets, observed_rows
from gpanel.fitting.group_number import candidate_counts, likelihood_table, warn_of_choice
from gpanel.fitting.grouped_fit import GroupedFit, vector_names
from gpanel.fitting.model_data import ModelData
from gpanel.fitting.uncertainty import plan_covariance
from gpanel.glm.bias import default_lags
from gpanel.glm.families import Family
from gpanel.glm.rows import Observed, keep_rows, varying_rows
from gpanel.glm.signed_roots import PairTests, signed_roots
from gpanel.glm.solver import MOST_STEPS, Solution, solve, solve_effects
from gpanel.glm.sorting import UnitEvidence
from gpanel.glm.unit_likelihoods import UnitLikelihoods
from gpanel.intake.arguments import read_membership
from gpanel.intake.metadata import ModelMetadata
from gpanel.linear.coefficients import Coefficients
from gpanel.linear.sums_of_squares import FitStatistics
from gpanel.mixture.covariance import FirstStep
from gpanel.mixture.fit import Maxima, MixtureFit, contending_bics
from gpanel.panel import Panel
from gpanel.parallel import one_blas_thread, run_tasks


class _Sorted(NamedTuple):
    """A finished sorting, for all units."""

    mixture: MixtureFit
    sorting: Sorting
    tests: PairTests | None
    converged: bool


class GLMFitter:
    """One model with one set of options, ready to fit any number of groups."""

    def __init__(
        self, data: ModelData, metadata: ModelMetadata, family: Family, offsets: Offsets, options: GLMOptions
    ) -> None:
        self.data = data
        self.metadata = metadata
        self.offsets = offsets
        self.options = options.shared
        self.estimation = options.shared.estimation
        panel = data.sample.panel
        kept = varying_rows(panel, family)
        if not kept.any() or np.ptp(panel.y[kept]) == 0:
            within = " within any entity or period that the effects do not fit" * bool(panel.effects)
            raise DataError(f"The outcome {show(metadata.outcome)} does not vary{within}.")
        self.observed, self.kept, self.units = keep_rows(observed_rows(panel, offsets, family), kept)
        self.n_lags = _correction_lags(options, self.observed, metadata)
        self.covariance_options, self.inference = plan_covariance(self.options, data, metadata, kept)
        with one_blas_thread():
            one_group = np.zeros(len(self.units), dtype=int)
            pooled = solve(self.observed, one_group, 1, self.observed.start(), self.estimation.max_iter)
        # The working rows are as large as the panel, and only what they show of the regressors is needed.
        self.products = replace(pooled.fit.products, panel=self.observed.panel, period_sums=None)
        self.pooled, self.pooled_index = pooled.fit.coefficients, pooled.index
        checks.warn_of_dropped(self.products, metadata)
        self._require_solved(pooled, None)

    @cached_property
    def _evidence(self) -> UnitEvidence:
        self.metadata.calendar.require_order("Sorting the units")
        columns = np.flatnonzero(self.products.basis.kept[self.metadata.columns.x])
        with one_blas_thread():
            return UnitEvidence.gather(UnitLikelihoods.around(self.observed, self.pooled_index, columns))

    def fit(self, n_groups: int | None) -> GLMState:
        if self.options.membership is not None:
            labels, groups = read_membership(self.options.membership, self.metadata, "membership")
            if n_groups not in (None, len(groups)):
                raise OptionError(f"membership has {len(groups)} groups, but the model has n_groups={n_groups}.")
            checks.check_model(self.metadata, group_count(len(groups)))
            return self._at_labels(labels, groups)
        if n_groups is None and self.products.n_slopes:
            return self.select(None)
        n_groups = n_groups or 1
        if n_groups == 1 and (not self.products.n_slopes or self.metadata.calendar.doubt):
            return self._at_labels(np.zeros(len(self.metadata.units), dtype=int), numbered(1))
        return self._from_maxima(self._search([n_groups])[0])

    def select(self, candidates: Any) -> GLMState:
        counts = candidate_counts(candidates, self.products)
        found = self._search(counts)
        place = int(np.argmin(contending_bics(found)))
        warn_of_choice(counts, place, [each.best.converged for each in found], self.products)
        return replace(
            self._from_maxima(found[place]), selection=SelectionTable("bic", likelihood_table(counts, found))
        )

    def _search(self, counts: list[int]) -> list[Maxima]:
        if not self.products.n_slopes:
            raise DataError("Groups differ in their slopes, and the model has no group-specific term that varies.")
        checks.check_model(self.metadata, max(counts))
        checks.check_searchable(self.products, self.metadata, max(counts), self.estimation.estimator)
        estimation = self.estimation
        search = partial(
            self._evidence.maxima, n_starts=estimation.n_starts, max_iter=estimation.max_iter, seed=estimation.seed
        )
        return run_tasks(search, counts, n_jobs=self.options.n_jobs, progress=self.options.progress, label="Sorting")

    def _step(self, probabilities: Floats, start: Floats, groups: pd.Index) -> LikelihoodStep:
        step = LikelihoodStep.run(self.observed, probabilities, start, self.n_lags, self.estimation.max_iter)
        self._require_solved(step.solution, groups)
        return step

    def _at_labels(self, labels: Ints, groups: pd.Index) -> GLMState:
        with one_blas_thread():
            step = self._step(np.eye(len(groups))[:, labels[self.units]], self.pooled_index, groups)
            return self._finish(step, labels, groups, None)

    def _from_maxima(self, maxima: Maxima) -> GLMState:
        evidence = self._evidence
        likelihoods = evidence.likelihoods
        with one_blas_thread():
            final = evidence.finished(maxima)
            groups = numbered(len(final.probabilities))
            mean_slopes = final.probabilities.T @ final.at.centres
            step = self._step(final.probabilities, likelihoods.index_at(mean_slopes), groups)
            no_first_step = FirstStep.none(len(self.units))
            mixture, uncertainty = maxima.conclude(final, no_first_step, likelihoods.scale)
            mixture = mixture.with_user_scale(likelihoods.to_user, self.pooled.slopes[0, likelihoods.columns])
            error = tests = None
            if len(groups) > 1:
                error = step.sorting_error(uncertainty, likelihoods.scale, likelihoods.columns)
                tests = signed_roots(evidence, final.at.centres, *mixture.allowance(likelihoods.scale))
            sorting = Sorting(self._centres(final.at.centres), IN_LEVELS, 0.0, None, 0.0, error)
            found = self._for_all_units(_Sorted(mixture, sorting, tests, maxima.best.converged))
            state = self._finish(step, found.mixture.probabilities.argmax(axis=1), groups, found)
        return _renumbered(state, slope_order(self.products, step.reported))

    def _centres(self, departures: Floats) -> Coefficients:
        """The mixture's centres on the user's scale. The sorting has no common coefficients to report."""
        likelihoods = self._evidence.likelihoods
        columns = self.metadata.columns
        slopes = np.tile(self.pooled.vector[columns.x], (len(departures), 1))
        slopes[:, likelihoods.columns] += departures @ likelihoods.to_user
        vector = np.append(slopes, np.full(columns.n_common, np.nan))
        return replace(Coefficients.from_vector(vector, *slopes.shape), paths=self.pooled.paths)

    def _for_all_units(self, found: _Sorted) -> _Sorted:
        """A unit that has no rows left goes by the groups' shares, and gives no evidence."""

        def filled(values: Any, default: Any) -> Any:
            out = np.empty((len(self.metadata.units), *values.shape[1:]), dtype=values.dtype)
            out[:] = default
            out[self.units] = values
            return out

        mixture = found.mixture
        probabilities = filled(mixture.probabilities, mixture.shares)
        tests = found.tests and PairTests(*map(filled, found.tests, (0.0, 0.0, 1.0)))
        units = mixture.units and mixture.units.among(self.units, len(probabilities))
        mixture = replace(mixture, probabilities=probabilities, outliers=filled(mixture.outliers, False), units=units)
        return found._replace(mixture=mixture, tests=tests)

    def _finish(self, step: LikelihoodStep, labels: Ints, groups: pd.Index, found: _Sorted | None) -> GLMState:
        observed = self.observed
        panel = self.data.sample.panel
        # Each unit's copy in its most probable group.
        is_own = step.copies.groups == labels[self.units][step.copies.units]
        start = step.solution.index[step.copies.observed.panel.units.spread(is_own)]
        effects = solve_effects(observed, labels[self.units], step.reported, start, self.estimation.max_iter)
        entity_effects, paths = _all_effects(panel, self.kept, effects)
        informative = np.zeros(panel.n_units, dtype=bool)
        informative[self.units] = self.products.informative
        fit = GroupedFit(
            metadata=self.metadata,
            groups=groups,
            labels=labels,
            coefficients=replace(step.reported, paths=paths),
            uncorrected=step.solution.fit.coefficients,
            kept=self.products.basis.kept,
            seen=panel.effects.seen(panel, labels, len(groups)),
            n_parameters=step.n_parameters,
            options=self.estimation,
            inference=self.inference,
            informative=informative,
            converged=found is None or found.converged,
            mixture=None if found is None else found.mixture,
            sorting=None if found is None else found.sorting,
            pooled=self.pooled.vector,
        )
        family = statsmodels_family(observed.family)
        means = observed.family.mean(effects.index)
        details = LikelihoodDetails(
            family=observed.family.name,
            n_lags=self.n_lags,
            n_rows=observed.panel.n_rows,
            n_entities=len(observed.panel.entities),
            log_likelihood=float(family.loglike(observed.panel.y, means, freq_weights=observed.weights)),
            deviance=float(family.deviance(observed.panel.y, means, freq_weights=observed.weights)),
            dispersion=None if found is None else float(np.median(self._evidence.dispersion.factors)),
            tests=None if found is None else found.tests,
        )
        covariance = step.covariance(self.covariance_options, None if found is None else found.sorting.error)
        statistics = FitStatistics(details.deviance, 0.0, 0.0, entity_effects, True, None)
        return GLMState(
            fit, covariance, data=self.data, known_statistics=statistics, details=details, offsets=self.offsets
        )

    def _require_solved(self, solution: Solution, groups: pd.Index | None) -> None:
        if solution.diverging.any():
            names = np.array(self.metadata.regressors) if groups is None else vector_names(self.metadata, groups)
            remedy = "Drop the term, or those rows." if groups is None else "Use fewer groups, or make the term common."
            raise DataError(
                f"Separation: {listing(names[solution.diverging].tolist())} predicts the outcome perfectly in some "
                f"rows, so the likelihood has no maximum and the coefficient is infinite. {remedy}"
            )
        if not solution.converged:
            raise DataError(
                f"The solver for the {self.observed.family.name} likelihood did not converge in "
                f"{min(self.estimation.max_iter, MOST_STEPS)} steps. Look for regressors with extreme values, or try "
                f"fewer groups.{' Or raise max_iter.' * (self.estimation.max_iter < MOST_STEPS)}"
            )


def _correction_lags(options: GLMOptions, observed: Observed, metadata: ModelMetadata) -> int | None:
    """None if there is no bias to correct."""
    panel = observed.panel
    n_lags = default_lags(panel) if options.bandwidth is None else options.bandwidth
    n_lags *= bool(panel.effects.entity)
    if n_lags:
        metadata.calendar.require_order("The correction of the bias")
    return n_lags if options.corrects and panel.effects and (observed.family.is_binary or n_lags) else None


def _all_effects(panel: Panel, kept: Bools, effects: Solution) -> tuple[Floats, Floats | None]:
    """An entity or period that has no row left gets −∞ if its outcome is always 0, +∞ if always 1, and else NaN."""

    def infinite(totals: Floats, counts: Floats) -> Floats:
        return np.select([totals == 0, totals == counts], [-np.inf, np.inf], np.nan)

    entities = panel.entities
    of_entities = np.zeros(len(entities))
    if panel.effects.entity:
        of_entities = infinite(entities.sum(panel.y), entities.lengths * 1.0)
        of_entities[np.logical_or.reduceat(kept, entities.starts)] = effects.entity_effects
    if (paths := effects.fit.coefficients.paths) is None:
        return of_entities, None
    count = partial(np.bincount, panel.period, minlength=panel.n_periods)
    counted = entities.spread(np.isfinite(of_entities))
    return of_entities, np.where(count(kept) > 0, paths, infinite(count(panel.y * counted), count(counted)))


def _renumbered(state: GLMState, order: Ints) -> GLMState:
    """With group ``order[g]`` as group g."""
    fit = state.fit
    assert fit.mixture is not None and fit.sorting is not None
    places = fit.coefficients.places_after(order)
    tests = state.details.tests and PairTests(*(each[:, order][:, :, order] for each in state.details.tests))
    error = fit.sorting.error and SortingError(
        *(each[np.ix_(places, places)] for each in vars(fit.sorting.error).values())
    )
    fit = replace(
        fit,
        labels=np.argsort(order)[fit.labels],
        coefficients=fit.coefficients.renumbered(order),
        uncorrected=fit.uncorrected.renumbered(order),
        mixture=fit.mixture.renumbered(order),
        sorting=replace(fit.sorting, centres=fit.sorting.centres.renumbered(order), error=error),
    )
    covariance = state.covariance.reordered(places)
    return replace(state, fit=fit, covariance_source=covariance, details=replace(state.details, tests=tests))
