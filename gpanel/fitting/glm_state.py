"""What the results of a binary or count model know, beyond those of a linear one."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from gpanel._typing import Floats
from gpanel.fitting.state import FittedState
from gpanel.glm.families import FAMILIES, Family
from gpanel.glm.rows import Observed, Varying, keep_rows, varying_rows
from gpanel.glm.signed_roots import PairTests
from gpanel.panel import Panel


@dataclass(frozen=True, eq=False)
class Offsets:
    """The sum of any offset and log exposure in each row of the panel, and the names of their columns.

    A name is None if there is no such term, and empty if its values were given directly.
    """

    values: Floats | None = None
    offset: str | None = None
    exposure: str | None = None


@dataclass(frozen=True, eq=False)
class LikelihoodDetails:
    """The rows that count are those that no effect fits exactly.

    Attributes
    ----------
    n_lags
        The lags in the correction of the bias; None if there was no correction.
    n_rows, n_entities
        The numbers that count.
    log_likelihood, deviance
        Of those rows, with each unit in its most probable group.
    dispersion
        The median unit's φ in the sorting, if there was one.
    tests
        What the set needs, for several groups that were estimated.
    """

    family: str
    n_lags: int | None
    n_rows: int
    n_entities: int
    log_likelihood: float
    deviance: float
    dispersion: float | None
    tests: PairTests | None


@dataclass(eq=False)
class GLMState(FittedState):
    """Coefficients and effects are on the scale of the index. ``statistics`` has only the entity effects."""

    details: LikelihoodDetails = field(kw_only=True)
    offsets: Offsets = field(kw_only=True)

    @property
    def family(self) -> Family:
        return FAMILIES[self.details.family]

    def varying(self) -> Varying:
        whole = observed_rows(self.panel, self.offsets, self.family)
        return keep_rows(whole, varying_rows(self.panel, self.family))

    def without_data(self) -> GLMState:
        light = super().without_data()
        assert isinstance(light, GLMState)
        return replace(light, offsets=replace(self.offsets, values=None))


def observed_rows(panel: Panel, offsets: Offsets, family: Family) -> Observed:
    return Observed(panel, np.broadcast_to(0.0, panel.n_rows) if offsets.values is None else offsets.values, family)
