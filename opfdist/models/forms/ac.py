"""The AC power flow in polar form. Branch flows are expressions, so the voltages are the only network variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import atan, cos, sin, sqrt

from opfdist.arrays import Array
from opfdist.grid.network import Branches, Network
from opfdist.models.blocks import angle_limited, limit
from opfdist.models.component import State, constraint
from opfdist.models.couplers import Couplers
from opfdist.models.forms.base import LOADING, RATING, Form, Middles, RatedEnd, bought_share
from opfdist.models.regulation import Regulation, take_regulation
from opfdist.problem.rows import Rows, Sums, Term, numbers, pick
from opfdist.problem.units import declare_units


class Ac(Form):
    name, powers = "ac", ("p", "q")
    is_by_element = True
    tie_rows: tuple[str, ...] = ("va", "p_tie", "vm", "q_tie")
    # A rating has two rows, each on the square of the loading.
    quantities = (
        *Form.quantities,
        *(constraint(f"flow_limit_{end}", "branch", LOADING, "flow", 0.25, limits=RATING) for end in ("from", "to")),
    )

    def add_power_flow(self, block: Any, network: Network, withdrawals: Mapping[str, list[Term]]) -> None:
        branches, shunt = network.branches, network.buses.shunt
        vm_from, vm_to = pick(block.vm, branches.from_bus), pick(block.vm, branches.to_bus)
        va_from, va_to = pick(block.va, branches.from_bus), pick(block.va, branches.to_bus)
        regulation = take_regulation(block)
        gain_from, gain_to = regulation.gains()
        vm_inner, vm_far = vm_from * numbers(1 / branches.tap) * gain_from, vm_to * gain_to  # behind the transformers
        couplers = Couplers(network, regulation.is_regulated())
        angle = couplers.across(block, "va", va_from - va_to - numbers(branches.shift) - regulation.turn())
        along, across = vm_inner * vm_far * cos(angle), vm_inner * vm_far * sin(angle)
        drop_from, drop_to = vm_inner**2 - along, vm_far**2 - along
        if couplers.are_present:  # the same, without a difference of nearly equal numbers
            fall, bend = couplers.across(block, "vm", vm_inner - vm_far), 2 * vm_inner * vm_far * sin(angle / 2) ** 2
            drop_from, drop_to = bend + vm_inner * fall, bend - vm_far * fall
        y_from, y_to = (_admittance(z, regulation.stretches()) for z in (branches.z_from, branches.z_to))
        p_from, q_from = _flow(vm_inner, drop_from, across, y_from, branches.shunt_from)
        p_to, q_to = _flow(vm_far, drop_to, -across, y_to, branches.shunt_to)
        for name, flow in {"p_from": p_from, "q_from": q_from, "p_to": p_to, "q_to": q_to}.items():
            block.add_component(name, Sums(block.branches, Term(flow, np.arange(len(branches)))))

        shunted = np.flatnonzero(shunt)
        vm = pick(block.vm, shunted)
        block.p_balance = Rows(
            block.nodes,
            Term(p_from, branches.from_bus),
            Term(p_to, branches.to_bus),
            Term(numbers(shunt.real[shunted]) * vm**2, shunted),
            *regulation.shunts("p"),
            *withdrawals["p"],
        )
        block.q_balance = Rows(
            block.nodes,
            Term(q_from, branches.from_bus),
            Term(q_to, branches.to_bus),
            Term(numbers(-shunt.imag[shunted]) * vm**2, shunted),
            *regulation.shunts("q"),
            *withdrawals["q"],
        )
        declare_units(block.p_balance, network.buses.size)
        declare_units(block.q_balance, network.buses.size)
        block.flow_limit_from = _flow_limit(block, network, p_from, q_from, vm_from, branches.rate_from)
        block.flow_limit_to = _flow_limit(block, network, p_to, q_to, vm_to, branches.rate_to)
        _add_angle_limits(block, network, regulation)

    def branch_flows(self, network: Network, state: State) -> Array:
        """From complex currents, so that the check shares no equation with the model."""
        branches, voltage = network.branches, state.vm * np.exp(1j * state.va)
        inner, far = voltage[branches.from_bus] / (branches.tap * np.exp(1j * branches.shift)), voltage[branches.to_bus]
        current_from = (inner - far) / branches.z_from + branches.shunt_from * inner
        current_to = (far - inner) / branches.z_to + branches.shunt_to * far
        return np.array([inner * current_from.conj(), far * current_to.conj()])

    def rated_end(self, network: Network, at: int, state: State, row: str, value: float) -> RatedEnd:
        end = row.removeprefix("flow_limit_")
        bus, rate = (getattr(network.branches, name)[at] for name in (f"{end}_bus", f"rate_{end}"))
        room = state.vm[bus] ** 2 if network.branches.limits_current[at] else 1.0
        raised = 1 + bought_share(state, at, rate)
        loading = np.sqrt(raised * (value - 1) / room + raised**2)
        return RatedEnd(int(bus), float(rate), float(loading), float(2 * room * loading / raised))

    def middles(self, ties: Branches, state: State, duals: Mapping[str, Array]) -> Middles:
        """The node lies at the mean of its tie's voltages, and its multipliers follow from stationarity there.

        With W the node's voltage, each term of the Lagrangian changes by Re(conj(slope)·dW).
        """
        voltage, prices = state.vm * np.exp(1j * state.va), state.lam_p + 1j * state.lam_q
        near, far = voltage[ties.from_bus] / (ties.tap * np.exp(1j * ties.shift)), voltage[ties.to_bus]
        middle, current = (near + far) / 2, (near - far) / ties.z_from

        def end_slope(end: str, own: Array, other: Array) -> Array:
            """The power into the tie at a real end is priced by that bus's balance and by the flow limit."""
            impedance, shunt, rate = (getattr(ties, f"{name}_{end}") for name in ("z", "shunt", "rate"))
            power = own * np.conj((own - other) / impedance + shunt * own)
            price = prices[getattr(ties, f"{end}_bus")] + 2 * duals[f"flow_limit_{end}"] / rate**2 * power
            return -2 * own * np.conj(price / impedance)

        from_side = end_slope("from", near, far) + np.conj(2j * duals["angle_limit"] / far)
        own_slope = -(from_side + end_slope("to", far, near)) / 2  # the two sides' slopes cancel
        price = np.conj(own_slope / (2 * middle)) * ties.z_from
        slope = np.conj(from_side + own_slope - price * current) * middle
        node = {"vm": np.abs(middle), "va": state.va[ties.to_bus] + np.angle(middle / far)}
        return Middles(node, middle * np.conj(current), price, {"vm": -slope.real / np.abs(middle), "va": slope.imag})


