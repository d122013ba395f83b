"""What the results of a binary or count model know, beyond those of a linear one."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from gpanel._typing import Floats
from gpanel.exceptions import OptionError
from gpanel.fitting.glm_inputs import Offsets, check_outcome, read_offsets
from gpanel.fitting.grouped_fit import GLMFit
from gpanel.fitting.state import PanelState
from gpanel.glm.families import FAMILIES, Family
from gpanel.glm.rows import Observed, Varying, keep_rows, varying_rows
from gpanel.intake.new_units import JoinedPanel
from gpanel.panel import Panel


@dataclass(eq=False)
class GLMState(PanelState):
    fit: GLMFit
    offsets: Offsets = field(kw_only=True)

    @property
    def family(self) -> Family:
        return FAMILIES[self.fit.family]

    @property
    def fitted_entity_effects(self) -> Floats:
        return self.fit.entity_effects

    def varying(self) -> Varying:
        whole = observed_rows(self.panel, self.offsets, self.family)
        return keep_rows(whole, varying_rows(self.panel, self.family))

    def rows_of(self, joined: JoinedPanel) -> Observed:
        offsets = self.offsets
        labels = joined.source.index[joined.positions]
        check_outcome(joined.panel.y[-len(labels) :], labels, self.fit.metadata.outcome, self.family)
        if "" in (offsets.offset, offsets.exposure):
            raise OptionError(
                "classify() reads the offset or exposure from its column. Give the model that column's name."
            )
        if offsets.values is not None:
            new = read_offsets(joined.source, joined.positions, offsets.offset, offsets.exposure, self.family)
            assert new.values is not None
            offsets = Offsets(np.append(offsets.values, new.values))
        return observed_rows(joined.panel, offsets, self.family)

    def without_data(self) -> GLMState:
        return replace(super().without_data(), offsets=replace(self.offsets, values=None))


def observed_rows(panel: Panel, offsets: Offsets, family: Family) -> Observed:
    return Observed(panel, np.broadcast_to(0.0, panel.n_rows) if offsets.values is None else offsets.values, family)
