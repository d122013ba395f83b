"""What the driver asks of a model's units, and what every sorting of units leaves behind.

There are four unit models: the units' own slopes, their time paths, their likelihoods, and estimates that were given.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.mixture.covariance import CentreErrors
from gpanel.mixture.fit import MixtureFit
from gpanel.mixture.likelihood import Likelihood, Observations
from gpanel.mixture.parameters import Parameters, Shares, Spread, spread_of
from gpanel.mixture.precision_shares import shares_at
from gpanel.mixture.search import Effort
from gpanel.regression.coefficients import Coefficients
from gpanel.units.evidence import Evidence


class Posterior(Protocol):
    """A mixture at its maximum. ``probabilities`` are (groups, units), here and wherever gpanel holds an array."""

    @property
    def probabilities(self) -> Floats: ...

    @property
    def converged(self) -> bool: ...

    def renumbered(self: P, order: Ints) -> P:
        """With group ``order[g]`` as group g."""


P = TypeVar("P", bound=Posterior)
NewRows = TypeVar("NewRows")


class UnitModel(Protocol[P]):
    """The evidence on each unit, and the mixture that it goes into."""

    def search(self, n_groups: int, effort: Effort) -> Any:
        """The best maximum found with so many groups."""

    def sort(self, candidate: Any) -> P:
        """A maximum of ``search`` in full precision, with the groups in the order of their centres."""

    def errors(self, mixture: P) -> CentreErrors:
        """Those of the mixture's centres, on the user's scale."""

    def conclude(self, mixture: P, errors: CentreErrors) -> Sorting[Any]:
        """What is kept of the mixture, with all that the set must allow for."""


class Classified(NamedTuple):
    """Each unit's probabilities, and whether no group describes it."""

    probabilities: Floats
    outliers: Bools


@dataclass(frozen=True, eq=False)
class Sorting(ABC, Generic[NewRows]):
    """A finished sorting, as a saved file holds it. ``centres`` are the mixture's, on the user's scale."""

    needs_rows: ClassVar[bool] = False

    mixture: MixtureFit
    centres: Coefficients

    @abstractmethod
    def evidence(self, rows: Any) -> Evidence:
        """Each unit's test of each of several groups. Only a sorting that ``needs_rows`` is given ``TestedRows``."""

    @abstractmethod
    def classify(self, rows: NewRows) -> Classified:
        """The probabilities of the fit's units and then of new ones, with the groups held as they were fitted.

        ``rows`` hold both. A short series does not show its own noise well, so it borrows from all the others.
        """

    def _at_fitted_groups(self, data: Observations, centres: Floats, scale: Floats, z: Floats | None) -> Classified:
        """Classify ``data``, whose slopes are the user's times ``scale``, at ``centres`` in its coordinates.

        ``z`` holds the units' log precisions, standardised as the fit's were.
        """
        mixture = self.mixture
        sizes = mixture.spread * scale
        spread = spread_of(mixture.spread_correlation * np.outer(sizes, sizes))
        own_variances = None
        if mixture.group_spreads is not None:
            spread, own_variances = Spread(np.zeros(len(scale))), (mixture.group_spreads * scale) ** 2
        shares = Shares.constant(mixture.shares)
        if mixture.units is not None and mixture.units.shares.vary and z is not None:
            shares = shares_at(mixture.units.logits, z)
        likelihood = Likelihood(data, Parameters(centres, spread, np.zeros(0), shares, own_variances))
        return Classified(likelihood.probabilities, likelihood.outliers)
