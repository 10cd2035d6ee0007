"""From a pypowsybl network to a Grid, step by step."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError, warn
from opfdist.formats.costs import FORMAT_WITHOUT_COSTS
from opfdist.formats.exchange import CGMES, CGMES_HINT
from opfdist.formats.powsybl import injections
from opfdist.formats.powsybl.branches import BASE_MVA, read_branches
from opfdist.formats.powsybl.buses import Buses
from opfdist.formats.powsybl.raw import Raw
from opfdist.grid.grid import Grid
from opfdist.grid.islands import find_islands, takes_part
from opfdist.words import listed


def to_grid(network: Any, format: str, name: str, source: str, raw: Raw | None = None) -> Grid:
    _require_whole(network, format, source)
    buses, notes = Buses(network, format), list[str]()
    if raw is not None:
        raw.complete_buses(buses)
    branch, borders = read_branches(network, buses, notes)
    load = injections.loads(network, buses, borders)
    gen, targets = injections.generators(network, buses, borders, notes)
    dcline = injections.dc_lines(network, buses, notes)
    injections.add_shunts(network, buses)
    notes = [FORMAT_WITHOUT_COSTS, *buses.complete_limits(targets), *notes]
    gen["vm_pu"] = buses.table["vm_pu"].loc[gen["bus"]].to_numpy()
    grid = Grid(name, BASE_MVA, buses.table, load, gen, branch, dcline, fused=buses.fused, notes=tuple(notes))
    grid = grid if raw is None else raw.completed(grid, network)
    return _with_references(_supplied(grid, source), buses.of_nodes(_slack_nodes(network)).dropna())


def _require_whole(network: Any, format: str, source: str) -> None:
    if len(network.get_dc_nodes()):
        raise InputError(f"{source}: the case has a DC grid, and only DC lines between two converters are modelled.")
    set_points = pd.concat([network.get_loads()["p0"], network.get_generators()["target_p"]])
    for lack, is_lacking in (
        ("no connected bus", network.get_buses().empty),
        ("no line or transformer", network.get_branches().empty and network.get_3_windings_transformers().empty),
        (f"no set-point for {listed(set_points.index[set_points.isna()], 3)}", set_points.isna().any()),
    ):
        if is_lacking:
            raise InputError(
                f"{source}: this {format} case has {lack}.{CGMES_HINT if format == CGMES else ' Is it cut short?'}"
            )


def _slack_nodes(network: Any) -> pd.Series:
    """CGMES ranks its reference units, and the other formats mark a bus."""
    ranked = network.get_extensions("referencePriorities").query("priority > 0").sort_values("priority")
    nodes = network.get_generators()["bus_id"].reindex(ranked.index)
    return pd.Series([*nodes, *network.get_extensions("slackTerminal")["bus_id"]], dtype=object)


def _with_references(grid: Grid, slacks: pd.Series) -> Grid:
    """Each island keeps its first. A merged model has one for each of its parts."""
    island = pd.Series(find_islands(grid), grid.bus.index).loc[slacks.to_numpy(int)]
    return replace(grid, bus=grid.bus.assign(is_reference=grid.bus.index.isin(island.drop_duplicates().index)))


def _supplied(grid: Grid, source: str) -> Grid:
    """Switch off the islands without a source, as a power flow does."""
    island = pd.Series(find_islands(grid), grid.bus.index)
    sources = [*grid.gen["bus"][takes_part(grid, "gen")], *grid.dcline["to_bus"][takes_part(grid, "dcline")]]
    if not sources:
        raise InputError(f"{source}: no generator is in service.")
    is_fed = island.isin(island.loc[sources])
    lost = grid.load[takes_part(grid, "load") & ~is_fed.loc[grid.load["bus"]].to_numpy() & (grid.load["p_mw"] != 0)]
    notes = grid.notes
    if len(lost):
        names = listed(lost["name"].tolist())
        notes += (f"No generator reaches {lost['p_mw'].sum():g} MW of load, which is left out: {names}.",)
        warn(f"{source}: {notes[-1]}")
    return replace(grid, bus=grid.bus.assign(in_service=np.logical_and(grid.bus["in_service"], is_fed)), notes=notes)
