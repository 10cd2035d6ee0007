"""A net's buses and branches as its switches leave them: inner buses, open ends, fused buses and islands."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opfdist.formats.pandapower.conversion import NetOptions, convert_branches
from opfdist.formats.pandapower.report import Report
from opfdist.formats.pandapower.schema import SWITCHED
from opfdist.formats.pandapower.tables import Tables
from opfdist.grid.islands import ANGLE_IS_FREE, components

# runopp's voltage limits where a bus has none, and at the open end of a branch.
_NO_VOLTAGE_LIMITS = (0.0, 2.0)
_OPEN_END_LIMITS = (0.9, 1.1)


@dataclass(frozen=True)
class Topology:
    """Columns of Grid.bus and Grid.branch, and where each of the net's buses went."""

    bus: pd.DataFrame
    branch: pd.DataFrame
    node: pd.Series  # the row of `bus` for each of the user's buses and each internal one
    inner: dict[str, pd.Series]  # the star bus of each trafo3w, and the source bus of each xward

    def nodes(self, buses: ArrayLike) -> np.ndarray:
        """Return the rows of `bus` that these buses became."""
        return self.node.to_numpy()[self.node.index.get_indexer(np.asarray(buses))]

    def is_live(self, rows: pd.DataFrame) -> pd.Series:
        """Return which elements are in service, and their buses too."""
        columns = ["bus"] if "bus" in rows else ["from_bus", "to_bus"]
        return rows.in_service & np.all([self.are_live(rows[column]) for column in columns], axis=0)

    def are_live(self, buses: ArrayLike) -> np.ndarray:
        """Return which of these buses are in service, and reach a slack."""
        return self.bus["in_service"].to_numpy()[self.bus.index.get_indexer(self.nodes(buses))]


def build_topology(tables: Tables, options: NetOptions, report: Report) -> Topology:
    """Return the buses and branches, with one reference in each island and the other islands out of service."""
    bus, inner = _user_buses(tables["bus"]), {}
    for table, column in (("trafo3w", "hv_bus"), ("xward", "bus")):
        rows = tables[table]
        bus, ids = _add_internal(bus, rows[column], [f"inside {table} {index}" for index in rows.index])
        bus.loc[ids, "in_service"] = rows.in_service.to_numpy()
        inner[table] = pd.Series(ids, rows.index)
    branch = convert_branches(tables, bus, inner, options, report)
    bus = _open_ends(bus, branch, tables, report)
    bus, node = _fuse(bus, tables["switch"], report)
    for end in ("from_bus", "to_bus"):
        branch[end] = node.loc[branch[end]].to_numpy()
    topology = Topology(bus, branch, node, inner)
    _choose_references(topology, tables, options, report)
    _check_branches(topology, report)
    return topology


def _user_buses(rows: pd.DataFrame) -> pd.DataFrame:
    lowest, highest = _NO_VOLTAGE_LIMITS
    return pd.DataFrame(
        {
            "in_service": rows.in_service,
            "is_internal": False,
            "vm_min_pu": rows.min_vm_pu.clip(lower=lowest),
            "vm_max_pu": rows.max_vm_pu.replace(np.inf, highest),
            "base_kv": rows.vn_kv,
            "area": _numbered(rows.area),
            "zone": _numbered(rows.zone),
            "name": rows["name"].map(str),
        }
    )


def _numbered(labels: pd.Series) -> np.ndarray:
    """Keep labels that are all whole numbers, and number any others from 1 as they come, in any letter case."""
    text = labels.map(str).str.normalize("NFKC").str.casefold().str.strip().str.removesuffix(".0")
    return text.to_numpy().astype(np.int64) if text.str.fullmatch(r"[0-9]{1,9}").all() else pd.factorize(text)[0] + 1


