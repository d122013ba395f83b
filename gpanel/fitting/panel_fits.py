"""What a fit found, as plain data without the rows."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats
from gpanel.fitting.base import BaseFit
from gpanel.fitting.departure import Departure
from gpanel.fitting.estimators import EstimationOptions
from gpanel.grouping.classo import PenalisedFit
from gpanel.grouping.kmeans.driver import SearchReport
from gpanel.intake.metadata import ModelMetadata
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.glm.correction import Correction
from gpanel.regression.soft_step import LagRoots, PathErrors
from gpanel.regression.sorting_error import SortingError
from gpanel.units.likelihoods.model import LikelihoodSorting
from gpanel.units.paths.model import PathSorting
from gpanel.units.slopes.model import SlopeSorting
from gpanel.units.slopes.weighting import WEIGHTINGS


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelFit(BaseFit):
    """The groups and coefficients of any model of a panel.

    Attributes
    ----------
    coefficients, uncorrected
        The coefficients to report, and those before any bias correction.
    kept
        Whether each regressor stayed in the model.
    seen
        Whether each time effect has any observation behind it.
    pooled
        The coefficients with one group and no correction. A file of format 2 or earlier has none.
    """

    metadata: ModelMetadata
    coefficients: Coefficients
    uncorrected: Coefficients
    kept: Bools
    seen: Bools | None
    n_parameters: int
    pooled: Floats | None = None

    @property
    @abstractmethod
    def is_corrected(self) -> bool:
        """Whether a bias was removed from the coefficients."""

    @property
    def units(self) -> pd.Index:
        return self.metadata.units

    @property
    def rows_unlike_units(self) -> float:
        return self.metadata.rows_unlike_units

    @property
    def has_spread_model(self) -> bool:
        return self.mixture is not None and not self.metadata.effects.group_specific

    @property
    def has_relative_intercept(self) -> bool:
        columns = self.metadata.columns
        return columns.has_group_intercept and bool(columns.n_common or self.metadata.effects.time)

    @cached_property
    def shown(self) -> Bools:
        """The entries of ``Coefficients.vector`` whose regressor stayed."""
        return self.kept[self.metadata.columns.terms(self.n_groups)]

    @cached_property
    def names(self) -> list[str]:
        """The names of the coefficients that are ``shown``."""
        return vector_names(self.metadata, self.groups)[self.shown].tolist()

    @property
    def params(self) -> Floats:
        return self.coefficients.vector[self.shown]

    @property
    def undetermined(self) -> list[str]:
        """The names of the coefficients that the data does not determine."""
        return [name for name, value in zip(self.names, self.params, strict=True) if np.isnan(value)]

    @property
    def slope_terms(self) -> list[str]:
        x = self.metadata.columns.x
        return [name for name, kept in zip(self.metadata.regressors[x], self.kept[x], strict=True) if kept]

    @property
    def df_resid(self) -> int:
        return self.metadata.n_rows - self.n_parameters

    def absorbed_effects(self) -> dict[str, pd.Series]:
        """The effects of each absorbed term, by its name."""
        terms = self.metadata.absorbed
        if not terms or self.coefficients.paths is None:
            return {}
        values = np.split(self.coefficients.paths[0], np.cumsum([len(term) for term in terms])[:-1])
        indexes = [term.copy() if term.nlevels > 1 else term.get_level_values(0) for term in terms]
        return {
            ":".join(map(str, index.names)): pd.Series(effects, index, name="effect", copy=True)
            for index, effects in zip(indexes, values, strict=True)
        }

    def time_effects(self) -> pd.Series | pd.DataFrame | None:
        """The path, or each group's, over the periods that have rows."""
        if self.seen is None or self.coefficients.paths is None:
            return None
        if self.metadata.absorbed:
            return self.absorbed_effects().get(str(self.metadata.calendar.labels.name))
        if self.metadata.effects.group_specific:
            return self.by_period(self.coefficients.paths)
        used = self.seen[0]
        return pd.Series(self.coefficients.paths[0, used], index=self.metadata.calendar.labels[used], name="effect")

    def by_period(self, values: Floats) -> pd.DataFrame:
        """Values (groups, periods) of the groups' paths, as periods × groups; NaN where a group has no row."""
        assert self.seen is not None
        used = self.seen.any(axis=0)
        table = np.where(self.seen, values, np.nan)[:, used].T
        return pd.DataFrame(table, index=self.metadata.calendar.labels[used], columns=self.groups.copy())


