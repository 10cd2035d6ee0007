"""The flat start: the voltages at which the branches carry as little as their transformers allow.

It reads impedances, taps, shifts and voltage limits, and no costs or stored solution. Without transformers it
is 1 pu and the reference angle everywhere. With them, that plain start would push thousands of per unit through the
short branches of some grids, and would put the far side of a 150° transformer on the wrong branch of the sine.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from opfdist.arrays import Array
from opfdist.grid.network import Network

_PULL = 1.0  # towards 1 pu, as an admittance at each bus, in multiples of its size


class Laplacian:
    """The network as a graph whose edges weigh as much as their series admittance."""

    def __init__(self, network: Network) -> None:
        branches, count = network.branches, len(network.branches)
        places = np.tile(np.arange(count), 2), np.append(branches.from_bus, branches.to_bus)
        self.incidence = sparse.csr_array((np.repeat([1.0, -1.0], count), places), shape=(count, len(network.buses)))
        self.weights = 1 / np.maximum(np.abs(branches.z_from), 1e-8)
        self.matrix = self.incidence.T @ (sparse.diags_array(self.weights) @ self.incidence)
        self._last: tuple[Array, SuperLU] | None = None  # a diagonal, and the factor with it

    def solve(self, diagonal: Array, rhs: Array) -> Array:
        if self._last is None or not np.array_equal(self._last[0], diagonal):
            matrix = sparse.csc_array(self.matrix + sparse.diags_array(diagonal))
            factor = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            self._last = diagonal, factor
        return self._last[1].solve(rhs)


def start_voltages(network: Network, laplacian: Laplacian | None = None) -> tuple[Array, Array]:
    """Return magnitudes and angles."""
    buses, branches, laplacian = network.buses, network.branches, laplacian or Laplacian(network)
    incidence = laplacian.incidence

    def settle(values: Array, differences: Array, hold: Array) -> Array:
        """Minimise Σ weights·(incidence·v − differences)² + Σ hold·(v − values)²."""
        mismatch = differences - incidence @ values
        if not np.abs(mismatch).max(initial=0) > 1e-12:
            return values
        return values + laplacian.solve(hold * buses.size, incidence.T @ (laplacian.weights * mismatch))

    is_reference = np.isfinite(buses.va_reference)
    va = _angles_along_tree(network)
    turns = np.round((incidence @ va - branches.shift) / (2 * np.pi))
    va = settle(va, branches.shift + 2 * np.pi * turns, np.where(is_reference, 1e9, 1e-6))

    # Work in logarithms, where a tap is a difference. Buses that leave their limits are held there in the next pass.
    margin = np.minimum(0.1 * (buses.vm_max - buses.vm_min), 0.02)
    low, high = np.log(np.maximum(buses.vm_min + margin, 1e-3)), np.log(np.maximum(buses.vm_max - margin, 1e-3))
    target, hold = np.clip(0.0, low, high), np.full(len(buses), _PULL)
    vm = target
    for _ in range(4):
        vm = settle(target, np.log(branches.tap), hold)
        outside = (vm < low - margin / 2) | (vm > high + margin / 2)
        if not outside.any():
            break
        target, hold = np.where(outside, np.clip(vm, low, high), target), np.where(outside, 1e9, hold)
    return np.exp(np.clip(vm, low - margin / 2, high + margin / 2)), np.where(is_reference, buses.va_reference, va)


def _angles_along_tree(network: Network) -> Array:
    """Carry each reference angle through its island, turning it at each phase shift on a spanning tree."""
    buses, branches = network.buses, network.branches
    root = len(buses)  # a made bus, joined to each reference
    references = np.flatnonzero(np.isfinite(buses.va_reference))
    tails = np.concatenate([branches.from_bus, branches.to_bus, np.full(len(references), root)])
    heads = np.concatenate([branches.to_bus, branches.from_bus, references])
    turns = np.concatenate([-branches.shift, branches.shift, buses.va_reference[references]])
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(root + 1, root + 1))
    parent = csgraph.breadth_first_order(graph, root)[1]
    angles = np.zeros(root + 1)
    on_tree = parent[heads] == tails
    angles[heads[on_tree]] = turns[on_tree]
    parent = np.where(parent < 0, root, parent)
    while (parent != root).any():  # each pass doubles the stretch of the path that a bus has summed
        angles, parent = angles + angles[parent], parent[parent]
    return angles[:root]
