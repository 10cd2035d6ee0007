"""Plots of one operating point of a solved grid: its voltages, prices and loadings, and its map."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from opfdist.arrays import Array
from opfdist.engine.result import ResultData
from opfdist.engine.tables import joined, row_counts, rows_at
from opfdist.report.answer.listing import likeliest_scenario
from opfdist.report.answer.long_run import by_stress
from opfdist.report.plots.graph_layout import layout, placed
from opfdist.report.plots.style import ALERT, CAUTION, COLOURS, INK, MANY, MUTED, legend_above, literal

_UNLOADED = "#b9c1ca"
_LOADING = LinearSegmentedColormap.from_list("loading", [(0, _UNLOADED), (0.5, _UNLOADED), (0.8, CAUTION), (1, ALERT)])
_DASHES = (0, (2.5, 1.5))
_HEAVY = 90  # percent
_LEGIBLE = 4.5  # points; buses show their numbers where type of this size fits


@dataclass(frozen=True)
class OperatingPoint:
    """The live buses and branches. Of several periods, it is the most stressed."""

    bus: pd.DataFrame
    branch: pd.DataFrame
    time: pd.Timestamp | None
    region: Array  # each bus's position in `labels`
    labels: list[object]
    is_peak: bool  # whether it was chosen from several

    def colours(self) -> Array:
        """Return each bus's colour. Where the colours run out, the first region, often the TSO, keeps its own."""
        return np.array(COLOURS)[np.where(self.region > 0, (self.region - 1) % (len(COLOURS) - 1) + 1, 0)]

    def region_handles(self) -> list[Line2D]:
        if len(self.labels) > len(COLOURS):
            return [_legend_dot(MUTED, f"{len(self.labels):,} regions; colours repeat")]
        names = [literal(label, 20) if isinstance(label, str) else f"Region {label}" for label in self.labels]
        return (
            [_legend_dot(colour, name) for colour, name in zip(COLOURS, names, strict=False)] if len(names) > 1 else []
        )

    def mark_time(self, ax: Axes) -> None:
        if self.time is not None:
            time = f"{self.time:%Y-%m-%d %H:%M}"
            ax.set_xlabel(f"{ax.get_xlabel()}, at " + (f"the most stressed period ({time})" if self.is_peak else time))


def _legend_dot(colour: str, label: str) -> Line2D:
    return Line2D([], [], color=colour, marker="o", markersize=5, linestyle="", label=label)


def _operating_point(result: ResultData, *more: str) -> OperatingPoint:
    """`more` names further tables of buses or branches to take in: "internal_bus" and "dcline"."""
    time = None
    if "stress_percent" in result.tables.get("period", ()):
        time = by_stress(result)["time"].iloc[0]
    elif "time" in result.bus:  # a result of an earlier release
        loadings = result.branch["loading_percent"].fillna(0).groupby(result.branch["time"], sort=False).max()
        time = loadings.idxmax() if len(loadings) else result.bus["time"].iloc[0]

    def rows(name: str, extra: str) -> pd.DataFrame:
        names = [name, extra] if extra in more and row_counts(result.tables).get(extra) else [name]
        table = joined([rows_at(result.tables, each, time) for each in names])
        return table[table["scenario"] == likeliest_scenario(result)] if "scenarios" in result.tables else table

    bus, branch = rows("bus", "internal_bus"), rows("branch", "dcline")
    bus = bus[bus["vm_pu"].notna()]
    region, labels = pd.factorize(bus["region"], sort=bus["region"].dtype.kind in "iuf", use_na_sentinel=False)
    is_peak = time is not None and result.tables["period" if "period" in result.tables else "bus"]["time"].nunique() > 1
    return OperatingPoint(bus, branch[branch["in_service"].astype(bool)], time, region, list(labels), is_peak)


def voltages(result: ResultData, ax: Axes) -> None:
    """Each bus's voltage between its limits."""
    view = _operating_point(result)
    order = _draw_by_bus(ax, view, "vm_pu", "Voltage (pu)")
    for column in ("vm_min_pu", "vm_max_pu"):
        limit = view.bus[column].to_numpy(float)[order]
        limit = np.where((limit > 0.5) & (limit < 1.5), limit, np.nan)  # wider ones stand for no limit
        edges = np.flatnonzero(np.diff(limit, prepend=np.inf, append=np.inf) != 0)
        levels = limit[edges[:-1]]
        known = np.isfinite(levels)
        ax.hlines(levels[known], edges[:-1][known] - 0.5, edges[1:][known] - 0.5, ALERT, linewidth=1, zorder=2.5)
    legend_above(ax, [*view.region_handles(), Line2D([], [], color=ALERT, linewidth=0.9, label="Limits")])


