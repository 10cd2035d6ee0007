"""Places a graph's nodes in the plane, so that distances on the page follow distances along the edges.

Positions are complex numbers. A small graph is laid out by stress majorisation. A large one is first stripped of its
radial parts; its meshed core is laid out by the same method on a sample of the distances, and the radial parts are
then fanned out from it. The time is linear in the number of nodes.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from opfdist.arrays import Array

_SMALL = 400  # nodes up to which all distances are used
_PIVOTS = 60
_SWEEPS = 50


def layout(size: int, near: Array, far: Array) -> Array:
    """Return a position for each node of the graph with these edges. The same graph always gets the same picture."""
    graph = _connected(size, near, far)
    if size <= _SMALL:
        return _levelled(_stress_layout(graph))
    stripped, parent = _strip_trees(graph)
    core = np.flatnonzero(parent < 0)
    position = np.zeros(size, complex)
    position[core] = _stress_layout(graph[core][:, core])
    _fan_out(graph, position, stripped, parent)
    return _levelled(position)


def _connected(size: int, near: Array, far: Array) -> sparse.csr_array:
    """Return the adjacency matrix, with an edge that ties each further island to the largest."""

    def adjacency(near: Array, far: Array) -> sparse.csr_array:
        ends = np.array([np.append(near, far), np.append(far, near)], np.int32)
        ends = ends[:, ends[0] != ends[1]]
        return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size)).sign()

    graph = adjacency(near, far)
    island = csgraph.connected_components(graph, directed=False)[1]
    main = np.flatnonzero(island == np.bincount(island).argmax())
    others = np.setdiff1d(np.unique(island, return_index=True)[1], main)
    outskirts = main[np.argsort(-_hops(graph, main[0])[main], kind="stable")]
    return adjacency(np.append(near, others), np.append(far, np.resize(outskirts, len(others))))


def _hops(graph: sparse.csr_array, source: int | None) -> Array:
    return csgraph.dijkstra(graph, indices=source, unweighted=True)


def _stress_layout(graph: sparse.csr_array) -> Array:
    """Minimise Σ (|xᵢ − xⱼ| − dᵢⱼ)² / dᵢⱼ² over the edges, the two-edge paths and the pairs of a node and a pivot."""
    size = graph.shape[0]
    if size < 3:
        return np.arange(size, dtype=complex)
    pivots, distance = (np.arange(size), _hops(graph, None)) if size <= _SMALL else _spread_pivots(graph)
    position = _classical_scaling(distance)
    position *= distance.mean() / np.abs(position - position[pivots, None]).mean()
    position = (position + 0.1 * np.exp(2j * np.pi * np.random.default_rng(0).random(size))).astype(np.complex64)
    # A pivot stands for the nodes nearest to it, but for a node close by, only for those on that side.
    represented = np.minimum(np.bincount(distance.argmin(axis=0))[:, None], np.maximum(distance**2 / 4, 1))
    weight = (represented * (distance > 0) / np.maximum(distance, 1) ** 2).astype(np.float32)
    close = (graph @ graph + graph).sign().tocoo()
    node, other = close.row[close.row != close.col], close.col[close.row != close.col]
    length = 2 - np.asarray(graph[node, other]).ravel()
    gather = sparse.csr_array((1 / length**2, (node, np.arange(len(node)))), (size, len(node)))
    total, distance = weight.sum(axis=0) + gather.sum(axis=1), distance.astype(np.float32)
    for _ in range(_SWEEPS if size > _SMALL else 2 * _SWEEPS):
        pull = (weight * _wanted(position, position[pivots, None], distance)).sum(axis=0)
        pull = pull + gather @ _wanted(position[node], position[other], length)
        position = (pull / total).astype(np.complex64)
    return position.astype(complex)


def _wanted(position: Array, anchor: Array, distance: Array) -> Array:
    """Return the nearest point that lies at the right distance from the anchor."""
    offset = position - anchor
    return anchor + offset * (distance / np.maximum(np.abs(offset), 1e-6))


def _spread_pivots(graph: sparse.csr_array) -> tuple[Array, Array]:
    """Return nodes that lie far from each other, and the distances from them."""
    pivots, rows, nearest = [], [], _hops(graph, 0)
    for _ in range(_PIVOTS):
        pivots.append(int(nearest.argmax()))
        rows.append(_hops(graph, pivots[-1]))
        nearest = np.minimum(nearest, rows[-1]) if len(rows) > 1 else rows[-1]
    return np.array(pivots), np.array(rows)


def _classical_scaling(distance: Array) -> Array:
    centred = distance**2 - (distance**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    strength, directions = np.linalg.eigh(centred @ centred.T)
    y, x = directions[:, -2:].T @ centred / np.maximum(strength[-2:, None], 1e-9) ** 0.25
    return x + 1j * y


def _strip_trees(graph: sparse.csr_array) -> tuple[list[int], Array]:
    """Remove leaves until none is left. Return them in that order, and each one's parent; the core has parent −1."""
    starts, neighbours = graph.indptr.tolist(), graph.indices.tolist()
    degree, parent = np.diff(graph.indptr).tolist(), [-1] * graph.shape[0]
    leaves = [node for node, count in enumerate(degree) if count == 1]
    for leaf in leaves:  # grows as it goes
        for other in neighbours[starts[leaf] : starts[leaf + 1]]:
            if parent[other] < 0:
                parent[leaf] = other
                degree[other] -= 1
                if degree[other] == 1:
                    leaves.append(other)
    return [leaf for leaf in leaves if parent[leaf] >= 0], np.array(parent)


def _fan_out(graph: sparse.csr_array, position: Array, stripped: list[int], parent: Array) -> None:
    """Draw each tree in rings about its root. A subtree gets an angle in proportion to its leaves."""
    leaves, height = np.zeros(len(parent)), np.zeros(len(parent))
    for node in stripped:
        leaves[node] = max(leaves[node], 1)
        leaves[parent[node]] += leaves[node]
        height[parent[node]] = max(height[parent[node]], height[node] + 1)
    in_core = (parent < 0).astype(float)
    outward = position * (graph @ in_core) - graph @ (position * in_core)
    angle = np.minimum(0.5 * leaves, 2 * np.pi)
    next_angle = np.angle(outward) - angle / 2
    # Trees must fit between the core's nodes, unless they are most of the picture.
    reach = max(0.6, 3 / np.sqrt(np.count_nonzero(leaves * in_core) or 1))
    root, depth = np.arange(len(parent)), np.zeros(len(parent))
    for node in reversed(stripped):
        above = parent[node]
        root[node], depth[node] = root[above], depth[above] + 1
        angle[node], next_angle[node] = angle[above] * leaves[node] / leaves[above], next_angle[above]
        next_angle[above] += angle[node]
        radius = reach * (depth[node] / height[root[node]]) ** 0.7
        position[node] = position[root[node]] + radius * np.exp(1j * (next_angle[node] + angle[node] / 2))


def _levelled(position: Array) -> Array:
    """Turn the picture so that its long side lies flat."""
    centred = position - position.mean()
    return centred * np.exp(-0.5j * np.angle((centred**2).sum()))
