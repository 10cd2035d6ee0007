"""The steps that controls take from one period to the next: position − that of the period before = up − down.

Each step has a price. Under a cap, `moves` adds them up from the start of the day. Parallel changers count once.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Param, quicksum

from opfdist.arrays import Array
from opfdist.grid.changers import KINDS
from opfdist.grid.network import Network
from opfdist.models.blocks import add_variables, set_bounds
from opfdist.models.component import DEFINITION, Excess, IntactOnly, Quantity, Snapshot, State, constraint
from opfdist.models.components.controls import Controls
from opfdist.models.components.ramps import BEFORE
from opfdist.problem.rows import Rows, Term, pick
from opfdist.problem.shapes import Column
from opfdist.problem.units import declare_units

Earlier = Mapping[str, Mapping[int, tuple[float, float]]]  # by kind and number: a position, and the day's moves so far

_FIRMNESS = 0.1  # a further move counts like 0.01 pu of voltage


@dataclass(frozen=True)
class Moving(IntactOnly):
    controls: Controls
    price: float  # of a step
    cap: float
    hours: float
    is_first: bool
    is_new_day: bool
    earlier: Earlier | None  # what the first period follows. Without it, that period is free

    renewable = ("is_new_day", "earlier")
    quantities = tuple(
        quantity
        for name, kind in KINDS.items()
        for quantity in (
            Quantity(f"{name}_up", kind.element, "steps", firmness=DEFINITION),
            Quantity(f"{name}_down", kind.element, "steps", firmness=DEFINITION),
            Quantity(
                f"{name}_moves",
                kind.element,
                "steps",
                f"day's {name} movement",
                _FIRMNESS,
                limits=("", f"{name}_moves"),
            ),
            constraint(f"{name}_move", kind.element, firmness=DEFINITION),
            constraint(f"{name}_count", kind.element, firmness=DEFINITION),
        )
    )

    @property
    def is_capped(self) -> bool:
        return self.cap < np.inf

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        block.is_same_day = Param(mutable=True, initialize=1.0)
        for kind, changers in self.controls.changers.items():
            ids, (element, _, position, _) = changers.leaders.id, KINDS[kind]
            sizes, rows = network.sizes(element)[network.find(element, ids)], np.arange(len(ids))
            for name in ("up", "down", "moves") if self.is_capped else ("up", "down"):
                add_variables(block, f"{kind}_{name}", ids.tolist(), sizes, 0.0, self.cap, np.zeros(len(ids)))
                declare_units(block.component(f"{kind}_{name}"), sizes, 1.0)
            up, down = (pick(block.component(f"{kind}_{name}")) for name in ("up", "down"))
            rules = {"move": pick(block.component(position)) - pick(linked[BEFORE].component(position)) - up + down}
            if self.is_capped:
                now, before = (pick(own.component(f"{kind}_moves")) for own in (block, linked[BEFORE]))
                rules["count"] = now - Column(0 * rows, [block.is_same_day]) * before - up - down
            for name, rule in rules.items():
                block.add_component(f"{kind}_{name}", Rows(ids.tolist(), Term(rule, rows)))
                declare_units(block.component(f"{kind}_{name}"), sizes, 1.0)

    def penalty(self, block: Any) -> Any:
        names = [f"{kind}_{name}" for kind in self.controls.changers for name in ("up", "down")] if self.price else []
        return quicksum(self.price / self.hours * step for name in names for step in block.component(name).values())

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        block.is_same_day = float(not self.is_new_day)
        for kind, changers in self.controls.changers.items():
            most = 0.0 if self.is_first and self.earlier is None else self.cap if self.cap == 0 else np.inf
            for number in changers.leaders.id.tolist():
                for name in ("up", "down"):
                    set_bounds(block.component(f"{kind}_{name}")[number], 0.0, most)
                if not self.is_first:
                    continue
                position, used = (None, 0.0) if self.earlier is None else self.earlier[kind][number]
                bounds = (-np.inf, np.inf) if position is None else (position, position)
                set_bounds(linked[BEFORE].component(KINDS[kind].variable)[number], *bounds)
                if self.is_capped:
                    set_bounds(linked[BEFORE].component(f"{kind}_moves")[number], used, used)

    def steps(self, kind: str, network: Network, state: State, before: State | None) -> Array:
        """Return how far each changer has moved into this period, from the positions alone."""
        now = self.controls.positions(kind, network, state)
        if before is not None:
            return np.abs(now - self.controls.positions(kind, network, before))
        leaders = self.controls.changers[kind].leader.tolist()
        return np.abs(now - (now if self.earlier is None else [self.earlier[kind][number][0] for number in leaders]))

    def counted(self, kind: str, network: Network, state: State) -> Array:
        """Return the day's moves up to this state, without a step up and down at once, which costs nothing."""
        at = network.find(KINDS[kind].element, self.controls.changers[kind].leader)
        moves, up, down = (vars(state).get(f"{kind}_{name}") for name in ("moves", "up", "down"))
        assert moves is not None
        return np.asarray(moves[at] - (0.0 if up is None or down is None else 2 * np.minimum(up, down)[at]))

    def value(self, seen: Snapshot) -> float:
        moved = (
            self.steps(kind, seen.network, seen.state, seen.linked.get(BEFORE))[own.id == own.leader].sum()
            for kind, own in self.controls.changers.items()
        )
        return float(self.price / self.hours * sum(moved))

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        """The count must cover the moves that the positions show, and stay under the cap."""
        found, before = {}, seen.linked.get(BEFORE)
        for kind, own in self.controls.changers.items() if self.is_capped else ():
            needed = self.steps(kind, seen.network, seen.state, before)
            if not self.is_new_day and before is not None:
                needed += self.counted(kind, seen.network, before)
            elif not self.is_new_day and self.earlier is not None:
                needed += [self.earlier[kind][number][1] for number in own.leader.tolist()]
            allowed = np.minimum(self.counted(kind, seen.network, seen.state), self.cap)
            found[f"{kind}_moves"] = Excess((needed - allowed) * np.abs(own.step))
        return found
