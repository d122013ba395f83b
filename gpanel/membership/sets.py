"""From a fitted model to sets and p-values, by inverting the tests (Dzemski and Okui, section 3.1)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import OptionError, listing
from gpanel.membership.procedure import Procedure
from gpanel.membership.statistics.bandwidth import plug_in_bandwidth
from gpanel.membership.statistics.moments import FitToTest
from gpanel.membership.statistics.residual_profile import ResidualProfile, profile_residuals
from gpanel.membership.statistics.unit_selection import hypothesis_selection, moment_selection
from gpanel.membership.statistics.variances import VARIANCES, VarianceOptions
from gpanel.membership.tails.critical_values import BonferroniTails
from gpanel.membership.tails.evidence import Evidence
from gpanel.panel.kernels import LARGEST_BANDWIDTH_SHARE, LagWeights
from gpanel.units.summaries import Persistence


@dataclass(frozen=True, eq=False)
class Sets:
    """The confidence set of the units covered.

    ``n_tested`` is N, or N̂ after unit selection; ``own`` marks each unit's estimated group.
    """

    procedure: Procedure
    tails: BonferroniTails
    own: Bools
    contains: Bools
    n_tested: int
    bandwidth: float
    uncapped_bandwidth: float
    profile: ResidualProfile

    def own_group_rejected(self) -> Bools:
        """Whether the test rejects a unit's estimated group too.

        The level is always shared among all units covered, since unit by unit a share α is rejected by chance.
        """
        if self.procedure.target == "nearest":
            return np.zeros(len(self.own), dtype=bool)  # that target asks no group to describe the unit
        kept = self.tails.at_least(self.procedure.level / len(self.own))
        return np.asarray((self.own & ~kept).any(axis=1))

    def second_step_pvalues(self) -> Floats:
        """min(1, N · the largest q(g) of the other groups)."""
        if not self.n_tested:
            return np.zeros(len(self.own))
        largest = self.tails.largest(~self.own, 1 / self.n_tested)
        return np.where(largest >= 1 / self.n_tested, 1.0, self.n_tested * largest)

    def on_alpha_scale(self, scaled_tails: Floats) -> Floats:
        """Add 2β, the cost of unit selection, which one group does not incur."""
        several_groups = self.own.shape[1] > 1
        return np.minimum(scaled_tails + 2 * self.procedure.beta * several_groups, 1.0)

    def critical_values(self) -> Floats:
        if not self.n_tested:
            return np.full(self.own.shape, -np.inf)
        return self.tails.critical_values(self.procedure.level / self.n_tested)


def confidence_set(fit: FitToTest, procedure: Procedure, units: Ints | None = None) -> Sets:
    """Test every group for each of ``units``. The bandwidth comes from all units."""
    serial = procedure.needs_time_order
    moderated = fit.whitened or fit.first_stages is not None  # as the adjusted variance then is
    persistence = fit.persistence() if moderated and serial else None
    from_persistence = procedure.bandwidth == "andrews" and procedure.variance_type.from_noise_alone and moderated
    profile = profile_residuals(
        fit, for_bandwidth=serial and isinstance(procedure.bandwidth, str) and not from_persistence
    )
    bandwidth, uncapped = _bandwidth(procedure, profile, persistence if from_persistence else None)
    lags = LagWeights.from_kernel(procedure.kernel, bandwidth, fit.panel.n_periods)
    labels = fit.labels if units is None else fit.labels[units]
    own = labels[:, None] == np.arange(fit.n_groups)
    # Bonferroni's inequality makes the units' sets hold jointly, under any dependence between units.
    n_tested = len(own) if procedure.simultaneous else 1
    if fit.n_groups == 1:
        return Sets(
            procedure, BonferroniTails(Evidence.none(len(own))), own, own, n_tested, bandwidth, uncapped, profile
        )

    tails = _tails(fit, procedure, lags, units, persistence or Persistence())
    if procedure.beta:
        has_close_rival = moment_selection(fit.take(units), lags, procedure.beta)
        contains, n_tested = hypothesis_selection(tails, own, has_close_rival, procedure.level)
    else:
        contains = own | tails.at_least(procedure.level / n_tested)
    return Sets(procedure, tails, own, contains, n_tested, bandwidth, uncapped, profile)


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
            f"estimate a time path of its own. With GroupTimeEffects choose from {listing(others)}."
        )
    # With two groups there is one moment, and all critical values are Student's.
    kind = procedure.tails_type if fit.n_groups > 2 else BonferroniTails
    epsilon = procedure.epsilon if kind.needs_correlations else None
    return kind(
        variance.evidence(
            fit,
            VarianceOptions(
                lags, procedure.needs_time_order, epsilon, units, procedure.target == "nearest", persistence
            ),
        )
    )
