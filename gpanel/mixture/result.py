"""What a fitted mixture leaves behind, on the user's scale."""

from __future__ import annotations

from dataclasses import dataclass, replace

from gpanel._typing import Floats, Ints
from gpanel.units.summaries import NoiseModel, UnitSlopes


@dataclass(frozen=True, eq=False)
class Allowance:
    """What the confidence set allows for besides a unit's own noise, for the slopes that were kept.

    Attributes
    ----------
    spread_variance
        The diagonal of Σ, raised by its own error.
    slope_error
        S_g, as (groups, p, p).
    """

    spread_variance: Floats
    slope_error: Floats


@dataclass(frozen=True, eq=False)
class MixtureFit:
    """The mixture's estimates besides the coefficients.

    Attributes
    ----------
    probabilities, shares
        Each unit's posterior probabilities as (units, groups), and π.
    spread
        The roots of the diagonal of Σ, for the slopes that were kept; all 0 if the BIC preferred that.
    log_likelihood, n_parameters, bic
        Of the units' own slopes, with one observation for each unit.
    measured
        The units' summaries and the noise model behind them, which save the default set a pass over the rows. They are
        not stored in files.
    """

    probabilities: Floats
    shares: Floats
    spread: Floats
    log_likelihood: float
    n_parameters: int
    bic: float
    allowance: Allowance
    measured: tuple[UnitSlopes, NoiseModel] | None = None

    def renumbered(self, order: Ints) -> MixtureFit:
        allowance = replace(self.allowance, slope_error=self.allowance.slope_error[order])
        probabilities = self.probabilities[:, order]
        return replace(self, probabilities=probabilities, shares=self.shares[order], allowance=allowance, measured=None)
