"""Ratings and voltage bands that may be passed at a price. The check allows the excess that is paid for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.models.blocks import add_variables, entries, index_set, set_bounds
from opfdist.models.component import (
    DEFINITION,
    Component,
    Excess,
    Limit,
    Quantity,
    Snapshot,
    SoftViolation,
    State,
    constraint,
    outside,
)
from opfdist.models.forms.base import flow_excess
from opfdist.problem.rows import Rows, Term, Total, numbers, pick
from opfdist.problem.units import declare_units

VOLTAGE_STEP = 0.01  # the price is for this many per unit
_WIDEST_BAND = (0.3, 2.0)  # hard limits that only keep iterates away from vm = 0, unless the case's are wider


@dataclass(frozen=True)
class Overload(Component):
    """`overload` raises a branch's rating at both ends; the forms put it into their limits.

    Both halves of a tie have a copy, which a coupling row holds equal. The from side bounds it and pays for it.
    """

    price: float  # of a MVA for an hour
    renewable = ()
    is_soft = is_by_element = True
    quantities = (Quantity("overload", "branch", "MVA", slack_weight=DEFINITION, end="from_bus"),)

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        if power == "p":
            branches, is_tie = network.branches, network.is_half
            rate = np.minimum(branches.rate_from, branches.rate_to)
            sizes = np.minimum(np.minimum(*network.buses.size[[branches.from_bus, branches.to_bus]]), rate)
            lower = np.where(_is_copy(network), -sizes / 2, 0.0)  # it cannot bind, but keeps the rating positive
            upper = np.where(np.isfinite(rate) | is_tie, np.inf, 0.0)
            add_variables(block, "overload", block.branches, sizes, lower, upper, np.zeros(len(branches)))
        return []

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        prices = numbers(np.where(_is_copy(network), 0.0, self.price * network.base_mva))
        block.overload_cost = Total(prices * pick(block.overload), len(network.branches))

    def penalty(self, block: Any) -> Any:
        return block.overload_cost

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        return {"flow": flow_excess(seen, seen.state.overload)}

    def soft_violations(self, seen: Snapshot) -> list[SoftViolation]:
        return [
            SoftViolation("branch", "overload", "MVA" if "q" in seen.powers else "MW", seen.state.overload, self.price)
        ]


def _is_copy(network: Network) -> Array:
    return network.branches.from_bus >= network.own_buses


@dataclass(frozen=True)
class VoltageExcess(Component):
    """vm_min ≤ vm + vm_under − vm_over ≤ vm_max. A voltage that is held has no band, and stays."""

    price: float  # of 0.01 pu for an hour
    renewable = ()
    is_soft = is_by_element = True
    quantities = (
        *(Quantity(name, "bus", "pu", slack_weight=DEFINITION) for name in ("vm_under", "vm_over")),
        constraint("vm_band", "bus", "pu", slack_weight=DEFINITION, limits=("vm_min", "vm_max")),
    )

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        buses = network.buses.take(np.flatnonzero((network.buses.vm_min < network.buses.vm_max)[: network.own_buses]))
        block.banded = banded = index_set(buses.id)
        for name, is_limited in (("vm_under", buses.vm_min > 0), ("vm_over", buses.vm_max < np.inf)):
            add_variables(block, name, banded, buses.size, 0.0, np.where(is_limited, np.inf, 0.0), 0 * buses.size)
            declare_units(block.component(name), buses.size, unit=1.0)
        for bus, lower, upper in zip(banded, buses.vm_min, buses.vm_max, strict=True):
            set_bounds(block.vm[bus], min(lower, _WIDEST_BAND[0]), max(upper, _WIDEST_BAND[1]))
        under, over = pick(block.vm_under), pick(block.vm_over)
        within = Term(entries(block.vm, banded) + under - over, np.arange(len(buses)))
        block.vm_band = Rows(banded, within, lower=buses.vm_min, upper=buses.vm_max)
        declare_units(block.vm_band, buses.size, unit=1.0)
        block.voltage_cost = Total(self.price / VOLTAGE_STEP * (under + over), len(buses))

    def penalty(self, block: Any) -> Any:
        return block.voltage_cost

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        buses, state = seen.network.buses, seen.state
        return {"vm": Excess(outside(state.vm, buses.vm_min - state.vm_under, buses.vm_max + state.vm_over))}

    def soft_violations(self, seen: Snapshot) -> list[SoftViolation]:
        sides = {"undervoltage": seen.state.vm_under, "overvoltage": seen.state.vm_over}
        return [SoftViolation("bus", kind, "pu", amounts, self.price / VOLTAGE_STEP) for kind, amounts in sides.items()]

    def shown_limit(self, row: str, at: int, found: Limit, network: Network, state: State) -> Limit:
        return found._replace(value=state.vm[at])
