"""Reads a table of flexible loads, adds them to a grid, and places their stays among a profile's periods."""

import re
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.formats.bids import PRICE_UNITS
from opfdist.formats.periods.storage import buses_of
from opfdist.formats.tables.table import Table, read_table
from opfdist.formats.tables.times import NOMINAL_DAY, TimeError, parse_times
from opfdist.formats.tables.units import SHARE
from opfdist.grid.grid import Grid, make_table, next_ids
from opfdist.grid.periods.names import gen_name
from opfdist.grid.periods.profile import ROUNDING, Profile
from opfdist.grid.stays import FLEXIBLE, Stay, stay_row
from opfdist.words import listed

_REQUIRED = (
    "bus",
    ("arrival", "arrival_time", "arrives"),
    ("departure", "departure_time", "departs", "deadline"),
    ("energy_mwh", "energy"),
    ("power_mw", "power", "p_max_mw", "max_power_mw"),
)
_OPTIONAL = (
    "name",
    ("min_power_mw", "min_power", "p_min_mw"),
    ("discharge_mw", "discharge", "max_discharge_mw"),
    ("capacity_mwh", "capacity", "battery_mwh"),
    ("initial_mwh", "initial"),
    ("undelivered_cost", "undelivered_price"),
)
_PLAIN_NUMBER = re.compile(r"\d{1,4}(?:[.,]\d*)?")
_DAY = pd.Timedelta(days=1)
_UNDATED = pd.Timedelta(days=366)  # a time that lies less than this after the nominal day was given without a date


def add_stays(grid: Grid, source: Any) -> Grid:
    """Return the grid with a flexible load for each row of a table."""
    table = read_table(source, _REQUIRED, _OPTIONAL, others=True, name="The table of flexible loads")
    table.refuse_others([*_REQUIRED, *_OPTIONAL])
    first = 1 + grid.gen["index"][grid.gen["table"] == FLEXIBLE].to_numpy().max(initial=0)
    numbers = first + np.arange(len(table))
    names = [name or f"{FLEXIBLE} {number}" for name, number in zip(table.texts("name", ""), numbers, strict=True)]
    columns, rows = _times(table) | _figures(table), []
    for row, name in enumerate(names):
        try:
            rows.append(stay_row({key: cells[row] for key, cells in columns.items()}, table.place(row)))
        except ValueError as cause:
            raise table.error(row, f"{name}: {cause}") from None
    given = {column: [row[column] for row in rows] for column in rows[0]}
    added = make_table(
        "gen", next_ids(grid.gen, len(rows)), bus=buses_of(table, grid), name=names, index=numbers, **given
    )
    return replace(grid, gen=pd.concat([grid.gen, added]))


def _figures(table: Table) -> dict[str, list[Any]]:
    """An optional figure that is left empty is None."""
    figures = {name: table.numbers(name) for name in ("energy_mwh", "power_mw")}
    figures |= {name: table.numbers(name, np.nan) for name in ("min_power_mw", "discharge_mw", "capacity_mwh")}
    figures["initial_mwh"] = table.numbers("initial_mwh", np.nan, also={SHARE: figures["capacity_mwh"]})
    figures["undelivered_cost"] = table.numbers("undelivered_cost", np.nan, unit="€/MWh", also=PRICE_UNITS)
    for name, values in figures.items():
        table.refuse(values < 0, f"{name} is negative")
        table.refuse_unknown(name, np.isnan(values), "leave the cell empty for none")
    return {name: np.where(np.isnan(values), np.array(None), values).tolist() for name, values in figures.items()}


def _times(table: Table) -> dict[str, list[Any]]:
    """Both columns share one order of day and month. A time of day stays as it is written, until it gets its day."""
    texts = [text for pair in zip(table.texts("arrival"), table.texts("departure"), strict=True) for text in pair]
    try:
        for position, text in enumerate(texts):
            if _PLAIN_NUMBER.fullmatch(text):
                raise TimeError(position, "is no time. Write 18:00; numbered periods last an hour each, from 00:00")
        times = parse_times(texts)
    except TimeError as cause:
        row, is_departure = divmod(int(cause.position), 2)
        column = "departure" if is_departure else "arrival"
        raise table.error(row, f"{column} {texts[cause.position][:60]!r} {cause}") from None
    written = [time.isoformat(" ") for time in times] if _has_date(times[0]) else texts
    return {"arrival": written[::2], "departure": written[1::2]}


def _has_date(time: pd.Timestamp) -> bool:
    return not pd.Timedelta(0) <= time.tz_localize(None) - NOMINAL_DAY < _UNDATED


def refuse_stays(grid: Grid) -> None:
    """Refuse flexible loads where there are no periods."""
    if (is_stay := grid.gen["stay"].notna().to_numpy() & grid.gen["in_service"].to_numpy()).any():
        name = gen_name(grid, grid.gen.index[is_stay][0])
        raise InputError(f"{grid.name}: {name} needs a profile, because it draws its energy over several periods.")


