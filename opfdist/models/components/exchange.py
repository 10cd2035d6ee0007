"""What stands for the other operators while one works alone: sources above it, and fixed exports to those below."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import quicksum

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.models.blocks import add_variables
from opfdist.models.component import DEFINITION, Component, Quantity, State
from opfdist.problem.rows import Term, numbers, pick


@dataclass(frozen=True)
class Exchange(Component):
    """`p_import` and `q_import` enter freely at the `sources`, and P costs the `price` a MWh."""

    sources: Array  # bus positions
    price: float = 0.0
    exports: Array | None = None  # complex, for each bus
    quantities = (
        Quantity("p_import", "bus", "MW", firmness=DEFINITION),
        Quantity("q_import", "bus", "Mvar", firmness=DEFINITION),
    )

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        terms = []
        if len(self.sources):
            buses = network.buses.take(self.sources)
            add_variables(block, f"{power}_import", buses.id.tolist(), buses.size)
            terms.append(Term(-pick(block.component(f"{power}_import")), self.sources))
        if self.exports is not None and len(at := np.flatnonzero(self.exports)):
            terms.append(Term(numbers((self.exports.real if power == "p" else self.exports.imag)[at]), at))
        return terms

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        bought = block.p_import.values() if len(self.sources) else ()
        block.import_cost = quicksum(self.price * network.base_mva * power for power in bought)

    def penalty(self, block: Any) -> Any:
        return block.import_cost

    def injections(self, network: Network, state: State) -> list[tuple[Array, Array]]:
        return [(np.arange(len(network.buses)), imports(state) - (0 if self.exports is None else self.exports))]


def imports(state: State) -> Array:
    """Return the complex power that enters at each bus."""
    return state.p_import + 1j * state.q_import
