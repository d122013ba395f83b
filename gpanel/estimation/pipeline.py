"""From cross-products to an estimate: classify the units, fit by least squares, correct the bias."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.estimation.estimators import Classification, EstimationOptions, GroupingTask
from gpanel.estimation.mixture_regression import MixtureRegression, finish_mixture, slope_order
from gpanel.estimation.path_sorting import BY_PATHS, PathMaximum, SortedPaths
from gpanel.estimation.soft import SecondStep, Sorting
from gpanel.linear.coefficients import Coefficients, with_paths
from gpanel.linear.jackknife import jackknife
from gpanel.linear.ols import LeastSquares
from gpanel.linear.products import Products
from gpanel.panel import Panel
from gpanel.units.exact_rows import with_private_effects


@dataclass(frozen=True, eq=False)
class Estimate:
    """The outcome of an estimation.

    Attributes
    ----------
    start
        The memberships that it was given, if any.
    reported
        The coefficients of ``fit``, or their bias-corrected values, or the mixture's.
    second_step, sorted_by, sorted_paths
        For an estimator that sorts first: its regression, and the mixture's estimate or the sorting by time paths.
    sorting
        What is kept of that first step. Covariances need only this.
    """

    options: EstimationOptions
    start: Ints | None
    classification: Classification
    fit: LeastSquares
    reported: Coefficients
    mixture: MixtureRegression | None = None
    second_step: SecondStep | None = None
    sorted_by: Estimate | None = None
    sorted_paths: SortedPaths | None = None
    sorting: Sorting | None = None


def classify(task: GroupingTask) -> Classification:
    estimator = task.options.estimator
    cannot_sort = estimator.sorts_first and task.sorting is None
    has_work = estimator.runs_for_one_group and (task.products.n_slopes or task.sorting == BY_PATHS)
    if task.n_groups == 1 and (cannot_sort or not has_work):
        return Classification(np.zeros(task.products.panel.n_units, dtype=int))
    return estimator.classify(task)


def estimate(task: GroupingTask, found: Classification) -> Estimate:
    """Fit at the memberships found. With instruments, a mixture gives only those, and 2SLS the coefficients."""
    if task.options.estimator.sorts_first:
        return _sort_then_regress(task, found)
    products = task.structural or task.products
    regress = task.options.regression.fit
    mixture = None
    if found.mixture is not None:
        mixture = finish_mixture(*found.mixture, task.options.max_iter)
        found = Classification(mixture.details.probabilities.argmax(axis=1), mixture.converged)
    fit = regress(products, found.labels, task.n_groups)
    if mixture is not None and task.options.reports_likelihood:
        reported = mixture.coefficients
        if mixture.left_effects_open:
            reported = with_private_effects(products.panel, found.labels, reported)
        return Estimate(task.options, task.labels, found, fit, reported, mixture)
    if task.options.estimator.chosen_by == "method":
        order = _group_order(products.panel, found.labels, fit.coefficients)
        if (order != np.arange(task.n_groups)).any():
            penalised = found.penalised and found.penalised.renumbered(order)
            mixture = mixture and mixture.renumbered(order)
            found = replace(found, labels=np.argsort(order)[found.labels], penalised=penalised)
            fit = regress(products, found.labels, task.n_groups)
    reported = fit.coefficients
    if task.options.jackknife:
        corrected = jackknife(fit, lambda half, units: regress(half, fit.labels[units], task.n_groups))
        reported = with_paths(products.panel, fit.labels, reported.with_vector(corrected))
    return Estimate(task.options, task.labels, found, fit, reported, mixture)


def _sort_then_regress(task: GroupingTask, found: Classification) -> Estimate:
    products = task.unweighted
    assert products is not None
    options = task.options
    if found.paths is not None:
        return _regress_on_paths(products, found.paths, options)
    if found.mixture is None:
        step = SecondStep.run(products, np.ones((1, len(found.labels))), options)
        return Estimate(options, None, found, step.fit, step.reported, second_step=step)
    first = estimate(replace(task, options=options.for_sorting(task.sorting)), found)
    assert first.mixture is not None
    step = SecondStep.run(products, first.mixture.details.probabilities.T, options)
    order = slope_order(products, step.reported)
    if (order != np.arange(task.n_groups)).any():
        mixture = first.mixture.renumbered(order)
        found = replace(first.classification, labels=mixture.details.probabilities.argmax(axis=1))
        fit = options.regression.fit(first.fit.products, found.labels, task.n_groups)
        first = Estimate(first.options, None, found, fit, first.reported.renumbered(order), mixture)
        step = SecondStep.run(products, mixture.details.probabilities.T, options)
    return Estimate(options, None, first.classification, step.fit, step.reported, first.mixture, step, first)


def _regress_on_paths(products: Products, maximum: PathMaximum, options: EstimationOptions) -> Estimate:
    sorting = SortedPaths.finish(products, maximum, options.max_iter)
    step = SecondStep.run(products, sorting.details.probabilities.T, options)
    order = _group_order(products.panel, step.fit.labels, step.reported)
    if (order != np.arange(len(order))).any():
        sorting = sorting.renumbered(order)
        step = SecondStep.run(products, sorting.details.probabilities.T, options)
    found = Classification(step.fit.labels, sorting.converged)
    return Estimate(options, None, found, step.fit, step.reported, second_step=step, sorted_paths=sorting)


def _group_order(panel: Panel, labels: Ints, coefficients: Coefficients) -> Ints:
    """The groups by ascending first slope, or by mean level where no slope is group-specific."""
    slopes = coefficients.vector[: coefficients.slopes.size].reshape(coefficients.slopes.shape)
    keys = [
        values
        for index, values in enumerate(slopes.T)
        if index != panel.columns.intercept and not np.isnan(values).all()
    ]
    return np.lexsort(keys[::-1] or [_mean_levels(panel, labels, coefficients)])


def _mean_levels(panel: Panel, labels: Ints, coefficients: Coefficients) -> Floats:
    level = panel.y - coefficients.common @ panel.w
    totals = panel.units.sum(level if panel.weights is None else level * panel.weights)
    weights = np.bincount(labels, panel.members.sum(panel.entity_weights), coefficients.n_groups)
    return np.bincount(labels, totals, coefficients.n_groups) / np.where(weights > 0, weights, np.nan)
