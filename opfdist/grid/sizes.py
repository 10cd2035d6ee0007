"""The size of each place in a grid, and a start for the generators whose limits or prices are out of proportion.

Both come from the grid's physical data, so neither depends on its base power, its currency or the order of its rows.
"""

from dataclasses import replace

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.costs import Cost, PiecewiseLinear
from opfdist.grid.network import Network, middle
from opfdist.grid.start import Laplacian

_USUAL_MVA = 100.0  # the size of a transmission grid's buses, for which the methods' defaults were chosen
_HEADROOM = 10.0  # a place's size over its estimated flow, which leaves out transit and loop flows
_VOLTAGE_DROP = 0.1  # per unit; with the admittance, it bounds what a branch can carry
_SMALLEST = 1e-7  # times the largest size; a smaller flow is a rounding error
_FAR = 30.0  # times a place's size; a start beyond this is midway to a limit that stands for none
_MARGIN = 1.1  # on the load, for losses
_DEAR = 100.0  # times the price at which the merit order meets the load


def with_sizes(network: Network, peak: Network | None = None, laplacian: Laplacian | None = None) -> Network:
    """Return the network with `buses.size` and with its starts. Over several periods, `peak` has the data for them."""
    peak = peak or network
    flows, loads = _estimated_flows(peak, laplacian or Laplacian(peak)), np.abs(peak.demand())
    usual = max(_USUAL_MVA / peak.base_mva, np.median(loads[loads > 0]) / _HEADROOM if loads.any() else 0.0)
    largest = min(usual, flows.max(initial=0)) or usual
    least = flows[flows > _SMALLEST * largest].min(initial=largest)
    sizes = np.minimum(_HEADROOM * np.maximum(flows, least), largest)
    return with_starts(replace(network, buses=replace(network.buses, size=sizes)), peak)


def with_starts(network: Network, peak: Network) -> Network:
    """Return the network with its `price_cap`, and a start for each unit that is dearer or has a far limit."""
    gens, sizes = peak.gens, network.sizes("gen")
    p_middle, q_middle = middle(gens.p_min, gens.p_max), middle(gens.q_min, gens.q_max)
    p_start, q_start = (np.where(np.abs(at) > _FAR * sizes, np.sign(at) * sizes, at) for at in (p_middle, q_middle))
    prices = np.array([_marginal_cost(*unit) for unit in zip(gens.cost_p, p_start * peak.base_mva, strict=True)], float)
    cap = _DEAR * _merit_order_price(peak, prices)
    p_start = np.where(prices > cap, np.where(np.isfinite(gens.p_min), gens.p_min, p_start), p_start)
    started = replace(
        network.gens,
        p_start=np.where(p_start == p_middle, np.nan, p_start),
        q_start=np.where(q_start == q_middle, np.nan, q_start),
    )
    return replace(network, gens=started, price_cap=cap)


def _estimated_flows(network: Network, laplacian: Laplacian) -> Array:
    """Return the power through each bus if the reference buses served every load and unit at its largest."""
    buses, gens, branches, lines = network.buses, network.gens, network.branches, network.dclines
    count, ends = len(buses), np.append(branches.from_bus, branches.to_bus)
    carried = np.minimum(_VOLTAGE_DROP * laplacian.weights, np.maximum(branches.rate_from, branches.rate_to))
    room = np.bincount(ends, np.tile(carried, 2), count)
    is_reference = np.isfinite(buses.va_reference)

    power = np.abs(network.demand()) + np.abs(buses.shunt)
    power += np.bincount(ends, np.abs(np.append(branches.shunt_from, branches.shunt_to)), count)
    capacity = np.bincount(gens.bus, np.abs([gens.p_min, gens.p_max, gens.q_min, gens.q_max]).max(axis=0), count)
    converters = np.abs([lines.p_min, lines.p_max, lines.q_from_min, lines.q_from_max, lines.q_to_min, lines.q_to_max])
    for end in (lines.from_bus, lines.to_bus):
        capacity = capacity + np.bincount(end, converters.max(axis=0), count)
    power += np.where(is_reference, 0.0, np.minimum(capacity, room))  # a slack's capacity is often a mere placeholder

    ground = np.where(is_reference, 1e3, 1e-9) * np.maximum(
        laplacian.matrix.diagonal(), laplacian.weights.min(initial=1)
    )
    potential = laplacian.solve(ground, power)
    flows = np.abs(laplacian.weights * (laplacian.incidence @ potential))
    return (power + ground * potential + abs(laplacian.incidence.T) @ flows) / 2


def _marginal_cost(curve: Cost | None, power_mw: float) -> float:
    if isinstance(curve, PiecewiseLinear):
        return max(curve.segments(), key=lambda line: line[0] * power_mw + line[1])[0]
    terms = enumerate(curve.coefficients[1:], 1) if curve else ()
    return sum(degree * coefficient * power_mw ** (degree - 1) for degree, coefficient in terms)


def _merit_order_price(network: Network, prices: Array) -> float:
    """Return the price of the last unit that the load needs, or if that is free, of the cheapest that is not."""
    order = np.argsort(prices)
    is_enough = np.cumsum(np.maximum(network.gens.p_max[order], 0)) >= _MARGIN * network.demand().real.sum()
    return float(prices[order][is_enough & (prices[order] > 0)].min(initial=np.inf))


def usual_cost(network: Network) -> float:
    """Return about what an hour costs: the whole load at the price of the merit order."""
    cost = network.price_cap / _DEAR * np.abs(network.loads.power.real).sum() * network.base_mva
    return float(cost) if 0 < cost < np.inf else 1.0
