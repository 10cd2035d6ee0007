"""The plots by name: which of them a result has, and how one is drawn for a chosen time and saved."""

import io
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, time
from importlib import import_module
from numbers import Integral
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from opfdist.engine.result import ResultData
from opfdist.engine.tables import StoredTable, first_part, joined, row_counts, unloaded
from opfdist.errors import InputError, InputWarning
from opfdist.formats.atomic import write_bytes
from opfdist.formats.tables.times import TimeError, parse_times
from opfdist.options import as_path, require_choice
from opfdist.report.answer.listing import has_voltages, in_likeliest_scenario, likeliest_scenario
from opfdist.report.answer.long_run import is_long, is_partly_solved, periods
from opfdist.report.plots import (
    connections,
    convergence,
    households,
    long_run,
    multistage,
    operating_point,
    studies,
    sweep,
)
from opfdist.report.plots.operating_point import grid_map
from opfdist.report.plots.style import RC_PARAMS, literal
from opfdist.report.text import clock
from opfdist.results.comparison import ComparisonData
from opfdist.words import counted

FORMATS = ("png", "svg", "pdf")
_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}  # so that the same plot gives the same file
_WIDTH, _HEIGHT, _MAP_HEIGHT = 9.0, 3.6, 6.2  # inches
_HALF = (6.0, 2.9)  # of a plot that shares the report's width
# For these, `time` chooses a day.
_AGAINST_TIME = ("dispatch", "prices_by_time", "ramps", "charge", "flexible", "demand", "moves", "envelopes_by_time")
OF_LONG_RUNS = (
    "energy",
    "curtailment_by_day",
    "loading_by_day",
    "voltage_by_day",
    "power_duration",
    "loading_duration",
)
OF_ONE_PERIOD = ("map", "voltages", "loading", "prices")
_TIMELESS = ("capacities", "flattening", "rounds_by_step", *OF_LONG_RUNS)
_DPI = 200  # enough for print

_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d)?")


@dataclass(frozen=True)
class Plot:
    function: Callable[..., None]
    subject: Any  # a ResultData, or for the convergence plots a ComparisonData too
    follows_rounds: bool = False  # it takes `against`
    panels: int = 1
    x_axes: Collection[str] = tuple(convergence.AGAINST)  # what `against` may be

    @property
    def caption(self) -> str:
        return (self.function.__doc__ or "").strip().partition("\n")[0]


def available(subject: Any) -> dict[str, Plot]:
    """A comparison has the convergence of all its methods, and the other plots of its featured result."""
    result = subject.featured if isinstance(subject, ComparisonData) else subject
    plots = {}
    if "history" in result.tables:
        plots["convergence"] = Plot(convergence.convergence, subject, follows_rounds=True, panels=2)
        for part in (convergence.consensus, convergence.cost_error, convergence.stationarity):
            plots[part.__name__] = Plot(part, subject, follows_rounds=True)
    if isinstance(subject, ComparisonData) and not subject.varied.empty:
        plots["rounds"] = Plot(sweep.rounds, subject, follows_rounds=True, x_axes=sweep.axes_of(subject))
    shown = result if is_long(result) else in_likeliest_scenario(result)  # that would load a long run's tables
    return plots | {name: Plot(function, shown) for name, function, suits in _of_solution(shown) if suits}


