"""The solved state in a CGMES model's SV files, against which the Grid is checked."""

from collections import defaultdict

import numpy as np
import pandas as pd

from opfdist.formats.powsybl.buses import Buses
from opfdist.formats.powsybl.cgmes import CgmesModel
from opfdist.formats.powsybl.cim import CONVERTERS, Item
from opfdist.grid.grid import Grid
from opfdist.grid.islands import takes_part
from opfdist.grid.stored_state import StoredState, written_rounding

_UNKNOWN = complex(np.nan, np.nan)
_SAME_VOLTAGE = 1e-4  # relative; two operators' states that differ by more at their boundary point are not one state


def move_to_solved_steps(model: CgmesModel) -> list[str]:
    """Put the network's taps and shunts where the SV files have them, and return the ids of those that moved."""
    network, moved = model.network, list[str]()
    for kind in ("ratio", "phase"):
        taps = model.table(f"{kind}_tap_changers")
        solved = pd.to_numeric(taps["solved_tap_position"]).astype(float)
        is_moved = solved.between(taps["low_tap"], taps["high_tap"]) & (solved != taps["tap"])
        for element, side, position in zip(taps.index[is_moved], taps["side"][is_moved], solved[is_moved], strict=True):
            if side:
                winding = ("ONE", "TWO", "THREE").index(side) + 1
                network.update_3_windings_transformers(id=element, **{f"{kind}_tap_position{winding}": int(position)})
            else:
                getattr(network, f"update_{kind}_tap_changers")(id=element, tap=int(position))
            moved.append(element)
    shunt = model.table("shunt_compensators")
    solved = pd.to_numeric(shunt["solved_section_count"]).astype(float)
    solved = solved[solved.between(0, shunt["max_section_count"]) & (solved != shunt["section_count"])]
    if len(solved):
        network.update_shunt_compensators(id=list(solved.index), section_count=solved.astype(int).tolist())
    return [*moved, *solved.index]


def read_state(model: CgmesModel, grid: Grid, buses: Buses) -> StoredState | None:
    """Return the state, or None if the files hold none. A flat start is none."""
    cim, size = model.cim, len(grid.bus)
    stated = [item for item in cim.all("SvVoltage") if 0 < item.number("v") < np.inf]
    stated = [item for item in stated if np.isfinite(item.number("angle"))]
    if len({item.number("angle") for item in stated}) < 2:
        return None
    points = grid.bus["file_id"][grid.bus["is_internal"] & (grid.bus["file_id"] != "")]
    number_of = dict(zip(points, points.index, strict=True))
    voltage, injected = np.full(size, _UNKNOWN), _injections(model, grid, buses)
    vm_rounding, va_rounding, is_disputed = np.zeros(size), np.zeros(size), np.zeros(size, bool)
    errors = (written_rounding(np.array([item.number(name) for item in stated]), 1) for name in ("v", "angle"))
    for item, kv_error, angle_error in zip(stated, *errors, strict=True):
        node = item["TopologicalNode"]
        point = model.point_of(Item(values={"TopologicalNode": node}))
        if (number := number_of.get(point) or buses.row_of(model.bus_of_node.get(node, ""))) is None:
            continue
        at, kv = grid.bus.index.get_loc(number), grid.bus.at[number, "base_kv"]
        value = item.number("v") / kv * np.exp(1j * np.radians(item.number("angle")))
        is_disputed[at] |= abs(value - voltage[at]) > _SAME_VOLTAGE
        voltage[at], vm_rounding[at], va_rounding[at] = value, kv_error / kv, angle_error
    voltage[is_disputed] = injected[is_disputed] = _UNKNOWN
    return StoredState(voltage, injected, vm_rounding, va_rounding)


def _injections(model: CgmesModel, grid: Grid, buses: Buses) -> np.ndarray:
    """A load without a solved flow takes its set-point. A unit or converter without one leaves its bus unchecked."""
    cim, injected = model.cim, np.zeros(len(grid.bus), complex)
    drawn: dict[str, complex] = {}
    for flow in cim.all("SvPowerFlow"):
        drawn[cim[flow["Terminal"]]["ConductingEquipment"]] = complex(flow.number("p"), flow.number("q"))
    drawn |= {status["ConductingEquipment"]: 0j for status in cim.all("SvStatus") if not status.is_in_service}
    at_bus: dict[int, dict[str, complex]] = defaultdict(dict)  # at the border, a load and a unit are one equivalent
    for load in grid.load[takes_part(grid, "load")].itertuples():
        at_bus[load.bus][load.file_id] = drawn.get(load.file_id, complex(load.p_mw, load.q_mvar))
    for unit in grid.gen[takes_part(grid, "gen")].itertuples():
        at_bus[unit.bus][unit.file_id] = drawn.get(unit.file_id, _UNKNOWN)
    for converter in cim.all(*CONVERTERS):
        if (bus := buses.row_of(model.bus_of(converter))) is not None and converter.is_in_service:
            at_bus[bus][converter.id] = drawn.get(converter.id) or _UNKNOWN  # some programs write 0 for all of them
    injected[grid.bus.index.get_indexer(list(at_bus))] = [-sum(powers.values()) for powers in at_bus.values()]
    return injected
