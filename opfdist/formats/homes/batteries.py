"""Reads the table of the homes' batteries."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import suggest
from opfdist.formats.homes.net_load import HomeFinder
from opfdist.formats.tables.table import Table, read_table
from opfdist.formats.tables.units import SHARE
from opfdist.grid.batteries import Batteries

_HOME = ("home", "house", "household", "customer", "name", "id")
_OPTIONAL = (
    ("capacity_kwh", "capacity", "energy_kwh"),
    ("initial_kwh", "initial"),
    ("power_kw", "power", "p_max_kw"),
    ("charge_kw", "max_charge_kw", "charge_max_kw"),
    ("discharge_kw", "max_discharge_kw", "discharge_max_kw"),
    ("retention", "alpha"),
    "efficiency",
    ("charge_efficiency", "efficiency_charge", "eta_charge", "beta"),
    ("discharge_efficiency", "efficiency_discharge", "eta_discharge", "gamma"),
)
_DEFAULTS = {"capacity_kwh": 2.0, "power_kw": 0.5, "retention": 0.99, "efficiency": 0.95}


def default_batteries(count: int) -> Batteries:
    capacity, power, retention, efficiency = (np.full(count, value) for value in _DEFAULTS.values())
    return Batteries(capacity, capacity / 2, power, power, retention, efficiency, efficiency)


def read_batteries(source: Any, homes: Sequence[str]) -> Batteries:
    """Read a CSV file or a DataFrame. A home without a row has no battery, and an absent column takes its default."""
    table = read_table(source, [_HOME], _OPTIONAL, others=True, name="The battery table")
    table.refuse_others([_HOME, *_OPTIONAL])
    capacity = table.numbers("capacity_kwh", None if "capacity_kwh" in table else _DEFAULTS["capacity_kwh"])
    _refuse(table, capacity < 0, "capacity_kwh", capacity, "is negative; write 0 for a home without a battery")
    has_battery = capacity > 0
    given = Batteries(
        capacity,
        _initial(table, capacity),
        _power(table, has_battery, "charge_kw"),
        _power(table, has_battery, "discharge_kw"),
        _share(table, has_battery, "retention", "retention"),
        _share(table, has_battery, "charge_efficiency", "efficiency"),
        _share(table, has_battery, "discharge_efficiency", "efficiency"),
    )
    positions, batteries = _positions(table, homes), default_batteries(len(homes)).take(np.arange(len(homes)))
    batteries.capacity_kwh[:] = batteries.initial_kwh[:] = 0
    for name, values in vars(given).items():
        getattr(batteries, name)[positions[has_battery]] = values[has_battery]
    return batteries


def _initial(table: Table, capacity: Array) -> Array:
    if "initial_kwh" not in table:
        return capacity / 2
    _, values = _column(table, capacity > 0, "initial_kwh", "initial_kwh", also={SHARE: capacity})
    _refuse(table, values < 0, "initial_kwh", values, "is negative")
    _refuse(table, values > capacity, "initial_kwh", values, "is above the capacity")
    return values


def _power(table: Table, has_battery: Array, heading: str) -> Array:
    column, values = _column(table, has_battery, heading, "power_kw")
    _refuse(table, values < 0, column, values, "is negative; give the size of the limit")
    _refuse(table, has_battery & (values == 0), column, values, "is no use; for no battery, give capacity 0")
    return values


def _share(table: Table, has_battery: Array, heading: str, common: str) -> Array:
    column, values = _column(table, has_battery, heading, common, unit=SHARE)
    _refuse(table, values > 1, column, values, "is above 1, which would create energy; write 95 % as 0.95")
    _refuse(table, (values < 0) | has_battery & (values == 0), column, values, "is not above 0")
    return values


def _column(table: Table, has_battery: Array, heading: str, common: str, **units: Any) -> tuple[str, Array]:
    """Return the column for one direction, else that for both, else the default. Only a battery needs a value."""
    column = heading if heading in table else common
    if column not in table:
        return column, np.full(len(table), _DEFAULTS[common])
    if column != common and common in table:
        raise table.error(None, f"give {common} or {heading}, not both")
    values = table.numbers(column, np.nan, **units)
    table.refuse(np.isnan(values) & has_battery, f"the value of {column} is missing")
    return column, values


def _refuse(table: Table, wrong: Array, column: str, values: Array, cause: str) -> None:
    table.refuse(wrong, lambda row: f"{column} {values[row]:g} of home {table.texts('home')[row][:60]} {cause}")


def _positions(table: Table, homes: Sequence[str]) -> Array:
    finder = HomeFinder(homes)
    positions: dict[int, None] = {}
    for row, home in enumerate(table.texts("home")):
        position = finder.position(home)
        if position is None:
            raise table.error(row, f"the net load has no home {home[:60]!r}.{suggest(home[:60], homes[:1000])}")
        if position in positions:
            raise table.error(row, f"home {home[:60]} has a row already")
        positions[position] = None
    return np.array(list(positions), int)
