"""Turns a Grid into the Network that the models read."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Branches, Buses, DcLines, Gens, Loads, Network
from opfdist.grid.sizes import with_sizes
from opfdist.grid.start import start_voltages

if TYPE_CHECKING:
    import pandas as pd

    from opfdist.grid.grid import Grid

_CAPABILITY = ("pc1_mw", "pc2_mw", "qc1_min_mvar", "qc1_max_mvar", "qc2_min_mvar", "qc2_max_mvar")
# Files write 1e9 or the like for "no limit". Kept as a bound, it would put the start, which is midway to it, so far
# out that many rounds go to coming back. A limit must pass both of these to count as none.
_VAST_MW, _VAST_PU = 1e6, 1e4
_LEAST_IMPEDANCE = 1e-10  # per unit. Across less, the voltages' 16 digits cannot tell the flow


def to_network(grid: "Grid") -> Network:
    base = grid.base_mva
    live = grid.bus.index[grid.bus["in_service"].to_numpy(bool)]

    def columns(table: "pd.DataFrame", *bus_columns: str) -> dict[str, Any]:
        """The rows that take part, with their buses as positions."""
        found: dict[str, Array] = {name: table[name].to_numpy() for name in table.columns}
        found |= {name: live.get_indexer(found[name]) for name in bus_columns} | {"id": table.index.to_numpy()}
        keep = np.logical_and.reduce([found["in_service"].astype(bool), *(found[name] >= 0 for name in bus_columns)])
        return {name: values[keep] for name, values in found.items()}

    def limit(upper_mw: Array) -> Array:
        return np.where(upper_mw >= max(_VAST_MW, _VAST_PU * base), np.inf, upper_mw) / base

    bus, load, gen = columns(grid.bus), columns(grid.load, "bus"), columns(grid.gen, "bus")
    branch, dc = columns(grid.branch, "from_bus", "to_bus"), columns(grid.dcline, "from_bus", "to_bus")
    impedance = branch["r_pu"] + 1j * branch["x_pu"]
    impedance *= np.maximum(_LEAST_IMPEDANCE / np.abs(impedance), 1.0)
    network = Network(
        base,
        Buses(
            id=bus["id"],
            vm_min=bus["vm_min_pu"],
            vm_max=bus["vm_max_pu"],
            shunt=(bus["gs_mw"] + 1j * bus["bs_mvar"]) / base,
            va_reference=np.where(bus["is_reference"], np.radians(bus["va_degree"]), np.nan),
            vm_start=np.ones(len(live)),
            va_start=np.zeros(len(live)),
            size=np.ones(len(live)),
        ),
        Loads(load["id"], load["bus"], (load["p_mw"] + 1j * load["q_mvar"]) / base),
        Gens(
            id=gen["id"],
            bus=gen["bus"],
            p_min=-limit(-gen["p_min_mw"]),
            p_max=limit(gen["p_max_mw"]),
            q_min=-limit(-gen["q_min_mvar"]),
            q_max=limit(gen["q_max_mvar"]),
            cost_p=gen["cost_p"],
            cost_q=gen["cost_q"],
            q_per_p=gen["q_per_p"],
            capability=np.column_stack([gen[name] for name in _CAPABILITY]) / base,
            p_start=np.full(len(gen["id"]), np.nan),
            q_start=np.full(len(gen["id"]), np.nan),
        ),
        Branches(
            id=branch["id"],
            from_bus=branch["from_bus"],
            to_bus=branch["to_bus"],
            z_from=impedance,
            z_to=impedance + branch["r_asym_pu"] + 1j * branch["x_asym_pu"],
            shunt_from=branch["g_from_pu"] + 1j * branch["b_from_pu"],
            shunt_to=branch["g_to_pu"] + 1j * branch["b_to_pu"],
            tap=branch["tap"],
            shift=np.radians(branch["shift_degree"]),
            rate_from=branch["rate_from_mva"] / base,
            rate_to=branch["rate_to_mva"] / base,
            limits_current=branch["limits_current"].astype(bool),
            angle_min=np.radians(branch["angle_min_degree"]),
            angle_max=np.radians(branch["angle_max_degree"]),
        ),
        DcLines(
            id=dc["id"],
            from_bus=dc["from_bus"],
            to_bus=dc["to_bus"],
            p_min=-limit(-dc["p_min_mw"]),
            p_max=limit(dc["p_max_mw"]),
            loss=dc["loss_mw"] / base,
            loss_share=dc["loss_share"],
            q_from_min=-limit(-dc["q_from_min_mvar"]),
            q_from_max=limit(dc["q_from_max_mvar"]),
            q_to_min=-limit(-dc["q_to_min_mvar"]),
            q_to_max=limit(dc["q_to_max_mvar"]),
            cost_p=dc["cost_p"],
        ),
    )
    network = with_sizes(network)
    vm, va = start_voltages(network)
    return replace(network, buses=replace(network.buses, vm_start=vm, va_start=va))
