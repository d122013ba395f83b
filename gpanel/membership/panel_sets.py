"""A panel's confidence set: the bandwidth, the statistic that was asked for, and unit selection."""

from __future__ import annotations

from dataclasses import dataclass, replace

from gpanel._typing import Bools, Ints
from gpanel.exceptions import OptionError, listing
from gpanel.membership.procedure import Procedure
from gpanel.membership.sets import Sets, invert
from gpanel.membership.statistics.bandwidth import plug_in_bandwidth
from gpanel.membership.statistics.moments import FitToTest, VarianceOptions
from gpanel.membership.statistics.residual_profile import ResidualProfile, profile_residuals
from gpanel.membership.statistics.unit_selection import hypothesis_selection, moment_selection
from gpanel.membership.statistics.variances import VARIANCES
from gpanel.membership.tails.critical_values import BonferroniTails
from gpanel.membership.tails.evidence import Evidence
from gpanel.panel.kernels import LARGEST_BANDWIDTH_SHARE, LagWeights
from gpanel.units.autocorrelation import Persistence


@dataclass(frozen=True, eq=False)
class PanelSets(Sets):
    """The sets, and how they were computed."""

    procedure: Procedure
    bandwidth: float
    uncapped_bandwidth: float
    profile: ResidualProfile

    def own_group_rejected(self) -> Bools:
        """The nearest group need not describe its unit."""
        return super().own_group_rejected() & (self.procedure.target == "true")


def confidence_set(fit: FitToTest, procedure: Procedure, units: Ints | None = None) -> PanelSets:
    """Test every group for each of ``units``. The bandwidth comes from all units."""
    serial = procedure.needs_time_order
    persistence = fit.persistence() if fit.moderated and serial else None
    from_persistence = procedure.bandwidth == "andrews" and procedure.variance_type.from_noise_alone and fit.moderated
    profile = profile_residuals(
        fit, for_bandwidth=serial and isinstance(procedure.bandwidth, str) and not from_persistence
    )
    bandwidth, uncapped = _bandwidth(procedure, profile, persistence if from_persistence else None)
    lags = LagWeights.from_kernel(procedure.kernel, bandwidth, fit.panel.n_periods)
    labels = fit.labels if units is None else fit.labels[units]
    if fit.n_groups == 1:
        tails = BonferroniTails(Evidence.none(len(labels)))
    else:
        tails = _tails(fit, procedure, lags, units, persistence or Persistence())
    sets = invert(tails, labels, procedure.level, procedure.simultaneous)
    if procedure.beta and fit.n_groups > 1:
        has_close_rival = moment_selection(fit.take(units), lags, procedure.beta)
        contains, n_tested = hypothesis_selection(tails, sets.own, has_close_rival, procedure.level)
        sets = replace(sets, contains=contains, n_tested=n_tested, selection_cost=2 * procedure.beta)
    return PanelSets(
        **vars(sets), procedure=procedure, bandwidth=bandwidth, uncapped_bandwidth=uncapped, profile=profile
    )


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


def _tails(
    fit: FitToTest, procedure: Procedure, lags: LagWeights, units: Ints | None, persistence: Persistence
) -> BonferroniTails:
    variance = procedure.variance_type
    if variance.from_noise_alone and fit.panel.effects.group_specific:
        others = [name for name, other in VARIANCES.items() if not other.from_noise_alone]
        raise OptionError(
            f"variance={procedure.variance!r} measures noise by each unit's own regression, and a unit cannot "
            f"estimate a time path of its own. With GroupTimeEffects choose from {listing(others)}, or fit with "
            "method='soft'."
        )
    # With two groups there is one moment, and all critical values are Student's.
    kind = procedure.tails_type if fit.n_groups > 2 else BonferroniTails
    epsilon = procedure.epsilon if kind.needs_correlations else None
    options = VarianceOptions(
        lags, procedure.needs_time_order, epsilon, units, procedure.target == "nearest", persistence
    )
    evidence = variance.evidence(fit, options)
    if fit.mixture is not None and not options.nearest:
        evidence = evidence.without(fit.mixture.outliers if units is None else fit.mixture.outliers[units])
    return kind(evidence)
