"""From statistics to tail probabilities q(g) and critical values.

A new kind is a subclass of :class:`BonferroniTails` and an entry in ``CRITICAL_VALUES``. Sections are those of
Dzemski and Okui, "Confidence Set for Group Membership".
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.membership.tails.maxt import max_t_bounds, max_t_quantile, max_t_tail
from gpanel.student import survival, upper_quantile
from gpanel.units.evidence import Evidence

_CHEAP_INTEGRALS = 3  # up to so many moments, an integral costs no more than bounds on it


class BonferroniTails:
    """The SNS critical values of section 5.1: q(g) = min(1, (G−1) · P(t_ν > c))."""

    label: ClassVar[str] = "SNS"
    needs_correlations: ClassVar[bool] = False

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self._level = evidence.statistics * evidence.scale
        self._single = survival(self._level, evidence.df)
        self._upper = np.minimum(max(evidence.n_moments, 1) * self._single, 1.0)

    def values(self) -> Floats:
        """q(g), as (units, groups)."""
        return self._upper.copy()

    def at_least(self, tail: float) -> Bools:
        """Whether q(g) ≥ ``tail``."""
        return self._upper >= tail

    def largest(self, among: Bools, cap: float) -> Floats:
        """Each unit's largest q(g) among the groups marked, or ``cap`` if that is less."""
        return np.minimum(np.where(among, self._upper, 0.0).max(axis=1), cap)

    def critical_values(self, tail: float) -> Floats:
        """The T(g) at which q(g) equals ``tail``; infinite where there is no test."""
        tested = np.isfinite(self.evidence.statistics)
        out = np.full(tested.shape, np.inf)
        if tested.any():
            out[tested] = self._quantiles(tail, tested)
        return out / self.evidence.scale

    def _quantiles(self, tail: float, tested: Bools) -> Floats:
        return upper_quantile(tail / self.evidence.n_moments, self.evidence.df[tested])


class MaxTTails(BonferroniTails):
    """The MVT critical values of section 3.4: q(g) = P(the maximum of a multivariate t exceeds c).

    Each q(g) starts as the bounds P(t > c) ≤ q ≤ (G−1)·P(t > c), and is integrated only if it must be.
    """

    label = "MVT"
    needs_correlations = True

    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        assert evidence.correlations is not None
        self._correlations = evidence.correlations
        self._lower = self._single
        self._exact = self._lower == self._upper
        self._narrowed = self._exact | (evidence.n_moments <= _CHEAP_INTEGRALS)

    def values(self) -> Floats:
        self._integrate(np.ones_like(self._exact))
        return super().values()

    def at_least(self, tail: float) -> Bools:
        self._narrow((self._lower < tail) & (self._upper >= tail))
        self._integrate((self._lower < tail) & (self._upper >= tail))
        return self._lower >= tail

    def largest(self, among: Bools, cap: float) -> Floats:
        self._narrow(self._contenders(among, cap, least=2))
        # The likeliest maximum comes first, and often rules out the others. The upper bound is the tighter.
        leader = np.where(among, self._lower + 2 * self._upper, -1.0).argmax(axis=1)
        self._integrate(self._contenders(among, cap) & (np.arange(among.shape[1]) == leader[:, None]))
        self._integrate(self._contenders(among, cap))
        return np.minimum(np.where(among, self._lower, 0.0).max(axis=1), cap)

    def _quantiles(self, tail: float, tested: Bools) -> Floats:
        return max_t_quantile(tail, self.evidence.df[tested], self._correlations[tested])

    def _contenders(self, among: Bools, cap: float, least: int = 1) -> Bools:
        """The groups whose q(g) could be a unit's largest, for units with at least ``least`` of them."""
        best = np.where(among, self._lower, 0.0).max(axis=1, keepdims=True)
        undecided = among & (self._upper >= best) & (best < cap)
        return undecided & (undecided.sum(axis=1, keepdims=True) >= least)

    def _narrow(self, wanted: Bools) -> None:
        """In many dimensions, tighten the bounds from pairs of coordinates, at a fraction of the integral's cost."""
        todo = wanted & ~self._narrowed & ~self._exact
        if todo.any():
            bounds = max_t_bounds(self._level[todo], self.evidence.df[todo], self._correlations[todo])
            self._lower[todo], self._upper[todo] = bounds
            self._narrowed[todo] = True

    def _integrate(self, wanted: Bools) -> None:
        todo = wanted & ~self._exact
        if todo.any():
            values = max_t_tail(self._level[todo], self.evidence.df[todo], self._correlations[todo])
            self._lower[todo] = self._upper[todo] = values
            self._exact[todo] = True


CRITICAL_VALUES: dict[str, type[BonferroniTails]] = {"mvt": MaxTTails, "sns": BonferroniTails}
