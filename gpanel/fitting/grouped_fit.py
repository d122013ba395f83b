"""What a fit found, as plain data without the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats
from gpanel.estimation.departure import Departure
from gpanel.estimation.path_errors import PathErrors
from gpanel.estimation.soft import LagRoots, Sorting
from gpanel.fitting.base import BaseFit
from gpanel.grouping.classo import PenalisedFit
from gpanel.grouping.kmeans.driver import SearchReport
from gpanel.intake.metadata import ModelMetadata
from gpanel.linear.coefficients import Coefficients
from gpanel.units.summaries import NoiseModel, UnitSummaries


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedFit(BaseFit):
    """The groups and coefficients of a fit, and how they were found.

    Attributes
    ----------
    coefficients, uncorrected
        The coefficients to report, and those before any bias correction, which the confidence set uses.
    kept
        Whether each regressor stayed in the model.
    seen
        Whether each time effect has any observation behind it.
    reassigned
        Whether the units were moved to their best groups after the estimation.
    unit_weights, rho
        The weights that the fit gave the units, and the autocorrelation that it whitened the rows for.
    measured
        What the mixture measured of the units, which saves its set a pass over the rows. It is not saved.
    first_stage
        With instruments, the classical and the clustered F, as (groups, endogenous regressors, 2).
    penalty_path
        The Classifier-Lasso's penalties and the SSR at each, as two rows.
    sorting
        The first step of the soft estimator. ``unit_weights`` and ``rho`` are then those of its regression: none.
    whitening_departed
        Whether that step was done again in levels, since whitening changed the slopes.
    lag_roots
        Set if the coefficients are corrected for the bias of a lagged outcome by its formula.
    path_errors
        Those of the groups' time paths, after the soft estimator.
    pooled
        The coefficients of least squares with one group. A file of format 2 or earlier has none.
    departure
        How a weighted fit, or a sorting, compares with least squares at the same groups.
    """

    metadata: ModelMetadata
    coefficients: Coefficients
    uncorrected: Coefficients
    kept: Bools
    seen: Bools | None
    n_parameters: int
    reassigned: bool = False
    unit_weights: Floats | None = None
    rho: float = 0.0
    measured: tuple[UnitSummaries, NoiseModel] | None = None
    first_stage: Floats | None = None
    search: SearchReport | None = None
    penalised: PenalisedFit | None = None
    penalty_path: Floats | None = None
    sorting: Sorting | None = None
    whitening_departed: bool = False
    lag_roots: LagRoots | None = None
    path_errors: PathErrors | None = None
    pooled: Floats | None = None
    departure: Departure | None = None

    def as_sorted(self) -> GroupedFit:
        """The fit that found the groups: the soft estimator's mixture of slopes, and otherwise this one."""
        if (sorting := self.sorting) is None or sorting.is_by_paths:
            return self
        return replace(
            self,
            coefficients=sorting.centres,
            uncorrected=sorting.centres,
            options=self.options.for_sorting(sorting.weighting),
            unit_weights=sorting.unit_weights,
            rho=sorting.rho,
            sorting=None,
        )

    @property
    def units(self) -> pd.Index:
        return self.metadata.units

    @property
    def rows_unlike_units(self) -> float:
        return self.metadata.rows_unlike_units

    @property
    def has_spread_model(self) -> bool:
        return self.mixture is not None and not self.metadata.effects.group_specific

    @cached_property
    def shown(self) -> Bools:
        """The entries of ``Coefficients.vector`` whose regressor stayed."""
        return self.kept[self.metadata.columns.terms(self.n_groups)]

    @cached_property
    def names(self) -> list[str]:
        """The names of those entries."""
        return vector_names(self.metadata, self.groups)[self.shown].tolist()

    @property
    def params(self) -> Floats:
        """Their values."""
        return self.coefficients.vector[self.shown]

    @property
    def undetermined(self) -> list[str]:
        """Those of them that the data does not determine."""
        return [name for name, value in zip(self.names, self.params, strict=True) if np.isnan(value)]

    @property
    def slope_terms(self) -> list[str]:
        x = self.metadata.columns.x
        return [name for name, kept in zip(self.metadata.regressors[x], self.kept[x], strict=True) if kept]

    @property
    def is_instrumented(self) -> bool:
        """Whether an endogenous term stayed in the model."""
        return bool(self.kept[list(self.metadata.endogenous)].any())

    @property
    def df_resid(self) -> int:
        return self.metadata.n_rows - self.n_parameters

    def first_stage_table(self) -> pd.DataFrame | None:
        if self.first_stage is None:
            return None
        endogenous = np.array(self.metadata.endogenous)
        kept = self.kept[endogenous]
        terms = [self.metadata.regressors[place] for place in endogenous[kept]]
        index = pd.MultiIndex.from_product([self.groups, terms], names=["group", "term"])
        return pd.DataFrame(self.first_stage[:, kept].reshape(-1, 2), index, ["F", "F_clustered"], copy=True)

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


def vector_names(metadata: ModelMetadata, groups: pd.Index, names: list[str] | None = None) -> np.ndarray:
    """The name of each entry of ``Coefficients.vector``, from the regressors' own ``names`` or others."""
    names = names or metadata.regressors
    own = [f"{name}[g{group}]" for group in groups for name in names[metadata.columns.x]]
    return np.array(own + names[metadata.columns.w], dtype=object)