def _of_solution(result: ResultData) -> list[tuple[str, Callable[[ResultData, Axes], None], bool]]:
    """Return each plot's name and function, and whether it suits this result."""
    rows = Counter(row_counts(result.tables))
    if "hosting" in rows:
        has_any = bool(np.isfinite(result.hosting["p_mw"]).any())
        return [("map", connections.hosting_map, has_any), ("capacities", connections.capacities, has_any)]
    if "envelopes" in rows:
        return [
            ("envelopes", connections.envelopes, rows["envelopes"] > 0),
            ("envelopes_by_time", connections.envelopes_by_time, rows["envelope_limits"] > 2),
        ]
    has_periods = "period" in rows and "step_hours" in result.extras
    has_fleet = result.model == "households" and "fleet" in rows
    has_moves = has_fleet and rows["fleet"] > 1
    bus, branch = (first_part(result.tables, name) for name in ("bus", "branch"))

    def holds(table: pd.DataFrame | None, column: str) -> bool:
        return table is not None and bool(table[column].notna().any())

    has_grid = {"bus", "gen", "branch"} <= rows.keys() and holds(bus, "vm_pu")
    period = result.period if has_periods and is_long(result) else None
    has_days = period is not None and result.extras["step_hours"] < 24
    has_gens = has_periods and "gen" in rows
    return [
        ("dispatch", multistage.dispatch, has_gens),
        ("prices_by_time", multistage.prices_by_time, has_periods and "bus" in rows),
        ("ramps", multistage.ramps, has_gens and rows["period"] > 1),
        ("charge", multistage.charge, has_periods and rows["storage"] > 0),
        ("flexible", multistage.flexible, has_periods and rows["flexible"] > 0),
        ("energy", long_run.energy, period is not None),
        ("curtailment_by_day", long_run.curtailment_by_day, has_days and periods(result)["curtailment_mw"].any()),
        ("loading_by_day", long_run.loading_by_day, has_days and holds(period, "max_loading_percent")),
        ("voltage_by_day", long_run.voltage_by_day, has_days and has_voltages(result)),
        ("power_duration", long_run.power_duration, period is not None),
        ("loading_duration", long_run.loading_duration, holds(period, "max_loading_percent")),
        ("demand", households.demand, has_fleet),
        ("flattening", households.flattening, has_fleet),
        ("charge", households.charge, has_moves),
        ("moves", households.moves, has_moves),
        ("rounds_by_step", multistage.rounds_by_step, has_moves or (has_periods and "step" in rows)),
        ("map", grid_map, has_grid),
        ("voltages", operating_point.voltages, has_grid and has_voltages(result)),
        ("prices", operating_point.prices, has_grid and holds(bus, "lam_p")),
        ("loading", operating_point.loading, has_grid and holds(branch, "loading_percent")),
        ("pq_region", studies.pq_region, rows["pq_region"] > 0),
        ("schemes", studies.schemes, rows["scheme_operators"] > 0 and result.scheme_operators["gain"].notna().any()),
        ("coordination", studies.coordination, rows["coordination"] > 0),
        ("exchange", studies.exchange, rows["interfaces"] > 0),
        ("interface_prices", studies.interface_prices, rows["interfaces"] > 0),
        ("operator_voltages", studies.operator_voltages, rows["operators"] > 0),
    ]


def draw(subject: Any, name: str, ax: Any, against: str, save: str | os.PathLike[str] | None, time: Any) -> Figure:
    plots = available(subject)
    if not plots:
        raise InputError(f"This result has nothing to plot. {subject.message}")
    if name == "convergence" and name not in plots:
        name = next(iter(plots))  # the default, for a result that has no rounds
    require_choice("plot", name, plots)
    against = against.replace("-", "_") if isinstance(against, str) else against
    if "rounds" in plots:
        swept = list(plots["rounds"].x_axes)
        if name == "convergence" and against in swept and against not in plots[name].x_axes:
            name = "rounds"  # no other plot has this axis
        if name == "rounds" and against == "rounds":
            against = swept[0]
    require_choice("x axis", against, plots[name].x_axes)
    if against != "rounds" and not plots[name].follows_rounds:
        warnings.warn(f"against has no effect on the plot {name}.", InputWarning, stacklevel=3)
    plot = plots[name]
    if not plot.follows_rounds and is_long(plot.subject) and name not in (*OF_LONG_RUNS, *OF_ONE_PERIOD):
        plot = replace(plot, subject=in_likeliest_scenario(plot.subject))
    if time is not None and (plot.follows_rounds or name in _TIMELESS):
        warnings.warn(f"time has no effect on the plot {name}.", InputWarning, stacklevel=3)
    elif time is not None:
        plot = replace(plot, subject=at_time(plot.subject, time, name in _AGAINST_TIME))
    kind = None if save is None else as_path("save", save).suffix.lower().removeprefix(".")
    if kind is not None and kind not in FORMATS:
        raise InputError(f"{save}: a plot is saved as .png, .svg or .pdf.")
    if ax is None:
        figure = new_figure(plot, name, against, on_screen=save is None)
    else:
        figure = _draw_on(plot, list(np.ravel(ax)), against)
    if save is not None and kind is not None:
        write_bytes(as_path("save", save), render(figure, kind), keep_edits=True)
    return figure


def new_figure(
    plot: Plot, name: str, against: str = "rounds", on_screen: bool = False, is_half: bool = False
) -> Figure:
    """Only a figure `on_screen` goes through pyplot, which needs a backend and keeps its figures alive."""
    narrow = plot.follows_rounds and plot.panels == 1
    size = (_WIDTH / 2 + 0.5 if narrow else _WIDTH, _MAP_HEIGHT if name == "map" else _HEIGHT)
    with matplotlib.rc_context(RC_PARAMS):
        make = import_module("matplotlib.pyplot").figure if on_screen else Figure
        figure = make(figsize=_HALF if is_half else size, layout="constrained")
        return _draw_on(plot, list(np.ravel(figure.subplots(1, plot.panels))), against)


def render(figure: Figure, kind: str, dpi: int = _DPI) -> bytes:
    buffer = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "opfdist"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # a name in another script
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=_UNDATED.get(kind))
    return buffer.getvalue()


