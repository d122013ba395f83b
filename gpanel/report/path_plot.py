"""The figure of smooth levels and slopes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from gpanel.exceptions import OptionError, listing
from gpanel.postestimation.smooth_paths import LEVEL, Path
from gpanel.report import canvas
from gpanel.report.canvas import text
from gpanel.report.plots import draw_paths
from gpanel.report.render import percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
