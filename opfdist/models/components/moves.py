"""The steps that controls take from one period to the next: position − that of the period before = up − down.

Each step has a price. Under a cap, `moves` adds them up from the start of the day. Parallel changers count once.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from pyomo.core import Param, quicksum

from opfdist.arrays import Array
from opfdist.grid.changers import KINDS
from opfdist.grid.network import Network
from opfdist.models.blocks import add_variables, set_bounds
from opfdist.models.component import (
    BEFORE,
    DEFINITION,
    Carried,
    Excess,
    Linked,
    Period,
    Quantity,
    Snapshot,
    State,
    constraint,
)
from opfdist.models.components.controls import Controls
from opfdist.problem.rows import Rows, Term, pick
from opfdist.problem.shapes import Column
from opfdist.problem.units import declare_units

_SLACK_WEIGHT = 0.1  # a further move counts like 0.01 pu of voltage


@dataclass(frozen=True)
class Moving(Linked):
    controls: Controls
    price: float  # of a step
    cap: float
    starts_day: Array  # for each period of the whole profile, or after `during` for this one alone

    renewable = ("period.index", "inherited", "starts_day")
    quantities = tuple(
        quantity
        for name, kind in KINDS.items()
        for quantity in (
            Quantity(f"{name}_up", kind.element, "steps", slack_weight=DEFINITION),
            Quantity(f"{name}_down", kind.element, "steps", slack_weight=DEFINITION),
            Quantity(
                f"{name}_moves",
                kind.element,
                "steps",
                f"day's {name} movement",
                _SLACK_WEIGHT,
                limits=("", f"{name}_moves"),
            ),
            constraint(f"{name}_move", kind.element, slack_weight=DEFINITION),
            constraint(f"{name}_count", kind.element, slack_weight=DEFINITION),
        )
    )

    @property
    def is_capped(self) -> bool:
        return self.cap < np.inf

    @property
    def is_new_day(self) -> bool:
        return bool(self.starts_day[0])

    def during(self, period: Period) -> Self:
        return replace(self, period=period, starts_day=self.starts_day[[period.index]])

    def carried(self) -> list[Carried]:
        """The positions in the profile's first period are free."""
        carried = []
        for kind, changers in self.controls.changers.items():
            ids, (element, _, position, _) = changers.leaders.id, KINDS[kind]
            carried.append(Carried(position, element, ids, np.nan, f"{kind}_move"))
            if self.is_capped:
                carried.append(Carried(f"{kind}_moves", element, ids, 0.0, f"{kind}_count"))
        return carried

    def left_by(self, network: Network, state: State) -> tuple[Array, ...]:
        values = []
        for kind, changers in self.controls.changers.items():
            leads = changers.id == changers.leader
            values.append(self.controls.positions(kind, network, state)[leads])
            if self.is_capped:
                values.append(np.clip(self.counted(kind, network, state), 0.0, self.cap)[leads])
        return tuple(values)

    @property
    def _is_free(self) -> bool:
        return self.period.is_first and self.inherited is None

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
                now, before = (pick(period.component(f"{kind}_moves")) for period in (block, linked[BEFORE]))
                rules["count"] = now - Column(0 * rows, [block.is_same_day]) * before - up - down
            for name, rule in rules.items():
                block.add_component(f"{kind}_{name}", Rows(ids.tolist(), Term(rule, rows)))
                declare_units(block.component(f"{kind}_{name}"), sizes, 1.0)

    def penalty(self, block: Any) -> Any:
        names = [f"{kind}_{name}" for kind in self.controls.changers for name in ("up", "down")] if self.price else []
        return quicksum(
            self.price / self.period.hours * step for name in names for step in block.component(name).values()
        )

    def set_data(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        block.is_same_day = float(not self.is_new_day)
        for kind, changers in self.controls.changers.items():
            most = 0.0 if self._is_free else self.cap if self.cap == 0 else np.inf
            for number in changers.leaders.id.tolist():
                for name in ("up", "down"):
                    set_bounds(block.component(f"{kind}_{name}")[number], 0.0, most)

    def steps(self, kind: str, seen: Snapshot) -> Array:
        """Return how far each changer has moved into this period, from the positions alone."""
        now = self.controls.positions(kind, seen.network, seen.state)
        before = seen.state if self._is_free else self.before(seen.network, seen.linked)
        return np.abs(now - self.controls.positions(kind, seen.network, before))

    def counted(self, kind: str, network: Network, state: State) -> Array:
        """Return the day's moves up to this state, without a step up and down at once, which costs nothing."""
        at = network.find(KINDS[kind].element, self.controls.changers[kind].leader)
        moves, up, down = (vars(state).get(f"{kind}_{name}") for name in ("moves", "up", "down"))
        assert moves is not None
        return np.asarray(moves[at] - (0.0 if up is None or down is None else 2 * np.minimum(up, down)[at]))

    def value(self, seen: Snapshot) -> float:
        moved = (
            self.steps(kind, seen)[changers.id == changers.leader].sum()
            for kind, changers in self.controls.changers.items()
        )
        return float(self.price / self.period.hours * sum(moved))

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        """The count must cover the moves that the positions show, and stay under the cap."""
        found = {}
        for kind, changers in self.controls.changers.items() if self.is_capped else ():
            needed = self.steps(kind, seen)
            if not self.is_new_day:
                needed += self.counted(kind, seen.network, self.before(seen.network, seen.linked))
            allowed = np.minimum(self.counted(kind, seen.network, seen.state), self.cap)
            found[f"{kind}_moves"] = Excess((needed - allowed) * np.abs(changers.step))
        return found
