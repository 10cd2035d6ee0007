"""Plots of a multi-stage result against time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes

from opfdist.arrays import Array
from opfdist.engine.result import ResultData
from opfdist.report.answer.listing import own_numbers
from opfdist.report.answer.set_points import DRAWING
from opfdist.report.plots.style import ALERT, CAUTION, COLOURS, INK, MUTED, legend_above, literal

_MOST_STEPS = 750  # along the axis of time; a longer run is drawn day by day
_NOISE = 1e-4  # of the largest power; a smaller cut is the solver's
_NAMED = 8  # series that get a colour of their own; the rest are grey


class _Steps:
    """The steps in which a plot shows the periods: one each, or a day each where that would be a blur."""

    def __init__(self, result: ResultData, edges: Array, ax: Axes) -> None:
        count, a_day = len(edges) - 1, round(24 / result.extras["step_hours"])
        self.starts = np.arange(0, count, a_day if count > _MOST_STEPS and a_day > 1 else 1)
        self.edges, self._lengths = edges[[*self.starts, count]], np.diff(self.starts, append=count)
        if len(self.starts) < count:
            ax.set_xlabel(f"{ax.get_xlabel()}, in daily means")

    def mean(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts) / self._lengths


def dispatch(result: ResultData, ax: Axes) -> None:
    """The dispatch of each period, stacked, against the load. Exports and charging lie below zero."""
    edges, names = time_axis(result, result.period, ax), _gen_names(result)
    power = by_period(result.gen, "p_mw") * _signs(result)
    is_load = np.isin(result.gen["gen"][: len(names)], result.tables.get("flexible", {}).get("gen", []))
    order = np.argsort(-np.abs(power).sum(axis=0), kind="stable")
    order = order[~is_load[order]]  # the line of the load includes these
    is_storage = np.isin(result.gen["gen"][: len(names)], result.tables.get("storage", {}).get("gen", []))
    order = order[np.argsort(~is_storage[order], kind="stable")] if is_storage.sum() <= _NAMED // 2 else order
    shown, rest = sorted(order[:_NAMED], key=lambda k: is_storage[k]), order[_NAMED:]
    layers = [(names[k], power[:, [k]], colour) for k, colour in zip(shown, COLOURS, strict=False)]
    if len(rest):
        layers.insert(0, (f"{len(rest)} more", power[:, rest], "#b8c0ca"))
    period = result.period
    has_infeed = "fixed_generation_mw" in period and period["fixed_generation_mw"].any()
    if has_infeed:
        layers.insert(0, ("fixed generation", period[["fixed_generation_mw"]].to_numpy(), COLOURS[-1]))
    if "curtailment_mw" in period and period["curtailment_mw"].max() > _NOISE * np.abs(power).max(initial=0):
        layers.append(("curtailed", period[["curtailment_mw"]].to_numpy(), CAUTION))
    steps = _Steps(result, edges, ax)
    above, below, handles, edges = np.zeros(len(steps.starts)), np.zeros(len(steps.starts)), [], steps.edges
    for name, values, colour in layers:
        top = above + steps.mean(values.clip(min=0).sum(axis=1))
        bottom = below + steps.mean(values.clip(max=0).sum(axis=1))
        handles.append(ax.stairs(top, edges, baseline=above, fill=True, color=colour, linewidth=0, label=name))
        ax.stairs(bottom, edges, baseline=below, fill=True, color=colour, linewidth=0)
        above, below = top, bottom
    load = steps.mean(period["demand_mw" if has_infeed else "load_mw"].to_numpy())
    handles.append(
        ax.stairs(load, edges, baseline=None, color=INK, linewidth=1.6, label="demand" if has_infeed else "load")
    )
    ax.set_ylabel("P (MW)")
    legend_above(ax, handles)


def ramps(result: ResultData, ax: Axes) -> None:
    """Each generator's ramp into each period: as a share of its limit, or in MW an hour where none has a limit."""
    edges, names = time_axis(result, result.period, ax), _gen_names(result)
    ramp, up, down = (by_period(result.gen, f"ramp_{way}mw_per_h") for way in ("", "up_", "down_"))
    limited, handles = np.flatnonzero(np.isfinite(np.minimum(up[0], down[0])) & np.isfinite(ramp[-1])), []
    if len(limited):
        limit = np.where(ramp > 0, up, down)
        ramp = 100 * ramp / np.where(limit > 0, limit, np.inf)
        handles = [ax.axhline(level, color=ALERT, linestyle="--", linewidth=1, label="limit") for level in (100, -100)]
    chosen = limited if len(limited) else np.arange(len(names))
    chosen = chosen[np.argsort(-np.nansum(np.abs(ramp[:, chosen]), axis=0), kind="stable")]
    ax.set_ylabel("Ramp (% of its limit)" if len(limited) else "Ramp (MW/h)")
    legend_above(ax, _lines(ax, edges[:-1], ramp[:, chosen], [names[k] for k in chosen]) + handles[:1])


