"""Load that may be shed, and fixed generation that may be curtailed, each at a price and at its own power factor."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.grid.periods.schedule import Series
from opfdist.models.blocks import add_parameters, add_variables, entries, index_set, set_bounds
from opfdist.models.component import (
    DEFINITION,
    Component,
    Excess,
    Period,
    Quantity,
    Snapshot,
    SoftViolation,
    State,
    outside,
)
from opfdist.problem.rows import Term, Total, numbers, pick


@dataclass(frozen=True)
class _Priced(Component):
    price: float  # of a MWh, for each element without a bid. At 0, only those with a bid may be cut
    bids: Series | None = None  # with a row for each period, or one for all
    renewable = ()
    is_soft = eases_balance = is_by_element = True

    def during(self, period: Period) -> Self:
        if self.bids is None or len(self.bids.values) == 1:
            return self
        return replace(self, bids=Series(self.bids.ids, self.bids.values[[period.index]]))

    def _has_bid(self, ids: Array) -> Array:
        return np.zeros(len(ids), bool) if self.bids is None else np.isin(ids, self.bids.ids)

    def _prices(self, ids: Array) -> Array:
        usual = np.full(len(ids), self.price)
        return usual if self.bids is None else self.bids.over(ids, usual)[0]


class _Cut(_Priced):
    """Cuts the rows of the load table whose P has the `sign`."""

    kind: ClassVar[str]
    sign: ClassVar[int]

    def within(self, network: Network) -> Self:
        return self if self.bids is None else replace(self, bids=self.bids.of(network.loads.id))

    def _most(self, network: Network) -> Array:
        may_be_cut = (self.price > 0) | self._has_bid(network.loads.id)
        return np.maximum(self.sign * network.loads.power.real, 0) * may_be_cut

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
        cost = numbers(self._prices(network.loads.id) * network.base_mva) * pick(block.component(f"p_{self.kind}"))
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
        cut = getattr(seen.state, f"p_{self.kind}")
        return [SoftViolation("load", self.kind, "MW", cut, self._prices(seen.network.loads.id))]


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
class PlantCurtailment(_Priced):
    """A generator whose P is fixed above zero may give less too. Its limits on Q stay.

    Any other that has a bid keeps its limits, and pays for what it gives below its Pmax.
    """

    ids: Array = field(default_factory=lambda: np.empty(0, int))
    is_fixed: Array = field(default_factory=lambda: np.empty(0, bool))

    def within(self, network: Network) -> Self:
        gens = network.gens
        chosen = is_fixed_plant(network) & (self.price > 0) | self._has_bid(gens.id)
        bids = None if self.bids is None else self.bids.of(gens.id)
        return replace(self, bids=bids, ids=gens.id[chosen], is_fixed=(gens.p_min == gens.p_max)[chosen])

    def after_outage(self) -> Self:
        """A unit that is dispatched anyway pays only in the intact grid, as for its other costs."""
        return replace(self, ids=self.ids[self.is_fixed], is_fixed=self.is_fixed[self.is_fixed])

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        block.fixed_plants = gens = index_set(self.ids)
        add_parameters(block, "p_available", gens, np.zeros(len(gens)))
        lost = pick(block.p_available) - entries(block.pg, gens)
        block.held_back_cost = Total(numbers(self._prices(self.ids) * network.base_mva) * lost, len(gens))

    def penalty(self, block: Any) -> Any:
        return block.held_back_cost

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        p_max = network.gens.p_max[network.find("gen", self.ids)]
        for gen, is_fixed, available in zip(self.ids.tolist(), self.is_fixed, p_max, strict=True):
            if is_fixed:
                set_bounds(block.pg[gen], 0.0, available)
            block.p_available[gen] = float(available)

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        gens = seen.network.gens
        lower = np.where(np.isin(gens.id, self.ids[self.is_fixed]), 0.0, gens.p_min)
        return {"pg": Excess(outside(seen.state.pg, lower, gens.p_max), seen.through[gens.bus])}

    def soft_violations(self, seen: Snapshot) -> list[SoftViolation]:
        gens = seen.network.gens
        lost = np.where(np.isin(gens.id, self.ids), gens.p_max - seen.state.pg, 0.0)
        return [SoftViolation("gen", Curtailment.kind, "MW", lost, self._prices(gens.id))]


def is_fixed_plant(network: Network) -> Array:
    return (network.gens.p_min == network.gens.p_max) & (network.gens.p_max > 0)
