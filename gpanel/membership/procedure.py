"""The options of a confidence set."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from gpanel.exceptions import OptionError
from gpanel.membership.paper.bandwidth import BANDWIDTH_RULES
from gpanel.membership.paper.variances import VARIANCES, Variance
from gpanel.membership.tails.critical_values import CRITICAL_VALUES, BonferroniTails
from gpanel.options import choice, flag, number
from gpanel.panel.kernels import ANDREWS_CONSTANTS

_BY_FIT = ("variance", "cluster")


@dataclass(frozen=True)
class Procedure:
    """The options of ``membership_cs``, checked."""

    alpha: float = 0.05
    critical_values: str = "mvt"
    variance: str = "hac"
    kernel: str = "qs"
    bandwidth: str | float = "andrews"
    epsilon: float = 0.01
    simultaneous: bool = True
    beta: float = 0.0
    cluster: str = "entity"
    target: str = "true"

    @classmethod
    def with_defaults(cls, adjusted: bool, **options: Any) -> Procedure:
        """A ``variance`` or ``cluster`` of None is the paper's, unless the fit calls for the ``adjusted`` test."""
        defaults = {"variance": "adjusted", "cluster": "unit"} if adjusted else {}
        chosen = {name: value for name, value in options.items() if value is not None or name not in _BY_FIT}
        return cls(**{**defaults, **chosen})

    def __post_init__(self) -> None:
        number("alpha", self.alpha, 0, 1)
        choice("critical_values", self.critical_values, CRITICAL_VALUES)
        choice("variance", self.variance, VARIANCES)
        choice("kernel", self.kernel, ANDREWS_CONSTANTS)
        if isinstance(self.bandwidth, str):
            choice("bandwidth", self.bandwidth, BANDWIDTH_RULES)
        else:
            number("bandwidth", self.bandwidth, 0, include_low=True)
        number("epsilon", self.epsilon, 0, 1, include_low=True)
        choice("cluster", self.cluster, ("entity", "unit"))
        choice("target", self.target, ("true", "nearest"))
        flag("simultaneous", self.simultaneous)
        number("beta, which must be below alpha/3,", self.beta, 0, self.alpha / 3, include_low=True)
        if not self.variance_type.takes_bandwidth and not isinstance(self.bandwidth, str) and self.bandwidth > 0:
            raise OptionError(
                f"variance={self.variance!r} ignores serial correlation and takes no bandwidth. Use 'hac'."
            )
        if self.beta and self.variance_type.from_noise_alone:
            raise OptionError(f"Unit selection (beta > 0) is not defined for variance={self.variance!r}. Use beta=0.")
        if self.beta and self.target != "true":
            raise OptionError("Unit selection (beta > 0) is not defined for target='nearest'. Use beta=0.")
        if self.beta and not self.simultaneous:
            raise OptionError("Unit selection (beta > 0) only eases a simultaneous set. Use beta=0.")

    @property
    def variance_type(self) -> Variance:
        return VARIANCES[self.variance]

    @property
    def tails_type(self) -> type[BonferroniTails]:
        """The critical values in use: those asked for, if the variance gives what they need."""
        asked = CRITICAL_VALUES[self.critical_values]
        return BonferroniTails if asked.needs_correlations and self.variance_type.from_noise_alone else asked

    @property
    def needs_time_order(self) -> bool:
        return self.variance_type.takes_bandwidth and self.bandwidth != 0

    @property
    def level(self) -> float:
        """α less the cost of unit selection."""
        return self.alpha - 2 * self.beta


def describe_settings(procedure: Procedure, bandwidth: float) -> list[tuple[str, str]]:
    """The options as a summary lists them, with the ``bandwidth`` that they led to."""
    variance = procedure.variance_type
    rule = procedure.bandwidth if isinstance(procedure.bandwidth, str) else "fixed"
    return [
        ("Critical values", procedure.tails_type.label),
        ("Variance", variance.label),
        ("Bandwidth", f"{bandwidth:.2f} ({procedure.kernel}, {rule})" if variance.takes_bandwidth else "none"),
        ("Unit selection", f"beta = {procedure.beta:g}" if procedure.beta else "none"),
    ]


def remarks(procedure: Procedure, entity_in_unit: tuple[Any, Any] | None) -> list[str]:
    """What a reader must know about these options. A nested panel gives the names of its entity and unit."""
    notes = []
    if entity_in_unit is not None:
        dependence = "may be correlated" if procedure.cluster == "unit" else "are taken to be uncorrelated"
        notes.append("Series of {} within one {} {}.".format(*entity_in_unit, dependence))
    if procedure.target == "nearest":
        notes.append(
            "A unit's nearest group is the fitted one of least expected squared loss. It exists however slopes vary, "
            "and need not describe the unit well."
        )
    if procedure.beta:
        notes.append(
            f"The p-value includes the cost of unit selection, 2 beta. The second-step p-value is the paper's, "
            f"to be compared with {procedure.level:g}."
        )
    if procedure.beta and procedure.needs_time_order:
        notes.append(
            "Dzemski and Okui prove unit selection without serial correlation. They apply it with HAC variances "
            "too, as here, but their theorem does not cover that."
        )
    if procedure.variance_type.note:
        notes.append(procedure.variance_type.note)
    return notes
