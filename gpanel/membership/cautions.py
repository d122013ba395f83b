"""Signs that a confidence set may cover less often than its level says, each with its remedy."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpanel._typing import Floats
from gpanel.exceptions import InferenceWarning, counted, listing, warn
from gpanel.membership.paper.bandwidth import ResidualProfile
from gpanel.membership.procedure import Procedure
from gpanel.membership.row_tests import RowTests
from gpanel.panel import Panel
from gpanel.tuning import (
    BARELY_SEPARATED,
    NARROW_EFFECTS,
    NARROW_EVEN_IF_REFITTED,
    PATH_RATIO,
    PERSISTENT,
    SHORT_SERIES,
    UNEQUAL_NOISE,
)
from gpanel.units.slopes.shared_effects import typical_share


def _median(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else np.nan


@dataclass(frozen=True)
class Caution:
    """``headline`` is set for one that voids the set. That line is on the figures, and by default it ``warns`` too."""

    text: str
    headline: str = ""
    warns: bool = True


@dataclass(frozen=True)
class FitFacts:
    """Whether the fit weighted its units, has the set of GLS and the mixture, a spread, and weak instruments."""

    weighted: bool
    tests_own_slopes: bool
    has_spread: bool
    weak_instruments: bool


def design_cautions(panel: Panel, tests: RowTests, fit: FitFacts) -> list[Caution]:
    """Those that need no labels."""
    found = [
        _capped_bandwidth(panel, tests, fit),
        _noisy_paths(panel),
        _narrow_effects(panel, tests, fit),
        _ignored_spread(tests, fit),
        _ignored_weakness(tests, fit),
        _fragile_design(panel, tests, fit),
        _ignored_persistence(panel, tests),
        _no_neighbours(panel, tests),
        _long_bandwidth(tests),
        _barely_separated(tests.profile),
    ]
    return [caution for caution in found if caution is not None]


def announced(cautions: list[Caution]) -> list[Caution]:
    """The same cautions, after a warning for each that voids the set."""
    for caution in cautions:
        if caution.headline and caution.warns:
            warn(caution.text.replace("Caution: ", "The confidence set is not reliable: "), InferenceWarning)
    return cautions


def rejected_units(names: Collection[Any]) -> list[Caution]:
    """For any units whose estimated group fails its own test."""
    headline = f"no fitted group describes {counted(len(names), 'unit')}"
    text = (
        f"Caution: {headline}, since the test rejects even the estimated group: {listing(names)}. A set always holds "
        "the estimated group, so a small set is no evidence for such a unit. Either the model does not fit it, or "
        "the test rejects too often in this design."
    )
    return [Caution(text, headline)] if len(names) else []


def _remedy(panel: Panel, procedure: Procedure, fit: FitFacts) -> str:
    if panel.instruments is not None and (panel.effects.group_specific or fit.tests_own_slopes):
        return "Read the sets as a lower bound on the doubt."
    if panel.effects.group_specific:
        return "Use the default set after fit(method='soft')."
    if fit.tests_own_slopes and procedure.variance_type.from_noise_alone:
        return "Measure the coverage with coverage_check()."
    return "Use membership_cs() with its defaults." if fit.tests_own_slopes else "Use fit(method='soft')."


def _ignored_spread(tests: RowTests, fit: FitFacts) -> Caution | None:
    procedure = tests.procedure
    if not fit.has_spread or procedure.variance_type.from_noise_alone or procedure.target == "nearest":
        return None
    return Caution(
        f"Caution: slopes vary within the groups, and variance={procedure.variance!r} takes them to be equal. Use the "
        "default variance, or target='nearest'.",
        "this variance ignores the spread of slopes within groups",
    )


def _ignored_weakness(tests: RowTests, fit: FitFacts) -> Caution | None:
    if not fit.weak_instruments or tests.procedure.variance_type.from_noise_alone:
        return None
    return Caution(
        f"Caution: weak instruments leave large errors in the group slopes, and "
        f"variance={tests.procedure.variance!r} takes those as known. Use the adjusted variance, with TimeEffects "
        "in place of any GroupTimeEffects.",
        "this variance ignores that the instruments are weak",
    )


def _capped_bandwidth(panel: Panel, tests: RowTests, fit: FitFacts) -> Caution | None:
    if tests.bandwidth == tests.uncapped_bandwidth:
        return None
    return Caution(
        f"Caution: the automatic bandwidth ({tests.uncapped_bandwidth:.1f}) was capped at {tests.bandwidth:.1f}, a "
        f"third of the mean series of {panel.rows_per_entity:.0f} rows. The series are too short or too persistent for "
        f"this variance, and the sets may cover far less often than stated. {_remedy(panel, tests.procedure, fit)}",
        "the bandwidth was capped, so the sets may be too small",
    )


def _noisy_paths(panel: Panel) -> Caution | None:
    """Group time paths are estimated from the cross-section alone (Dzemski and Okui, section 8)."""
    ratio = len(panel.used_periods) * np.log(panel.n_units) / panel.n_units
    if not panel.effects.group_specific or ratio <= PATH_RATIO:
        return None
    return Caution(
        f"With GroupTimeEffects the set needs T*log(N)/N to be small, and here it is {ratio:.2f}. Errors in the "
        "estimated time paths can make it cover less often than stated; coverage_check() measures by how much. "
        "The default set after fit(method='soft') allows for them.",
        "too few units for the groups' time paths",
    )


def _narrow_effects(panel: Panel, tests: RowTests, fit: FitFacts) -> Caution | None:
    if panel.absorbed is None:
        return None
    procedure = tests.procedure
    share = typical_share(panel)
    refits_them = fit.tests_own_slopes and procedure.variance_type.from_noise_alone and procedure.target == "true"
    if share <= (NARROW_EVEN_IF_REFITTED if refits_them else NARROW_EFFECTS):
        return None
    remedy = "Absorb coarser effects."
    if share <= NARROW_EVEN_IF_REFITTED:
        remedy = "The default set after fit(method='soft') allows for that."
    return Caution(
        f"Caution: each absorbed effect rests on about {1 / share:.1f} units, so it follows their noise and their "
        f"estimated groups, and the sets are too small. {remedy}",
        "the absorbed effects rest on too few units each",
    )


def _fragile_design(panel: Panel, tests: RowTests, fit: FitFacts) -> Caution | None:
    procedure = tests.procedure
    signs = []
    if not procedure.variance_type.from_noise_alone:
        if (rows := np.median(panel.units.lengths)) < SHORT_SERIES:
            signs.append(f"short series (the median unit has {rows:.0f} rows)")
        if (persistence := _median(tests.profile.persistence)) > PERSISTENT and procedure.needs_time_order:
            signs.append(f"persistent residuals (median autocorrelation {persistence:.2f})")
    noise = tests.profile.noise[tests.profile.noise > 0]
    if len(noise) and not fit.weighted:
        low, high = np.quantile(noise, [0.1, 0.9])
        if high > UNEQUAL_NOISE * low:
            signs.append(f"very unequal noise (the noisiest tenth of units is {high / low:.1f} times the quietest)")
    if not signs:
        return None
    remedy = _remedy(panel, procedure, fit)
    return Caution(f"Caution: this procedure can under-cover with {' and with '.join(signs)}. {remedy}")


def _ignored_persistence(panel: Panel, tests: RowTests) -> Caution | None:
    persistence = _median(tests.profile.persistence)
    if tests.procedure.needs_time_order or not persistence > PERSISTENT:
        return None
    choices = "'hac'" if panel.effects.group_specific else "'hac' or 'adjusted'"
    return Caution(
        f"Caution: the residuals are serially correlated (median autocorrelation {persistence:.2f}), which "
        f"this variance ignores. Use variance={choices}."
    )


def _no_neighbours(panel: Panel, tests: RowTests) -> Caution | None:
    procedure = tests.procedure
    is_automatic = procedure.needs_time_order and isinstance(procedure.bandwidth, str)
    if not is_automatic or panel.adjacent.any() or panel.n_rows == len(panel.entities):
        return None
    return Caution(
        "Caution: no entity has rows in two adjacent periods, so the automatic bandwidth sees no serial correlation. "
        "Give bandwidth= as a number of periods.",
        "the bandwidth cannot see serial correlation",
    )


def _long_bandwidth(tests: RowTests) -> Caution | None:
    """Only a bandwidth that the user gave can be so long."""
    rows = tests.profile.rows_per_entity
    if tests.bandwidth <= rows / 2:
        return None
    from_noise = tests.procedure.variance_type.from_noise_alone
    effect = "the tests have little power" if from_noise else "the sets can be much too small"
    return Caution(
        f"Caution: the bandwidth ({tests.bandwidth:.1f}) is large for series of {rows:.0f} rows, so {effect}."
    )


def _barely_separated(profile: ResidualProfile) -> Caution | None:
    separation = _median(profile.separation[profile.separation > 0])  # 0 for a unit that no group can claim
    if not separation < BARELY_SEPARATED:
        return None
    return Caution(
        f"Caution: the groups are barely separated (for the median unit, the nearest two are {separation:.1f} "
        "standard errors apart), and may be splitting noise. Try fewer groups with select_n_groups(), and "
        "run coverage_check()."
    )
