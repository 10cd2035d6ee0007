"""Ramps: pg − the pg of the period before = pg_step, with −down ≤ pg_step ≤ up, at a penalty on its square.

Q has steps too where they are priced, but no limit.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Expression, quicksum

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.grid.periods.schedule import Ramps
from opfdist.models.blocks import add_variables, entries, index_set, set_all_bounds
from opfdist.models.component import BEFORE, DEFINITION, Carried, Excess, Linked, Quantity, Snapshot, constraint
from opfdist.problem.rows import Rows, Term
from opfdist.problem.units import bounded_size


@dataclass(frozen=True)
class Ramping(Linked):
    ramps: Ramps

    is_by_element = True
    # A ramp gives before a generator's own limits.
    quantities = (
        Quantity(
            "pg_step", "gen", "MW/h", "ramp", 1 / 3, limits=("ramp_down", "ramp_up"), is_signed=True, in_time="change"
        ),
        Quantity("qg_step", "gen", "Mvar", slack_weight=DEFINITION, in_time="change"),
        *(constraint(name, "gen", slack_weight=DEFINITION, in_time="change") for name in ("pg_ramp", "qg_ramp")),
    )

    def carried(self) -> list[Carried]:
        ramps = self.ramps
        return [
            Carried("pg", "gen", ramps.id[ramps.links_p], ramps.p_initial[ramps.links_p], "pg_ramp"),
            Carried("qg", "gen", ramps.id[ramps.links_q], ramps.q_initial[ramps.links_q], "qg_ramp"),
        ]

    def _stepped(self) -> dict[str, tuple[Array, Array, Array]]:
        """Return, for each output that has steps, which generators have them and their limits."""
        ramps, unlimited = self.ramps, np.full(len(self.ramps), np.inf)
        both = ("pg", ramps.links_p, -ramps.down, ramps.up), ("qg", ramps.links_q, -unlimited, unlimited)
        return {name: (at, low[at], high[at]) for name, at, low, high in both if at.any()}

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        costs = []
        for name, (chosen, lower, upper) in self._stepped().items():
            gens = index_set(self.ramps.id[chosen])
            block.add_component(f"{name}_ramped", gens)
            add_variables(block, f"{name}_step", gens, network.sizes("gen")[chosen], lower, upper, np.zeros(len(gens)))
            step = block.component(f"{name}_step")
            change = entries(block.component(name), gens) - entries(linked[BEFORE].component(name), gens)
            block.add_component(f"{name}_ramp", Rows(gens, Term(change - entries(step, gens), np.arange(len(gens)))))
            weights = self.ramps.penalty[chosen].tolist()
            costs += [weight * step[gen] ** 2 for gen, weight in zip(gens, weights, strict=True) if weight]
        block.ramp_cost = Expression(expr=quicksum(costs))

    def penalty(self, block: Any) -> Any:
        return block.ramp_cost / self.period.hours

    def value(self, seen: Snapshot) -> float:
        state, before = seen.state, self.before(seen.network, seen.linked)
        steps = np.nan_to_num([state.pg - before.pg, state.qg - before.qg])[: len(seen.powers)]
        return float((steps**2).sum(axis=0) @ self.ramps.penalty) / self.period.hours

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        """Without an initial output, the one before is free and the step is zero, so the first period is free."""
        stepped = self._stepped()
        for read, initial in self.initial_values() if self.period.is_first else ():
            if read.variable in stepped:
                steps, limits = block.component(f"{read.variable}_step"), stepped[read.variable][1:]
                set_all_bounds(steps, *np.where(np.isfinite(initial), limits, 0.0))

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        change = seen.state.pg - self.before(seen.network, seen.linked).pg
        amount = np.where(np.isnan(change), 0.0, np.maximum(change - self.ramps.up, -change - self.ramps.down))
        return {"ramp": Excess(amount, bounded_size(seen.network.sizes("gen")))}
