"""What an operator may minimise in place of the cost: the branches' losses, or the price of leaving a schedule."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from pyomo.core import Expression, quicksum

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.models.blocks import add_parameters, add_variables, entries, index_set, set_bounds
from opfdist.models.component import DEFINITION, Excess, IntactOnly, Period, Quantity, Snapshot, constraint
from opfdist.problem.rows import Rows, Term, Total, numbers, pick
from opfdist.problem.units import declare_units


class Losses(IntactOnly):
    """Σ (P into the from end + P into the to end), in MW. The two halves of a tie add up to its whole loss."""

    renewable = ()
    is_by_element = True

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        if block.p_from.terms is None or block.p_to.terms is None:  # another rule has read the flows one by one
            flows = [*block.p_from.values(), *block.p_to.values()]
            block.losses = Expression(expr=network.base_mva * quicksum(flows))
            return
        (near,), (far,) = block.p_from.terms, block.p_to.terms
        block.losses = Total(network.base_mva * (near.expression + far.expression), len(network.branches))

    def penalty(self, block: Any) -> Any:
        return block.losses

    def value(self, seen: Snapshot) -> float:
        return seen.losses() * seen.network.base_mva


@dataclass(frozen=True)
class Scheduled(IntactOnly):
    """A planned output for some generators. The arrays have a row for each period, or one for all, in per unit.

    A plan of ±inf is the unit's upper or lower limit in each period, as for a PV plant that gives what it can.
    """

    ids: Array
    planned: Array
    up_cost: Array  # of a MWh more, as an injection
    down_cost: Array
    renewable = ("planned", "up_cost", "down_cost")
    is_by_element = True

    def _take(self, rows: Any, columns: Any) -> Self:
        arrays = {name: getattr(self, name)[rows][:, columns] for name in ("planned", "up_cost", "down_cost")}
        return replace(self, ids=self.ids[columns], **arrays)

    def within(self, network: Network) -> Self:
        return self._take(slice(None), np.isin(self.ids, network.gens.id))

    def _planned(self, network: Network) -> Array:
        at, planned = network.find("gen", self.ids), self.planned[0]
        return np.where(np.isinf(planned), np.clip(planned, network.gens.p_min[at], network.gens.p_max[at]), planned)

    def during(self, period: Period) -> Self:
        return self if len(self.planned) == 1 else self._take([period.index], slice(None))


class HeldOutput(Scheduled):
    """P stays as planned, as far as the period's limits allow."""

    def _held(self, network: Network) -> tuple[Array, Array]:
        at = network.find("gen", self.ids)
        return at, np.clip(self.planned[0], network.gens.p_min[at], network.gens.p_max[at])

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        for gen, output in zip(self.ids.tolist(), self._held(network)[1], strict=True):
            set_bounds(block.pg[gen], output, output)

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        at, output = self._held(seen.network)
        return {"schedule": Excess(np.abs(seen.state.pg[at] - output), seen.through[seen.network.gens.bus[at]])}


class Redispatch(Scheduled):
    """pg = planned + p_up − p_down, at up_cost·p_up + down_cost·p_down."""

    quantities = (
        Quantity("p_up", "gen", "MW", slack_weight=DEFINITION),
        Quantity("p_down", "gen", "MW", slack_weight=DEFINITION),
        constraint("redispatch", "gen", slack_weight=DEFINITION),
    )

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        gens, sizes = index_set(self.ids), network.sizes("gen")[network.find("gen", self.ids)]
        block.scheduled = gens
        for name in ("p_planned", "up_cost", "down_cost"):
            add_parameters(block, name, gens, np.zeros(len(gens)))
        for name in ("p_up", "p_down"):  # they start as running, so that their prices set the scale
            add_variables(block, name, gens, sizes, 0.0, np.inf, sizes / 10)
        up, down = pick(block.p_up), pick(block.p_down)
        change = entries(block.pg, gens) - pick(block.p_planned) - up + down
        block.redispatch = Rows(gens, Term(change, np.arange(len(gens))))
        declare_units(block.redispatch, sizes)
        cost = numbers(np.full(len(gens), network.base_mva)) * (pick(block.up_cost) * up + pick(block.down_cost) * down)
        block.redispatch_cost = Total(cost, len(gens))

    def penalty(self, block: Any) -> Any:
        return block.redispatch_cost

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        data = {"p_planned": self._planned(network), "up_cost": self.up_cost[0], "down_cost": self.down_cost[0]}
        for name, values in data.items():
            block.component(name).store_values(dict(zip(self.ids.tolist(), values.tolist(), strict=True)))
        for gen, is_free in zip(self.ids.tolist(), self.up_cost[0] + self.down_cost[0] == 0, strict=True):
            set_bounds(block.p_up[gen], -np.inf if is_free else 0.0, np.inf)  # nothing would decide a split
            set_bounds(block.p_down[gen], 0.0, 0.0 if is_free else np.inf)

    def value(self, seen: Snapshot) -> float:
        network = seen.network
        change = (seen.state.pg[network.find("gen", self.ids)] - self._planned(network)) * network.base_mva
        return float(np.where(change > 0, self.up_cost[0], -self.down_cost[0]) @ change)

    def columns(self, seen: Snapshot) -> list[tuple[Quantity, Array]]:
        planned = np.full(len(seen.network.gens), np.nan)
        planned[seen.network.find("gen", self.ids)] = self._planned(seen.network)
        shown = {"scheduled_mw": planned, "redispatch_mw": seen.state.pg - planned}
        return [(Quantity("", "gen", "MW", column=name, is_signed=True), values) for name, values in shown.items()]
