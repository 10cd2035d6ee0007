"""The block of K⁻¹ on a few chosen variables, from K's factor: EᵀK⁻¹E = XᵀD⁻¹X with X = L⁻¹PE.

A column of X is zero outside one path of the elimination tree, from its variable to the root. Low in the tree the paths
are apart, and are followed entry by entry, all at once. Near the root they crowd together, and are one dense block.
"""

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsm

from opfdist.arrays import Array

_DENSE_SPEEDUP = 200  # floating-point operations of BLAS in the time of one indexed operation of NumPy


class InverseBlock:
    """A plan for one pattern of the strictly lower factor L. `places` are the chosen variables' positions in it."""

    def __init__(self, factor: sparse.csc_matrix, places: Array) -> None:
        self._starts, self._rows, self._width = factor.indptr.astype(int), factor.indices, len(places)
        lengths = np.diff(self._starts)
        parent = np.where(lengths > 0, np.append(self._rows, 0)[self._starts[:-1]], -1)
        paths = _paths(parent, places)
        crowd = np.bincount(np.concatenate([nodes for nodes, _ in paths]), minlength=len(parent))
        is_top = crowd * (crowd + lengths) * _DENSE_SPEEDUP > 2 * self._width * (self._width + 200)
        for nodes, _ in paths:
            above = parent[nodes[is_top[nodes]]]
            is_top[above[above >= 0]] = True
        self._top = np.flatnonzero(is_top)
        self._rank = np.where(is_top, np.cumsum(is_top) - 1, -1)
        entries, owners = self._entries(self._top)
        self._corner_entries, self._corner_slots = entries, self._rank[self._rows[entries]] * len(self._top) + owners

        # X is stored as its dense rows, followed by its entries on the low parts of the paths.
        low = [(nodes[~is_top[nodes]], columns[~is_top[nodes]]) for nodes, columns in paths]
        self._keys = np.sort(np.concatenate([nodes * self._width + columns for nodes, columns in low]))
        self._ones = self._slots(places, np.arange(self._width))
        self._eliminations = [self._elimination(nodes, columns) for nodes, columns in low if len(nodes)]
        self._low_nodes, columns = np.divmod(self._keys, self._width)
        first, last = (np.searchsorted(self._low_nodes, self._low_nodes, side) for side in ("left", "right"))
        self._partners, self._pair_owners = _ranges(first, last)
        pairs = columns[self._pair_owners] * self._width + columns[self._partners]
        self._pair_places, self._pair_slots = np.unique(pairs, return_inverse=True)

    def _entries(self, nodes: Array) -> tuple[Array, Array]:
        return _ranges(self._starts[nodes], self._starts[nodes + 1])

    def _slots(self, nodes: Array, columns: Array) -> Array:
        low = len(self._top) * self._width + np.searchsorted(self._keys, nodes * self._width + columns)
        return np.where(self._rank[nodes] >= 0, self._rank[nodes] * self._width + columns, low)

    def _elimination(self, nodes: Array, columns: Array) -> tuple[Array, Array, Array]:
        entries, owners = self._entries(nodes)
        return (
            self._slots(self._rows[entries].astype(int), columns[owners]),
            entries,
            self._slots(nodes, columns)[owners],
        )

    def __call__(self, factor: Array, pivots: Array) -> Array:
        """Return the block for these entries of L and D."""
        height, width = len(self._top), self._width
        x = np.zeros(height * width + len(self._keys))
        x[self._ones] = 1
        for targets, entries, sources in self._eliminations:
            x[targets] -= factor[entries] * x[sources]
        top, low = x[: height * width].reshape(height, width), x[height * width :]
        if height:
            corner = np.zeros(height * height)
            corner[self._corner_slots] = factor[self._corner_entries]
            top = dtrsm(1.0, corner.reshape(height, height).T, top.T, side=1, diag=1, overwrite_b=1).T
        block: Array = top.T @ (top / pivots[self._top, None])
        products = (low / pivots[self._low_nodes])[self._pair_owners] * low[self._partners]
        block.reshape(-1)[self._pair_places] += np.bincount(self._pair_slots, products)
        return block


def _paths(parent: Array, places: Array) -> list[tuple[Array, Array]]:
    """Return, for each step up the tree, the nodes that the columns have reached, and those columns."""
    steps, nodes, columns = [], places, np.arange(len(places))
    while len(nodes):
        steps.append((nodes, columns))
        goes_on = parent[nodes] >= 0
        nodes, columns = parent[nodes[goes_on]], columns[goes_on]
    return steps


def _ranges(starts: Array, ends: Array) -> tuple[Array, Array]:
    """Return the members of all ranges, and the number of the range that each is in."""
    lengths = ends - starts
    owners = np.repeat(np.arange(len(starts)), lengths)
    return np.arange(len(owners)) + (starts - np.cumsum(lengths) + lengths)[owners], owners
