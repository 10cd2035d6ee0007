"""Sparse symmetric systems such as K = [H + D, Jᵀ; J, −E]: their inertia, their solves and a block of their inverse."""

from collections.abc import Sequence

import numpy as np
import qdldl
from scipy import sparse

from opfdist.arrays import Array
from opfdist.problem.inverse_block import InverseBlock

# Without pivoting, a factor exists only with this on the diagonal. Iterative refinement takes its effect away.
_SHIFT = 1e-8
_FEW = 8  # up to this many chosen variables, one solve for each is quickest


class Kkt:
    """LDLᵀ by QDLDL. The pattern is fixed, so the ordering and the symbolic factor are found once.

    The matrix is the sum of a diagonal and some `pieces`, each given as the (rows, columns) of its distinct entries
    on or below the diagonal. The first `primal` rows are shifted up, and the others down.
    """

    def __init__(self, pieces: Sequence[tuple[Array, Array]], size: int, primal: int, chosen: Array) -> None:
        self.pieces, self.size, self._chosen = pieces, size, chosen
        keys = [rows * size + columns for rows, columns in pieces] + [np.arange(size) * (size + 1)]
        entries, slots = np.unique(np.concatenate(keys), return_inverse=True)
        *self._slots, self._diagonal_slots = np.split(slots, np.cumsum([len(part) for part in keys[:-1]]))
        rows, columns = np.divmod(entries, max(size, 1))
        parts = np.zeros(len(rows)), columns, np.searchsorted(rows, np.arange(size + 1))
        self._upper, self._lower = sparse.csc_matrix(parts, (size, size)), sparse.csr_array(parts, (size, size))
        self._lower.data = self._upper.data
        self._shift = np.where(np.arange(size) < primal, _SHIFT, -_SHIFT)
        self._solver: qdldl.Solver | None = None
        self._plan: InverseBlock | None = None

    def factorise(self, values: Sequence[Array], diagonal: Array) -> int:
        """Return the number of positive eigenvalues, or -1 if the matrix is singular."""
        self.values, self.diagonal = values, diagonal
        if not self.size:
            return 0
        data = self._upper.data
        data[self._diagonal_slots] = 0
        for slots, piece in zip(self._slots, values, strict=True):
            data[slots] = piece
        shifted = data[self._diagonal_slots] = data[self._diagonal_slots] + diagonal + self._shift
        self._excess = shifted + self._shift
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (ValueError, RuntimeError):  # a zero pivot
            return -1
        self._factor, self._pivots, self._order = self._solver.factors()
        positive = int(np.count_nonzero(self._pivots > 0))
        return positive if positive + np.count_nonzero(self._pivots < 0) == self.size else -1

    def solve(self, rhs: Array) -> Array:
        solution: Array = self._solver.solve(rhs) if self._solver else rhs
        return solution

    def inverse_block(self) -> Array:
        """Return the rows and columns of K⁻¹ for the chosen variables."""
        count = len(self._chosen)
        if count <= _FEW:
            units = np.zeros((count, self.size))
            units[np.arange(count), self._chosen] = 1
            return np.array([self.solve(unit)[self._chosen] for unit in units]).reshape(count, count)
        self._plan = self._plan or InverseBlock(self._factor, np.argsort(self._order)[self._chosen])
        return self._plan(self._factor.data, self._pivots)

    def times(self, vector: Array) -> Array:
        """Return K·vector, without the shifts."""
        return self._upper @ vector + self._lower @ vector - self._excess * vector
