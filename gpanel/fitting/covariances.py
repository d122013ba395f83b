"""Covariances of the coefficients. A new one is a function and an entry in ``COVARIANCES``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from gpanel.fitting.bootstrap import Estimate, bootstrap
from gpanel.regression.covariance import sandwich
from gpanel.regression.covariance.base import Covariance, CovarianceOptions, estimable
from gpanel.regression.covariance.clustered import clustered, for_small_groups
from gpanel.regression.covariance.cr2 import cr2
from gpanel.regression.ols import LeastSquares
from gpanel.regression.soft import SoftLeastSquares


@dataclass(frozen=True)
class CovarianceType:
    """An entry of ``COVARIANCES``.

    Attributes
    ----------
    label
        Completes the summary's "Standard errors are", before the details of its options.
    keywords
        The options of ``fit`` that only it takes.
    aliases
        Other spellings of its name.
    resamples
        Whether it estimates the model again on samples of units, and so reflects misclassification.
    from_likelihood
        Whether it belongs to an estimator with a likelihood.
    few_clusters
        Whether it is meant for a handful of clusters. Such a covariance takes one clustering only.
    in_linearmodels
        The ``cov_type`` of ``PanelOLS`` that it corresponds to, if any.
    """

    label: str
    compute: Callable[[Estimate, CovarianceOptions], Covariance]
    keywords: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()
    needs_time_order: bool = False
    resamples: bool = False
    few_clusters: bool = False
    from_likelihood: bool = False
    in_linearmodels: str | None = None


def _conditional(
    compute: Callable[[LeastSquares, CovarianceOptions], Covariance],
) -> Callable[[Estimate, CovarianceOptions], Covariance]:
    """A covariance that takes the memberships as known needs only the regression at them."""
    return lambda estimate, options: compute(estimate.fit, options)


def _from_likelihood(estimate: Estimate, options: CovarianceOptions) -> Covariance:
    assert estimate.own is not None
    return estimate.own


COVARIANCES: dict[str, CovarianceType] = {
    "clustered": CovarianceType(
        "clustered", _conditional(clustered), keywords=("clusters",), aliases=("cluster",), in_linearmodels="clustered"
    ),
    "CR2": CovarianceType(
        "bias-reduced (CR2), clustered",
        _conditional(cr2),
        keywords=("clusters",),
        few_clusters=True,
        in_linearmodels="clustered",
    ),
    "robust": CovarianceType(
        "heteroskedasticity-robust", _conditional(sandwich.robust), aliases=("HC1",), in_linearmodels="robust"
    ),
    **{
        name: CovarianceType(
            f"heteroskedasticity-robust ({name})",
            _conditional(partial(sandwich.leverage_adjusted, power)),
            in_linearmodels="robust",
        )
        for name, power in (("HC0", 0), ("HC2", 1), ("HC3", 2))
    },
    "unadjusted": CovarianceType(
        "unadjusted", _conditional(sandwich.unadjusted), aliases=("nonrobust",), in_linearmodels="unadjusted"
    ),
    "kernel": CovarianceType(
        "",  # its details name it
        _conditional(sandwich.driscoll_kraay),
        keywords=("kernel", "bandwidth"),
        needs_time_order=True,
        in_linearmodels="kernel",
    ),
    "bootstrap": CovarianceType("from the bootstrap,", bootstrap, keywords=("n_boot",), resamples=True),
    "mixture": CovarianceType("from the mixture's likelihood", _from_likelihood, from_likelihood=True),
}


def covariance_of(estimate: Estimate, options: CovarianceOptions) -> Covariance:
    """The covariance that ``options`` asks for, with NaN for each coefficient that has none."""
    kind = COVARIANCES[options.cov_type]
    covariance = kind.compute(estimate, options)
    if estimate.error is not None and not kind.resamples:
        covariance = estimate.error.added_to(covariance)
        if options.clusters and options.debiased and not kind.few_clusters and estimate.reported.slopes.size:
            assert isinstance(estimate.fit, SoftLeastSquares)
            covariance = for_small_groups(covariance, estimate.fit, options.clusters)
    return covariance.masked(estimable(estimate.fit, estimate.reported, options.clusters) & covariance.has_enough_df)
