"""Balanced, connected regions with few tie lines, by METIS where it is installed."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from opfdist.arrays import Array
from opfdist.grid.islands import components
from opfdist.grid.network import Network
from opfdist.partition.multilevel import multilevel_parts

# A gap in the consensus of a tie's voltage shows on the uncut grid as power, times the tie's admittance. So a branch
# shorter than this impedance, in per unit, costs more to cut.
_SHORT = 1e-3


def balanced_regions(network: Network, count: int) -> Array:
    """Return each bus's region, from 0. Regions are connected, unless there are more islands than regions."""
    branches, is_coupler = network.branches, network.is_coupler
    # No tie is to be a coupler, so the buses that they join count as one.
    first = components(len(network.buses), branches.from_bus[is_coupler], branches.to_bus[is_coupler])
    nodes, node_of = np.unique(first, return_inverse=True)
    if len(nodes) < count:
        nodes = node_of = np.arange(len(network.buses))
    near, far, size = node_of[branches.from_bus], node_of[branches.to_bus], len(nodes)
    weights = np.clip(np.round(_SHORT / np.maximum(np.abs(branches.z_from), 1e-9)), 1, 10).astype(np.int64)
    graph = sparse.csr_array((weights[near != far], (near[near != far], far[near != far])), shape=(size, size))
    return _regions(sparse.csr_array(graph + graph.T), count)[node_of]


def _regions(graph: sparse.csr_array, count: int) -> Array:
    islands, island_of = csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(island_of)
    if islands >= count:
        return _pack(sizes, count)[island_of]

    shares = np.ones(islands, int)
    for _ in range(count - islands):
        shares[np.argmax(sizes / (shares + 1))] += 1
    regions = np.empty(graph.shape[0], int)
    for island, first in enumerate(np.cumsum(shares) - shares):
        members = np.flatnonzero(island_of == island)
        regions[members] = first + _split(graph[members][:, members], int(shares[island]))
    # Number the regions in the order of their first buses.
    return np.argsort(np.argsort(np.unique(regions, return_index=True)[1]))[regions]


def _pack(sizes: Array, count: int) -> Array:
    loads, bins = np.zeros(count, int), np.empty(len(sizes), int)
    for island in np.argsort(-sizes, kind="stable"):
        bins[island] = np.argmin(loads)
        loads[bins[island]] += sizes[island]
    return bins


def _split(graph: sparse.csr_array, count: int) -> Array:
    """Split a connected graph into exactly `count` connected parts."""
    size = graph.shape[0]
    parts = np.zeros(size, int)
    if 1 < count <= size // 3:  # METIS leaves parts empty, and prints about it, when they would be tiny
        # A region's work grows with its branches more than with its buses.
        parts = _parts(graph, 1 + np.diff(graph.indptr).astype(np.int64), count)
    edges = graph.tocoo()
    same = parts[edges.row] == parts[edges.col]
    inner = sparse.csr_array((edges.data[same], (edges.row[same], edges.col[same])), shape=graph.shape)
    found, parts = csgraph.connected_components(inner, directed=False)
    for _ in range(found - count):  # the smallest piece joins its smallest neighbour
        sizes = np.bincount(parts)
        smallest = np.argmin(sizes)
        neighbours = parts[edges.col[(parts[edges.row] == smallest) & (parts[edges.col] != smallest)]]
        parts[parts == smallest] = neighbours[np.argmin(sizes[neighbours])]
        parts[parts > smallest] -= 1
    for new in range(found, count):  # the largest piece gives up a share
        members = np.flatnonzero(parts == np.argmax(np.bincount(parts)))
        parts[members[_subtree(graph[members][:, members], size / count)]] = new
    return parts


def _parts(graph: sparse.csr_array, weights: Array, count: int) -> Array:
    try:
        import pymetis
    except ImportError:  # it has no wheel for Windows, or for Linux on ARM
        return multilevel_parts(graph, weights, count)
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    # A single attempt sometimes cuts ten times as many branches as the best of several.
    is_small = len(weights) < 1000
    options = pymetis.Options(contig=1, seed=1, ufactor=100 if is_small else 30, ncuts=4 if is_small else 8)
    found = pymetis.part_graph(
        count, adjacency, eweights=graph.data, vweights=weights, recursive=False, options=options
    )
    return np.array(found[1])


def _subtree(graph: sparse.csr_array, wanted: float) -> Array:
    """Return the members of the spanning tree's branch nearest in size to `wanted`. The rest stays connected."""
    order, parent = csgraph.breadth_first_order(graph, 0, directed=False)
    sizes = np.ones(len(order))
    for node in order[:0:-1]:
        sizes[parent[node]] += sizes[node]
    inside = np.zeros(len(order), bool)
    inside[1 + np.argmin(np.abs(sizes[1:] - wanted))] = True
    for node in order[1:]:
        inside[node] |= inside[parent[node]]
    return np.flatnonzero(inside)
