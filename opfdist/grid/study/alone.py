"""The networks that a study's operators see when each works alone."""

from dataclasses import dataclass, replace

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.costs import Polynomial
from opfdist.grid.network import Buses, Gens, Loads, Network


@dataclass(frozen=True)
class View:
    """One side's network. It begins with the rows of the whole network that the masks pick."""

    network: Network
    buses: Array
    gens: Array
    dclines: Array


def expected_voltage(vm_min: Array | float, vm_max: Array | float) -> Array:
    """Return what a feeder's operator expects of a transmission bus: the middle of its limits, or else 1 pu."""
    return np.where(np.greater(vm_min, 0.5) & np.less(vm_max, 1.5), np.add(vm_min, vm_max) / 2, 1.0)


def interfaces_into(network: Network, inside: Array) -> Array:
    """Return the positions of the branches that lead from other buses to these."""
    return np.flatnonzero(~inside[network.branches.from_bus] & inside[network.branches.to_bus])


def feeder_view(network: Network, inside: Array, vm: Array, va: Array, price: Array) -> View:
    """Return feeders, each interface fed from a source that holds this voltage and sells at this price a MWh.

    The sources are the last generators, their buses are the last buses, and the interfaces are the last branches.
    """
    view, links = _restricted(network, inside), network.branches.take(interfaces_into(network, inside))
    own, count = view.network, len(links)
    at, free = len(own.buses) + np.arange(count), np.full(count, np.inf)
    ids, sizes = network.buses.id.max() + 1 + np.arange(count), network.buses.size[links.to_bus]
    held = Buses(ids, vm, vm, np.zeros(count, complex), va, vm, va, sizes)
    sources = Gens(
        id=network.gens.id.max(initial=0) + 1 + np.arange(count),
        bus=at,
        p_min=-free,
        p_max=free,
        q_min=-free,
        q_max=free,
        cost_p=np.array([Polynomial((0.0, each)) for each in price.tolist()], object),
        cost_q=np.full(count, None),
        q_per_p=np.full(count, np.nan),
        capability=np.zeros((count, 6)),
        p_start=np.full(count, np.nan),
        q_start=np.full(count, np.nan),
    )
    turn = np.mean(va - network.buses.va_start[links.from_bus])
    links = replace(links, from_bus=at, to_bus=(np.cumsum(inside) - 1)[links.to_bus])
    fed = replace(
        own,
        buses=Buses.join([replace(own.buses, va_start=own.buses.va_start + turn), held]),
        gens=Gens.join([own.gens, sources]),
        branches=own.branches.join([own.branches, links]),
    )
    return replace(view, network=fed)


def transmission_view(network: Network, inside: Array, exchange: Array) -> View:
    """Return the transmission grid, with each interface's complex exchange as a fixed load."""
    view, upper = _restricted(network, inside), network.branches.from_bus[interfaces_into(network, ~inside)]
    ids = network.loads.id.max(initial=0) + 1 + np.arange(len(upper))
    loads = Loads.join([view.network.loads, Loads(ids, (np.cumsum(inside) - 1)[upper], exchange)])
    return replace(view, network=replace(view.network, loads=loads))


def _restricted(network: Network, inside: Array) -> View:
    position, has_gen, has_line = np.cumsum(inside) - 1, inside[network.gens.bus], inside[network.dclines.from_bus]
    loads, gens = network.loads.take(inside[network.loads.bus]), network.gens.take(has_gen)
    branches = network.branches.take(inside[network.branches.from_bus] & inside[network.branches.to_bus])
    lines = network.dclines.take(has_line)
    own = Network(
        network.base_mva,
        network.buses.take(inside),
        replace(loads, bus=position[loads.bus]),
        replace(gens, bus=position[gens.bus]),
        replace(branches, from_bus=position[branches.from_bus], to_bus=position[branches.to_bus]),
        replace(lines, from_bus=position[lines.from_bus], to_bus=position[lines.to_bus]),
        price_cap=network.price_cap,
    )
    return View(own, inside, has_gen, has_line)


def without_limits(network: Network) -> Network:
    """Drop the limits on flows and angles, and on all voltages but those of reference buses that are held."""
    buses, none = network.buses, np.full(len(network.branches), np.inf)
    held = np.isfinite(buses.va_reference) & (buses.vm_min == buses.vm_max)
    return replace(
        network,
        buses=replace(buses, vm_min=np.where(held, buses.vm_min, 0.3), vm_max=np.where(held, buses.vm_max, np.inf)),
        branches=replace(network.branches, rate_from=none, rate_to=none, angle_min=-none, angle_max=none),
    )
