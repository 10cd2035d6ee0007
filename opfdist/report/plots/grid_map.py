"""The map of a grid."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D

from opfdist.arrays import Array
from opfdist.engine.result import ResultData
from opfdist.report.plots.geography import placed
from opfdist.report.plots.graph_layout import layout
from opfdist.report.plots.snapshot import Snapshot, take_snapshot
from opfdist.report.plots.style import ALERT, CAUTION, INK, MANY, legend_above

_UNLOADED = "#b9c1ca"
_LOADING = LinearSegmentedColormap.from_list("loading", [(0, _UNLOADED), (0.5, _UNLOADED), (0.8, CAUTION), (1, ALERT)])
_DASHES = (0, (2.5, 1.5))
_HEAVY = 90  # percent
_LEGIBLE = 4.5  # points; buses show their numbers where type of this size fits


def grid_map(result: ResultData, ax: Axes) -> None:
    """The grid by region. A branch's width shows its power, and its colour its loading."""
    view = take_snapshot(result, "internal_bus", "dcline")
    nodes = _nodes(view)
    numbers = pd.Index(view.bus["bus"].iloc[nodes])
    near, far = (numbers.get_indexer(view.branch[end]) for end in ("from_bus", "to_bus"))
    known = (near >= 0) & (far >= 0)
    near, far = near[known], far[known]
    given = view.bus.iloc[nodes].reindex(columns=["geo_x", "geo_y"]).to_numpy(float)
    geographic = placed(given[:, 0] + 1j * given[:, 1], near, far)
    position = layout(len(numbers), near, far) if geographic is None else geographic
    ends, is_tie = position[np.column_stack([near, far])], view.region[nodes[near]] != view.region[nodes[far]]
    dot = _dot_size(position, ends)
    _draw_branches(ax, view.branch[known], ends, is_tie, dot)
    _draw_buses(ax, position, [str(number) for number in numbers], view.colours()[nodes], dot)
    ties = [Line2D([], [], color=INK, linestyle=_DASHES, label=f"Tie lines ({is_tie.sum():,})")]
    legend_above(ax, view.region_handles() + (ties if is_tie.any() else []))
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.03)
    ax.set_xlabel("Laid out from its graph" if geographic is None else "With the net's own positions")
    view.mark_time(ax)


def _nodes(view: Snapshot) -> Array:
    """Return the rows of the buses to draw. One that a closed switch fused into another has no branch of its own."""
    has_branch = view.bus["bus"].isin(view.branch[["from_bus", "to_bus"]].to_numpy().ravel()).to_numpy()
    voltage = view.bus["vm_pu"].to_numpy() + 1j * view.bus["va_degree"].to_numpy()
    return np.flatnonzero(has_branch | ~np.isin(voltage, voltage[has_branch]))


def _dot_size(position: Array, ends: Array) -> float:
    """Return a bus's diameter in points: as large as leaves the branches between them visible."""
    points_per_unit = 1 / max(np.ptp(position.real) / 580, np.ptp(position.imag) / 390, 1e-9)
    spacing = np.quantile(np.abs(ends[:, 0] - ends[:, 1]), 0.3) * points_per_unit if len(ends) else np.inf
    return float(np.clip(min(0.6 * spacing, 130 / np.sqrt(len(position))), 1.4, 14))


def _draw_branches(ax: Axes, branch: pd.DataFrame, ends: Array, is_tie: Array, dot: float) -> None:
    segments = np.stack([ends.real, ends.imag], axis=-1)
    power, loading = np.nan_to_num(branch["p_from_mw"].abs().to_numpy()), branch["loading_percent"].to_numpy(float)
    width = min(0.2 + dot / 20, 0.8) + 2.6 * np.sqrt(power / (power.max(initial=0) or 1))
    is_heavy = loading >= _HEAVY
    on_top = 3 if dot < 3 else 1.5  # tiny dots would hide the branches that matter

    def draw(chosen: Array, **style: Any) -> LineCollection:
        lines = LineCollection(list(segments[chosen]), rasterized=chosen.sum() > MANY, **style)
        ax.add_collection(lines)
        return lines

    shades = {"cmap": _LOADING, "norm": Normalize(0, 100), "capstyle": "round"}
    lines = draw(~is_heavy, array=np.nan_to_num(loading[~is_heavy]), linewidths=width[~is_heavy], zorder=1, **shades)
    draw(is_heavy, array=loading[is_heavy], linewidths=np.maximum(width[is_heavy], 2), zorder=on_top, **shades)
    draw(is_tie, colors=INK, linewidths=min(0.6 + dot / 10, 1.3), linestyles=[_DASHES], zorder=on_top + 0.1)
    if np.isfinite(loading).any():
        bar = ax.figure.colorbar(lines, ax=ax, label="Loading (%)", shrink=0.45, aspect=22, pad=0.01)
        bar.outline.set(visible=False)


def _draw_buses(ax: Axes, points: Array, numbers: list[str], colours: Array, dot: float) -> None:
    ax.scatter(points.real, points.imag, dot**2, colours, linewidths=0, rasterized=len(points) > MANY, zorder=2)
    font_size = min(1.35 * dot / max(2.3, *map(len, numbers)), 8)
    if font_size >= _LEGIBLE:
        style = {"color": "white", "ha": "center", "va": "center_baseline", "fontsize": font_size}
        for point, number in zip(points, numbers, strict=True):
            ax.text(point.real, point.imag, number, style).set_in_layout(False)
