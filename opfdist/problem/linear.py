"""A linear programme as a matrix, and the same without the free variables that its equations determine.

    minimise  costᵀx  subject to  row_lower ≤ matrix·x ≤ row_upper  and  lower ≤ x ≤ upper

In a DC power flow those variables are the angles. What is left is the familiar form with one balance for each island
and period, in which a branch's limit is a row of power transfer distribution factors. Such a row is dense, so it is
worked out only when it is asked for.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from opfdist.arrays import Array
from opfdist.problem.functions import Functions
from opfdist.problem.kernels import derive
from opfdist.problem.local import Iterate
from opfdist.problem.nlp import Nlp

_MOST_SPARE = 32  # equations beyond a block's variables. Each costs a dense column in the factor
_SLIGHT = 1e-3  # the share in a slack of an equation without kept variables, against one that has them
_AT_ONCE = 4_000_000  # numbers in the right sides of one solve
_FAR = 1e4  # units. A proof of infeasibility has rounding errors, so it can cover only the points within this
_ALIKE = 1e-11  # the relative difference within which two rows state the same limit


def is_linear(nlp: Nlp) -> bool:
    """Return whether no term has a second derivative in the free variables."""
    for terms in nlp.terms:
        is_free, (first, second) = terms.variables >= 0, derive(terms.signature).hessian_slots
        if (is_free[first] & is_free[second]).any():
            return False
    return True


@dataclass(frozen=True)
class Lp:
    cost: Array
    matrix: sparse.csr_array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array

    @classmethod
    def of(cls, functions: Functions, cost_scale: float) -> Self:
        """The rows' constants move into their bounds."""
        nlp, origin = functions.nlp, np.zeros(functions.nlp.size)
        (gradient, entries), constants = functions.first(origin), functions.values(origin)[1]
        matrix = functions.jacobian_matrix(entries).copy()
        matrix.eliminate_zeros()
        bounds = nlp.lower, nlp.upper, nlp.row_lower - constants, nlp.row_upper - constants
        return cls(cost_scale * gradient, matrix, *bounds)

    @property
    def is_finite(self) -> bool:
        has_bounds = not np.isnan(self.row_lower).any() and not np.isnan(self.row_upper).any()
        return bool(has_bounds and np.isfinite(self.cost).all() and np.isfinite(self.matrix.data).all())

    def excesses(self, x: Array) -> Array:
        """Return how far each row lies beyond its bounds. It is negative inside them."""
        values = self.matrix @ x
        return np.maximum(self.row_lower - values, values - self.row_upper)

    def point(self, x: Array, y: Array, tol: float) -> tuple[Iterate, float]:
        """Complete a point with its bounds' multipliers. Return it and its largest error in the optimality conditions.

        A multiplier counts only on a bound that is met within `tol`, and with the right sign.
        """
        values = self.matrix @ x
        y = np.where(np.where(y > 0, self.row_upper - values, values - self.row_lower) <= tol, y, 0.0)
        y = self._shared(y, values, tol)
        slope = self.cost + self.matrix.T @ y
        z_lower = np.where(x - self.lower <= tol, np.maximum(slope, 0), 0.0)
        z_upper = np.where(self.upper - x <= tol, np.maximum(-slope, 0), 0.0)
        dual_errors = np.abs(slope - z_lower + z_upper) / np.maximum(1, abs(self.matrix).T @ np.abs(y) / 100)
        errors = dual_errors, self.row_lower - values, values - self.row_upper, self.lower - x, x - self.upper
        return Iterate(x, y, z_lower, z_upper), float(np.concatenate(errors).max(initial=0))

    def is_refuted_by(self, y: Array) -> bool:
        """Return whether the rows, summed with these weights, cannot be met within the bounds: Farkas's proof."""
        slope, ends = self.matrix.T @ y, np.where(y > 0, self.row_upper, self.row_lower)
        lowest = np.where(slope > 0, self.lower, self.upper)
        lowest, ends = (np.where(np.isinf(bounds), np.sign(bounds) * _FAR, bounds) for bounds in (lowest, ends))
        return bool(slope @ lowest > y @ ends)

    def _shared(self, y: Array, values: Array, tol: float) -> Array:
        """Share a multiplier equally among the rows that state the same limit, as those of twin circuits do.

        The simplex method gives all of it to one of them, and the others would seem not to bind.
        """
        sides = (self.row_upper - values <= tol) * 1.0 - (values - self.row_lower <= tol)
        rows = np.flatnonzero(sides)
        if len(rows) < 2:
            return y
        # Two rows are the same if they have the same value at a random point.
        marks = sides[rows] * (self.matrix[rows] @ np.random.default_rng(0).uniform(1, 2, len(self.cost)))
        rows, marks = rows[np.argsort(marks)], np.sort(marks)
        groups = np.append(0, np.cumsum(np.diff(marks) > _ALIKE * np.abs(marks[1:])))
        shared = y.copy()
        shared[rows] = sides[rows] * (np.bincount(groups, sides[rows] * y[rows]) / np.bincount(groups))[groups]
        return shared


