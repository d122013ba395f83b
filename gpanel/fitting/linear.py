"""Carrying out the linear model's ``fit`` and ``evaluate``: check the model, call a driver, and label its result."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpanel.exceptions import DataError, OptionError, show
from gpanel.fitting import checks, pooled
from gpanel.fitting.base import BaseFit, Inference, numbered
from gpanel.fitting.bias_checks import warn_of_departure, warn_of_lags
from gpanel.fitting.bootstrap import Estimate
from gpanel.fitting.borrowed import at_probabilities
from gpanel.fitting.borrowed_inputs import borrowed_mixture
from gpanel.fitting.checks import check_model
from gpanel.fitting.departure import Departure, departure_of_partition
from gpanel.fitting.estimators import EstimationOptions, GroupingTask, slope_units, soft_regression
from gpanel.fitting.fit_options import FitOptions
from gpanel.fitting.group_number import (
    Choice,
    GroupNumbers,
    candidate_counts,
    given_groups,
    group_count,
    mixture_rule,
    read_criterion,
    warn_of_choice,
)
from gpanel.fitting.model_data import ModelData, require_varying_outcome
from gpanel.fitting.panel_fits import LinearFit
from gpanel.fitting.partition import fit_partition, partition_rule
from gpanel.fitting.soft import SoftFit, fit_soft
from gpanel.fitting.state import LinearState
from gpanel.fitting.uncertainty import attach_covariance, plan_covariance
from gpanel.grouping.criteria import CRITERIA, LIKELIHOOD_CRITERIA
from gpanel.grouping.evaluation import at_coefficients, count_parameters
from gpanel.grouping.kmeans.driver import are_very_many
from gpanel.intake.arguments import read_coefficients
from gpanel.intake.metadata import ModelMetadata
from gpanel.limits import MAX_UNIT_MATRICES, MAX_WORKING_CELLS, check_unit_matrices
from gpanel.mixture.fit import Mixture
from gpanel.parallel import one_blas_thread, progress_bar
from gpanel.regression.basis import find_basis
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.covariance.base import Covariance
from gpanel.regression.kinds import ORDINARY, regression_for
from gpanel.regression.ols import LeastSquares
from gpanel.regression.products import Products, check_size
from gpanel.regression.soft_step import PathErrors, SecondStep, SoftRegression
from gpanel.units.paths.model import PathSorting, PathUnits
from gpanel.units.shuffling import looks_like_noise
from gpanel.units.slopes.instruments import with_fitted_values
from gpanel.units.slopes.model import SlopeSorting, SlopeUnits
from gpanel.units.slopes.shared_effects import informative_rows
from gpanel.units.slopes.weighting import IN_LEVELS, WEIGHTINGS, WHITENED, Weighted
from gpanel.units.slopes.whitening_check import whitening_hides_differences


@dataclass(frozen=True, eq=False)
class Selecting:
    """The arguments of ``select_n_groups``. Where no table is shown, losers may be fitted roughly, or not at all."""

    candidates: Iterable[int] | None = None
    criterion: str | None = None
    shows_table: bool = False


class LinearFitter:
    """One model with one set of options. Its ``fit`` takes a number of groups, or how to select one."""

    def __init__(self, data: ModelData, metadata: ModelMetadata, options: FitOptions) -> None:
        self.data = data
        self.metadata = metadata
        self.options = options
        self.estimation = options.estimation
        if self.estimation.jackknife:
            metadata.calendar.require_order("The jackknife")
        self.covariance_options, self.inference = plan_covariance(options, data, metadata)
        check_size(data.sample.panel, len(metadata.columns))
        checks.check_variation(data.sample.panel)

    def fit(self, wanted: int | Selecting | None) -> LinearState:
        """``wanted`` may be None only if the memberships or a start are given."""
        if isinstance(wanted, Selecting) and isinstance(wanted.candidates, Iterable):
            wanted = replace(wanted, candidates=list(wanted.candidates))  # it may be read twice
        if wanted != 1 and self.estimation.estimator.finds_groups:
            is_mixture = self.estimation.estimator.partition is None
            limit = MAX_UNIT_MATRICES if is_mixture and not self.metadata.effects.group_specific else MAX_WORKING_CELLS
            check_unit_matrices(len(self.metadata.units), self.metadata.n_slopes, limit)
        with one_blas_thread():
            if self.estimation.estimator.partition is not None:
                return self._by_partition(wanted)
            assert wanted is not None
            return self._by_mixture(wanted) if self.estimation.method == "mixture" else self._softly(wanted)

    # Least squares and the Classifier-Lasso

    def _by_partition(self, wanted: int | Selecting | None) -> LinearState:
        estimation = self.estimation
        weighted = self._weighted(estimation.weighting) if estimation.weighting else None
        products = self.data.products if weighted is None else weighted.products
        labels = groups = None
        if self.options.membership is not None:
            assert not isinstance(wanted, Selecting)
            labels, groups = given_groups(self.options.membership, self.metadata, estimation.method, wanted)
            wanted = len(groups)
        assert wanted is not None
        counts = self._counts(wanted, products)
        searched = self._searched(products) if estimation.estimator.finds_groups else products
        task = GroupingTask(searched, estimation, labels)

        if isinstance(wanted, Selecting):
            rule = partition_rule(task, read_criterion(wanted.criterion, CRITERIA, products), wanted.shows_table)
            found = fit_partition(
                task, products, GroupNumbers(counts, rule, self.options.n_jobs, self.options.progress)
            )
        else:
            n_steps = len(estimation.penalties) if "penalty" in estimation.estimator.keywords else None
            with progress_bar(self.options.progress, "Estimating groups", n_steps) as bar:
                found = fit_partition(replace(task, tick=bar.update), products, GroupNumbers(counts))

        partition, regression = found.partition, found.regression
        fit = replace(
            self._labelled(regression, regression.coefficients, found.reported, groups),
            converged=partition.converged,
            search=partition.search,
            penalised=partition.penalised,
            penalty_path=partition.penalty_path,
        )
        if weighted is not None:
            departure = self._departure_at_labels(regression)
            fit = replace(fit, unit_weights=weighted.unit_weights, departure=departure)
        return self._finish(fit, Estimate(fit.repeated_options, regression, found.reported, start=labels), found.choice)

    # At another fit's probabilities

    def at_probabilities_of(self, source: BaseFit, n_groups: int | None) -> LinearState:
        """Each unit's label is its most probable group in the ``source``."""
        mixture, places = borrowed_mixture(source, self.metadata, self.options, n_groups)
        products = self.data.products
        self._counts(source.n_groups, products)
        with one_blas_thread():
            regression = ORDINARY.fit(products, source.labels[places], source.n_groups)
            coefficients, covariance = at_probabilities(products, mixture, places)
        # What a group's own members do not determine would rest on tiny probabilities.
        coefficients = coefficients.with_vector(np.where(regression.coefficients.known, coefficients.vector, np.nan))
        inference = replace(self.inference, detail=f"by {self.metadata.units.name} ({len(places):,})")
        fit = replace(
            self._labelled(regression, coefficients, coefficients, source.groups),
            options=replace(self.estimation, method="probabilities"),
            inference=inference,
            informative=source.placed[places],
        )
        checks.warn_of_dropped(products, self.metadata)
        warn_of_lags(fit, products.panel)
        by_unit = replace(self.covariance_options, clusters=(products.panel.units.codes(),))
        return LinearState(
            fit,
            covariance.masked(coefficients.known & covariance.has_enough_df),
            data=self.data,
            pooled_source=partial(pooled.linear_covariance, self.data, self.estimation, by_unit),
        )

    # The estimators that give probabilities

    def _softly(self, wanted: int | Selecting) -> LinearState:
        """By default it whitens, unless the user chose, the model has a lagged outcome, or that changes the slopes."""
        estimation = self.estimation
        regression = soft_regression(self.data.products, estimation)
        weighting = estimation.sorting or (
            IN_LEVELS if self.metadata.lagged_outcomes or not self.metadata.calendar.exists else WHITENED
        )
        try:
            by_paths = self.metadata.effects.group_specific and estimation.sorting is None
            units, numbers = self._path_units(wanted) if by_paths else self._slope_units(weighting, wanted)
        except DataError:
            if wanted != 1:
                raise
            return self._unsorted(regression)
        may_change = estimation.sorting is None and weighting == WHITENED
        sorts_again = may_change and isinstance(units, SlopeUnits) and self._hides_differences(units)
        departure = None
        if not sorts_again:
            found = fit_soft(units, regression, numbers)
            # Beside a lagged outcome, a sorting's centres and its regression need not have the same correction.
            if isinstance(units, SlopeUnits) and not self.metadata.lagged_outcomes:
                departure = self._departure(units, found)
                sorts_again = may_change and bool(departure.departs.any())
            if sorts_again:
                del found  # it holds the units too
        if sorts_again:
            del units  # they are as large as the panel
            units, numbers = self._slope_units(IN_LEVELS, wanted)
            found = fit_soft(units, regression, numbers)
            departure = self._departure(units, found)

        step, influences = found.step, found.influences
        assert step is not None and influences is not None
        fit = replace(
            self._with_sorting(self._labelled(step.fit, step.uncorrected.coefficients, step.reported), found),
            sorting_error=influences.error,
            whitening_departed=sorts_again,
            lag_roots=step.lag_roots,
            path_errors=PathErrors.of(step, influences, found.errors) if by_paths else None,
            departure=departure,
        )
        sorted_panel = units.weighted.panel if isinstance(units, SlopeUnits) else step.fit.panel
        estimate = Estimate(estimation, step.fit, step.reported, sorted_panel, error=influences.error)
        return self._finish(fit, estimate, found.choice)

    def _unsorted(self, regression: SoftRegression) -> LinearState:
        """One group needs no sorting. So the soft estimator also serves data whose units are too short for one."""
        self._counts(1, regression.products)
        self._searched(regression.products)
        step = regression.at(np.ones((1, len(self.metadata.units))))
        fit = replace(self._labelled(step.fit, step.uncorrected.coefficients, step.reported), lag_roots=step.lag_roots)
        return self._finish(fit, Estimate(self.estimation, step.fit, step.reported), None)

    def _by_mixture(self, wanted: int | Selecting) -> LinearState:
        """The coefficients are the sorting's own centres."""
        units, numbers = self._slope_units(WHITENED, wanted)
        found: SoftFit[SecondStep] = fit_soft(units, None, numbers)
        centres = found.sorting.centres
        labels = found.sorting.mixture.probabilities.argmax(axis=0)
        regression = self.estimation.regression.fit(units.weighted, labels, centres.n_groups)
        fit = self._with_sorting(self._labelled(regression, centres, centres), found)
        fit = replace(fit, unit_weights=units.unit_weights, departure=self._departure(units, found))
        fit = replace(fit, whitening_departed=self._hides_differences(units))
        own = Covariance(found.errors.covariance(), found.errors.df) if self.estimation.reports_likelihood else None
        return self._finish(
            fit, Estimate(self.estimation, regression, centres, regression.panel, own=own), found.choice
        )

    def _slope_units(self, weighting: str, wanted: int | Selecting) -> tuple[SlopeUnits, GroupNumbers]:
        weighted = self._weighted(weighting)
        products = weighted.products
        numbers = GroupNumbers(self._counts(wanted, products), None, self.options.n_jobs, self.options.progress)
        if isinstance(wanted, Selecting):
            read_criterion(wanted.criterion, LIKELIHOOD_CRITERIA, products)
            are_many = are_very_many(products.panel.n_units, self.estimation.n_starts)
            # The units' estimated weights depend on which rows hold their largest errors, so they stay out.
            whitened = replace(self.data.sample.panel, rho=products.panel.rho)
            is_noise = partial(looks_like_noise, whitened) if self.estimation.regression.exogenous else None
            rule = mixture_rule(wanted.shows_table, is_noise, trusts_exact_fits=True, has_very_many_units=are_many)
            numbers = replace(numbers, rule=rule)
        return slope_units(
            products, self._searched(products), weighting, weighted.unit_weights, self.estimation
        ), numbers

    def _path_units(self, wanted: int | Selecting) -> tuple[SlopeUnits | PathUnits, GroupNumbers]:
        self.estimation.regression.require("method='soft' with GroupTimeEffects")
        self.metadata.calendar.require_order("method='soft'")
        products = self.data.products
        if not products.panel.outcome_varies.any() and (self.metadata.effects.entity or np.ptp(products.panel.y) == 0):
            raise DataError(f"The outcome {show(self.metadata.outcome)} does not vary, so there are no paths to sort.")
        self.metadata.effects.check_size(products.panel, n_groups=2)  # one group's path is as dear here as two
        counts = self._counts(wanted, products)
        numbers = GroupNumbers(counts, None, self.options.n_jobs, self.options.progress)
        if isinstance(wanted, Selecting):
            read_criterion(wanted.criterion, LIKELIHOOD_CRITERIA, products)
            numbers = replace(numbers, rule=mixture_rule(wanted.shows_table, trusts_exact_fits=True))
        return PathUnits(products, self.estimation.budget), numbers

    def _departure(self, units: SlopeUnits, found: SoftFit[SecondStep]) -> Departure:
        """Compare the sorting's centres with the unweighted regression at its groups."""
        regression = self.estimation.regression
        mixture = found.mixture
        assert isinstance(mixture, Mixture)
        probabilities = mixture.probabilities
        if not regression.exogenous:
            return self._departure_at_labels(
                regression.fit(units.weighted, probabilities.argmax(axis=0), len(probabilities))
            )
        step = found.step or SoftRegression(self.data.products, regression).at(probabilities)
        influences = found.influences or step.influences(found.errors)
        return Departure.of(
            units.centres(mixture),
            found.errors.influence(),
            step.fit,
            influences.total,
            searched=False,
            only_warns=found.step is None,
        )

    def _hides_differences(self, units: SlopeUnits) -> bool:
        return whitening_hides_differences(self.data.products, units.weighted.panel.rho)

    def _departure_at_labels(self, weighted: LeastSquares) -> Departure:
        estimation = self.estimation
        return departure_of_partition(
            weighted, self.data.products, estimation.regression, estimation.estimator.finds_groups
        )

    @staticmethod
    def _with_sorting(fit: LinearFit, found: SoftFit[Any]) -> LinearFit:
        sorting = found.sorting
        assert isinstance(sorting, SlopeSorting | PathSorting) and fit.informative is not None
        informative = fit.informative
        if isinstance(sorting, SlopeSorting) and sorting.measured is not None:
            informative = informative & (sorting.measured[0].rank > 0)
        return replace(fit, sorting=sorting, informative=informative, converged=found.converged)

    # What all estimators share

    def _weighted(self, weighting: str) -> Weighted:
        estimation = self.estimation
        is_mixture = estimation.estimator.partition is None
        asked = f"method={estimation.method!r}" if is_mixture else f"weighting={weighting!r}"
        if self.metadata.effects.group_specific:
            asked = f"weighting={weighting!r}" if estimation.sorting else asked
            raise OptionError(
                f"{asked} measures noise by each unit's own regression, and a unit cannot estimate a time path of "
                "its own. With GroupTimeEffects use method='soft' alone, and pass known weights in weights=."
            )
        check_unit_matrices(
            len(self.metadata.units), self.metadata.n_slopes, MAX_UNIT_MATRICES if is_mixture else MAX_WORKING_CELLS
        )
        if is_mixture:
            if not find_basis(self.data.sample.panel)[0].columns.n_slopes:
                raise DataError(f"{asked} describes group-specific slopes, and {checks.no_slopes(self.metadata)}")
            require_varying_outcome(self.data.sample.panel, self.metadata, asked)
        if is_mixture:
            self.metadata.calendar.require_order_if_dated(asked)
        elif WEIGHTINGS[weighting].whitens:
            self.metadata.calendar.require_order(asked)
        return self.data.weighted(WEIGHTINGS[weighting].whitens, softly=estimation.method == "soft")

    def _counts(self, wanted: int | Selecting, products: Products) -> list[int]:
        """The numbers of groups to fit, all of which the data can support."""
        checks.check_instruments(products, self.metadata)
        if isinstance(wanted, Selecting):
            counts = candidate_counts(wanted.candidates, int(products.informative.sum()))
        else:
            counts = [group_count(wanted)]
        for count in counts:
            checks.check_model(self.metadata, count)
            checks.check_searchable(products, self.metadata, count, self.estimation.estimator)
        return counts

    def _searched(self, products: Products) -> Products:
        """The cross-products that groups are found from."""
        searched = with_fitted_values(products, own_controls=self.estimation.method == "soft")
        checks.check_fitted_values(searched, products, self.metadata)
        return searched

    def _labelled(
        self,
        regression: LeastSquares,
        uncorrected: Coefficients,
        reported: Coefficients,
        groups: pd.Index | None = None,
    ) -> LinearFit:
        products, panel, labels = regression.products, regression.panel, regression.labels
        groups = numbered(reported.n_groups) if groups is None else groups
        return LinearFit(
            metadata=self.metadata,
            groups=groups,
            labels=labels,
            coefficients=reported,
            uncorrected=uncorrected,
            kept=products.basis.kept,
            seen=panel.effects.seen(panel, labels, len(groups)),
            n_parameters=int(reported.known.sum()) + panel.effects.n_parameters(panel, regression.solvers),
            options=self.estimation,
            inference=self.inference,
            informative=products.informative & informative_rows(panel).has_rows,
            rho=panel.rho,
            first_stage=self.estimation.regression.first_stage_f(products, labels, len(groups)),
            pooled=self.estimation.regression.pooled(self.data.products),
        )

    def _finish(self, fit: LinearFit, estimate: Estimate, choice: Choice | None) -> LinearState:
        """Tell the user what they must know, and attach the covariance."""
        products, panel = estimate.fit.products, estimate.fit.panel
        warn_of_choice(choice, int(products.informative.sum()))
        checks.warn_of_dropped(products, self.metadata)
        checks.warn_of_singletons(panel)
        if self.estimation.jackknife:
            checks.check_jackknife(fit.uncorrected, fit.coefficients, self.metadata, fit.groups)
        checks.warn_of_linear_fit(fit)
        warn_of_lags(fit, panel)
        warn_of_departure(fit)
        covariance, inference = attach_covariance(estimate, self.covariance_options, self.inference, fit.groups)
        return LinearState(
            replace(fit, inference=inference),
            covariance,
            choice,
            data=self.data,
            pooled_source=partial(pooled.linear_covariance, self.data, self.estimation, self.covariance_options),
            known_panel=panel,
            known_tested_panel=estimate.sorted_panel or panel,
        )


