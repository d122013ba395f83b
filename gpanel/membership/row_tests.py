"""Tests from a panel's rows: the bandwidth, the statistic that was asked for, and unit selection."""

from __future__ import annotations

from dataclasses import dataclass

from gpanel._typing import Bools, Ints
from gpanel.exceptions import OptionError, listing
from gpanel.membership.paper.bandwidth import ResidualProfile, plug_in_bandwidth, profile_residuals
from gpanel.membership.paper.moments import FitToTest, VarianceOptions
from gpanel.membership.paper.unit_selection import moment_selection
from gpanel.membership.paper.variances import VARIANCES
from gpanel.membership.procedure import Procedure
from gpanel.membership.tails.critical_values import BonferroniTails
from gpanel.panel.kernels import LARGEST_BANDWIDTH_SHARE, LagWeights
from gpanel.units.evidence import Evidence
from gpanel.units.slopes.autocorrelation import Persistence


@dataclass(frozen=True, eq=False)
class RowTests:
    """The tests of the units covered, and how they were computed.

    ``tails_type`` gives their critical values. With unit selection, ``has_close_rival`` is its first step.
    """

    evidence: Evidence
    tails_type: type[BonferroniTails]
    procedure: Procedure
    bandwidth: float
    uncapped_bandwidth: float
    profile: ResidualProfile
    has_close_rival: Bools | None


def row_tests(fit: FitToTest, procedure: Procedure, units: Ints | None) -> RowTests:
    """Test every group for each of ``units``. The bandwidth comes from all units."""
    serial = procedure.needs_time_order
    persistence = fit.persistence() if fit.moderated and serial else None
    from_persistence = procedure.bandwidth == "andrews" and procedure.variance_type.from_noise_alone and fit.moderated
    profile = profile_residuals(
        fit, for_bandwidth=serial and isinstance(procedure.bandwidth, str) and not from_persistence
    )
    bandwidth, uncapped = _bandwidth(procedure, profile, persistence if from_persistence else None)
    lags = LagWeights.from_kernel(procedure.kernel, bandwidth, fit.panel.n_periods)
    # With two groups there is one moment, and all critical values are Student's.
    tails_type = procedure.tails_type if fit.n_groups > 2 else BonferroniTails
    has_close_rival = None
    if fit.n_groups == 1:
        evidence = Evidence.none(len(fit.labels if units is None else units))
    else:
        _check_variance(fit, procedure)
        epsilon = procedure.epsilon if tails_type.needs_correlations else None
        nearest = procedure.target == "nearest"
        options = VarianceOptions(lags, serial, epsilon, units, nearest, persistence or Persistence())
        evidence = procedure.variance_type.evidence(fit, options)
        if procedure.beta:
            has_close_rival = moment_selection(fit.take(units), lags, procedure.beta)
    return RowTests(evidence, tails_type, procedure, bandwidth, uncapped, profile, has_close_rival)


def _bandwidth(procedure: Procedure, profile: ResidualProfile, persistence: Persistence | None) -> tuple[float, float]:
    """κ, and what it would be without the cap on automatic bandwidths. Any ``persistence`` replaces the profile."""
    if not procedure.variance_type.takes_bandwidth:
        return 0.0, 0.0
    if isinstance(procedure.bandwidth, str):
        if persistence is not None:
            by_rule = persistence.bandwidth(procedure.kernel, profile.rows_per_entity)
        else:
            by_rule = plug_in_bandwidth(profile, procedure.bandwidth, procedure.kernel)
        return min(by_rule, LARGEST_BANDWIDTH_SHARE * profile.rows_per_entity), by_rule
    return float(procedure.bandwidth), float(procedure.bandwidth)


def _check_variance(fit: FitToTest, procedure: Procedure) -> None:
    if procedure.variance_type.from_noise_alone and fit.panel.effects.group_specific:
        others = [name for name, other in VARIANCES.items() if not other.from_noise_alone]
        raise OptionError(
            f"variance={procedure.variance!r} measures noise by each unit's own regression, and a unit cannot "
            f"estimate a time path of its own. With GroupTimeEffects choose from {listing(others)}, or fit with "
            "method='soft'."
        )
