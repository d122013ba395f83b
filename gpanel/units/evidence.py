"""What a variance hands to the critical values: studentised moments and their reference distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.student import survival


@dataclass(frozen=True, eq=False)
class Evidence:
    """The test of each group for each unit.

    Attributes
    ----------
    statistics
        T(g) as (units, groups); −∞ where no moment carries evidence.
    scale, df
        ``scale * statistics`` is compared with a t distribution on ``df`` degrees of freedom.
    correlations
        R as (units, groups, G−1, G−1), or None where the critical values need none.
    uninformative
        Whether some moment of the unit has no variance.
    """

    statistics: Floats
    scale: Floats
    df: Floats
    correlations: Floats | None
    uninformative: Bools

    @classmethod
    def join(cls, parts: Sequence[Evidence]) -> Evidence:
        matrices = [part.correlations for part in parts if part.correlations is not None]
        return cls(
            np.concatenate([part.statistics for part in parts]),
            np.concatenate([part.scale for part in parts]),
            np.concatenate([part.df for part in parts]),
            np.concatenate(matrices) if matrices else None,
            np.concatenate([part.uninformative for part in parts]),
        )

    @classmethod
    def from_pairs(cls, totals: Floats, variance: Floats, df: Floats) -> Evidence:
        """From moments by unit, group and rival, each with its own ν: that of least tail probability decides.

        A variance of 0 marks a moment without evidence.
        """
        n_groups = totals.shape[1]
        real = variance > 0
        statistics = np.where(real, totals / np.sqrt(np.where(real, variance, 1.0)), -np.inf)
        decisive = statistics.argmax(axis=2)[..., None]
        # Only another ν can give a smaller statistic the smaller tail. Among equal tails the larger one decides.
        doubtful = (real & (df != np.take_along_axis(df, decisive, axis=2))).any(axis=2)
        tails = survival(statistics[doubtful], df[doubtful])
        decisive[doubtful] = np.lexsort((-statistics[doubtful], tails))[..., :1]
        chosen = np.take_along_axis(statistics, decisive, axis=2)[..., 0]
        df = np.take_along_axis(df, decisive, axis=2)[..., 0]
        return cls(chosen, np.ones_like(chosen), df, None, real.sum(axis=(1, 2)) < n_groups * (n_groups - 1))

    @classmethod
    def none(cls, n_units: int) -> Evidence:
        """For one group, which has no rival."""
        ones = np.ones((n_units, 1))
        return cls(-np.inf * ones, ones, ones, None, np.zeros(n_units, dtype=bool))

    @property
    def n_moments(self) -> int:
        """G − 1, the number of rivals of a group."""
        return self.statistics.shape[1] - 1

    def without(self, units: Bools) -> Evidence:
        """With no evidence against any group for the units marked."""
        return replace(self, statistics=np.where(units[:, None], -np.inf, self.statistics))

    def take(self, units: Ints) -> Evidence:
        correlations = None if self.correlations is None else self.correlations[units]
        return Evidence(
            self.statistics[units], self.scale[units], self.df[units], correlations, self.uninformative[units]
        )
