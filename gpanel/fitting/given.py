"""Carrying out ``GroupedEstimates.fit``."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from gpanel._typing import Floats
from gpanel.exceptions import ConvergenceWarning, DataError, InferenceWarning, listing, warn
from gpanel.fitting import checks
from gpanel.fitting.base import BaseFit, BaseState, Inference, numbered
from gpanel.fitting.estimators import EstimationOptions
from gpanel.fitting.group_number import GroupNumbers, default_candidates, mixture_rule, warn_of_choice
from gpanel.fitting.soft import SoftFit, fit_soft
from gpanel.intake.estimate_table import EstimateTable
from gpanel.mixture.fit import MixtureFit
from gpanel.parallel import one_blas_thread
from gpanel.regression.covariance.base import Covariance
from gpanel.tuning import ERROR_DEPENDENCE_LEVEL, LEAST_UNITS_TO_POOL, MOST_BY_DEFAULT, OUTLIER_WIDTH
from gpanel.units.given import EstimateSorting, GivenEstimates, GivenUnits

_INTERCEPTS = ("Intercept", "const")
_MOST_LISTED = 4
_FARTHEST = 1e8


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatesFit(BaseFit):
    """The mixture of a ``table`` of estimates. Its centres are the result."""

    sorting: EstimateSorting = field()
    table: EstimateTable

    @property
    def mixture(self) -> MixtureFit:
        return self.sorting.mixture

    @property
    def units(self) -> pd.Index:
        return self.table.units

    @property
    def slope_terms(self) -> list[str]:
        return list(self.table.terms)

    @property
    def names(self) -> list[str]:
        return [f"{term}[g{group}]" for group in self.groups for term in self.slope_terms]

    @property
    def params(self) -> Floats:
        return self.sorting.centres.vector


def fit_estimates(
    table: EstimateTable, n_groups: int | None, options: EstimationOptions, candidates: list[int] | None = None
) -> BaseState:
    """Any ``candidates`` are all searched in full, for a table of them."""
    _refuse_far_estimates(table)
    units = GivenUnits(GivenEstimates(table.params, table.cov, table.df), table.terms.isin(_INTERCEPTS), options.budget)
    if candidates is not None:
        numbers = GroupNumbers(candidates, mixture_rule(shows_table=True))
    elif n_groups is None:
        numbers = GroupNumbers(default_candidates(len(table.units)), mixture_rule(shows_table=False))
    else:
        numbers = GroupNumbers([n_groups])
    with one_blas_thread():
        found: SoftFit[Any] = fit_soft(units, None, numbers)
        sorting, errors = found.sorting, found.errors
        assert isinstance(sorting, EstimateSorting)
        # One group without a spread is fixed-effect meta-analysis, which needs no more than the variances given.
        is_fixed_effect = sorting.centres.n_groups == 1 and not sorting.mixture.spread.any()
        matrix = errors.model_covariance() if is_fixed_effect else errors.covariance()
    fit = EstimatesFit(
        groups=numbered(sorting.centres.n_groups),
        labels=sorting.mixture.probabilities.argmax(axis=0),
        options=options,
        inference=Inference("mixture", "", use_t=not is_fixed_effect),
        converged=found.converged,
        sorting=sorting,
        table=table,
    )
    checks.warn_of_search(fit)
    if note := dependence_note(fit):
        warn(note, InferenceWarning)
    if candidates is not None:
        warn_of_choice(found.choice, len(table.units))
    elif n_groups is None and fit.n_groups == MOST_BY_DEFAULT:
        warn(f"The BIC chose {fit.n_groups} groups, the most that it tried. Give more in n_groups.", ConvergenceWarning)
    return BaseState(fit, Covariance(matrix, errors.df), found.choice)


def _refuse_far_estimates(table: EstimateTable) -> None:
    """Beside such a value, the differences between the other units would be lost in rounding."""
    distances = np.abs(table.params - np.median(table.params, axis=0))
    usual = np.quantile(distances, OUTLIER_WIDTH, axis=0, method="lower") + np.median(table.bse, axis=0)
    if (is_far := (distances > _FARTHEST * usual).any(axis=1)).any():
        raise DataError(
            f"The estimates of {listing(table.units[is_far])} lie {_FARTHEST:,.0f} times further out than most others. "
            "If they stand for missing values or failed fits, leave those units out."
        )


def dependence_note(fit: EstimatesFit) -> str:
    """What to say if, within groups, estimates are correlated with their standard errors; or nothing.

    The centres favour precise estimates, which is then a bias. This is Begg and Mazumdar's (1994) rank test.
    """
    table = fit.table
    found = []
    for place, term in enumerate(table.terms):
        estimates, errors = table.params[:, place], table.bse[:, place]
        for group, label in enumerate(fit.groups):
            members = (fit.labels == group) & ~fit.mixture.outliers
            if members.sum() < LEAST_UNITS_TO_POOL or np.ptp(errors[members]) == 0:
                continue
            centre = fit.sorting.centres.slopes[group, place]
            misfits = (estimates - centre) / np.hypot(errors, fit.mixture.spread[place])
            pvalue = stats.kendalltau(misfits[members], errors[members]).pvalue
            if pvalue < ERROR_DEPENDENCE_LEVEL / fit.params.size:
                mean = np.average(estimates, weights=fit.probabilities[group] * ~fit.mixture.outliers)
                found.append(f"{term}[g{label}] is {centre:.4g}, and the unweighted mean {mean:.4g}")
    if not found:
        return ""
    return (
        f"The estimates are correlated with their standard errors, as rates with Wald errors are. The fit favours "
        f"precise estimates, so it is biased and its intervals are too short: {'; '.join(found[:_MOST_LISTED])}. Use a "
        "scale on which the errors do not depend on the estimates, or errors computed at the pooled estimate."
    )
