"""The DC power flow: flow = (va_from − va_to − shift) / (x·tap), with no losses and shunt conductance as load."""

from typing import Any

import numpy as np

from opfdist.grid.network import Network
from opfdist.models.elements import active_withdrawals, angle_limited, limit
from opfdist.problem.rows import Rows, Sums, Term, numbers, pick
from opfdist.problem.units import declare_units


def add_power_flow(block: Any, network: Network) -> None:
    """Balance P at each node, and limit each branch's flow and angle difference."""
    branches, every = network.branches, np.arange(len(network.branches))
    difference = pick(block.va, branches.from_bus) - pick(block.va, branches.to_bus)
    flow = (difference - numbers(branches.shift)) * numbers(1 / (branches.z_from.imag * branches.tap))
    block.p_from = Sums(block.branches, Term(flow, every))
    block.p_to = Sums(block.branches, Term(-flow, every))
    block.p_balance = Rows(
        block.nodes,
        Term(flow, branches.from_bus),
        Term(-flow, branches.to_bus),
        Term(numbers(network.buses.shunt.real), np.arange(len(network.buses))),
        *active_withdrawals(block, network),
    )
    declare_units(block.p_balance, network.buses.size)
    rate = np.minimum(branches.rate_from, branches.rate_to)
    block.flow_limit = limit(network, np.isfinite(rate), flow * numbers(1 / rate), -1.0, 1.0)

    whole, half = angle_limited(network)
    block.angle_limit = limit(network, whole, difference, branches.angle_min, branches.angle_max)
    across_tie = 2 * difference - numbers(branches.shift)
    block.tie_angle_limit = limit(network, half, across_tie, branches.angle_min, branches.angle_max)
