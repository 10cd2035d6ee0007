"""Cuts a network into regions, exactly, at the middle of each tie branch's series impedance.

The from side keeps the tap, the shift, the angle limits and its own shunt; the to side keeps its shunt. Each side ends
at its own copy of the auxiliary node, which has a free injection and no shunt, and limits the flow at its real end.
"""

from dataclasses import dataclass, replace

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Branches, Buses, DcLines, Network, Ties

# The middle of a branch lies near its ends' voltages. These bounds only keep iterates away from vm = 0.
_AUXILIARY_VM = (0.1, 3.0)


@dataclass(frozen=True)
class Region:
    """All that one agent knows. The tie and DC-line numbers count the cut elements of the whole grid, from 0."""

    label: int | str
    network: Network
    tie_numbers: Array  # one for each of network.ties
    dcline_numbers: Array  # one for each of network.dclines; -1 for a line inside the region


@dataclass(frozen=True)
class Cut:
    regions: list[Region]
    ties: Array  # positions in the whole network's branches
    dclines: Array  # positions in its DC lines


@dataclass(frozen=True)
class Partition:
    """Each bus's region, as a position in `labels`."""

    assignment: Array
    labels: list[int | str]


def cut(network: Network, partition: Partition, has_tap_in_impedance: bool = False) -> Cut:
    """Where a form lets a tap scale the whole impedance, both halves carry it."""
    branches, dclines, region_of = network.branches, network.dclines, partition.assignment
    is_tie = region_of[branches.from_bus] != region_of[branches.to_bus]
    crosses = region_of[dclines.from_bus] != region_of[dclines.to_bus]
    ties = branches.take(is_tie)
    if has_tap_in_impedance:
        ties = replace(ties, z_from=ties.z_from * ties.tap, z_to=ties.z_to * ties.tap, tap=np.ones(len(ties)))
    dcline_numbers = np.where(crosses, np.cumsum(crosses) - 1, -1)
    count, sides = len(partition.labels), (region_of[ties.from_bus], region_of[ties.to_bus])
    own_buses, own_loads = _by_region(region_of, count), _by_region(region_of[network.loads.bus], count)
    own_gens = _by_region(region_of[network.gens.bus], count)
    own_branches = _by_region(np.where(is_tie, count, region_of[branches.from_bus]), count)
    position, regions = np.full(len(region_of), -1), []
    for region, label in enumerate(partition.labels):
        inside = own_buses[region]
        position[inside] = np.arange(len(inside))
        tie_numbers = np.flatnonzero((sides[0] == region) | (sides[1] == region))
        own_ties, is_from = ties.take(tie_numbers), sides[0][tie_numbers] == region
        far = network.buses.take(np.where(is_from, own_ties.to_bus, own_ties.from_bus))
        inner = branches.take(own_branches[region])
        loads, gens = network.loads.take(own_loads[region]), network.gens.take(own_gens[region])
        touched = (region_of[dclines.from_bus] == region) | (region_of[dclines.to_bus] == region)
        part = Network(
            network.base_mva,
            Buses.join([network.buses.take(inside), _auxiliary_nodes(network.buses, own_ties)]),
            replace(loads, bus=position[loads.bus]),
            replace(gens, bus=position[gens.bus]),
            Branches.join(
                [
                    replace(inner, from_bus=position[inner.from_bus], to_bus=position[inner.to_bus]),
                    _halves(own_ties, is_from, position, len(inside) + np.arange(len(own_ties))),
                ]
            ),
            _own_ends(dclines.take(touched), position),
            Ties(own_ties.id, is_from, far.id, far.vm_min, far.vm_max, own_ties.tap * np.exp(1j * own_ties.shift)),
            network.price_cap,
        )
        regions.append(Region(label, part, tie_numbers, dcline_numbers[touched]))
        position[inside] = -1
    return Cut(regions, np.flatnonzero(is_tie), np.flatnonzero(crosses))


def _by_region(region_of: Array, count: int) -> list[Array]:
    """Return the positions of each region's elements, in one pass however many regions there are."""
    order = np.argsort(region_of, kind="stable")
    return np.split(order, np.searchsorted(region_of[order], np.arange(1, count + 1)))[:count]


def with_whole_ties(region: Network) -> Network:
    """Return a region whose halves have the whole impedance, so that each auxiliary node stands for the far end.

    Given the voltages there, the flows into the region's own buses are exactly those of the uncut grid.
    """
    branches = region.branches
    factor = np.where(region.is_half, 2, 1)
    return replace(region, branches=replace(branches, z_from=branches.z_from * factor, z_to=branches.z_to * factor))


def _auxiliary_nodes(buses: Buses, ties: Branches) -> Buses:
    count = len(ties)
    angle = buses.va_start[ties.from_bus] - ties.shift - buses.va_start[ties.to_bus]
    return Buses(
        id=ties.id,
        vm_min=np.full(count, _AUXILIARY_VM[0]),
        vm_max=np.full(count, _AUXILIARY_VM[1]),
        shunt=np.zeros(count, complex),
        va_reference=np.full(count, np.nan),
        vm_start=(buses.vm_start[ties.from_bus] / ties.tap + buses.vm_start[ties.to_bus]) / 2,
        va_start=buses.va_start[ties.to_bus] + _wrapped(angle) / 2,
        size=np.minimum(buses.size[ties.from_bus], buses.size[ties.to_bus]),
    )


def _wrapped(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _halves(ties: Branches, is_from: Array, position: Array, nodes: Array) -> Branches:
    """Return one half of each tie.

    Where a tie's impedance differs by end, both halves show the auxiliary node the from end's. That puts the node at
    the mean of the two voltages with no injection of its own, and each real end still sees its own impedance.
    """
    return Branches(
        id=ties.id,
        from_bus=np.where(is_from, position[ties.from_bus], nodes),
        to_bus=np.where(is_from, nodes, position[ties.to_bus]),
        z_from=ties.z_from / 2,
        z_to=np.where(is_from, ties.z_from, ties.z_to) / 2,
        shunt_from=np.where(is_from, ties.shunt_from, 0),
        shunt_to=np.where(is_from, 0, ties.shunt_to),
        tap=np.where(is_from, ties.tap, 1.0),
        shift=np.where(is_from, ties.shift, 0.0),
        rate_from=np.where(is_from, ties.rate_from, np.inf),
        rate_to=np.where(is_from, np.inf, ties.rate_to),
        limits_current=ties.limits_current,
        angle_min=np.where(is_from, ties.angle_min, -np.inf),
        angle_max=np.where(is_from, ties.angle_max, np.inf),
    )


def _own_ends(lines: DcLines, position: Array) -> DcLines:
    """The sending region keeps a DC line's limits on P and its cost; each region keeps its own end's limits on Q."""
    from_bus, to_bus = position[lines.from_bus], position[lines.to_bus]
    sends, receives = from_bus >= 0, to_bus >= 0
    return replace(
        lines,
        from_bus=from_bus,
        to_bus=to_bus,
        p_min=np.where(sends, lines.p_min, -np.inf),
        p_max=np.where(sends, lines.p_max, np.inf),
        cost_p=np.where(sends, lines.cost_p, np.array(None)),
        q_from_min=np.where(sends, lines.q_from_min, 0.0),
        q_from_max=np.where(sends, lines.q_from_max, 0.0),
        q_to_min=np.where(receives, lines.q_to_min, 0.0),
        q_to_max=np.where(receives, lines.q_to_max, 0.0),
    )
