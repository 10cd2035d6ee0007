"""A region of a split folder at its owner's side: read from its file, and checked and tabulated where it lives.

The owner has two views of its region. The model is built on the *region*, which has half of each tie. The tables are
made on the *case*, where each tie has its whole impedance and ends at a bus that stands for the far end. Given the far
ends' voltages, the flows into the region's buses there are exactly those of the uncut grid.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.cells.assembler import Interconnections
from opfdist.cells.cell import Cell, Key
from opfdist.cells.ends import TieEnds
from opfdist.cells.state import gather
from opfdist.dimensions.options import Statement
from opfdist.dimensions.outages.assessment import FIGURES, assess
from opfdist.dimensions.outages.dimension import Outages
from opfdist.dimensions.outages.reader import ResponseTotals, response_totals
from opfdist.dimensions.outages.table import outage_findings
from opfdist.dimensions.periods.reader import PeriodInput
from opfdist.dimensions.read import case_of
from opfdist.dimensions.scenarios.dimension import Planned
from opfdist.dimensions.sums import Sums
from opfdist.engine.formulation import Findings
from opfdist.errors import InputError, warn
from opfdist.federation.messages import EndValues, Report, Responses, to_columns
from opfdist.federation.outages import Links, Listing, OutageTerms, RegionOutages
from opfdist.formats.outages import Catalogue, OutageRow, every_outage
from opfdist.formats.periods.profile import ProfileTable, read_own_profile
from opfdist.formats.periods.ramps import read_ramps
from opfdist.formats.periods.scenarios import RegionScenarios
from opfdist.formats.schedule import CASE
from opfdist.formats.split.folder import find_beside
from opfdist.formats.tables.output import write_table
from opfdist.formats.tables.table import Table
from opfdist.grid.grid import Grid, make_table
from opfdist.grid.islands import takes_part
from opfdist.grid.network import Network
from opfdist.grid.sizes import with_starts
from opfdist.grid.split.pieces import Piece, with_whole_ties
from opfdist.grid.validate import validate
from opfdist.models.component import State
from opfdist.models.components.controls import Controls
from opfdist.models.components.dclines import Crossing
from opfdist.models.components.outage import Response
from opfdist.models.components.plan import Risk
from opfdist.opf.case import Case, Change
from opfdist.opf.findings import case_findings, with_hidden_prices
from opfdist.opf.limits import limits_table, merged_limits
from opfdist.opf.shed import ADDITIVE
from opfdist.partition.cut import Partition, Region, cut
from opfdist.problem.local import Solution
from opfdist.problem.units import bounded_size
from opfdist.region_agent.answers import BindingLimit
from opfdist.results.price_parts import PriceParts
from opfdist.results.stack import Stack, stack
from opfdist.words import listed

_READINGS = 6  # at the end of a tie: P, Q, loading, vm, and the prices of P and Q


class SharedTables(NamedTuple):
    """The tables that hold for all regions. An owner's own files add to them."""

    profile: ProfileTable | None
    scenarios: Table | None


class Overview(NamedTuple):
    """What an owner tells of its region before outages or a weight on CVaR can be stated. Totals are only rough."""

    first_bus: int
    first_operator: str  # that of this bus
    tables: list[tuple[str, str]]  # each operator's pandapower tables
    outages: list[OutageRow]  # those that a keyword such as n-1 stands for
    totals: ResponseTotals
    has_lossy_dclines: bool
    usual_cost: float  # of a scenario


class Terms(NamedTuple):
    """What all owners must state alike. The coordinator settles it from their answers."""

    usual_cost: float | None = None  # of a scenario in the whole grid: the unit in which CVaR counts
    outages: OutageTerms | None = None


