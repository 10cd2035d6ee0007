"""From a pandapower net to a Grid, step by step."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import warn
from opfdist.formats.pandapower import injections
from opfdist.formats.pandapower.changers import branch_changers, switched_shunts
from opfdist.formats.pandapower.conversion import NetOptions
from opfdist.formats.pandapower.costs import Costs, read_costs
from opfdist.formats.pandapower.report import Report
from opfdist.formats.pandapower.schema import POLYNOMIAL_TERMS
from opfdist.formats.pandapower.tables import Tables, check_tables, with_numbers
from opfdist.formats.pandapower.topology import Topology, build_topology
from opfdist.grid.grid import Grid, Shunt, make_table
from opfdist.grid.study.members import Origin

_POWERS = {"p_mw", "q_mvar", "scaling", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"}
# The columns that reach only the Grid's loads and units. They are those that a time series usually sets.
OPERATING_COLUMNS = dict.fromkeys(("load", "sgen", "gen", "ext_grid", "storage"), _POWERS) | {
    "storage": {*_POWERS, "soc_percent"},
    "poly_cost": {*POLYNOMIAL_TERMS["p"], *POLYNOMIAL_TERMS["q"]},
    "pwl_cost": {"points"},
}

_NUMBER = r"\s*([-+.\deE]{1,40})\s*"
_POINT = rf"""["']coordinates["']\s*:\s*[\[(]{_NUMBER},{_NUMBER}"""


@dataclass(frozen=True)
class Assembly:
    """A net's Grid, and what it takes to carry a solution back to the net's own tables."""

    grid: Grid
    tables: Tables
    topology: Topology
    shunts: pd.DataFrame
    costs: Costs | None
    lasting: Report  # what no operating column has a part in


def assemble(net: Mapping[str, Any], name: str, options: NetOptions, source: str = "") -> Assembly:
    """Convert a net, which stays untouched. Messages name `source`, or else `name`."""
    report = Report(source or name)
    tables = check_tables(net, report)
    costs = read_costs(tables, report)
    topology = build_topology(tables, options, report)

    dcline = injections.dc_lines(tables, topology, costs, report)
    shunts = injections.shunts(tables, topology, options, report)
    at_bus = shunts.groupby("bus")[["p_mw", "q_mvar"]].sum().reindex(topology.bus.index, fill_value=0.0)
    bus = topology.bus.assign(**_voltages(tables, topology, report), gs_mw=at_bus.p_mw, bs_mvar=-at_bus.q_mvar)
    lasting = report.copy()
    operating = _operating_tables(tables, topology, costs, report)

    node, branch, changers = topology.node, topology.branch, switched_shunts(tables, topology)
    bus["file_id"] = np.where(bus.is_internal, "", bus.index.astype(str))
    bus["shunts"] = _devices(shunts, pd.Series(changers, bus.index))
    branch = make_table("branch", np.arange(1, len(branch) + 1), **branch, **branch_changers(tables, topology))
    grid = Grid(
        name=name,
        base_mva=tables.sn_mva,
        bus=make_table("bus", bus.index, **bus, switched_shunt=changers),
        branch=_identified(branch),
        dcline=dcline,
        **operating,
        fused=node[node != node.index].to_dict(),
        notes=tuple(report.notes),
        positions=bus_positions(tables),
        origin=Origin(net, tuple(tables["bus"].index.tolist()), tuple(tables["gen"].index[tables["gen"].slack])),
    )
    return Assembly(grid, tables, topology, shunts, costs, lasting)


def reassemble(earlier: Assembly, net: Mapping[str, Any], edits: Mapping[str, Collection[str]]) -> Assembly:
    """Do what `assemble` does, for a net in which only these of the `OPERATING_COLUMNS` have been edited."""
    report, topology = earlier.lasting.copy(), earlier.topology
    tables, costs, dcline = with_numbers(earlier.tables, net, edits, report), earlier.costs, earlier.grid.dcline
    if {"poly_cost", "pwl_cost"} & edits.keys():
        costs = read_costs(tables, report)
        dcline = injections.dc_lines(tables, topology, costs, Report(report.source))  # its notes are among the lasting
    operating = _operating_tables(tables, topology, costs, report)
    grid = replace(earlier.grid, **operating, dcline=dcline, notes=tuple(report.notes))
    return replace(earlier, grid=grid, tables=tables, costs=costs)


def _operating_tables(tables: Tables, topology: Topology, costs: Costs | None, report: Report) -> dict[str, Any]:
    """Return the Grid's load, gen and storage. Raise all the report's faults, and give its warnings."""
    units = injections.units(tables, report)
    load = injections.fixed_loads(units, tables, topology, report)
    gen = injections.generators(units, tables, topology, costs, report)
    storage = injections.storage(gen, tables, report)
    report.raise_any()
    injections.warn_of_lost_load(load, gen, tables, report)
    for warning in report.warnings:
        warn(warning)
    return {"load": load, "gen": gen, "storage": storage}


def _identified(rows: pd.DataFrame) -> pd.DataFrame:
    """A net identifies an element by its table and index, such as "line 3"."""
    file_ids = [f"{table} {index}" for table, index in zip(rows["table"], rows["index"].tolist(), strict=True)]
    return rows.assign(file_id=pd.Series(file_ids, rows.index, object))


def _devices(shunts: pd.DataFrame, changers: pd.Series) -> pd.Series:
    """Return each bus's tuple of shunt devices, or None. `changers` holds each bus's switched shunt, or None."""
    found: dict[int, tuple[Shunt, ...]] = {}
    for row in shunts.to_dict("records"):
        changer = changers.at[row["bus"]]
        is_switched = row["table"] == "shunt" and changer is not None and row["index"] in changer.shunts
        device = Shunt(row["file_id"], row["name"], row["p_mw"], 0.0 - row["q_mvar"], is_switched)
        found[row["bus"]] = (*found.get(row["bus"], ()), device)
    return pd.Series([found.get(bus) for bus in changers.index.tolist()], changers.index, object)


def _voltages(tables: Tables, topology: Topology, report: Report) -> pd.DataFrame:
    """Return the buses' `vm_min_pu`, `vm_max_pu` and `vm_pu`. A held set-point overrides the limits, as in runopp."""
    bus = topology.bus
    xward = tables["xward"].assign(bus=topology.inner["xward"], controllable=False)
    live = [rows[topology.is_live(rows)] for rows in (tables["ext_grid"], tables["gen"], xward)]
    ext_grid, gen, xward = (rows.set_axis(topology.nodes(rows.bus)) for rows in live)
    lower = np.fmax(bus.vm_min_pu, gen.min_vm_pu.groupby(level=0).max().reindex(bus.index))
    upper = np.fmin(bus.vm_max_pu, gen.max_vm_pu.groupby(level=0).min().reindex(bus.index))

    set_points = pd.concat([rows[["vm_pu", "controllable"]] for rows in (ext_grid, gen, xward)])
    held = set_points.vm_pu[~set_points.controllable].groupby(level=0)
    report.fault("bus", held.max() - held.min() > 1e-8, "elements that are not controllable hold different vm_pu")
    held_at = held.first().reindex(bus.index)
    overridden = ~bus.is_internal & ((held_at < lower) | (held_at > upper))
    report.note("bus", overridden, "the voltage is held at a vm_pu outside its limits")
    lower, upper = held_at.fillna(lower), held_at.fillna(upper)
    report.fault(
        "bus", bus.in_service & (lower > upper), "no voltage meets its own limits and those of its gens and fused buses"
    )
    start = set_points.vm_pu.groupby(level=0).first().reindex(bus.index, fill_value=1.0)
    return pd.DataFrame({"vm_min_pu": lower, "vm_max_pu": upper, "vm_pu": held_at.fillna(start)})


def bus_positions(tables: Tables) -> dict[int, complex]:
    """Return x + iy from the GeoJSON points in the column `geo`, or from pandapower 2's table `bus_geodata`.

    Only the map uses the positions, so one that cannot be read is left out.
    """
    points = tables["bus"]["geo"].map(str).str.extract(_POINT).dropna()
    given = points if len(points) else tables["bus_geodata"]
    x, y = (pd.to_numeric(column.map(str), errors="coerce").astype(float) for _, column in given.items())
    is_known = (x.abs() < float("inf")) & (y.abs() < float("inf"))
    return dict(zip(given.index[is_known].tolist(), (x[is_known] + 1j * y[is_known]).tolist(), strict=True))
