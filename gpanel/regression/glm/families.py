"""What the solvers need of a family, as functions of the index η. A new one is a class and an entry in ``FAMILIES``.

statsmodels' families clip probabilities near 0 and 1, and have no ratio that stays accurate there. So the likelihoods
and their derivatives are written out.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from gpanel._typing import Floats

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
_LARGEST_INDEX = 300.0  # of a count, so that a step too far does not overflow


class Family(ABC):
    name: ClassVar[str]
    is_binary: ClassVar[bool] = True
    is_canonical: ClassVar[bool] = True

    @abstractmethod
    def link(self, mean: Floats) -> Floats: ...

    @abstractmethod
    def mean(self, index: Floats) -> Floats: ...

    @abstractmethod
    def density(self, index: Floats) -> Floats:
        """f, the derivative of the mean."""

    @abstractmethod
    def density_slopes(self, index: Floats) -> tuple[Floats, Floats]:
        """f'/f and f''/f."""

    @abstractmethod
    def log_likelihoods(self, y: Floats, index: Floats) -> Floats:
        """Up to a term in y alone."""

    def derivatives(self, y: Floats, index: Floats) -> tuple[Floats, Floats]:
        """The score in η, and the observed information."""
        return y - self.mean(index), self.density(index)

    def information(self, index: Floats) -> Floats:
        """The expected one."""
        return self.density(index)


class Logit(Family):
    name = "logit"

    def link(self, mean: Floats) -> Floats:
        return np.asarray(special.logit(mean))

    def mean(self, index: Floats) -> Floats:
        return np.asarray(special.expit(index))

    def density(self, index: Floats) -> Floats:
        odds = np.exp(-np.abs(index))
        return np.asarray(odds / (1 + odds) ** 2)

    def density_slopes(self, index: Floats) -> tuple[Floats, Floats]:
        return -np.tanh(index / 2), 1 - 6 * self.density(index)

    def log_likelihoods(self, y: Floats, index: Floats) -> Floats:
        return np.asarray(y * index - np.maximum(index, 0) - np.log1p(np.exp(-np.abs(index))))


class Probit(Family):
    name = "probit"
    is_canonical = False

    def link(self, mean: Floats) -> Floats:
        return np.asarray(special.ndtri(mean))

    def mean(self, index: Floats) -> Floats:
        return np.asarray(special.ndtr(index))

    def density(self, index: Floats) -> Floats:
        return np.asarray(np.exp(-(index**2) / 2 - _LOG_ROOT_TWO_PI))

    def density_slopes(self, index: Floats) -> tuple[Floats, Floats]:
        return -index, index**2 - 1

    def log_likelihoods(self, y: Floats, index: Floats) -> Floats:
        return np.asarray(special.log_ndtr((2 * y - 1) * index))

    def derivatives(self, y: Floats, index: Floats) -> tuple[Floats, Floats]:
        sign = 2 * y - 1
        scores = sign * _mills_ratio(sign * index)
        return scores, scores * (scores + index)

    def information(self, index: Floats) -> Floats:
        return _mills_ratio(index) * _mills_ratio(-index)


class Poisson(Family):
    name = "poisson"
    is_binary = False

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def mean(self, index: Floats) -> Floats:
        return np.asarray(np.exp(np.minimum(index, _LARGEST_INDEX)))

    def density(self, index: Floats) -> Floats:
        return self.mean(index)

    def density_slopes(self, index: Floats) -> tuple[Floats, Floats]:
        return np.ones_like(index), np.ones_like(index)

    def log_likelihoods(self, y: Floats, index: Floats) -> Floats:
        return y * index - self.mean(index)

    def derivatives(self, y: Floats, index: Floats) -> tuple[Floats, Floats]:
        mean = self.mean(index)
        return y - mean, mean


FAMILIES: dict[str, Family] = {family.name: family for family in (Logit(), Probit(), Poisson())}


def _mills_ratio(index: Floats) -> Floats:
    """φ/Φ."""
    return np.asarray(np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2)))
