"""The bootstrap over units, which estimates the groups again in every draw."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.exceptions import DataError, InferenceWarning, warn
from gpanel.fitting.estimators import EstimationOptions, GroupingTask, slope_units, soft_regression
from gpanel.fitting.group_number import GroupNumbers
from gpanel.fitting.partition import fit_partition
from gpanel.fitting.soft import fit_soft
from gpanel.grouping.kmeans.proposals import match_groups
from gpanel.panel import Panel
from gpanel.parallel import run_tasks
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.covariance.base import Covariance, CovarianceOptions, estimable
from gpanel.regression.ols import LeastSquares
from gpanel.regression.products import Products
from gpanel.regression.soft_step import SoftRegression
from gpanel.regression.sorting_error import SortingError
from gpanel.units.paths.model import PathUnits
from gpanel.units.slopes.instruments import with_fitted_values
from gpanel.units.slopes.model import SlopeUnits
from gpanel.units.slopes.weighting import IN_LEVELS, WHITENED


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a covariance needs of a linear fit.

    Attributes
    ----------
    fit, reported
        The regression at the memberships or probabilities, and its coefficients after any correction.
    sorted_panel
        The rows as a sorting weighted them, if there was one.
    start
        The memberships that the estimator was given, if any.
    error
        What the sorting adds to the soft estimator's covariance.
    own
        The covariance from the mixture's likelihood, where that gave the coefficients.
    """

    options: EstimationOptions
    fit: LeastSquares
    reported: Coefficients
    sorted_panel: Panel | None = None
    start: Ints | None = None
    error: SortingError | None = None
    own: Covariance | None = None


def bootstrap(original: Estimate, options: CovarianceOptions) -> Covariance:
    """The covariance over the draws that determine every coefficient."""
    draws = _draws(original, options)
    complete = ~np.isnan(draws[:, estimable(original.fit, original.reported, options.clusters)]).any(axis=1)
    count = int(complete.sum())
    if count < max(2, len(draws) // 2):
        raise DataError(
            f"Only {count} of {len(draws)} bootstrap draws determine every coefficient. Some group is too small "
            "to resample: use fewer groups, or another cov_type."
        )
    if count < len(draws):
        warn(
            f"{len(draws) - count} of {len(draws)} bootstrap draws did not determine every coefficient and "
            "were left out, so the standard errors may be too small.",
            InferenceWarning,
        )
    deviations = draws[complete] - draws[complete].mean(axis=0)
    return Covariance(deviations.T @ deviations / (count - 1), original.fit.panel.n_units - 1, draws=draws[complete])


def _draws(original: Estimate, options: CovarianceOptions) -> Floats:
    """The coefficients in each draw; NaN where undetermined."""
    fit = original.fit
    start = fit.labels if original.start is None else original.start
    draw = partial(
        _draw, fit.panel, original.sorted_panel, original.options, fit.coefficients.n_groups, start, fit.labels
    )
    seeds = np.random.SeedSequence(original.options.seed).spawn(options.n_boot)
    return np.array(run_tasks(draw, seeds, n_jobs=options.n_jobs, progress=options.progress, label="Bootstrap"))


def _draw(
    panel: Panel,
    sorted_panel: Panel | None,
    options: EstimationOptions,
    n_groups: int,
    start: Ints,
    labels: Ints,
    seed: np.random.SeedSequence,
) -> Floats:
    """The coefficients for one sample of units, with its groups matched to ``labels``. Weights stay as they were."""
    rng = np.random.default_rng(seed)
    units = np.sort(rng.integers(panel.n_units, size=panel.n_units))
    options = replace(options, seed=int(rng.integers(2**63)))
    products = Products.build(panel.take_units(units))
    numbers = GroupNumbers([n_groups])
    if options.estimator.partition is not None:
        found = fit_partition(GroupingTask(with_fitted_values(products), options, start[units]), products, numbers)
        drawn_labels, reported = found.partition.labels, found.reported
    elif options.method == "mixture":
        drawn_labels, reported = _by_probabilities(products, None, options, numbers)
    elif sorted_panel is None or n_groups == 1:
        return soft_regression(products, options).at(np.ones((1, panel.n_units))).reported.vector
    else:
        weighted = products if sorted_panel is panel else Products.build(sorted_panel.take_units(units))
        drawn_labels, reported = _by_probabilities(weighted, soft_regression(products, options), options, numbers)
    order = match_groups(labels[units], drawn_labels, n_groups)
    slopes, common = np.split(reported.vector, [reported.slopes.size])
    return np.concatenate([slopes.reshape(n_groups, -1)[order].ravel(), common])


def _by_probabilities(
    weighted: Products, regression: SoftRegression | None, options: EstimationOptions, numbers: GroupNumbers
) -> tuple[Ints, Coefficients]:
    units: SlopeUnits | PathUnits
    if weighted.panel.effects.group_specific:
        units = PathUnits(weighted, options.budget)
    else:
        searched = with_fitted_values(weighted, own_controls=regression is not None)
        units = slope_units(weighted, searched, WHITENED if weighted.panel.rho else IN_LEVELS, None, options)
    found = fit_soft(units, regression, numbers)
    reported = found.sorting.centres if found.step is None else found.step.reported
    return found.mixture.probabilities.argmax(axis=0), reported