def with_dated_stays(grid: Grid, profile: Profile) -> Grid:
    """Return the grid with each stay's times on the profile's clock. Refuse a stay that cannot get its energy."""
    gen = grid.gen
    if not (positions := np.flatnonzero(gen["stay"].notna().to_numpy() & gen["in_service"].to_numpy())).size:
        return grid
    start, end = profile.times[0], profile.times[-1] + pd.Timedelta(hours=profile.hours)
    p_min, p_max, stays = gen["p_min_mw"].to_numpy(), gen["p_max_mw"].to_numpy(), gen["stay"].to_numpy(copy=True)
    is_profiled = ((profile.p_min != p_min) | (profile.p_max != p_max)).any(axis=0)
    moment, cut = cache(_moment), []
    for at in positions:
        stay = stays[at]
        try:
            if is_profiled[at]:
                raise ValueError("takes no available power from a profile. Give it a row for each part of its stay")
            arrival, departure = _dated(moment(stay.arrival), moment(stay.departure), start, end)
            _require_energy(stay, -p_min[at], -p_max[at], (arrival, departure), (start, end))
        except ValueError as cause:
            name = gen["name"].iat[at] or gen_name(grid, gen.index[at])
            raise InputError(f"{stay.place or grid.name}: {name} {cause}.") from None
        cut += [gen["name"].iat[at] or gen_name(grid, gen.index[at])] if arrival < start or departure > end else []
        stays[at] = replace(stay, arrival=arrival.isoformat(" "), departure=departure.isoformat(" "), place="")
    note = f"These stays reach beyond the profile, and get all their energy within it: {listed(cut)}."
    notes = (*grid.notes, note) if cut and note not in grid.notes else grid.notes
    return replace(grid, gen=gen.assign(stay=stays), notes=notes)


def _moment(text: str) -> tuple[pd.Timestamp, bool]:
    """Return a time, and whether its text has a date."""
    try:
        time = parse_times([text])[0]
    except TimeError as cause:
        raise ValueError(f"has the time {text[:60]!r}, which {cause}") from None
    return time, _has_date(time) or str(NOMINAL_DAY.year) in text


def _dated(
    arrival: tuple[pd.Timestamp, bool], departure: tuple[pd.Timestamp, bool], start: pd.Timestamp, end: pd.Timestamp
) -> tuple[pd.Timestamp, pd.Timestamp]:
    """A time of day is its first occurrence in the profile, and a departure the first after its arrival.

    An arrival that does not occur in the profile lies before it.
    """
    (first, has_date), (last, has_last_date) = arrival, departure
    if has_date != has_last_date:
        raise ValueError("needs a date in both its times, or in neither")
    if not has_date:
        shift = start.tz_localize(None).normalize() - NOMINAL_DAY
        first, last = first + shift, last + shift + (_DAY if last < first else pd.Timedelta(0))
        for days in (1, -1):
            lies_before, lies_after = _on_clock(first, start) < start, _on_clock(first, start) >= end
            if lies_before if days > 0 else lies_after:
                first, last = first + days * _DAY, last + days * _DAY
    first, last = _on_clock(first, start), _on_clock(last, start)
    if last <= first:
        raise ValueError(f"departs at {last:%Y-%m-%d %H:%M}, which is not after its arrival at {first:%Y-%m-%d %H:%M}")
    return first, last


def _on_clock(time: pd.Timestamp, clock: pd.Timestamp) -> pd.Timestamp:
    """Where only one of them has a zone, the time is read off the other's wall clock."""
    if time.tz is not None:
        return time.tz_localize(None) if clock.tz is None else time.tz_convert(clock.tz)
    return time if clock.tz is None else time.tz_localize(clock.tz, ambiguous=True, nonexistent="shift_forward")


def _require_energy(
    stay: Stay,
    most_mw: float,
    least_mw: float,
    present: tuple[pd.Timestamp, pd.Timestamp],
    planned: tuple[pd.Timestamp, pd.Timestamp],
) -> None:
    hours = (min(present[1], planned[1]) - max(present[0], planned[0])).total_seconds() / 3600
    is_short = stay.energy_mwh > most_mw * hours * (1 + ROUNDING) and stay.undelivered_cost == np.inf
    if hours > 0 and not is_short and stay.energy_mwh >= least_mw * hours * (1 - ROUNDING):
        return
    its, theirs = (f"from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}" for first, last in (present, planned))
    if hours <= 0:
        raise ValueError(f"stays {its}, which is outside the profile, {theirs}")
    is_cut = present[0] < planned[0] or present[1] > planned[1]
    span = f"its {hours:.4g} h" + (f" within the profile, which runs {theirs}," if is_cut else "")
    if is_short:
        raise ValueError(
            f"needs {stay.energy_mwh:g} MWh, but {most_mw:g} MW over {span} give only {most_mw * hours:g} MWh. "
            "With an undelivered_cost, it may leave with less"
        )
    raise ValueError(
        f"needs {stay.energy_mwh:g} MWh, but its least power of {least_mw:g} MW over {span} gives "
        f"{least_mw * hours:g} MWh"
    )