class Tested(NamedTuple):
    """The coefficients that a linear fit's set tests, and how the rows were weighted and whitened for them."""

    coefficients: Coefficients
    unit_weights: Floats | None
    rho: float
    whitens: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearFit(PanelFit):
    """A linear model's fit, and how it was found.

    Attributes
    ----------
    reassigned
        Whether the units were moved to their best groups after the estimation.
    unit_weights, rho
        The weights that the regression gave the units, and the autocorrelation that it whitened the rows for.
    first_stage
        With instruments, the classical and the clustered F, as (groups, endogenous regressors, 2).
    penalty_path
        The Classifier-Lasso's penalties and the SSR at each, as two rows.
    sorting_error
        What the error in the probabilities adds to any covariance of the soft estimator.
    whitening_departed
        Whether its sorting was done again in levels, since whitening changed the slopes.
    lag_roots
        Set if the coefficients are corrected for the bias of a lagged outcome by its formula.
    path_errors
        Those of the groups' time paths, after the soft estimator.
    departure
        How a weighted fit, or a sorting, compares with least squares at the same groups.
    """

    sorting: SlopeSorting | PathSorting | None = None
    reassigned: bool = False
    unit_weights: Floats | None = None
    rho: float = 0.0
    first_stage: Floats | None = None
    search: SearchReport | None = None
    penalised: PenalisedFit | None = None
    penalty_path: Floats | None = None
    sorting_error: SortingError | None = None
    whitening_departed: bool = False
    lag_roots: LagRoots | None = None
    path_errors: PathErrors | None = None
    departure: Departure | None = None

    @property
    def is_corrected(self) -> bool:
        return self.options.jackknife or self.lag_roots is not None

    @property
    def tested(self) -> Tested:
        """After a sorting by slopes the set tests its centres, and otherwise the regression before any correction."""
        sorting = self.sorting
        if isinstance(sorting, SlopeSorting):
            return Tested(sorting.centres, sorting.unit_weights, sorting.rho, WEIGHTINGS[sorting.weighting].whitens)
        return Tested(self.uncorrected, self.unit_weights, self.rho, self.options.weighting_type.whitens)

    @property
    def repeated_options(self) -> EstimationOptions:
        """Those that repeat the fit on a sample of its units. The Classifier-Lasso keeps the penalty that it chose."""
        return self.options if self.penalised is None else replace(self.options, penalties=(self.penalised.penalty,))

    @property
    def is_instrumented(self) -> bool:
        """Whether an endogenous term stayed in the model."""
        return bool(self.kept[list(self.metadata.endogenous)].any())

    def first_stage_table(self) -> pd.DataFrame | None:
        if self.first_stage is None:
            return None
        endogenous = np.array(self.metadata.endogenous)
        kept = self.kept[endogenous]
        terms = [self.metadata.regressors[place] for place in endogenous[kept]]
        index = pd.MultiIndex.from_product([self.groups, terms], names=["group", "term"])
        return pd.DataFrame(self.first_stage[:, kept].reshape(-1, 2), index, ["F", "F_clustered"], copy=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class GLMFit(PanelFit):
    """A binary or count model's fit, on the scale of the index. The rows that count are those no effect fits exactly.

    Attributes
    ----------
    n_lags
        The lags in the correction of the bias; None if there was no correction.
    correction
        How it was made.
    n_rows, n_entities
        The numbers that count.
    log_likelihood, deviance
        Of those rows, at the uncorrected coefficients and with each unit in its most probable group.
    """

    sorting: LikelihoodSorting | None = None
    family: str
    n_lags: int | None
    correction: Correction | None
    n_rows: int
    n_entities: int
    log_likelihood: float
    deviance: float
    entity_effects: Floats

    @property
    def is_corrected(self) -> bool:
        return self.n_lags is not None

    @property
    def df_resid(self) -> int:
        return self.n_rows - self.n_parameters


def vector_names(metadata: ModelMetadata, groups: pd.Index, names: list[str] | None = None) -> np.ndarray:
    """The name of each entry of ``Coefficients.vector``, from the regressors' own ``names`` or others."""
    names = names or metadata.regressors
    own = [f"{name}[g{group}]" for group in groups for name in names[metadata.columns.x]]
    return np.array(own + names[metadata.columns.w], dtype=object)
