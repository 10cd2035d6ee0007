"""The colours and habits that the plots share."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

INK, MUTED, FAINT, ALERT, CAUTION = "#1f2933", "#6b7785", "#e4e8ec", "#c62828", "#f2a516"
# Red and amber are left out: they mark limits.
COLOURS = (
    *("#2a6fb0", "#2e9c6a", "#8a5fbf", "#25b3c9", "#9a7b4f", "#d873b0"),
    *("#8fae2b", "#1d3f73", "#1d6b62", "#85b4e8", "#5c2d70", "#8ed3a8"),
)
_LETTERS_PER_INCH = 17  # of the axes before the layout widens them
MANY = 1500  # more marks than this are drawn as pixels in SVG and PDF, which keeps the files small

# Applied to the figures that opfdist makes. Axes that the user passes keep the user's style.
RC_PARAMS: Any = {
    "font.size": 9.5,
    "text.color": INK,
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "grid.color": FAINT,
    "grid.linewidth": 0.7,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
}


def literal(text: object, longest: int = 40) -> str:
    """Return a user's text in a form that matplotlib shows as it is, and never reads as mathematics."""
    shown = " ".join(str(text).split())
    return (shown if len(shown) <= longest else shown[: longest - 1] + "…").replace("$", r"\$")


def legend_above(ax: Axes, handles: Sequence[Any], columns: int | None = None) -> None:
    """Put the legend in rows over the axes, where it hides no data. By default a row holds as many entries as fit."""
    if handles:
        widths = [len(handle.get_label()) + 5 for handle in handles]
        room = _LETTERS_PER_INCH * ax.bbox.width / ax.figure.dpi
        fitting = (n for n in range(len(handles), 1, -1) if sum(max(widths[at::n]) for at in range(n)) <= room)
        columns = min(columns or next(fitting, 1), len(handles))
        handles = [handle for column in range(columns) for handle in handles[column::columns]]  # to read along the rows
        labels = [handle.get_label() for handle in handles]
        place: Any = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2, "frameon": False}
        ax.legend(handles, labels, ncols=columns, handlelength=1.4, handletextpad=0.4, columnspacing=1.0, **place)
