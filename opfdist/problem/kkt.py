"""Sparse symmetric systems such as K = [H + D, Jᵀ; J, −E]: their inertia, their solves and a block of their inverse."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse import csgraph

from opfdist.arrays import Array
from opfdist.problem.inverse_block import InverseBlock

# Without pivoting, a factor exists only with these on the diagonal. Iterative refinement takes their effect away.
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-7, 1e-8
_LARGEST_SHIFT = 5e-5
_FEW = 8  # up to this many chosen variables in a block, one solve for each is quickest
_SEVERAL, _MANY_BLOCKS = 24, 4  # and up to this many, if a solve serves so many blocks at once
_SOLVE_CALL, _PLAN, _PLAN_ROW = 200, 100_000, 40  # a solve's call, a plan and each row's part of it, in rows solved


class Kkt:
    """LDLᵀ by QDLDL. The pattern is fixed, so the ordering and the symbolic factor are found once.

    The matrix is the sum of a diagonal and some `pieces`, each given as the (rows, columns) of its distinct entries
    on or below the diagonal. The first `primal` rows are shifted up, and the others down.
    """

    def __init__(self, pieces: Sequence[tuple[Array, Array]], size: int, primal: int, chosen: Array) -> None:
        self.pieces, self.size, self._primal = pieces, size, primal
        self._chosen = chosen
        keys = [rows * size + columns for rows, columns in pieces] + [np.arange(size) * (size + 1)]
        entries, slots = np.unique(np.concatenate(keys), return_inverse=True)
        *self._slots, self._diagonal_slots = np.split(slots, np.cumsum([len(part) for part in keys[:-1]]))
        rows, columns = np.divmod(entries, max(size, 1))
        parts = np.zeros(len(rows)), columns, np.searchsorted(rows, np.arange(size + 1))
        self._upper, self._lower = sparse.csc_matrix(parts, (size, size)), sparse.csr_array(parts, (size, size))
        self._lower.data = self._upper.data
        self.reset_shifts()
        self._excess = np.zeros(size)
        self._solver: qdldl.Solver | None = None

    def reset_shifts(self) -> None:
        self._shift = np.where(np.arange(self.size) < self._primal, _PRIMAL_SHIFT, -_DUAL_SHIFT)
        self.least_dual_shift = 0.0  # a method raises it where rounding errors spoil the inertia

    def factorise(self, values: Sequence[Array], diagonal: Array, multipliers: Array | None = None) -> int:
        """Return the number of positive eigenvalues, or -1 if the matrix is singular.

        A row's shift δ leaves a residual δ·Δy, and puts rounding errors in proportion to 1/δ on a Hessian that is in
        proportion to y. So where the `multipliers` y are known, each row's shift is in inverse proportion to its own.
        """
        self.values, self.diagonal = values, diagonal
        if multipliers is not None:
            dual_shifts = _DUAL_SHIFT / np.clip(np.abs(multipliers), 1e-2, 1e2)
            self._shift[self._primal :] = -np.maximum(dual_shifts, self.least_dual_shift)
        positive = self._factorise() if self.size else 0
        # A region without an angle reference is singular but for the shift, and rounding can swallow a small one.
        while positive < 0 and 0 < self._shift[0] < _LARGEST_SHIFT and np.isfinite(self._upper.data).all():
            self._shift = np.where(self._shift > 0, 10 * self._shift, self._shift)
            positive = self._factorise()
        return positive

    def _factorise(self) -> int:
        data = self._upper.data
        data[self._diagonal_slots] = 0
        for slots, piece in zip(self._slots, self.values, strict=True):
            data[slots] = piece
        shifted = data[self._diagonal_slots] = data[self._diagonal_slots] + self.diagonal + self._shift
        self._excess = shifted + self._shift
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (ValueError, RuntimeError):  # a zero pivot
            return -1
        self.factor, self.pivots, self.order = self._solver.factors()
        positive = int(np.count_nonzero(self.pivots > 0))
        return positive if positive + np.count_nonzero(self.pivots < 0) == self.size else -1

    def is_positive(self) -> Array:
        """Return whether each row's pivot is positive. Where K falls apart into blocks, this gives their inertias."""
        signs = np.zeros(self.size, bool)
        if self.size:
            signs[self.order] = self.pivots > 0
        return signs

    def solve(self, rhs: Array) -> Array:
        solution: Array = self._solver.solve(rhs) if self._solver else rhs
        return solution

    @cached_property
    def components(self) -> Array:
        """A number for each row, the same for all rows that entries of K connect."""
        graph = sparse.csr_array((np.ones(self._lower.nnz), self._lower.indices, self._lower.indptr), self._lower.shape)
        labels: Array = csgraph.connected_components(graph, directed=False)[1]
        return labels

    @cached_property
    def _selection(self) -> "Selection":
        is_few = len(np.unique(self._chosen)) <= _FEW
        return Selection(self._chosen, np.zeros(len(self._chosen), int) if is_few else self.components[self._chosen])

    @property
    def blocks(self) -> Array:
        """A number for each chosen variable. K⁻¹ is zero between variables whose numbers differ."""
        return self._selection.blocks

    def inverse_entries(self, rows: Array, columns: Array) -> Array:
        """Return the entries of K⁻¹ for pairs of chosen variables, each pair within one block."""
        return self._selection.inverse_entries(self, rows, columns)

    def times(self, vector: Array) -> Array:
        """Return K·vector, without the shifts."""
        return self._upper @ vector + self._lower @ vector - self._excess * vector


def positions_in_blocks(labels: Array) -> Array:
    """Return how many earlier entries have the same label as each."""
    order = np.argsort(labels, kind="stable")
    positions = np.empty(len(order), int)
    positions[order] = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return positions


class Selection:
    """Reads K⁻¹ on some `chosen` rows of one pattern. It is zero between rows whose `blocks` differ."""

    def __init__(self, chosen: Array, blocks: Array, is_used_once: bool = False) -> None:
        self.blocks, self._is_used_once = blocks, is_used_once
        self._chosen, firsts, self._choices = np.unique(chosen, return_index=True, return_inverse=True)
        self._turns = positions_in_blocks(blocks[firsts])  # one solve serves a row of every block
        self._plan: InverseBlock | None = None

    def inverse_entries(self, kkt: Kkt, rows: Array, columns: Array) -> Array:
        """Return the entries for pairs of positions among the chosen rows, each pair within one block."""
        count, rows, columns = self._turns.max(initial=-1) + 1, self._choices[rows], self._choices[columns]
        is_plan_dear = self._is_used_once and count * (kkt.size + _SOLVE_CALL) <= _PLAN + _PLAN_ROW * kkt.size
        if is_plan_dear or count <= _FEW or count <= min(_SEVERAL, len(self._chosen) // _MANY_BLOCKS):
            units = np.zeros((count, kkt.size))
            units[self._turns, self._chosen] = 1
            solved = np.array([kkt.solve(unit)[self._chosen] for unit in units])
            return solved.take(self._turns[rows] * len(self._chosen) + columns)
        self._plan = self._plan or InverseBlock(kkt.factor, np.argsort(kkt.order)[self._chosen])
        return self._plan(kkt.factor.data, kkt.pivots, rows, columns)
