"""The product W = V_from·conj(V_to) of each branch: who shares it, where it can lie, and the angles that it implies."""

from typing import NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.grid.network import Network

_OPEN = 1e12  # per unit. A branch with a larger impedance has been opened by an outage


class Pairs(NamedTuple):
    """Parallel branches have the W of the first of them, or its conjugate."""

    first: Array  # its position
    way: Array  # -1 for a branch that runs the other way
    is_held: Array  # whether the first one's from bus is in this region, which then holds the pair, if closed

    @property
    def is_first(self) -> Array:
        return self.first == np.arange(len(self.first))


def pairs_of(network: Network) -> Pairs:
    numbers = np.append(network.buses.id[: network.own_buses], network.ties.far_bus)
    near, far = numbers[network.branches.from_bus], numbers[network.branches.to_bus]
    ends = np.sort(np.column_stack([near, far]), axis=1)
    is_open = np.abs(network.branches.z_from) > _OPEN  # it has no cone, and shares its W with no other
    ends[is_open] = -1 - np.flatnonzero(is_open)[:, None]
    _, firsts, groups = np.unique(ends, axis=0, return_index=True, return_inverse=True)
    first = firsts[groups.ravel()]
    is_held = (network.branches.from_bus[first] < network.own_buses) & ~is_open
    return Pairs(first, np.where(near == near[first], 1, -1), is_held)


def ratios(network: Network) -> Array:
    """Return each branch's complex ratio. Both halves of a tie have the whole tie's."""
    ratio = network.branches.tap * np.exp(1j * network.branches.shift)
    ratio[network.is_half] = network.ties.ratio
    return ratio


def voltage_limits(network: Network) -> tuple[Array, Array]:
    """Return those of each node. An auxiliary node has its far bus's."""
    buses, own_buses = network.buses, network.own_buses
    lower = np.append(buses.vm_min[:own_buses], network.ties.far_vm_min)
    return np.maximum(lower, 0.0), np.append(buses.vm_max[:own_buses], network.ties.far_vm_max)


class Sectors(NamedTuple):
    """W's angle lies within `reach` of `middle`."""

    middle: Array
    reach: Array

    @property
    def is_convex(self) -> Array:
        return self.reach <= np.pi / 2


def sectors_of(network: Network) -> Sectors:
    """A limit on one side alone says nothing of W, whose angle is known only up to whole turns."""
    lower, upper = network.branches.angle_min, network.branches.angle_max
    is_limited = np.isfinite(lower) & np.isfinite(upper)
    lower, upper = np.where(is_limited, lower, -np.pi), np.where(is_limited, upper, np.pi)
    return Sectors((lower + upper) / 2, (upper - lower) / 2)


def box(network: Network, axis: float) -> tuple[Array, Array]:
    """Return the least and the most that W can reach along an axis: 0 for its real part, π/2 for the imaginary."""
    sectors, branches = sectors_of(network), network.branches
    shortest, longest = (limit[branches.from_bus] * limit[branches.to_bus] for limit in voltage_limits(network))

    def farthest(direction: float) -> Array:
        apart = np.abs(np.angle(np.exp(1j * (sectors.middle - direction))))
        cosine = np.cos(np.maximum(apart - sectors.reach, 0.0))
        return cosine * np.where(cosine > 0, longest, shortest)

    most = farthest(axis)
    return np.minimum(-farthest(axis + np.pi), most), most


def lifted_cuts(network: Network) -> list[tuple[Array, Array, Array]]:
    """Return (a, b, c) of Re(W·e^{−j·middle}) − a·w_from − b·w_to ≥ c, for each of the two cuts.

    These lifted nonlinear cuts of Coffrin, Hijazi and Van Hentenryck need a convex sector and finite limits.
    """
    branches, cosine = network.branches, np.cos(sectors_of(network).reach)
    low, high = (limit[np.array([branches.from_bus, branches.to_bus])] for limit in voltage_limits(network))
    with np.errstate(invalid="ignore", divide="ignore"):
        sums = low + high
        spread = (high.prod(axis=0) - low.prod(axis=0)) / sums.prod(axis=0)
        return [
            (cosine * corner[1] / sums[0], cosine * corner[0] / sums[1], sign * cosine * corner.prod(axis=0) * spread)
            for corner, sign in ((high, -1), (low, 1))
        ]


def recovered_angles(network: Network, product: Array) -> Array:
    """Return the angles that W gives along a tree of the shortest branches, from each island's reference bus."""
    from scipy.sparse import coo_array, csgraph

    buses, branches, count = network.buses, network.branches, len(network.buses)
    chosen = np.flatnonzero(pairs_of(network).is_first & (np.abs(branches.z_from) <= _OPEN))
    near, far = branches.from_bus[chosen], branches.to_bus[chosen]
    ends = (near.astype(np.int32), far.astype(np.int32))
    tree = csgraph.minimum_spanning_tree(coo_array((np.abs(branches.z_from[chosen]), ends), shape=(count, count)))
    drop = branches.shift[chosen] + np.angle(product[chosen] * np.exp(-1j * branches.shift[chosen]))
    drops = dict(zip(zip(near.tolist(), far.tolist(), strict=True), drop.tolist(), strict=True))
    angles, is_reached = np.nan_to_num(buses.va_reference), np.zeros(count, bool)
    for root in np.flatnonzero(np.isfinite(buses.va_reference)):
        if not is_reached[root]:
            order, parents = csgraph.breadth_first_order(tree, root, directed=False)
            is_reached[order] = True
            for bus, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
                angles[bus] = angles[parent] - (drops[parent, bus] if (parent, bus) in drops else -drops[bus, parent])
    return angles
