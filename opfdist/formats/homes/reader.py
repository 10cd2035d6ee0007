"""Reads the homes' net load: a time column and a column for each home, or Ausgrid's layout."""

from collections import Counter
from typing import Any

import numpy as np

from opfdist.formats.csv.header import header_key
from opfdist.formats.csv.table import TIME, Table, read_table
from opfdist.formats.csv.units import split_unit
from opfdist.formats.homes.ausgrid import AUSGRID_COLUMNS, is_ausgrid, read_ausgrid
from opfdist.formats.homes.net_load import NetLoad
from opfdist.words import listed

_CALENDAR = {"year", "month", "day", "weekday", "hour", "minute"}
_SURE_COUNT = 12  # rows; no home draws 1, 2, 3, … kW for this long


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
    """The reader has left out the counters that are named as such. This finds those under any other name."""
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
    """A name loses a unit that its figures are no longer in."""
    names = []
    for home in homes:
        unit, header = table.units.get(home), table.headers[home]
        names.append(header if unit is None or unit.text.lower() == "kw" else split_unit(header)[0] or header)
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise table.error(None, f"the home {name[:60]} has {count} columns. Keep one")
    return names
