"""The two-step procedure of Dzemski and Okui, "Confidence Set for Group Membership", section 5.3.

A unit is easy to classify if it passes both moment selection and hypothesis selection. The level is then shared
among the other units alone. Every unit must be in its group of least squared loss, which is equation (11).
"""

from __future__ import annotations

import numpy as np

from gpanel._typing import Bools, Ints
from gpanel.membership.paper.moments import FitToTest, Moments
from gpanel.membership.paper.variances import studentise, t_reference
from gpanel.membership.tails.critical_values import BonferroniTails
from gpanel.panel.kernels import LagWeights
from gpanel.student import upper_quantile


def moment_selection(fit: FitToTest, lags: LagWeights, beta: float) -> Bools:
    """Step 1: whether each unit's M(ĝ) has a member, an h with Dᵁ(ĝ,h) > −2·c_SNS at level β.

    No other group needs a test: ĝ has the least loss, so it is in M(g) for each of them.
    """
    tail = beta / fit.panel.n_units / (fit.n_groups - 1)
    return np.concatenate(fit.map_blocks(lambda moments, labels: _has_close_rival(moments, labels, lags, tail)))


def _has_close_rival(moments: Moments, labels: Ints, lags: LagWeights, tail: float) -> Bools:
    residual, contrasts = moments.against_own(labels)
    loss_gaps = contrasts * (2 * residual - contrasts)  # dᵁ = u(ĝ)² − u(h)², since u(h) = u(ĝ) − z
    statistics, _ = studentise(moments, loss_gaps, moments.squares.max(axis=0), lags)
    df = t_reference(moments)
    critical = np.sqrt((df + 1) / df) * upper_quantile(tail, df)
    close = np.isinf(statistics) | (statistics > -2 * critical[:, None])
    close[np.arange(len(labels)), labels] = False
    return np.asarray(close.any(axis=1))


def hypothesis_selection(tails: BonferroniTails, own: Bools, has_close_rival: Bools, level: float) -> tuple[Bools, int]:
    """Step 2: the sets at ``level`` = α − 2β, and N̂. ``own`` marks each unit's estimated group."""
    # Step 2.A starts from full sets, so every unit counts.
    n_tested = len(own)
    while True:
        # Step 2.C: test every group, with the level shared among N̂ units.
        contains = own | tails.at_least(level / n_tested) if n_tested else own
        # Step 2.B: count the units that are not easy to classify.
        remaining = int((has_close_rival | (contains.sum(axis=1) > 1)).sum())
        # Step 2.D: the sets depend on N̂ alone, so they stand once it does.
        if remaining >= n_tested:
            return contains, n_tested
        n_tested = remaining
