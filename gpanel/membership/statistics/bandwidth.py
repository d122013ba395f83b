"""Plug-in rules for the bandwidth κ: Dzemski and Okui, section 3.3, step B, after Andrews (1991)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpanel._typing import Floats
from gpanel.membership.statistics.residual_profile import ResidualProfile
from gpanel.panel.kernels import ANDREWS_CONSTANTS
from gpanel.tuning import MAX_AUTOCORRELATION

# The terms of the numerator and denominator of each rule, before the factor s⁴.
BANDWIDTH_RULES: dict[str, Callable[[Floats], tuple[Floats, Floats]]] = {
    "andrews": lambda r: (4 * r**2 / (1 - r) ** 8, 1 / (1 - r) ** 4),
    "as-printed": lambda r: (r**2 / (1 - r**2) ** 8, 1 / (1 - r**2) ** 4),
}


def plug_in_bandwidth(profile: ResidualProfile, rule: str, kernel: str) -> float:
    """κ = constant · (T̄ · Σ s⁴·numerator / Σ s⁴·denominator)^(1/5); 0 if no series is long and varied enough."""
    if not profile.innovations.any():
        return 0.0
    weights = (profile.innovations / profile.innovations.max()) ** 2
    above, below = BANDWIDTH_RULES[rule](np.clip(profile.slopes, -MAX_AUTOCORRELATION, MAX_AUTOCORRELATION))
    return float(ANDREWS_CONSTANTS[kernel] * (profile.rows_per_entity * (weights @ above) / (weights @ below)) ** 0.2)
