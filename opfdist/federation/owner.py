"""A split region at its owner's side: built from its file, and checked and tabulated where it lives.

The owner sees its region with each tie at its whole impedance, ending at a node that stands for the far end. Given the
far ends' voltages, the flows into its own buses are exactly those of the uncut grid.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opfdist.agent.answers import BindingLimit
from opfdist.arrays import Array
from opfdist.cells.state import gather
from opfdist.dimensions.options import Statement
from opfdist.dimensions.periods.reader import PeriodInput
from opfdist.dimensions.read import case_of
from opfdist.engine.formulation import Findings
from opfdist.errors import InputError, warn
from opfdist.formats.csv.output import write_table
from opfdist.formats.periods.profile import ProfileTable, read_own_profile
from opfdist.formats.periods.ramps import read_ramps
from opfdist.formats.schedule import CASE
from opfdist.formats.split.folder import find_beside
from opfdist.grid.grid import Grid, make_table
from opfdist.grid.islands import takes_part
from opfdist.grid.network import Network
from opfdist.grid.sizes import with_starts
from opfdist.grid.split.pieces import Piece, with_whole_ties
from opfdist.grid.validate import validate
from opfdist.models.components.controls import Controls
from opfdist.models.components.dclines import Crossing
from opfdist.opf.bought import ADDITIVE
from opfdist.opf.case import Case, Change
from opfdist.opf.findings import case_findings
from opfdist.opf.limits import limits_table, merged_limits
from opfdist.partition.cut import Partition, Region, cut
from opfdist.problem.local import Solution
from opfdist.results.price_parts import PriceParts
from opfdist.results.stack import Stack, stack
from opfdist.words import listed


class Owner:
    """Messages to other regions have a row for each of its links, in the manifest's order, and a column a cell."""

    def __init__(self, piece: Piece, path: Path, statement: Statement, shared: ProfileTable | None, ties: int) -> None:
        self.piece, self._path = piece, path
        grid = _with_nodes(piece, str(path))
        own: dict[str, Any] = {}
        if shared is not None:
            own["ramp"] = find_beside(piece, path, "ramps") if statement.ramp is None else statement.ramp
            profile = read_own_profile(shared, find_beside(piece, path, "profile"), grid)
            own["profile"] = PeriodInput(grid, profile, read_ramps(own["ramp"], grid))
        if statement.schedule is not None or statement.objective == "redispatch":
            own["schedule"] = find_beside(piece, path, "schedule") or CASE
        if statement.control is None:
            own["control"] = find_beside(piece, path, "controls")
        case = case_of(grid, replace(statement, **own))
        nodes = piece.nodes[piece.nodes["link"] >= 0]
        self._is_tie, is_from = (nodes["element"] == "branch").to_numpy(), nodes["is_from"].to_numpy()
        self._sends = is_from[self._is_tie]
        network = _started(case, nodes[self._is_tie])
        self._case = replace(case, network=network)
        self.stated = self._case  # as the agent's model holds it
        self._own = len(network.buses) - len(nodes)
        self._ties = network.find("branch", nodes["id"][self._is_tie].to_numpy())
        self._lines = Crossing(network.find("dcline", nodes["id"][~self._is_tie].to_numpy()), is_from[~self._is_tie])
        self._far = self._own + np.flatnonzero(self._is_tie)
        self.region = self._region(nodes["link"].to_numpy(), ties)

    def _region(self, links: Array, tie_count: int) -> Region:
        network = self._case.network
        sides = Partition((np.arange(len(network.buses)) >= self._own).astype(int), [self.piece.label])
        region = cut(network, sides, self._case.form.has_tap_in_impedance).regions[0]
        dcline_numbers = np.full(len(network.dclines), -1)
        dcline_numbers[self._lines.at] = links[~self._is_tie] - tie_count
        return replace(region, tie_numbers=links[self._is_tie][np.argsort(self._ties)], dcline_numbers=dcline_numbers)

    def changed(self, changes: Sequence[Change]) -> Case:
        case = self._case
        for change in changes:
            case = change.applied(case, {self.piece.label: self.region.network})
        return case

    def terminals(self, shares: Sequence[Solution], changes: Sequence[Change]) -> Array:
        """Return vm and va at this side's end of each tie's series impedance, and the P sent into each DC line."""
        self._reported = case = self.changed(changes)
        self._states = [
            gather(cell, [(self.region.network, own)]) for cell, own in zip(case.cells(), shares, strict=True)
        ]
        self._networks = [cell.settled(state) for cell, state in zip(case.cells(), self._states, strict=True)]
        found = np.zeros((len(self._is_tie), len(shares), 2 + len(case.form.shared)))
        for number, (network, state) in enumerate(zip(self._networks, self._states, strict=True)):
            found[self._is_tie, number, :2] = case.form.terminals(network, state, self._ties, self._sends)
            for column, name in enumerate(case.form.shared, 2):
                found[self._is_tie, number, column] = getattr(state, name)[self._ties]
            found[~self._is_tie, number, 0] = self._lines.send(network, state)
        return found

    def readings(self, far: Array) -> tuple[Array, Array]:
        """Take the other sides' terminals. Return P and Q at each link, and loading, vm and the prices at each tie.

        Return also how the parts of the prices at the ties follow those at their far ends.
        """
        case, branches = self._reported, self._reported.network.branches
        for number, state in enumerate(self._states):
            state.vm[self._far], state.va[self._far] = far[self._is_tie, number, :2].T
            for column, name in enumerate(case.form.shared, 2):  # only the from side has a value
                getattr(state, name)[self._ties] += far[self._is_tie, number, column]
            self._lines.receive(far[~self._is_tie, number, 0], state)
        points = stack(self._networks, self._states, case.form)
        flow = points.flows[np.where(self._sends, 0, 1), :, self._ties]
        near = np.where(self._sends, branches.from_bus[self._ties], branches.to_bus[self._ties])
        at_bus = [values[:, near].T for values in (points.state.vm, points.state.lam_p, points.state.lam_q)]
        found = np.zeros((len(self._is_tie), len(self._states), 6))
        found[self._is_tie] = np.stack([flow.real, flow.imag, points.loading[:, self._ties].T, *at_bus], axis=2)
        line_flow = self._lines.own_flows(points.dcline_flows)
        found[~self._is_tie, :, :2] = np.stack([line_flow.real, line_flow.imag], axis=2)
        return found, PriceParts(points, self._own).response(near, self._far)

    def report(self, far: Array, price_parts: Array, limits: Sequence[BindingLimit]) -> Findings:
        """Make the region's tables, with the other sides' readings. If they are kept, return only the ties' rows."""
        labels = [self.piece.label, *self.piece.nodes["far_region"][self.piece.nodes["link"] >= 0]]
        regions = Partition(np.append(np.zeros(self._own, int), np.arange(1, len(labels))), labels)
        binding, complete = {limit.key for limit in limits}, partial(self._complete, far, price_parts)
        found = case_findings(self._reported, self._states, regions, binding, self._own, complete)
        tables = {name: self._without_nodes(name, table) for name, table in found.tables.items()}
        tables["limits"] = limits_table(self._reported, limits)
        if not self.piece.keep_results:
            return replace(found, tables=tables, notes=(*self._reported.grid.notes, *found.notes))
        self.keep(tables | {"limits": merged_limits(tables["limits"], ["time"] if "time" in tables["limits"] else [])})
        boundary = {name: table for name, table in tables.items() if name in ("ties", "interfaces")}
        shared = {name: table[table["branch"].isin(tables["ties"]["branch"])] for name, table in boundary.items()}
        hidden = dict.fromkeys(found.extras.keys() & ADDITIVE, np.nan)
        return replace(found, tables=shared, extras=found.extras | hidden, notes=())

    def keep(self, tables: Mapping[str, pd.DataFrame]) -> None:
        try:
            for name, table in tables.items():
                write_table(table, self._path.with_name(f"{self._path.stem}-results") / f"{name}.csv")
        except InputError as error:  # a full disk must not lose the verdict
            warn(f"Region {self.piece.label} could not save its tables. {error}")

    def _complete(self, far: Array, price_parts: Array, points: Stack) -> None:
        PriceParts(points, self._own).settle(self._far, price_parts)
        p, q, loading, vm, lam_p, lam_q = far[self._is_tie].transpose(2, 0, 1)
        points.flows[np.where(self._sends, 1, 0), :, self._ties] = p + 1j * q
        points.loading[:, self._ties] = np.fmax(points.loading[:, self._ties], loading.T)
        for values, given in ((points.state.vm, vm), (points.state.lam_p, lam_p), (points.state.lam_q, lam_q)):
            values[:, self._far] = given.T
        self._lines.set_far_flows(points.dcline_flows, far[~self._is_tie, :, 0] + 1j * far[~self._is_tie, :, 1])

    def _without_nodes(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        """Put the far buses' own numbers where the nodes stood for them."""
        far_bus = self.piece.nodes["far_bus"]
        if name == "shed":
            return table
        if name == "instructions":  # its buses have the operators' own numbers
            return table
        if name == "internal_bus":
            return table[~table["bus"].isin(far_bus.index)]
        if name == "branch":  # only a tie's from side knows its shift and its angle limits
            arrives = table["from_bus"].isin(far_bus.index)
            table = table.assign(**{column: table[column].mask(arrives) for column in table if "angle" in column})
        ends = [end for end in ("from_bus", "to_bus", "bus") if end in table]
        return table.assign(**{end: [far_bus.get(bus, bus) for bus in table[end]] for end in ends if len(table)})


def _started(case: Case, ties: pd.DataFrame) -> Network:
    """Return the network with the file's start and sizes, which come from the whole grid."""
    network = case.network
    start, branches = case.grid.bus.loc[network.buses.id], network.branches
    sizes = start["size_mva"].to_numpy() / network.base_mva  # version 1 has none, so its own data must do
    buses = replace(
        network.buses,
        vm_start=start["vm_start_pu"].to_numpy(),
        va_start=start["va_start_rad"].to_numpy(),
        size=np.where(sizes > 0, sizes, network.buses.size),
    )
    if case.form.has_tap_in_impedance:
        tap = ties.set_index("id")["dc_tap"].reindex(branches.id, fill_value=1.0).to_numpy()
        branches = replace(branches, z_from=branches.z_from * tap, z_to=branches.z_to * tap)
    network = with_starts(replace(network, buses=buses, branches=branches), case.peak or network)
    return next((own.sized(network) for own in case.components if isinstance(own, Controls)), network)


def _with_nodes(piece: Piece, source: str) -> Grid:
    nodes = piece.nodes
    stand_ins = make_table(
        "bus",
        nodes.index,
        in_service=nodes["link"] >= 0,
        is_internal=True,
        operator=nodes["far_operator"],
        own_id=nodes["far_own_id"],
    ).join(nodes[["vm_start_pu", "va_start_rad", "size_mva", "far_bus"]])
    bus = pd.concat([piece.tables["bus"], stand_ins]) if len(nodes) else piece.tables["bus"]
    tables = piece.tables | {"bus": bus, "branch": with_whole_ties(piece)}
    grid = Grid(source, piece.base_mva, **tables, fused=piece.fused, agreements=piece.agreements)
    validate(grid)
    for element, linked in nodes[nodes["link"] >= 0].groupby("element")["id"]:
        if len(off := linked[~linked.isin(tables[str(element)].index[takes_part(grid, str(element))])]):
            raise InputError(f"{source}: {element} {listed(off.tolist())} links regions, so it must stay in service.")
    return grid
