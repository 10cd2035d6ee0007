"""Divides a grid into balanced, connected regions with few tie lines.

METIS does it where it is installed. Otherwise the graph is cut by multilevel recursive bisection (Karypis and Kumar
1998). To halve a graph, neighbours are merged until it is small. That graph is cut, and the cut is improved at each
finer level by Fiduccia and Mattheyses's moves. All choices are seeded. SciPy's spectral bisection and NetworkX's
Kernighan-Lin are no substitute: their sides fall apart, and they cut far more branches of a large grid.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from opfdist.arrays import Array
from opfdist.grid.islands import components
from opfdist.grid.network import Network

# A gap in the consensus of a tie's voltage shows on the uncut grid as power, times the tie's admittance. So a branch
# shorter than this impedance, in per unit, costs more to cut.
_SHORT = 1e-3

_ATTEMPTS = 4  # each merges differently, and the best cut is kept
_SEEDS = 6  # the nodes from which a side is grown in the smallest graph
_SMALL = 60  # nodes, at which merging stops
_PATIENCE = 60  # moves without a better cut, after which a pass ends
_IMBALANCE = 0.03  # the share by which a side may be too light, for free
_IMBALANCE_POWER = 6  # beyond that, a side that is 11% lighter still counts as twice the cut

Sides = list[int]  # 0 or 1 for each node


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


@dataclass(frozen=True)
class _Graph:
    weights: list[int]
    edges: list[dict[int, int]]  # for each node, the weight of the edge to each neighbour


def multilevel_parts(graph: sparse.csr_array, weights: Array, count: int) -> Array:
    """Return each node's part, from 0, for a connected graph. The parts are connected, and at most `count`."""
    parts = np.zeros(len(weights), int)
    if count == 1 or len(weights) == 1:
        return parts
    ends, neighbours, values = graph.indptr.tolist(), graph.indices.tolist(), graph.data.tolist()
    edges = [dict(zip(neighbours[a:b], values[a:b], strict=True)) for a, b in zip(ends, ends[1:], strict=False)]
    sides = np.array(_bisect(_Graph(weights.tolist(), edges), count // 2 / count))
    # A tree may have no even cut, so each side gets parts by the weight that it really has.
    first = min(max(round(count * weights[sides == 0].sum() / weights.sum()), 1), count - 1)
    for side, offset, share in ((0, 0, first), (1, first, count - first)):
        members = np.flatnonzero(sides == side)
        parts[members] = offset + multilevel_parts(graph[members][:, members], weights[members], share)
    return parts


def _bisect(graph: _Graph, share: float) -> Sides:
    """Return two connected sides, of which side 0 has about this share of the weight."""
    target = round(share * sum(graph.weights))
    return _best(graph, [_attempt(graph, target, Random(seed)) for seed in range(_ATTEMPTS)], target)


def _attempt(graph: _Graph, target: int, random: Random) -> Sides:
    size = len(graph.weights)
    if size > _SMALL:
        coarse, merged_into = _merged(graph, random)
        if len(coarse.weights) < 0.95 * size:  # a star hardly shrinks
            sides = _attempt(coarse, target, random)
            return _Cut(graph, [sides[node] for node in merged_into], target).improved()
    starts = ([int(node != seed) for node in range(size)] for seed in _shuffled(size, random)[:_SEEDS])
    return _best(graph, [_Cut(graph, sides, target).improved() for sides in starts], target)


def _shuffled(size: int, random: Random) -> list[int]:
    """Only `random()` is promised to stay the same in later Pythons."""
    return sorted(range(size), key=lambda _: random.random())


def _merged(graph: _Graph, random: Random) -> tuple[_Graph, list[int]]:
    """Merge each node with a free neighbour, preferring a heavy edge to a light node. Return where each node went."""
    merged_into, weights = [-1] * len(graph.weights), list[int]()
    for node in _shuffled(len(merged_into), random):
        if merged_into[node] < 0:
            partner, best = node, 0.0
            for other, weight in graph.edges[node].items():
                if merged_into[other] < 0 and (rating := weight / graph.weights[other]) > best:
                    partner, best = other, rating
            merged_into[node] = merged_into[partner] = len(weights)
            weights.append(graph.weights[node] + (partner != node) * graph.weights[partner])
    edges: list[dict[int, int]] = [{} for _ in weights]
    for near, neighbours in zip(merged_into, graph.edges, strict=True):
        near_edges = edges[near]
        for other, weight in neighbours.items():
            if (far := merged_into[other]) != near:
                near_edges[far] = near_edges.get(far, 0) + weight
    return _Graph(weights, edges), merged_into


def _best(graph: _Graph, candidates: list[Sides], target: int) -> Sides:
    cuts = [_Cut(graph, _connected(graph, sides), target) for sides in candidates]
    return min(cuts, key=_Cut.cost).sides


def _connected(graph: _Graph, sides: Sides) -> Sides:
    """Each side in turn keeps its heaviest piece, and hands the others over."""
    for side in (0, 1):
        kept = max(_pieces(graph, sides, side), key=lambda piece: sum(graph.weights[node] for node in piece))
        sides = [1 - side] * len(sides)
        for node in kept:
            sides[node] = side
    return sides


def _pieces(graph: _Graph, sides: Sides, side: int) -> Iterator[list[int]]:
    is_open = [half == side for half in sides]
    for first in range(len(sides)):
        if is_open[first]:
            is_open[first], piece = False, [first]
            for node in piece:
                for other in graph.edges[node]:
                    if is_open[other]:
                        is_open[other] = False
                        piece.append(other)
            yield piece


class _Cut:
    """Two sides, of which side 0 should have the weight `target`."""

    def __init__(self, graph: _Graph, sides: Sides, target: int) -> None:
        self._graph, self.sides = graph, sides
        self._targets = (target, sum(graph.weights) - target)
        self._slack = _IMBALANCE * min(self._targets)
        self._surplus = sum(weight for weight, side in zip(graph.weights, sides, strict=True) if side == 0) - target
        self._degrees = [sum(edges.values()) for edges in graph.edges]
        self._across = [0] * len(sides)  # the weight of each node's edges to the other side
        for node, edges in enumerate(graph.edges):
            if sides[node] == 0:
                for other, weight in edges.items():
                    if sides[other]:
                        self._across[node] += weight
                        self._across[other] += weight
        self._weight = sum(self._across) // 2

    def cost(self) -> float:
        """The cut's weight, times a penalty that grows without bound as a side empties."""
        filled = 1 - abs(self._surplus) / self._targets[self._surplus > 0]
        return self._weight / min(filled + _IMBALANCE, 1) ** _IMBALANCE_POWER if filled else math.inf

    def improved(self) -> Sides:
        while self._pass():
            pass
        return self.sides

    def _pass(self) -> bool:
        """Move each node at most once, the best first, even uphill. Go back to the best cut seen; say if it is new."""
        queues: tuple[list[tuple[int, int]], ...] = ([], [])
        for node, across in enumerate(self._across):
            if across:
                heapq.heappush(queues[self.sides[node]], (self._loss(node), node))
        moved: dict[int, None] = {}  # in order
        best, kept = self.cost(), 0
        while len(moved) < kept + _PATIENCE:
            for queue in queues:
                while queue and (queue[0][1] in moved or queue[0][0] != self._loss(queue[0][1])):
                    heapq.heappop(queue)
            giving = queues if abs(self._surplus) <= self._slack else [queues[self._surplus < 0]]
            if not any(giving):
                break
            node = heapq.heappop(min(filter(None, giving), key=lambda queue: queue[0]))[1]
            self._move(node)
            moved[node] = None
            for other in self._graph.edges[node]:
                if other not in moved and self._across[other]:
                    heapq.heappush(queues[self.sides[other]], (self._loss(other), other))
            if self.cost() < best:
                best, kept = self.cost(), len(moved)
        for node in list(moved)[kept:]:
            self._move(node)
        return kept > 0

    def _loss(self, node: int) -> int:
        """By how much the cut grows if this node changes sides."""
        return self._degrees[node] - 2 * self._across[node]

    def _move(self, node: int) -> None:
        self._weight += self._loss(node)
        self._surplus += self._graph.weights[node] * (1 if self.sides[node] else -1)
        self._across[node] = self._degrees[node] - self._across[node]
        self.sides[node] = side = 1 - self.sides[node]
        for other, weight in self._graph.edges[node].items():
            self._across[other] += -weight if self.sides[other] == side else weight
