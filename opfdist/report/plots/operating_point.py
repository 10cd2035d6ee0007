"""Voltages, prices and loadings of a solved grid."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from opfdist.arrays import Array
from opfdist.engine.result import ResultData
from opfdist.report.plots.snapshot import Snapshot, take_snapshot
from opfdist.report.plots.style import ALERT, COLOURS, MANY, legend_above


def voltages(result: ResultData, ax: Axes) -> None:
    """Each bus's voltage between its limits."""
    view = take_snapshot(result)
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
    view = take_snapshot(result)
    _draw_by_bus(ax, view, "lam_p", "Price per MWh")
    low, high = ax.get_ylim()
    if high - low < 0.01 * abs(high):  # one price everywhere: do not magnify its rounding errors
        ax.set_ylim(low - 0.02 * abs(high), high + 0.02 * abs(high))
    legend_above(ax, view.region_handles())


def loading(result: ResultData, ax: Axes) -> None:
    """The loading of the branches that have a limit, from the highest down."""
    view = take_snapshot(result)
    values = np.sort(view.branch["loading_percent"].dropna().to_numpy())[::-1]
    edges, heights = np.arange(len(values) + 1), np.append(values, values[-1:] if len(values) else 0)
    ax.fill_between(
        edges, heights, step="post", color=COLOURS[0], alpha=0.75, linewidth=0, rasterized=len(edges) > MANY
    )
    legend_above(ax, [ax.axhline(100, color=ALERT, linewidth=0.9, label="Limit")])
    ax.set(xlabel="Branches", ylabel="Loading (%)", xlim=(0, max(len(values), 1)), ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    view.mark_time(ax)


def _draw_by_bus(ax: Axes, view: Snapshot, column: str, label: str) -> Array:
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
