"""Load that may be shed, and fixed generation that may be curtailed, each at a price and at its own power factor."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.models.blocks import add_parameters, add_variables, entries, index_set, set_bounds
from opfdist.models.component import DEFINITION, Component, Excess, Quantity, Snapshot, SoftViolation, State, outside
from opfdist.problem.rows import Term, Total, pick


@dataclass(frozen=True)
class _Cut(Component):
    """Cuts the rows of the load table whose P has the `sign`."""

    price: float  # of a MWh
    kind: ClassVar[str]
    sign: ClassVar[int]
    renewable = ()
    is_soft = eases_balance = is_by_element = True

    def _most(self, network: Network) -> Array:
        return np.maximum(self.sign * network.loads.power.real, 0)

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        loads, nothing = network.loads.id.tolist(), np.zeros(len(network.loads))
        if power == "p":
            add_variables(block, f"p_{self.kind}", loads, network.sizes("load"), 0.0, np.inf, nothing)
        drawn = -self.sign * pick(block.component(f"p_{self.kind}"))
        if power == "q":
            add_parameters(block, f"q_per_p_{self.kind}", loads, nothing)
            drawn *= pick(block.component(f"q_per_p_{self.kind}"))
        return [Term(drawn, network.loads.bus)]

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        cost = self.price * network.base_mva * pick(block.component(f"p_{self.kind}"))
        block.add_component(f"{self.kind}_cost", Total(cost, len(network.loads)))

    def penalty(self, block: Any) -> Any:
        return block.component(f"{self.kind}_cost")

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        for cut, most in zip(block.component(f"p_{self.kind}").values(), self._most(network), strict=True):
            set_bounds(cut, 0.0, most)
        if (ratios := block.component(f"q_per_p_{self.kind}")) is not None:
            ratios.store_values(dict(zip(network.loads.id.tolist(), _q_per_p(network).tolist(), strict=True)))

    def settled(self, network: Network, state: State) -> Network:
        cut = np.minimum(getattr(state, f"p_{self.kind}"), self._most(network))
        power = network.loads.power - self.sign * cut * (1 + 1j * _q_per_p(network))
        return replace(network, loads=replace(network.loads, power=power))

    def soft_violations(self, seen: Snapshot) -> list[SoftViolation]:
        return [SoftViolation("load", self.kind, "MW", getattr(seen.state, f"p_{self.kind}"), self.price)]


def _q_per_p(network: Network) -> Array:
    power = network.loads.power
    return power.imag / np.where(power.real == 0, np.inf, power.real)


class Shedding(_Cut):
    kind, sign = "shed", 1
    quantities = (Quantity("p_shed", "load", "MW", slack_weight=DEFINITION),)


class Curtailment(_Cut):
    kind, sign = "curtailed", -1
    quantities = (Quantity("p_curtailed", "load", "MW", slack_weight=DEFINITION),)


@dataclass(frozen=True)
class PlantCurtailment(Component):
    """A generator whose P is fixed above zero may give less too. Its limits on Q stay."""

    price: float
    ids: Array = field(default_factory=lambda: np.empty(0, int))
    renewable = ()
    is_soft = eases_balance = is_by_element = True

    def within(self, network: Network) -> Self:
        return replace(self, ids=network.gens.id[is_fixed_plant(network)])

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        block.fixed_plants = gens = index_set(self.ids)
        add_parameters(block, "p_available", gens, np.zeros(len(gens)))
        lost = pick(block.p_available) - entries(block.pg, gens)
        block.held_back_cost = Total(self.price * network.base_mva * lost, len(gens))

    def penalty(self, block: Any) -> Any:
        return block.held_back_cost

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        for gen, available in zip(self.ids.tolist(), network.gens.p_max[network.find("gen", self.ids)], strict=True):
            set_bounds(block.pg[gen], 0.0, available)
            block.p_available[gen] = float(available)

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        gens = seen.network.gens
        lower = np.where(np.isin(gens.id, self.ids), 0.0, gens.p_min)
        return {"pg": Excess(outside(seen.state.pg, lower, gens.p_max), seen.through[gens.bus])}

    def soft_violations(self, seen: Snapshot) -> list[SoftViolation]:
        gens = seen.network.gens
        lost = np.where(np.isin(gens.id, self.ids), gens.p_max - seen.state.pg, 0.0)
        return [SoftViolation("gen", Curtailment.kind, "MW", lost, self.price)]


def is_fixed_plant(network: Network) -> Array:
    return (network.gens.p_min == network.gens.p_max) & (network.gens.p_max > 0)
