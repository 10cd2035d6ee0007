"""Outages in a split folder: how the owners and the coordinator find together what each one takes from the grid.

No one holds the whole grid, so no one can see alone whether an outage cuts something off. Three steps settle that:

1. Each owner looks up the listed elements in its file. It says into which connected *pieces* each outage leaves its
   region, and at which piece each of its ties ends.
2. The coordinator joins the pieces by the ties. Only if the grid falls apart, it asks for each piece's totals, and
   chooses the part that remains, by the same rule as for a whole case.
3. It tells each owner which of its pieces are dead, and which must respond.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.dimensions.options import Statement
from opfdist.dimensions.outages import contingency
from opfdist.dimensions.outages.contingency import Assets, Failed, attaching_tree, cut_off, needed_references
from opfdist.dimensions.outages.dimension import Outages
from opfdist.dimensions.outages.reader import ResponseTotals, read_rules, topology_of
from opfdist.dimensions.outages.rules import Reach
from opfdist.federation.messages import other_ends
from opfdist.formats.outages import Absent, Catalogue, Misnamed, Outage, OutageRow, OutageTable
from opfdist.grid.elements import Element
from opfdist.grid.islands import components
from opfdist.models.components.outage import Contingency
from opfdist.opf.case import Case


class Listing(NamedTuple):
    """The outages, with what decides how their keys read in the whole grid."""

    rows: list[OutageRow]
    first_operator: str
    tables: list[tuple[str, str]]  # each operator's pandapower tables


class Match(NamedTuple):
    """What one row of the list names in a region."""

    devices: list[str]  # equal in two regions that share the element
    file_ids: list[str]
    circuits: int = 1
    fault: str = ""


class Pieces(NamedTuple):
    """The connected pieces, numbered from 0, into which an outage leaves a region. Links are ties and DC lines."""

    number: int  # of pieces
    at_links: Array  # the piece at the region's end of each link
    is_open: Array  # whether the outage opens each link
    opened: Array  # the two pieces of each open branch that joined them
    struck: Array  # the pieces in which something fails
    changes_balance: bool


class Survey(NamedTuple):
    matches: list[Match]  # by row of the list
    pieces: list[Pieces]  # by outage


class Stock(NamedTuple):
    """What is left in each piece of a region, after an outage that splits the grid."""

    assets: Assets
    first_bus: Array  # the number of each piece's first bus, which settles a draw
    exports: Array  # the most that each link, if it is a DC line that starts here, can give to its far end
    dclines: Array  # the two pieces of each DC line within the region


class Consequence(NamedTuple):
    """What an outage that is to be checked means for one region."""

    is_dead: Array  # by piece
    is_far_end_dead: Array  # by link
    closed_links: Array  # whether each link stays closed, so that the dead buses have a voltage
    closed_branches: Array  # likewise, for each of `Pieces.opened`
    references: Array  # whether each piece, though dead, keeps its reference angle
    responds: Array  # by piece
    changes_balance: bool


class OutageTerms(NamedTuple):
    """All that an owner needs from the others to state its part of the outages."""

    listing: Listing
    totals: ResponseTotals
    listed: dict[str, Consequence]
    skipped: dict[str, str]  # with the reason
    file_ids: dict[str, str]  # of the elements in this region


@dataclass(frozen=True)
class Links:
    """A region's ties and DC lines in its owner's network, in the order of the manifest."""

    is_tie: Array
    is_from: Array
    positions: Array  # among the branches or the DC lines
    near: Array  # the position of the region's own bus
    far: Array  # that of the bus which stands for the far end


class RegionOutages:
    """The owner's side: it finds the listed elements in its region, and states the outages as a dimension."""

    def __init__(self, case: Case, statement: Statement, own_buses: int, links: Links, listing: Listing) -> None:
        self._case, self._statement, self._own_buses, self._links = case, statement, own_buses, links
        self._topology, self._catalogue = topology_of(case, statement), Catalogue(case.grid, *listing[1:])
        self._network, branches = self._topology.network, self._topology.network.branches
        self._is_inner = np.maximum(branches.from_bus, branches.to_bus) < own_buses
        self._elements: dict[str, list[Element]] = {row.outage: [] for row in listing.rows}
        self._matches = [self._match(row) for row in listing.rows]

    def _match(self, row: OutageRow) -> Match:
        try:
            elements = self._catalogue.failing(row)
        except Absent:
            return Match([], [])
        except Misnamed as cause:
            return Match([], [], fault=str(cause))
        self._elements[row.outage] += elements
        devices = sorted({str(element.identity) for element in elements})
        return Match(devices, [element.file_id for element in elements], max(map(self._catalogue.circuits, elements)))

    def _divided(self, name: str) -> tuple[Failed, Array, Array]:
        """Return what fails, the piece of each of the region's buses, and the open branches between pieces."""
        failed, branches = self._topology.failed(Outage(name, self._elements[name])), self._network.branches
        is_closed = self._is_inner & ~failed.is_open
        first = components(self._own_buses, branches.from_bus[is_closed], branches.to_bus[is_closed])
        piece, opened = np.unique(first, return_inverse=True)[1], np.flatnonzero(self._is_inner & failed.is_open)
        return failed, piece, opened[piece[branches.from_bus[opened]] != piece[branches.to_bus[opened]]]

    def survey(self) -> Survey:
        return Survey(self._matches, [self._pieces(name) for name in self._elements])

    def _pieces(self, name: str) -> Pieces:
        (failed, piece, opened), network, links = self._divided(name), self._network, self._links
        ends = np.array([network.branches.from_bus, network.branches.to_bus])
        struck = [ends[:, failed.share_left < 1].min(axis=0), network.find("bus", failed.shunt_buses)]
        struck += [network.gens.bus[failed.gens], network.loads.bus[failed.loads]]
        is_open = links.is_tie.copy()
        is_open[links.is_tie] = failed.is_open[links.positions[links.is_tie]]
        count, places = int(piece.max()) + 1, np.unique(piece[np.concatenate(struck)])
        return Pieces(count, piece[links.near], is_open, piece[ends[:, opened]], places, failed.changes_balance)

    def stock(self, name: str) -> Stock:
        (failed, piece, _), lines, count = self._divided(name), self._network.dclines, self._own_buses
        known = replace(lines, p_max=np.where(lines.from_bus < count, lines.p_max, 0.0))  # only the from side knows it
        by_bus = Assets.of(replace(self._network, dclines=known), failed)
        ends = np.array([lines.from_bus, lines.to_bus])
        return Stock(
            Assets(*(np.bincount(piece, values[:count]) for values in by_bus)),
            self._network.buses.id[np.unique(piece, return_index=True)[1]],
            np.where(self._links.is_from, by_bus.supply[self._links.far], 0.0),
            piece[ends[:, ends.max(axis=0, initial=0) < count]],
        )

    def dimension(self, terms: OutageTerms) -> Outages:
        listed, reach = {}, {}
        for name, consequence in terms.listed.items():
            listed[name], reach[name] = self._contingency(name, consequence)
        rules, branches = read_rules(self._case, self._statement, terms.totals), self._network.branches
        is_far_end = np.array([branches.from_bus, branches.to_bus]) >= self._own_buses  # its owner rates it
        rules = replace(rules, ratings=np.where(is_far_end, np.inf, rules.ratings), reach=reach)
        return Outages(listed, terms.skipped, terms.file_ids, rules)

    def _contingency(self, name: str, consequence: Consequence) -> tuple[Contingency, Reach]:
        (failed, piece, opened), network, links = self._divided(name), self._network, self._links
        is_dead = np.zeros(len(network.buses), bool)
        is_dead[: self._own_buses], is_dead[links.far] = consequence.is_dead[piece], consequence.is_far_end_dead

        # The coordinator has attached each dead piece as a whole. Within it, the tree grows from its first bus.
        is_loose, closed = is_dead.copy(), np.flatnonzero(self._is_inner & ~failed.is_open)
        is_loose[np.unique(piece, return_index=True)[1]] = False
        within = closed[attaching_tree(network.branches.from_bus[closed], network.branches.to_bus[closed], is_loose)]
        tree = np.concatenate([within, opened[consequence.closed_branches], links.positions[consequence.closed_links]])

        held = np.flatnonzero(
            np.isfinite(network.buses.va_reference[: self._own_buses]) & consequence.references[piece]
        )
        held = held[np.unique(piece[held], return_index=True)[1]]
        reach = Reach(consequence.responds[piece[network.gens.bus]], consequence.changes_balance)
        return self._topology.taken(failed, is_dead, tree, held), reach


