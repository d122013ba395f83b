"""Which rows of the input enter the sample, and telling the user about the others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import DataError, DataWarning, counted, listing, show, warn
from gpanel.intake.table.frames import InputTable
from gpanel.intake.table.keys import Keys
from gpanel.panel import Effects
from gpanel.panel.effects import not_singletons

_MANY_UNITS = 0.1  # the share of units whose loss changes what the sample stands for


class RowFilter:
    """The rows of a table that have their keys and a weight other than zero.

    Attributes
    ----------
    empty
        The positions of wholly empty rows, which are not counted as dropped.
    """

    def __init__(self, source: InputTable, keys: Keys, weights: Floats | None, weights_name: str | None) -> None:
        self.source = source
        self.keys = keys
        unlabelled = np.flatnonzero(~keys.complete)
        self.empty = unlabelled[source.frame.iloc[unlabelled].isna().all(axis=1).to_numpy(dtype=bool)]
        self._key_gaps = {
            keys.units.name: keys.unit < 0,
            keys.entities.name: keys.entity < 0,
            keys.calendar.labels.name: keys.period < 0,
        }
        for gap in self._key_gaps.values():
            gap[self.empty] = False
        self._usable = keys.complete
        self._weight_gaps = {}
        if weights is not None:
            if (weights < 0).any():
                row = int((weights < 0).argmax())
                raise DataError(
                    f"Weights must not be negative, but {show(weights_name)} is {weights[row]:g} in "
                    f"{source.row(row)}. Correct or drop such rows."
                )
            self._usable &= weights != 0
            self._weight_gaps[weights_name] = np.isnan(weights)

    def complete(self, term_gaps: Mapping[str, Bools], raise_if_missing: bool) -> Bools:
        """Those of them in which no term is missing either."""
        gaps = [*self._key_gaps.items(), *term_gaps.items(), *self._weight_gaps.items()]
        keep = self._usable.copy()
        for name, gap in gaps:
            if raise_if_missing and len(found := np.setdiff1d(np.flatnonzero(gap), self.empty)):
                raise DataError(
                    f"{show(name)} is missing in {counted(len(found), 'row')}, first in {self.source.row(found[0])}. "
                    "Fill or drop those rows, or use missing='drop'."
                )
            keep &= ~gap
        if not keep.any():
            name, gap = max(gaps, key=lambda item: item[1].sum())
            cause = f"{show(name)} is missing in {gap.sum():,} of them" if gap.any() else "every weight is 0"
            raise DataError(f"The sample is empty: none of the {counted(len(keep), 'row')} is complete; {cause}.")
        return keep

    def warn_of_missing_labels(self) -> None:
        found = [
            f"{show(name)} in {counted(int(gap.sum()), 'row')} (index {listing(self.source.index[gap][:3])})"
            for name, gap in self._key_gaps.items()
            if gap.any()
        ]
        if found:
            warn(f"Rows with a missing label were dropped: {'; '.join(found)}.", DataWarning)

    def warn_of_lost_units(self, keep: Bools, term_gaps: Mapping[str, Bools]) -> None:
        if keep.all():
            return
        keys = self.keys
        lost = np.bincount(keys.unit[keep], minlength=len(keys.units)) == 0
        if lost.mean() < _MANY_UNITS:
            return
        their_rows = (keys.unit >= 0) & lost[keys.unit]
        gaps = [*term_gaps.items(), *self._weight_gaps.items(), *self._key_gaps.items()]
        name, gap = max(gaps, key=lambda item: item[1][their_rows].sum())
        cause = f"{show(name)} is missing" if gap[their_rows].any() else "the weight is 0"
        warn(
            f"{lost.sum():,} of {counted(len(lost), 'unit')} lost all their rows, mostly because {cause}: "
            f"{listing(keys.units[lost], 5)}.",
            DataWarning,
        )


def without_singletons(keep: Bools, keys: Keys, effects: Effects, absorbed: Sequence[Ints]) -> Bools:
    """Carry out ``drop_singletons=True``."""
    dimensions = [(keys.entity, effects.entity.count), (keys.period, int(bool(effects.time)))]
    dimensions += [(codes, 1) for codes in absorbed]
    kept = not_singletons(keep, dimensions)
    if not kept.any():
        raise DataError("The sample is empty: drop_singletons=True dropped every row, since the effects fit them all.")
    return kept
