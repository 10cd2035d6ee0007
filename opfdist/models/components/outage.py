"""A cell after an outage: what is lost, and how the rest may respond from the intact cell's dispatch.

preventive:  pg = intact pg + share·response, with one `response` for the whole grid
corrective:  |pg − intact pg| ≤ room
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Branches, Buses, DcLines, Network
from opfdist.models.blocks import add_variables, entries, index_set
from opfdist.models.component import DEFINITION, Component, Excess, Quantity, Snapshot, State, constraint
from opfdist.problem.rows import Rows, Term, numbers, pick
from opfdist.problem.units import bounded_size, declare_units

INTACT = "intact"  # the link to the intact cell
_OPEN = 1e14j  # an impedance through which nothing flows, so that the tables keep their rows
_DEAD_VM = (0.1, 3.0)  # a dead bus has no limits. These only keep iterates away from vm = 0
_WIDEST_RESPONSE = 100.0  # times the whole load and capacity. The bound only gives regions without units a curvature


def opened(branches: Branches, is_lost: Array, is_open: Array) -> Branches:
    """Take the lost branches' shunts and limits away, and the open ones' admittance."""
    nothing = {"shunt_from": 0j, "shunt_to": 0j, "angle_min": -np.inf, "angle_max": np.inf}
    nothing |= {"rate_from": np.inf, "rate_to": np.inf}
    columns = {name: np.where(is_lost, value, getattr(branches, name)) for name, value in nothing.items()}
    columns |= {name: np.where(is_open, _OPEN, getattr(branches, name)) for name in ("z_from", "z_to")}
    return replace(branches, **columns)


@dataclass(frozen=True)
class Contingency:
    """All that an outage takes from the grid, with what it cuts off. The arrays hold the Grid's numbers."""

    branches: Array
    tree: Array  # those of them that stay closed, with no current, so that the dead buses have a voltage
    weakened: Array  # branches that lose some of their parallel circuits
    share_left: Array  # of the circuits of each
    gens: Array
    loads: Array
    dclines: Array
    shunt_buses: Array
    shunts: Array  # the admittance that each of those loses
    unswitched: Array  # buses where no shunt is left for a control to move
    dead: Array  # buses that are cut off
    freed: Array  # dead reference buses, whose angle is not held any more

    @property
    def changes_balance(self) -> bool:
        """Whether even a grid without losses must respond."""
        return bool(len(self.gens) + len(self.loads) + len(self.dclines) + len(self.shunt_buses) + len(self.dead))

    def lost(self, intact: Network) -> "Lost":
        """Return the component for a cell after the outage. `intact` has the loads of its period and scenario."""
        demand = intact.loads.power.real[np.isin(intact.loads.id, self.loads)]
        is_open = ~np.isin(self.branches, self.tree)
        return Lost(self.branches, self.branches[is_open], self.gens, self.loads, demand, self.dclines, self.dead)

    def remaining(self, network: Network) -> Network:
        """Return a network, whole or a region, with its weakened branches, and without its lost shunts and DC lines."""
        return replace(
            network,
            buses=self._buses(network) if len(self.shunt_buses) + len(self.dead) else network.buses,
            branches=self._weakened(network.branches) if len(self.weakened) else network.branches,
            dclines=self._blocked(network.dclines) if len(self.dclines) else network.dclines,
        )

    def _buses(self, network: Network) -> Buses:
        buses, is_own = network.buses, np.arange(len(network.buses)) < network.own_buses
        shunt = buses.shunt.copy()
        for bus, admittance in zip(self.shunt_buses, self.shunts, strict=True):
            shunt[is_own & (buses.id == bus)] -= admittance
        is_dead = is_own & np.isin(buses.id, self.dead)
        return replace(
            buses,
            shunt=np.where(is_dead, 0j, shunt),
            vm_min=np.where(is_dead, _DEAD_VM[0], buses.vm_min),
            vm_max=np.where(is_dead, _DEAD_VM[1], buses.vm_max),
            va_reference=np.where(is_own & np.isin(buses.id, self.freed), np.nan, buses.va_reference),
        )

    def _weakened(self, branches: Branches) -> Branches:
        share = np.ones(len(branches))
        for number, left in zip(self.weakened, self.share_left, strict=True):
            share[branches.id == number] = left
        columns = {name: getattr(branches, name) * share for name in ("shunt_from", "shunt_to", "rate_from", "rate_to")}
        return replace(branches, z_from=branches.z_from / share, z_to=branches.z_to / share, **columns)

    def _blocked(self, lines: DcLines) -> DcLines:
        """The sending region holds a line's limits on P."""
        is_lost, names = np.isin(lines.id, self.dclines), ("loss", "q_from_min", "q_from_max", "q_to_min", "q_to_max")
        columns = {name: np.where(is_lost, 0.0, getattr(lines, name)) for name in names}
        for name in ("p_min", "p_max"):
            columns[name] = np.where(is_lost & (lines.from_bus >= 0), 0.0, getattr(lines, name))
        return replace(lines, **columns)


