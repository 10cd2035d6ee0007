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
from opfdist.models.blocks import add_variables, entries, index_set, set_bounds
from opfdist.models.component import DEFINITION, Excess, IntactOnly, Quantity, Snapshot, constraint
from opfdist.problem.rows import Rows, Term
from opfdist.problem.units import bounded_size

BEFORE = "before"  # the link from a period to the one before


@dataclass(frozen=True)
class Ramping(IntactOnly):
    ramps: Ramps
    hours: float
    is_first: bool

    renewable = ("ramps.p_initial", "ramps.q_initial")
    is_by_element = True
    # A ramp gives before a generator's own limits.
    quantities = (
        Quantity("pg_step", "gen", "MW/h", "ramp", 1 / 3, limits=("ramp_down", "ramp_up"), is_signed=True),
        Quantity("qg_step", "gen", "Mvar", firmness=DEFINITION),
        constraint("pg_ramp", "gen", firmness=DEFINITION),
        constraint("qg_ramp", "gen", firmness=DEFINITION),
    )

    def _stepped(self) -> list[tuple[str, Array, Array, Array, Array]]:
        """Return each output that has steps, which generators have them, their limits and the initial values."""
        ramps, unlimited = self.ramps, np.full(len(self.ramps), np.inf)
        both = (
            ("pg", ramps.links_p, -ramps.down, ramps.up, ramps.p_initial),
            ("qg", ramps.links_q, -unlimited, unlimited, ramps.q_initial),
        )
        return [(name, at, low[at], high[at], initial[at]) for name, at, low, high, initial in both if at.any()]

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        costs = []
        for name, chosen, lower, upper, _ in self._stepped():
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
        return block.ramp_cost / self.hours

    def value(self, seen: Snapshot) -> float:
        state, initial = seen.state, (self.ramps.p_initial, self.ramps.q_initial)
        before = initial if self.is_first else (seen.linked[BEFORE].pg, seen.linked[BEFORE].qg)
        steps = np.nan_to_num(np.subtract((state.pg, state.qg), before))[: len(seen.powers)]
        return float((steps**2).sum(axis=0) @ self.ramps.penalty) / self.hours

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        """Without an initial output, the one before is free and the step is zero, so the first period is free."""
        for name, chosen, *columns in self._stepped() if self.is_first else ():
            for gen, lower, upper, initial in zip(self.ramps.id[chosen].tolist(), *columns, strict=True):
                is_known = np.isfinite(initial)
                set_bounds(linked[BEFORE].component(name)[gen], *((initial,) * 2 if is_known else (-np.inf, np.inf)))
                set_bounds(block.component(f"{name}_step")[gen], *((lower, upper) if is_known else (0.0, 0.0)))

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        change = seen.state.pg - (self.ramps.p_initial if self.is_first else seen.linked[BEFORE].pg)
        amount = np.where(np.isnan(change), 0.0, np.maximum(change - self.ramps.up, -change - self.ramps.down))
        return {"ramp": Excess(amount, bounded_size(seen.network.sizes("gen")))}
