"""Places a graph's nodes in the plane, so that distances on the page follow distances along the edges.

Positions are complex numbers, which minimise the stress Σ (|xᵢ − xⱼ| − dᵢⱼ)² / dᵢⱼ²: each sweep moves every node to
the weighted mean of where the others want it. Of a large graph only the meshed core is laid out so, on a sample of the
distances, and the radial parts are fanned out from it. The time is then linear in the number of nodes.

Where a net gives its buses' positions, `placed` uses those instead.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from opfdist.arrays import Array

_SMALL = 400  # nodes up to which all distances are used
_PIVOTS = 60
_SWEEPS = 50
_SPACERS = 2
_CLEARANCE = 0.55  # between nodes, in edge lengths

_KNOWN = 0.5  # the share of the buses that need a position for the rest to be placed among them
_COUNTRY = 30.0  # degrees; positions that lie within this, and on the globe, are taken for longitude and latitude
_PULL = 1e-9  # towards the centre, for an island in which no bus has a position


def layout(size: int, near: Array, far: Array) -> Array:
    """Return a position for each node of the graph with these edges. The same graph always gets the same picture."""
    graph = _connected(size, near, far)
    stripped, parent = _strip_trees(graph)
    if len(parent) <= _SMALL:
        return _levelled(_small_layout(graph, parent < 0)[:size])
    core = np.flatnonzero(parent < 0)
    position, mesh = np.zeros(len(parent), complex), graph[core][:, core]
    position[core] = _small_layout(mesh, np.ones(len(core), bool)) if len(core) <= _SMALL else _large_layout(mesh)
    _fan_out(graph, position, stripped, parent)
    return _levelled(position[:size])


def _connected(size: int, near: Array, far: Array) -> sparse.csr_array:
    """Return the adjacency matrix, in which a chain of further nodes holds each island off the largest."""
    graph = _adjacency(size, near, far)
    island = csgraph.connected_components(graph, directed=False)[1]
    main = np.flatnonzero(island == np.bincount(island).argmax())
    others = np.setdiff1d(np.unique(island, return_index=True)[1], main)
    outskirts = main[np.argsort(-_hops(graph, main[0])[main], kind="stable")]
    spacers = size + np.arange(_SPACERS * len(others)).reshape(_SPACERS, len(others))
    chains = np.vstack([others, spacers, np.resize(outskirts, len(others))])
    return _adjacency(size + spacers.size, np.append(near, chains[:-1]), np.append(far, chains[1:]))


def _adjacency(size: int, near: Array, far: Array) -> sparse.csr_array:
    ends = np.array([np.append(near, far), np.append(far, near)], np.int32)
    ends = ends[:, ends[0] != ends[1]]
    return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size)).sign()


def _hops(graph: sparse.csr_array, source: int) -> Array:
    return csgraph.dijkstra(graph, indices=source, unweighted=True)


def _small_layout(graph: sparse.csr_array, in_core: Array) -> Array:
    """Use all distances. Where most nodes lie on feeders, the meshed core gets longer edges, to stay legible."""
    edges = graph.tocoo()
    stretch = np.clip(0.8 * len(in_core) / in_core.sum(), 1, 4)
    edges.data = np.where(in_core[edges.row] & in_core[edges.col], stretch, 1.0)
    distance = csgraph.dijkstra(edges.tocsr())
    if len(distance) < 3:
        return np.arange(len(distance), dtype=complex)
    position, weight = _classical_scaling(np.arange(len(distance)), distance), _stiffness(distance)
    for _ in range(2 * _SWEEPS):
        position = (weight * _wanted(position, position[:, None], distance)).sum(axis=0) / weight.sum(axis=0)
    return _pushed_apart(position)


def _large_layout(graph: sparse.csr_array) -> Array:
    """Use the distances along one or two edges, and those to a few pivots."""
    pivots, distance = _spread_pivots(graph)
    position, distance = _classical_scaling(pivots, distance).astype(np.complex64), distance.astype(np.float32)
    # A pivot stands for the nodes nearest to it, but for a node close by, only for those on that side.
    represented = np.minimum(np.bincount(distance.argmin(axis=0))[:, None], np.maximum(distance**2 / 4, 1))
    weight = (represented * _stiffness(distance)).astype(np.float32)
    close = (graph @ graph + graph).tocoo()
    node, other = close.row[close.row != close.col], close.col[close.row != close.col]
    length = 2 - np.asarray(graph[node, other]).ravel()
    gather = sparse.csr_array((_stiffness(length), (node, np.arange(len(node)))), (len(position), len(node)))
    total = weight.sum(axis=0) + gather.sum(axis=1)
    for _ in range(_SWEEPS):
        pull = (weight * _wanted(position, position[pivots, None], distance)).sum(axis=0)
        position = ((pull + gather @ _wanted(position[node], position[other], length)) / total).astype(np.complex64)
    return position


def _stiffness(distance: Array) -> Array:
    return (distance > 0) / np.maximum(distance, 1) ** 2


def _wanted(position: Array, anchor: Array, distance: Array) -> Array:
    """Return the nearest point that lies at the right distance from the anchor."""
    offset = position - anchor
    return anchor + offset * (distance / np.maximum(np.abs(offset), 1e-6))


def _pushed_apart(position: Array) -> Array:
    """Move nodes apart until none hides another."""
    for _ in range(_SWEEPS // 2):
        offset = position[:, None] - position
        gap = np.maximum(np.abs(offset), 1e-9)
        position = position + 0.4 * (offset / gap * np.maximum(_CLEARANCE - gap, 0)).sum(axis=1)
    return position


def _spread_pivots(graph: sparse.csr_array) -> tuple[Array, Array]:
    """Return nodes that lie far from each other, and the distances from them."""
    pivots, rows, nearest = [], [], _hops(graph, 0)
    for _ in range(_PIVOTS):
        pivots.append(int(nearest.argmax()))
        rows.append(_hops(graph, pivots[-1]))
        nearest = np.minimum(nearest, rows[-1]) if len(rows) > 1 else rows[-1]
    return np.array(pivots), np.array(rows)


def _classical_scaling(pivots: Array, distance: Array) -> Array:
    """Return a start: the two main axes of the squared distances, shaken so that no two nodes coincide."""
    centred = distance**2 - (distance**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    strength, directions = np.linalg.eigh(centred @ centred.T)
    y, x = directions[:, -2:].T @ centred / np.maximum(strength[-2:, None], 1e-9) ** 0.25
    position = x + 1j * y
    position *= distance.mean() / np.abs(position - position[pivots, None]).mean()
    return position + 0.1 * np.exp(2j * np.pi * np.random.default_rng(0).random(len(position)))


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
    reach = max(0.4, 3 / np.sqrt(np.count_nonzero(leaves * in_core) or 1))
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


def placed(position: Array, near: Array, far: Array) -> Array | None:
    """Return x + iy for each bus, or None if too few have one. A bus without goes to the mean of its neighbours."""
    known = np.isfinite(position)
    if known.mean() < _KNOWN or len(np.unique(position[known])) < 2:
        return None
    x, y = position[known].real, position[known].imag
    if np.abs(x).max() <= 180 and np.abs(y).max() <= 85 and max(np.ptp(x), np.ptp(y)) <= _COUNTRY:
        x = x * np.cos(np.radians(y.mean()))
    centred = np.zeros(len(position), complex)
    centred[known] = x - x.mean() + 1j * (y - y.mean())
    if not known.all():
        ends = (np.append(near, far), np.append(far, near))
        edges = sparse.csr_array((np.ones(2 * len(near)), ends), (len(position),) * 2)[~known]
        balance = sparse.diags_array(edges.sum(axis=1) + _PULL) - edges[:, ~known]
        centred[~known] = spsolve(sparse.csc_array(balance, dtype=complex), edges @ centred)
    return centred
