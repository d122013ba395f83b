"""Carrying out ``GroupedPanelGLM.fit``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import DataError, listing, show
from gpanel.fitting import checks
from gpanel.fitting.base import numbered
from gpanel.fitting.glm_inputs import GLMOptions, Offsets
from gpanel.fitting.group_number import (
    GroupNumbers,
    candidate_counts,
    given_groups,
    group_count,
    mixture_rule,
    warn_of_choice,
)
from gpanel.fitting.model_data import ModelData
from gpanel.fitting.panel_fits import GLMFit, vector_names
from gpanel.fitting.pooled import glm_covariance
from gpanel.fitting.soft import fit_soft
from gpanel.fitting.state import GLMState, observed_rows
from gpanel.fitting.uncertainty import plan_covariance
from gpanel.intake.metadata import ModelMetadata
from gpanel.limits import MAX_WORKING_CELLS, check_unit_matrices
from gpanel.mixture.fit import Mixture
from gpanel.panel import Panel
from gpanel.parallel import one_blas_thread
from gpanel.regression.glm.bias import default_lags
from gpanel.regression.glm.correction import CorrectionPlan
from gpanel.regression.glm.families import Family
from gpanel.regression.glm.integrated import is_short_binary
from gpanel.regression.glm.rows import Observed, keep_rows, varying_rows
from gpanel.regression.glm.solver import MOST_STEPS, Solution, solve, solve_effects, working_panel
from gpanel.regression.glm.step import LikelihoodStep, StepEstimates
from gpanel.units.likelihoods.evidence import UnitEvidence
from gpanel.units.likelihoods.expansion import UnitLikelihoods
from gpanel.units.likelihoods.model import LikelihoodSorting, LikelihoodUnits
from gpanel.units.shuffling import looks_like_noise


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
        check_unit_matrices(panel.n_units, metadata.n_slopes, MAX_WORKING_CELLS)
        kept = varying_rows(panel, family)
        if not kept.any() or np.ptp(panel.y[kept]) == 0:
            within = " within any entity or period that the effects do not fit" if panel.effects else ""
            raise DataError(f"The outcome {show(metadata.outcome)} does not vary{within}.")
        self.observed, self.kept, self.units = keep_rows(observed_rows(panel, offsets, family), kept)
        self.plan = _plan_correction(options, self.observed, metadata)
        self.covariance_options, self.inference = plan_covariance(self.options, data, metadata, kept)
        with one_blas_thread():
            one_group = np.zeros(len(self.units), dtype=int)
            pooled = solve(self.observed, one_group, 1, self.observed.start(), self.estimation.max_iter)
        # The working rows are as large as the panel, and only what they show of the regressors is needed.
        self.products = replace(pooled.fit.products, panel=self.observed.panel, period_sums=None)
        self.pooled, self.pooled_index = pooled.fit.coefficients, pooled.index
        checks.warn_of_dropped(self.products, metadata)
        self._require_solved(pooled, None)

    def fit(self, n_groups: int | None) -> GLMState:
        if self.options.membership is not None:
            labels, groups = given_groups(self.options.membership, self.metadata, "membership", n_groups)
            checks.check_model(self.metadata, group_count(len(groups)))
            return self._at_labels(labels, groups)
        if n_groups is None and self.products.n_slopes:
            return self.select(None, shows_table=False)
        n_groups = n_groups or 1
        calendar = self.metadata.calendar
        if n_groups == 1 and (not self.products.n_slopes or (calendar.exists and calendar.doubt)):
            return self._at_labels(np.zeros(len(self.metadata.units), dtype=int), numbered(1))
        return self._softly(GroupNumbers([n_groups]))

    def select(self, candidates: Any, shows_table: bool = True) -> GLMState:
        counts = candidate_counts(candidates, int(self.products.informative.sum()))
        rule = mixture_rule(shows_table, self._looks_like_noise)
        return self._softly(GroupNumbers(counts, rule, self.options.n_jobs, self.options.progress))

    def _looks_like_noise(self) -> bool:
        """By the working regression of the one-group fit, whose residuals are Pearson's."""
        return looks_like_noise(working_panel(self.observed, self.pooled_index))

    def _softly(self, numbers: GroupNumbers) -> GLMState:
        with one_blas_thread():
            units = self._unit_model(max(numbers.counts))
            found = fit_soft(units, _ScoreEquations(self, units), numbers)
            warn_of_choice(found.choice, int(self.products.informative.sum()))
            sorting, converged, choice = found.sorting, found.converged, found.choice
            assert found.step is not None and isinstance(sorting, LikelihoodSorting)
            error = None if found.influences is None else found.influences.error
            estimates = found.step.estimates(self.covariance_options, error)
            del found, units  # they hold the rows once for each group
            probabilities = sorting.mixture.probabilities
            state = self._finish(estimates, probabilities.argmax(axis=0), numbered(len(probabilities)))
        return replace(state, fit=replace(state.fit, sorting=sorting, converged=converged), selection=choice)

    def _unit_model(self, most_groups: int) -> LikelihoodUnits:
        if not self.products.n_slopes:
            raise DataError(f"Groups differ in their slopes, and {checks.no_slopes(self.metadata)}")
        check_unit_matrices(len(self.units), self.products.n_slopes)
        checks.check_model(self.metadata, most_groups)
        checks.check_searchable(self.products, self.metadata, most_groups, self.estimation.estimator)
        self.metadata.calendar.require_order_if_dated("Sorting the units")
        columns = np.flatnonzero(self.products.basis.kept[self.metadata.columns.x])
        exact = self.plan is not None and is_short_binary(self.observed)
        evidence = UnitEvidence.gather(UnitLikelihoods.around(self.observed, self.pooled_index, columns, exact))
        return LikelihoodUnits(evidence, self.pooled, self.units, len(self.metadata.units), self.estimation.budget)

    def step(self, probabilities: Floats, start: Floats, groups: pd.Index) -> LikelihoodStep:
        step = LikelihoodStep.run(self.observed, probabilities, start, self.plan, self.estimation.max_iter)
        self._require_solved(step.solution, groups)
        return step

    def _at_labels(self, labels: Ints, groups: pd.Index) -> GLMState:
        with one_blas_thread():
            step = self.step(np.eye(len(groups))[:, labels[self.units]], self.pooled_index, groups)
            estimates = step.estimates(self.covariance_options, None)
            del step
            return self._finish(estimates, labels, groups)

    def _finish(self, step: StepEstimates, labels: Ints, groups: pd.Index) -> GLMState:
        observed = self.observed
        panel = self.data.sample.panel
        effects = solve_effects(observed, labels[self.units], step.reported, self.estimation.max_iter)
        entity_effects, paths = _all_effects(panel, self.kept, effects)
        informative = np.zeros(panel.n_units, dtype=bool)
        informative[self.units] = self.products.informative
        at_maximum = effects
        if step.correction is not None:
            del effects, at_maximum
            at_maximum = solve_effects(observed, labels[self.units], step.uncorrected, self.estimation.max_iter)
        log_likelihood, deviance = observed.log_likelihood_and_deviance(at_maximum.index)
        fit = GLMFit(
            metadata=self.metadata,
            groups=groups,
            labels=labels,
            coefficients=replace(step.reported, paths=paths),
            uncorrected=step.uncorrected,
            kept=self.products.basis.kept,
            seen=panel.effects.seen(panel, labels, len(groups)),
            n_parameters=step.n_parameters,
            options=self.estimation,
            inference=self.inference,
            informative=informative,
            pooled=self.pooled.vector,
            family=observed.family.name,
            n_lags=None if self.plan is None else self.plan.n_lags,
            correction=step.correction,
            n_rows=observed.panel.n_rows,
            n_entities=len(observed.panel.entities),
            log_likelihood=log_likelihood,
            deviance=deviance,
            entity_effects=entity_effects,
        )
        clusters: tuple[Ints, ...] = ()
        if self.options.clusters is not None or self.covariance_options.by_default:
            every_row = np.ones(panel.n_rows, dtype=bool)
            clusters = plan_covariance(self.options, self.data, self.metadata, every_row)[0].clusters
        state = GLMState(fit, step.covariance, data=self.data, offsets=self.offsets, clusters=clusters)
        state.pooled_source = partial(glm_covariance, observed, self.covariance_options, self.estimation.max_iter)
        return state

    def _require_solved(self, solution: Solution, groups: pd.Index | None) -> None:
        if solution.diverging.any():
            names = np.array(self.metadata.regressors) if groups is None else vector_names(self.metadata, groups)
            remedy = "Drop the term, or those rows." if groups is None else "Use fewer groups, or make the term common."
            raise DataError(
                f"Separation: {listing(names[solution.diverging].tolist())} predicts the outcome perfectly in some "
                f"rows, so the likelihood has no maximum and the coefficient is infinite. {remedy}"
            )
        if not solution.converged:
            more_steps = " Or raise max_iter." if self.estimation.max_iter < MOST_STEPS else ""
            raise DataError(
                f"The solver for the {self.observed.family.name} likelihood did not converge in "
                f"{min(self.estimation.max_iter, MOST_STEPS)} steps. Look for regressors with extreme values, or try "
                f"fewer groups.{more_steps}"
            )


@dataclass(frozen=True, eq=False)
class _ScoreEquations:
    """The regression of the second step, which starts at each unit's mean slopes."""

    fitter: GLMFitter
    units: LikelihoodUnits

    def fit(self, mixture: Mixture) -> LikelihoodStep:
        probabilities = mixture.probabilities
        return self.fitter.step(probabilities, self.units.index_at(mixture), numbered(len(probabilities)))


def _plan_correction(options: GLMOptions, observed: Observed, metadata: ModelMetadata) -> CorrectionPlan | None:
    """None if there is no bias to correct."""
    panel = observed.panel
    n_lags = 0
    if panel.effects.entity:
        n_lags = default_lags(panel) if options.bandwidth is None else options.bandwidth
    if n_lags:
        metadata.calendar.require_order("The correction of the bias")
    if not (options.corrects and panel.effects and (observed.family.is_binary or n_lags)):
        return None
    is_exact = observed.family.is_canonical and n_lags == 0 and options.bandwidth is None  # the conditional logit
    return CorrectionPlan(n_lags, prefers_step=not is_exact)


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
