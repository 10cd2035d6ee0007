"""The OPF of one region in one period, as a list of named parts. Everything is in per unit and radians."""

from typing import Any

from opfdist.grid.network import Network
from opfdist.models import ac, costs, dc, elements


def add_opf(block: Any, network: Network, model: str) -> None:
    """Add the variables, the constraints and the hourly `cost` expression to a Pyomo block."""
    elements.add_sets(block, network)
    elements.add_active_variables(block, network)
    if model == "ac":
        elements.add_reactive_variables(block, network)
        elements.add_generator_curves(block, network)
        ac.add_power_flow(block, network)
    else:
        dc.add_power_flow(block, network)
    costs.add_cost(block, network, reactive=model == "ac")
