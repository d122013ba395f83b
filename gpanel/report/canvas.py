"""What all figures share: axes, colours that survive colour blindness, and labels as plain text."""

from __future__ import annotations

from typing import Any

from gpanel.exceptions import OptionError
from gpanel.report.render import one_line

# Okabe and Ito's palette.
BLUE = "#0072B2"
ORANGE = "#E69F00"
VERMILION = "#D55E00"
PALE_BLUE = "#B3D7EE"
_PALETTE = (BLUE, ORANGE, "#009E73", "#CC79A7", "#56B4E9", VERMILION, "#F0E442", "#444444")
GREY = "#777777"
UNPLACED = "#BBBBBB"  # the fill of a unit that the data cannot place
MARKERS = "osD^vPX*"


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Figures need matplotlib, which comes with the extra gpanel[plot]: in a checkout, run "
            'pip install ".[plot]".'
        ) from error
    return plt


def axes_for(ax: Any, width: float, height: float, layout: str = "constrained") -> Any:
    """``ax``, or the axes of a new figure of this size in inches."""
    plt = pyplot()
    if ax is None:
        return plt.subplots(figsize=(width, height), layout=layout)[1]
    if not isinstance(ax, plt.Axes):
        raise OptionError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def group_colours(count: int) -> list[Any]:
    if count <= len(_PALETTE):
        return list(_PALETTE[:count])
    return ordered_colours(count)


def ordered_colours(count: int) -> list[Any]:
    """From light to dark."""
    return [pyplot().get_cmap("viridis_r")(0.95 * step / max(count - 1, 1)) for step in range(count)]


def text(label: Any, most: int = 40) -> str:
    """A label that matplotlib will not read as mathematics."""
    plain = one_line(str(label))
    return (plain if len(plain) <= most else plain[: most - 1] + "…").replace("$", r"\$")


def open_frame(ax: Any) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def print_cautions(ax: Any, cautions: list[str], below: float) -> None:
    """A line for each caution, ``below`` points under the axes, so that it travels with the figure."""
    if cautions:
        lines = "\n".join(f"Caution: {caution}." for caution in cautions)
        place = {"xycoords": "axes fraction", "xytext": (0, -below), "textcoords": "offset points"}
        ax.annotate(lines, (0, 0), va="top", color=VERMILION, fontsize=8.5, **place)
