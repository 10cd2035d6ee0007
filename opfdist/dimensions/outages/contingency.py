"""Works out what an outage does to the network: what fails, what that cuts off, and what remains.

The network keeps all its rows after an outage, so that every state has the same regions and ties. A part that is cut
off loses its loads, units, shunts and limits, and stays attached by a tree of its own branches. No current flows in a
tree without injections, so the rest of the grid does not notice it, and its voltages stay defined.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.formats.outages import Outage
from opfdist.grid.elements import shunts_at
from opfdist.grid.grid import Grid
from opfdist.grid.islands import components
from opfdist.grid.network import Network
from opfdist.models.components.outage import Contingency

SPLITS = "it splits the grid"
IDLE = "it is out of service already"
CUTS_DC_LINE = "it cuts off a DC line to another island"


def islands_of(network: Network, is_closed: Array | slice = slice(None)) -> Array:
    """Return for each bus the position of the first bus that the closed branches connect it to."""
    branches = network.branches
    return components(len(network.buses), branches.from_bus[is_closed], branches.to_bus[is_closed])


class Failed(NamedTuple):
    """The elements that fail, before anything that this cuts off."""

    share_left: Array  # of each branch's circuits
    gens: Array  # whether each fails
    loads: Array
    shunt_buses: Array  # by number
    shunts: Array  # the admittance that each of those loses
    unswitched: Array  # the buses that lose a controlled shunt

    @property
    def is_open(self) -> Array:
        return self.share_left == 0

    @property
    def changes_balance(self) -> bool:
        return bool(self.gens.any() or self.loads.any() or len(self.shunt_buses))

    @property
    def is_idle(self) -> bool:
        return not (self.changes_balance or (self.share_left < 1).any())


class Assets(NamedTuple):
    """What is left at each node of a graph, such as a bus. It decides which part of a split grid remains."""

    supply: Array  # the most that its units and DC lines can give
    outside_grids: Array  # its units without a Pmax
    demand: Array
    equipment: Array  # the count of its units, loads and ends of DC lines
    references: Array

    @classmethod
    def of(cls, network: Network, failed: Failed) -> Self:
        gens, loads, lines = network.gens.take(~failed.gens), network.loads.take(~failed.loads), network.dclines
        count, sources = len(network.buses), np.concatenate([gens.bus, lines.to_bus, lines.from_bus])
        return cls(
            np.bincount(sources, np.concatenate([gens.p_max, lines.p_max, -lines.p_min]).clip(min=0), count),
            np.bincount(gens.bus[np.isinf(gens.p_max)], minlength=count),
            np.bincount(loads.bus, loads.power.real.clip(min=0), count),
            np.bincount(np.append(sources, loads.bus[loads.power != 0]), minlength=count),
            np.isfinite(network.buses.va_reference),
        )


def cut_off(assets: Assets, islands: Array, parts: Array) -> Array:
    """Return which nodes go dead. Of each island, one part remains: that whose sources can serve most of its load.

    `islands` and `parts` give each node the first that it is connected to, before the outage and after it.
    A unit without a Pmax stands for an outside grid, so where an island has any, only they count as sources.
    Between equal parts, that with more load remains, then that with more equipment, then that with the reference.
    """
    count = len(parts)
    is_fed = np.isin(islands, islands[assets.outside_grids > 0])
    supply = np.bincount(parts, np.where(is_fed & np.isfinite(assets.supply), 0.0, assets.supply), count)
    servable = np.minimum(supply, np.bincount(islands, assets.demand, count)[islands])
    load, equipment, references = (np.bincount(parts, values, count) for values in assets[2:])
    ranked = np.lexsort((references, equipment, load, supply > 0, servable, parts == np.arange(count)))[::-1]
    _, best = np.unique(islands[ranked], return_index=True)
    return ~np.isin(parts, ranked[best])


def attaching_tree(near: Array, far: Array, is_dead: Array) -> Array:
    """Return the positions of edges that connect each dead node to the live ones by exactly one path."""
    edges, is_reached, tree = np.flatnonzero(is_dead[near] | is_dead[far]), ~is_dead, [np.empty(0, int)]
    near, far = near[edges], far[edges]
    while (frontier := np.flatnonzero(is_reached[near] != is_reached[far])).size:
        reached, first = np.unique(np.where(is_reached[near], far, near)[frontier], return_index=True)
        is_reached[reached] = True
        tree.append(edges[frontier[first]])
    return np.concatenate(tree)


def needed_references(is_reference: Array, islands: Array, is_dead: Array) -> Array:
    """Return the dead nodes whose angle stays held: one in each island that has no live reference.

    A second angle that is held would drive power through the tree.
    """
    held = np.flatnonzero(is_reference)
    held = held[np.argsort(is_dead[held], kind="stable")]
    first = held[np.unique(islands[held], return_index=True)[1]]
    return first[is_dead[first]]


@dataclass(frozen=True)
class Topology:
    grid: Grid
    network: Network  # with each load and limit at its largest over the periods and scenarios
    islands: Array  # of each bus, in the intact grid
    controlled: Collection[int]  # the buses whose shunts a control moves
    allows_islanding: bool

    def contingency(self, outage: Outage) -> Contingency | str:
        """Return all that the outage takes away, or else the reason why it is skipped."""
        network, islands, failed = self.network, self.islands, self.failed(outage)
        if failed.is_idle:
            return IDLE
        parts = islands_of(network, ~failed.is_open) if failed.is_open.any() else islands
        if np.array_equal(parts, islands):
            return self.taken(failed, np.zeros(len(parts), bool), np.empty(0, int), np.empty(0, int))

        assets, branches, lines = Assets.of(network, failed), network.branches, network.dclines
        is_dead = cut_off(assets, islands, parts)
        if assets.equipment[is_dead].any() and not self.allows_islanding:
            return SPLITS
        if (islands[lines.from_bus] != islands[lines.to_bus])[is_dead[lines.from_bus] | is_dead[lines.to_bus]].any():
            return CUTS_DC_LINE  # each island would need a response of its own
        tree = attaching_tree(branches.from_bus, branches.to_bus, is_dead)
        return self.taken(failed, is_dead, tree, needed_references(assets.references, islands, is_dead))

    def failed(self, outage: Outage) -> Failed:
        gens, loads = (np.isin(self.network.table(kind).id, outage.numbers(kind)) for kind in ("gen", "load"))
        return Failed(self._circuits_left(outage), gens, loads, *self._shunts(outage))

    def taken(self, failed: Failed, is_dead: Array, tree: Array, references: Array) -> Contingency:
        """Return what is lost with the dead buses. The branches in `tree` stay closed, and the `references` held."""
        network, buses, branches, lines = self.network, self.network.buses, self.network.branches, self.network.dclines
        is_lost = failed.is_open | is_dead[branches.from_bus] | is_dead[branches.to_bus]
        is_weakened = (failed.share_left < 1) & ~is_lost
        is_freed = is_dead & np.isfinite(buses.va_reference)
        is_freed[references] = False
        return Contingency(
            branches=branches.id[is_lost],
            tree=branches.id[tree],
            weakened=branches.id[is_weakened],
            share_left=failed.share_left[is_weakened],
            gens=network.gens.id[failed.gens | is_dead[network.gens.bus]],
            loads=network.loads.id[failed.loads | is_dead[network.loads.bus]],
            dclines=lines.id[is_dead[lines.from_bus] | is_dead[lines.to_bus]],
            shunt_buses=failed.shunt_buses,
            shunts=failed.shunts,
            unswitched=np.union1d(failed.unswitched, buses.id[is_dead]),
            dead=buses.id[is_dead],
            freed=buses.id[is_freed],
        )

    def _circuits_left(self, outage: Outage) -> Array:
        """Return for each branch the share of its circuits that stay in service."""
        share = np.ones(len(self.network.branches))
        for number, failed in Counter(outage.numbers("branch").tolist()).items():
            share[self.network.branches.id == number] = max(1 - failed / self.grid.branch.at[number, "circuits"], 0)
        return share

    def _shunts(self, outage: Outage) -> tuple[Array, Array, Array]:
        """Return the buses that lose a shunt, the admittance that each loses, and those that lose a controlled one."""
        failed: dict[int, set[int]] = {}
        for element in outage.elements:
            if element.kind == "shunt" and element.number in self.network.buses.id:
                failed.setdefault(element.number, set()).add(element.position)
        admittances, unswitched = [], []
        for bus, places in failed.items():
            devices = shunts_at(self.grid, bus)
            admittances.append(sum(complex(devices[place].gs_mw, devices[place].bs_mvar) for place in places))
            # A control on a bus without a switched shunt turns all its devices on or off.
            moved = {place for place, device in enumerate(devices) if device.is_switched} or set(range(len(devices)))
            if bus in self.controlled and places & moved:
                if not moved <= places:
                    raise InputError(
                        f"outage {outage.name!r} takes only some of the shunts that a control switches together at "
                        f"bus {bus}. List them all, or leave that bus out of control."
                    )
                unswitched.append(bus)
        lost = np.array(admittances, complex) / self.network.base_mva
        return np.array(list(failed), int), lost, np.array(unswitched, int)
