"""Student's t distribution, for arrays of degrees of freedom."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from gpanel._typing import Floats

_LEAST_HILL_DF = 12  # with fewer degrees of freedom, Hill's expansion is not accurate enough
_MOST_SQUARED_DEVIATE = 60.0  # the normal tail is below 1e-14 here, and further out the series breaks down


def survival(c: Floats, df: Floats) -> Floats:
    """P(t > c), accurate in relative terms."""
    return special.stdtr(df, -c)


def upper_quantile(tail: Floats | float, df: Floats) -> Floats:
    """The c with P(t > c) = ``tail``."""
    tail, df = np.broadcast_arrays(tail, df)
    # Quantiles are slow, and most units share one. As complex numbers, the distinct pairs take one flat sort.
    pairs, position = np.unique(tail.ravel() + 1j * df.ravel(), return_inverse=True)
    distinct_tail = pairs.real
    distinct_df = pairs.imag
    # By symmetry, work in the smaller tail, where probabilities keep their relative accuracy.
    magnitude = _positive_quantile(np.minimum(distinct_tail, 1 - distinct_tail), distinct_df)
    c = np.sign(0.5 - distinct_tail) * magnitude
    return c[position].reshape(tail.shape)


def _positive_quantile(tail: Floats, df: Floats) -> Floats:
    """:func:`upper_quantile` for tails of at most ½."""
    c = -special.stdtrit(df, tail)
    # Older releases of SciPy give only about eight digits. A Newton step on log P(t > c) supplies the rest.
    log_error = np.log(survival(c, df) / tail)
    tail_over_density = np.exp(np.log(tail) - stats.t.logpdf(c, df))
    return c + log_error * tail_over_density


def rough_cdf(x: Floats, df: Floats) -> Floats:
    """P(t ≤ x) to an absolute 1e-9, for ``x`` (count, ...) and ``df`` (count, 1, ...).

    Where it can, this uses Hill's expansion, several times faster than the incomplete beta function.
    """
    out = special.ndtr(_normal_deviate(x, df))
    few = df.ravel() < _LEAST_HILL_DF
    if few.any():
        out[few] = special.stdtr(df[few], x[few])
    return out


def _normal_deviate(x: Floats, df: Floats) -> Floats:
    """The z with Φ(z) ≈ P(t ≤ x), by the normalising expansion of Hill (1970), whose coefficients these are.

    With a = ν − ½, b = 48a² and y = a · ln(1 + x²/ν),

        |z| = √y · (1 + (y + 3)/b − (0.4y³ + 3.3y² + 24y + 85.5) / (b · (0.8y² + 100 + b))).
    """
    a = df - 0.5
    b = 48 * a * a
    y = np.minimum(a * np.log1p(x * x / df), _MOST_SQUARED_DEVIATE)
    second_order = (((-0.4 * y - 3.3) * y - 24.0) * y - 85.5) / (0.8 * y * y + 100.0 + b)
    series = (second_order + y + 3.0) / b + 1.0
    return np.copysign(series * np.sqrt(y), x)
