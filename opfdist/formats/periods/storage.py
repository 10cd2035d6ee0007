"""Reads a table of storage units, and adds them to a grid."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.formats.tables.table import Table, read_table
from opfdist.formats.tables.units import SHARE, OtherUnits
from opfdist.grid.grid import Grid, make_table, next_ids
from opfdist.magnitudes import SMALLEST
from opfdist.words import listed

_CAPACITY = ("capacity_mwh", "capacity", "energy_mwh", "e_max_mwh", "max_e_mwh")
_OPTIONAL = (
    "name",
    ("power_mw", "power", "p_max_mw"),
    ("charge_mw", "max_charge_mw", "charge_max_mw"),
    ("discharge_mw", "max_discharge_mw", "discharge_max_mw"),
    ("charge_efficiency", "efficiency_charge", "eta_charge"),
    ("discharge_efficiency", "efficiency_discharge", "eta_discharge"),
    "round_trip_efficiency",
    ("self_discharge_per_h", "self_discharge"),
    ("min_mwh", "e_min_mwh", "min_e_mwh"),
    ("initial_mwh", "e_initial_mwh"),
    ("final_mwh", "e_final_mwh"),
    ("q_max_mvar", "max_q_mvar"),
    ("s_max_mva", "sn_mva"),
)
_EFFICIENCIES = ("charge_efficiency", "discharge_efficiency", "round_trip_efficiency")
_HOURLY = {"pu/h": 1.0, "per h": 1.0}


def add_storage(grid: Grid, source: Any) -> Grid:
    """Return the grid with a free generator, and the energy behind it, for each row of a CSV file or a DataFrame."""
    table = read_table(source, ["bus", _CAPACITY], _OPTIONAL, others=True, name="The storage table")
    table.refuse_others(["bus", _CAPACITY, *_OPTIONAL])
    gen_ids, unit_ids = (next_ids(rows, len(table)) for rows in (grid.gen, grid.storage))
    rating = _within(table, "s_max_mva", np.inf, SMALLEST, np.inf)
    reactive = _within(table, "q_max_mvar", 0.0, 0, np.inf)
    reactive[table.says("q_max_mvar", "") & np.isfinite(rating)] = np.inf  # the rating alone limits it
    gen = make_table(
        "gen",
        gen_ids,
        bus=buses_of(table, grid),
        p_min_mw=-_power(table, "charge_mw"),
        p_max_mw=_power(table, "discharge_mw"),
        q_min_mvar=-reactive,
        q_max_mvar=reactive,
        s_max_mva=rating,
        name=[name or f"storage {unit}" for name, unit in zip(table.texts("name", ""), unit_ids, strict=True)],
    )
    if grid.is_study:  # there they count with the study's own batteries, and take their sign
        gen = gen.assign(table="battery", index=np.arange(len(gen)) + 1, sign=-1)
    capacity = _within(table, "capacity_mwh", None, 0, np.inf)
    least = _charge(table, "min_mwh", 0.0, 0, capacity)
    storage = make_table(
        "storage",
        unit_ids,
        gen=gen_ids,
        e_min_mwh=least,
        e_max_mwh=capacity,
        e_initial_mwh=_charge(table, "initial_mwh", np.nan, least, capacity),
        e_final_mwh=_charge(table, "final_mwh", np.nan, least, capacity),
        charge_efficiency=_efficiency(table, "charge_efficiency"),
        discharge_efficiency=_efficiency(table, "discharge_efficiency"),
        self_discharge_per_h=_share(table, "self_discharge_per_h", 0.0, refused=1.0, also=_HOURLY),
    )
    notes = (*grid.notes, *_lossless(table, gen["name"].to_numpy()))
    return replace(grid, gen=pd.concat([grid.gen, gen]), storage=pd.concat([grid.storage, storage]), notes=notes)


def buses_of(table: Table, grid: Grid) -> list[int]:
    """Return the row of `grid.bus` that each cell of the column `bus` means."""
    buses = []
    for row, bus in enumerate(table.integers("bus").tolist()):
        buses.append(grid.fused.get(bus, bus))
        if buses[-1] not in grid.bus.index:
            raise table.error(row, f"{grid.name} has no bus {bus}")
        if not grid.bus.at[buses[-1], "in_service"]:
            raise table.error(row, f"bus {bus} is out of service")
    return buses


def _within(
    table: Table, column: str, default: float | None, lower: Any, upper: Any, hint: str = "", **units: Any
) -> Array:
    values = table.numbers(column, default, **units)
    if (wrong := np.flatnonzero((values < lower) | (values > upper))).size:
        row = int(wrong[0])
        low, high = (np.broadcast_to(limit, len(table))[row] for limit in (lower, upper))
        cause = (
            f"lies outside {low:g} to {high:g}"
            if high < np.inf
            else "is negative"
            if values[row] < 0
            else "must be above 0"
        )
        raise table.error(row, f"{column} {values[row]:g} {cause}{hint}")
    return values


def _charge(table: Table, column: str, default: float, least: Any, capacity: Array) -> Array:
    """A charge may also be given as a share of the capacity."""
    return _within(table, column, default, least, capacity, also={SHARE: capacity})


def _power(table: Table, column: str) -> Array:
    one_way, both = (_within(table, name, np.nan, 0, np.inf, "; a limit is a size") for name in (column, "power_mw"))
    power = np.where(np.isnan(one_way), both, one_way)
    table.refuse(np.isnan(power), f"neither power_mw nor {column} is given")
    table.refuse_unknown(column, np.isnan(one_way), "leave the cell empty to take power_mw")
    return power


def _share(table: Table, column: str, default: float, refused: float, also: OtherUnits | None = None) -> Array:
    values = _within(table, column, default, 0, 1, "; write 95 % as 0.95", unit=SHARE, also=also)
    table.refuse(np.isclose(values, refused, rtol=0), f"{column} is {refused:g}, so all energy would be lost")
    return values


def _efficiency(table: Table, column: str) -> Array:
    """A round-trip efficiency is shared equally by the two ways."""
    one_way, round_trip = (_share(table, name, np.nan, refused=0.0) for name in (column, "round_trip_efficiency"))
    table.refuse(np.isfinite(one_way + round_trip), f"give {column} or round_trip_efficiency, not both")
    efficiency = np.where(np.isnan(one_way), np.sqrt(round_trip), one_way)
    for name in (column, "round_trip_efficiency"):
        table.refuse_unknown(name, np.isnan(efficiency), "write 1 for no losses")
    return np.nan_to_num(efficiency, nan=1.0)


def _lossless(table: Table, names: Array) -> list[str]:
    """Return a note on the efficiencies that are left empty, which is also how a DataFrame holds "n/a"."""
    charge, discharge, round_trip = (~table.says(column, "") for column in _EFFICIENCIES)
    has_charge, has_discharge, has_round_trip = (column in table for column in _EFFICIENCIES)
    empty = ~round_trip & (~charge & (has_charge or has_round_trip) | ~discharge & (has_discharge or has_round_trip))
    return [f"{table.source}: an empty efficiency counts as 1, for {listed(names[empty])}."] if empty.any() else []
