"""The second-order cone relaxation of the AC power flow, in w = |V|² and wr + j·wi = W = V_from·conj(V_to).

A node in the middle of a tie would weaken it. So the from side holds the tie's whole series impedance, and its
auxiliary node is a copy of the far bus. The sides agree on that bus's w and on the power that arrives there, which is
the same as agreeing on w, wr and wi, but better scaled.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.grid.network import Branches, Network
from opfdist.models.blocks import add_variables, auxiliary_node, limit, rows_of
from opfdist.models.component import DEFINITION, Excess, Limit, Quantity, Snapshot, State, constraint, outside
from opfdist.models.forms import soc_pairs
from opfdist.models.forms.ac import Ac
from opfdist.models.forms.base import Middles, flow_excess
from opfdist.partition.cut import with_whole_ties
from opfdist.problem.cones import Cones
from opfdist.problem.rows import Rows, Sums, Term, numbers, pick
from opfdist.problem.units import bounded_size, declare_units
from opfdist.words import listed

_SIDES = {"angle_min": -1, "angle_max": 1}
_CUTS = ("upper_cut", "lower_cut")


class Soc(Ac):
    name, tie_rows, is_relaxed = "soc", ("w", "p_tie", "q_tie"), True
    is_by_element = False  # a pair of buses may reach into another region, and so be shared
    quantities = (
        *Ac.quantities,
        Quantity("w", "bus", "pu²", "squared voltage", 5.0, limits=("vm_min", "vm_max"), absent=1.0),
        *(Quantity(name, "branch", "pu²", "product of the voltages", end="from_bus") for name in ("wr", "wi")),
        *(constraint(name, "branch", slack_weight=DEFINITION) for name in ("cone", "same_wr", "same_wi")),
        *(constraint(name, "branch", "degrees", "excess angle", 2.0, limits=(name, name)) for name in _SIDES),
        *(constraint(name, "branch", "pu²", "cut from the voltage and angle limits") for name in _CUTS),
    )

    def add_powers(self, block: Any, network: Network, power: str) -> list[Term]:
        if power == "q":
            return []
        buses, branches, (lower, upper) = network.buses, network.branches, soc_pairs.voltage_limits(network)
        is_copy = np.arange(len(buses)) >= network.own_buses  # its owner holds the limits
        start = _start(network)
        add_variables(block, "w", block.nodes, buses.size, ~is_copy * lower**2, (upper * (1 + is_copy)) ** 2, start)
        declare_units(block.w, buses.size, unit=1.0)
        ratio, sizes = soc_pairs.ratios(network), _sizes(network)
        product = np.sqrt(start[branches.from_bus] * start[branches.to_bus]) * ratio / np.abs(ratio)
        for name, axis, value in (("wr", 0.0, product.real), ("wi", np.pi / 2, product.imag)):
            lower, upper = soc_pairs.box(network, axis)
            is_free = _is_to_half(network)
            lower, upper = np.where(is_free, -np.inf, lower), np.where(is_free, np.inf, upper)
            add_variables(block, name, block.branches, sizes, lower, upper, value)
            declare_units(block.component(name), sizes, unit=1.0)
        return []

    def add_power_flow(self, block: Any, network: Network, withdrawals: Mapping[str, list[Term]]) -> None:
        network = with_whole_ties(network)
        branches, ratio, is_to_half = network.branches, soc_pairs.ratios(network), _is_to_half(network)
        wr, wi, w_to = pick(block.wr), pick(block.wi), pick(block.w, branches.to_bus)
        w_from = pick(block.w, np.where(is_to_half, branches.to_bus, branches.from_bus))
        inner = w_from * numbers(np.where(is_to_half, 1.0, 1 / np.abs(ratio) ** 2))  # behind the transformer
        along, across = _times(1 / ratio, wr, wi)
        # The to side's half has no series impedance: what leaves its to end arrives at the node.
        sign = np.where(is_to_half, -1, 1)
        p_from, q_from = _flow(inner, along, across * numbers(sign), sign * branches.z_from, branches.shunt_from)
        p_to, q_to = _flow(w_to, along, -across, branches.z_to, branches.shunt_to)
        for name, flow in {"p_from": p_from, "q_from": q_from, "p_to": p_to, "q_to": q_to}.items():
            block.add_component(name, Sums(block.branches, Term(flow, np.arange(len(branches)))))
        block.w_tie = Sums(block.ties, Term(w_to, rows_of(network.is_half)))

        shunted = np.flatnonzero(network.buses.shunt)
        drawn = network.buses.shunt[shunted].conj()
        for power, near, far, shunt in (("p", p_from, p_to, drawn.real), ("q", q_from, q_to, drawn.imag)):
            flows = Term(near, branches.from_bus), Term(far, branches.to_bus)
            shunts = Term(numbers(shunt) * pick(block.w, shunted), shunted)
            block.add_component(f"{power}_balance", balance := Rows(block.nodes, *flows, shunts, *withdrawals[power]))
            declare_units(balance, network.buses.size)
        block.flow_limit_from = _flow_limit(block, network, p_from, q_from, w_from, branches.rate_from)
        block.flow_limit_to = _flow_limit(block, network, p_to, q_to, w_to, branches.rate_to)

        pairs = soc_pairs.pairs_of(network)
        # |W|² ≤ w_from·w_to, restated as |S|² ≤ w_from·|I|² for the series impedance, where nothing cancels.
        gain, coned = _cone_gain(branches, _sizes(network)), pairs.is_first & pairs.is_held
        sides = inner, numbers(gain**2) * (inner + w_to - 2 * along)
        parts = numbers(gain) * (inner - along), numbers(gain) * across
        block.cone = Cones(branches.id[coned].tolist(), rows_of(coned), sides, parts)
        declare_units(block.cone, np.ones(coned.sum()))
        follows, admittance = ~pairs.is_first & pairs.is_held, 1 / np.abs(branches.z_from)
        for name, product, way in (("wr", wr, 1), ("wi", wi, pairs.way)):
            apart = product - numbers(way * np.ones(len(branches))) * pick(block.component(name), pairs.first)
            block.add_component(f"same_{name}", same := limit(network, follows, numbers(admittance) * apart, 0.0, 0.0))
            declare_units(same, _sizes(network)[follows])
        _add_angle_limits(block, network, pairs, wr, wi, w_from, w_to)

    def tie_terms(self, block: Any, tie: int, is_from: bool) -> list[Any]:
        sign = 1 if is_from else -1
        shared = [sign * block.component(name)[tie] for name in self.shared]
        w = block.w[auxiliary_node(tie)] if is_from else -block.w_tie[tie]
        return [w, block.p_tie[tie], block.q_tie[tie], *shared]

    def complete(self, network: Network, state: State) -> None:
        state.vm = np.sqrt(np.maximum(state.w, 0.0))
        if not len(network.ties):
            state.va = soc_pairs.recovered_angles(network, state.wr + 1j * state.wi)

    def terminals(self, network: Network, state: State, ties: Array, is_from: Array) -> Array:
        """The from side gives W, and the to side its w."""
        w = state.w[network.branches.to_bus[ties]]
        return np.column_stack([np.where(is_from, state.wr[ties], w), state.wi[ties] * is_from])

    def take_terminals(self, network: Network, state: State, far: Array) -> None:
        is_from, nodes = network.ties.is_from, np.arange(network.own_buses, len(network.buses))
        state.w[nodes[is_from]] = far[is_from, 0]
        state.wr[_is_to_half(network)], state.wi[_is_to_half(network)] = far[~is_from, :2].T
        self.complete(network, state)

    def branch_flows(self, network: Network, state: State) -> Array:
        branches, ratio = network.branches, soc_pairs.ratios(network)
        inner, far = state.w[branches.from_bus] / np.abs(ratio) ** 2, state.w[branches.to_bus]
        product = (state.wr + 1j * state.wi) / ratio
        into_from = (inner - product) / branches.z_from.conj() + inner * branches.shunt_from.conj()
        into_to = (far - product.conj()) / branches.z_to.conj() + far * branches.shunt_to.conj()
        return np.array([np.where(_is_to_half(network), -into_to, into_from), into_to])

    def excesses(self, seen: Snapshot) -> dict[str, Excess]:
        """What W lacks counts as the power that this drives through its branch."""
        network, state = seen.network, seen.state
        branches, product, pairs = network.branches, state.wr + 1j * state.wi, soc_pairs.pairs_of(network)
        admittance = 1 / np.abs(branches.z_from)
        size = bounded_size(np.maximum(seen.through[branches.from_bus], _sizes(network)))
        beyond = np.abs(product) - state.vm[branches.from_bus] * state.vm[branches.to_bus]
        apart = np.abs(product - np.where(pairs.way > 0, product[pairs.first], product[pairs.first].conj()))
        sectors = soc_pairs.sectors_of(network)
        turned = np.abs(np.angle(product * np.exp(-1j * sectors.middle))) - sectors.reach
        own_buses = slice(seen.own_buses)
        return {
            "cone": Excess(np.where(pairs.is_first & pairs.is_held, admittance * beyond, 0.0), size),
            "pair": Excess(admittance * apart, size),
            "flow": flow_excess(seen),
            "angle": Excess(np.where(sectors.is_convex, turned, -np.inf)),
            "vm": Excess(outside(state.vm, network.buses.vm_min, network.buses.vm_max)[own_buses]),
        }

    def shown_limit(self, row: str, at: int, found: Limit, network: Network, state: State) -> Limit:
        if row == "w":
            value, bound = np.sqrt(np.abs([found.value, found.bound]))
            return Limit(found.name, "pu", value, bound, 2 * bound * found.price)
        if row in _SIDES:
            bound, length = getattr(network.branches, row)[at], np.hypot(state.wr[at], state.wi[at])
            return Limit(found.name, found.unit, bound + found.value / length, bound, length * found.price)
        return super().shown_limit(row, at, found, network, state)

    def lift(self, network: Network, state: State, known: Callable[[str, Array], Array]) -> dict[str, Array]:
        branches, voltage = network.branches, state.vm * np.exp(1j * state.va)
        product = voltage[branches.from_bus] * voltage[branches.to_bus].conj()
        lifted = {"w": state.vm**2, "wr": product.real, "wi": product.imag}
        for name, values in lifted.items():
            given = known(name, network.buses.id if name == "w" else branches.id)
            lifted[name] = np.where(np.isnan(given), values, given)
        return lifted

    def middles(self, ties: Branches, state: State, duals: Mapping[str, Array]) -> Middles:
        """The node takes after the far bus. The price of its w leaves out the cuts, which seldom bind."""
        w, product = state.w[ties.to_bus], (state.wr + 1j * state.wi) / (ties.tap * np.exp(1j * ties.shift))
        series = w - product.conj()
        power = series / ties.z_to.conj() + w * ties.shunt_to.conj()
        at_bus = (state.lam_p + 1j * state.lam_q)[ties.to_bus] + 2 * duals["flow_limit_to"] / ties.rate_to**2 * power
        price = at_bus * ties.z_from / ties.z_to
        gain = _cone_gain(ties, np.minimum(state.size[ties.from_bus], state.size[ties.to_bus]))
        w_price = duals["cone"] * gain**2 - (price / ties.z_from).real
        return Middles({"w": w}, -series / ties.z_from.conj(), price, {"w": w_price})


def _is_to_half(network: Network) -> Array:
    return network.branches.from_bus >= network.own_buses


def _sizes(network: Network) -> Array:
    return np.minimum(network.buses.size[network.branches.from_bus], network.buses.size[network.branches.to_bus])


def _start(network: Network) -> Array:
    """An auxiliary node starts at the far bus's voltage, which it has the mean of."""
    vm, branches = network.buses.vm_start.copy(), network.branches.take(network.is_half)
    near = np.where(network.ties.is_from, vm[branches.from_bus] / branches.tap, vm[branches.to_bus])
    far = 2 * vm[network.own_buses :] - near
    vm[network.own_buses :] = far * np.where(network.ties.is_from, 1.0, np.abs(network.ties.ratio))
    return vm**2