def prices(result: ResultData, ax: Axes) -> None:
    """The cost of one more MWh at each bus."""
    view = _operating_point(result)
    _draw_by_bus(ax, view, "lam_p", "Price per MWh")
    low, high = ax.get_ylim()
    if high - low < 0.01 * abs(high):  # one price everywhere: do not magnify its rounding errors
        ax.set_ylim(low - 0.02 * abs(high), high + 0.02 * abs(high))
    legend_above(ax, view.region_handles())


def loading(result: ResultData, ax: Axes) -> None:
    """The loading of the branches that have a limit, from the highest down."""
    view = _operating_point(result)
    values = np.sort(view.branch["loading_percent"].dropna().to_numpy())[::-1]
    edges, heights = np.arange(len(values) + 1), np.append(values, values[-1:] if len(values) else 0)
    ax.fill_between(
        edges, heights, step="post", color=COLOURS[0], alpha=0.75, linewidth=0, rasterized=len(edges) > MANY
    )
    legend_above(ax, [ax.axhline(100, color=ALERT, linewidth=0.9, label="Limit")])
    ax.set(xlabel="Branches", ylabel="Loading (%)", xlim=(0, max(len(values), 1)), ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    view.mark_time(ax)


def _draw_by_bus(ax: Axes, view: OperatingPoint, column: str, label: str) -> Array:
    """Draw a dot for each bus, region after region, and return the buses' order.

    In a large grid, buses with the same voltage limits stand together, so that the limits show as lines.
    """
    limits = [view.bus["vm_min_pu"], view.bus["vm_max_pu"]] if len(view.bus) > MANY else []
    order = np.lexsort([*limits, view.region])
    numbers, values = view.bus["bus"].to_numpy()[order], view.bus[column].to_numpy(float)[order]
    area = np.clip(200 / np.sqrt(len(order)), 2.5, 30)
    ax.scatter(
        np.arange(len(order)), values, area, view.colours()[order], linewidths=0, rasterized=len(order) > MANY, zorder=2
    )
    ax.xaxis.set_major_locator(MaxNLocator(30 if len(order) <= 30 else 12, integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda at, _: str(numbers[int(at)]) if 0 <= at < len(order) else ""))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(False, axis="x")
    margin = 0.5 + 0.005 * len(order)
    ax.set(xlabel="Bus, region by region" if len(view.labels) > 1 else "Bus", ylabel=label)
    ax.set_xlim(-margin, len(order) - 1 + margin)
    view.mark_time(ax)
    return order


@dataclass(frozen=True)
class MapLayout:
    """Where a map has the buses and the branches. Points are complex numbers."""

    view: OperatingPoint
    nodes: Array  # the rows of the buses that are drawn
    numbers: pd.Index  # of those buses
    position: Array
    branch: pd.DataFrame
    ends: Array
    is_tie: Array
    dot: float  # a bus's diameter
    is_geographic: bool

    @classmethod
    def of(cls, result: ResultData) -> "MapLayout":
        view = _operating_point(result, "internal_bus", "dcline")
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
        return cls(view, nodes, numbers, position, view.branch[known], ends, is_tie, dot, geographic is not None)

    def finish(self, ax: Axes) -> None:
        ax.set(xticks=[], yticks=[], frame_on=False)
        ax.set_aspect("equal", adjustable="datalim")
        ax.margins(0.03)
        ax.set_xlabel("With the net's own positions" if self.is_geographic else "Laid out from its graph")


def grid_map(result: ResultData, ax: Axes) -> None:
    """The grid by region. A branch's width shows its power, and its colour its loading."""
    drawn = MapLayout.of(result)
    view, is_tie = drawn.view, drawn.is_tie
    _draw_branches(ax, drawn.branch, drawn.ends, is_tie, drawn.dot)
    _draw_buses(ax, drawn.position, [str(number) for number in drawn.numbers], view.colours()[drawn.nodes], drawn.dot)
    ties = [Line2D([], [], color=INK, linestyle=_DASHES, label=f"Tie lines ({is_tie.sum():,})")]
    legend_above(ax, view.region_handles() + (ties if is_tie.any() else []))
    drawn.finish(ax)
    view.mark_time(ax)


def _nodes(view: OperatingPoint) -> Array:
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
