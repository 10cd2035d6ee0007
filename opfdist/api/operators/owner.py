"""A split region at its owner's side: built from its file, and checked and tabulated where it lives.

The owner sees its region with each tie at its whole impedance, ending at a node that stands for the far end. Given the
far ends' voltages, the flows into its own buses are exactly those of the uncut grid.
"""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from opfdist.api.regions import require_reactances
from opfdist.arrays import Array
from opfdist.errors import InputError, InputWarning
from opfdist.formats.csv.output import write_table
from opfdist.formats.split.folder import RegionFile
from opfdist.grid.grid import Grid, make_table
from opfdist.grid.islands import takes_part
from opfdist.grid.network import Network
from opfdist.grid.per_unit import to_network
from opfdist.grid.sizes import with_starts
from opfdist.grid.split.pieces import Piece, with_whole_ties
from opfdist.grid.validate import validate
from opfdist.methods.registry import find_method
from opfdist.models.region import Customize, RegionPart
from opfdist.partition.cut import Partition, Region, cut
from opfdist.problem.local import Solution
from opfdist.problem.separable import Subproblem
from opfdist.results.check import Violation, place_sizes, violations
from opfdist.results.stack import Stack, stack
from opfdist.results.state import State, gather_state
from opfdist.results.tables import stacked_tables
from opfdist.words import listed

_AT_BUSES = ("p_balance", "q_balance", "vm", "reference_angle")
_BYTES_AN_ELEMENT = 100

Tables = dict[str, pd.DataFrame]


