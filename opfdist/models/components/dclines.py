"""DC lines: what they inject at each end, and what crosses a cut between regions.

`p_dcline` is the power into a line at its from bus, and is negative when the line runs backwards. In either direction

    received = (1 − loss_share)·sent − loss

So the power that the to bus gets is a concave function of `p_dcline`, with a kink where the flow turns. A line that can
run only one way stays on one side of the kink, and needs no further variable. A two-way line has a forward and a
backward part. The model lets both be positive, which wastes power; `cells.directions` rules that out afterwards.

Between regions, the from side holds all of this. The to side sees every line as one that runs forwards.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.grid import network as tables
from opfdist.grid.network import Network
from opfdist.models.blocks import add_variables, entries, index_set, set_bounds
from opfdist.models.component import (
    DEFINITION,
    Component,
    Excess,
    Limit,
    Quantity,
    Snapshot,
    State,
    constraint,
    outside,
)
from opfdist.problem.rows import Rows, Term, numbers, pick
from opfdist.problem.units import bounded_size, declare_units

FORWARD, BACKWARD = "p_dcline_forward", "p_dcline_backward"
_SHARE = "dcline_share"


class DcLines(Component):
    renewable = ()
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
        *(Quantity(name, "dcline", "MW", slack_weight=DEFINITION) for name in (FORWARD, BACKWARD)),
        constraint("dcline_split", "dcline", slack_weight=DEFINITION),
        # It repeats the limits on P. With their words and a lower price, it gives way with them in a diagnosis.
        constraint(_SHARE, "dcline", "MW", "P sent", slack_weight=0.1, limits=("p_min", "p_max")),
    )

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        lines, sizes = network.dclines, network.sizes("dcline")
        if power == "p":
            return _add_active_powers(block, lines, sizes)
        add_variables(block, "q_dcline_from", block.dclines, sizes, lines.q_from_min, lines.q_from_max)
        add_variables(block, "q_dcline_to", block.dclines, sizes, lines.q_to_min, lines.q_to_max)
        return [Term(-pick(block.q_dcline_from), lines.from_bus), Term(-pick(block.q_dcline_to), lines.to_bus)]

    def add_rules(self, block: Any, network: Network, linked: Mapping[str, Any]) -> None:
        """State p_dcline = turning point + forward − backward, and forward / its limit + backward / its limit ≤ 1.

        The second row leaves a line that is at one of its limits no room to run the other way too.
        """
        is_two_way = network.dclines.is_two_way
        if not is_two_way.any():
            return
        lines, sizes = network.dclines.take(is_two_way), network.sizes("dcline")[is_two_way]
        ids = lines.id.tolist()
        net = entries(block.p_dcline, ids) - entries(block.p_dcline_forward, ids)
        net += entries(block.p_dcline_backward, ids) - numbers(lines.turning_point)
        block.dcline_split = Rows(ids, Term(net, np.arange(len(ids))))

        is_limited = np.isfinite(_reach(lines).min(axis=0))
        if is_limited.any():
            ids, reach = lines.id[is_limited].tolist(), _reach(lines)[:, is_limited]
            smaller = reach.min(axis=0)  # the row is multiplied by it, to count as a power
            used = numbers(smaller / reach[0]) * entries(block.p_dcline_forward, ids)
            used += numbers(smaller / reach[1]) * entries(block.p_dcline_backward, ids)
            block.dcline_share = Rows(ids, Term(used, np.arange(len(ids))), lower=-np.inf, upper=smaller)
            declare_units(block.dcline_share, sizes[is_limited])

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

    def shown_limit(self, row: str, at: int, found: Limit, network: Network, state: State) -> Limit:
        """The share repeats the limit on P in the direction in use, and takes part of its price."""
        if row != _SHARE:
            return found
        lines, power = network.dclines, state.p_dcline[at]
        forward, backward = _reach(lines)[:, at]
        if power > lines.turning_point[at]:
            return Limit("p_max", "MW", power, lines.p_max[at], found.price * min(forward, backward) / forward)
        return Limit("p_min", "MW", power, lines.p_min[at], found.price * min(forward, backward) / backward)


def _add_active_powers(block: Any, lines: tables.DcLines, sizes: Array) -> list[Term]:
    add_variables(block, "p_dcline", block.dclines, sizes, lines.p_min, lines.p_max)
    sent = pick(block.p_dcline)
    extra = np.where(lines.is_backward, _backward_loss(lines), 0.0)
    received = numbers(1 - lines.loss_share + extra) * sent - numbers(lines.loss + extra * lines.turning_point)
    terms = [Term(sent, lines.from_bus), Term(-received, lines.to_bus)]
    if not lines.is_two_way.any():
        return terms
    both, sizes = lines.take(lines.is_two_way), sizes[lines.is_two_way]
    block.two_way_dclines = index_set(both.id)
    for name, reach in zip((FORWARD, BACKWARD), _reach(both), strict=True):
        add_variables(block, name, block.two_way_dclines, sizes, 0.0, start=np.where(reach < np.inf, reach / 2, sizes))
    return [*terms, Term(numbers(_backward_loss(both)) * pick(block.p_dcline_backward), both.to_bus)]


def _reach(lines: tables.DcLines) -> Array:
    """Return how far `p_dcline` may go from the turning point, forwards and backwards."""
    return np.array([lines.p_max - lines.turning_point, lines.turning_point - lines.p_min])


def _backward_loss(lines: tables.DcLines) -> Array:
    """Return how much less the to bus gets, for each unit of backward flow, than the forward formula would give it."""
    efficiency = 1 - lines.loss_share
    return 1 / efficiency - efficiency


def wasted_power(lines: tables.DcLines, state: State) -> Array:
    """Return what each line loses by running both ways at once. It is never negative, so no state can make energy."""
    needed = np.maximum(lines.turning_point - state.p_dcline, 0)
    return np.where(lines.is_two_way, _backward_loss(lines) * np.maximum(state.p_dcline_backward - needed, 0), 0.0)


def hold_directions(block: Any, ids: Array, directions: Array) -> None:
    """Let each of these two-way lines run only forwards (1), only backwards (−1) or either way (0)."""
    for line, direction in zip(ids.tolist(), directions, strict=True):
        set_bounds(block.p_dcline_forward[line], 0.0, 0.0 if direction < 0 else np.inf)
        set_bounds(block.p_dcline_backward[line], 0.0, 0.0 if direction > 0 else np.inf)


def dcline_flows(network: Network, state: State) -> Array:
    """Return the complex power into each DC line at its from end and at its to end."""
    received = _received(network.dclines, state)
    return np.array([state.p_dcline - 1j * state.q_dcline_from, -received - 1j * state.q_dcline_to])


def _received(lines: tables.DcLines, state: State) -> Array:
    return lines.received(state.p_dcline) - wasted_power(lines, state)


@dataclass(frozen=True)
class Crossing:
    """A region's ends of the DC lines that leave it. Each line has one coupling row, and one value in the check.

    The row holds the forward flow that would give the to bus the same power. For a line that runs forwards, that is
    `p_dcline` itself.
    """

    at: Array  # the lines' positions in the network's table
    is_from: Array  # whether the region has the from end

    def __len__(self) -> int:
        return len(self.at)

    def terms(self, block: Any, network: Network) -> list[Any]:
        """Return the region's term in each row. The two sides' terms add up to zero."""
        lines, terms = network.dclines.take(self.at), []
        factors = (_backward_loss(lines) / (1 - lines.loss_share)).tolist()
        for k, line in enumerate(lines.id.tolist()):
            term = (1 if self.is_from[k] else -1) * block.p_dcline[line]
            if lines.is_two_way[k]:
                term -= factors[k] * block.p_dcline_backward[line]
            elif lines.is_backward[k] and factors[k]:
                term -= factors[k] * (float(lines.turning_point[k]) - block.p_dcline[line])
            terms.append(term)
        return terms

    def send(self, network: Network, state: State) -> Array:
        """For the check: the from side sends the P at its end that explains what the to bus gets."""
        lines = network.dclines
        return np.where(self.is_from, lines.sent_for(_received(lines, state))[self.at], 0.0)

    def receive(self, values: Array, state: State) -> None:
        state.p_dcline[self.at[~self.is_from]] = values[~self.is_from]

    def own_flows(self, flows: Array) -> Array:
        """Of the `dcline_flows` by end, cell and line, return those at the region's ends, by line and cell."""
        return flows[np.where(self.is_from, 0, 1), :, self.at]

    def set_far_flows(self, flows: Array, far: Array) -> None:
        """Complete the flows with the other sides' `own_flows`."""
        flows[np.where(self.is_from, 1, 0), :, self.at] = far


def start_values(lines: tables.DcLines, value: Callable[[str, Array], Array]) -> tuple[Array, Array]:
    """Return `p_dcline` for the from side of a cut and for its to side. `value` reads an earlier point, or gives NaN.

    If that point was cut too, its `p_dcline` may be the to side's, so a two-way line's parts count first.
    """
    by_parts = lines.turning_point + value(FORWARD, lines.id) - value(BACKWARD, lines.id)
    power = np.where(np.isnan(by_parts), value("p_dcline", lines.id), by_parts)
    return power, (lines.received(power) + lines.loss) / (1 - lines.loss_share)


def row_prices(lines: tables.DcLines, bus_prices: Array) -> Array:
    """Return the price of each line's coupling row at an optimum."""
    return (lines.loss_share - 1) * bus_prices[lines.to_bus]


COMPONENT = DcLines