class Owner:
    """Holds one region's data. It reports on a point in three steps: `terminals`, `readings` and `report`."""

    def __init__(
        self, piece: Piece, path: Path, statement: Statement, shared: SharedTables, border: Interconnections
    ) -> None:
        self.piece, self._path, self._statement, self._border = piece, path, statement, border
        case = _read_case(piece, path, statement, shared)
        nodes = piece.nodes[piece.nodes["link"] >= 0]
        is_tie, is_from = (nodes["element"] == "branch").to_numpy(), nodes["is_from"].to_numpy()
        network = _started(case, nodes[is_tie])
        self._read = self._agreed = self.stated = replace(case, network=network)  # `stated` is what the model holds
        self._own_buses = len(network.buses) - len(nodes)
        self._links = links = _links(network, nodes, self._own_buses)
        self._ties, self._far = links.positions[is_tie], links.far[is_tie]
        self._lines = Crossing(links.positions[~is_tie], is_from[~is_tie])
        self._link_numbers = nodes["link"].to_numpy()
        self.region = self._cut_region()
        self._terms: Terms | None = None

    def _cut_region(self) -> Region:
        network, numbers, is_tie = self._read.network, self._link_numbers, self._links.is_tie
        sides = Partition((np.arange(len(network.buses)) >= self._own_buses).astype(int), [self.piece.label])
        region = cut(network, sides, self._read.form.has_tap_in_impedance).regions[0]
        dcline_numbers = np.full(len(network.dclines), -1)
        dcline_numbers[self._lines.at] = numbers[~is_tie] - len(self._border.admittances)
        return replace(region, tie_numbers=numbers[is_tie][np.argsort(self._ties)], dcline_numbers=dcline_numbers)

    def overview(self, kinds: Sequence[str]) -> Overview:
        """`kinds` are those of which every element is to fail in turn."""
        case, totals = self._read, response_totals(self._read)
        first_bus = int(self.piece.tables["bus"].index.min())
        outages = [
            OutageRow(name, element.kind, str(element.number), circuits=1, is_row_number=True)
            for name, elements in every_outage(case.grid, kinds).items()
            for element in elements
        ]
        return Overview(
            first_bus,
            str(case.grid.bus.at[first_bus, "operator"]),
            list(Catalogue(case.grid).tables),
            outages,
            ResponseTotals(_roughly(totals.participation), totals.unlimited, _roughly(totals.capacity)),
            bool(case.network.dclines.loss_share.any()),
            _roughly(case.dimension(Planned).money) if self._statement.risk_weight else 0.0,
        )

    def outages(self, listing: Listing) -> RegionOutages:
        return RegionOutages(self._read, self._statement, self._own_buses, self._links, listing)

    def agree(self, terms: Terms, is_first: bool) -> None:
        """The first region holds the bounds of the sums over all."""
        if terms is self._terms:
            return
        case = self._read
        for sums in (dimension for dimension in case.dimensions if isinstance(dimension, Sums) and not is_first):
            case = case.with_dimensions(replace(sums, holder=None))
        if terms.usual_cost is not None:
            case = case.with_dimensions(replace(case.dimension(Planned), money=terms.usual_cost))
        if terms.outages is not None:
            outages = self.outages(terms.outages.listing).dimension(terms.outages)
            case = replace(case, dimensions=(*case.dimensions, outages))
        self._agreed, self._terms = case, terms

    def changed(self, changes: Sequence[Change]) -> Case:
        case = self._agreed
        for change in changes:
            case = change.applied(case, {self.piece.label: self.region.network})
        return case

    def terminals(self, shares: Sequence[Solution], changes: Sequence[Change]) -> EndValues:
        """Begin a report on these solutions of the cells. Return what the ends of the links send, as in the check."""
        self._reported, self._shares = self.changed(changes), shares
        cells = self._reported.cells(self.region.network)
        self._region_states = self._gathered(cells)
        self._ends = self._border.ends(self.region, cells)
        sent = [end.send(self._region_states) for end in self._ends]
        return EndValues(np.concatenate([end.rows for end in self._ends]), np.concatenate(sent))

    def _gathered(self, cells: Sequence[Cell]) -> dict[Key, State]:
        pairs = zip(cells, self._shares, strict=True)
        return {cell.key: gather(cell, [(self.region.network, share)]) for cell, share in pairs}

    def readings(self, far: Array) -> tuple[EndValues, Array]:
        """Take the other ends' `terminals`. Return P and Q at each link, and loading, vm and the prices at each tie.

        Return also how the parts of the prices at the ties follow those at their far ends.
        """
        case, links = self._reported, self._links
        self._cells = case.cells()
        self._states = self._gathered(self._cells)
        for end, values in zip(self._ends, np.split(far, len(self._ends)), strict=True):
            end.receive(values, self._region_states)
            self._take_far_ends(end)
        networks = [cell.settled(self._states[cell.key]) for cell in self._cells if cell.is_shown]
        points, near = (
            stack(networks, with_hidden_prices(self._cells, self._states), case.form),
            links.near[links.is_tie],
        )
        flow = points.flows[np.where(links.is_from[links.is_tie], 0, 1), :, self._ties]
        at_bus = [values[:, near].T for values in (points.state.vm, points.state.lam_p, points.state.lam_q)]
        found = np.zeros((len(links.is_tie), len(networks), _READINGS))
        found[links.is_tie] = np.stack([flow.real, flow.imag, points.loading[:, self._ties].T, *at_bus], axis=2)
        line_flow = self._lines.own_flows(points.dcline_flows)
        found[~links.is_tie, :, :2] = np.stack([line_flow.real, line_flow.imag], axis=2)
        return EndValues(self._link_numbers, found), PriceParts(points, self._own_buses).response(near, self._far)

    def _take_far_ends(self, end: TieEnds) -> None:
        """Copy what an end has received from the region's state into that of the case."""
        received, state, order = self._region_states[end.cell.key], self._states[end.cell.key], np.argsort(self._ties)
        state.vm[self._far[order]], state.va[self._far[order]] = (
            received.vm[self._own_buses :],
            received.va[self._own_buses :],
        )
        for name in end.cell.form.shared:
            getattr(state, name)[self._ties[order]] = getattr(received, name)[self.region.network.is_half]
        state.p_dcline[self._lines.at] = received.p_dcline[self._lines.at]

    def report(self, far: Array, price_parts: Array, limits: Sequence[BindingLimit], is_secured: bool) -> Report:
        """Make the region's tables, with the other ends' `readings`. Only an optimum `is_secured` against outages."""
        case, labels = (
            self._reported,
            [self.piece.label, *self.piece.nodes["far_region"][self.piece.nodes["link"] >= 0]],
        )
        regions = Partition(np.append(np.zeros(self._own_buses, int), np.arange(1, len(labels))), labels)
        binding, complete = {limit.key for limit in limits}, partial(self._complete, far, price_parts)
        found = case_findings(case, list(self._states.values()), regions, binding, self._own_buses, complete)
        tables = {name: self._without_nodes(name, table) for name, table in found.tables.items()}
        extras, notes = found.extras, [*case.grid.notes, *found.notes]
        if is_secured:
            outages = self._outage_findings(binding)
            tables, extras = tables | outages.tables, outages.extras | extras
        tables["limits"] = limits_table(case, limits)
        if self.piece.keep_results:
            self.keep(tables | {"limits": merged_limits(tables["limits"], list(case.labels(self._cells[0])))})
            tables, notes = _shared_by_a_keeper(tables), []
            extras = extras | dict.fromkeys(extras.keys() & ADDITIVE, np.nan)
        columns = {name: to_columns(table) for name, table in tables.items()}
        return Report(found.violation, columns, extras, notes, found.tie_break, self._responses())

    def _outage_findings(self, binding: set[Key]) -> Findings:
        after = [assess(cell, self._states, True, self._own_buses) for cell in self._cells if not cell.is_shown]
        found = outage_findings(self._reported, self._reported.dimension(Outages), after, binding)
        actions = found.tables["actions"]
        tables = found.tables | {"actions": actions[~actions["bus"].isin(self.piece.nodes.index)]}
        return replace(found, tables=tables, extras=found.extras | {"outages_in_problem": len(after)})

    def _responses(self) -> Responses:
        rows = []
        for cell in (cell for cell in self._cells if not cell.is_shown):
            if (shares := cell.component(Response).shares) is None:
                continue
            at = cell.network.find("gen", cell.component(Response).ids)
            change, weight = (self._states[cell.key].pg - self._states[cell.key[:-1]].pg)[at], shares @ shares
            relative = shares / bounded_size(cell.network.sizes("gen")[at])
            rows.append((shares @ change / (weight or 1.0), weight, shares.max(initial=0), relative.max(initial=0)))
        return Responses(*np.reshape(rows, (-1, len(Responses._fields))).T)

    def keep(self, tables: Mapping[str, pd.DataFrame]) -> None:
        try:
            for name, table in tables.items():
                write_table(table, self._path.with_name(f"{self._path.stem}-results") / f"{name}.csv")
        except InputError as error:  # a full disk must not lose the verdict
            warn(f"Region {self.piece.label} could not save its tables. {error}")

    def _complete(self, far: Array, price_parts: Array, points: Stack) -> None:
        """Put the other ends' readings into the points from which the tables are made."""
        is_tie = self._links.is_tie
        PriceParts(points, self._own_buses).settle(self._far, price_parts)
        p, q, loading, vm, lam_p, lam_q = far[is_tie].transpose(2, 0, 1)
        points.flows[np.where(self._links.is_from[is_tie], 1, 0), :, self._ties] = p + 1j * q
        points.loading[:, self._ties] = np.fmax(points.loading[:, self._ties], loading.T)
        for values, given in ((points.state.vm, vm), (points.state.lam_p, lam_p), (points.state.lam_q, lam_q)):
            values[:, self._far] = given.T
        self._lines.set_far_flows(points.dcline_flows, far[~is_tie, :, 0] + 1j * far[~is_tie, :, 1])

    def _without_nodes(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        """Put the far buses' own numbers where the nodes stood for them."""
        far_bus = self.piece.nodes["far_bus"]
        if name in ("shed", "totals", "instructions"):  # the buses of `instructions` have the operators' own numbers
            return table
        if name == "internal_bus":
            return table[~table["bus"].isin(far_bus.index)]
        if name == "branch":  # only a tie's from side knows its shift and its angle limits
            arrives = table["from_bus"].isin(far_bus.index)
            table = table.assign(**{column: table[column].mask(arrives) for column in table if "angle" in column})
        ends = [end for end in ("from_bus", "to_bus", "bus") if end in table]
        return table.assign(**{end: [far_bus.get(bus, bus) for bus in table[end]] for end in ends if len(table)})


def without_risk(cell: Cell) -> Cell:
    """Return a cell without the variables of CVaR, which only the first region holds. Its cost still counts in them."""
    components = tuple(component for component in cell.components if not isinstance(component, Risk))
    pools = tuple(pool for pool in cell.pools if pool.variable != "covered")
    return replace(cell, components=components, pools=pools)


def _shared_by_a_keeper(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Return what a region sends although it keeps its results: its ties, and what the verdict and CVaR need."""
    boundary = {name: table for name, table in tables.items() if name in ("ties", "interfaces")}
    shared = {name: table[table["branch"].isin(tables["ties"]["branch"])] for name, table in boundary.items()}
    if "scenarios" in tables:
        shared["scenarios"] = tables["scenarios"].assign(load_mwh=np.nan, shed_mwh=np.nan)
    if "outages" in tables:
        shared["outages"] = tables["outages"].assign(**{name: np.nan for name in FIGURES if name != "lost_load_mw"})
    return shared


def _roughly(total: float) -> float:
    """Return the nearest power of two. A scale needs no more, and the exact figure is the owner's to know."""
    return float(2.0 ** np.round(np.log2(total))) if total > 0 else 0.0


def _read_case(piece: Piece, path: Path, statement: Statement, shared: SharedTables) -> Case:
    """Return the region's case, with the tables that lie beside its file. Outages come later, with the `Terms`."""
    grid = _with_nodes(piece, str(path))
    options: dict[str, Any] = {}
    if shared.profile is not None:
        options["ramp"] = find_beside(piece, path, "ramps") if statement.ramp is None else statement.ramp
        profile = read_own_profile(shared.profile, find_beside(piece, path, "profile"), grid)
        options["profile"] = PeriodInput(grid, profile, read_ramps(options["ramp"], grid))
    if shared.scenarios is not None:
        options["scenarios"] = RegionScenarios(shared.scenarios, find_beside(piece, path, "scenarios"))
    if statement.schedule is not None or statement.objective == "redispatch":
        options["schedule"] = find_beside(piece, path, "schedule") or CASE
    if statement.control is None:
        options["control"] = find_beside(piece, path, "controls")
    return case_of(grid, replace(statement, **options))


def _links(network: Network, nodes: pd.DataFrame, own_buses: int) -> Links:
    is_tie, is_from = (nodes["element"] == "branch").to_numpy(), nodes["is_from"].to_numpy()
    positions, near = np.zeros(len(nodes), int), np.zeros(len(nodes), int)
    for element, chosen in (("branch", is_tie), ("dcline", ~is_tie)):
        positions[chosen] = at = network.find(element, nodes["id"].to_numpy()[chosen])
        near[chosen] = np.where(is_from[chosen], network.table(element).from_bus[at], network.table(element).to_bus[at])
    return Links(is_tie, is_from, positions, near, own_buses + np.arange(len(nodes)))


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
    return next((part.sized(network) for part in case.components if isinstance(part, Controls)), network)


def _with_nodes(piece: Piece, source: str) -> Grid:
    """Return the region as a Grid, with a bus that stands for the far end of each link."""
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
