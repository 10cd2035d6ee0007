"""The AC power flow in polar form. Branch flows are expressions, so the voltages are the only network variables."""

from typing import Any

import numpy as np
from pyomo.core import atan, cos, sin, sqrt

from opfdist.arrays import Array
from opfdist.grid.network import Network
from opfdist.models.elements import active_withdrawals, angle_limited, limit, reactive_withdrawals
from opfdist.problem.rows import Rows, Sums, Term, numbers, pick
from opfdist.problem.units import declare_units


def add_power_flow(block: Any, network: Network) -> None:
    """Balance P and Q at each node, and limit each branch's flows and angle difference."""
    branches, shunt = network.branches, network.buses.shunt
    vm_from, vm_to = pick(block.vm, branches.from_bus), pick(block.vm, branches.to_bus)
    va_from, va_to = pick(block.va, branches.from_bus), pick(block.va, branches.to_bus)
    vm_inner = vm_from * numbers(1 / branches.tap)  # behind the ideal transformer
    angle = va_from - va_to - numbers(branches.shift)
    along, across = vm_inner * vm_to * cos(angle), vm_inner * vm_to * sin(angle)
    p_from, q_from = _flow(vm_inner, along, across, branches.z_from, branches.shunt_from)
    p_to, q_to = _flow(vm_to, along, -across, branches.z_to, branches.shunt_to)
    for name, flow in {"p_from": p_from, "q_from": q_from, "p_to": p_to, "q_to": q_to}.items():
        block.add_component(name, Sums(block.branches, Term(flow, np.arange(len(branches)))))

    shunted = np.flatnonzero(shunt)
    vm = pick(block.vm, shunted)
    block.p_balance = Rows(
        block.nodes,
        Term(p_from, branches.from_bus),
        Term(p_to, branches.to_bus),
        Term(numbers(shunt.real[shunted]) * vm**2, shunted),
        *active_withdrawals(block, network),
    )
    block.q_balance = Rows(
        block.nodes,
        Term(q_from, branches.from_bus),
        Term(q_to, branches.to_bus),
        Term(numbers(-shunt.imag[shunted]) * vm**2, shunted),
        *reactive_withdrawals(block, network),
    )
    declare_units(block.p_balance, network.buses.size)
    declare_units(block.q_balance, network.buses.size)
    block.flow_limit_from = _flow_limit(network, p_from, q_from, vm_from, branches.rate_from)
    block.flow_limit_to = _flow_limit(network, p_to, q_to, vm_to, branches.rate_to)
    _add_angle_limits(block, network)


def _flow(vm: Any, along: Any, across: Any, impedance: Array, shunt: Array) -> tuple[Any, Any]:
    """P and Q into a π section at one end: S = ȳ·(|V|² − V·W̄) + ȳ_shunt·|V|², where V·W̄ = along + j·across."""
    g, b = numbers((1 / impedance).real), numbers((1 / impedance).imag)
    drop = vm**2 - along
    p = g * drop - b * across + numbers(shunt.real) * vm**2
    q = -(b * drop + g * across + numbers(shunt.imag) * vm**2)
    return p, q


def _flow_limit(network: Network, p: Any, q: Any, vm: Any, rate: Array) -> Rows:
    """|S|² / rate² ≤ 1, or ≤ vm² where the rate bounds the current."""
    rated, current = np.isfinite(rate), network.branches.limits_current
    loading = (p**2 + q**2) * numbers(1 / rate**2)
    if current.any():
        loading -= numbers(current) * (vm**2 - 1)
    return limit(network, rated, loading, -np.inf, 1.0)


def _add_angle_limits(block: Any, network: Network) -> None:
    """The half of a tie at its from bus knows the far voltage: V_to = 2·V_node − V_from / (tap·e^{j·shift})."""
    branches = network.branches
    whole, half = angle_limited(network)
    difference = pick(block.va, branches.from_bus) - pick(block.va, branches.to_bus)
    block.angle_limit = limit(network, whole, difference, branches.angle_min, branches.angle_max)

    ties = branches.take(half)
    angle = pick(block.va, ties.from_bus) - pick(block.va, ties.to_bus) - numbers(ties.shift)
    vm_node = pick(block.vm, ties.to_bus)
    x = 2 * vm_node * cos(angle) - pick(block.vm, ties.from_bus) * numbers(1 / ties.tap)
    y = 2 * vm_node * sin(angle)
    difference = numbers(ties.shift) + 2 * atan(y / (sqrt(x**2 + y**2) + x))  # atan2(y, x), smooth up to ±180°
    term = Term(difference, np.arange(len(ties)))
    block.tie_angle_limit = Rows(ties.id.tolist(), term, lower=ties.angle_min, upper=ties.angle_max)
    declare_units(block.tie_angle_limit, np.ones(len(ties)))
