"""What controls add to a case beside their component: their moves between periods, and the table `controls`.

That table says where each tap, phase shifter and switched shunt stands.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.engine.formulation import Findings
from opfdist.grid.changers import KINDS
from opfdist.grid.elements import shunts_at
from opfdist.grid.grid import Grid
from opfdist.grid.network import Network
from opfdist.models.components.controls import Controls
from opfdist.models.components.moves import Moving
from opfdist.opf.case import Case, Dimension, Solved

_TYPES: dict[str, Any] = {
    "control": object,
    "element": object,
    "id": int,
    "position": float,
    "min_position": float,
    "max_position": float,
}
_TYPES |= {"value": float, "unit": object, "branch": "Int64", "bus": int, "name": object}
_UNITS = {"tap": "pu", "shift": "degrees", "shunt": "Mvar"}


@dataclass(frozen=True)
class Controlled(Dimension):
    """It makes no further cells. Where moves have a price or a cap, it adds them to each period."""

    controls: Controls
    price: float = 0.0
    cap: float = np.inf
    starts_day: Array = field(default_factory=lambda: np.empty(0, bool))  # for each period, if moves count

    def expand(self, cell: Cell) -> list[Cell]:
        if not len(self.starts_day):
            return [cell]
        moving = Moving(self.controls.within(cell.network), self.price, self.cap, self.starts_day)
        return [replace(cell, components=(*cell.components, moving))]

    def labels(self, cell: Cell) -> dict[str, Any]:
        return {}

    def findings(self, case: Case, solved: Solved) -> Findings:
        return Findings(solved.violation, {"controls": control_table(case, self.controls, solved)})


def control_table(case: Case, controls: Controls, solved: Solved) -> pd.DataFrame:
    """`value` is the branch's whole ratio or shift, or all that the bus's shunts inject at 1 pu."""
    pairs, network = list(zip(solved.cells, solved.states, strict=True)), case.network
    settled = [controls.settled(cell.network, state) for cell, state in pairs]
    rows: list[dict[str, Any]] = []
    positions, values = [np.empty((len(pairs), 0))], [np.empty((len(pairs), 0))]
    for kind, changers in controls.changers.items():
        named = _named(case.grid, kind, changers.id, changers.is_at_to_bus)
        each = np.array([place for place, _ in named])
        limits = {"min_position": changers.lowest, "max_position": changers.highest}
        rows += [row | {name: limit[place] for name, limit in limits.items()} for place, row in named]
        at = network.find(KINDS[kind].element, changers.id)[each]
        positions.append(np.array([controls.positions(kind, network, state)[each] for _, state in pairs]))
        values.append(np.array([_values(one, kind)[at] for one in settled]))
    types = _TYPES | ({"operator": object} if case.grid.is_study else {}) | {"file_id": object}
    table = pd.DataFrame(rows * len(pairs), columns=list(types))
    return table.assign(position=np.hstack(positions).ravel() + 0.0, value=np.hstack(values).ravel()).astype(types)


def _values(network: Network, kind: str) -> np.ndarray:
    if kind == "shunt":
        return network.buses.shunt.imag * network.base_mva
    return network.branches.tap if kind == "tap" else np.degrees(network.branches.shift)


def _file_id(grid: Grid, kind: str, number: int) -> str:
    """A control on a bus without a switched shunt moves all its devices."""
    if kind != "shunt":
        return str(grid.branch.at[number, "file_id"])
    devices = shunts_at(grid, number)
    return ", ".join(device.file_id for device in [device for device in devices if device.is_switched] or devices)


def _named(grid: Grid, kind: str, ids: np.ndarray, is_at_to_bus: np.ndarray) -> list[tuple[int, dict[str, Any]]]:
    """Return a row for each of the user's elements, with its changer's place. `bus` is where the changer sits."""
    element, found = KINDS[kind].element, []
    for place, (number, given) in enumerate(getattr(grid, element).loc[ids].to_dict("index").items()):
        row = {"control": kind, "unit": _UNITS[kind], "name": given["name"], "operator": given["operator"]}
        if kind == "shunt":
            row["bus"], changer = number, given[KINDS[kind].column]
            origins = [("shunt", index) for index in (changer.shunts if changer else ())]
        else:
            row |= {"branch": number, "bus": given["to_bus" if is_at_to_bus[place] else "from_bus"]}
            origins = [(given["table"], given["index"])] if given["table"] else []
        for table, index in origins or [(element, number)]:
            file_id = f"shunt {index}" if table == "shunt" else _file_id(grid, kind, number)
            found.append((place, row | {"element": table, "id": index, "file_id": file_id}))
    return found
