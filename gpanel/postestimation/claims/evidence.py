"""What every claim about units rests on: the evidence on one slope in each unit that has it.

There are two kinds: estimates with standard errors, and curves of the units' likelihoods.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from gpanel._typing import Floats


class Marginal(NamedTuple):
    """The derivatives of each unit's log likelihood in m, if its slope is drawn from N(m, τ²).

    Its posterior mean is then m + τ²·score, and its posterior variance τ²·(1 − τ²·information).
    """

    scores: Floats
    information: Floats


class SpreadEstimate(NamedTuple):
    """The standard deviation τ of the true slopes, its interval, and the p-value of τ = 0."""

    estimate: float
    lower: float
    upper: float
    pvalue: float


class SlopeEvidence(ABC):
    """A ``critical`` value is always on the normal scale. Each unit turns it into its own quantile.

    Attributes
    ----------
    estimates, errors, df
        Each unit's estimate, which may be infinite, its standard error and degrees of freedom.
    anchors
        A finite value near the estimate, from which ``reach`` is measured.
    is_unbiased
        Whether the plain mean of the estimates is that of the slopes.
    """

    estimates: Floats
    errors: Floats
    df: Floats
    anchors: Floats
    is_unbiased: bool

    def __len__(self) -> int:
        return len(self.anchors)

    @abstractmethod
    def reach(self, critical: float) -> tuple[Floats, Floats]:
        """How far each interval extends below and above its anchor."""

    @abstractmethod
    def tails(self, value: float) -> Floats:
        """Each unit's p-value for the hypothesis that its slope is at most ``value``."""

    @abstractmethod
    def less_average(self) -> SlopeEvidence:
        """The evidence on each slope less the mean of all."""

    @abstractmethod
    def marginal(self, means: Floats, spread: float) -> Marginal: ...

    @abstractmethod
    def spread(self, design: Floats, alpha: float) -> SpreadEstimate:
        """Of the slopes around their regression on ``design``, as (units, columns)."""

    def middle(self) -> float:
        """A typical slope, from which a search can start."""
        return float(np.median(self.anchors))

    def correlations(self) -> Floats | None:
        """Those of the units' errors; None if they are independent."""
        return None

    def shared_covariance(self, weights: Floats) -> tuple[Floats, float]:
        """What correlated errors add to the covariance of ``weights`` @ estimates, and its degrees of freedom."""
        return np.zeros((len(weights), len(weights))), np.inf

    def least_variance(self) -> tuple[float, float]:
        """A variance that the mean slope has on other evidence, and its degrees of freedom."""
        return 0.0, np.inf

    @property
    def shared_variances(self) -> Floats:
        """The part of each squared error that all units have in common, and that ``marginal`` leaves out."""
        return np.zeros(len(self))
