"""The second step of ``method="soft"``: the user's own regression at the mixture's probabilities, and its errors.

If p_ig is the posterior, then E[p_ig·f] = π_g·E[f | g] for any function f of the unit's data. So this step may use any
valid moment, while the sorting uses a working likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.estimation.estimators import EstimationOptions
from gpanel.estimation.mixture_regression import MixtureErrors
from gpanel.estimation.path_sorting import BY_PATHS, PathEvidence, SortedPaths
from gpanel.linalg import TINY
from gpanel.linear.coefficients import Coefficients
from gpanel.linear.covariance.base import Covariance
from gpanel.linear.jackknife import jackknife
from gpanel.linear.lag_correction import correct_for_lags
from gpanel.linear.products import Products
from gpanel.linear.soft import SoftFit, with_mean_paths
from gpanel.panel.dynamics import Dynamics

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

    def with_rivals(self, widening: Floats, units_in_doubt: Floats) -> SortingError:
        """Where a group's units are in doubt, its regression follows its centre, and so shares the centre's rivals.

        ``widening`` is the covariance that those add to the groups' slopes.
        """
        follows = np.repeat(np.sqrt(units_in_doubt.clip(0, 1)), len(widening) // len(units_in_doubt))
        rest = self.rest.copy()
        rest[: len(widening), : len(widening)] += widening * np.outer(follows, follows)
        return replace(self, rest=rest)

    def added_to(self, covariance: Covariance) -> Covariance:
        return replace(covariance, matrix=self.amplification @ covariance.matrix @ self.amplification.T + self.rest)


@dataclass(frozen=True, eq=False)
class Sorting:
    """What the first step leaves besides its probabilities. The set rests on it.

    Attributes
    ----------
    centres
        The coefficients that ``method="mixture"`` would report on these weighted data.
    weighting, rho, unit_weights
        How the data was weighted for this step.
    autocorrelation
        That of the residuals of the units' own regressions on these data.
    error
        None with one group.
    evidence
        What the set needs, if several groups were sorted by their time paths.
    """

    centres: Coefficients
    weighting: str
    rho: float
    unit_weights: Floats | None
    autocorrelation: float
    error: SortingError | None
    evidence: PathEvidence | None = None

    @property
    def is_by_paths(self) -> bool:
        return self.weighting == BY_PATHS


@dataclass(frozen=True, eq=False)
class LagRoots:
    """For each group: whether the corrected equations have a root, and the outcome's persistence at the estimates."""

    solved: Bools
    largest_root: Floats


@dataclass(frozen=True, eq=False)
class SecondStep:
    """The regression before and after any correction for lagged outcomes, and the coefficients to report."""

    uncorrected: SoftFit
    fit: SoftFit
    reported: Coefficients
    lag_roots: LagRoots | None = None
    _influences: list[tuple[Floats, Floats]] = field(default_factory=list)

    @classmethod
    def run(cls, products: Products, probabilities: Floats, options: EstimationOptions) -> SecondStep:
        """``probabilities`` are (groups, units)."""
        regression = options.regression
        panel = products.panel
        plain = regression.fit_softly(products, probabilities)
        if options.jackknife:
            vector = jackknife(plain, lambda half, units: regression.fit_softly(half, probabilities[:, units]))
            return cls(plain, plain, with_mean_paths(panel, probabilities, plain.coefficients.with_vector(vector)))
        can_correct = options.corrects_lags and regression.exogenous and panel.effects.entity
        if not can_correct or (dynamics := Dynamics.of(panel, products.basis.kept)) is None:
            return cls(plain, plain, plain.coefficients)
        corrected, solved, largest_root = correct_for_lags(plain, dynamics)
        return cls(plain, corrected, corrected.coefficients, LagRoots(solved, largest_root))

    def influence(self, errors: MixtureErrors | SortedPaths) -> tuple[Floats, Floats]:
        """c and d of :class:`SortingError`. They are kept, since both the check and the covariance need them."""
        if not self._influences:
            by_group = self.fit.group_influences()
            known = np.einsum("kgi,gi->ik", by_group, self.fit.probabilities)
            is_certain = len(self.fit.probabilities) == 1 or not known.size
            self._influences.append((known, 0 * known if is_certain else errors.influence_on_expectations(by_group)))
        return self._influences[0]

    def sorting_error(self, errors: MixtureErrors | SortedPaths) -> SortingError | None:
        if len(self.fit.probabilities) == 1:
            return None
        error = SortingError.of(*self.influence(errors))
        if isinstance(errors, SortedPaths):
            return error
        probabilities = self.fit.probabilities * self.fit.products.informative
        units_in_doubt = (probabilities * (1 - probabilities)).sum(axis=1)
        return error.with_rivals(errors.beyond_local(self.reported.slopes.size), units_in_doubt)