def _admittance(impedance: Array, stretches: tuple[Any, Any] | None) -> tuple[Any, Any]:
    """Return the series conductance and susceptance, with any factors on the resistance and the reactance."""
    if stretches is None:
        return numbers((1 / impedance).real), numbers((1 / impedance).imag)
    size = np.abs(impedance)
    r, x = numbers(impedance.real / size) * stretches[0], numbers(impedance.imag / size) * stretches[1]
    scale = numbers(1 / size) / (r**2 + x**2)
    return r * scale, -x * scale


def _flow(vm: Any, drop: Any, across: Any, admittance: tuple[Any, Any], shunt: Array) -> tuple[Any, Any]:
    """P and Q into a π section at one end: S = ȳ·(|V|² − V·W̄) + ȳ_shunt·|V|², where the bracket is drop − j·across."""
    g, b = admittance
    p = g * drop - b * across + numbers(shunt.real) * vm**2
    q = -(b * drop + g * across + numbers(shunt.imag) * vm**2)
    return p, q


def _flow_limit(block: Any, network: Network, p: Any, q: Any, vm: Any, rate: Array) -> Rows:
    """|S|² / rate² ≤ 1, or ≤ vm² where the rate bounds the current.

    An `overload` multiplies the rate by 1 + share. The row is divided by that, which makes it convex in S and the
    share. With (1 + share)² on its right, Newton steps on a small rating run off to huge overloads.
    """
    rated, current = np.isfinite(rate), network.branches.limits_current
    if not rated.any():
        return Rows([])
    loading = (p**2 + q**2) * numbers(1 / rate**2)
    further = numbers(current) * (vm**2 - 1) if current.any() else 0
    if block.component("overload") is not None:
        share = pick(block.overload) * numbers(1 / rate)
        loading = loading / (1 + share) - share * (1 + further)
    loading -= further
    return limit(network, rated, loading, -np.inf, 1.0)


def _add_angle_limits(block: Any, network: Network, regulation: Regulation) -> None:
    """The half of a tie at its from bus knows the far voltage: V_to = 2·V_node − V_from / (tap·e^{j·shift})."""
    branches = network.branches
    whole, half = angle_limited(network)
    difference = pick(block.va, branches.from_bus) - pick(block.va, branches.to_bus)
    block.angle_limit = limit(network, whole, difference, branches.angle_min, branches.angle_max)

    if not half.any():
        block.tie_angle_limit = Rows([])
        return
    ties = branches.take(half)
    shift = numbers(ties.shift) + regulation.turn(half)
    angle = pick(block.va, ties.from_bus) - pick(block.va, ties.to_bus) - shift
    vm_node = pick(block.vm, ties.to_bus)
    x = 2 * vm_node * cos(angle) - pick(block.vm, ties.from_bus) * numbers(1 / ties.tap) * regulation.gains(half)[0]
    y = 2 * vm_node * sin(angle)
    difference = shift + 2 * atan(y / (sqrt(x**2 + y**2) + x))  # atan2(y, x), smooth up to ±180°
    term = Term(difference, np.arange(len(ties)))
    block.tie_angle_limit = Rows(ties.id.tolist(), term, lower=ties.angle_min, upper=ties.angle_max)
    declare_units(block.tie_angle_limit, np.ones(len(ties)))


FORM = Ac()