def _cone_gain(branches: Branches, sizes: Array) -> Array:
    """With this factor, a cone's row is the apparent power that the branch wastes, as a share of its size."""
    return 1 / np.sqrt(np.abs(branches.z_from) * sizes)


def _times(factor: Array, real: Any, imaginary: Any) -> tuple[Any, Any]:
    a, b = numbers(factor.real), numbers(factor.imag)
    return a * real - b * imaginary, a * imaginary + b * real


def _flow(w: Any, along: Any, across: Any, impedance: Array, shunt: Array) -> tuple[Any, Any]:
    """P and Q into a π section at one end: S = ȳ·(w − along − j·across) + ȳ_shunt·w."""
    p, q = _times(1 / impedance.conj(), w - along, -across)
    return p + numbers(shunt.real) * w, q - numbers(shunt.imag) * w


def _flow_limit(block: Any, network: Network, p: Any, q: Any, w: Any, rate: Array) -> Cones:
    """|S|² / rate² ≤ 1, or ≤ w where the rate bounds the current. Any `overload` adds to the rate."""
    rated, current = np.isfinite(rate), network.branches.limits_current
    room = numbers(np.ones(len(rate)))
    if block.component("overload") is not None:
        if (rated & current).any():
            names = listed(network.branches.id[rated & current])
            raise InputError(f"The SOC relaxation cannot carry overload_cost on the current limit of branch {names}.")
        room = room + pick(block.overload) * numbers(1 / rate)
    sides = room, room + numbers(current) * (w - 1) if current.any() else room
    parts = p * numbers(1 / rate), q * numbers(1 / rate)
    rows = Cones(network.branches.id[rated].tolist(), rows_of(rated), sides, parts, is_share=True)
    declare_units(rows, np.ones(rated.sum()))
    return rows


