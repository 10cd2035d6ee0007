"""Plots of hosting capacities and of operating envelopes."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from opfdist.engine.result import ResultData
from opfdist.report.answer.connections import DIRECTIONS, power_unit
from opfdist.report.answer.limits import in_words
from opfdist.report.plots.operating_point import MapLayout
from opfdist.report.plots.style import ALERT, COLOURS, INK, MANY, MUTED, legend_above
from opfdist.report.text import clock

_LINES = "#b9c1ca"
_WIDE_RANGE = 30  # the largest capacity over the smallest, from which the scale is logarithmic


def hosting_map(result: ResultData, ax: Axes) -> None:
    """The grid, with each bus coloured by its hosting capacity. Red marks the limits that decide the capacities."""
    drawn, rows = MapLayout.of(result), result.hosting
    (unit, factor), points, dot = power_unit(rows["p_mw"]), drawn.position, max(drawn.dot, 5.0)
    segments = np.stack([drawn.ends.real, drawn.ends.imag], axis=-1)
    stops = {kind: rows["id"][rows["element"] == kind].to_numpy(int) for kind in ("bus", "branch")}
    is_full = drawn.branch["branch"].isin(stops["branch"]).to_numpy()
    for chosen, colour, width in ((~is_full, _LINES, 1.0), (is_full, ALERT, 2.2)):
        lines = list(segments[chosen])
        ax.add_collection(LineCollection(lines, colors=colour, linewidths=width, rasterized=len(lines) > MANY))
    small: dict[str, Any] = {"linewidths": 0, "rasterized": len(points) > MANY, "zorder": 2.5}
    ax.scatter(points.real, points.imag, (drawn.dot / 3) ** 2, MUTED, **small)

    found = rows[np.isfinite(rows["p_mw"]) & rows["bus"].isin(drawn.numbers)]
    values, at = factor * found["p_mw"].to_numpy(), points[drawn.numbers.get_indexer(found["bus"])]
    is_wide = len(values) and 0 < _WIDE_RANGE * values.min() < values.max()
    scale = LogNorm() if is_wide else Normalize(0, values.max(initial=0) or 1)
    dots = ax.scatter(at.real, at.imag, dot**2, values, cmap="viridis", norm=scale, **small)
    bar = ax.figure.colorbar(dots, ax=ax, label=f"Hosting capacity ({unit})", shrink=0.6, aspect=22, pad=0.01)
    bar.outline.set(visible=False)
    if is_wide:
        bar.ax.yaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
        bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    at = points[drawn.numbers.isin(stops["bus"])]
    ax.scatter(at.real, at.imag, (dot + 3) ** 2, "none", edgecolors=ALERT, linewidths=1.0, zorder=3)
    ring = Line2D([], [], color=ALERT, marker="o", fillstyle="none", linestyle="", label="At its voltage limit")
    line = Line2D([], [], color=ALERT, linewidth=2.2, label="Branch at its limit")
    legend_above(ax, [handle for handle, is_used in ((ring, len(at)), (line, is_full.any())) if is_used])
    drawn.finish(ax)


def capacities(result: ResultData, ax: Axes) -> None:
    """Each bus's hosting capacity, from the smallest up, coloured by the kind of limit that stops it."""
    rows = result.hosting[np.isfinite(result.hosting["p_mw"])].sort_values("p_mw", ignore_index=True)
    (unit, factor), handles = power_unit(rows["p_mw"]), []
    for (limit, group), colour in zip(rows.groupby("limit"), COLOURS, strict=False):
        style: dict[str, Any] = {"color": colour, "label": in_words(str(limit)), "rasterized": len(rows) > MANY}
        handles.append(ax.bar(group.index, factor * group["p_mw"], 0.8 if len(rows) < 150 else 1.0, **style))
    ax.set(xlabel="Bus, by capacity", ylabel=f"Hosting capacity ({unit})")
    _name_places(ax, [str(bus) for bus in rows["bus"]], 30)
    legend_above(ax, handles)


def envelopes(result: ResultData, ax: Axes) -> None:
    """What each customer may export, and below zero import. Over several periods: the least, and paler, the most."""
    rows, handles = result.envelopes.replace(np.inf, np.nan), []
    unit, factor = power_unit(rows[[f"{direction}_mw" for direction in DIRECTIONS]])
    for direction, sign, colour in zip(DIRECTIONS, (factor, -factor), COLOURS, strict=False):
        by = rows.groupby("bus", sort=False)[f"{direction}_mw"]
        style: dict[str, Any] = {"width": 0.8 if len(by) < 150 else 1.0, "color": colour, "rasterized": len(by) > MANY}
        if len(rows) > len(by):
            ax.bar(np.arange(len(by)), sign * by.max(), alpha=0.3, **style)
        handles.append(ax.bar(np.arange(len(by)), sign * by.min(), label=direction.title(), **style))
    ax.set(xlabel="Customer's bus")
    _name_places(ax, [str(bus) for bus in rows["bus"].unique()], 30)
    _both_ways(ax, f"Envelope ({unit})", handles)


def envelopes_by_time(result: ResultData, ax: Axes) -> None:
    """What all customers together may export in each period, and below zero import."""
    rows, handles = result.envelope_limits.replace(np.inf, np.nan), []
    unit, factor = power_unit(rows["total_mw"])
    for direction, sign, colour in zip(DIRECTIONS, (factor, -factor), COLOURS, strict=False):
        totals = sign * rows["total_mw"][rows["direction"] == direction].to_numpy()
        handles.append(ax.stairs(totals, fill=True, color=colour, alpha=0.8, label=direction.title()))
    times = pd.DatetimeIndex(rows["time"].unique())
    ax.set(xlabel="Time", xlim=(0, len(times)))
    _name_places(ax, clock(times), 8 if times.normalize().nunique() == 1 else 5)
    _both_ways(ax, f"All customers ({unit})", handles)


def _both_ways(ax: Axes, label: str, handles: list[Any]) -> None:
    ax.axhline(0, color=INK, linewidth=0.7)
    ax.set_ylabel(label)
    legend_above(ax, handles)


def _name_places(ax: Axes, names: list[str], most: int) -> None:
    """Label whole positions along the x axis. Long names get fewer labels."""
    room = min(most, 110 // (max(map(len, names), default=0) + 2))
    ax.xaxis.set_major_locator(MaxNLocator(room, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda at, _: names[int(at)] if 0 <= at < len(names) else ""))
    ax.grid(False, axis="x")
