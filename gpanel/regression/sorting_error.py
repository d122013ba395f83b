"""What the error in a sorting's probabilities adds to the covariance of a regression at them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.linalg import TINY
from gpanel.mixture.covariance import CentreErrors
from gpanel.regression.covariance.base import Covariance

_UNSEEN = 1e-8  # a singular value of the units' standardised influences that is rounding


@dataclass(frozen=True, eq=False)
class SortingError:
    """What the error in the probabilities does to any covariance V that takes them as known.

    A unit's share in the error of the coefficients is c_i if they are known, and c_i + d_i if they are estimated. The
    regression d_i = B·c_i + r_i over units gives

        (I + B)·V·(I + B)' + Σ_i r_i·r_i'

    If V is clustered by unit, that is exactly the sandwich of both steps. For any other V, it says that the sorting
    amplifies shocks which units share as it does their own. ``amplification`` is I + B, and ``rest`` the last term.
    """

    amplification: Floats
    rest: Floats

    @classmethod
    def of(cls, known: Floats, from_sorting: Floats) -> SortingError:
        """From c and d, as (units, coefficients)."""
        if not known.size:
            return cls(np.zeros((0, 0)), np.zeros((0, 0)))
        scale = np.linalg.norm(known, axis=0) + TINY
        slopes = np.linalg.lstsq(known / scale, from_sorting, rcond=_UNSEEN)[0] / scale[:, None]
        residuals = from_sorting - known @ slopes
        return cls(np.eye(len(slopes)) + slopes.T, residuals.T @ residuals)

    def added_to(self, covariance: Covariance) -> Covariance:
        return replace(covariance, matrix=self.amplification @ covariance.matrix @ self.amplification.T + self.rest)


@dataclass(frozen=True, eq=False)
class Influences:
    """c and d of :class:`SortingError` as (units, coefficients), and the ``error`` that they make.

    One group has no such error, and no ``centres``. ``units_in_doubt`` is each group's Σ_i p_ig·(1 − p_ig).
    """

    known: Floats
    from_sorting: Floats
    units_in_doubt: Floats
    centres: CentreErrors | None

    @classmethod
    def of(cls, by_group: Floats, probabilities: Floats, informative: Bools, errors: CentreErrors | None) -> Influences:
        """From each unit's influence if it were in each group, as (coefficients, groups, units)."""
        known = np.einsum("kgi,gi->ik", by_group, probabilities)
        units_in_doubt = (probabilities * (1 - probabilities)) @ informative
        if errors is None or len(probabilities) == 1:
            return cls(known, np.zeros_like(known), units_in_doubt, None)
        from_sorting = errors.uncertainty.influence_on_expectations(by_group) if known.size else known
        return cls(known, from_sorting, units_in_doubt, errors)

    @cached_property
    def error(self) -> SortingError | None:
        if self.centres is None:
            return None
        error = SortingError.of(self.known, self.from_sorting)
        if not self.known.size:
            return error
        # Where a group's units are in doubt, its regression follows its centre, and so shares the centre's widening.
        follows = np.repeat(np.sqrt(self.units_in_doubt.clip(0, 1)), self.centres.n_slopes)
        rest = error.rest.copy()
        rest[: len(follows), : len(follows)] += self.centres.widening() * np.outer(follows, follows)
        return replace(error, rest=rest)

    @property
    def total(self) -> Floats:
        return self.known + self.from_sorting
