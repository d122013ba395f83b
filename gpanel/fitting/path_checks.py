"""Whether groups that were sorted by their time paths can be told from slices of one continuous distribution."""

from __future__ import annotations

from gpanel.fitting.grouped_fit import LinearFit
from gpanel.paths.model import PathSorting
from gpanel.tuning import DOUBTFUL_SEPARATION, FEW_PATH_UNITS, PLAINLY_APART


def separation_note(fit: LinearFit) -> str:
    """What to say if they cannot, or nothing."""
    if not isinstance(fit.sorting, PathSorting) or fit.sorting.separation is None:
        return ""
    separation = fit.sorting.separation
    smallest = int(fit.group_sizes().min())
    is_small = smallest <= FEW_PATH_UNITS and (separation < PLAINLY_APART or smallest <= 1)
    if separation >= DOUBTFUL_SEPARATION and not is_small:
        return ""
    sign = f"the nearest two groups are {separation:.1f} standard errors apart for the median unit"
    if is_small:
        sign += f", and the smallest has {smallest} of the units"
    return (
        f"Caution: {sign}. Units that merely drift apart can be split like that, so the groups may not be the real "
        "ones. Read them as a summary of a continuous distribution, or fit fewer."
    )
