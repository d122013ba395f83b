"""The recommended method, for every model: evidence on each unit, a mixture, and a regression at its probabilities.

If p_ig is the posterior, then E[p_ig·f] = π_g·E[f | g] for any function f of the unit's data. So the regression may use
any valid moment, while the sorting uses a working likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from gpanel._typing import Ints
from gpanel.fitting.group_number import Choice, GroupNumbers
from gpanel.mixture.covariance import CentreErrors
from gpanel.regression.sorting_error import Influences
from gpanel.units.sorting import Posterior, Sorting, UnitModel


class Step(Protocol):
    """A regression at the groups' probabilities."""

    @property
    def order(self) -> Ints:
        """The groups as its coefficients would number them."""

    def influences(self, errors: CentreErrors | None) -> Influences | None:
        """Each unit's share in the coefficients' error, directly and through the probabilities."""


S = TypeVar("S", bound=Step, covariant=True)


class GroupRegression(Protocol[S]):
    """OLS, 2SLS or a likelihood's score equations, with each unit counted in each group by its probability."""

    def fit(self, mixture: Any) -> S: ...


@dataclass(frozen=True, eq=False)
class SoftFit(Generic[S]):
    """What :func:`fit_soft` found. Without a regression there is no ``step``, and the centres are the result."""

    units: UnitModel[Any]
    mixture: Posterior
    errors: CentreErrors
    step: S | None
    influences: Influences | None
    choice: Choice | None

    @cached_property
    def sorting(self) -> Sorting[Any]:
        """Its allowances are dear, and a sorting that is given up or only resampled needs none."""
        return self.units.conclude(self.mixture, self.errors)

    @property
    def converged(self) -> bool:
        return self.mixture.converged


def fit_soft(units: UnitModel[Any], regression: GroupRegression[S] | None, numbers: GroupNumbers) -> SoftFit[S]:
    """Sort the units, and regress. The confidence set then inverts the tests of ``sorting.evidence()``."""
    # 1. Fit a mixture to the evidence on each unit, for each number of groups, and keep the best.
    candidate, choice = numbers.choose(units.search)
    mixture = units.sort(candidate)

    # 2. Run the user's regression at the mixture's probabilities. Its coefficients number the groups.
    step = None
    if regression is not None:
        step = regression.fit(mixture)
        order = step.order
        if (order != np.arange(len(order))).any():
            mixture = mixture.renumbered(order)
            step = regression.fit(mixture)

    # 3. Find the error in the mixture. The set allows for it, and it reaches the coefficients' standard errors.
    errors = units.errors(mixture)
    influences = None if step is None else step.influences(errors)
    return SoftFit(units, mixture, errors, step, influences, choice)
