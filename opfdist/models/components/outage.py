"""A cell after an outage: what is lost, and how the rest may respond from the intact cell's dispatch.

preventive:  pg = intact pg + share·response, with one `response` for the whole grid
corrective:  |pg − intact pg| ≤ room
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Branches, Network
from opfdist.models.blocks import add_variables, entries, index_set
from opfdist.models.component import DEFINITION, Component, Excess, Quantity, Snapshot, State, constraint
from opfdist.problem.rows import Rows, Term, numbers, pick
from opfdist.problem.units import bounded_size, declare_units

INTACT = "intact"  # the link to the intact cell
_OPEN = 1e14j  # an impedance through which nothing flows, so that the tables keep their rows
_WIDEST_RESPONSE = 100.0  # times the whole load and capacity. The bound only gives regions without units a curvature


def opened(branches: Branches, is_lost: Array, is_open: Array) -> Branches:
    """Take the lost branches' shunts and limits away, and the open ones' admittance."""
    nothing = {"shunt_from": 0j, "shunt_to": 0j, "angle_min": -np.inf, "angle_max": np.inf}
    nothing |= {"rate_from": np.inf, "rate_to": np.inf}
    columns = {name: np.where(is_lost, value, getattr(branches, name)) for name, value in nothing.items()}
    columns |= {name: np.where(is_open, _OPEN, getattr(branches, name)) for name in ("z_from", "z_to")}
    return replace(branches, **columns)


@dataclass(frozen=True)
class Lost(Component):
    branches: Array
    gens: Array
    is_by_element = True

    def without(self, network: Network) -> Network:
        """Return the network for the model. A tie opens at its from half, so that its to half still holds the node."""
        is_lost = np.isin(network.branches.id, self.branches)
        branches = opened(network.branches, is_lost, is_lost & (network.branches.from_bus < network.own_buses))
        return self.adjust(replace(network, branches=branches))

    def adjust(self, network: Network) -> Network:
        gens, is_lost = network.gens, np.isin(network.gens.id, self.gens)
        nothing = dict.fromkeys(("p_min", "p_max", "q_min", "q_max"), 0.0) | {"q_per_p": np.nan}
        columns = {name: np.where(is_lost, value, getattr(gens, name)) for name, value in nothing.items()}
        return replace(network, gens=replace(gens, **columns, capability=gens.capability * ~is_lost[:, None]))

    def settled(self, network: Network, state: State) -> Network:
        is_lost = np.isin(network.branches.id, self.branches)
        return replace(network, branches=opened(network.branches, is_lost, is_lost))


@dataclass(frozen=True)
class Response(Component):
    ids: Array  # of the generators that are left, unless their P is fixed anyway
    shares: Array | None  # None in the corrective case
    room: Array
    widest: float  # the size of the whole grid's load and capacity
    is_idle: bool  # whether nothing can change the balance, so that the response is zero

    quantities = (
        Quantity("response", "", "MW", firmness=DEFINITION),
        constraint("responds", "gen", firmness=DEFINITION, limits=("correction_down", "correction_up"), unit="MW"),
    )

    @property
    def is_by_element(self) -> bool:
        return self.shares is None

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        gens, every = index_set(self.ids), np.arange(len(self.ids))
        block.responding = gens
        change = entries(block.pg, gens) - entries(linked[INTACT].pg, gens)
        if self.shares is not None:
            widest, size = _WIDEST_RESPONSE * self.widest, network.buses.size.max(keepdims=True)
            add_variables(block, "response", [0], size, -widest, widest)
            change -= numbers(self.shares) * pick(block.response, 0 * every)
        for gen in self.ids[(self.room == 0) & (self.is_idle | (self.shares is None or self.shares == 0))].tolist():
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
        own, intact = block.component(self.variable), linked[INTACT].component(self.variable)
        for key in keys:
            own[key].bounds = (None, None)
        rows = Rows(keys, Term(entries(own, keys) - entries(intact, keys), np.arange(len(keys))))
        block.add_component(f"{self.variable}_held", rows)

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        change = getattr(seen.state, self.variable) - getattr(seen.linked[INTACT], self.variable)
        return {f"{self.variable}_held": Excess(np.abs(change[seen.network.find(self.element, self.ids)]))}
