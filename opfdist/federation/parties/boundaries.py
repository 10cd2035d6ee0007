"""A party's own grid, made ready to be joined: its boundary buses, and the exchange there as a part of its model.

Two parties' copies of a boundary are one node. In each period they have these rows, with s = 1 for the first of the
two and −1 for the second:

    Σ s·va = 0,    Σ p_boundary = 0,    Σ s·vm·(own rated kV / agreed kV) = 0,    Σ q_boundary = 0
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.cells.cell import Cell
from opfdist.cells.model import CellModel
from opfdist.errors import InputError, suggest
from opfdist.federation.parties.messages import BASE_MVA, QUANTITIES, Boundary, Opening
from opfdist.grid.grid import Grid
from opfdist.grid.islands import find_islands, takes_part
from opfdist.grid.network import Loads, Network
from opfdist.grid.sizes import with_sizes
from opfdist.grid.study.feeder import mark_external, rebased, without_sources
from opfdist.grid.study.resources import live_bus
from opfdist.models.blocks import add_variables, set_all_bounds
from opfdist.models.component import Component, Excess, Quantity, Snapshot, State, outside
from opfdist.models.components.controls import Controls
from opfdist.opf.case import Case
from opfdist.problem.rows import Term, pick
from opfdist.words import listed

_SAME_LEVEL = 1.15  # rated voltages within this ratio are names for one level, as 380 and 400 kV are


@dataclass(frozen=True)
class BoundaryExchange(Component):
    """`p_boundary` and `q_boundary`: what the party exports, by the boundary's name. A state holds them as `export`."""

    names: tuple[str, ...]
    buses: Array  # positions
    bounds: Array  # by boundary, power and end: those that this party's model holds
    limits: Array  # and those that it checks. Of two parties, only the first one's model holds an agreed limit
    renewable = ("bounds", "limits")
    quantities = (Quantity("p_boundary", "", "MW"), Quantity("q_boundary", "", "Mvar"))

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        add_variables(block, f"{power}_boundary", list(self.names), network.buses.size[self.buses])
        return [Term(pick(block.component(f"{power}_boundary")), self.buses)]

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        for number, quantity in enumerate(self.quantities):
            if (variable := block.component(quantity.name)) is not None:
                set_all_bounds(variable, *self.bounds[:, number].T)

    def injections(self, network: Network, state: State) -> list[tuple[Array, Array]]:
        return [(self.buses, -state.export)]

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        export, size = seen.state.export, seen.through[self.buses]
        powers = {"p": export.real, "q": export.imag}
        return {
            f"{power}_boundary": Excess(outside(powers[power], *self.limits[:, number].T), size)
            for number, power in enumerate(seen.powers)
        }


@dataclass(frozen=True)
class BoundaryEnds:
    """A cell's terms in the rows of the boundaries whose other party is present."""

    cell: Cell
    rows: Array
    live: Array  # their positions among the party's boundaries
    factors: Array  # by such boundary and quantity

    def terms(self, built: CellModel) -> list[Any]:
        block, exchange, terms = built.block(self.cell.key), self.cell.component(BoundaryExchange), []
        for at, factors in zip(self.live, self.factors.tolist(), strict=True):
            bus, name = int(self.cell.network.buses.id[exchange.buses[at]]), exchange.names[at]
            for quantity, factor in zip(QUANTITIES[self.cell.form.name], factors, strict=True):
                is_power = quantity in self.cell.form.powers
                variable = block.component(f"{quantity}_boundary")[name] if is_power else block.component(quantity)[bus]
                terms.append(factor * variable)
        return terms


