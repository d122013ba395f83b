"""Why a set pins few units: their noise, the spread within groups, or an uncertain centre.

A unit that lies at its group's centre is pinned if each rival is more than the critical value away, in the metric
V_i + Σ + S_g. With k times the rows, all of that but the true Σ shrinks by the factor k.
"""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.fitting.base import BaseFit
from gpanel.fitting.panel_fits import LinearFit
from gpanel.linalg import TINY, solve_vectors
from gpanel.membership.sets import Sets
from gpanel.student import upper_quantile

_MULTIPLES = (1.5, 2, 3, 4, 5, 7, 10, 15, 20, 30, 50, 100)
_CLEARLY = 2.0  # the noise is no obstacle if units would be pinned with so many times fewer rows
_MOST_UNITS = 500  # that stand for the rest
_OPENING = "What limits the set is"
_INSTEAD = "The fit's compare_units needs no groups."


def obstacle_note(fit: BaseFit, sets: Sets, positions: Ints | slice) -> str:
    """Nothing if half the units that the data can place are pinned."""
    units = np.arange(len(fit.labels))[positions]
    placed = fit.placed[units] if fit.informative is None else fit.informative[units]
    if fit.n_groups == 1 or sets.nearest or not placed.any() or np.mean(sets.contains[placed].sum(axis=1) == 1) >= 0.5:
        return ""
    tail = sets.level / max(sets.n_tested, 1) / (fit.n_groups - 1)
    instead = f" {_INSTEAD}" if fit.slope_terms and fit.options.regression.exogenous else ""
    if fit.mixture is None or fit.mixture.units is None:
        evidence = sets.tails.evidence
        nearest = np.where(sets.own, np.inf, evidence.scale * evidence.statistics).min(axis=1)[placed]
        critical = upper_quantile(tail, np.median(evidence.df[placed], keepdims=True)).item()
        needed = (critical / max(np.median(nearest), TINY**0.25)) ** 2
        return _on_noise(next((each for each in _MULTIPLES if each >= needed), None))

    distances = _Distances(fit, units[placed][:: -(-placed.sum() // _MOST_UNITS)], tail)
    is_too_wide = not distances.pin_half(np.inf)
    if not is_too_wide and not distances.pin_half(1.0):
        if distances.pin_half(1.0, known_centres=True) and not distances.spread_exceeds_noise:
            return (
                f"{_OPENING} an uncertain centre: the units are precise enough, but too few show where the groups lie. "
                f"More units, or fewer groups, would help.{instead}"
            )
        is_too_wide = distances.spread_exceeds_noise  # it is then what makes the centres uncertain
        is_too_wide |= distances.pin_half(1 / _CLEARLY, known_centres=True, known_spread=True)
    if is_too_wide:
        has_nearest = isinstance(fit, LinearFit) and fit.has_spread_model and fit.options.regression.exogenous
        other = " membership_cs(target='nearest') covers each unit's nearest group instead." if has_nearest else ""
        return f"{_OPENING} the spread within groups: they may overlap, however many rows there are.{instead}{other}"
    return _on_noise(next((each for each in _MULTIPLES if distances.pin_half(each)), None)) + instead


def _on_noise(multiple: float | None) -> str:
    if multiple is None:
        return f"{_OPENING} the units' noise. Even {_MULTIPLES[-1]} times the rows would not pin half of them."
    return f"{_OPENING} the units' noise. About {multiple:g} times the rows would pin half of them."


class _Distances:
    """From some units' own centres to their rivals, in the mixture's coordinates."""

    def __init__(self, fit: BaseFit, chosen: Ints, tail: float) -> None:
        mixture = fit.mixture
        assert mixture is not None and mixture.units is not None
        units = mixture.units
        scale = np.ones(len(units.spread)) if units.to_user is None else 1 / np.diag(units.to_user)
        upper, self.centre_errors = mixture.allowance(scale)
        self.spread = np.array([units.spread] * fit.n_groups)
        self.spread_error = upper - units.spread
        if units.own_variances is not None:
            self.spread = units.own_variances[:, None] * np.eye(len(scale))
            self.spread_error = upper - self.spread  # since the centres' errors hold the rest
        self.is_shared = units.own_variances is None
        self.roots = units.precision_roots[chosen]
        self.spread_weights = units.estimates.times_spread_weights(np.ones(len(units.df)))[chosen, None, None]
        self.df = units.df[chosen]
        self.tail = tail
        self.is_rival = fit.labels[chosen] != np.arange(fit.n_groups)[:, None]
        self.gaps = np.einsum("iab,gib->gia", self.roots, units.centres[:, None] - units.centres[fit.labels[chosen]])

    @property
    def spread_exceeds_noise(self) -> bool:
        spreads = self.spread_weights * self.spread.mean(axis=0)
        return bool(np.median(np.einsum("iab,ibc,iac->i", self.roots, spreads, self.roots)) > self.roots.shape[2])

    def pin_half(self, multiple: float, known_centres: bool = False, known_spread: bool = False) -> bool:
        """With this ``multiple`` of the rows."""
        share = max(1 / multiple, 1e-6)
        errors = self.centre_errors * (not known_centres) + self.spread_error * (not known_spread) * (
            not known_centres or self.is_shared
        )
        beside_noise: Floats = self.spread_weights * self.spread[:, None] + share * errors[:, None]
        variances = self.roots @ beside_noise @ self.roots.swapaxes(1, 2) + share * np.eye(self.roots.shape[2])
        squared = np.array(
            [(gap * solve_vectors(each, gap)).sum(axis=1) for each, gap in zip(variances, self.gaps, strict=True)]
        )
        nearest = np.sqrt(np.where(self.is_rival, squared, np.inf).min(axis=0).clip(0))
        return bool(np.mean(nearest > upper_quantile(self.tail, self.df / share)) >= 0.5)