def _add_internal(bus: pd.DataFrame, like: ArrayLike, names: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the buses with internal copies of those in `like` added, and the copies' numbers."""
    ids = bus.index.max() + 1 + np.arange(len(names))
    if not names:
        return bus, ids
    return pd.concat([bus, bus.loc[like].set_axis(ids).assign(in_service=True, is_internal=True, name=names)]), ids


def _open_ends(bus: pd.DataFrame, branch: pd.DataFrame, tables: Tables, report: Report) -> pd.DataFrame:
    """Move each branch end at an open switch, and each line end at a bus out of service, to a bus of its own."""
    switch = tables["switch"]
    opened = switch[~switch.closed & (switch.et != "b")]
    if opened.empty and bus.in_service.all():
        return bus
    places = pd.MultiIndex.from_arrays([opened.et.map(SWITCHED), opened.element, opened.bus])
    found = np.zeros(len(opened), bool)
    for end in ("from_bus", "to_bus"):
        ends = pd.MultiIndex.from_frame(branch[["table", "index", end]])
        found |= places.isin(ends)
        at_dead_bus = (branch.table == "line") & ~bus.in_service.loc[branch[end]].to_numpy()
        loose = branch[ends.isin(places) | (at_dead_bus & branch.in_service)]
        names = [f"open end of {table} {index}" for table, index in zip(loose.table, loose["index"], strict=True)]
        bus, ids = _add_internal(bus, loose[end], names)
        for column, widest, pick, limit in zip(
            ("vm_min_pu", "vm_max_pu"), _NO_VOLTAGE_LIMITS, (np.minimum, np.maximum), _OPEN_END_LIMITS, strict=True
        ):
            bus.loc[ids, column] = np.where(at_dead_bus[loose.index], widest, pick(bus.loc[ids, column], limit))
        branch.loc[loose.index, end] = ids
    report.fault("switch", opened.index[~found], "its bus is not an end of its element")
    return bus


def _components(ids: pd.Index, first: pd.Series, second: pd.Series) -> pd.Series:
    """Label each bus with the lowest bus number that these links connect it to."""
    return pd.Series(ids, ids).groupby(components(len(ids), *map(ids.get_indexer, (first, second)))).transform("min")


def _fuse(bus: pd.DataFrame, switch: pd.DataFrame, report: Report) -> tuple[pd.DataFrame, pd.Series]:
    """Merge the buses that closed ideal switches join. The merged bus keeps the voltage limits of them all."""
    live = bus.index[bus.in_service]
    ideal = switch[switch.closed & (switch.et == "b") & (switch.z_ohm <= 0)]
    ideal = ideal[ideal.bus.isin(live) & ideal.element.isin(live)]
    if ideal.empty:
        return bus, pd.Series(bus.index, bus.index)
    unlike = ~np.isclose(bus.base_kv.loc[ideal.bus], bus.base_kv.loc[ideal.element])
    report.fault("switch", ideal.index[unlike], "it is closed between buses of different vn_kv")
    node = _components(bus.index, ideal.bus, ideal.element)
    fused = bus[node == node.index].copy()
    fused["vm_min_pu"] = bus.vm_min_pu.groupby(node).max()
    fused["vm_max_pu"] = bus.vm_max_pu.groupby(node).min()
    return fused, node


def _choose_references(topology: Topology, tables: Tables, options: NetOptions, report: Report) -> None:
    """Make the first slack bus of each island its reference, and take islands without one out of service."""
    bus, branch = topology.bus, topology.branch
    links = branch[topology.is_live(branch)]
    island = _components(bus.index, links.from_bus, links.to_bus)
    ext_grid, gen = tables["ext_grid"], tables["gen"]
    ext_grid, gen = ext_grid[topology.is_live(ext_grid)], gen[topology.is_live(gen) & gen.slack]
    slacks = island[island.index.isin(topology.nodes(np.r_[ext_grid.bus, gen.bus]))]
    if slacks.empty:
        report.add("the net has no slack: it needs an ext_grid, or a gen with slack=True, in service")
    report.note("bus", slacks.duplicated(), ANGLE_IS_FREE)
    bus["is_reference"] = bus.index.isin(slacks.drop_duplicates().index)
    angles = ext_grid.va_degree.groupby(topology.nodes(ext_grid.bus)).first().reindex(bus.index, fill_value=0.0)
    bus["va_degree"] = angles if options.calculate_voltage_angles else 0.0

    bus["in_service"] &= island.isin(slacks)
    user = tables["bus"].assign(bus=tables["bus"].index)
    report.note("bus", user.in_service & ~topology.is_live(user), "left out, with no path to a slack")


def _check_branches(topology: Topology, report: Report) -> None:
    branch = topology.branch
    branch["in_service"] = topology.is_live(branch)
    parameters = [column for column in branch if column.endswith("_pu")] + ["tap", "shift_degree"]
    causes = {
        "its impedance is zero; join the buses with a switch": ((branch.r_pu == 0) & (branch.x_pu == 0))
        | ((branch.r_pu + branch.r_asym_pu == 0) & (branch.x_pu + branch.x_asym_pu == 0)),
        "its tap and impedance data give no finite model": ~np.isfinite(branch[parameters]).all(axis=1)
        | (branch.tap == 0),
    }
    for cause, wrong in causes.items():
        if not wrong.any():
            continue
        for table, rows in branch[wrong & branch.in_service].groupby("table"):
            report.fault(str(table), rows["index"].unique(), cause)
        branch.loc[wrong, parameters] = 0.0
        branch.loc[wrong, ["x_pu", "tap"]] = 1.0
