"""The block of K⁻¹ on a few chosen variables, from K's factor: EᵀK⁻¹E = XᵀD⁻¹X with X = L⁻¹PE.

A column of X is zero outside one path of the elimination tree, from its variable to the root. Low in the tree the paths
are apart, and are followed entry by entry, all at once. Higher up they crowd together. That part is cut into fronts,
each a dense block of the columns that pass it, as in a multifrontal solve.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsm

from opfdist.arrays import Array

_CROWDED = 100  # indexed operations for one node, from which it is cheaper in a front
_CALLS, _FLOP = 15_000, 0.04  # a front's NumPy calls, and one operation of BLAS, in the time of copying one number


@dataclass
class _Front:
    """A connected part of the tree. Its rows are its own nodes, then the ancestors to which they add."""

    nodes: Array
    rows: Array
    width: int  # the number of columns that pass it, which are consecutive
    parent: "_Front | None" = None
    first_column: int = 0
    x_start: int = 0  # where its blocks of X and of L are stored
    l_start: int = 0
    in_parent: tuple[Array, slice] | None = None  # the ancestors' rows, and its columns

    def block(self, x: Array) -> Array:
        return x[self.x_start : self.x_start + len(self.rows) * self.width].reshape(-1, self.width)


class InverseBlock:
    """A plan for one pattern of the strictly lower factor L. `places` are the chosen variables' positions in it."""

    def __init__(self, factor: sparse.csc_matrix, places: Array) -> None:
        self._starts, self._rows, self._width = factor.indptr.astype(int), factor.indices, len(places)
        lengths = np.diff(self._starts)
        parent = np.where(lengths > 0, np.append(self._rows, 0)[self._starts[:-1]], -1)
        paths = _paths(parent, places)
        crowd = np.bincount(np.concatenate([nodes for nodes, _ in paths]), minlength=len(parent))
        is_top, entered = crowd * (crowd + lengths) > _CROWDED, np.full(self._width, -1)
        low = []
        for nodes, _ in paths:
            above = parent[nodes[is_top[nodes]]]
            is_top[above[above >= 0]] = True
        for nodes, columns in paths:
            is_new = is_top[nodes] & (entered[columns] < 0)
            entered[columns[is_new]] = nodes[is_new]
            low.append((nodes[~is_top[nodes]], columns[~is_top[nodes]]))

        self._plan_fronts(np.flatnonzero(is_top), parent, crowd)
        self._home = np.append(self._front_of, -1)[entered]  # the first front on each column's path
        self._order_columns()

        # X is stored as its fronts, followed by its entries on the low parts of the paths.
        self._keys = np.sort(np.concatenate([nodes * self._width + columns for nodes, columns in low]))
        self._ones = self._slots(places, np.arange(self._width))
        self._eliminations = [self._elimination(nodes, columns) for nodes, columns in low if len(nodes)]
        self._low_nodes, columns = np.divmod(self._keys, self._width)
        first, last = (np.searchsorted(self._low_nodes, self._low_nodes, side) for side in ("left", "right"))
        self._partners, self._pair_owners = _ranges(first, last)
        pairs = self._column[columns[self._pair_owners]] * self._width + self._column[columns[self._partners]]
        self._pair_places, self._pair_slots = np.unique(pairs, return_inverse=True)

    def _plan_fronts(self, top: Array, parent: Array, crowd: Array) -> None:
        roots = _roots(top, parent, np.diff(self._starts), crowd)
        self._front_of, self._fronts, self._x_size, self._l_size = np.full(len(parent), -1), [], 0, 0
        distinct, self._front_of[top] = np.unique(roots, return_inverse=True)
        for root in distinct.tolist():
            nodes = top[roots == root]
            rows = np.append(nodes, self._rows[self._starts[root] : self._starts[root + 1]])
            self._fronts.append(_Front(nodes, rows, crowd[root], x_start=self._x_size, l_start=self._l_size))
            self._x_size, self._l_size = self._x_size + len(rows) * crowd[root], self._l_size + len(rows) * len(nodes)
        for front, above in zip(self._fronts, parent[distinct], strict=True):
            front.parent = self._fronts[self._front_of[above]] if above >= 0 else None
        keys = [number * len(parent) + front.rows for number, front in enumerate(self._fronts)]
        self._row_keys, self._first_rows = np.concatenate([top[:0], *keys]), np.cumsum([0, *map(len, keys)])

        self._l_entries, owners = self._entries(top)
        numbers = self._front_of[top]
        l_starts, counts = self._each("l_start")[numbers], np.bincount(numbers)[numbers]
        rows = self._row_in(numbers[owners], self._rows[self._l_entries])
        self._l_slots = (l_starts + self._row_in(numbers, top))[owners] + rows * counts[owners]

    def _order_columns(self) -> None:
        """Give each front's children consecutive parts of its range. The columns that start in it come last."""
        free = dict.fromkeys(map(id, [None, *self._fronts]), 0)
        for front in reversed(self._fronts):
            first = front.first_column = free[id(front)] = free[id(front.parent)]
            free[id(front.parent)] += front.width
            if above := front.parent:
                columns = slice(first - above.first_column, first - above.first_column + front.width)
                front.in_parent = np.searchsorted(above.rows, front.rows[len(front.nodes) :]), columns
        rests = np.array([free[id(front)] for front in (*self._fronts, None)])
        self._column = np.argsort(np.argsort(rests[self._home], kind="stable"))

    def _each(self, name: str) -> Array:
        return np.array([getattr(front, name) for front in self._fronts], int)

    def _row_in(self, fronts: Array, nodes: Array) -> Array:
        return np.searchsorted(self._row_keys, fronts * len(self._front_of) + nodes) - self._first_rows[fronts]

    def _entries(self, nodes: Array) -> tuple[Array, Array]:
        return _ranges(self._starts[nodes], self._starts[nodes + 1])

    def _slots(self, nodes: Array, columns: Array) -> Array:
        slots = self._x_size + np.searchsorted(self._keys, nodes * self._width + columns)
        is_top = self._front_of[nodes] >= 0
        home, column = self._home[columns[is_top]], self._column[columns[is_top]]
        corner = (self._each("x_start") - self._each("first_column"))[home]
        slots[is_top] = corner + self._row_in(home, nodes[is_top]) * self._each("width")[home] + column
        return slots

    def _elimination(self, nodes: Array, columns: Array) -> tuple[Array, Array, Array]:
        entries, owners = self._entries(nodes)
        return (
            self._slots(self._rows[entries].astype(int), columns[owners]),
            entries,
            self._slots(nodes, columns)[owners],
        )

    def __call__(self, factor: Array, pivots: Array, rows: Array, columns: Array) -> Array:
        """Return some entries of the block, for these entries of L and D."""
        x, dense = np.zeros(self._x_size + len(self._keys)), np.zeros(self._l_size)
        x[self._ones], dense[self._l_slots] = 1, factor[self._l_entries]
        for targets, entries, sources in self._eliminations:
            x[targets] -= factor[entries] * x[sources]
        low, block = x[self._x_size :], np.zeros((self._width, self._width))
        products = (low / pivots[self._low_nodes])[self._pair_owners] * low[self._partners]
        block.reshape(-1)[self._pair_places] = np.bincount(self._pair_slots, products)
        for front in self._fronts:
            count, own = len(front.nodes), front.block(x)
            lower = dense[front.l_start : front.l_start + len(front.rows) * count].reshape(-1, count)
            solved = dtrsm(1.0, lower[:count].T, own[:count].T, side=1, diag=1, overwrite_b=1).T
            span = slice(front.first_column, front.first_column + front.width)
            block[span, span] += solved.T @ (solved / pivots[front.nodes, None])
            if front.parent:
                front.parent.block(x)[front.in_parent] += own[count:] - lower[count:] @ solved
        return block.take(self._column[rows] * self._width + self._column[columns])


def _roots(top: Array, parent: Array, lengths: Array, crowd: Array) -> Array:
    """Return the highest node of each node's front. A front joins its parent's wherever that saves time."""

    def cost(nodes: int, ancestors: int, width: int) -> float:
        copied = (nodes + 3 * ancestors) * width + (nodes + ancestors) * nodes + 2 * width**2
        return _CALLS + copied + _FLOP * nodes * width * (nodes + 2 * ancestors + 2 * width)

    shapes = dict(zip(top.tolist(), zip(lengths[top].tolist(), crowd[top].tolist(), strict=True), strict=True))
    counts, joined = dict.fromkeys(shapes, 1), {}
    for node, above in zip(shapes, parent[top].tolist(), strict=True):
        if above >= 0:
            own, other, shape = counts[node], counts[above], shapes[above]
            if cost(own + other, *shape) < cost(own, *shapes[node]) + cost(other, *shape):
                counts[above], joined[node] = own + other, above
    roots: dict[int, int] = {}
    for node in reversed(shapes):
        roots[node] = roots[joined[node]] if node in joined else node
    return np.array([roots[node] for node in shapes], int)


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
