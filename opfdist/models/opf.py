"""The OPF of one cell, as a list of named parts. Everything is in per unit and radians."""

from collections.abc import Mapping, Sequence
from typing import Any

from opfdist.grid.network import Network
from opfdist.models.blocks import add_sets
from opfdist.models.component import Component
from opfdist.models.forms.base import Form


def add_opf(
    block: Any, network: Network, form: Form, components: Sequence[Component], linked: Mapping[str, Any]
) -> Any:
    """Add the variables and the constraints to a Pyomo block. Return what an hour of it adds to the objective."""
    add_sets(block, network)
    withdrawals = {
        power: [term for part in (form, *components) for term in part.add_powers(block, network, power)]
        for power in form.powers
    }
    form.add_power_flow(block, network, withdrawals)
    for component in components:
        component.add_rules(block, network, linked)
    return sum(component.penalty(block) for component in components)
