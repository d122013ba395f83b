"""What every kind of fit knows: its groups, its named coefficients, and their covariance."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import OptionError
from gpanel.fitting.covariances import COVARIANCES, CovarianceType
from gpanel.fitting.estimators import EstimationOptions
from gpanel.fitting.group_number import Choice
from gpanel.mixture.fit import MixtureFit
from gpanel.parallel import one_blas_thread
from gpanel.regression.covariance.base import Covariance
from gpanel.units.sorting import Sorting


@dataclass(frozen=True, eq=False)
class Inference:
    """The name of the covariance (``"none"`` if there is none), its details in words, and whether tests use t.

    ``group_clusters`` counts the clusters behind each group's slopes, if the covariance rests on clusters.
    ``shared`` are the places of regressors that all units share, if the fit chose its own clusters.
    """

    cov_type: str
    detail: str
    use_t: bool
    group_clusters: Ints | None = None
    shared: tuple[int, ...] = ()

    @property
    def kind(self) -> CovarianceType | None:
        return COVARIANCES.get(self.cov_type)

    @property
    def description(self) -> str:
        return "none" if self.kind is None else f"{self.kind.label} {self.detail}".strip()


@dataclass(frozen=True, eq=False, kw_only=True)
class BaseFit(ABC):
    """``labels`` holds each unit's position among the ``groups``.

    ``informative`` says whether a unit's data tells the groups apart at all. It is None where that is not known.
    A fit that gives each unit probabilities has their ``sorting``.
    """

    groups: pd.Index
    labels: Ints
    options: EstimationOptions
    inference: Inference
    informative: Bools | None = None
    converged: bool = True
    sorting: Sorting[Any] | None = None

    @property
    def mixture(self) -> MixtureFit | None:
        return None if self.sorting is None else self.sorting.mixture

    @property
    def is_soft(self) -> bool:
        """Whether the coefficients are those of a regression at the groups' probabilities."""
        return self.options.method == "soft"

    @property
    @abstractmethod
    def units(self) -> pd.Index: ...

    @property
    @abstractmethod
    def slope_terms(self) -> list[str]: ...

    @property
    @abstractmethod
    def names(self) -> list[str]: ...

    @property
    @abstractmethod
    def params(self) -> Floats:
        """Each group's coefficients in turn, then the common ones."""

    @property
    def shown(self) -> Bools:
        """Which rows of the covariance belong to ``params``."""
        return np.ones(len(self.names), dtype=bool)

    @property
    def rows_unlike_units(self) -> float:
        return np.inf

    @property
    def has_spread_model(self) -> bool:
        """Whether the fit has a mixture of the units' own slopes."""
        return self.mixture is not None

    @property
    def has_relative_intercept(self) -> bool:
        """Whether the first slope is an intercept whose level depends on common terms or time effects."""
        return False

    @property
    def placed_sizes(self) -> pd.Series:
        """The number of units in each group, without those that the data cannot place."""
        return pd.Series(np.bincount(self.labels[self.placed], minlength=self.n_groups), self.groups.copy())

    @property
    def n_groups(self) -> int:
        return len(self.groups)

    @property
    def probabilities(self) -> Floats:
        """As (groups, units); 0 or 1 if the fit has no mixture."""
        return np.eye(self.n_groups)[:, self.labels] if self.mixture is None else self.mixture.probabilities

    @property
    def placed(self) -> Bools:
        """The units that have a group for a reason: the data says something of it, or the user gave it."""
        if self.informative is None or self.n_groups == 1 or self.options.method == "membership":
            return np.ones(len(self.labels), dtype=bool)
        return self.informative

    def require_sorting(self, what: str) -> Sorting[Any]:
        if self.sorting is not None:
            return self.sorting
        if self.is_soft:
            raise OptionError(f"{what} needs the units' own slopes, and these units are too short to have any.")
        raise OptionError(
            f"{what} needs each unit's probabilities of the groups, and a fit by {self.options.method!r} has none. "
            "Use fit(method='soft')."
        )

    @property
    def is_borrowed(self) -> bool:
        """Whether the groups and their probabilities are another fit's."""
        return self.options.estimator.chosen_by == "results"

    def require_units(self, what: str) -> MixtureFit:
        """The mixture, which is sure to have its ``units``."""
        if (mixture := self.require_sorting(what).mixture).units is None:
            raise OptionError(f"{what} needs more than gpanel 0.2.0 saved of a mixture. Fit the model again.")
        return mixture

    def by_group(self, values: Floats) -> pd.DataFrame:
        """The group-specific entries of a vector that follows ``names``, as groups × terms."""
        terms = self.slope_terms
        table = values[: self.n_groups * len(terms)].reshape(self.n_groups, len(terms))
        return pd.DataFrame(table, index=self.groups.copy(), columns=terms, copy=True)

    def membership(self) -> pd.Series:
        return pd.Series(self.groups[self.labels], index=self.units.copy(), name="group")

    def group_sizes(self) -> pd.Series:
        return pd.Series(np.bincount(self.labels, minlength=self.n_groups), index=self.groups.copy(), name="units")


@dataclass(eq=False)
class BaseState:
    """A fit with its covariance, or how to compute that on first use; a confidence set needs none.

    ``known_distributions`` has a row for each slope, with its mean and spread over units, once those were computed.
    ``pooled_source`` is the covariance of the fit with one group, or how to compute it.
    """

    fit: BaseFit
    covariance_source: Covariance | Callable[[], Covariance]
    selection: Choice | None = None
    known_distributions: Floats | None = field(default=None, kw_only=True)
    pooled_source: Covariance | Callable[[], Covariance] | None = field(default=None, kw_only=True)

    @property
    def pooled_covariance(self) -> Covariance | None:
        if callable(self.pooled_source):
            with one_blas_thread():
                self.pooled_source = self.pooled_source()
        return self.pooled_source

    @property
    def covariance(self) -> Covariance:
        if not isinstance(self.covariance_source, Covariance):
            with one_blas_thread():
                self.covariance_source = self.covariance_source()
        return self.covariance_source

    def informs(self) -> Bools:
        """Whether each unit's data says something of each of ``fit.slope_terms``, as (units, terms)."""
        return np.ones((len(self.fit.labels), len(self.fit.slope_terms)), dtype=bool)

    # Inference, in the order of ``fit.names``

    @property
    def cov_params(self) -> Floats:
        return self.covariance.matrix[np.ix_(self.fit.shown, self.fit.shown)]

    @property
    def bse(self) -> Floats:
        return np.sqrt(np.diag(self.cov_params))

    @cached_property
    def df_params(self) -> Floats:
        """The degrees of freedom of each coefficient's t test."""
        return self.covariance.t_df(np.eye(len(self.fit.shown))[self.fit.shown])

    @property
    def tvalues(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.fit.params / self.bse

    @property
    def pvalues(self) -> Floats:
        return 2 * self._distribution().sf(np.abs(self.tvalues))

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """The lower and upper bounds at level 1 − ``alpha``."""
        margin = self._distribution().isf(alpha / 2) * self.bse
        return self.fit.params - margin, self.fit.params + margin

    def _distribution(self) -> Any:
        return stats.t(self.df_params) if self.fit.inference.use_t else stats.norm()


def numbered(n_groups: int) -> pd.Index:
    """The names of groups that a search found."""
    return pd.Index(np.arange(1, n_groups + 1), name="group")
