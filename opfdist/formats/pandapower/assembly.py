"""From a pandapower net to a Grid, step by step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import warn
from opfdist.formats.pandapower import injections
from opfdist.formats.pandapower.conversion import NetOptions
from opfdist.formats.pandapower.costs import read_costs
from opfdist.formats.pandapower.report import Report
from opfdist.formats.pandapower.tables import Tables, check_tables
from opfdist.formats.pandapower.topology import Topology, build_topology
from opfdist.formats.pandapower.voltages import bus_voltages
from opfdist.grid.grid import Grid, make_table


@dataclass(frozen=True)
class Assembly:
    """A net's Grid, and what it takes to carry a solution back to the net's own tables."""

    grid: Grid
    tables: Tables
    topology: Topology
    shunts: pd.DataFrame


def assemble(net: Mapping[str, Any], name: str, options: NetOptions, source: str = "") -> Assembly:
    """Convert a net, which stays untouched. Messages name `source`, or else `name`."""
    report = Report(source or name)
    tables = check_tables(net, report)
    costs = read_costs(tables, report)
    topology = build_topology(tables, options, report)

    units = injections.units(tables, report)
    load = injections.fixed_loads(units, tables, topology, report)
    gen = injections.generators(units, tables, topology, costs, report)
    storage = injections.storage(gen, tables, report)
    dcline = injections.dc_lines(tables, topology, costs, report)
    shunts = injections.shunts(tables, topology, options, report)
    at_bus = shunts.groupby("bus")[["p_mw", "q_mvar"]].sum().reindex(topology.bus.index, fill_value=0.0)
    bus = topology.bus.assign(**bus_voltages(tables, topology, report), gs_mw=at_bus.p_mw, bs_mvar=-at_bus.q_mvar)
    report.raise_any()
    injections.warn_of_lost_load(load, gen, tables, report)
    for warning in report.warnings:
        warn(warning)

    node, branch = topology.node, topology.branch
    grid = Grid(
        name=name,
        base_mva=tables.sn_mva,
        bus=make_table("bus", bus.index, **bus),
        load=load,
        gen=gen,
        branch=make_table("branch", np.arange(1, len(branch) + 1), **branch),
        dcline=dcline,
        storage=storage,
        fused=node[node != node.index].to_dict(),
        notes=tuple(report.notes),
    )
    return Assembly(grid, tables, topology, shunts)
