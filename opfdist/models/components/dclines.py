"""DC lines. `p_dcline` leaves the from bus, and that less the losses arrives. Q is injected at each end."""

from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.models.blocks import add_variables
from opfdist.models.component import Component, Excess, Quantity, Snapshot, State, outside
from opfdist.problem.rows import Term, numbers, pick
from opfdist.problem.units import bounded_size


class DcLines(Component):
    is_by_element = True
    quantities = (
        Quantity("p_dcline", "dcline", "MW", "P sent", limits=("p_min", "p_max"), end="from_bus"),
        Quantity(
            "q_dcline_from",
            "dcline",
            "Mvar",
            "Q at the sending end",
            limits=("q_from_min", "q_from_max"),
            end="from_bus",
        ),
        Quantity(
            "q_dcline_to", "dcline", "Mvar", "Q at the receiving end", limits=("q_to_min", "q_to_max"), end="to_bus"
        ),
    )

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        lines, sizes = network.dclines, network.sizes("dcline")
        if power == "p":
            add_variables(block, "p_dcline", block.dclines, sizes, lines.p_min, lines.p_max)
            sent = pick(block.p_dcline)
            received = numbers(1 - lines.loss_share) * sent - numbers(lines.loss)
            return [Term(sent, lines.from_bus), Term(-received, lines.to_bus)]
        add_variables(block, "q_dcline_from", block.dclines, sizes, lines.q_from_min, lines.q_from_max)
        add_variables(block, "q_dcline_to", block.dclines, sizes, lines.q_to_min, lines.q_to_max)
        return [Term(-pick(block.q_dcline_from), lines.from_bus), Term(-pick(block.q_dcline_to), lines.to_bus)]

    def injections(self, network: Network, state: State) -> list[tuple[Array, Array]]:
        ends = zip((network.dclines.from_bus, network.dclines.to_bus), dcline_flows(network, state), strict=True)
        return [(bus[bus >= 0], -power[bus >= 0]) for bus, power in ends]

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        lines, state = seen.network.dclines, seen.state
        if not len(lines):
            return {}
        found = {"p_dcline": outside(state.p_dcline, lines.p_min, lines.p_max)}
        if "q" in seen.powers:
            found["q_dcline_from"] = outside(state.q_dcline_from, lines.q_from_min, lines.q_from_max)
            found["q_dcline_to"] = outside(state.q_dcline_to, lines.q_to_min, lines.q_to_max)
        return {name: Excess(amount, bounded_size(seen.network.sizes("dcline"))) for name, amount in found.items()}


def dcline_flows(network: Network, state: State) -> Array:
    """Return the complex power into each DC line at its from end and at its to end."""
    lines = network.dclines
    received = state.p_dcline * (1 - lines.loss_share) - lines.loss
    return np.array([state.p_dcline - 1j * state.q_dcline_from, -received - 1j * state.q_dcline_to])


COMPONENT = DcLines
