"""From a pypowsybl network to a Grid, step by step."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfdist.errors import InputError, warn
from opfdist.formats.costs import FORMAT_WITHOUT_COSTS
from opfdist.formats.exchange import CGMES, CGMES_HINT
from opfdist.formats.powsybl import injections
from opfdist.formats.powsybl.branches import BASE_MVA, read_branches, with_split_magnetising
from opfdist.formats.powsybl.buses import Buses
from opfdist.formats.powsybl.cgmes import CgmesModel
from opfdist.formats.powsybl.model import Model
from opfdist.formats.powsybl.state import move_to_solved_steps, read_state
from opfdist.grid.grid import Grid
from opfdist.grid.islands import find_islands, takes_part
from opfdist.grid.stored_state import mismatches, with_stored_mismatch
from opfdist.grid.validate import validate
from opfdist.words import listed

_BETTER_MVA = 0.1  # by which another reading must lower the sum of all mismatches


def to_grid(model: Model, name: str) -> Grid:
    network, source = model.network, model.source
    _require_whole(network, model.format, source)
    model.note_losses()
    buses, notes = Buses(model), list[str]()
    branch, borders = read_branches(model, buses, notes)
    load = injections.loads(model, buses, borders)
    gen, targets = injections.generators(model, buses, borders, notes)
    dcline = injections.dc_lines(model, buses)
    injections.add_shunts(model, buses, notes)
    notes = [FORMAT_WITHOUT_COSTS, *buses.complete_limits(targets), *notes, *model.notes]
    gen["vm_pu"] = buses.table["vm_pu"].loc[gen["bus"]].to_numpy()
    grid = Grid(name, BASE_MVA, buses.table, load, gen, branch, dcline, fused=buses.fused, notes=tuple(notes))
    grid = _with_references(_supplied(grid, source), buses.of_nodes(_slack_nodes(network)).dropna())
    grid = _with_balancing_dc_lines(grid)
    return _checked(validate(grid, source), model, buses) if isinstance(model, CgmesModel) else grid


def _checked(grid: Grid, model: CgmesModel, buses: Buses) -> Grid:
    """Check the grid against the SV files. Their taps and shunts may stand elsewhere than the SSH files set them."""
    if (state := read_state(model, grid, buses)) is None:
        return grid
    solved, notes = grid, grid.notes
    if moved := move_to_solved_steps(model):
        buses = Buses(model)
        branch, _ = read_branches(model, buses, [])
        injections.add_shunts(model, buses, [])
        solved = replace(grid, branch=branch, bus=grid.bus.assign(**buses.table[["gs_mw", "bs_mvar"]]))
        names = listed([model.cim[element].name for element in moved])
        notes += (f"These taps and shunts stand as in the SSH files, and the SV files have them elsewhere: {names}.",)
    # The files do not say where a transformer's magnetising admittance lies, and operators' programs differ.
    split = replace(solved, branch=with_split_magnetising(solved.branch))
    as_read, as_split = (mismatches(own, state)["mva"].sum() for own in (solved, split))
    if as_split < as_read - _BETTER_MVA:
        grid, solved = replace(grid, branch=with_split_magnetising(grid.branch)), split
        notes += ("Each transformer has half of its magnetising admittance at each end, as the SV files show.",)
    checked = with_stored_mismatch(replace(solved, notes=notes), state)
    return replace(grid, notes=checked.notes, stored_mismatch=checked.stored_mismatch)


def _with_balancing_dc_lines(grid: Grid) -> Grid:
    """A DC line stays at its set-point, unless nothing else can balance the island at one of its ends."""
    island = pd.Series(find_islands(grid), grid.bus.index)
    can_move = takes_part(grid, "gen") & (grid.gen["p_min_mw"] < grid.gen["p_max_mw"])
    line, is_live = grid.dcline, takes_part(grid, "dcline")
    balanced, is_free = set(island[grid.gen["bus"][can_move]]), np.zeros(len(line), bool)
    for at in np.flatnonzero(is_live):
        if not (ends := {island[line[end].iat[at]] for end in ("from_bus", "to_bus")}) <= balanced:
            is_free[at] = True
            balanced |= ends
    notes = grid.notes
    if len(names := line["name"][is_live & ~is_free]):
        notes += (f"These DC lines stay at their set-points: {listed(names.tolist())}.",)
    if len(names := line["name"][is_free]):
        notes += (f"These DC lines carry what balances an island without a unit: {listed(names.tolist())}.",)
    limits = {"p_min_mw": line["p_min_mw"].mask(is_free, 0.0), "p_max_mw": line["p_max_mw"].mask(is_free, np.inf)}
    return replace(grid, dcline=line.assign(**limits), notes=notes)


def _require_whole(network: Any, format: str, source: str) -> None:
    if len(network.get_dc_nodes()):
        raise InputError(f"{source}: the case has a DC grid, and only DC lines between two converters are modelled.")
    set_points = pd.concat([network.get_loads()["p0"], network.get_generators()["target_p"]])
    branches = (network.get_branches(), network.get_3_windings_transformers(), network.get_boundary_lines())
    for lack, is_lacking in (
        ("no connected bus", network.get_buses().empty),
        ("no line or transformer", all(table.empty for table in branches)),
        (f"no set-point for {listed(set_points.index[set_points.isna()], 3)}", set_points.isna().any()),
    ):
        if is_lacking:
            raise InputError(
                f"{source}: this {format} case has {lack}.{CGMES_HINT if format == CGMES else ' Is it cut short?'}"
            )


def _slack_nodes(network: Any) -> pd.Series:
    """CGMES ranks its reference units, and UCTE marks a bus."""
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
