"""Plots of a TSO-DSO study: by operator, by interface, and of a feeder's P-Q region."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from opfdist.engine.result import ResultData
from opfdist.report.plots.style import COLOURS, INK, MUTED, legend_above, literal

_LABELLED = 24  # the most names along an axis
_NAMED_PERIODS = 4  # in a legend


def pq_region(result: ResultData, ax: Axes) -> None:
    """The P and Q that the feeder can import within its limits. Each dot is a solved OPF, and a cross the optimum."""
    table, optimum = result.pq_region, result.tables.get("operating_point")
    outlines = list(table.groupby("time")) if "time" in table else [(None, table)]
    colours = [COLOURS[0]] if len(outlines) == 1 else colormaps["viridis"](np.linspace(0, 0.9, len(outlines)))
    named, handles = np.linspace(0, len(outlines) - 1, _NAMED_PERIODS).round(), []
    for number, ((time, rows), colour) in enumerate(zip(outlines, colours, strict=True)):
        p, q = rows["p_mw"], rows["q_mvar"]
        label = f"feeder {literal(result.extras['feeder'])} at {result.extras['voltage_pu']:g} pu" if not number else ""
        label = label if time is None else f"{label}, {time:%H:%M}".removeprefix(", ")
        ax.fill(p, q, color=colour, alpha=0.2 / len(outlines), linewidth=0)
        line = ax.plot([*p, p.iloc[0]], [*q, q.iloc[0]], ".-", color=colour, linewidth=1.2, label=label)
        handles += line if number in named else []
    if optimum is not None:
        handles += ax.plot(optimum["p_mw"], optimum["q_mvar"], "x", color=INK, label="operating point")
    ax.set(xlabel="Import P (MW)", ylabel="Import Q (Mvar)")
    legend_above(ax, handles)


def coordination(result: ResultData, ax: Axes) -> None:
    """How the optimum changes each operator's own cost from its first plan, before payments and penalties."""
    table = result.coordination.groupby(["dispatch", "operator"], sort=False)["cost"].mean().reset_index()
    alone, together = (table[table["dispatch"] == name] for name in ("uncoordinated", "coordinated"))
    change = together["cost"].to_numpy() - alone["cost"].to_numpy()
    ax.bar(np.arange(len(change) + 1), [*change, change.sum()], 0.6, color=[*[COLOURS[0]] * len(change), INK])
    ax.axhline(0, color=MUTED, linewidth=0.8)
    ax.set_ylabel("Change in cost (an hour)")
    _name_ticks(ax, [*together["operator"], "all"], "Operator")


def schemes(result: ResultData, ax: Axes) -> None:
    """What each operator gains against planning alone, with its payments and its penalties."""
    rows, handles = result.scheme_operators, []
    for scheme, offset, colour in zip(("offers", "joint"), (-0.18, 0.18), COLOURS, strict=False):
        if len(gains := rows["gain"][rows["scheme"] == scheme]):
            at = np.arange(len(gains) + 1) + offset
            handles.append(ax.bar(at, [*gains, gains.sum()], 0.36, color=colour, label=scheme))
    ax.axhline(0, color=MUTED, linewidth=0.8)
    ax.set_ylabel("Gain")
    _name_ticks(ax, [*rows["operator"].unique(), "all"], "Operator")
    legend_above(ax, handles)


def exchange(result: ResultData, ax: Axes) -> None:
    """The power that each feeder imports at its interface. Over several periods: the mean, and the range."""
    _bars(ax, result.interfaces, {"p_mw": "P (MW)", "q_mvar": "Q (Mvar)"})
    ax.set_ylabel("Import")


def interface_prices(result: ResultData, ax: Axes) -> None:
    """The prices at each interface's upper bus. Over several periods: the mean, and the range."""
    _bars(ax, result.interfaces, {"lam_p": "P (per MWh)", "lam_q": "Q (per Mvarh)"})
    ax.set_ylabel("Price")


def operator_voltages(result: ResultData, ax: Axes) -> None:
    """The lowest and the highest voltage in each operator's grid."""
    groups = result.tables.get("coordination", result.operators.assign(dispatch="voltages")).groupby("dispatch")
    width, handles = 0.6 / len(groups), []
    lowest = result.operators.groupby("operator", sort=False)["vm_min_pu"].min()
    order = (lowest.sort_values(kind="stable") if len(lowest) > _LABELLED else lowest).index
    for number, (name, rows) in enumerate(groups):
        by = rows.groupby("operator", sort=False)
        low, high = by["vm_min_pu"].min().reindex(order), by["vm_max_pu"].max().reindex(order)
        at, colour = np.arange(len(low)) + (number + 0.5) * width - 0.3, (COLOURS[0], MUTED)[number]
        handles.append(ax.bar(at, high - low, width, low, color=colour, edgecolor=colour, label=name))
    ax.use_sticky_edges = False
    ax.set_ylabel("Voltage (pu)")
    _name_ticks(ax, low.index, "Operator")
    legend_above(ax, handles if len(handles) > 1 else [])


def _bars(ax: Axes, interfaces: pd.DataFrame, columns: dict[str, str]) -> None:
    is_sorted = interfaces["branch"].nunique() > _LABELLED  # so many bars are only legible as a curve
    if is_sorted:
        means = interfaces.groupby("branch")[next(iter(columns))].transform("mean")
        interfaces = interfaces.iloc[np.argsort(-means.to_numpy(), kind="stable")]
    by, handles = interfaces.groupby("branch", sort=False), []
    at = np.arange(len(by))
    for (column, label), offset, colour in zip(columns.items(), (-0.18, 0.18), COLOURS, strict=False):
        handles.append(ax.bar(at + offset, by[column].mean(), 0.36, color=colour, label=label))
        if len(interfaces) > len(by):
            ax.vlines(at + offset, by[column].min(), by[column].max(), color=INK, linewidth=1)
    ax.axhline(0, color=MUTED, linewidth=0.8)
    first = by[["operator", "bus"]].first()
    _name_ticks(
        ax,
        [f"{name} (bus {bus})" for name, bus in first.to_numpy()],
        "Interface" + (", sorted by P" if is_sorted else ""),
    )
    legend_above(ax, handles)


def _name_ticks(ax: Axes, names: Iterable[Any], title: str) -> None:
    labels = [literal(name, 24) for name in names]
    shown = np.unique(np.linspace(0, len(labels) - 1, min(len(labels), _LABELLED)).round().astype(int))
    slanted: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if len(shown) > 6 else {}
    ax.set_xticks(shown, [labels[at] for at in shown], **slanted)
    ax.set_xlabel(title)
    ax.grid(False, axis="x")