class Reduced:
    """The programme in its `kept` variables alone.

    The free variables fall into blocks that no row joins, such as the islands of each period. A block has a few more
    equations than variables: an island has a balance for each bus, and one of its angles is fixed. Each spare equation
    gets an artificial variable t, which enters all of the block's equations as a distributed slack would:

        [A_free  G]·(x_free, t) = b − A_kept·x_kept

    That matrix is square, and is factorised once. The equations hold where t = 0, so those rows are the `balances`.
    """

    def __init__(self, lp: Lp, eliminates: bool = True) -> None:
        """Raises RuntimeError if the equations do not determine the free variables. Then leave them in."""
        self._lp, matrix = lp, lp.matrix
        is_equation = lp.row_lower == lp.row_upper
        # An angle enters two balances at least. A unit without limits enters one, and is not determined by it.
        entered = np.bincount(matrix[is_equation].indices, minlength=len(lp.cost))
        free = np.flatnonzero(np.isinf(lp.lower) & np.isinf(lp.upper) & (entered >= 2) & eliminates)
        row_blocks, column_blocks, count = _blocks(matrix[:, free])
        sizes = np.bincount(row_blocks[is_equation & (row_blocks >= 0)], minlength=count)
        spare = sizes - np.bincount(column_blocks, minlength=count)
        is_solved = (spare >= 0) & (spare <= _MOST_SPARE)

        self.blocks = np.where(np.append(is_solved, False)[row_blocks], row_blocks, -1)  # of each row, or -1
        self._free = free[is_solved[column_blocks]]
        self.kept = np.setdiff1d(np.arange(len(lp.cost)), self._free, assume_unique=True)
        self._equations = np.flatnonzero(is_equation & (self.blocks >= 0))
        self.is_open = ~is_equation | (self.blocks < 0)  # the rows that the elimination does not settle

        equations, self._equation_blocks = matrix[self._equations], self.blocks[self._equations]
        self._slack_blocks = np.repeat(np.arange(count), spare * is_solved)
        self._on_kept, self._rhs = equations[:, self.kept], lp.row_lower[self._equations]
        square = sparse.hstack([equations[:, self._free], self._slacks(spare)], format="csc")
        self._factor = splu(square, relax=1, panel_size=1) if len(self._equations) else None
        self.cost = lp.cost[self.kept] - self._on_kept.T @ self._solve(self._padded(lp.cost[self._free]), "T")

    def _slacks(self, spare: Array) -> sparse.csr_array:
        """Return G. Random shares make the matrix regular wherever any would. They sum to about 1 in each column.

        Rounding leaves t a little off zero. That goes mostly to the equations that have kept variables, because a bus
        without units may be tiny.
        """
        counts = spare[self._equation_blocks]
        rows = np.repeat(np.arange(len(counts)), counts)
        blocks = self._equation_blocks[rows]
        columns = np.searchsorted(self._slack_blocks, blocks) + ranks(rows)
        weights = np.where(np.diff(self._on_kept.indptr) > 0, 1.0, _SLIGHT)
        weights /= np.bincount(self._equation_blocks, weights)[self._equation_blocks]
        shares = np.random.default_rng(0).uniform(0.1, 1.9, len(rows)) * weights[rows]
        return sparse.csr_array((shares, (rows, columns)), shape=(len(counts), len(self._slack_blocks)))

    def _padded(self, on_free: Array) -> Array:
        return np.append(on_free, np.zeros(len(self._slack_blocks)))

    def _solve(self, rhs: Array, transposed: str = "N") -> Array:
        solution: Array = self._factor.solve(rhs, transposed) if self._factor else rhs
        return solution

    def balances(self) -> tuple[sparse.csr_array, Array]:
        """Return the rows t = 0 over the kept variables, and their right sides."""
        count = len(self._slack_blocks)
        entries = np.ones(count), (np.arange(count), len(self._free) + np.arange(count))
        slopes, constants = self._through(sparse.csr_array(entries, (count, len(self._rhs))), self._slack_blocks)
        return slopes, -constants

    def rows(self, chosen: Array) -> tuple[sparse.csr_array, Array, Array]:
        """Return some of the open rows over the kept variables, with their lower and upper bounds."""
        lp, rows = self._lp, self._lp.matrix[chosen]
        on_free = rows[:, self._free]
        on_free.resize((len(chosen), len(self._rhs)))
        slopes, constants = self._through(on_free, self.blocks[chosen])
        return rows[:, self.kept] + slopes, lp.row_lower[chosen] - constants, lp.row_upper[chosen] - constants

    def _through(self, rows: sparse.csr_array, blocks: Array) -> tuple[sparse.csr_array, Array]:
        """Return rows·(x_free, t) as slopes·x_kept + constants. One solve serves a row of every block."""
        size, turns = len(self._rhs), np.where(blocks >= 0, ranks(blocks), -1)
        slopes, constants = sparse.csr_array((len(blocks), len(self.kept))), np.zeros(len(blocks))
        # Only these equations have kept variables. They are in the order of their blocks.
        fed = np.flatnonzero(np.diff(self._on_kept.indptr))
        fed = fed[np.argsort(self._equation_blocks[fed], kind="stable")]
        starts, ends = (np.searchsorted(self._equation_blocks[fed], blocks, side) for side in ("left", "right"))
        count, step = turns.max(initial=-1) + 1, max(_AT_ONCE // max(size, 1), 1)
        for first in range(0, count, step):
            now = np.flatnonzero((turns >= first) & (turns < first + step))
            entries, turn = rows[now].tocoo(), turns[now] - first
            rhs = np.zeros((size, turn.max() + 1), order="F")
            rhs[entries.col, turn[entries.row]] = entries.data
            weights = self._solve(rhs, "T")
            by_block = sparse.csr_array((self._rhs, (self._equation_blocks, np.arange(size)))) @ weights
            constants[now] = by_block[blocks[now], turn]
            lengths = np.zeros(len(blocks), int)
            lengths[now] = ends[now] - starts[now]
            pointers = np.append(0, np.cumsum(lengths))
            columns = fed[np.arange(pointers[-1]) + np.repeat(starts - pointers[:-1], lengths)]
            spread = weights[columns, np.repeat(turn, lengths[now])], columns, pointers
            slopes = slopes - sparse.csr_array(spread, (len(blocks), size)) @ self._on_kept
        return slopes, constants

    def whole_x(self, on_kept: Array) -> Array:
        x = np.empty(len(self._lp.cost))
        x[self.kept] = on_kept
        x[self._free] = self._solve(self._rhs - self._on_kept @ on_kept)[: len(self._free)]
        return x

    def whole_y(self, on_balances: Array, rows: Array, on_rows: Array, cost: Array | float) -> Array:
        """Return the multipliers of all rows. Those of the equations make the free variables stationary."""
        lp, y = self._lp, np.zeros(len(self.blocks))
        y[rows] = on_rows
        y[self._equations] = -self._solve(np.append((cost + lp.matrix.T @ y)[self._free], on_balances), "T")
        return y


def _blocks(matrix: sparse.csr_array) -> tuple[Array, Array, int]:
    """Number the sets of columns that rows join. Return each row's number, or -1, each column's, and their count."""
    size, lengths = matrix.shape[1], np.diff(matrix.indptr)
    firsts = np.append(matrix.indices, 0)[matrix.indptr[:-1]]
    graph = sparse.csr_array((np.ones(matrix.nnz), (np.repeat(firsts, lengths), matrix.indices)), (size, size))
    count, labels = csgraph.connected_components(graph, directed=False)
    return np.where(lengths > 0, np.append(labels, -1)[firsts], -1), labels, count


def ranks(labels: Array) -> Array:
    """Return how many entries before each have the same label."""
    order = np.argsort(labels, kind="stable")
    found = np.empty(len(labels), int)
    found[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return found
