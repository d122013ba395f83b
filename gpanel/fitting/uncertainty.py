"""Matching a covariance's options to the sample, and saying where it cannot be trusted."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import DataError, InferenceWarning, OptionError, show, warn
from gpanel.fitting import pooled
from gpanel.fitting.base import Inference
from gpanel.fitting.bootstrap import Estimate
from gpanel.fitting.covariances import COVARIANCES, covariance_of
from gpanel.fitting.fit_options import OWN_COVARIANCE, FitKeywords, FitOptions, read_covariance_options
from gpanel.fitting.model_data import ModelData, require_data
from gpanel.fitting.state import LinearState
from gpanel.intake.clusters import read_clusters
from gpanel.intake.metadata import ModelMetadata
from gpanel.parallel import one_blas_thread
from gpanel.regression.covariance.base import Covariance, CovarianceOptions, clusters_per_group
from gpanel.regression.covariance.shared_regressors import has_enough_periods, period_level_regressors
from gpanel.regression.ols import LeastSquares
from gpanel.regression.products import Products
from gpanel.regression.soft import SoftLeastSquares
from gpanel.regression.soft_step import SoftRegression
from gpanel.tuning import VERY_FEW_CLUSTERS


def plan_covariance(
    options: FitOptions, data: ModelData, metadata: ModelMetadata, kept: Bools | None = None
) -> tuple[CovarianceOptions, Inference]:
    """Check the covariance's options against the data, before any time is spent on the search.

    A binary or count model gives the rows that it ``kept``. Its clusters are those of these rows, and by default units.
    """
    planned = options.covariance
    kind = COVARIANCES[planned.cov_type]
    panel = data.sample.panel
    details = []
    shared = []
    if kind.needs_time_order:
        metadata.calendar.require_order(f"cov_type={planned.cov_type!r}")
    if "clusters" in kind.keywords:
        names, clusters = read_clusters(options.clusters, data.source, data.sample, metadata)
        by_unit = options.estimation.method == "soft" or kept is not None
        if options.clusters is None and by_unit and metadata.nested:
            names, clusters = [str(metadata.units.name)], (panel.units.codes(),)
        shared = period_level_regressors(panel) if options.clusters is None and by_unit else []
        if shared and not kind.few_clusters and has_enough_periods(panel, shared):
            names, clusters = (
                [*names, str(metadata.calendar.labels.name)],
                (*clusters, np.searchsorted(panel.used_periods, panel.period)),
            )
            planned = replace(planned, by_default=True)
        if kept is not None:
            clusters = tuple((np.cumsum(np.bincount(codes[kept]) > 0) - 1)[codes[kept]] for codes in clusters)
        if kind.few_clusters and len(clusters) > 1:
            raise OptionError(f"cov_type={planned.cov_type!r} takes one clustering. Give one column in clusters=.")
        planned = replace(planned, clusters=clusters)
        sizes = [f"{name} ({codes.max() + 1:,})" for name, codes in zip(names, clusters, strict=True)]
        details.append("by " + " and ".join(sizes))
    elif kept is not None and planned.cov_type == "robust":
        planned = replace(planned, clusters=(np.arange(np.count_nonzero(kept)),))  # a row's copies are one cluster
    if "kernel" in kind.keywords:
        lags = planned.lags(len(panel.used_periods))
        details.append(f"Driscoll-Kraay, {planned.kernel} kernel, bandwidth {lags:g}")
    if kind.resamples:
        if panel.n_units < 2:
            raise DataError(f"cov_type={planned.cov_type!r} resamples units, and the sample has only one.")
        planned = replace(planned, clusters=(panel.units.codes(),))
        details.append(f"{planned.n_boot:,} draws of {metadata.units.name}")
    return planned, Inference(planned.cov_type, ", ".join(details), planned.use_t, shared=tuple(shared))


def attach_covariance(
    estimate: Estimate, options: CovarianceOptions, inference: Inference, groups: pd.Index
) -> tuple[Covariance | Callable[[], Covariance], Inference]:
    """The covariance, or how to compute it later, and what the summary must say of it."""
    kind = COVARIANCES[options.cov_type]
    if options.clusters and estimate.fit.products.n_slopes:
        counts = clusters_per_group(estimate.fit, options.clusters)
        inference = replace(inference, group_clusters=counts)
        _warn_of_few_clusters(counts, groups, kind.few_clusters or isinstance(estimate.fit, SoftLeastSquares))
    compute = partial(covariance_of, estimate, options)
    # A confidence set needs no covariance. But one that can fail or warn belongs in the call to fit.
    if not (kind.resamples or kind.few_clusters or len(options.clusters) > 1):
        return compute, inference
    covariance = compute()
    if covariance.repaired:
        inference = replace(inference, detail=f"{inference.detail}, with negative eigenvalues set to 0")
    return covariance, inference


def with_covariance(state: LinearState, cov_type: Any, use_t: Any, cov_kwds: Mapping[str, Any]) -> LinearState:
    """The same fit with another covariance."""
    fit = state.fit
    if fit.reassigned or fit.inference.kind is None:
        raise OptionError(
            "After evaluate() or reassign(), the coefficients are not a fit at these memberships, so they have no "
            "other covariance."
        )
    if fit.is_borrowed:
        raise OptionError("After fit(membership=res), the only covariance is the one that includes the sorting.")
    keywords = FitKeywords(cov_type=cov_type, use_t=use_t, cov_kwds=cov_kwds)
    planned, clusters = read_covariance_options(keywords, fit.options)
    if COVARIANCES[planned.cov_type].from_likelihood:
        raise OptionError(f"cov_type={cov_type!r} comes only from fit(). {OWN_COVARIANCE}")
    options = FitOptions(fit.options, planned, clusters=clusters)
    planned, inference = plan_covariance(options, require_data(state.data), fit.metadata)
    sorted_panel = None if fit.sorting is None else state.tested_panel
    regression = regression_of(state, corrected=True)
    estimate = Estimate(fit.repeated_options, regression, fit.coefficients, sorted_panel, error=fit.sorting_error)
    covariance, inference = attach_covariance(estimate, planned, inference, fit.groups)
    of_pooled = partial(pooled.linear_covariance, require_data(state.data), fit.options, planned)
    return replace(state, fit=replace(fit, inference=inference), covariance_source=covariance, pooled_source=of_pooled)


def inverse_gram(state: LinearState) -> Floats:
    """(X'X)⁻¹ in the order of ``fit.names``; NaN for a coefficient that is not determined."""
    regression = regression_of(state)
    inverse = Covariance(regression.bread, np.nan).masked(regression.coefficients.known).matrix
    return inverse[np.ix_(state.fit.shown, state.fit.shown)]


def regression_of(state: LinearState, corrected: bool = False) -> LeastSquares:
    """The regression at the fit's memberships or probabilities, and weights; if asked, with its lags ``corrected``."""
    fit = state.fit
    with one_blas_thread():
        products = Products.build(state.panel)
        if not fit.is_soft:
            return fit.options.regression.fit(products, fit.labels, fit.n_groups)
        regression = SoftRegression(
            products, fit.options.regression, corrects_lags=corrected and fit.options.corrects_lags
        )
        return regression.at(fit.probabilities).fit


def few_clusters_note(counts: Ints, groups: pd.Index, most: int) -> str:
    """What to say of groups with at most ``most`` clusters, or nothing."""
    few = (counts > 1) & (counts <= most)
    if not few.any():
        return ""
    listed = ", ".join(
        f"group {show(group)} has {count}" for group, count in zip(groups[few], counts[few], strict=True)
    )
    return (
        f"With so few clusters ({listed}), standard errors are too small and intervals cover less often than "
        "stated. Use cov_type='CR2'."
    )


def _warn_of_few_clusters(counts: Ints, groups: pd.Index, is_corrected: bool) -> None:
    messages = []
    if (counts == 1).any():
        messages.append(
            f"Group {' and group '.join(map(show, groups[counts == 1]))}: with only one cluster, a group's standard "
            f"errors cannot be estimated and are NaN. Use {'fewer groups, or ' * (len(groups) > 1)}cov_type='robust'."
        )
    if not is_corrected and (note := few_clusters_note(counts, groups, VERY_FEW_CLUSTERS)):
        messages.append(note)
    if messages:
        warn(" ".join(messages), InferenceWarning)