class Owner:
    """Boundary messages have a row for each of the region's links, in the manifest's order."""

    def __init__(self, piece: Piece, path: Path, model: str, tie_count: int) -> None:
        self.piece, self._path, self._model = piece, path, model
        self._grid = _with_nodes(piece, str(path))
        nodes = piece.nodes[piece.nodes["link"] >= 0]
        self._is_tie, self._is_from = (nodes["element"] == "branch").to_numpy(), nodes["is_from"].to_numpy()
        self._network = network = self._started(nodes[self._is_tie])
        self._own = len(network.buses) - len(nodes)
        self._ties = pd.Index(network.branches.id).get_indexer(nodes["id"][self._is_tie])
        self._lines = pd.Index(network.dclines.id).get_indexer(nodes["id"][~self._is_tie])
        self._sends = self._is_from[self._is_tie], self._is_from[~self._is_tie]
        self._near = np.where(
            self._sends[0], network.branches.from_bus[self._ties], network.branches.to_bus[self._ties]
        )
        self._far = self._own + np.flatnonzero(self._is_tie)
        self.region = self._region(nodes["link"].to_numpy(), tie_count)

    def _started(self, ties: pd.DataFrame) -> Network:
        network = to_network(self._grid)
        start, branches = self._grid.bus.loc[network.buses.id], network.branches
        buses = replace(
            network.buses, vm_start=start["vm_start_pu"].to_numpy(), va_start=start["va_start_rad"].to_numpy()
        )
        sizes = start["size_mva"].to_numpy() / network.base_mva  # version 1 has none, so its own data must do
        buses = replace(buses, size=np.where(sizes > 0, sizes, buses.size))
        require_reactances(network, self._model, self._path)
        if self._model == "dc":
            tap = ties.set_index("id")["dc_tap"].reindex(branches.id, fill_value=1.0).to_numpy()
            branches = replace(branches, z_from=branches.z_from * tap, z_to=branches.z_to * tap)
        return with_starts(replace(network, buses=buses, branches=branches), network)

    def _region(self, links: Array, tie_count: int) -> Region:
        is_node = np.arange(len(self._network.buses)) >= self._own
        region = cut(self._network, Partition(is_node.astype(int), [self.piece.label]), self._model).regions[0]
        dcline_numbers = np.full(len(self._network.dclines), -1)
        dcline_numbers[self._lines] = links[~self._is_tie] - tie_count
        return replace(region, tie_numbers=links[self._is_tie][np.argsort(self._ties)], dcline_numbers=dcline_numbers)

    def state(self, solution: Solution) -> State:
        return gather_state(self._network, [self.region], [solution])

    def terminals(self, state: State) -> Array:
        """Return vm and va at this side's end of each tie's series impedance, and P and Q at its end of a DC line."""
        branches, found = self._network.branches, np.zeros((len(self._is_tie), 2))
        found[self._is_tie, 0] = state.vm[self._near] / branches.tap[self._ties]
        found[self._is_tie, 1] = state.va[self._near] - branches.shift[self._ties]
        found[~self._is_tie, 0] = state.p_dcline[self._lines]
        found[~self._is_tie, 1] = (state.q_dcline_from + state.q_dcline_to)[self._lines]
        return found

    def joined(self, state: State, far: Array) -> State:
        """Complete the state with the other sides' terminals."""
        state.vm[self._far], state.va[self._far] = far[self._is_tie].T
        arrives = ~self._sends[1]
        state.p_dcline[self._lines[arrives]] = far[~self._is_tie][arrives, 0]
        return state

    def violation(self, state: State) -> Violation:
        found, sizes = violations(self._network, state, self._model), place_sizes(self._network, state, self._model)
        for kind in found.keys() & _AT_BUSES:
            found[kind][self._own :] = 0
        return Violation.worst(Violation.of(found[kind], sizes[kind]) for kind in found)

    def readings(self, state: State) -> Array:
        """Return P, Q, loading, vm and the two prices at this side's end of each tie, and Q at that of a DC line."""
        points, found = stack([self._network], [state], self._model), np.zeros((len(self._is_tie), 6))
        flow = points.flows[np.where(self._sends[0], 0, 1), 0, self._ties]
        at_bus = [values[self._near] for values in (state.vm, state.lam_p, state.lam_q)]
        found[self._is_tie] = np.column_stack([flow.real, flow.imag, points.loading[0, self._ties], *at_bus])
        found[~self._is_tie, 1] = points.dcline_flows[np.where(self._sends[1], 0, 1), 0, self._lines].imag
        return found

    def report(self, state: State, far: Array) -> Tables:
        """Make the region's tables, with the other sides' readings. If they are kept, return only the ties' rows."""
        labels = [self.piece.label, *self.piece.nodes["far_region"][self.piece.nodes["link"] >= 0]]
        regions = Partition(np.append(np.zeros(self._own, int), np.arange(1, len(labels))), labels)
        tables = stacked_tables(self._grid, self._with_readings(state, far), regions, self._own)
        tables = {name: self._without_nodes(name, table) for name, table in tables.items()}
        if not self.piece.keep_results:
            return tables
        try:
            for name, table in tables.items():
                write_table(table, self._path.with_name(f"{self._path.stem}-results") / f"{name}.csv")
        except InputError as error:  # a full disk must not lose the verdict
            warnings.warn(f"Region {self.piece.label} could not save its tables. {error}", InputWarning, stacklevel=1)
        ties = tables["ties"]["branch"]
        boundary = {name: tables[name] for name in ("ties", "interfaces") if name in tables}
        return {name: table[table["branch"].isin(ties)] for name, table in boundary.items()}

    def _with_readings(self, state: State, far: Array) -> Stack:
        points = stack([self._network], [state], self._model)
        p, q, loading, vm, lam_p, lam_q = far[self._is_tie].T
        points.flows[np.where(self._sends[0], 1, 0), 0, self._ties] = p + 1j * q
        points.loading[0, self._ties] = np.fmax(points.loading[0, self._ties], loading)
        for values, given in ((points.state.vm, vm), (points.state.lam_p, lam_p), (points.state.lam_q, lam_q)):
            values[0, self._far] = given
        points.dcline_flows.imag[np.where(self._sends[1], 1, 0), 0, self._lines] = far[~self._is_tie, 1]
        return points

    def _without_nodes(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        """Put the far buses' own numbers where the nodes stood for them."""
        far_bus = self.piece.nodes["far_bus"]
        if name == "internal_bus":
            return table[~table["bus"].isin(far_bus.index)]
        if name == "branch":  # only a tie's from side knows its shift and its angle limits
            arrives = table["from_bus"].isin(far_bus.index)
            table = table.assign(**{column: table[column].mask(arrives) for column in table if "angle" in column})
        ends = [end for end in ("from_bus", "to_bus", "bus") if end in table]
        return table.assign(**{end: [far_bus.get(bus, bus) for bus in table[end]] for end in ends if len(table)})


def _with_nodes(piece: Piece, source: str) -> Grid:
    nodes = piece.nodes
    stand_ins = make_table(
        "bus",
        nodes.index,
        in_service=nodes["link"] >= 0,
        is_internal=True,
        operator=nodes["far_operator"],
        own_id=nodes["far_own_id"],
    ).join(nodes[["vm_start_pu", "va_start_rad", "size_mva"]])
    bus = pd.concat([piece.tables["bus"], stand_ins]) if len(nodes) else piece.tables["bus"]
    tables = piece.tables | {"bus": bus, "branch": with_whole_ties(piece)}
    grid = Grid(source, piece.base_mva, **tables, fused=piece.fused)
    validate(grid)
    for element, linked in nodes[nodes["link"] >= 0].groupby("element")["id"]:
        if len(off := linked[~linked.isin(tables[str(element)].index[takes_part(grid, str(element))])]):
            raise InputError(f"{source}: {element} {listed(off.tolist())} links regions, so it must stay in service.")
    return grid


@dataclass(frozen=True, kw_only=True)
class OwnedSubproblem(Subproblem):
    owner: Owner


@dataclass(frozen=True)
class FilePart:
    """A region's recipe that holds none of its data."""

    file: RegionFile
    model: str
    tie_count: int
    customize: Customize | None
    method: str

    @property
    def name(self) -> str:
        return f"region {self.file.label}"

    @property
    def size(self) -> int:
        try:
            return 1 + self.file.find().stat().st_size // _BYTES_AN_ELEMENT
        except (InputError, OSError):  # it is on another machine
            return 1

    def build(self) -> Subproblem:
        piece, path = self.file.read(), self.file.find()
        if piece.keep_results and find_method(self.method).gathers_problems:
            raise InputError(
                f"{path} has keep_results set, but the method {self.method} takes each region's whole problem."
            )
        owner = Owner(piece, path.absolute(), self.model, self.tie_count)
        subproblem = RegionPart(owner.region, self.model, self.tie_count, self.customize).build()
        return OwnedSubproblem(**vars(subproblem), owner=owner)
