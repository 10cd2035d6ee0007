"""Bounds on each island's active power balance that hold at every operating point, so that a gap proves infeasibility.

generation + DC imports = load + losses, where the losses are those of shunts and branches
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from opfdist.arrays import Array
from opfdist.grid.network import Network


@dataclass(frozen=True)
class Balances:
    """Sums over groups of buses, in per unit. A range has two rows, the least and the most, and a column a group."""

    group: Array  # of each bus
    load: Array
    generation: Array  # a range
    imports: Array  # a range
    losses: Array  # a range

    @property
    def shortage(self) -> Array:
        return self.load + self.losses[0] - self.generation[1] - self.imports[1]

    @property
    def surplus(self) -> Array:
        return self.generation[0] + self.imports[0] - self.load - self.losses[1]


@np.errstate(all="ignore")  # a bound that overflows is no bound
def balances(network: Network, is_linear: bool, across_dclines: bool = False) -> Balances:
    """Bound the balance of each AC island, or of each set of islands that DC lines join."""
    buses, gens, branches, lines = network.buses, network.gens, network.branches, network.dclines
    links = (branches, lines) if across_dclines else (branches,)
    ends = np.concatenate([link.from_bus for link in links]), np.concatenate([link.to_bus for link in links])
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(buses), len(buses)))
    count, group = csgraph.connected_components(graph, directed=False)

    def total(at: Array | slice, ranges: Array) -> Array:
        return np.array([np.bincount(group[at], side, count) for side in ranges], float)

    # A line with both ends in one group brings it only its loss, so the two ends must not be bounded apart.
    inside, sent = group[lines.from_bus] == group[lines.to_bus], np.array([lines.p_min, lines.p_max])
    imports = total(lines.from_bus, np.where(inside, 0.0, -sent[::-1]))
    imports += total(lines.to_bus, np.where(inside, -lines.loss_range()[::-1], lines.received(sent)))

    vm = np.array([np.maximum(buses.vm_min, 0), buses.vm_max]) if not is_linear else np.ones((2, len(buses)))
    losses = total(slice(None), _times(buses.shunt.real, vm**2))
    if not is_linear:
        losses += total(branches.from_bus, _branch_losses(network, vm))
    load = np.bincount(group, network.demand().real, count)
    return Balances(group, load, total(gens.bus, np.array([gens.p_min, gens.p_max])), imports, losses)


def _branch_losses(network: Network, vm: Array) -> Array:
    """Return the range of each branch's loss. A negative resistance or an asymmetric impedance can produce power.

    The series loss is a Hermitian form in the two voltages, so its eigenvalues times |V|² + |W|² bound it. Where the
    impedance is symmetric it is also r·|I|², and the ratings bound I.
    """
    branches = network.branches
    near, far = vm[:, branches.from_bus] / np.abs(branches.tap), vm[:, branches.to_bus]
    y_from, y_to = 1 / branches.z_from, 1 / branches.z_to
    mean = (y_from.real + y_to.real) / 2
    radius = np.hypot(y_from.real - y_to.real, np.abs(y_from + y_to.conj())) / 2
    reach = near[1] ** 2 + far[1] ** 2
    series = _product(np.array([np.minimum(mean - radius, 0), np.maximum(mean + radius, 0)]), reach)

    currents = []
    for rate, at, ratio, shunt, seen in (
        (branches.rate_from, branches.from_bus, np.abs(branches.tap), branches.shunt_from, near),
        (branches.rate_to, branches.to_bus, 1.0, branches.shunt_to, far),
    ):
        terminal = rate / np.where(branches.limits_current, 1.0, vm[0, at])
        currents.append(ratio * terminal + _product(np.abs(shunt), seen[1]))
    by_rating = _times(branches.z_from.real, np.array([np.zeros(len(branches)), np.minimum(*currents) ** 2]))
    series = np.where(branches.z_from == branches.z_to, np.clip(by_rating, *series), series)
    return series + _times(branches.shunt_from.real, near**2) + _times(branches.shunt_to.real, far**2)


def _times(factor: Array, ranges: Array) -> Array:
    return np.sort(_product(factor, ranges), axis=0)


def _product(factor: Array, bound: Array) -> Array:
    """Multiply, with 0·inf = 0."""
    return factor * np.where(factor == 0, 0.0, bound)
