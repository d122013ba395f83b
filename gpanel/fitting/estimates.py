"""Carrying out ``GroupedEstimates.fit``."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gpanel._typing import Floats
from gpanel.estimation.estimators import EstimationOptions
from gpanel.exceptions import ConvergenceWarning, warn
from gpanel.fitting import checks
from gpanel.fitting.base import BaseFit, BaseState, Inference, SelectionTable, numbered
from gpanel.fitting.group_number import MOST_BY_DEFAULT, default_candidates, likelihood_table
from gpanel.intake.estimates import EstimateTable
from gpanel.linear.covariance.base import Covariance
from gpanel.mixture.covariance import FirstStep
from gpanel.mixture.estimates import NORMAL_DF, UnitEstimates
from gpanel.mixture.fit import Maxima, MixtureFit, contending_bics
from gpanel.parallel import one_blas_thread

_INTERCEPTS = ("Intercept", "const")


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatesFit(BaseFit):
    """The mixture of a ``table`` of estimates, with its ``centres`` as (groups, p)."""

    mixture: MixtureFit = field()
    table: EstimateTable
    centres: Floats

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
        return self.centres.flatten()


class ScaledEstimates:
    """The estimates as the mixture takes them: less their median, and in typical standard errors."""

    def __init__(self, table: EstimateTable) -> None:
        self.origin = np.median(table.params, axis=0)
        self.scale = 1 / np.median(table.bse, axis=0)
        cov = (table.cov + table.cov.swapaxes(1, 2)) / 2 * np.outer(self.scale, self.scale)
        roots = np.linalg.inv(np.linalg.cholesky(cov))
        z_scores = np.einsum("iab,ib->ia", roots, self.scaled(table.params))
        self.units = UnitEstimates.independent(roots, z_scores, np.minimum(table.df, NORMAL_DF))

    def scaled(self, params: Floats) -> Floats:
        return np.asarray((params - self.origin) * self.scale)


def fit_estimates(table: EstimateTable, n_groups: int | None, options: EstimationOptions) -> BaseState:
    data = ScaledEstimates(table)
    counts = default_candidates(len(table.units)) if n_groups is None else [n_groups]
    with one_blas_thread():
        candidates = [options.maxima(data.units, count) for count in counts]
        state = _finish(table, data, candidates[contending_bics(candidates).argmin()], options)
    checks.warn_of_search(state.fit)
    if n_groups is not None:
        return state
    if state.fit.n_groups == MOST_BY_DEFAULT:
        warn(f"The BIC chose {counts[-1]} groups, the most that it tried. Give more in n_groups.", ConvergenceWarning)
    return replace(state, selection=SelectionTable("bic", likelihood_table(counts, candidates)))


def _finish(table: EstimateTable, data: ScaledEstimates, maxima: Maxima, options: EstimationOptions) -> BaseState:
    # Standard errors are often a function of their estimates. Shares that followed them would count those twice.
    optimum = maxima.refined(data.units, options.max_iter, None)
    keys = np.argsort(table.terms.isin(_INTERCEPTS), kind="stable")
    optimum = optimum.reordered(np.lexsort(optimum.at.centres.T[keys[::-1]]))
    centres = optimum.at.centres
    no_first_step = FirstStep.none(len(table.units))
    mixture, uncertainty = maxima.conclude(optimum.likelihood, no_first_step, data.scale)

    to_user = np.diag(np.tile(1 / data.scale, len(centres)))
    # One group without a spread is fixed-effect meta-analysis, which needs no more than the variances given.
    is_fixed_effect = len(centres) == 1 and not mixture.spread.any()
    if is_fixed_effect:
        matrix = to_user @ uncertainty.inverse_information[: centres.size, : centres.size] @ to_user
    else:
        matrix = uncertainty.of(to_user, np.zeros((centres.size, 0)))
    fit = EstimatesFit(
        groups=numbered(len(centres)),
        labels=mixture.probabilities.argmax(axis=1),
        options=options,
        inference=Inference("mixture", "", use_t=not is_fixed_effect),
        converged=optimum.converged,
        mixture=mixture.with_user_scale(np.diag(1 / data.scale), data.origin),
        table=table,
        centres=data.origin + centres / data.scale,
    )
    return BaseState(fit, Covariance(matrix, maxima.df))
