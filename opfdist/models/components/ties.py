"""`p_tie` and `q_tie`: what a region exports at the auxiliary node in the middle of each tie."""

from typing import Any

import numpy as np

from opfdist.grid.network import Network
from opfdist.models.blocks import add_variables
from opfdist.models.component import Component, Quantity
from opfdist.problem.rows import Term, pick


class Ties(Component):
    renewable = ()
    is_by_element = True
    quantities = (Quantity("p_tie", "", "MW"), Quantity("q_tie", "", "Mvar"))

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        nodes = np.arange(network.own_buses, len(network.buses))
        add_variables(block, f"{power}_tie", block.ties, network.buses.size[nodes])
        return [Term(pick(block.component(f"{power}_tie")), nodes)]


COMPONENT = Ties