def charge(result: ResultData, ax: Axes) -> None:
    """The charge of each storage unit: as a share of its capacity, or in MWh where one has no capacity."""
    edges, table = time_axis(result, result.period, ax), result.storage
    start, end, capacity = (by_period(table, name) for name in ("e_start_mwh", "e_mwh", "e_max_mwh"))
    energy, first = np.vstack([start[:1], end]), table[: end.shape[1]]
    is_share = bool((np.isfinite(capacity) & (capacity > 0)).all())
    names = [_name(name, f"storage {unit}") for name, unit in zip(first["name"], first["storage"], strict=True)]
    handles = _lines(ax, edges, 100 * energy / capacity[0] if is_share else energy, names)
    ax.set_ylabel("Charge (% of capacity)" if is_share else "Charge (MWh)")
    if is_share:
        ax.set_ylim(-3, 103)
    legend_above(ax, handles)


def flexible(result: ResultData, ax: Axes) -> None:
    """What all flexible loads draw together. A further result that is drawn on the same axes gets the next colour."""
    steps = _Steps(result, time_axis(result, result.period, ax), ax)
    drawn = steps.mean(by_period(result.tables["flexible"], "p_mw").sum(axis=1))
    ax.stairs(drawn, steps.edges, baseline=None, color=COLOURS[len(ax.patches) % len(COLOURS)], linewidth=1.6)
    ax.set_ylabel("Flexible loads (MW)")


def prices_by_time(result: ResultData, ax: Axes) -> None:
    """The price of active power in each period: the median over the buses, and their range."""
    steps = _Steps(result, time_axis(result, result.period, ax), ax)
    prices, edges = pd.DataFrame(by_period(result.bus, "lam_p")), steps.edges
    low = np.fmin.reduceat(prices.min(axis=1).to_numpy(), steps.starts)
    high = np.fmax.reduceat(prices.max(axis=1).to_numpy(), steps.starts)
    usual = steps.mean(prices.median(axis=1).to_numpy())
    band = ax.stairs(high, edges, baseline=low, fill=True, color=COLOURS[0], alpha=0.25, label="lowest to highest bus")
    band.sticky_edges.y.clear()
    median = ax.stairs(usual, edges, baseline=None, color=COLOURS[0], linewidth=1.6, label="median")
    ax.set_ylabel("Price (per MWh)")
    legend_above(ax, [median, band])


def rounds_by_step(result: ResultData, ax: Axes) -> None:
    """The rounds of each step of the receding horizon. All but the first start from the step before."""
    rounds = result.tables["step" if "step" in result.tables else "steps"]["iterations"]
    ax.stairs(rounds, np.arange(len(rounds) + 1) + 0.5, fill=True, color=COLOURS[0])
    ax.set(xlabel="Step", ylabel="Rounds")
    ax.locator_params(integer=True)


def time_axis(result: ResultData, table: pd.DataFrame, ax: Axes) -> Array:
    """Lay out the axis of time, and return the edges of a table's rows on it."""
    given = table["time"]
    times = pd.DatetimeIndex(given if given.dtype.kind == "M" else pd.to_datetime(given, utc=True))
    edges: Array = dates.date2num(times[0]) + np.arange(len(times) + 1) * result.extras["step_hours"] / 24
    locator = dates.AutoDateLocator(tz=times.tz)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=times.tz, show_offset=False))
    ax.set(xlim=edges[[0, -1]], xlabel="Time" if times.tz is None else f"Time ({times.tz})")
    if len(times) < result.extras.get("periods", result.extras.get("steps", 0)):  # a day of a longer run
        ax.set_xlabel(f"{ax.get_xlabel()} on {times[0]:%Y-%m-%d}")
    return edges


def by_period(table: pd.DataFrame, column: str) -> Array:
    """Return a column as periods × elements."""
    return table[column].to_numpy(float).reshape(table["time"].nunique(), -1)


def _first_gens(result: ResultData) -> pd.DataFrame:
    return result.gen[: len(result.gen) // len(result.period)]


def _signs(result: ResultData) -> Array:
    """The tables count these kinds as consumption."""
    gen = _first_gens(result)
    kinds = gen["table"] if "table" in gen else np.full(len(gen), "")
    return np.where(np.isin(kinds, DRAWING), -1.0, 1.0)


def _gen_names(result: ResultData) -> list[str]:
    """In a study, a unit without a name goes by its operator and that one's own number."""
    rows = own_numbers(_first_gens(result), "gen").to_dict("records")
    return [_name(row["name"], f"{row.get('operator', '')} {row['element']} {row['id']}") for row in rows]


def _name(given: Any, otherwise: str) -> str:
    return literal(given if isinstance(given, str) and given else otherwise, longest=24)


def _lines(ax: Axes, times: Array, values: Array, names: list[str]) -> list[Any]:
    """Draw a line for each column, the first few in colour. Return the legend's entries."""
    rest = []
    if len(names) > _NAMED:
        label = f"{len(names) - _NAMED} more"
        rest = ax.plot(times, values[:, _NAMED:], color=MUTED, linewidth=0.5, alpha=0.4, label=label)
    styles = zip(names[:_NAMED], values.T, COLOURS, strict=False)
    return [ax.plot(times, column, color=colour, label=name)[0] for name, column, colour in styles] + rest[:1]
