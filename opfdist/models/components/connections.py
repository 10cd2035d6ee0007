"""Power that is added at some buses, at unity power factor, and made as large as the limits allow.

added at a bus = share·p_connected
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from pyomo.core import Constraint, log

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.models.blocks import add_parameters, add_variables, set_parameters
from opfdist.models.component import (
    BEFORE,
    DEFINITION,
    Carried,
    Component,
    Excess,
    Linked,
    Quantity,
    Snapshot,
    State,
    constraint,
)
from opfdist.problem.rows import Term, Total, numbers, pick
from opfdist.problem.units import bounded_size, declare_units

_START = 0.1  # times the size of the place
_FLOOR = 1e-4  # times the size of the place. It keeps a logarithm finite where a customer can get nothing


@dataclass(frozen=True)
class Connections(Component):
    """With `is_common`, all buses of a region follow one variable, which goes by the number of the first.

    So a plant moves from bus to bus by its `shares` alone, and the model stays. The goal "most" maximises the variable,
    and "fair" the sum of the variables' logarithms. With no goal, something else must decide them.
    """

    buses: Array  # their numbers
    shares: Array  # 1 for generation, −1 for a load, 0 for nothing
    is_common: bool
    goal: Literal["most", "fair", ""]
    ceiling: float  # in per unit. It only ends the search where no limit would

    renewable = ("shares",)
    eases_balance = True
    quantities = (Quantity("p_connected", "bus", "MW", slack_weight=DEFINITION),)

    @property
    def leaders(self) -> Array:
        """The buses that have a variable."""
        return self.buses[:1] if self.is_common else self.buses

    def within(self, network: Network) -> Self:
        is_own = np.isin(self.buses, network.buses.id[: network.own_buses])
        return replace(self, buses=self.buses[is_own], shares=self.shares[is_own])

    def after_outage(self) -> Self:
        return replace(self, goal="")

    def held_after_outage(self) -> list[tuple[str, str, Array]]:
        return [("p_connected", "bus", self.leaders)] if len(self.buses) else []

    def without_buses(self, dead: Array) -> Self:
        """Return the component for a state in which these buses are cut off."""
        return replace(self, shares=np.where(np.isin(self.buses, dead), 0.0, self.shares))

    def sizes(self, network: Network) -> Array:
        sizes = network.buses.size[network.find("bus", self.buses)]
        return np.median(sizes, keepdims=True) if self.is_common else sizes

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        if power != "p" or not len(self.buses):
            return []
        sizes, count = self.sizes(network), len(self.buses)
        bounds = (0.0, self.ceiling) if self.goal else (-np.inf, np.inf)
        add_variables(block, "p_connected", self.leaders.tolist(), sizes, *bounds, _START * sizes)
        add_parameters(block, "connected_share", self.buses.tolist(), np.zeros(count))
        followed = pick(block.p_connected, np.zeros(count, int) if self.is_common else None)
        return [Term(-pick(block.connected_share) * followed, network.find("bus", self.buses))]

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        if self.goal and len(self.buses):
            power, sizes = pick(block.p_connected), self.sizes(network)
            worth = network.base_mva * power if self.goal == "most" else log(power * numbers(1 / sizes) + _FLOOR)
            block.connection_goal = Total(-worth, len(self.leaders))

    def overall_penalty(self, block: Any) -> Any:
        return block.connection_goal if self.goal and len(self.buses) else 0

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        if len(self.buses):
            set_parameters(block.connected_share, self.shares)

    def amounts(self, network: Network, state: State) -> Array:
        """Return the value of the variable that each bus follows."""
        return np.broadcast_to(state.p_connected[network.find("bus", self.leaders)], self.shares.shape)

    def injections(self, network: Network, state: State) -> list[tuple[Array, Array]]:
        return [(network.find("bus", self.buses), self.shares * self.amounts(network, state))]


@dataclass(frozen=True)
class PlantSize(Linked):
    """One plant over several periods, whose size is maximised. It decides a common `p_connected`.

        p_connected = shape·plant_size − plant_cut ≥ 0
        plant_credit = that before + curtailable·shape·plant_size − plant_cut

    The credit starts at 0 and must not end below it, so at most the share `curtailable` of the energy is cut.
    """

    bus: Array  # the number of the first of the `Connections`' buses, or none in the other regions
    shape: Array  # the plant's output in each period of the profile, as a share of its size
    curtailable: float
    unit: float  # about its size
    ceiling: float

    renewable = ()
    quantities = (
        *(Quantity(f"plant_{name}", "bus", "MW", slack_weight=DEFINITION) for name in ("size", "cut", "credit")),
        *(constraint(f"plant_{name}", "bus", slack_weight=DEFINITION) for name in ("stays", "gives", "saves", "runs")),
    )

    def within(self, network: Network) -> Self:
        return replace(self, bus=self.bus[np.isin(self.bus, network.buses.id[: network.own_buses])])

    def carried(self) -> list[Carried]:
        size = Carried("plant_size", "bus", self.bus, np.nan, "plant_stays")
        return [size, Carried("plant_credit", "bus", self.bus, 0.0, "plant_saves")] if self.curtailable else [size]

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        if not len(self.bus):
            return
        (bus,), unit, shape = self.bus.tolist(), np.array([self.unit]), float(self.shape[self.period.index])

        def variable(name: str, lower: float, upper: float, start: float) -> Any:
            add_variables(block, name, [bus], unit, lower, upper, start * unit)
            return block.component(name)[bus]

        # Only the first period bounds the size, which the others repeat.
        size = variable("plant_size", *((0.0, self.ceiling) if self.period.is_first else (-np.inf, np.inf)), _START)
        may_cut = self.curtailable > 0 and shape > 0
        cut = variable("plant_cut", 0.0, np.inf if may_cut else 0.0, 0.0)
        rows = {
            "plant_stays": size - linked[BEFORE].plant_size[bus] == 0,
            "plant_gives": block.p_connected[bus] == shape * size - cut,
        }
        if may_cut:
            rows["plant_runs"] = shape * size - cut >= 0
        if self.curtailable:
            credit = variable("plant_credit", 0.0 if self.period.is_last else -np.inf, np.inf, 0.0)
            rows["plant_saves"] = credit - linked[BEFORE].plant_credit[bus] - self.curtailable * shape * size + cut == 0
        for name, row in rows.items():
            block.add_component(name, rule := Constraint([bus], rule={bus: row}))
            declare_units(rule, unit)
        block.plant_goal = Total(-network.base_mva * pick(block.plant_size), 1)

    def overall_penalty(self, block: Any) -> Any:
        return block.plant_goal if self.period.is_first and len(self.bus) else 0

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        at, state, before = seen.network.find("bus", self.bus), seen.state, self.before(seen.network, seen.linked)
        available, given = self.shape[self.period.index] * state.plant_size[at], state.p_connected[at]
        amounts = [np.nan_to_num(np.abs(state.plant_size - before.plant_size)[at]), given - available, -given]
        if self.curtailable:
            credit = before.plant_credit[at] + given - (1 - self.curtailable) * available
            amounts += [np.abs(state.plant_credit[at] - credit), -credit * self.period.is_last]
        else:
            amounts.append(available - given)
        return {"plant": Excess(np.max(amounts, axis=0), bounded_size(np.array([self.unit])))}
