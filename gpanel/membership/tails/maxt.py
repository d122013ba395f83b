"""The maximum of a multivariate t: tail probabilities and quantiles, deterministic and vectorised.

This is the distribution behind the critical values of section 3.4 of [1]_, with d = G − 1 coordinates.
Throughout, ``c`` and ``df`` (ν) are (matrices,), and ``corr`` (R) is (matrices, d, d) and may be singular.

References
----------
.. [1] Dzemski, A. and Okui, R. "Confidence Set for Group Membership".
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import solve_vectors
from gpanel.membership.tails.cones import cone_tail
from gpanel.membership.tails.plackett import pair_excess, plackett_tail
from gpanel.student import survival, upper_quantile

_CHUNK_NUMBERS = 2**17  # in a working array, which then stays near the size of the processor's cache
_LEAST_CHUNK_DIMENSION = 4  # below this, quadrature nodes and not d³ set the size of the arrays
_PLACKETT_DIMENSIONS = 3  # beyond this, Plackett's identity no longer gives one-dimensional integrals

# The bounds are widened by 1%, which covers their own error and the 5e-3 of the integrated tail.
_LOWER_SLACK = 0.99
_UPPER_SLACK = 1.01
_OVERLAP_RIDGE = 0.02  # nearly equal events make the system singular; a ridge can only lower the bound
_LEAST_TAIL = 1e-308  # avoids 0/0 where P(t > c) underflows

_MAX_SECANT_STEPS = 30  # a safeguard, since the function is nearly linear
_LOG_TOLERANCE = 1e-9  # in the log of the tail, far below the error of the integration
_SLOPE_RANGE = (0.05, 2.0)  # the slope is about 1, and a noisy estimate must not throw the step


def _chunks(corr: Floats) -> Iterator[slice]:
    """Runs of matrices whose working arrays, of order d³ for each, stay small."""
    step = max(1, _CHUNK_NUMBERS // max(corr.shape[1], _LEAST_CHUNK_DIMENSION) ** 3)
    return (slice(start, start + step) for start in range(0, len(corr), step))


def _tail_function(near: Floats, df: Floats, corr: Floats) -> Callable[[Floats], Floats]:
    """P(max > c) as a function of c, by the route that suits d; most accurate for c about ``near``."""
    if corr.shape[1] == 1:
        return lambda c: survival(c, df)
    if corr.shape[1] <= _PLACKETT_DIMENSIONS:
        return lambda c: plackett_tail(c, df, corr)
    return cone_tail(near, df, corr)


def max_t_tail(c: Floats, df: Floats, corr: Floats) -> Floats:
    """P(max > c) for each of a stack of correlation matrices, which may be singular."""
    out = np.empty(len(c))
    for part in _chunks(corr):
        out[part] = _tail_function(c[part], df[part], corr[part])(c[part])
    single = survival(c, df)
    # P(t > c) ≤ P(max > c) ≤ d · P(t > c) holds exactly, whatever the error of the integration.
    return np.clip(out, single, np.minimum(corr.shape[1] * single, 1.0))


def max_t_bounds(c: Floats, df: Floats, corr: Floats) -> tuple[Floats, Floats]:
    """Lower and upper bounds on P(max > c), from bivariate tails, for d ≥ 2.

    They are wide enough to hold what :func:`max_t_tail` returns.
    """
    size = corr.shape[1]
    single = survival(c, df)
    excess = _excess_matrix(c, df, corr)

    best_pair = single + excess.max(axis=(1, 2))
    lower = np.maximum(_gallot_bound(single, excess), best_pair)
    lower = np.maximum(_LOWER_SLACK * lower, single)

    bonferroni = size * single
    upper = np.minimum(_UPPER_SLACK * _hunter_bound(single, excess), bonferroni)
    return lower, np.minimum(upper, 1.0)


def _excess_matrix(c: Floats, df: Floats, corr: Floats) -> Floats:
    """P(t_j > c and t_k ≤ c), as (matrices, d, d)."""
    first, second = np.triu_indices(corr.shape[1], 1)
    excess = np.zeros(corr.shape)
    excess[:, first, second] = pair_excess(c, df, 1 - corr[:, first, second])
    excess += excess.transpose(0, 2, 1)
    return excess


def _gallot_bound(single: Floats, excess: Floats) -> Floats:
    """Gallot's (1966) lower bound p'Q⁻¹p, with p_j = P(t_j > c) and Q_jk = P(t_j > c and t_k > c)."""
    count, size, _ = excess.shape
    both = np.maximum(single[:, None, None] - excess, 0.0)
    overlaps = both / np.maximum(single, _LEAST_TAIL)[:, None, None] + _OVERLAP_RIDGE * np.eye(size)
    return single * solve_vectors(overlaps, np.ones((count, size))).sum(axis=1)


def _hunter_bound(single: Floats, excess: Floats) -> Floats:
    """Hunter's (1976) upper bound, on the least spanning tree, which Prim's algorithm grows from coordinate 0.

    Each coordinate adds at most the chance that it exceeds c while its neighbour in the tree does not.
    """
    count, size, _ = excess.shape
    rows = np.arange(count)
    bound = single.copy()
    outside = np.ones((count, size), dtype=bool)
    outside[:, 0] = False
    cheapest_link = excess[:, 0]
    for _ in range(size - 1):
        joins = np.where(outside, cheapest_link, np.inf).argmin(axis=1)
        bound += cheapest_link[rows, joins]
        outside[rows, joins] = False
        cheapest_link = np.minimum(cheapest_link, excess[rows, joins])
    return bound


def max_t_quantile(tail: float, df: Floats, corr: Floats) -> Floats:
    """The c with P(max > c) = ``tail``, for each matrix."""
    out = np.empty(len(df))
    for part in _chunks(corr):
        out[part] = _quantile(tail, df[part], corr[part])
    return out


def _quantile(tail: float, df: Floats, corr: Floats) -> Floats:
    """Secant steps on the log of P(max > c) / P(t > c), which lies in [0, log d] and barely depends on c."""
    most = np.log(corr.shape[1])
    log_ratio = np.full(len(df), most / 2)
    c = upper_quantile(tail * np.exp(-log_ratio), df)
    tail_at = _tail_function(c, df, corr)
    error = np.log(tail_at(c) / tail)
    step = error  # exact if the ratio does not depend on c
    for _ in range(_MAX_SECANT_STEPS):
        if np.abs(error).max() < _LOG_TOLERANCE:
            break
        moved = np.clip(log_ratio + step, 0.0, most) - log_ratio
        if np.abs(moved).max() < _LOG_TOLERANCE:
            break
        log_ratio = log_ratio + moved
        c = upper_quantile(tail * np.exp(-log_ratio), df)
        previous_error = error
        error = np.log(tail_at(c) / tail)
        slope = np.divide(previous_error - error, moved, out=np.ones(len(df)), where=np.abs(moved) > _LOG_TOLERANCE)
        step = error / np.clip(slope, *_SLOPE_RANGE)
    return c
