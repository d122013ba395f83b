"""Carrying out ``fit``."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from gpanel.estimation.comparisons import departure_of, pooled_coefficients
from gpanel.estimation.departure import Departure
from gpanel.estimation.estimators import Classification, GroupingTask
from gpanel.estimation.path_errors import PathErrors
from gpanel.estimation.path_sorting import BY_PATHS
from gpanel.estimation.pipeline import Estimate, classify, estimate
from gpanel.estimation.soft import Sorting
from gpanel.exceptions import DataError, OptionError
from gpanel.fitting import checks
from gpanel.fitting.base import numbered
from gpanel.fitting.bias_checks import warn_of_departure, warn_of_lags
from gpanel.fitting.fit_options import FitOptions, group_count
from gpanel.fitting.grouped_fit import GroupedFit
from gpanel.fitting.model_data import ModelData, require_varying_outcome
from gpanel.fitting.state import FittedState
from gpanel.fitting.uncertainty import attach_covariance, plan_covariance
from gpanel.intake.arguments import read_membership
from gpanel.intake.metadata import ModelMetadata
from gpanel.linear.basis import find_basis
from gpanel.linear.products import Products, check_size
from gpanel.parallel import one_blas_thread, progress_bar
from gpanel.units.exact_rows import informative_rows
from gpanel.units.weighting import WEIGHTINGS, Weighted

WHITENED = "gls"
IN_LEVELS = "inverse-variance"
_DEFAULT = object()


class Fitter:
    """One model with one set of options, ready to fit any number of groups.

    An estimator that sorts first does so on data with the weighting ``sorting``, or with None not at all. By default
    it whitens, unless the user chose or the model has a lagged outcome.
    """

    def __init__(self, data: ModelData, metadata: ModelMetadata, options: FitOptions, sorting: Any = _DEFAULT) -> None:
        self.data = data
        self.metadata = metadata
        self.options = options
        estimation = options.estimation
        if estimation.jackknife:
            metadata.calendar.require_order("The jackknife")
        self.covariance_options, self.inference = plan_covariance(options, data, metadata)
        check_size(data.sample.panel, len(metadata.columns))
        checks.check_variation(data.sample.panel)
        self.sorting: str | None = None
        if estimation.estimator.sorts_first:
            by_default = estimation.sorting or (IN_LEVELS if metadata.lagged_outcomes else WHITENED)
            if metadata.effects.group_specific:
                by_default = estimation.sorting or BY_PATHS
            self.sorting = by_default if sorting is _DEFAULT else sorting
        self._whitening_departed = sorting == IN_LEVELS
        weighting = self.sorting or estimation.weighting
        if weighting == BY_PATHS:
            estimation.regression.require("method='soft' with GroupTimeEffects")
            metadata.calendar.require_order("method='soft'")
        weighted = self._weighted(weighting) if weighting and weighting != BY_PATHS else None
        self.products = data.products if weighted is None else weighted.products
        self.unit_weights = None if weighted is None else weighted.unit_weights
        checks.check_instruments(self.products, metadata)

    def _weighted(self, weighting: str) -> Weighted:
        estimation = self.options.estimation
        implied = estimation.estimator.likelihood
        asked = f"method={estimation.method!r}" if implied else f"weighting={estimation.weighting!r}"
        if self.metadata.effects.group_specific:
            asked = f"weighting={weighting!r}" if estimation.sorting else asked
            raise OptionError(
                f"{asked} measures noise by each unit's own regression, and a unit cannot estimate a time path of "
                "its own. With GroupTimeEffects use method='soft' alone, and pass known weights in weights=."
            )
        if estimation.estimator.likelihood and not find_basis(self.data.sample.panel)[0].columns.n_slopes:
            raise DataError(f"{asked} describes group-specific slopes, and the model has none that varies.")
        if estimation.estimator.likelihood:
            require_varying_outcome(self.data.sample.panel, self.metadata, asked)
        if implied or WEIGHTINGS[weighting].whitens:
            self.metadata.calendar.require_order(asked)
        return self.data.weighted(WEIGHTINGS[weighting].whitens, estimation.estimator.sorts_first)

    @cached_property
    def searched(self) -> Products:
        """The cross-products that groups are found from."""
        estimation = self.options.estimation
        searched = estimation.regression.for_search(self.products, estimation.estimator.sorts_first)
        checks.check_fitted_values(searched, self.products, self.metadata)
        return searched

    @cached_property
    def _prepared(self) -> Any:
        estimation = self.options.estimation
        prepare = estimation.estimator.prepare
        if prepare is None or (estimation.estimator.sorts_first and self.sorting is None):
            return None
        with one_blas_thread():
            return prepare(self.searched, self.unit_weights, estimation)

    def fit(self, n_groups: int | None) -> FittedState:
        """``n_groups`` may be None only if the memberships or a start are given."""
        estimation = self.options.estimation
        if self.options.membership is None:
            labels = None
            groups = numbered(group_count(n_groups))
        else:
            labels, groups = read_membership(self.options.membership, self.metadata, estimation.method)
            if n_groups not in (None, len(groups)):
                raise OptionError(
                    f"{estimation.method} has {len(groups)} groups in the sample, but the model has "
                    f"n_groups={n_groups}."
                )
        task = replace(self.task(group_count(len(groups))), labels=labels)
        n_steps = len(estimation.penalties) if "penalty" in estimation.estimator.keywords else None
        with progress_bar(self.options.progress, "Estimating groups", n_steps) as bar, one_blas_thread():
            found = classify(replace(task, tick=bar.update))
        result, departure = self.estimate(task, found)
        if (in_levels := self.in_levels(departure)) is not None:
            return in_levels.fit(n_groups)
        return self.finish(result, departure, groups)

    def task(self, n_groups: int) -> GroupingTask:
        """The task for a number of groups that the data can support."""
        checks.check_model(self.metadata, n_groups)
        checks.check_searchable(self.products, self.metadata, n_groups, self.options.estimation.estimator)
        estimation = self.options.estimation
        searched = self.searched if estimation.estimator.finds_groups else self.products
        return GroupingTask(
            searched,
            n_groups,
            estimation,
            prepared=self._prepared,
            structural=self.products,
            unweighted=self.data.products if estimation.estimator.sorts_first else None,
            sorting=self.sorting,
        )

    def estimate(self, task: GroupingTask, found: Classification) -> tuple[Estimate, Departure | None]:
        """Fit at the memberships found. A weighted fit is compared with least squares."""
        with one_blas_thread():
            result = estimate(task, found)
            # Beside a lagged outcome, a sorting's centres and its regression need not have the same correction.
            if self.unit_weights is None or (self.sorting and self.metadata.lagged_outcomes):
                return result, None
            return result, departure_of(result.sorted_by or result, self.data.products, result.second_step)

    def in_levels(self, departure: Departure | None) -> Fitter | None:
        """The fitter to start again with, if whitening made the sorting one of other slopes than the regression's."""
        may_choose = self.sorting == WHITENED and self.options.estimation.sorting is None
        if not may_choose or departure is None or not departure.departs.any():
            return None
        return Fitter(self.data, self.metadata, self.options, IN_LEVELS)

    def finish(self, result: Estimate, departure: Departure | None, groups: pd.Index) -> FittedState:
        """Label the estimate, and tell the user what they must know."""
        products = result.fit.products
        panel = products.panel
        options = result.options
        checks.warn_of_dropped(products, self.metadata)
        checks.warn_of_singletons(panel)
        checks.check_jackknife(result, self.metadata, groups)
        found = result.classification
        informative = products.informative & informative_rows(panel).has_rows
        if result.mixture is not None:
            informative &= result.mixture.measured[0].rank > 0
        step = result.second_step
        first_step = result.mixture or result.sorted_paths
        uncorrected = result.fit.coefficients if result.mixture is None else result.reported
        with one_blas_thread():
            sorting = self._sorting_of(result)
            path_errors = PathErrors.of(step, result.sorted_paths) if step and result.sorted_paths else None
            pooled = pooled_coefficients(self.data.products, options.regression)
        fit = GroupedFit(
            metadata=self.metadata,
            groups=groups,
            labels=found.labels,
            coefficients=result.reported,
            uncorrected=uncorrected if step is None else step.uncorrected.coefficients,
            kept=products.basis.kept,
            seen=panel.effects.seen(panel, found.labels, len(groups)),
            n_parameters=int(result.reported.known.sum()) + panel.effects.n_parameters(panel, result.fit.solvers),
            options=options,
            inference=self.inference,
            informative=informative,
            converged=found.converged,
            unit_weights=self.unit_weights if step is None else None,
            rho=panel.rho,
            mixture=None if first_step is None else first_step.details,
            measured=None if result.mixture is None else result.mixture.measured,
            first_stage=options.regression.first_stage_f(products, found.labels, len(groups)),
            search=found.search,
            penalised=found.penalised,
            penalty_path=found.penalty_path,
            sorting=sorting,
            whitening_departed=self._whitening_departed,
            lag_roots=None if step is None else step.lag_roots,
            path_errors=path_errors,
            pooled=pooled,
            departure=departure,
        )
        checks.warn_of_fit(fit)
        warn_of_lags(fit, panel)
        warn_of_departure(fit)
        # A covariance is computed on first use, and until then must not hold on to the mixture's working arrays.
        mixture = result.mixture and replace(result.mixture, errors=None)
        kept = replace(result, mixture=mixture, second_step=None, sorted_by=None, sorted_paths=None, sorting=sorting)
        covariance, inference = attach_covariance(kept, self.covariance_options, self.inference, groups)
        sorted_panel = None if sorting is None else self.products.panel
        fit = replace(fit, inference=inference)
        return FittedState(fit, covariance, data=self.data, known_panel=panel, sorted_panel=sorted_panel)

    def _sorting_of(self, result: Estimate) -> Sorting | None:
        if (paths := result.sorted_paths) is not None:
            assert result.second_step is not None
            error = result.second_step.sorting_error(paths)
            return Sorting(paths.centres, BY_PATHS, paths.rho, None, paths.autocorrelation, error, paths.evidence)
        if result.sorted_by is None:
            return None
        assert self.sorting and result.second_step and result.mixture and result.mixture.errors
        error = result.second_step.sorting_error(result.mixture.errors)
        weighting = (self.sorting, self.products.panel.rho, self.unit_weights)
        return Sorting(result.sorted_by.reported, *weighting, result.mixture.measured[1].persistence.mean, error)


def fit_given_number(
    data: ModelData, metadata: ModelMetadata, options: FitOptions, n_groups: int | None
) -> FittedState:
    """One group needs no sorting. So the soft estimator then also serves data whose units are too short for one."""
    try:
        fitter = Fitter(data, metadata, options)
        if n_groups == 1:
            fitter.task(1)  # it measures the units
    except DataError:
        if n_groups != 1 or not options.estimation.estimator.sorts_first:
            raise
        fitter = Fitter(data, metadata, options, sorting=None)
    return fitter.fit(n_groups)
