"""Divides a point of the whole grid among regions, with the values and multipliers that a cut adds.

At an optimum of the uncut grid, the result is an optimum of the cut problem. Each auxiliary node lies at the mean of
its tie's voltages. Its own multipliers, and the coupling prices λ, follow from stationarity in the node's variables.
"""

from dataclasses import dataclass

import numpy as np

from opfdist.api.starts.point import Point
from opfdist.arrays import Array
from opfdist.grid.network import Branches, Network
from opfdist.models.elements import auxiliary_node
from opfdist.models.region import TIE_ROWS
from opfdist.partition.cut import Cut, Region


@dataclass(frozen=True)
class _Buses:
    vm: Array
    va: Array
    price: Array  # complex: that of P, plus j times that of Q


@dataclass(frozen=True)
class _Middles:
    """The auxiliary nodes, one for each tie."""

    vm: Array
    va: Array
    export: Array  # complex, out of the from side
    price: Array  # complex
    vm_price: Array  # λ of the row that makes the two copies of vm equal
    va_price: Array


def across_cut(network: Network, cut: Cut, model: str, point: Point) -> tuple[list[Point], Array]:
    """Return each region's share of the point, and λ."""
    buses, ties = _buses(network, point), network.branches.take(cut.ties)
    middles = (_ac_middles if model == "ac" else _dc_middles)(ties, buses, point)
    ids = network.buses.id.tolist()
    voltages = {name: dict(zip(ids, vars(buses)[name].tolist(), strict=True)) for name in TIE_ROWS[model][::2]}
    known = {name: entries for name, entries in point.variables.items() if name != "vm"}
    point = Point(known | voltages, point.bound_duals, point.duals)

    rows = {"va": middles.va_price, "vm": middles.vm_price, "p_tie": -middles.price.real, "q_tie": -middles.price.imag}
    lines = network.dclines.take(cut.dclines)
    prices = np.column_stack([rows[name] for name in TIE_ROWS[model]]).ravel()
    prices = np.append(prices, (lines.loss_share - 1) * buses.price.real[lines.to_bus])
    return [_share(region, model, point, middles) for region in cut.regions], prices


def _buses(network: Network, point: Point) -> _Buses:
    """A bus that the point lacks takes after a neighbour, or else stays at the flat start."""
    buses, branches = network.buses, network.branches
    vm, va = point.value("vm", buses.id), point.value("va", buses.id)
    price = point.dual("p_balance", buses.id) + 1j * point.dual("q_balance", buses.id)
    near, far = np.append(branches.from_bus, branches.to_bus), np.append(branches.to_bus, branches.from_bus)
    while (edge := np.isfinite(va[near]) & np.isnan(va[far])).any():
        old, new = near[edge], far[edge]
        va[new], price[new] = va[old] + buses.va_start[new] - buses.va_start[old], price[old]
        vm[new] = vm[old] * buses.vm_start[new] / buses.vm_start[old]
    return _Buses(np.where(np.isnan(vm), buses.vm_start, vm), np.where(np.isnan(va), buses.va_start, va), price)


def _ac_middles(ties: Branches, buses: _Buses, point: Point) -> _Middles:
    """With W the node's voltage, each term of the Lagrangian changes by Re(conj(slope)·dW)."""
    voltage = buses.vm * np.exp(1j * buses.va)
    near, far = voltage[ties.from_bus] / (ties.tap * np.exp(1j * ties.shift)), voltage[ties.to_bus]
    middle, current = (near + far) / 2, (near - far) / ties.z_from

    def end_slope(end: str, own: Array, other: Array) -> Array:
        """The power into the tie at a real end is priced by that bus's balance and by the flow limit."""
        impedance, shunt, rate = (vars(ties)[f"{name}_{end}"] for name in ("z", "shunt", "rate"))
        power = own * np.conj((own - other) / impedance + shunt * own)
        limit = point.dual(f"flow_limit_{end}", ties.id) / rate**2
        price = buses.price[vars(ties)[f"{end}_bus"]] + 2 * limit * power
        return -2 * own * np.conj(price / impedance)

    from_side = end_slope("from", near, far) + np.conj(2j * point.dual("angle_limit", ties.id) / far)
    own_slope = -(from_side + end_slope("to", far, near)) / 2  # the two sides' slopes cancel
    price = np.conj(own_slope / (2 * middle)) * ties.z_from
    slope = np.conj(from_side + own_slope - price * current) * middle
    va = buses.va[ties.to_bus] + np.angle(middle / far)
    return _Middles(np.abs(middle), va, middle * np.conj(current), price, -slope.real / np.abs(middle), slope.imag)


def _dc_middles(ties: Branches, buses: _Buses, point: Point) -> _Middles:
    """Each half has the susceptance 2/(x·tap), and takes half of the flow limit's multiplier."""
    near, far = buses.va[ties.from_bus] - ties.shift, buses.va[ties.to_bus]
    susceptance = 2 / (ties.z_from.imag * ties.tap)
    congestion = point.dual("flow_limit", ties.id) / np.minimum(ties.rate_from, ties.rate_to) / 2
    angle_price, end_prices = point.dual("angle_limit", ties.id), buses.price.real[[ties.from_bus, ties.to_bus]]
    price = end_prices.mean(axis=0) + angle_price / susceptance
    va_price = susceptance * (end_prices[0] + congestion - price) + 2 * angle_price
    ones = np.ones(len(ties))
    return _Middles(ones, (near + far) / 2, susceptance * (near - far) / 2 + 0j, price + 0j, 0 * ones, va_price)


def _share(region: Region, model: str, point: Point, middles: _Middles) -> Point:
    share, own = point.within(region.network), region.tie_numbers
    ties = region.network.ties.id.tolist()
    nodes = [auxiliary_node(tie) for tie in ties]
    export = np.where(region.network.ties.is_from, 1, -1) * middles.export[own]
    added = [
        (share.variables, "va", nodes, middles.va[own]),
        (share.variables, "p_tie", ties, export.real),
        (share.duals, "p_balance", nodes, middles.price.real[own]),
        (share.duals, "tie_angle_limit", ties, point.dual("angle_limit", region.network.ties.id)),
    ]
    if model == "ac":
        added += [
            (share.variables, "vm", nodes, middles.vm[own]),
            (share.variables, "q_tie", ties, export.imag),
            (share.duals, "q_balance", nodes, middles.price.imag[own]),
        ]
    else:
        added.append((share.duals, "flow_limit", ties, point.dual("flow_limit", region.network.ties.id) / 2))
    for components, name, keys, values in added:
        components.setdefault(name, {}).update(zip(keys, values.tolist(), strict=True))
    return share
