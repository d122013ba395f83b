"""The tail of the maximum of a bivariate or trivariate t, by Plackett's identity.

The identity, in the form that [1]_ gives for the t, is the derivative of the probability in a correlation.
Along the line from the all-ones matrix to R, the tail grows from P(t > c) by one positive integral
for each pair of coordinates. Nothing is subtracted, so the result is accurate in relative terms
however small it is. With δ = 1 − ρ for the pair, the variable of integration a runs from 0 to
√(δ/(2 − δ)), and the integrand is

    (1 + c²(1 + a²)/ν)^(−ν/2) / (π(1 + a²)) · P(the third coordinate is below c, given the pair at c).

References
----------
.. [1] Genz, A. (2004). "Numerical computation of rectangular bivariate and trivariate normal and t
   probabilities". Statistics and Computing 14.
"""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats
from gpanel.student import rough_cdf, survival

Rule = tuple[Floats, Floats]  # nodes and weights

_CHUNK = 12_800  # nodes at a time, which keeps them in the processor's cache
_NEGLIGIBLE_LOG = 25  # the integral stops where its integrand has fallen by e⁻²⁵, far below the rule's error
_LEAST_DIVISOR = 1e-300  # for δ or 2 − δ, which vanish at correlations of ±1
_LEAST_SQUARED_C = 1e-100  # keeps ν/c² finite at c = 0
_DETERMINANT_ROUNDING = 1e-15  # relative to (Σδ)², a smaller determinant is rounding, and so may be its numerator
_LEAST_DETERMINANT = 1e-200  # avoids 0/0 when all correlations are 1


def _rule(count: int) -> Rule:
    """Nodes and weights on (0, 1), crowded at both ends, where a singular R makes the integrand turn sharply."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    u = (nodes + 1) / 2
    # Gauss-Legendre after substituting 3u² − 2u³, whose derivative 6u(1 − u) vanishes at both ends.
    return u * u * (3 - 2 * u), 3 * u * (1 - u) * weights


_FINE = _rule(32)  # for tails, to a relative 1e-5
_COARSE = _rule(12)  # for bounds, which need 3 digits


def plackett_tail(c: Floats, df: Floats, corr: Floats) -> Floats:
    """P(max > c), for ``c`` and ``df`` (matrices,) and ``corr`` (matrices, d, d) with d of 2 or 3."""
    size = corr.shape[1]
    first, second = np.triu_indices(size, 1)
    gaps = 1 - corr[:, first, second]
    return survival(c, df) + _integrals(c, df, gaps, _FINE, trivariate=size == 3).sum(axis=1)


def pair_excess(c: Floats, df: Floats, gaps: Floats) -> Floats:
    """P(one coordinate exceeds c and the other does not) for each δ in ``gaps`` (matrices, pairs), to 3 digits."""
    return _integrals(c, df, gaps, _COARSE, trivariate=False)


def _integrals(c: Floats, df: Floats, gaps: Floats, rule: Rule, trivariate: bool) -> Floats:
    """The integral of each pair, as (matrices, pairs)."""
    nodes_per_matrix = gaps.shape[1] * len(rule[0])
    step = max(1, _CHUNK // nodes_per_matrix)
    out = np.empty(gaps.shape)
    for start in range(0, len(c), step):
        part = slice(start, start + step)
        gap = np.clip(gaps[part, :, None], 0.0, 2.0)
        out[part] = _quadrature(c[part, None, None], df[part, None, None], gap, rule, trivariate)
    return out


def _quadrature(c: Floats, df: Floats, gap: Floats, rule: Rule, trivariate: bool) -> Floats:
    """One chunk of :func:`_integrals`. The arguments broadcast to (matrices, pairs, nodes)."""
    nodes, weights = rule
    full_limit = np.sqrt(gap / np.maximum(2 - gap, _LEAST_DIVISOR))
    limit = np.minimum(full_limit, _negligible_beyond(c, df))

    # Near 0 the integrand falls as exp(−2 · rate² · a²), so a = tan(angle)/rate puts the nodes where the mass is.
    rate = np.sqrt(np.maximum(c * c * df / (df + c * c) / 4, 1.0))
    last_angle = np.arctan(rate * limit)
    tangent = np.tan(last_angle * nodes)
    a = tangent / rate

    spread = 1 + a * a
    base = 1 + c * c / df * spread
    # da = (1 + tan²) · d(angle) / rate
    integrand = np.exp(-0.5 * df * np.log(base)) * (1 + tangent * tangent) / spread
    if trivariate:
        third_limit = c * a / np.sqrt(base) * _third_factor(gap, a * a / spread)
        integrand *= rough_cdf(third_limit, df)
    return integrand @ weights * (last_angle / rate)[..., 0] / np.pi


def _negligible_beyond(c: Floats, df: Floats) -> Floats:
    """The a that solves (1 + a²c²/(ν + c²))^(−ν/2) = e⁻²⁵, the fall in the first factor of the integrand."""
    return np.sqrt(np.expm1(2 * _NEGLIGIBLE_LOG / df) * (1 + df / np.maximum(c * c, _LEAST_SQUARED_C)))


def _third_factor(gap: Floats, half_gap: Floats) -> Floats:
    """The factor that standardises the third coordinate; it is ±∞ in the limit where R is singular.

    At a share s of the way along the line, the pair has ``half_gap`` = sδ/2 = a²/(1 + a²), and

        det / s² = (Σδ)² − 2Σδ² − 2s · Πδ.
    """
    total = gap.sum(axis=1, keepdims=True)
    product = gap.prod(axis=1, keepdims=True)
    at_start = total**2 - 2 * (gap**2).sum(axis=1, keepdims=True)
    determinant = at_start - 4 * product / np.maximum(gap, _LEAST_DIVISOR) * half_gap
    floor = _DETERMINANT_ROUNDING * total**2 + _LEAST_DETERMINANT
    return (total - 2 * gap) / np.sqrt(np.maximum(determinant, floor))
