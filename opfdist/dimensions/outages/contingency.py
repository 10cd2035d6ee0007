"""Works out what an outage does to the network: what fails, what that cuts off, and what remains.

The network keeps all its rows after an outage, so that every state has the same regions and ties. A part that is cut
off loses its loads, units, shunts and limits, and stays attached by a tree of its own branches. No current flows in a
tree without injections, so the rest of the grid does not notice it, and its voltages stay defined.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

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
_IDLE = "it is out of service already"
_CUTS_DC_LINE = "it cuts off a DC line to another island"


def islands_of(network: Network, is_closed: Array | slice = slice(None)) -> Array:
    """Return for each bus the position of the first bus that the closed branches connect it to."""
    branches = network.branches
    return components(len(network.buses), branches.from_bus[is_closed], branches.to_bus[is_closed])


@dataclass(frozen=True)
class Topology:
    grid: Grid
    network: Network  # with each load and limit at its largest over the periods and scenarios
    islands: Array  # of each bus, in the intact grid
    controlled: Collection[int]  # the buses whose shunts a control moves
    allows_islanding: bool

    def contingency(self, outage: Outage) -> Contingency | str:
        """Return all that the outage takes away, or else the reason why it is skipped."""
        network, buses, branches, lines = self.network, self.network.buses, self.network.branches, self.network.dclines
        share_left = self._circuits_left(outage)
        is_open = share_left == 0
        lost_gens, lost_loads = (np.isin(network.table(kind).id, outage.numbers(kind)) for kind in ("gen", "load"))
        shunt_buses, shunts, unswitched = self._shunts(outage)
        if not ((share_left < 1).any() or lost_gens.any() or lost_loads.any() or len(shunt_buses)):
            return _IDLE

        is_dead = self._cut_off(is_open, lost_gens, lost_loads)
        cut_gens, cut_loads = is_dead[network.gens.bus], is_dead[network.loads.bus]
        cut_lines = is_dead[lines.from_bus] | is_dead[lines.to_bus]
        cuts_load = (cut_loads & ~lost_loads & (network.loads.power != 0)).any()
        if (cuts_load or (cut_gens & ~lost_gens).any() or cut_lines.any()) and not self.allows_islanding:
            return SPLITS
        if (self.islands[lines.from_bus] != self.islands[lines.to_bus])[cut_lines].any():
            return _CUTS_DC_LINE  # each island would need a response of its own

        is_lost = is_open | is_dead[branches.from_bus] | is_dead[branches.to_bus]
        is_weakened = (share_left < 1) & ~is_lost
        return Contingency(
            branches=branches.id[is_lost],
            tree=self._tree(is_dead),
            weakened=branches.id[is_weakened],
            share_left=share_left[is_weakened],
            gens=network.gens.id[lost_gens | cut_gens],
            loads=network.loads.id[lost_loads | cut_loads],
            dclines=lines.id[cut_lines],
            shunt_buses=shunt_buses,
            shunts=shunts,
            unswitched=np.union1d(unswitched, buses.id[is_dead]),
            dead=buses.id[is_dead],
            freed=self._freed_references(is_dead),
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

    def _cut_off(self, is_open: Array, lost_gens: Array, lost_loads: Array) -> Array:
        """Return which buses go dead. Of each island, one part remains: that whose sources can serve most of its load.

        A unit without a Pmax stands for an outside grid, so where an island has any, only they count as sources.
        Between equal parts, that with more load remains, then that with more equipment, then that with the reference.
        """
        network, islands, count = self.network, self.islands, len(self.network.buses)
        parts = islands_of(network, ~is_open) if is_open.any() else islands
        if np.array_equal(parts, islands):
            return np.zeros(count, bool)
        gens, loads, lines = network.gens.take(~lost_gens), network.loads.take(~lost_loads), network.dclines
        sources = np.concatenate([gens.bus, lines.to_bus, lines.from_bus])
        most = np.concatenate([gens.p_max, lines.p_max, -lines.p_min]).clip(min=0)
        is_fed = np.isin(islands[sources], islands[gens.bus[np.isinf(gens.p_max)]])
        supply = np.bincount(parts[sources], np.where(is_fed & np.isfinite(most), 0.0, most), count)
        demand = loads.power.real.clip(min=0)
        servable = np.minimum(supply, np.bincount(islands[loads.bus], demand, count)[islands])
        load = np.bincount(parts[loads.bus], demand, count)
        equipment = np.bincount(parts[np.append(sources, loads.bus[loads.power != 0])], minlength=count)
        references = np.bincount(parts, np.isfinite(network.buses.va_reference), count)
        ranked = np.lexsort((references, equipment, load, supply > 0, servable, parts == np.arange(count)))[::-1]
        _, best = np.unique(islands[ranked], return_index=True)
        return ~np.isin(parts, ranked[best])

    def _tree(self, is_dead: Array) -> Array:
        """Return branches that connect each dead bus to the live grid by exactly one path."""
        branches, is_reached, tree = self.network.branches, ~is_dead, [np.empty(0, int)]
        branches = branches.take(is_dead[branches.from_bus] | is_dead[branches.to_bus])
        while (frontier := np.flatnonzero(is_reached[branches.from_bus] != is_reached[branches.to_bus])).size:
            ends = np.where(is_reached[branches.from_bus], branches.to_bus, branches.from_bus)[frontier]
            reached, first = np.unique(ends, return_index=True)
            is_reached[reached] = True
            tree.append(branches.id[frontier[first]])
        return np.concatenate(tree)

    def _freed_references(self, is_dead: Array) -> Array:
        """A second angle that is held would drive power through the tree, so a dead one stays only if it is needed."""
        buses = self.network.buses
        held = np.flatnonzero(np.isfinite(buses.va_reference))
        held = held[np.argsort(is_dead[held], kind="stable")]
        _, first = np.unique(self.islands[held], return_index=True)
        spare = np.delete(held, first)
        return buses.id[spare[is_dead[spare]]]
