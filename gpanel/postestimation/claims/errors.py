"""The covariance of the errors in the units' own slopes, in a form whose size is linear in the units.

    C = S·R·S + F·F'

S holds each unit's own standard error, and F its response to the error in the common coefficients and effects. R is the
correlation that comes from shared shocks. Few periods show it only roughly, so each pair's is shrunk towards the mean
r̄ of all pairs, as far as sampling error explains its departure (Ledoit and Wolf 2004).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import TINY


@dataclass(frozen=True, eq=False)
class UnitErrors:
    """R is ``mean_correlation`` + Ψ·Ψ' off its diagonal, where Ψ are the ``shocks`` as (units, spans of periods).

    ``own`` is the diagonal of S, and ``common`` is F. ``correlation_variance`` is that of R's entries.
    """

    own: Floats
    common: Floats
    shocks: Floats
    mean_correlation: float = 0.0
    correlation_variance: float = 0.0

    @classmethod
    def independent(cls, errors: Floats) -> UnitErrors:
        nothing = np.zeros((len(errors), 0))
        return cls(errors, nothing, nothing)

    def with_shocks(self, scores: Floats) -> UnitErrors:
        """``scores`` hold what each span of periods adds to each unit's error."""
        n_units, n_spans = scores.shape
        if n_units < 2 or n_spans < 3:
            return self
        series = scores / (np.linalg.norm(scores, axis=1, keepdims=True) + TINY)
        squares = series**2
        lengths = squares.sum(axis=1)
        n_pairs = n_units * (n_units - 1)
        mean = ((series.sum(axis=0) ** 2).sum() - lengths.sum()) / n_pairs
        gram = series.T @ series if n_spans < n_units else series @ series.T
        observed = ((gram**2).sum() - lengths @ lengths) / n_pairs - mean**2

        # A unit's scores sum to 0, which costs one span. Correlated series also vary less by chance.
        by_chance = ((squares.sum(axis=0) ** 2).sum() - (squares**2).sum()) / n_pairs * n_spans / (n_spans - 1)
        between_pairs = max(observed - by_chance * (1 - mean**2), 0.0)
        kept = between_pairs / (observed + TINY)
        return replace(
            self,
            shocks=np.sqrt(kept) * series,
            mean_correlation=(1 - kept) * max(mean, 0.0),
            correlation_variance=between_pairs,
        )

    @property
    def variances(self) -> Floats:
        return np.asarray(self.own**2 + (self.common**2).sum(axis=1))

    @property
    def are_independent(self) -> bool:
        return not (self.common.size or self.shocks.size)

    @property
    def shared_df(self) -> float:
        """The degrees of freedom of what the units share."""
        return float(min(self.shocks.shape[1] or np.inf, len(self.own)) - 1)

    def between(self, weights: Floats) -> Floats:
        """``weights`` (..., units) times C without its diagonal."""
        loadings = np.column_stack([np.full(len(self.own), np.sqrt(self.mean_correlation)), self.shocks])
        loadings = np.hstack([self.own[:, None] * loadings, self.common])
        return np.asarray(weights @ loadings @ loadings.T - weights * (loadings**2).sum(axis=1))

    def around(self, weights: Floats) -> Floats:
        """The variance of each error less their mean with these weights."""
        with_mean = self.variances * weights + self.between(weights)
        return np.asarray((self.variances - 2 * with_mean + weights @ with_mean).clip(0))

    def correlations(self) -> Floats:
        errors = np.sqrt(self.variances)
        identity = np.eye(len(errors))
        return np.asarray(identity + self.between(identity / errors) / errors)
