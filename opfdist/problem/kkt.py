"""Factorisations of K = [H + D, Jᵀ; J, −E] that give its inertia and the block of K⁻¹ on a few chosen variables."""

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg.blas import dtrsm

from opfdist.arrays import Array
from opfdist.problem.functions import Functions

# Without pivoting, a factor exists only with these on the diagonal. Iterative refinement takes their effect away.
_PRIMAL_SHIFT = 1e-8
_DUAL_SHIFT = 1e-8


class Kkt:
    """K's pattern is fixed, so the ordering and the symbolic factor are found once."""

    def __init__(self, functions: Functions, chosen: Array) -> None:
        n, m = functions.nlp.size, functions.nlp.row_count
        self._size, self._chosen = n + m, chosen
        # A dense block on the chosen variables makes the ordering leave them until the end.
        distinct = np.unique(chosen)
        clique = distinct[np.array(np.triu_indices(len(distinct), 1))]
        (h_rows, h_columns), (j_rows, j_columns) = functions.hessian_pattern, functions.jacobian_pattern
        diagonal = np.arange(self._size)
        rows = np.concatenate([h_columns, j_columns, diagonal, clique[0]])
        columns = np.concatenate([h_rows, j_rows + n, diagonal, clique[1]])
        entries, slots = np.unique(columns * self._size + rows, return_inverse=True)
        self._slots = np.split(slots, np.cumsum([len(h_rows), len(j_rows), self._size]))[:3]
        columns, rows = np.divmod(entries, self._size)
        starts = np.searchsorted(columns, np.arange(self._size + 1))
        shape = (self._size, self._size)
        self._upper = sparse.csc_matrix((np.zeros(len(rows)), rows, starts), shape=shape)
        self._lower = sparse.csr_array((self._upper.data, self._upper.indices, self._upper.indptr), shape=shape)
        self._lower.data = self._upper.data
        self._shift = np.append(np.full(n, _PRIMAL_SHIFT), np.full(m, -_DUAL_SHIFT))
        self._factor: _Static | _Pivoted
        self._static: _Static | None = None
        self._pivoted: _Pivoted | None = None

    def factorise(self, hessian: Array, jacobian: Array, diagonal: Array, pivot: bool) -> int:
        """Return the number of positive eigenvalues, or -1 if K is singular."""
        data = self._upper.data
        at_hessian, at_jacobian, at_diagonal = self._slots
        data[at_diagonal] = 0
        data[at_hessian], data[at_jacobian] = hessian, jacobian
        self._exact_diagonal = data[at_diagonal] + diagonal
        data[at_diagonal] = self._exact_diagonal + self._shift * (1e-3 if pivot else 1)
        if pivot:
            self._factor = self._pivoted = self._pivoted or _Pivoted(self._chosen)
        else:
            self._factor = self._static = self._static or _Static(self._chosen)
        return self._factor.factorise(self._upper)

    def solve(self, rhs: Array) -> Array:
        return self._factor.solve(rhs)

    def inverse_block(self) -> Array:
        return self._factor.inverse_block() if len(self._chosen) else np.empty((0, 0))

    def times(self, vector: Array) -> Array:
        """Return K·vector, without the shifts."""
        excess = 2 * self._upper.data[self._slots[2]] - self._exact_diagonal
        return self._upper @ vector + self._lower @ vector - excess * vector


class _Static:
    """LDLᵀ in a fixed order, by QDLDL."""

    def __init__(self, chosen: Array) -> None:
        self._chosen = chosen
        self._solver: qdldl.Solver | None = None
        self._reach: Array | None = None

    def factorise(self, upper: sparse.csc_matrix) -> int:
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except (ValueError, RuntimeError):  # a zero pivot
            return -1
        self.solve = self._solver.solve
        self._l, self._d, self._order = self._solver.factors()
        return int(np.count_nonzero(self._d > 0)) if np.isfinite(self._d).all() and self._d.all() else -1

    def inverse_block(self) -> Array:
        """EᵀK⁻¹E = XᵀD⁻¹X with X = L⁻¹PE, which is zero outside the chosen variables' paths in the elimination tree."""
        if self._reach is None:
            self._plan()
        assert self._reach is not None
        corner = np.zeros((len(self._reach),) * 2, order="F")
        corner.T.flat[self._corner_slots] = self._l.data[self._corner_entries]
        x = dtrsm(1.0, corner, self._unit, lower=1, diag=1)
        return x.T @ (x / self._d[self._reach, None])

    def _plan(self) -> None:
        starts, rows = self._l.indptr, self._l.indices
        places = np.argsort(self._order)[self._chosen]
        reached = np.zeros(len(self._d), bool)
        for node in places.tolist():
            while not reached[node]:
                reached[node] = True
                if starts[node] < starts[node + 1]:
                    node = rows[starts[node]]
        self._reach = np.flatnonzero(reached)
        position = np.cumsum(reached) - 1
        columns = np.repeat(np.arange(len(reached)), np.diff(starts))
        self._corner_entries = np.flatnonzero(reached[columns])
        self._corner_slots = position[columns[self._corner_entries]] * len(self._reach)
        self._corner_slots += position[rows[self._corner_entries]]
        self._unit = np.zeros((len(self._reach), len(places)), order="F")
        self._unit[position[places], np.arange(len(places))] = 1


class _Pivoted:
    """LDLᵀ with pivoting, by FERAL: several times slower, for matrices that the fixed order cannot handle."""

    def __init__(self, chosen: Array) -> None:
        self._chosen = chosen
        self._factor = SymmetricFactor()
        self.solve = self._factor.solve

    def factorise(self, upper: sparse.csc_matrix) -> int:
        self._size = upper.shape[0]
        return self._factor.factorise(sparse.csc_array(upper.T))

    def inverse_block(self) -> Array:
        unit = np.zeros((self._size, len(self._chosen)))
        unit[self._chosen, np.arange(len(self._chosen))] = 1
        block = self.solve(unit)[self._chosen]
        return (block + block.T) / 2


class SymmetricFactor:
    """A pivoting factorisation of sparse symmetric matrices that share one pattern."""

    def __init__(self) -> None:
        import feral

        self._feral = feral
        self._solver = feral.Solver(parallel=False)

    def factorise(self, lower: sparse.csc_array) -> int:
        """Return the number of positive eigenvalues, or -1 if the matrix is singular."""
        if not np.isfinite(lower.data).all():
            return -1
        parts = lower.indptr.astype(np.int64), lower.indices.astype(np.int64), lower.data
        try:
            status, inertia = self._solver.factor(self._feral.CscMatrix(lower.shape[0], *parts))
        except self._feral.FeralError:
            return -1
        return -1 if inertia is None or inertia.n_zero else int(inertia.n_pos)

    def solve(self, rhs: Array) -> Array:
        solution: Array = self._solver.solve(rhs)
        return solution
