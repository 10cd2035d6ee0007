"""A plan for the generators that all scenarios share, and the conditional value at risk of their costs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Expression, quicksum

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.models.blocks import add_variables, entries, index_set, set_all_bounds
from opfdist.models.component import DEFINITION, Excess, IntactOnly, Quantity, Snapshot, constraint
from opfdist.problem.rows import Rows, Term
from opfdist.problem.units import bounded_size, declare_units


@dataclass(frozen=True)
class Recourse(IntactOnly):
    """|pg − plan| ≤ room. The first scenario's cell holds the plan, and the others read it through a link."""

    ids: Array
    room: Array
    link: str | None  # None in the first scenario
    lower: Array  # the limits of the plan
    upper: Array

    renewable = ("lower", "upper")
    is_by_element = True
    quantities = (
        Quantity("plan", "gen", "MW", "planned P", limits=("plan_min", "plan_max"), absent=np.nan, is_signed=True),
        constraint("recourse", "gen", "MW", "P beyond the recourse", 1 / 3, limits=("recourse_down", "recourse_up")),
    )

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        gens, sizes = index_set(self.ids), network.sizes("gen")[network.find("gen", self.ids)]
        block.planned = gens
        if self.link is None:
            start = np.clip([block.pg[gen].value for gen in gens], self.lower, self.upper)
            add_variables(block, "plan", gens, sizes, self.lower, self.upper, start)
        change = entries(block.pg, gens) - entries((linked[self.link] if self.link else block).plan, gens)
        block.recourse = Rows(gens, Term(change, np.arange(len(gens))), lower=-self.room, upper=self.room)
        declare_units(block.recourse, sizes)

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        if self.link is None:
            set_all_bounds(block.plan, self.lower, self.upper)

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        at = seen.network.find("gen", self.ids)
        change = (seen.state.pg - (seen.linked[self.link] if self.link else seen.state).plan)[at]
        return {"recourse": Excess(np.abs(change) - self.room, bounded_size(seen.network.sizes("gen")[at]))}


@dataclass(frozen=True)
class Risk(IntactOnly):
    """CVaR = the least of threshold + Σ probability·tail / (1 − α), where tail ≥ 0 and tail ≥ cost − threshold.

    This is the form of Rockafellar and Uryasev. A pool holds each scenario's cost equal to its `covered`.
    """

    probabilities: Array
    alpha: float
    weight: float
    money: float  # the unit in which the variables count: about a scenario's cost
    unit: float  # the share of that which the power of one place makes up

    renewable = ()
    quantities = tuple(
        Quantity(name, "", slack_weight=DEFINITION) for name in ("risk_threshold", "risk_tail", "risk_slack")
    )

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        scenarios, size = range(len(self.probabilities)), network.buses.size.max()
        for name, count, lower in (
            ("threshold", 1, -np.inf),
            ("tail", len(scenarios), 0),
            ("slack", len(scenarios), 0),
        ):
            add_variables(block, f"risk_{name}", range(count), np.full(count, size), lower, np.inf, np.ones(count))
            declare_units(block.component(f"risk_{name}"), np.full(count, size), unit=self.unit)
        threshold, tail = block.risk_threshold[0], block.risk_tail
        block.covered = Expression(scenarios, rule=lambda _, s: threshold + tail[s] - block.risk_slack[s])
        mean_tail = quicksum(probability * tail[s] for s, probability in enumerate(self.probabilities.tolist()))
        block.cvar = Expression(expr=self.money * (threshold + mean_tail / (1 - self.alpha)))

    def overall_penalty(self, block: Any) -> Any:
        return self.weight * block.cvar
