"""Carrying out ``fit``."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from gpanel.estimation.estimators import Classification, GroupingTask
from gpanel.estimation.pipeline import classify, estimate
from gpanel.exceptions import DataError, OptionError
from gpanel.fitting import checks
from gpanel.fitting.base import numbered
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
from gpanel.units.weighting import Weighted


class Fitter:
    """One model with one set of options, ready to fit any number of groups."""

    def __init__(self, data: ModelData, metadata: ModelMetadata, options: FitOptions) -> None:
        self.data = data
        self.metadata = metadata
        self.options = options
        if options.estimation.jackknife:
            metadata.calendar.require_order("The jackknife")
        self.covariance_options, self.inference = plan_covariance(options, data, metadata)
        check_size(data.sample.panel, len(metadata.columns))
        checks.check_variation(data.sample.panel)
        weighted = self._weighted() if options.estimation.weighting else None
        self.products = data.products if weighted is None else weighted.products
        self.unit_weights = None if weighted is None else weighted.unit_weights
        checks.check_instruments(self.products, metadata)

    def _weighted(self) -> Weighted:
        estimation = self.options.estimation
        implied = estimation.estimator.weighting is not None
        asked = f"method={estimation.method!r}" if implied else f"weighting={estimation.weighting!r}"
        if self.metadata.effects.group_specific:
            raise OptionError(
                f"{asked} measures noise by each unit's own regression, and a unit cannot estimate a time path of "
                "its own. With GroupTimeEffects use the default method, and pass known weights in weights=."
            )
        if estimation.estimator.likelihood and not find_basis(self.data.sample.panel)[0].columns.n_slopes:
            raise DataError(f"{asked} describes group-specific slopes, and the model has none that varies.")
        if estimation.estimator.likelihood:
            require_varying_outcome(self.data.sample.panel, self.metadata, asked)
        if estimation.weighting_type.whitens:
            self.metadata.calendar.require_order(asked)
        return self.data.weighted(estimation.weighting_type.whitens)

    @cached_property
    def searched(self) -> Products:
        """The cross-products that groups are found from."""
        searched = self.options.estimation.regression.for_search(self.products)
        checks.check_fitted_values(searched, self.products, self.metadata)
        return searched

    @cached_property
    def _prepared(self) -> Any:
        prepare = self.options.estimation.estimator.prepare
        with one_blas_thread():
            return prepare and prepare(self.searched, self.unit_weights)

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
        return self.finish(task, found, groups)

    def task(self, n_groups: int) -> GroupingTask:
        """The task for a number of groups that the data can support."""
        checks.check_model(self.metadata, n_groups)
        checks.check_searchable(self.products, self.metadata, n_groups, self.options.estimation.estimator)
        estimation = self.options.estimation
        searched = self.searched if estimation.estimator.finds_groups else self.products
        return GroupingTask(searched, n_groups, estimation, prepared=self._prepared, structural=self.products)

    def finish(self, task: GroupingTask, found: Classification, groups: pd.Index) -> FittedState:
        """Fit at the memberships found, and tell the user what they must know."""
        panel = self.products.panel
        checks.warn_of_dropped(self.products, self.metadata)
        checks.warn_of_singletons(panel)
        with one_blas_thread():
            result = estimate(task, found)
        checks.check_jackknife(result, self.metadata, groups)
        found = result.classification
        informative = self.products.informative & informative_rows(panel).has_rows
        if result.mixture is not None:
            informative &= result.mixture.measured[0].rank > 0
        fit = GroupedFit(
            metadata=self.metadata,
            groups=groups,
            labels=found.labels,
            coefficients=result.reported,
            uncorrected=result.fit.coefficients if result.mixture is None else result.reported,
            kept=self.products.basis.kept,
            seen=panel.effects.seen(panel, found.labels, len(groups)),
            n_parameters=int(result.reported.known.sum()) + panel.effects.n_parameters(panel, result.fit.solvers),
            options=task.options,
            inference=self.inference,
            informative=informative,
            converged=found.converged,
            unit_weights=self.unit_weights,
            rho=panel.rho,
            mixture=None if result.mixture is None else result.mixture.details,
            measured=None if result.mixture is None else result.mixture.measured,
            first_stage=task.options.regression.first_stage_f(self.products, found.labels, len(groups)),
            search=found.search,
            penalised=found.penalised,
            penalty_path=found.penalty_path,
        )
        checks.warn_of_fit(fit)
        checks.warn_of_explosive_lags(fit, panel)
        covariance, inference = attach_covariance(result, self.covariance_options, self.inference, groups)
        return FittedState(replace(fit, inference=inference), covariance, data=self.data, known_panel=panel)
