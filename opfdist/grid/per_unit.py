"""Turns a Grid into the Network that the models read."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.columns import columns_of
from opfdist.grid.network import SIZES_ALIKE, Branches, Buses, DcLines, Gens, Loads, Network
from opfdist.grid.sizes import with_sizes
from opfdist.grid.start import Laplacian, start_voltages

if TYPE_CHECKING:
    import pandas as pd

    from opfdist.grid.grid import Grid

_CAPABILITY = ("pc1_mw", "pc2_mw", "qc1_min_mvar", "qc1_max_mvar", "qc2_min_mvar", "qc2_max_mvar")
# Files write 1e9 or the like for "no limit". Kept as a bound, it would put the start, which is midway to it, so far
# out that many rounds go to coming back. A limit must pass both of these to count as none.
_VAST_MW, _VAST_PU = 1e6, 1e4
_LEAST_IMPEDANCE = 1e-10  # per unit. Across less, the voltages' 16 digits cannot tell the flow


def to_network(grid: "Grid") -> Network:
    return Converter().network(grid)


class Converter:
    """Converts versions of one grid in turn. A table that is the same object as last time is not converted again."""

    def __init__(self) -> None:
        self._grid: Grid | None = None
        self._tables: dict[str, Any] = {}
        self._laplacian: Laplacian | None = None
        self._started: Buses | None = None  # with the sizes for which the start voltages were found

    def network(self, grid: "Grid") -> Network:
        last, self._grid = self._grid, None
        if last is not None and (last.bus is not grid.bus or last.base_mva != grid.base_mva):
            last = None
        edited = [table for table in _TABLES if last is None or getattr(last, table) is not getattr(grid, table)]
        live = grid.bus.index[grid.bus["in_service"].to_numpy(bool)]
        for table in edited:
            rows = _live_rows(getattr(grid, table), live, _ENDS.get(table, ("from_bus", "to_bus")))
            self._tables[table] = _TABLES[table](rows, grid.base_mva)
        network = Network(grid.base_mva, *self._tables.values())
        if "branch" in edited:
            self._laplacian, self._started = Laplacian(network), None
        network = with_sizes(network, laplacian=self._laplacian)
        buses, started = network.buses, self._started
        if started is None or np.abs(np.log(buses.size / started.size)).max() > np.log(SIZES_ALIKE):
            vm, va = start_voltages(network, self._laplacian)
            started = self._started = replace(buses, vm_start=vm, va_start=va)
        self._grid = grid
        return replace(network, buses=replace(started, size=buses.size))


def _live_rows(table: "pd.DataFrame", live: "pd.Index", bus_columns: tuple[str, ...]) -> dict[str, Any]:
    """Return the rows that take part, with their buses as positions among the `live` ones."""
    found = columns_of(table)
    ends = {name: live.get_indexer(found[name]) for name in bus_columns}
    keep = np.logical_and.reduce([found["in_service"].astype(bool), *(bus >= 0 for bus in ends.values())])
    return {name: values[keep] for name, values in (found | ends | {"id": table.index.to_numpy()}).items()}


def _limit(upper_mw: Array, base: float) -> Array:
    return np.where(upper_mw >= max(_VAST_MW, _VAST_PU * base), np.inf, upper_mw) / base


def _buses(bus: dict[str, Any], base: float) -> Buses:
    return Buses(
        id=bus["id"],
        vm_min=bus["vm_min_pu"],
        vm_max=bus["vm_max_pu"],
        shunt=(bus["gs_mw"] + 1j * bus["bs_mvar"]) / base,
        va_reference=np.where(bus["is_reference"], np.radians(bus["va_degree"]), np.nan),
        vm_start=np.ones(len(bus["id"])),
        va_start=np.zeros(len(bus["id"])),
        size=np.ones(len(bus["id"])),
    )


def _loads(load: dict[str, Any], base: float) -> Loads:
    return Loads(load["id"], load["bus"], (load["p_mw"] + 1j * load["q_mvar"]) / base)


def _gens(gen: dict[str, Any], base: float) -> Gens:
    return Gens(
        id=gen["id"],
        bus=gen["bus"],
        p_min=-_limit(-gen["p_min_mw"], base),
        p_max=_limit(gen["p_max_mw"], base),
        q_min=-_limit(-gen["q_min_mvar"], base),
        q_max=_limit(gen["q_max_mvar"], base),
        cost_p=gen["cost_p"],
        cost_q=gen["cost_q"],
        q_per_p=gen["q_per_p"],
        capability=np.column_stack([gen[name] for name in _CAPABILITY]) / base,
        p_start=np.full(len(gen["id"]), np.nan),
        q_start=np.full(len(gen["id"]), np.nan),
    )


def _branches(branch: dict[str, Any], base: float) -> Branches:
    impedance = branch["r_pu"] + 1j * branch["x_pu"]
    impedance *= np.maximum(_LEAST_IMPEDANCE / np.abs(impedance), 1.0)
    return Branches(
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
    )


def _dc_lines(dc: dict[str, Any], base: float) -> DcLines:
    return DcLines(
        id=dc["id"],
        from_bus=dc["from_bus"],
        to_bus=dc["to_bus"],
        p_min=-_limit(-dc["p_min_mw"], base),
        p_max=_limit(dc["p_max_mw"], base),
        loss=dc["loss_mw"] / base,
        loss_share=dc["loss_share"],
        q_from_min=-_limit(-dc["q_from_min_mvar"], base),
        q_from_max=_limit(dc["q_from_max_mvar"], base),
        q_to_min=-_limit(-dc["q_to_min_mvar"], base),
        q_to_max=_limit(dc["q_to_max_mvar"], base),
        cost_p=dc["cost_p"],
    )


_TABLES = {"bus": _buses, "load": _loads, "gen": _gens, "branch": _branches, "dcline": _dc_lines}  # as in a Network
_ENDS = {"bus": (), "load": ("bus",), "gen": ("bus",)}  # the others have a from_bus and a to_bus