def evaluate(
    data: ModelData, metadata: ModelMetadata, n_groups: int | None, group_params: Any, common_params: Any
) -> LinearState:
    regression_for(metadata.columns).require("evaluate()")
    panel = data.sample.panel
    dropped = [name for name, kept in zip(metadata.regressors, data.products.basis.kept, strict=True) if not kept]
    if group_params is None and not metadata.n_slopes and n_groups is not None:
        group_params = np.empty((n_groups, 0))
    slopes, common, groups = read_coefficients(group_params, common_params, metadata, optional=dropped)
    if n_groups not in (None, len(groups)):
        raise OptionError(
            f"group_params has {len(groups)} rows, one for each group, but the model has n_groups={n_groups}."
        )
    check_model(metadata, group_count(len(groups)))
    vector = np.concatenate([slopes.ravel(), common])
    labels, coefficients = at_coefficients(panel, Coefficients.from_vector(vector, *slopes.shape))
    fit = LinearFit(
        metadata=metadata,
        groups=groups,
        labels=labels,
        coefficients=coefficients,
        uncorrected=coefficients,
        kept=~np.isnan(np.concatenate([slopes[0], common])),
        seen=panel.effects.seen(panel, labels, len(groups)),
        n_parameters=count_parameters(panel, labels, coefficients),
        informative=data.products.informative,
        pooled=ORDINARY.pooled(data.products),
        options=EstimationOptions("evaluate"),
        inference=Inference("none", "", use_t=True),
    )
    return LinearState(fit, Covariance.unknown(len(vector)), data=data)