def _add_angle_limits(
    block: Any, network: Network, pairs: soc_pairs.Pairs, wr: Any, wi: Any, w_from: Any, w_to: Any
) -> None:
    """Keep W in its sector, and cut off what the voltage limits then rule out. A pair states the same limits once."""
    sectors = soc_pairs.sectors_of(network)
    is_same = (sectors.reach == sectors.reach[pairs.first]) & (
        pairs.way * sectors.middle == sectors.middle[pairs.first]
    )
    chosen = sectors.is_convex & (pairs.is_first | ~is_same)
    for name, side in _SIDES.items():
        _, beyond = _times(np.exp(-1j * (sectors.middle + side * sectors.reach)), wr, wi)
        bounds = (-np.inf, 0.0) if side > 0 else (0.0, np.inf)
        block.add_component(name, limit(network, chosen, beyond, *bounds))
    along, _ = _times(np.exp(-1j * sectors.middle), wr, wi)
    for name, (a, b, c) in zip(_CUTS, soc_pairs.lifted_cuts(network), strict=True):
        is_known = np.isfinite(a + b + c)
        body = along - numbers(np.where(is_known, a, 0.0)) * w_from - numbers(np.where(is_known, b, 0.0)) * w_to
        block.add_component(name, limit(network, chosen & is_known, body, c, np.inf))


FORM = Soc()
