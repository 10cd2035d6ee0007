"""Plots of a fleet of home batteries against time. A run of one step shows its plan."""

import numpy as np
from matplotlib.axes import Axes

from opfdist.engine.result import ResultData
from opfdist.report.plots.multistage import by_period, time_axis
from opfdist.report.plots.style import COLOURS, INK, MUTED, legend_above


def demand(result: ResultData, ax: Axes) -> None:
    """The homes' total demand with and without control, and the reference that the operator follows."""
    table = result.fleet if len(result.fleet) > 1 else result.plan
    edges = time_axis(result, table, ax)
    handles = [
        ax.stairs(table["net_kw"], edges, baseline=None, color=MUTED, linewidth=1.3, label="without control"),
        ax.stairs(table["demand_kw"], edges, baseline=None, color=COLOURS[0], linewidth=2, label="with control"),
        ax.stairs(table["reference_kw"], edges, baseline=None, color=INK, linestyle=":", label="reference"),
    ]
    ax.set_ylabel("Total demand (kW)" if table is result.fleet else "Planned total demand (kW)")
    legend_above(ax, handles)


def flattening(result: ResultData, ax: Axes) -> None:
    """The peak, peak-to-average ratio and variance of the total demand, with and without control."""
    metrics, places = result.metrics, np.arange(len(result.metrics))
    scale = metrics[["uncontrolled", "controlled"]].abs().max(axis=1).replace(0, 1)
    handles = []
    sides = (("uncontrolled", -0.2, MUTED, "without control"), ("controlled", 0.2, COLOURS[0], "with control"))
    for column, offset, colour, label in sides:
        bars = ax.barh(places + offset, (metrics[column] / scale).fillna(0), 0.38, color=colour, label=label)
        ax.bar_label(bars, [f"{value:.4g}" if np.isfinite(value) else "none" for value in metrics[column]], padding=3)
        handles.append(bars)
    ax.set_yticks(places, ["Peak (kW)", "Peak to average", "Variance (kW²)"])
    ax.set_xticks([])
    ax.grid(False)
    ax.margins(x=0.1)
    ax.invert_yaxis()
    legend_above(ax, handles)


def charge(result: ResultData, ax: Axes) -> None:
    """The charge of the batteries at the end of each step: the mean over the homes, and their range."""
    times, stored = time_axis(result, result.fleet, ax)[1:], by_period(result.homes, "stored_kwh")
    band = ax.fill_between(times, stored.min(axis=1), stored.max(axis=1), color=COLOURS[0], alpha=0.25, linewidth=0)
    band.set_label("lowest to highest home")
    ax.set_ylabel("Charge (kWh)")
    legend_above(ax, [*ax.plot(times, stored.mean(axis=1), color=COLOURS[0], linewidth=2, label="mean"), band])


def moves(result: ResultData, ax: Axes) -> None:
    """The charging and discharging of all batteries together."""
    edges, handles = time_axis(result, result.fleet, ax), []
    for column, colour, label in (("charge_kw", COLOURS[0], "charging"), ("discharge_kw", COLOURS[1], "discharging")):
        total = by_period(result.homes, column).sum(axis=1)
        handles.append(ax.stairs(total, edges, fill=True, color=colour, label=label))
    ax.set_ylabel("Power (kW)")
    legend_above(ax, handles)
