"""The figure of an event study."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpanel.postestimation.event_study import EventStudy
from gpanel.report import canvas
from gpanel.report.canvas import text
from gpanel.report.render import percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DODGE = 0.4  # of the step between levels: the width over which the groups' intervals stand side by side
_MOST_TICKS = 16


def event_plot(study: EventStudy, sizes: pd.Series, outcome: str, alpha: float, ax: Any) -> Figure:
    ax = canvas.axes_for(ax, 6.5, 3.6)
    levels = study.effects.index
    is_numeric = levels.dtype.kind in "iuf" and levels.is_monotonic_increasing
    x = levels.to_numpy(float) if is_numeric else np.arange(len(levels), dtype=float)
    n_lines = study.effects.shape[1]
    step = np.diff(x).min() if len(x) > 1 else 1.0
    shifts = _DODGE * step * ((np.arange(n_lines) + 0.5) / n_lines - 0.5)
    is_base = levels.isin(study.base)
    ax.axhline(0, color=canvas.GREY, linewidth=0.7, zorder=0)
    for g, ((group, effects), colour) in enumerate(
        zip(study.effects.items(), canvas.group_colours(n_lines), strict=True)
    ):
        places = np.where(is_base, x, x + shifts[g])
        name = "All groups" if study.is_common else f"Group {text(group)} (n = {sizes[group]:,})"
        style = {"marker": canvas.MARKERS[g % 8], "markersize": 4, "linewidth": 1.2}
        ax.plot(places, effects.to_numpy(), color=colour, label=name, **style)
        ax.vlines(places, effects - study.margins[group], effects + study.margins[group], color=colour, linewidth=1)
    if is_base.any():
        hollow = {"markersize": 7, "markerfacecolor": "white", "color": "black", "zorder": 3}
        ax.plot(x[is_base], np.zeros(is_base.sum()), "o", label="Base, set to 0", **hollow)
    shown = slice(None, None, -(-len(levels) // _MOST_TICKS))
    labels = [f"{level:g}" if is_numeric else text(level, 14) for level in levels[shown]]
    ax.set_xticks(x[shown], labels)
    ax.set(xlabel=text(study.axis), ylabel=f"Effect on {text(outcome, 30)}")
    if study.margins[~is_base].notna().any(axis=None):
        ax.set_title(f"Bars are pointwise {percent(1 - alpha)} intervals", fontsize=9)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8.5)
    canvas.open_frame(ax)
    return ax.figure
