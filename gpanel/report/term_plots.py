"""Figures of one term's effects: an event study, and smooth levels and slopes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpanel.exceptions import OptionError, listing
from gpanel.postestimation.event_study import EventStudy
from gpanel.postestimation.smooth_paths import LEVEL, Path
from gpanel.report import canvas
from gpanel.report.canvas import text
from gpanel.report.plots import draw_paths
from gpanel.report.render import percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DODGE = 0.4  # of the step between levels: the width over which the groups' intervals stand side by side
_MOST_TICKS = 16
if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


def path_plot(paths: Sequence[Path], sizes: pd.Series, outcome: str, alpha: float, ax: Any) -> Figure:
    """A panel for each path, one above the other."""
    if len(paths) == 1:
        panels = [canvas.axes_for(ax, 6.5, 3.6)]
    elif ax is not None:
        raise OptionError(f"One axes holds one path. Choose term= from {listing([path.term for path in paths])}.")
    else:
        size = (6.5, 0.8 + 2.4 * len(paths))
        panels = list(canvas.pyplot().subplots(len(paths), figsize=size, sharex=True, layout="constrained")[1])
    for axes, path in zip(panels, paths, strict=True):
        draw_paths(axes, path.values, sizes if axes is panels[0] else None, path.margins)
        level = f"{text(outcome, 20)}, {'less its mean' if path.centred else 'level'}"
        axes.set_ylabel(level if path.term == LEVEL else f"Slope of {text(path.term, 24)}")
    for axes in panels[:-1]:
        axes.set_xlabel("")
    if any(path.margins.notna().any(axis=None) for path in paths):
        panels[0].set_title(f"Bands are pointwise {percent(1 - alpha)} intervals", fontsize=9)
    return panels[0].figure