def matched_file_ids(table: OutageTable, surveys: Sequence[Survey]) -> dict[str, str]:
    """Require that each row names one element of the whole grid. Return the file_id of each outage."""
    file_ids: dict[str, list[str]] = {}
    circuits = []
    for position, row in enumerate(table.rows):
        matches, named = (
            [survey.matches[position] for survey in surveys],
            f"{row.operator} {row.element} {row.key[:60]}",
        )
        if fault := next((match.fault for match in matches if match.fault), ""):
            raise table.error(position, fault)
        if (count := len({tuple(match.devices) for match in matches if match.devices})) != 1:
            cause = "fits elements in several regions. Give its number" if count else "no region has"
            raise table.error(position, f"names {named.strip()}, which {cause}")
        file_ids.setdefault(row.outage, []).extend(text for match in matches for text in match.file_ids if text)
        circuits.append(max(match.circuits for match in matches))
    table.warn_of_parallel_circuits(circuits)
    return {name: ", ".join(dict.fromkeys(texts)) for name, texts in file_ids.items()}


class JoinedPieces:
    """The coordinator's side: the graph of all regions' pieces after one outage, joined by the ties."""

    def __init__(self, regions: Sequence[Pieces], links: Sequence[Array], tie_count: int) -> None:
        """`links` has the numbers of each region's links. Those below `tie_count` are ties."""
        self._regions, self._links, numbers = regions, links, np.concatenate(links)
        self._starts = np.cumsum([0, *(region.number for region in regions)])
        self._count, self._twin = int(self._starts[-1]), other_ends(numbers)
        self._near = self._joined([region.at_links for region in regions])
        self._far, is_first_end = self._near[self._twin], np.arange(len(numbers)) < self._twin
        self._ties = np.flatnonzero(is_first_end & (numbers < tie_count))
        self._lines = np.array([self._near, self._far])[:, numbers >= tie_count]
        ties = np.array([self._near, self._far])[:, self._ties]
        self._edges = np.hstack([ties, self._joined([region.opened for region in regions])])
        self._closed = ties[:, ~np.concatenate([region.is_open for region in regions])[self._ties]]
        self._islands, self._parts = components(self._count, *self._edges), components(self._count, *self._closed)
        self._struck = self._joined([region.struck for region in regions])

    def _joined(self, pieces: Sequence[Array]) -> Array:
        """Turn each region's numbers of pieces into those of the graph."""
        return np.concatenate([numbers + start for numbers, start in zip(pieces, self._starts, strict=False)], axis=-1)

    @property
    def falls_apart(self) -> bool:
        return not np.array_equal(self._parts, self._islands)

    def consequences(self, stocks: Sequence[Stock], allows_islanding: bool) -> list[Consequence] | str:
        """Return what the outage means for each region, or else the reason why it is skipped.

        The regions' `stocks` are needed only if the grid `falls_apart`.
        """
        if not len(self._struck):
            return contingency.IDLE
        islands, is_dead, is_held = self._islands, np.zeros(self._count, bool), np.zeros(self._count, bool)
        if self.falls_apart:
            assets = Assets(*map(np.concatenate, zip(*(stock.assets for stock in stocks), strict=True)))
            np.add.at(assets.supply, self._far, np.concatenate([stock.exports for stock in stocks]))
            is_dead = self._cut_off(assets, np.concatenate([stock.first_bus for stock in stocks]))
            if assets.equipment[is_dead].any() and not allows_islanding:
                return contingency.SPLITS
            near, far = np.hstack([self._lines, self._joined([stock.dclines for stock in stocks])])
            if (islands[near] != islands[far])[is_dead[near] | is_dead[far]].any():
                return contingency.CUTS_DC_LINE
            is_held[needed_references(assets.references, islands, is_dead)] = True

        in_tree = np.isin(np.arange(self._edges.shape[1]), attaching_tree(self._edges[0], self._edges[1], is_dead))
        closed_links = np.zeros(len(self._near), bool)
        closed_links[self._ties] = closed_links[self._twin[self._ties]] = in_tree[: len(self._ties)]
        by_piece, by_link = self._starts[1:-1], np.cumsum([len(numbers) for numbers in self._links])[:-1]
        by_branch = np.cumsum([region.opened.shape[1] for region in self._regions])[:-1]
        shares = (
            np.split(is_dead, by_piece),
            np.split(is_dead[self._far], by_link),
            np.split(closed_links, by_link),
            np.split(in_tree[len(self._ties) :], by_branch),
            np.split(is_held, by_piece),
            np.split(np.isin(islands, islands[self._struck]), by_piece),
        )
        changes_balance = bool(is_dead.any()) or any(region.changes_balance for region in self._regions)
        return list(map(Consequence, *shares, [changes_balance] * len(self._regions)))

    def _cut_off(self, assets: Assets, first_bus: Array) -> Array:
        """Take the pieces in the order of their buses, so that a draw ends as it does in the whole case."""
        order = np.argsort(first_bus)
        rank = np.argsort(order)
        islands, parts = (components(self._count, *rank[edges]) for edges in (self._edges, self._closed))
        return cut_off(Assets(*(values[order] for values in assets)), islands, parts)[rank]
