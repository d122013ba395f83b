"""The bootstrap over units, which estimates the groups again in every draw."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.estimation.estimators import EstimationOptions, GroupingTask
from gpanel.estimation.pipeline import Estimate, classify, estimate
from gpanel.estimation.soft import Sorting
from gpanel.exceptions import DataError, InferenceWarning, warn
from gpanel.grouping.matching import match_groups
from gpanel.linear.covariance.base import Covariance, CovarianceOptions, estimable
from gpanel.linear.products import Products
from gpanel.panel import Panel
from gpanel.parallel import run_tasks
from gpanel.units.weighting import weighted_panel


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
    estimation = original.options
    if (penalised := original.classification.penalised) is not None:
        estimation = replace(estimation, penalties=(penalised.penalty,))
    start = fit.labels if original.start is None else original.start
    n_groups = fit.coefficients.n_groups
    draw = partial(
        _draw, fit.panel, n_groups, estimation, original.sorting if n_groups > 1 else None, start, fit.labels
    )
    seeds = np.random.SeedSequence(estimation.seed).spawn(options.n_boot)
    return np.array(run_tasks(draw, seeds, n_jobs=options.n_jobs, progress=options.progress, label="Bootstrap"))


def _draw(
    panel: Panel,
    n_groups: int,
    options: EstimationOptions,
    sorting: Sorting | None,
    start: Ints,
    labels: Ints,
    seed: np.random.SeedSequence,
) -> Floats:
    """The coefficients for one sample of units, with its groups matched to ``labels``."""
    rng = np.random.default_rng(seed)
    units = np.sort(rng.integers(panel.n_units, size=panel.n_units))
    options = replace(options, seed=int(rng.integers(2**63)))
    products = unweighted = Products.build(panel.take_units(units))
    if sorting is not None and not sorting.is_by_paths:
        products = Products.build(weighted_panel(panel, sorting.unit_weights, sorting.rho).take_units(units))
    task = GroupingTask(
        options.regression.for_search(products, options.estimator.sorts_first),
        n_groups,
        options,
        start[units],
        structural=products,
        unweighted=unweighted,
        sorting=None if sorting is None else sorting.weighting,
    )
    result = estimate(task, classify(task))
    order = match_groups(labels[units], result.fit.labels, n_groups)
    slopes, common = np.split(result.reported.vector, [result.reported.slopes.size])
    return np.concatenate([slopes.reshape(n_groups, -1)[order].ravel(), common])
