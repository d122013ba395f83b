"""Information criteria for the number of groups. A new one is a function and an entry in ``CRITERIA``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linalg import TINY

_EXACT_FIT = 1e-20  # an SSR below this share of the largest is rounding


@dataclass(frozen=True, eq=False)
class Candidates:
    """Fits with ascending numbers of groups; ``n_parameters`` counts coefficients and effects."""

    n_groups: Ints
    ssr: Floats
    n_parameters: Ints
    n_slopes: int
    n_units: int
    n_rows: int


@dataclass(frozen=True)
class Criterion:
    """An entry of ``CRITERIA``. The least value wins.

    Attributes
    ----------
    label
        Its name in summaries and figures.
    note
        What a reader of the table must know about it.
    needs_slopes
        Whether it penalises only group-specific slopes.
    """

    label: str
    compute: Callable[[Any], Floats]
    note: str = ""
    needs_slopes: bool = False

    def values(self, fits: Any) -> Floats:
        """NaN where it has no meaning."""
        return np.full(len(fits.ssr), np.nan) if self.needs_slopes and not fits.n_slopes else self.compute(fits)


def su_shi_phillips(fits: Candidates) -> Floats:
    """ln(SSR/n) + (2/3)·p·G/√n, from Su, Shi and Phillips (2016)."""
    # Exact fits differ only by rounding, which the logarithm would magnify.
    ssr = np.maximum(fits.ssr, _EXACT_FIT * fits.ssr.max() + TINY)
    return np.log(ssr / fits.n_rows) + fits.n_groups * price_of_a_group(fits.n_slopes, fits.n_rows)


def price_of_a_group(n_slopes: int, n_rows: int) -> float:
    """In that criterion."""
    return float(2 / 3 * n_slopes / np.sqrt(n_rows))


def bonhomme_manresa(fits: Candidates) -> Floats:
    """SSR/n + σ̂²·(parameters + N)·ln(n)/n, from Bonhomme and Manresa (2015).

    σ̂² comes from the largest G, and is NaN if that fit is saturated.
    """
    counted = fits.n_parameters + fits.n_units
    df = fits.n_rows - counted[-1]
    variance = max(fits.ssr[-1], _EXACT_FIT * fits.ssr.max()) / df if df > 0 else np.nan
    return (fits.ssr + variance * counted * np.log(fits.n_rows)) / fits.n_rows


# The default is the first that suits the model.
CRITERIA: dict[str, Criterion] = {
    "ssp": Criterion("Su-Shi-Phillips criterion", su_shi_phillips, needs_slopes=True),
    "bic": Criterion(
        "Bonhomme-Manresa BIC",
        bonhomme_manresa,
        note="The BIC takes its error variance from the largest number of groups tried.",
    ),
}

# For an estimator with a likelihood. These are computed from its own results, and not from ``Candidates``.
LIKELIHOOD_CRITERIA: dict[str, Criterion] = {
    "bic": Criterion(
        "BIC of the mixture",
        lambda fits: np.array([fit.bic for fit in fits]),
        note="It counts each unit as one observation. For each number of groups, it also chose between slopes that "
        "are equal within a group and slopes with a spread. It passes over a number that gives one unit a group of its "
        "own, since such a unit is an outlier.",
    ),
}
