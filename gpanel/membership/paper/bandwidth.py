"""A first pass over all units, for the bandwidth and for the signs of a fragile design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.membership.paper.moments import ROUNDING, FitToTest, Moments
from gpanel.panel.kernels import ANDREWS_CONSTANTS
from gpanel.tuning import MAX_AUTOCORRELATION

_LEAST_PAIRS = 3  # adjacent rows that an AR(1) fit needs
# The terms of the numerator and denominator of each rule, before the factor s⁴.
BANDWIDTH_RULES: dict[str, Callable[[Floats], tuple[Floats, Floats]]] = {
    "andrews": lambda r: (4 * r**2 / (1 - r) ** 8, 1 / (1 - r) ** 4),
    "as-printed": lambda r: (r**2 / (1 - r**2) ** 8, 1 / (1 - r**2) ** 4),
}


@dataclass(frozen=True, eq=False)
class ResidualProfile:
    """What the residuals at the estimated groups look like.

    Attributes
    ----------
    slopes, innovations
        r and s² of the AR(1) fit to each usable series d(ĝ,h) of an entity.
    noise
        Each unit's root mean squared residual.
    persistence
        Each unit's first-order autocorrelation of residuals; NaN without adjacent rows.
    separation
        Each unit's distance from its group's fit to the nearest other, in standard errors.
    """

    slopes: Floats
    innovations: Floats
    rows_per_entity: float
    noise: Floats
    persistence: Floats
    separation: Floats


def profile_residuals(fit: FitToTest, for_bandwidth: bool) -> ResidualProfile:
    """The AR(1) fits are made only ``for_bandwidth``."""

    def of_block(moments: Moments, labels: Ints) -> tuple[Floats, ...]:
        residual, contrasts = moments.against_own(labels)
        autoregressions = _fit_autoregressions(moments, residual * contrasts) if for_bandwidth else np.empty((2, 0))
        return (*autoregressions, *_describe_units(moments, labels, residual, contrasts))

    parts = fit.map_blocks(of_block)
    slopes, innovations, noise, persistence, separation = map(np.concatenate, zip(*parts, strict=True))
    return ResidualProfile(slopes, innovations, fit.panel.rows_per_entity, noise, persistence, separation)


def _fit_autoregressions(moments: Moments, series: Floats) -> tuple[Floats, Floats]:
    """Section 3.3, step A: r and s² from regressing each entity's centred d_t on d_{t−1}, where that is possible."""
    panel = moments.panel
    entities = panel.entities
    series = moments.centred(series)
    previous, paired = panel.lagged(series)
    past = entities.dot(previous, previous)
    cross = entities.dot(previous, series)
    present = entities.dot(series * paired, series)
    pairs = np.broadcast_to(entities.sum(paired), past.shape)
    rounding = ROUNDING * panel.members.spread(moments.size * moments.squares.max(axis=0) / panel.units.lengths)
    usable = (pairs >= _LEAST_PAIRS) & (past > rounding * pairs)
    slopes = cross[usable] / past[usable]
    return slopes, np.maximum(present[usable] - slopes * cross[usable], 0.0) / pairs[usable]


def _describe_units(moments: Moments, labels: Ints, residual: Floats, contrasts: Floats) -> tuple[Floats, ...]:
    """Each unit's noise, persistence and separation."""
    units = moments.panel.units
    variance = units.dot(residual, residual) / units.lengths
    previous, paired = moments.panel.lagged(residual)
    persistence = _divide(units.dot(previous, residual), variance * units.sum(paired))
    distances = units.dot(contrasts, contrasts)
    distances[labels, np.arange(len(labels))] = np.inf
    return np.sqrt(variance), persistence, np.sqrt(_divide(distances.min(axis=0), variance))


def _divide(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.full(np.broadcast(above, below).shape, np.nan), where=below > 0)


def plug_in_bandwidth(profile: ResidualProfile, rule: str, kernel: str) -> float:
    """κ = constant · (T̄ · Σ s⁴·numerator / Σ s⁴·denominator)^(1/5); 0 if no series is long and varied enough."""
    if not profile.innovations.any():
        return 0.0
    weights = (profile.innovations / profile.innovations.max()) ** 2
    above, below = BANDWIDTH_RULES[rule](np.clip(profile.slopes, -MAX_AUTOCORRELATION, MAX_AUTOCORRELATION))
    return float(ANDREWS_CONSTANTS[kernel] * (profile.rows_per_entity * (weights @ above) / (weights @ below)) ** 0.2)
