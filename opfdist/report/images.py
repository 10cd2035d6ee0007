"""Plots as images inside a report."""

import base64
import warnings
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from opfdist.formats.atomic import write_bytes
from opfdist.report.markup import tag
from opfdist.report.plots.catalogue import Plot, new_figure, render

_MAIN_PLOTS = ("convergence", "pq_region")
_LARGEST, _LARGEST_MAP = 110_000, 220_000  # bytes, so that a report's dozen plots take under 2 MB
_SCREEN_DPI = (130, 100, 75)


def image(
    plot: Plot, name: str, folder: Path, against: str = "rounds", caption: str = "", is_half: bool = False
) -> str:
    """Return a plot with its caption. The main one also goes into `folder` as a PNG file."""
    try:
        figure = new_figure(plot, name, against, is_half=is_half)
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)  # or each saving would draw the figure twice
        kind, content = _within(figure, _LARGEST_MAP if name == "map" else _LARGEST)
        if name in _MAIN_PLOTS and against == "rounds":
            write_bytes(folder / f"{name}.png", render(figure, "png"))
    except (ValueError, ArithmeticError, LookupError) as error:  # the point of a diverged run must not lose its tables
        warnings.warn(f"The plot {name} could not be drawn ({error}).", RuntimeWarning, stacklevel=1)
        return tag("p", f"The plot {name} could not be drawn.", "note")
    source = f'<img alt="{escape(name)}" src="data:image/{kind};base64,{base64.b64encode(content).decode()}">'
    return f"<figure>{source}{tag('figcaption', caption or plot.caption)}</figure>\n"


def _within(figure: Figure, size: int) -> tuple[str, bytes]:
    """Return the figure as vectors, or if they take too much room, as the most pixels that fit."""
    kind, content = "svg+xml", render(figure, "svg")
    for dpi in _SCREEN_DPI:
        if len(content) > size:
            kind, content = "png", render(figure, "png", dpi)
    return kind, content
