"""Reads the homes' net load: a time column and a column for each home, or Ausgrid's Solar Home Electricity Data.

In Ausgrid's layout, a row holds one customer's day in one category: 48 half-hourly energies in kWh, each labelled by
the end of its half hour. GC is general consumption, CL controlled load and GG gross generation, so the net load is
2·(GC + CL − GG) kW.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.formats.tables.header import header_key
from opfdist.formats.tables.records import MAX_CELLS
from opfdist.formats.tables.table import TIME, Table, read_table
from opfdist.formats.tables.times import NOMINAL_DAY, TimeError, parse_times
from opfdist.formats.tables.units import split_unit
from opfdist.words import listed

_CALENDAR = {"year", "month", "day", "weekday", "hour", "minute"}
_SURE_COUNT = 12  # rows; no home draws 1, 2, 3, … kW for this long

AUSGRID_COLUMNS = (("customer", "customer_id"), ("category", "consumption_category"))
_SIGNS = {"GC": 1.0, "CL": 1.0, "GG": -1.0}
_SLOTS = 48
_HALF_HOUR = pd.Timedelta(minutes=30)


@dataclass(frozen=True)
class NetLoad:
    """Load less generation in kW, as times × homes. A time is the start of its step. NaN marks a missing day."""

    source: str
    times: pd.DatetimeIndex
    step_hours: float
    homes: list[str]
    kw: Array
    notes: tuple[str, ...] = ()


class HomeFinder:
    """Finds a home by its name in any letter case, with or without the unit that a header adds to it."""

    def __init__(self, homes: Sequence[str]) -> None:
        self._homes = homes
        self._exact = {home.casefold(): position for position, home in enumerate(homes)}

    def position(self, name: str) -> int | None:
        position = self._exact.get(name.casefold(), self._exact.get(home_name(name)))
        return self._without_units.get(_without_unit(name)) if position is None else position

    @cached_property
    def _without_units(self) -> dict[str, int | None]:
        """A name that two homes share finds neither."""
        positions: dict[str, int | None] = {}
        for position, name in enumerate(map(_without_unit, self._homes)):
            positions[name] = None if name in positions else position
        return positions


def _without_unit(header: str) -> str:
    name, unit = split_unit(header)
    return (name if unit and unit.kind in ("power", "energy") else header).casefold()


def home_name(text: str) -> str:
    """Return a name without the ".0" that a column of numbers gains in a spreadsheet or DataFrame."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)


def read_net_load(source: Any, name: str = "The net load") -> NetLoad:
    """Read a CSV file, or a DataFrame that messages call `name`."""
    table = read_table(source, [TIME], AUSGRID_COLUMNS, others=True, name=name)
    if is_ausgrid(table):
        return read_ausgrid(table)
    homes = [column for column in table.columns if column not in ("time", "date")]
    counters = [column for column in homes if _is_counter(table, column)]
    homes = [column for column in homes if column not in counters]
    if not homes:
        raise table.error(None, "there is no column for a home. Beside the times, give each home's net load in kW")
    for column in homes:
        if not table.headers[column]:
            raise table.error(None, f"{column} has no header. Name its home, or remove it")
        if _is_no_home(table, column) and len(homes) > 1:
            raise table.error(None, f"the column {column} would count as a home. Remove it, or rename it if it is one")
    notes = [f"{table.source}: {listed(counters)} only counts the rows, so it is not a home."] if counters else []
    notes += _settle_doubtful_units(table, homes)
    step_hours = table.step_hours()
    kw = table.matrix(homes, np.nan, unit="kW", also={"kWh": 1 / step_hours})
    if len(missing := np.argwhere(np.isnan(kw))):
        row, column = missing[0]
        others = f", as are {len(missing) - 1:,} more" if len(missing) > 1 else ""
        raise table.error(row, f"the value of {homes[column][:60]} is missing{others}. Fill the gaps, or cut them out")
    return NetLoad(table.source, table.times(), step_hours, _names(table, homes), kw, tuple(notes))


def _is_counter(table: Table, column: str) -> bool:
    """Whether a column only numbers the rows. `read_table` has already dropped those whose header says so."""
    return len(table) >= _SURE_COUNT and column not in table.units and table.counts_rows(column)


def _is_no_home(table: Table, column: str) -> bool:
    """Return whether a column is a total, or a part of the date."""
    key = header_key(split_unit(column)[0])
    is_calendar = column not in table.units and key in _CALENDAR and all(map(str.isdecimal, table.texts(column, "")))
    return is_calendar or key in ("total", "sum")


