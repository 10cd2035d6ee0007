"""Fixed demand, as the mutable parameters `pd` and `qd` of each bus."""

from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.models.blocks import add_parameters, set_parameters
from opfdist.models.component import Component, State
from opfdist.problem.rows import Term, pick


class Loads(Component):
    renewable = ()
    is_by_element = True

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        demand = network.demand()[: network.own_buses]
        add_parameters(block, f"{power}d", block.buses, demand.real if power == "p" else demand.imag)
        return [Term(pick(block.component(f"{power}d")), np.arange(len(demand)))]

    def take_network(self, block: Any, network: Network) -> None:
        demand = network.demand()[: network.own_buses]
        for name, values in (("pd", demand.real), ("qd", demand.imag)):
            if (parameter := block.component(name)) is not None:
                set_parameters(parameter, values)

    def injections(self, network: Network, state: State) -> list[tuple[Array, Array]]:
        return [(network.loads.bus, -network.loads.power)]


COMPONENT = Loads
