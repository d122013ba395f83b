"""Maps of the units, as tiles of US states or on the user's own shapes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from gpanel._typing import Ints
from gpanel.exceptions import DataError, DataWarning, OptionError, listing, show, warn
from gpanel.intake.table.frames import InputTable
from gpanel.intake.table.labels import plain_index
from gpanel.options import choice
from gpanel.report import canvas
from gpanel.report.render import percent
from gpanel.report.us_states import STATES, find_state

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ABSENT = "#F2F2F2"  # the fill of a place with no unit
_UNDECIDED = "#F3E9CF"
_ABSENT_INK = "#999999"
_BORDER = "#555555"
_FIGURE_INCHES = (7.2, 4)
_FONT_SIZE = 9
_LONGEST_NAME = 20  # characters of a group's name, so that the legend leaves room for the map
_PVALUE_CUTS = (0.01, 0.05, 0.1, 0.5)  # the usual levels, and one cut among the large p-values

_FADED = 0.3  # of a group's colour, for a unit that may be in another
_TILE_SIDE = 0.92  # of a grid cell, which leaves a gap between tiles
_TILE_COLUMNS = (-0.55, 10.55)  # 11 columns and a margin
_TILE_ROWS = (7.55, -0.55)  # 8 rows, counted from the top
_LUMA = (0.299, 0.587, 0.114)  # the perceived brightness of red, green and blue
_DARK = 0.5  # on a fill of less brightness, white text reads better than black


class _Classes(NamedTuple):
    """Each unit's class, the classes' names and colours, and the legend's title."""

    of_units: Ints
    names: list[str]
    colours: list[Any]
    title: str


def draw(
    frame: pd.DataFrame,
    groups: pd.Index,
    alpha: float,
    kind: str,
    geodata: Any,
    on: str | None,
    cautions: list[str],
    ax: Any,
) -> Figure:
    """Map the units that index ``frame`` by its column ``kind``: on ``geodata``, or else as state tiles.

    Those marked in the column ``unplaced`` get a class of their own, on every kind of map.
    """
    choice("kind", kind, ("group", "pvalue", "cardinality"))
    classes, names, colours, title = _classes(frame, groups, alpha, kind)
    if n_unplaced := int(frame["unplaced"].sum()):
        classes = np.where(frame["unplaced"], len(names), classes)
        names = [*names, f"Cannot be placed ({n_unplaced:,})"]
        colours = [*colours, canvas.UNPLACED]
    figure_axes = _draw_classes(frame.index, _Classes(classes, names, colours, title), geodata, on, ax)
    canvas.print_cautions(figure_axes, cautions, below=4)
    return figure_axes.figure


def draw_sides(sides: pd.Series, value: str, title: str, geodata: Any, on: str | None, ax: Any) -> Figure:
    """Map the units that are surely above a value (1), below it (−1), neither (0), or without a slope (NaN)."""
    classes = (1 - sides).fillna(3).to_numpy(dtype=int)
    counts = np.bincount(classes, minlength=3)
    labels = (f"Above {value}", "Cannot tell", f"Below {value}", "No slope of its own")
    names = [f"{label} ({count:,})" for label, count in zip(labels, counts, strict=False)]
    colours = [canvas.VERMILION, _UNDECIDED, canvas.BLUE, canvas.UNPLACED][: len(names)]
    title = "\n".join(canvas.text(line, _LONGEST_NAME + 6) for line in title.splitlines())
    return _draw_classes(sides.index, _Classes(classes, names, colours, title), geodata, on, ax).figure


def _draw_classes(units: pd.Index, drawn: _Classes, geodata: Any, on: str | None, ax: Any) -> Any:
    if geodata is None and on is not None:
        raise OptionError("on= names a column of geodata=, which was not given.")
    classes, names, colours, title = drawn
    places = _tile_units(units) if geodata is None else _shape_units(units, geodata, on)
    fills = [colours[classes[place]] if place >= 0 else _ABSENT for place in places]
    ax = canvas.axes_for(ax, *_FIGURE_INCHES, "compressed")
    from matplotlib.colors import to_hex

    if geodata is None:
        _tiles(ax, fills)
    else:
        geodata.plot(ax=ax, color=[to_hex(fill) for fill in fills], edgecolor=_BORDER, linewidth=0.3)
    ax.set_axis_off()
    if (places < 0).any():
        names = [*names, "No data"]
        colours = [*colours, _ABSENT]
    _legend(ax, names, colours, title)
    return ax


