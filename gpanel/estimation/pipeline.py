"""From cross-products to an estimate: classify the units, fit by least squares, correct the bias."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.estimation.estimators import Classification, EstimationOptions, GroupingTask
from gpanel.estimation.mixture_regression import MixtureRegression, finish_mixture
from gpanel.linear.coefficients import Coefficients, with_paths
from gpanel.linear.jackknife import jackknife
from gpanel.linear.ols import LeastSquares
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
    """

    options: EstimationOptions
    start: Ints | None
    classification: Classification
    fit: LeastSquares
    reported: Coefficients
    mixture: MixtureRegression | None = None


def classify(task: GroupingTask) -> Classification:
    estimator = task.options.estimator
    if task.n_groups == 1 and not (estimator.runs_for_one_group and task.products.n_slopes):
        return Classification(np.zeros(task.products.panel.n_units, dtype=int))
    return estimator.classify(task)


def estimate(task: GroupingTask, found: Classification) -> Estimate:
    """Fit at the memberships found. With instruments, a mixture gives only those, and 2SLS the coefficients."""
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
            mixture = mixture and replace(mixture, details=mixture.details.renumbered(order))
            found = replace(found, labels=np.argsort(order)[found.labels], penalised=penalised)
            fit = regress(products, found.labels, task.n_groups)
    reported = fit.coefficients
    if task.options.jackknife:
        reported = with_paths(products.panel, fit.labels, reported.with_vector(jackknife(fit, regress)))
    return Estimate(task.options, task.labels, found, fit, reported, mixture)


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
    return np.bincount(labels, totals) / np.bincount(labels, panel.members.sum(panel.entity_weights))
