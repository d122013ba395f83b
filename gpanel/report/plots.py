"""Figures of memberships, coefficients, time paths and criteria."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools
from gpanel.exceptions import OptionError, counted, listing
from gpanel.report import canvas
from gpanel.report.canvas import text
from gpanel.report.render import percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 60  # units that are named one by one
_MOST_STRIPES = 400  # about the height of the figure in pixels
_MOST_POINTS = 20_000  # sorted p-values: more would only repeat the curve


def membership(
    contains: pd.DataFrame,
    groups: pd.Series,
    pvalues: pd.Series,
    unplaced: Bools,
    alpha: float,
    cautions: list[str],
    ax: Any,
) -> Figure:
    """A row for each unit: its set on the left and its p-value on the right, ordered by group and p-value.

    The ``unplaced`` units come last, in grey and with no estimated group.
    """
    n_units, n_groups = contains.shape
    if n_groups == 1:
        return _nothing_to_classify(n_units, ax)
    named = n_units <= _MOST_NAMED
    height = 1.5 + 0.16 * max(n_units, 6) if named else 6
    ax = canvas.axes_for(ax, min(5.2 + 0.25 * n_groups, 10), height + 0.16 * len(cautions))
    own = np.where(unplaced, n_groups, contains.columns.get_indexer(groups))
    held = contains.to_numpy()
    order = np.lexsort((*held.T[::-1], held.sum(axis=1), pvalues.to_numpy(), own))
    own = own[order]
    _draw_sets(ax, held[order], own)

    # The p-values share the axes with the sets, on a scale that starts at ``left``.
    width = max(0.9 * n_groups, 2.0)
    left = n_groups - 0.5 + 0.12 * width
    rows = np.arange(n_units)
    if named:
        ax.hlines(rows[1:] - 0.5, -0.5, n_groups - 0.5, color="white", linewidth=1)
        ax.hlines(rows, left, left + width, color="#E5E5E5", linewidth=0.5, zorder=1)
    ax.vlines(np.arange(n_groups + 1) - 0.5, -0.5, n_units - 0.5, color="#CCCCCC", linewidth=0.6)
    ax.hlines(np.flatnonzero(np.diff(own)) + 0.5, -0.5, left + width, color=canvas.GREY, linewidth=0.6)
    drawn = rows[:: -(-n_units // _MOST_POINTS)]
    p = pvalues.to_numpy()[order[drawn]]
    ax.plot(left + width * p, drawn, "o", color="black", markersize=3.5 if named else 1, rasterized=n_units > 1000)
    level = ax.axvline(left + width * alpha, color=canvas.VERMILION, linestyle="--", linewidth=1)

    ax.set_xticks(
        [*range(n_groups), left, left + width / 2, left + width],
        [*(text(g, 12) for g in contains.columns), "0", "0.5", "1"],
    )
    ax.set(xlim=(-0.5, left + 1.04 * width), ylim=(n_units - 0.5, -0.5))
    under_axis = {"xycoords": ("data", "axes fraction"), "xytext": (0, -22), "textcoords": "offset points"}
    for place, name in (((n_groups - 1) / 2, "Group"), (left + width / 2, "p-value")):
        ax.annotate(name, (place, 0), ha="center", va="top", **under_axis)
    if named:
        ax.set_yticks(rows, [text(unit, 28) for unit in contains.index[order]], fontsize=8)
    else:
        present, sizes = np.unique(own, return_counts=True)
        blocks = [*(f"Group {text(g, 12)}" for g in contains.columns), "Cannot be placed"]
        labels = [f"{blocks[g]}\n{counted(int(size), 'unit')}" for g, size in zip(present, sizes, strict=True)]
        ax.set_yticks(np.cumsum(sizes) - sizes / 2 - 0.5, labels, fontsize=8)
    ax.tick_params(axis="y", length=0)
    ax.spines[["right", "left"]].set_visible(False)
    fills = {"Estimated group": canvas.BLUE, f"Also in the {percent(1 - alpha)} set": canvas.PALE_BLUE}
    if unplaced.any():
        fills[f"Cannot be placed ({unplaced.sum():,})"] = canvas.UNPLACED
    patches = [canvas.pyplot().Rectangle((0, 0), 1, 1, color=colour) for colour in fills.values()]
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "columnspacing": 1.2}
    n_columns = 2 if unplaced.any() else 3
    ax.legend([*patches, level], [*fills, f"α = {alpha:g}"], frameon=False, fontsize=8.5, ncols=n_columns, **above)
    canvas.print_cautions(ax, cautions, below=38)
    return ax.figure


def _nothing_to_classify(n_units: int, ax: Any) -> Figure:
    """With one group, sets and p-values are the same whatever the data, and would look like certainty."""
    ax = canvas.axes_for(ax, 5.45, 1.5)
    message = (
        f"With one group there is nothing to classify.\nIt holds all {counted(n_units, 'unit')}, whatever the data."
    )
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes, linespacing=1.6)
    ax.set_axis_off()
    return ax.figure


def _draw_sets(ax: Any, held: np.ndarray, own: np.ndarray) -> None:
    """The sets as an image. Where units outnumber the pixels, a stripe has the mean colour of several.

    ``own`` is each unit's estimated group, or the number of groups if it has none.
    """
    from matplotlib.colors import to_rgb

    n_units, n_groups = held.shape
    starts = np.linspace(0, n_units, min(n_units, _MOST_STRIPES), endpoint=False).astype(int)
    sizes = np.diff(starts, append=n_units)[:, None]
    is_own = own[:, None] == np.arange(n_groups)
    image = np.ones((len(starts), n_groups, 3))
    placed = is_own.any(axis=1, keepdims=True)
    fills = ((is_own, canvas.BLUE), (held & ~is_own & placed, canvas.PALE_BLUE), (held & ~placed, canvas.UNPLACED))
    for cells, colour in fills:
        share = np.add.reduceat(cells, starts, dtype=float) / sizes
        image -= share[..., None] * (1 - np.array(to_rgb(colour)))
    extent = (-0.5, n_groups - 0.5, n_units - 0.5, -0.5)
    ax.imshow(image.clip(0, 1), extent=extent, aspect="auto", interpolation="nearest")


def chosen_terms(terms: Sequence[str] | str | None, available: pd.Index) -> list[str]:
    chosen = list(available) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not chosen or any(term not in available for term in chosen):
        raise OptionError(f"terms must be among the group-specific terms: {listing(available) or 'there are none'}.")
    return chosen


def coefficients(
    params: pd.DataFrame,
    low: pd.DataFrame,
    high: pd.DataFrame,
    terms: Sequence[str] | str | None,
    alpha: float,
    ax: Any,
) -> Figure:
    """A panel for each term, since their scales differ; on given axes, the terms side by side."""
    chosen = chosen_terms(terms, params.columns)
    n_groups = len(params)
    label = f"Coefficient, {percent(1 - alpha)} interval" if low.notna().any(axis=None) else "Coefficient"

    def draw(axes: Any, term: str, places: Any) -> list[Any]:
        handles = []
        for g, (place, colour) in enumerate(zip(places, canvas.group_colours(n_groups), strict=True)):
            axes.vlines(place, low[term].iloc[g], high[term].iloc[g], color=colour, linewidth=1.6)
            handles += axes.plot(place, params[term].iloc[g], canvas.MARKERS[g % 8], color=colour, markersize=5.5)
        return handles

    if ax is not None and len(chosen) > 1:
        panels = [canvas.axes_for(ax, 0, 0)]
        for place, term in enumerate(chosen):
            handles = draw(ax, term, place + 0.7 * ((np.arange(n_groups) + 0.5) / n_groups - 0.5))
        ax.set_xticks(range(len(chosen)), [text(term, 24) for term in chosen])
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": min(n_groups, 5), "columnspacing": 0.8}
        ax.legend(handles, [f"Group {text(g)}" for g in params.index], frameon=False, fontsize=8.5, **above)
        ax.set_ylabel(label)
    else:
        panels = [canvas.axes_for(ax, 0, 0)] if ax is not None else _grid(len(chosen), max(2.0, 0.3 * n_groups), label)
        for axes, term in zip(panels, chosen, strict=True):
            draw(axes, term, range(n_groups))
            axes.set_xticks(range(n_groups), [text(g, 12) for g in params.index])
            axes.set(xlim=(-0.6, n_groups - 0.4), xlabel="Group")
            axes.set_title(text(term, 26), fontsize=10)
        panels[0].set_ylabel(label)
    for axes in panels:
        bottom, top = axes.get_ylim()
        if bottom < 0 < top:
            axes.axhline(0, color=canvas.GREY, linewidth=0.7, zorder=0)
        canvas.open_frame(axes)
    return panels[0].figure


def _grid(count: int, width: float, label: str) -> list[Any]:
    rows = -(-count // 4)
    columns = -(-count // rows)
    _, grid = canvas.pyplot().subplots(
        rows, columns, figsize=(0.6 + width * columns, 2.9 * rows), layout="constrained", squeeze=False
    )
    for axes in grid[:, 0]:
        axes.set_ylabel(label)
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])


def time_paths(
    paths: pd.Series | pd.DataFrame, sizes: pd.Series, margins: pd.DataFrame | None, alpha: float, ax: Any
) -> Figure:
    ax = canvas.axes_for(ax, 6.5, 3.6)
    draw_paths(ax, pd.DataFrame(paths), sizes if paths.ndim == 2 else None, margins)
    if margins is not None:
        ax.set_title(f"Bands are pointwise {percent(1 - alpha)} intervals", fontsize=9)
    ax.set_ylabel("Group time effect" if paths.ndim == 2 else "Time effect")
    return ax.figure


def mean_paths(paths: pd.DataFrame, sizes: pd.Series, name: Any, ax: Any) -> Figure:
    ax = canvas.axes_for(ax, 6.5, 3.6)
    draw_paths(ax, paths, sizes)
    ax.set_ylabel(f"Mean of {text(name, 32)}")
    return ax.figure


def draw_paths(ax: Any, paths: pd.DataFrame, sizes: pd.Series | None, margins: pd.DataFrame | None = None) -> None:
    """A line for each column, with a legend if the groups' ``sizes`` are given, and a band of ± ``margins``."""
    index = paths.index.to_timestamp() if isinstance(paths.index, pd.PeriodIndex) else paths.index
    measurable = index.dtype.kind in "iufM" and index.is_monotonic_increasing
    x = index if measurable else np.arange(len(index))
    for g, ((group, path), colour) in enumerate(zip(paths.items(), canvas.group_colours(paths.shape[1]), strict=True)):
        style = {"marker": canvas.MARKERS[g % 8], "markersize": 4, "markevery": max(1, len(index) // 16)}
        name = None if sizes is None else f"Group {text(group)} (n = {sizes[group]:,})"
        ax.plot(x, path.to_numpy(), color=colour, linewidth=1.4, label=name, **style)
        if margins is not None:
            ax.fill_between(x, path - margins[group], path + margins[group], color=colour, alpha=0.18, linewidth=0)
    if not measurable:
        ticks = range(0, len(index), -(-len(index) // 7))
        ax.set_xticks(ticks, [text(index[tick], 14) for tick in ticks])
    elif index.dtype.kind in "iu":
        ax.xaxis.get_major_locator().set_params(integer=True)
    if sizes is not None:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8.5)
    ax.set_xlabel(text(index.name))
    canvas.open_frame(ax)


def criterion(values: pd.Series, label: str, chosen: int, ax: Any) -> Figure:
    ax = canvas.axes_for(ax, 5, 3.2)
    ax.plot(values.index, values.to_numpy(), "o-", color=canvas.BLUE, markersize=4.5, linewidth=1.4)
    ring = {"markersize": 12, "markerfacecolor": "none", "markeredgewidth": 1.6, "color": canvas.VERMILION}
    ax.plot([chosen], [values[chosen]], "o", label=f"Chosen: {chosen}", **ring)
    ax.set_xticks(values.index[:: -(-len(values) // 16)])
    ax.set(xlabel="Number of groups", ylabel=label)
    ax.margins(y=0.1)
    ax.legend(frameon=False)
    canvas.open_frame(ax)
    return ax.figure
