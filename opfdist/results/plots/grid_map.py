"""The map of a grid."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D

from opfdist.arrays import Array
from opfdist.results.plots.graph_layout import layout
from opfdist.results.plots.snapshot import Snapshot, take_snapshot
from opfdist.results.plots.style import ALERT, CAUTION, INK, MANY, legend_above
from opfdist.results.result import Result

_UNLOADED = "#b9c1ca"
_LOADING = LinearSegmentedColormap.from_list("loading", [(0, _UNLOADED), (0.5, _UNLOADED), (0.8, CAUTION), (1, ALERT)])
_NUMBERED = 130  # buses up to which each shows its number


def grid_map(result: Result, ax: Axes) -> None:
    """The grid by region, laid out from its graph. A branch's width shows its active power, and its colour its loading."""
    view = take_snapshot(result, "internal_bus", "dcline")
    numbers = pd.Index(view.bus["bus"])
    near, far = (numbers.get_indexer(view.branch[end]) for end in ("from_bus", "to_bus"))
    known = (near >= 0) & (far >= 0)
    near, far = near[known], far[known]
    position = layout(len(numbers), near, far)
    is_tie = view.region[near] != view.region[far]
    scale = float(np.clip(11 / np.sqrt(len(numbers)), 0.16, 1.2))
    _draw_branches(ax, view.branch[known], position[np.column_stack([near, far])], is_tie, scale)
    # The tables list a bus that a closed switch fused into another, but all its branches end at that other.
    shown = np.isin(np.arange(len(numbers)), [near, far]) | ~view.bus.duplicated(["vm_pu", "va_degree"], keep=False)
    _draw_buses(ax, view, position, np.asarray(shown), scale)
    ties = [Line2D([], [], color=INK, linestyle=(0, (2.5, 1.5)), label=f"Tie lines ({is_tie.sum():,})")]
    legend_above(ax, view.region_handles() + (ties if is_tie.any() else []), columns=7)
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.03)
    view.mark_time(ax)


def _draw_branches(ax: Axes, branch: pd.DataFrame, ends: Array, is_tie: Array, scale: float) -> None:
    segments = np.stack([ends.real, ends.imag], axis=-1)
    power, loading = np.nan_to_num(branch["p_from_mw"].abs().to_numpy()), branch["loading_percent"].to_numpy(float)
    width = (0.7 + 2.8 * np.sqrt(power / (power.max(initial=0) or 1))) * np.sqrt(scale)
    width = np.where(loading >= 90, np.maximum(width, 2), width)  # or those that matter vanish in a large grid
    order = np.argsort(np.nan_to_num(loading), kind="stable")
    lines = LineCollection(list(segments[order]), linewidths=width[order], cmap=_LOADING, norm=Normalize(0, 100))
    lines.set(array=np.nan_to_num(loading[order]), capstyle="round", rasterized=len(branch) > MANY, zorder=1)
    ax.add_collection(lines)
    dashes = LineCollection(
        list(segments[is_tie]), colors=INK, linewidths=1.3 * scale**0.3, zorder=3 if scale < 0.4 else 1.5
    )
    dashes.set(linestyle=(0, (2.5, 1.5)), rasterized=is_tie.sum() > MANY)
    ax.add_collection(dashes)
    if scale < 0.4 and (heavy := loading >= 90).any():  # over the buses, which would hide them
        colours = _LOADING(loading[heavy] / 100)
        ax.add_collection(
            LineCollection(list(segments[heavy]), colors=colours, linewidths=2, capstyle="round", zorder=4)
        )
    if np.isfinite(loading).any():
        bar = ax.figure.colorbar(lines, ax=ax, label="Loading (%)", shrink=0.45, aspect=22, pad=0.01)
        bar.outline.set(visible=False)


def _draw_buses(ax: Axes, view: Snapshot, position: Array, shown: Array, scale: float) -> None:
    points, is_numbered = position[shown], len(position) <= _NUMBERED
    ax.scatter(
        points.real,
        points.imag,
        s=(125 if is_numbered else 60) * scale**1.7,
        c=view.colours()[shown],
        edgecolors="white",
        linewidths=0.6 * scale if scale > 0.3 else 0,
        rasterized=len(points) > MANY,
        zorder=2,
    )
    if is_numbered:
        for point, number in zip(points, view.bus["bus"][shown], strict=True):
            if len(str(number)) <= 3:
                style = {"color": "white", "ha": "center", "va": "center_baseline", "fontsize": 5.2 * scale}
                ax.text(point.real, point.imag, str(number), style).set_in_layout(False)