def _draw_on(plot: Plot, axes: list[Any], against: str) -> Figure:
    if not axes or len(axes) > plot.panels or not all(isinstance(ax, Axes) for ax in axes):
        raise InputError(f"ax must be matplotlib axes{', or a pair of them' if plot.panels > 1 else ''}.")
    if len(axes) < plot.panels:  # one panel of "convergence" is the consensus
        plot = Plot(convergence.residual, plot.subject, follows_rounds=True)
    plot.function(plot.subject, axes if plot.panels > 1 else axes[0], *([against] if plot.follows_rounds else []))
    if not plot.follows_rounds and (warning := _caveat(plot.subject)):
        axes[0].set_title(warning, loc="right", fontsize="medium", pad=_above_legend(axes[0]))
    figure: Figure = axes[0].figure.figure  # past a subfigure
    return figure


def _caveat(result: ResultData) -> str:
    if is_partly_solved(result):
        missing = result.extras["periods"] - result.extras["periods_solved"]
        return f"Not a solution in {counted(missing, 'period')}" if missing else "The run has not reached its end"
    if result.status != "optimal":
        return f"Not a solution: {result.status.replace('_', ' ')}"
    name = likeliest_scenario(result)
    return "" if name is None else f"The most probable scenario: {literal(name)}"


def _above_legend(ax: Axes) -> float:
    """Return the points by which a title clears the legend."""
    legend = ax.get_legend()
    return 4 + (0 if legend is None else legend.get_window_extent().height * 72 / ax.figure.dpi)


def at_time(result: ResultData, given: Any, is_whole_day: bool) -> ResultData:
    """Keep the rows of the period in which the time falls, or those of its whole day."""
    stored = {name: table for name, table in unloaded(result.tables).items() if isinstance(table, StoredTable)}
    if stored and "period" not in result.tables:  # only the large tables know the times
        return at_time(replace(result, tables=dict(result.tables)), given, is_whole_day)
    tables = {name: result.tables[name] for name in result.tables if name not in stored}
    tables = {name: rows for name, rows in tables.items() if "time" in rows and rows["time"].notna().any()}
    tables.pop("hosting", None)  # its times are those of the limits
    main = next((tables[name] for name in ("period", "fleet", "pq_region", "bus") if name in tables), None)
    if main is None:
        raise InputError("time needs a result of several periods, and this one has no times.")
    times = _as_times(main["time"].drop_duplicates())
    chosen = times[_period(times, given, result.extras.get("step_hours"))]

    def narrowed(rows: pd.DataFrame) -> pd.DataFrame:
        row_times = _as_times(rows["time"])
        return rows[row_times.normalize() == chosen.normalize() if is_whole_day else row_times == chosen].reset_index(
            drop=True
        )

    for name, table in stored.items():
        tables[name] = joined(list(map(narrowed, table.parts()))) if is_whole_day else table.at(chosen)
    return replace(result, tables=result.tables | {name: narrowed(rows) for name, rows in tables.items()})


def _as_times(column: pd.Series) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(column if column.dtype.kind == "M" else pd.to_datetime(column, utc=True))


def _period(times: pd.DatetimeIndex, given: Any, hours: float | None) -> int:
    first, last = clock(times[[0, -1]], times)
    if isinstance(given, str) and re.fullmatch(r"\d{1,6}", given.strip()):
        given = int(given)
    if isinstance(given, Integral) and not isinstance(given, bool):
        if not 0 <= int(given) < len(times):
            raise InputError(f"time must be a time, or a period's number from 0 to {len(times) - 1}, not {given}.")
        return int(given)
    wall = times.tz_localize(None)
    if isinstance(given, time | str) and _OF_DAY.fullmatch(text := str(given).strip()):
        moments = [_parsed(f"{day:%Y-%m-%d} {text}", given) for day in wall.normalize().unique()]
    else:
        moments = [_parsed(given, given)]
    length = pd.Timedelta(hours=hours) if hours else pd.Timedelta(seconds=1)
    waits = (moment - (times if moment.tz and times.tz else wall) for moment in _like(moments, times))
    found = [at for wait in waits for at in np.flatnonzero((wait >= pd.Timedelta(0)) & (wait < length))[:1]]
    if not found:
        raise InputError(f"time must be within the result's periods, which begin from {first} to {last}, not {given}.")
    if len(found) > 1:
        raise InputError(f"time needs a date too, as in {times[found[0]]:%Y-%m-%d %H:%M}: {given} is on several days.")
    return int(found[0])


def _like(moments: list[pd.Timestamp], times: pd.DatetimeIndex) -> list[pd.Timestamp]:
    if times.tz is None and moments[0].tz is not None:
        raise InputError("time must be without a UTC offset, as the result's times are.")
    return moments


def _parsed(value: Any, given: Any) -> pd.Timestamp:
    with suppress(TimeError):
        if isinstance(value, str):
            return parse_times([value])[0]
    if isinstance(value, date | np.datetime64) and not pd.isna(value):
        return pd.Timestamp(value)
    raise InputError(f"time must be a time such as 18:00 or 2026-01-12 18:00, or a period's number, not {given!r}.")