@dataclass(frozen=True)
class Lost(Component):
    """Keeps what is lost at zero, whatever a profile says of it."""

    branches: Array
    open_branches: Array  # all of those but a `Contingency.tree`
    gens: Array
    loads: Array
    demand: Array  # the P that this region's lost loads drew
    dclines: Array
    dead: Array  # buses
    renewable = ("demand",)  # it is not in the model
    is_by_element = True

    def without(self, network: Network) -> Network:
        """Return the network for the model. A tie opens at its from half, so that its to half still holds the node."""
        return self.adjust(self._opened(network, network.branches.from_bus < network.own_buses))

    def adjust(self, network: Network) -> Network:
        gens, is_lost = network.gens, np.isin(network.gens.id, self.gens)
        nothing = dict.fromkeys(("p_min", "p_max", "q_min", "q_max"), 0.0) | {"q_per_p": np.nan}
        columns = {name: np.where(is_lost, value, getattr(gens, name)) for name, value in nothing.items()}
        gens, loads = replace(gens, **columns, capability=gens.capability * ~is_lost[:, None]), network.loads
        if len(self.loads):
            loads = replace(loads, power=np.where(np.isin(loads.id, self.loads), 0j, loads.power))
        return replace(network, gens=gens, loads=loads)

    def settled(self, network: Network, state: State) -> Network:
        return self._opened(network, True)

    def _opened(self, network: Network, may_open: Array | bool) -> Network:
        is_lost, is_open = (np.isin(network.branches.id, numbers) for numbers in (self.branches, self.open_branches))
        return replace(network, branches=opened(network.branches, is_lost, is_open & may_open))

    def is_live(self, network: Network) -> Array:
        """Return which buses of the uncut grid are still supplied."""
        return ~np.isin(network.buses.id, self.dead)


@dataclass(frozen=True)
class Response(Component):
    ids: Array  # of the generators that are left, unless their P is fixed anyway
    shares: Array | None  # None in the corrective case
    room: Array
    widest: float  # the size of the whole grid's load and capacity
    is_idle: bool  # whether nothing can change the balance, so that the response is zero
    keeping_q: Array  # generators that follow a set-point for Q, so that a change in their Q is an action

    quantities = (
        Quantity("response", "", "MW", slack_weight=DEFINITION),
        constraint("responds", "gen", slack_weight=DEFINITION, limits=("correction_down", "correction_up"), unit="MW"),
    )

    @property
    def is_by_element(self) -> bool:
        return self.shares is None

    @property
    def movable(self) -> Array:
        """The generators whose P may differ from that in the intact grid."""
        if self.shares is None or self.is_idle:
            return self.ids[self.room > 0]
        return self.ids[self.shares > 0]

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        gens, every = index_set(self.ids), np.arange(len(self.ids))
        block.responding = gens
        change = entries(block.pg, gens) - entries(linked[INTACT].pg, gens)
        if self.shares is not None:
            widest, size = _WIDEST_RESPONSE * self.widest, network.buses.size.max(keepdims=True)
            add_variables(block, "response", [0], size, -widest, widest)
            change -= numbers(self.shares) * pick(block.response, 0 * every)
        for gen in np.setdiff1d(self.ids, self.movable).tolist():
            block.pg[gen].bounds = (None, None)  # the intact cell's are the same, and should have the whole price
        block.responds = Rows(gens, Term(change, every), lower=-self.room, upper=self.room)
        declare_units(block.responds, network.sizes("gen")[network.find("gen", self.ids)])

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        """The response is not taken from the model: it is the one that fits these generators best."""
        at = seen.network.find("gen", self.ids)
        change = (seen.state.pg - seen.linked[INTACT].pg)[at]
        if self.shares is not None and self.shares.any():
            change = change - self.shares * (self.shares @ change) / (self.shares @ self.shares)
        return {"response": Excess(np.abs(change) - self.room, bounded_size(seen.network.sizes("gen")[at]))}


@dataclass(frozen=True)
class Held(Component):
    """Entries of a variable that stay as they are in the intact cell, which also bounds them."""

    variable: str
    element: str
    ids: Array
    is_by_element = True

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        keys = self.ids.tolist()
        after, intact = block.component(self.variable), linked[INTACT].component(self.variable)
        for key in keys:
            after[key].bounds = (None, None)
        rows = Rows(keys, Term(entries(after, keys) - entries(intact, keys), np.arange(len(keys))))
        block.add_component(f"{self.variable}_held", rows)

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        change = getattr(seen.state, self.variable) - getattr(seen.linked[INTACT], self.variable)
        return {f"{self.variable}_held": Excess(np.abs(change[seen.network.find(self.element, self.ids)]))}