class Site:
    """Where a party's boundaries lie in its own grid. Its arrays have an entry for each of them."""

    def __init__(self, party: str, boundaries: Sequence[Boundary], grid: Grid, at: Mapping[str, Any]) -> None:
        self.party, self.boundaries = party, boundaries
        self.names = tuple(boundary.name for boundary in boundaries)
        for name in at.keys() - set(self.names):
            known = f"{suggest(str(name), self.names)} Its boundaries are {listed(self.names)}."
            raise InputError(f"at names {name!r}, which is no boundary of {party}.{known}")
        self.buses = np.array([_bus_of(grid, boundary, at.get(boundary.name)) for boundary in boundaries])
        self.signs = np.array([boundary.sign(party) for boundary in boundaries])
        self.agreed_kv = np.array([boundary.base_kv for boundary in boundaries], float)
        rated = grid.bus["base_kv"].loc[self.buses].to_numpy(float)
        self.own_kv = np.where(rated > 0, rated, self.agreed_kv)
        self._island = find_islands(grid)[grid.bus.index.get_indexer(self.buses)]
        self.islands = (self._island[:, None] == self._island).argmax(axis=1)
        self._require_fit(grid)

    def _require_fit(self, grid: Grid) -> None:
        taken: dict[tuple[str, int], str] = {}
        for boundary, bus, kv in zip(self.boundaries, self.buses, self.own_kv, strict=True):
            if max(kv, boundary.base_kv) > _SAME_LEVEL * min(kv, boundary.base_kv):
                raise InputError(
                    f"{grid.name}: bus {bus} is rated {kv:g} kV, but the boundary {boundary.name} is agreed at "
                    f"{boundary.base_kv:g} kV. A transformer between two levels must be in one party's file."
                )
            neighbour = boundary.neighbour(self.party)
            if (other := taken.setdefault((neighbour, bus), boundary.name)) != boundary.name:
                raise InputError(f"at puts {other} and {boundary.name}, which both lead to {neighbour}, at bus {bus}.")

    def prepared(self, grid: Grid, is_first: bool, keeps_sources: bool) -> Grid:
        """Return the grid on the common base, without what stands for the neighbours.

        In all but the first party's, an island's first boundary takes the place of its reference, for the start.
        """
        grid = grid if keeps_sources else self._without_neighbours(grid, is_first)
        if not is_first:
            is_joined = np.isin(find_islands(grid), self._island)
            is_reference = grid.bus["is_reference"] & ~is_joined | grid.bus.index.isin(self.buses[self.islands])
            notes = tuple(note for note in grid.notes if "reference" not in note)
            grid = replace(grid, bus=grid.bus.assign(is_reference=is_reference), notes=notes)
        return rebased(grid, BASE_MVA)

    def _without_neighbours(self, grid: Grid, is_first: bool) -> Grid:
        bus, gen, load = grid.bus, grid.gen, grid.load
        there = bus.loc[np.unique(self.buses)]
        points = there.index[there["is_internal"] & (there["file_id"] != "")]
        is_fed = there.index.isin(gen["bus"][mark_external(grid) & takes_part(grid, "gen")])
        heads = there.index[is_fed | there["is_reference"] & (not is_first)].difference(points)
        grid = replace(
            grid, gen=gen[~gen["bus"].isin(points)], load=load[load["is_demand"] | ~load["bus"].isin(points)]
        )
        fed = without_sources(grid, heads.to_numpy())
        sources = grid.gen["bus"].drop(fed.gen.index).unique()
        if not len(sources):
            return grid
        is_pinned = bus.index.isin(sources) & (bus["vm_min_pu"] == bus["vm_max_pu"])
        bus = bus.assign(
            vm_min_pu=bus["vm_min_pu"].mask(is_pinned, 0), vm_max_pu=bus["vm_max_pu"].mask(is_pinned, np.inf)
        )
        note = f"The source at bus {listed(sources)} stands for a neighbour, and is dropped. keep_sources keeps it."
        return replace(fed, bus=bus, notes=(*fed.notes, note))

    def positions(self, network: Network) -> Array:
        return network.find("bus", self.buses)

    def members(self, case: Case) -> Array:
        """Return, by boundary, which of the network's buses lie in its island."""
        islands = find_islands(case.grid)[case.grid.bus.index.get_indexer(case.network.buses.id)]
        return islands == self._island[:, None]

    def joined(self, case: Case, opening: Opening) -> Case:
        """Return the case with the joined grid's reference, and a start and sizes that allow for the neighbours."""
        network, peak, at = case.network, case.peak or case.network, self.positions(case.network)
        reference, start, members = network.buses.va_reference, network.buses.va_start, self.members(case)
        for first in np.unique(self.islands):
            if not opening.is_reference[first]:
                reference, start = (
                    np.where(members[first], np.nan, reference),
                    start + members[first] * opening.turns[first],
                )
        neighbours = Loads(np.zeros(len(at), int), at, opening.capacities / BASE_MVA + 0j)
        network = with_sizes(network, replace(peak, loads=Loads.join([peak.loads, neighbours])))
        buses = replace(network.buses, va_reference=reference, va_start=start, size=roughly(network.buses.size))
        network = replace(network, buses=buses)
        network = next((part.sized(network) for part in case.components if isinstance(part, Controls)), network)
        return replace(case, network=network)

    def exchange(self, network: Network, is_held: Array, held: Array) -> BoundaryExchange:
        """`held` has P and Q for each boundary, in MW and Mvar."""
        limits = np.sort([boundary.limits * boundary.sign(self.party) for boundary in self.boundaries], axis=2)
        bounds = np.where(self.signs[:, None, None] > 0, limits, [-np.inf, np.inf])
        bounds[is_held] = limits[is_held] = held[is_held, :, None]
        return BoundaryExchange(self.names, self.positions(network), bounds / BASE_MVA, limits / BASE_MVA)

    def factors(self, model: str) -> Array:
        """Return what each boundary's variables are multiplied by in its rows."""
        ones = np.ones(len(self.signs))
        factors = {"va": self.signs, "p": ones, "vm": self.signs * self.own_kv / self.agreed_kv, "q": ones}
        return np.column_stack([factors[quantity] for quantity in QUANTITIES[model]])


def roughly(values: Array) -> Array:
    """Return the nearest powers of two. A scale needs no more, and an exact size would tell the sum of the loads."""
    with np.errstate(divide="ignore"):
        return 2.0 ** np.round(np.log2(values))


def _bus_of(grid: Grid, boundary: Boundary, given: Any) -> int:
    """Without a bus from the user, the boundary's name must be the id or the name of one of the file's own points."""
    if given is not None:
        if isinstance(given, bool) or not isinstance(given, int | np.integer):
            raise InputError(f"at needs a bus number for {boundary.name}, not {given!r}.")
        try:
            return live_bus(grid, int(given), "at")
        except InputError as error:
            raise InputError(f"{grid.name}: {error}") from None
    points = grid.bus[grid.bus["is_internal"] & (grid.bus["file_id"] != "") & grid.bus["in_service"]]
    for column in ("file_id", "name"):
        if len(found := points.index[points[column] == boundary.name]) == 1:
            return int(found[0])
    own = f" The file's own boundary points are {listed(points['name'].tolist())}." if len(points) else ""
    raise InputError(f"{grid.name}: the boundary {boundary.name} has no bus. Give --at {boundary.name}=BUS.{own}")
