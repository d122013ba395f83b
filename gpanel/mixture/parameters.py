"""A point of the mixture's likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.mixture.shares import Shares
from gpanel.mixture.spread import Spread


@dataclass(frozen=True, eq=False)
class Parameters:
    """The centres θ as (groups, p), the spread Σ, the common parameters γ, and the shares."""

    centres: Floats
    spread: Spread
    common: Floats
    shares: Shares

    @classmethod
    def at_centres(cls, centres: Floats, n_common: int) -> Parameters:
        """With no spread, γ = 0 and equal shares."""
        n_groups, p = centres.shape
        return cls(centres, Spread(np.zeros(p)), np.zeros(n_common), Shares(np.zeros((n_groups, 1))))

    @property
    def vector(self) -> Floats:
        return np.concatenate([self.centres.ravel(), self.spread.values, self.common, self.shares.logits.ravel()])

    @property
    def slices(self) -> tuple[slice, slice, slice, slice]:
        """Where the four sit in :attr:`vector`."""
        a = self.centres.size
        b = a + len(self.spread.values)
        c = b + len(self.common)
        return slice(0, a), slice(a, b), slice(b, c), slice(c, c + self.shares.logits.size)

    def free(self, free_spread: Bools) -> Bools:
        """All of :attr:`vector` but the other entries of Σ, and but the first group's logits, which fix their level."""
        _, spread, _, logits = self.slices
        free = np.ones(logits.stop, dtype=bool)
        free[spread] = free_spread
        free[logits][: self.shares.logits.shape[1]] = False
        return free

    def with_vector(self, vector: Floats) -> Parameters:
        centres, spread, common, logits = (vector[part] for part in self.slices)
        shares = Shares(logits.reshape(self.shares.logits.shape), self.shares.covariates)
        return Parameters(centres.reshape(self.centres.shape), type(self.spread)(spread), common, shares)