def _settle_doubtful_units(table: Table, homes: list[str]) -> list[str]:
    """The end of "Flat W" is a unit only if every home has one. Return a note where it is taken for a name."""
    if all(home in table.units for home in homes):
        return []
    named = {home: table.units.pop(home) for home in homes if home in table.units and table.units[home].is_doubtful}
    in_watts = [home for home, unit in named.items() if unit.kind == "power"]
    note = f"{table.source}: {listed(in_watts)} is read as a name, and in kW. For watts, end a header with (W)."
    return [note] if in_watts else []


def _names(table: Table, homes: list[str]) -> list[str]:
    """Return the homes' names. A header such as "home 1 (W)" loses its unit, since the values are now in kW."""
    names = []
    for home in homes:
        unit, header = table.units.get(home), table.headers[home]
        names.append(header if unit is None or unit.text.lower() == "kw" else split_unit(header)[0] or header)
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise table.error(None, f"the home {name[:60]} has {count} columns. Keep one")
    return names


def is_ausgrid(table: Table) -> bool:
    """Whether a table has Ausgrid's layout. It may lack one key column, so that the error can name that column."""
    named = ("customer" in table) + ("category" in table)
    return named == 2 or (named == 1 and bool(_clock_labels(table)))


def read_ausgrid(table: Table) -> NetLoad:
    """A customer need have no CL or GG rows. A day without GC, or without the GG that other days have, is missing."""
    energies = table.matrix(_half_hours(table), unit="kWh")
    customers, homes = pd.factorize(np.array([home_name(text) for text in table.texts("customer")], object))
    categories, dates = _categories(table), _dates(table)
    days = (dates - dates.min()).days.to_numpy()
    if (days.max() + 1) * _SLOTS * len(homes) > MAX_CELLS:
        span = f"{dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}"
        raise table.error(None, f"{len(homes)} customers from {span} make more than {MAX_CELLS:,} values")
    table.refuse(
        pd.MultiIndex.from_arrays([customers, categories, days]).duplicated(),
        lambda row: f"customer {homes[customers[row]]} already has a {categories[row]} row for {dates[row]:%Y-%m-%d}",
    )

    kw, lacking = np.zeros((days.max() + 1, len(homes), _SLOTS)), {}
    for category, sign in _SIGNS.items():
        rows, present = categories == category, np.zeros(kw.shape[:2], bool)
        kw[days[rows], customers[rows]] += 2 * sign * energies[rows]
        present[days[rows], customers[rows]] = True
        lacking[category] = ~present & (present.any(axis=0) | (category == "GC"))
    missing = lacking["GC"] | lacking["GG"]
    kw[missing] = np.nan
    assumed = int((lacking["CL"] & ~missing).sum())
    notes = [f"{table.source}: on {assumed} customer-days a CL row is absent, and counts as 0."] if assumed else []
    times = pd.date_range(dates.min(), periods=len(kw) * _SLOTS, freq=_HALF_HOUR)
    return NetLoad(table.source, times, 0.5, list(homes), kw.transpose(0, 2, 1).reshape(len(times), -1), tuple(notes))


def _clock_labels(table: Table) -> list[str]:
    return [column for column in table.others if re.match(r"\d\d?:\d\d", column)]


def _half_hours(table: Table) -> list[str]:
    labels = _clock_labels(table)
    expected = "Ausgrid's layout has 48 columns from 0:30 to 0:00, each labelled by the end of its half hour"
    if len(labels) != _SLOTS:
        raise table.error(None, f"the header has {len(labels)} times of day. {expected}")
    try:
        ends = parse_times(labels)
    except TimeError as error:
        raise table.error(None, f"the column {labels[error.position]!r} {error}") from None
    for slot, (label, end) in enumerate(zip(labels, ends, strict=True), start=1):
        if end != NOMINAL_DAY + slot * _HALF_HOUR:
            raise table.error(None, f"half hour {slot} is labelled {label}. {expected}")
    return labels


def _categories(table: Table) -> Array:
    categories = np.array([text.upper() for text in table.texts("category")], object)
    for row, category in enumerate(categories):
        if category not in _SIGNS:
            raise table.error(row, f"the category {category[:40]!r} is none of {', '.join(_SIGNS)}")
    return categories


def _dates(table: Table) -> pd.DatetimeIndex:
    try:
        dates = table.times()
    except InputError as fault:  # perhaps the dates alone leave it open, but Ausgrid puts the day first
        try:
            dates = parse_times([text.replace("/", ".") for text in table.texts("time")])
        except TimeError:
            raise fault from None
    table.refuse(dates != dates.normalize(), "the date has a time of day, but a row holds a whole day")
    return dates
