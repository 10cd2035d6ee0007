"""A feeder's added PV plants, stores and flexible loads, as rows of `gen` and `storage`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError
from opfdist.grid.costs import PiecewiseLinear, Polynomial
from opfdist.grid.grid import COLUMNS, Grid, make_table, next_ids
from opfdist.grid.stays import stay_row
from opfdist.grid.study.spec import Battery, Feeder, Flexible, FlexibleLoad, HeatStore, Pv, Resource
from opfdist.words import listed


def live_bus(grid: Grid, number: int, place: str) -> int:
    """Return the row of `grid.bus` that one of the user's bus numbers means."""
    row, bus = grid.fused.get(number, number), grid.bus
    if row not in bus.index or (bus.at[row, "is_internal"] and row == number):
        numbers = np.sort(np.append(bus.index[~bus["is_internal"]], np.fromiter(grid.fused, int)))
        known = f"{numbers[0]} to {numbers[-1]}" if numbers[-1] - numbers[0] == len(numbers) - 1 else listed(numbers)
        raise InputError(f"{place}: {grid.name} has no bus {number}. Its buses are {known}.")
    if not bus.at[row, "in_service"]:
        raise InputError(f"{place}: bus {number} of {grid.name} is out of service.")
    return row


def with_resources(grid: Grid, feeder: Feeder) -> Grid:
    """Return the feeder's grid with its resources added, and with its fixed generation curtailable if asked."""
    gens: list[dict[str, Any]] = []
    stores: list[dict[str, Any]] = []
    first, load = int(next_ids(grid.gen, 1)[0]), grid.load
    if feeder.curtailment_cost is not None:
        freed = is_generation(load) & (load["p_mw"] < 0)
        gens += [_curtailable(row, feeder.curtailment_cost) for row in load[freed].to_dict("records")]
        load = load[~freed]
    for kind, group in feeder.resources.items():
        for number, resource in enumerate(group, 1):
            bus = live_bus(grid, resource.bus, f"{kind} {number}")
            if isinstance(resource, Battery | HeatStore):
                stores.append({"gen": first + len(gens), **_energy(resource)})
            place = f"{feeder.place}, {kind} {number}"
            columns = stay_row(vars(resource), place) if isinstance(resource, Flexible) else _dispatch(resource)
            gens.append({"bus": bus, "name": resource.name, "table": kind, "index": number, **columns})
    gen, storage = _extended(grid.gen, "gen", gens), _extended(grid.storage, "storage", stores)
    return replace(grid, load=load, gen=gen, storage=storage)


def is_generation(load: pd.DataFrame) -> pd.Series:
    """Return which fixed injections are generators, and neither demand nor storage."""
    return ~load["is_demand"] & (load["table"] != "storage")


def _dispatch(resource: Resource) -> dict[str, Any]:
    """Limits and cost against the injection p, whichever sign the results show."""
    size, square = float(resource.p_mw), float(resource.cost_quadratic)
    if isinstance(resource, FlexibleLoad):  # cost·s + cost_quadratic·s², where s = p_mw + p is what is shed
        ratio = math.tan(math.acos(resource.power_factor))
        cost = (resource.cost * size + square * size**2, resource.cost + 2 * square * size, square)
        return _limits(-size, 0.0, -ratio * size, 0.0, cost) | {"q_per_p": ratio or math.nan, "sign": -1}
    if isinstance(resource, HeatStore):
        return _limits(-size, 0.0, 0.0, 0.0, (0.0, 0.0, square)) | {"sign": -1}
    assert isinstance(resource, Pv | Battery)
    inverter = {name: value for name in ("s_max_mva", "cos_phi_min") if (value := getattr(resource, name, None))}
    q_max = (math.inf if inverter else 0.0) if resource.q_mvar is None else resource.q_mvar
    reactive = (-q_max, q_max)
    if isinstance(resource, Battery):
        # Charging earns nothing: if it did, it would pay to burn energy in the battery's losses.
        columns = _limits(-size, size, *reactive, (0.0, 0.0, square)) | {"sign": -1} | inverter
        discharge = PiecewiseLinear(((-size, 0.0), (0.0, 0.0), (size, resource.cost * size)))
        return columns | {"cost_p": discharge} if resource.cost else columns
    lost = resource.curtailment_cost  # cost·p + cost_quadratic·p² + curtailment_cost·(p_mw − p)
    return _limits(0.0, size, *reactive, (lost * size, resource.cost - lost, square)) | inverter


def _curtailable(load: dict[str, Any], cost: float) -> dict[str, Any]:
    """A fixed generator that may give less, at its own power factor."""
    p, q = -load["p_mw"], -load["q_mvar"]
    kept = {name: load[name] for name in ("bus", "in_service", "name", "table", "index")} | {"p_mw": p, "q_mvar": q}
    return kept | _limits(0.0, p, min(q, 0.0), max(q, 0.0), (cost * p, -cost)) | {"q_per_p": q / p or math.nan}


def _limits(p_min: float, p_max: float, q_min: float, q_max: float, cost: tuple[float, ...]) -> dict[str, Any]:
    curve = Polynomial(tuple(map(float, cost)))
    return {"p_min_mw": p_min, "p_max_mw": p_max, "q_min_mvar": q_min + 0.0, "q_max_mvar": q_max, "cost_p": curve}


def _energy(battery: Battery | HeatStore) -> dict[str, float]:
    """By default a store starts half full. A battery ends as it started, and a heat store no lower."""
    initial = battery.e_mwh / 2 if battery.e_initial_mwh is None else battery.e_initial_mwh
    if isinstance(battery, HeatStore):
        final = math.nan if battery.e_final_mwh is None else battery.e_final_mwh
        charges = {"e_max_mwh": battery.e_mwh, "e_initial_mwh": initial, "e_final_mwh": final}
        return charges | {"self_discharge_per_h": battery.self_discharge_per_h}
    return {
        "e_max_mwh": battery.e_mwh,
        "e_initial_mwh": initial,
        "e_final_mwh": initial if battery.e_final_mwh is None else battery.e_final_mwh,
        "charge_efficiency": battery.efficiency,
        "discharge_efficiency": battery.efficiency,
    }


def _extended(table: pd.DataFrame, name: str, rows: list[dict[str, Any]]) -> pd.DataFrame:
    if not rows:
        return table
    columns = {column: [row.get(column, default) for row in rows] for column, default in COLUMNS[name].items()}
    added = make_table(name, next_ids(table, len(rows)), **columns)
    return pd.concat([table, added]) if len(table) else added
