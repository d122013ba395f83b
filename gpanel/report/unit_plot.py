"""Figures of the units' own slopes: against their groups' centres, and against each other."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpanel.exceptions import OptionError
from gpanel.report import canvas
from gpanel.report.canvas import text
from gpanel.report.plots import chosen_terms
from gpanel.report.render import percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 60  # units that are named one by one
_MOST_NAMED_ALONE = 70  # the same, in a figure of one panel
_MOST_DRAWN = 2_000  # of a larger panel, so many at even steps through the figure's order
_PANELS_IN_A_ROW = 4


def unit_slopes_plot(
    slopes: pd.DataFrame,
    margins: pd.DataFrame,
    membership: pd.Series,
    centres: pd.DataFrame,
    terms: Sequence[str] | str | None,
    alpha: float,
    ax: Any,
) -> Figure:
    """A row for each unit, ordered by group and by the first term's slope, and a panel for each term.

    Units without any slope of their own come last, in a grey band that no group's line crosses.
    """
    chosen = chosen_terms(terms, slopes.columns)
    if ax is not None and len(chosen) > 1:
        raise OptionError("One Axes holds one term. Name it in terms=, or leave ax= out.")
    no_slope = slopes.isna().all(axis=1).to_numpy()
    groups = np.where(no_slope, len(centres), centres.index.get_indexer(membership))
    order = np.lexsort((slopes[chosen[0]].to_numpy(), groups))[:: -(-len(slopes) // _MOST_DRAWN)]
    groups = groups[order]
    rows = np.arange(len(order))
    named = len(slopes) <= _MOST_NAMED
    panels = (
        [canvas.axes_for(ax, 0, 0)]
        if ax is not None
        else _panels(len(chosen), 0.15 * max(len(rows), 10) if named else 4.5)
    )
    colours = canvas.group_colours(len(centres))
    for axes, term in zip(panels, chosen, strict=True):
        values = slopes[term].to_numpy()[order]
        half_widths = margins[term].to_numpy()[order]
        for g in np.unique(groups[~no_slope[order]]):
            own = groups == g
            low = values[own] - half_widths[own]
            high = values[own] + half_widths[own]
            axes.hlines(rows[own], low, high, color=colours[g], linewidth=1 if named else 0.4, alpha=0.6)
            style = {
                "color": colours[g],
                "markersize": 3.5 if named else 1.5,
                "label": f"Group {text(centres.index[g])}",
            }
            axes.plot(values[own], rows[own], canvas.MARKERS[g % len(canvas.MARKERS)], **style)
            axes.vlines(centres[term].iloc[g], rows[own][0] - 0.5, rows[own][-1] + 0.5, color="black", linewidth=1.2)
        if len(apart := rows[no_slope[order]]):
            label = f"No own slope ({no_slope.sum():,})"
            axes.axhspan(apart[0] - 0.5, apart[-1] + 0.5, color=canvas.UNPLACED, alpha=0.5, linewidth=0, label=label)
        axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=text(term, 26))
        axes.set_yticks(
            rows if named else [], [text(unit, 24) for unit in slopes.index[order]] if named else [], fontsize=7.5
        )
        axes.tick_params(axis="y", length=0)
        canvas.open_frame(axes)
    title = f"Own slopes with {percent(1 - alpha)} intervals; black lines are the groups' slopes"
    legend = {
        "title": title,
        "ncols": min(len(centres) + int(no_slope.any()), 6),
        "frameon": False,
        "fontsize": 8.5,
        "title_fontsize": 9,
    }
    if ax is None:
        panels[0].figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", **legend)
    else:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), **legend)
    return panels[0].figure


def comparison_plot(frame: pd.DataFrame, term: str, reference: tuple[float, str], level: str, ax: Any) -> Figure:
    """``frame`` has each unit's ``estimate``, ``lower`` and ``upper``, and its ``side`` of the reference value."""
    value, name = reference
    counts = frame["side"].value_counts()
    named = len(frame) <= _MOST_NAMED_ALONE
    frame = frame.sort_values("estimate", ascending=False, kind="stable")[:: -(-len(frame) // _MOST_DRAWN)]
    ax = canvas.axes_for(ax, 6, 1.2 + (0.13 * max(len(frame), 12) if named else 4))

    # A few very wide intervals must not squeeze the rest, so they run off the axes.
    bounds = frame[["lower", "upper"]].where(np.isfinite)
    reach = np.nan_to_num(bounds.sub(frame["estimate"].where(np.isfinite), axis=0).abs().median().max(), nan=1.0)
    shown = np.concatenate(
        [[value], frame["estimate"], frame["lower"][frame["side"] > 0], frame["upper"][frame["side"] < 0]]
    )
    shown = shown[np.isfinite(shown)]
    left = max(shown.min() - 3 * reach, min(np.nan_to_num(bounds["lower"].min(), nan=-np.inf), shown.min()))
    right = min(shown.max() + 3 * reach, max(np.nan_to_num(bounds["upper"].max(), nan=np.inf), shown.max()))
    margin = 0.03 * (right - left)
    left, right = left - margin, right + margin

    rows = np.arange(len(frame))
    styles = {
        1: (canvas.VERMILION, f"Above {name}"),
        0: (canvas.GREY, "Cannot tell"),
        -1: (canvas.BLUE, f"Below {name}"),
    }
    for side, (colour, label) in styles.items():
        if (own := (frame["side"] == side).to_numpy()).any():
            estimates, lower, upper = frame.loc[own, ["estimate", "lower", "upper"]].clip(left, right).to_numpy().T
            ax.hlines(rows[own], lower, upper, color=colour, linewidth=1.1 if named else 0.4, alpha=0.7)
            style = {"color": colour, "markersize": 3.5 if named else 1.5, "label": f"{label} ({counts[side]:,})"}
            ax.plot(estimates, rows[own], "o", **style)
    ax.axvline(value, color="black", linewidth=0.8, zorder=0)
    ax.set(xlim=(left, right), ylim=(len(rows) - 0.2, -0.8), xlabel=f"Slope on {text(term)}\n{level}")
    ax.set_yticks(rows if named else [], [text(unit, 24) for unit in frame.index] if named else [], fontsize=7.5)
    ax.tick_params(axis="y", length=0)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=8.5, columnspacing=1)
    canvas.open_frame(ax)
    return ax.figure


def _panels(count: int, height: float) -> list[Any]:
    n_rows = -(-count // _PANELS_IN_A_ROW)
    n_columns = -(-count // n_rows)
    size = (max(1.2 + 2.4 * n_columns, 5.5), 1.2 + height * n_rows)
    _, grid = canvas.pyplot().subplots(
        n_rows, n_columns, figsize=size, layout="constrained", squeeze=False, sharey=True
    )
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])