def _legend(ax: Any, names: list[str], colours: list[Any], title: str) -> None:
    box = canvas.pyplot().Rectangle
    patches = [box((0, 0), 1, 1, facecolor=colour, edgecolor=canvas.GREY, linewidth=0.4) for colour in colours]
    ax.legend(
        patches,
        names,
        title=title,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize=_FONT_SIZE,
        alignment="left",
    )


def _classes(frame: pd.DataFrame, groups: pd.Index, alpha: float, kind: str) -> tuple[Ints, list[str], list[Any], str]:
    """Each unit's class, the classes' names and colours, and a title. Darker means less certain, as in the paper."""
    if len(groups) == 1:
        return np.zeros(len(frame), dtype=int), ["All units"], [canvas.PALE_BLUE], "One group:\nnothing to classify"
    if kind == "group":
        names = [canvas.text(group, _LONGEST_NAME) for group in groups]
        colours = list(canvas.group_colours(len(names)))
        in_doubt = ((frame["cardinality"] > 1) & ~frame["unplaced"]).to_numpy()
        classes = groups.get_indexer(frame["group"])
        if not in_doubt.any():
            return classes, names, colours, "Estimated group"
        labels = [f"{word} {name}" for name in names for word in ("Surely", "Perhaps")]
        shades = [shade for colour in colours for shade in (colour, _faded(colour))]
        return 2 * classes + in_doubt, labels, shades, f"Group, at {percent(1 - alpha)}"
    if kind == "cardinality":
        names = [str(size + 1) for size in range(len(groups))]
        title = f"Groups in the\n{percent(1 - alpha)} set"
        return frame["cardinality"].to_numpy() - 1, names, canvas.ordered_colours(len(names)), title
    cuts = sorted({*_PVALUE_CUTS, alpha})
    names = [f"below {cuts[0]:g}"]
    names += [f"{low:g} to {high:g}" for low, high in zip(cuts, [*cuts[1:], 1], strict=True)]
    return np.digitize(frame["pvalue"], cuts), names, canvas.ordered_colours(len(names)), "p-value"


def _faded(colour: Any) -> tuple[float, ...]:
    from matplotlib.colors import to_rgb

    return tuple(1 - _FADED * (1 - part) for part in to_rgb(colour))


def _tile_units(units: pd.Index) -> Ints:
    """For each state, the position of its unit, or -1."""
    states = [find_state(unit) for unit in units]
    unknown = [unit for unit, state in zip(units, states, strict=True) if state is None]
    if unknown:
        raise DataError(
            "A tile map needs US states by name, postal code or FIPS code, and these units are not: "
            f"{listing(unknown)}. For other places, pass their shapes as a GeoDataFrame in geodata=."
        )
    repeated = [unit for unit, state in zip(units, states, strict=True) if states.count(state) > 1]
    if repeated:
        raise DataError(f"Several units name the same state: {listing(repeated)}.")
    return np.array([states.index(state) if state in states else -1 for state in STATES])


def _tiles(ax: Any, fills: list[Any]) -> None:
    """Draw one labelled square for each of ``STATES``."""
    for state, fill in zip(STATES, fills, strict=True):
        corner = (state.column - _TILE_SIDE / 2, state.row - _TILE_SIDE / 2)
        ax.add_patch(canvas.pyplot().Rectangle(corner, _TILE_SIDE, _TILE_SIDE, facecolor=fill))
        ax.text(state.column, state.row, state.postal, ha="center", va="center", fontsize=_FONT_SIZE, color=_ink(fill))
    ax.set(xlim=_TILE_COLUMNS, ylim=_TILE_ROWS, aspect="equal")


def _ink(fill: Any) -> str:
    """A text colour that can be read on ``fill``."""
    from matplotlib.colors import to_rgb

    if fill is _ABSENT:
        return _ABSENT_INK
    return "white" if np.dot(to_rgb(fill), _LUMA) < _DARK else "black"


def _shape_units(units: pd.Index, geodata: Any, on: str | None) -> Ints:
    """For each shape, the position of its unit, or -1."""
    if not isinstance(geodata, pd.DataFrame) or not hasattr(geodata, "total_bounds"):
        raise OptionError(f"geodata must be a GeoDataFrame, not {type(geodata).__name__}.")
    source = InputTable(geodata)
    key = units.name if on is None and units.name in source else on
    labels = plain_index(geodata.index if key is None else source.column(key, "on="))
    places = np.asarray(units.get_indexer(labels))
    if (places < 0).all():
        raise DataError(
            f"No unit, such as {show(units[0])}, matches a label of geodata, such as {show(labels[0])}. "
            "Name the column that holds the units in on=."
        )
    undrawn = units.delete(places[places >= 0])
    if len(undrawn):
        warn(f"geodata has no shape for these units, so the map omits them: {listing(undrawn)}.", DataWarning)
    return places
