"""Plots of a long run, from its table `period`: maps of day against hour, duration curves and totals."""

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.patches import Patch

from opfdist.engine.result import ResultData
from opfdist.report.answer.long_run import energies, periods
from opfdist.report.plots.style import ALERT, CAUTION, COLOURS, INK, legend_above

_SHADES = LinearSegmentedColormap.from_list("calendar", ["#f3f6f9", COLOURS[9], COLOURS[0], CAUTION, ALERT])
_POWERS = {  # the columns of `period`, with their names and colours
    "demand_mw": ("demand", INK),
    "fixed_generation_mw": ("fixed generation", COLOURS[1]),
    "generation_mw": ("dispatched", COLOURS[0]),
    "curtailment_mw": ("curtailed", CAUTION),
    "shed_mw": ("shed", ALERT),
}
_MOST_TICKS = 12


def curtailment_by_day(result: ResultData, ax: Axes) -> None:
    """The power that is curtailed, by day and hour."""
    _calendar(result, ax, "curtailment_mw", "Curtailed (MW)")


def loading_by_day(result: ResultData, ax: Axes) -> None:
    """The loading of the most loaded branch, by day and hour."""
    _calendar(result, ax, "max_loading_percent", "Loading (%)", (0, 100))


def voltage_by_day(result: ResultData, ax: Axes) -> None:
    """The highest voltage in the grid, by day and hour."""
    _calendar(result, ax, "vm_max_pu", "Voltage (pu)")


def _calendar(
    result: ResultData, ax: Axes, column: str, label: str, ends: tuple[float | None, float | None] = (None, None)
) -> None:
    """The hours are those of the local clock. Where it is put back, the higher of the two values is shown."""
    rows = periods(result)
    clock = pd.DatetimeIndex(rows["time"]).tz_localize(None)
    midnights, slots = clock.normalize(), int(np.clip(round(24 / result.extras["step_hours"]), 1, 288))
    day, slot = (midnights - midnights[0]).days, ((clock - midnights) / pd.Timedelta(days=1) * slots + 1e-6).astype(int)
    values, has_failed = np.full((slots, day[-1] + 1), np.nan), np.full((slots, day[-1] + 1), np.nan)
    np.fmax.at(values, (slot, day), rows[column].to_numpy(float))
    np.fmax.at(has_failed, (slot, day), np.where(rows["status"] == "optimal", np.nan, 1.0))
    first = dates.date2num(midnights[0])
    place = {
        "extent": (first, first + day[-1] + 1, 0, 24),
        "origin": "lower",
        "aspect": "auto",
        "interpolation": "none",
    }
    image = ax.imshow(values, _SHADES, vmin=ends[0], vmax=ends[1], **place)  # type: ignore[arg-type]
    if np.isfinite(has_failed).any():
        ax.imshow(has_failed, ListedColormap([INK]), **place)  # type: ignore[arg-type]
        legend_above(ax, [Patch(color=INK, label="not solved")])
    ax.figure.colorbar(image, ax=ax, label=label, pad=0.01).outline.set(visible=False)
    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=_MOST_TICKS + 1))
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    ax.set(xlabel="Day", ylabel="Hour", yticks=range(0, 25, 6))
    ax.grid(False)


def _curve(result: ResultData, ax: Axes, values: pd.Series, label: str, colour: str) -> object:
    falling = np.sort(values.dropna().to_numpy())[::-1]
    hours = np.arange(len(falling)) * result.extras["step_hours"]
    ax.set(xlabel="Hours in which it is exceeded", xlim=(0, result.extras["step_hours"] * result.extras["periods"]))
    return ax.plot(hours, falling, color=colour, label=label)[0]


def power_duration(result: ResultData, ax: Axes) -> None:
    """Duration curves of the demand, the generation and what is cut, over the solved periods."""
    rows = periods(result).query("status == 'optimal'")
    ax.set_ylabel("P (MW)")
    legend_above(ax, [_curve(result, ax, rows[name], *style) for name, style in _POWERS.items() if rows[name].any()])


def loading_duration(result: ResultData, ax: Axes) -> None:
    """The duration curve of the highest loading in the grid."""
    curve = _curve(result, ax, periods(result)["max_loading_percent"], "most loaded branch", COLOURS[0])
    limit = ax.axhline(100, color=ALERT, linewidth=0.9, label="limit")
    ax.set(ylabel="Loading (%)", ylim=(0, None))
    legend_above(ax, [curve, limit])


def energy(result: ResultData, ax: Axes) -> None:
    """The energy of the solved periods in each month, or in each day of a shorter run."""
    unit, table = energies(result)
    shown = [name for name in _POWERS if table[name].any()]
    places, width = np.arange(len(table)), 0.8 / max(len(shown), 1)
    bars = [
        ax.bar(
            places - 0.4 + (number + 0.5) * width, table[name], width, color=_POWERS[name][1], label=_POWERS[name][0]
        )
        for number, name in enumerate(shown)
    ]
    every = -(-len(table) // (_MOST_TICKS if unit == "Month" else _MOST_TICKS // 2))
    names = pd.to_datetime(table.index).strftime("%b" if unit == "Month" else "%d %b")
    ax.set_xticks(places[::every], names[::every])
    ax.set(xlabel=unit, ylabel="Energy (MWh)")
    ax.grid(False, axis="x")
    legend_above(ax, bars)
