"""A flexible load, such as a parked vehicle, as a Grid holds it: a row of `gen` with a `Stay` in its column `stay`."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any

FLEXIBLE = "flexible"  # such a row's `table`


@dataclass(frozen=True)
class Stay:
    """The energy that a load must draw between two times. Its row of `gen` has the limits on its power."""

    arrival: str  # a date and time, or a time of day
    departure: str
    energy_mwh: float
    capacity_mwh: float = inf  # of its battery
    initial_mwh: float = inf  # what that holds on arrival. Inf means that the energy fills it
    undelivered_cost: float = inf  # of a MWh that is missing at the departure
    place: str = ""  # where the user gave it, for messages


def stay_fault(cell: Any) -> str:
    """Return what is wrong with a cell of the column `stay`, or ""."""
    if not isinstance(cell, Stay):
        return "must be None; give flexible loads by the option flexible"
    figures = cell.energy_mwh, cell.capacity_mwh, cell.initial_mwh, cell.undelivered_cost
    is_typed = isinstance(cell.arrival, str) and isinstance(cell.departure, str)
    if not (is_typed and all(isinstance(figure, Real) and figure >= 0 for figure in figures) and figures[0] < inf):
        return "needs its times as text, and figures of 0 or more"
    return ""


def stay_row(given: Mapping[str, Any], place: str) -> dict[str, Any]:
    """Return the columns of `gen` for the keys of a flexible load. Raises ValueError with the cause.

    An optional key is absent or None, and no figure is negative.
    """
    power, energy = float(given["power_mw"]), float(given["energy_mwh"])
    least, given_back = (float(given.get(name) or 0.0) for name in ("min_power_mw", "discharge_mw"))
    capacity, initial, cost = (
        inf if given.get(name) is None else float(given[name])
        for name in ("capacity_mwh", "initial_mwh", "undelivered_cost")
    )
    if least > power:
        raise ValueError(f"min_power_mw {least:g} is above power_mw {power:g}")
    if least and given_back:
        raise ValueError("a load with a min_power_mw never stops drawing, so it takes no discharge_mw")
    if given_back and capacity == inf:
        raise ValueError("discharge_mw needs capacity_mwh, the size of the battery")
    if (held := energy + (initial if initial < inf else 0.0)) > capacity * (1 + 1e-9):
        raise ValueError(f"it would leave with {held:g} MWh, but capacity_mwh is {capacity:g}")
    return {
        "p_min_mw": -power,
        "p_max_mw": given_back or 0.0 - least,
        "q_min_mvar": 0.0,
        "q_max_mvar": 0.0,
        "sign": -1,
        "table": FLEXIBLE,
        "stay": Stay(str(given["arrival"]), str(given["departure"]), energy, capacity, initial, cost, place),
    }
