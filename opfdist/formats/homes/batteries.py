"""Reads the table of the homes' batteries."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import suggest
from opfdist.formats.csv.table import SHARE, OtherUnits, Table, read_table
from opfdist.formats.homes.net_load import HomeFinder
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
    reader = _Figures(table, capacity > 0)
    given = Batteries(
        capacity,
        reader.initial(capacity),
        reader.power("charge_kw"),
        reader.power("discharge_kw"),
        reader.share("retention", "retention"),
        reader.share("charge_efficiency", "efficiency"),
        reader.share("discharge_efficiency", "efficiency"),
    )
    positions, batteries = _positions(table, homes), default_batteries(len(homes)).take(np.arange(len(homes)))
    batteries.capacity_kwh[:] = batteries.initial_kwh[:] = 0
    for name, values in vars(given).items():
        getattr(batteries, name)[positions[capacity > 0]] = values[capacity > 0]
    return batteries


@dataclass(frozen=True)
class _Figures:
    """Reads and checks columns. The rows of homes without a battery may leave their cells empty."""

    table: Table
    has_battery: Array

    def initial(self, capacity: Array) -> Array:
        if "initial_kwh" not in self.table:
            return capacity / 2
        _, values = self._column("initial_kwh", "initial_kwh", also={SHARE: capacity})
        _refuse(self.table, values < 0, "initial_kwh", values, "is negative")
        _refuse(self.table, values > capacity, "initial_kwh", values, "is above the capacity")
        return values

    def power(self, own: str) -> Array:
        column, values = self._column(own, "power_kw")
        _refuse(self.table, values < 0, column, values, "is negative; give the size of the limit")
        _refuse(
            self.table, self.has_battery & (values == 0), column, values, "is no use; for no battery, give capacity 0"
        )
        return values

    def share(self, own: str, common: str) -> Array:
        column, values = self._column(own, common, unit=SHARE)
        _refuse(self.table, values > 1, column, values, "is above 1, which would create energy; write 95 % as 0.95")
        _refuse(self.table, (values < 0) | self.has_battery & (values == 0), column, values, "is not above 0")
        return values

    def _column(
        self, own: str, common: str, unit: str | None = None, also: OtherUnits | None = None
    ) -> tuple[str, Array]:
        """Return the column that serves one direction, or else the one that serves both, or else the default."""
        table, column = self.table, own if own in self.table else common
        if column not in table:
            return column, np.full(len(table), _DEFAULTS[common])
        if column != common and common in table:
            raise table.error(None, f"give {common} or {own}, not both")
        values = table.numbers(column, np.nan, unit=unit, also=also)
        if (empty := np.isnan(values) & self.has_battery).any():
            raise table.error(int(np.argmax(empty)), f"the value of {column} is missing")
        return column, values


def _refuse(table: Table, wrong: Array, column: str, values: Array, cause: str) -> None:
    if wrong.any():
        row = int(np.argmax(wrong))
        raise table.error(row, f"{column} {values[row]:g} of home {table.texts('home')[row][:60]} {cause}")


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
