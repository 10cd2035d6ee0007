"""What a sparse symmetric solver must offer, and QDLDL in that form. `compiled.supernodal` is the other choice."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import qdldl
from scipy import sparse

from opfdist.arrays import Array
from opfdist.problem.compiled.machine import is_compiled
from opfdist.problem.compiled.supernodal import SupernodalLdl
from opfdist.problem.inverse_block import InverseBlock

FEW = 8  # up to this many chosen rows in a block, one solve for each is quickest
_SEVERAL, _MANY_BLOCKS = 24, 4  # and up to this many, if a solve serves so many blocks at once
_SOLVE_CALL, _PLAN, _PLAN_ROW = 200, 100_000, 40  # a solve's call, a plan and each row's part of it, in rows solved


class Border(Protocol):
    """Works with the present factor on a few chosen rows, which may repeat."""

    def read(self, half: Array) -> Array:
        """Return the chosen rows of the solution."""

    def added(self, half: Array, values: Array) -> Array:
        """Return the half solution for a right side that is higher by `values` in the chosen rows."""

    def inverse_entries(self, rows: Array, columns: Array) -> Array:
        """Return the entries of K⁻¹ for pairs of positions among the chosen rows, each pair within one block."""


class Factor(Protocol):
    """PKPᵀ = LDLᵀ for matrices K of one pattern, so the ordering and the symbolic factor are found once.

    A solve is `forward`, then `backward`. The half solution between them is linear in the right side, so halves may be
    added up, and each serves any number of questions.
    """

    order: Array  # the row of each pivot
    pivots: Array

    def factorise(self, values: Sequence[Array], diagonal: Array) -> bool:
        """Factorise the sum of the pieces and a diagonal. A zero pivot gives False, or stays among the `pivots`."""

    def times(self, vector: Array, diagonal: Array) -> Array:
        """Return the product with the last matrix, as it would be with this other diagonal."""

    def forward(self, *sides: Array) -> list[Array]: ...

    def backward(self, half: Array) -> Array: ...

    def border(self, chosen: Array, blocks: Array, is_used_once: bool = False) -> Border:
        """K⁻¹ must be zero between the chosen rows whose `blocks` differ."""


def factor_for(pieces: Sequence[tuple[Array, Array]], size: int) -> Factor:
    """Each piece is the (rows, columns) of distinct entries on or below the diagonal."""
    return SupernodalLdl(pieces, size) if is_compiled(size) else Qdldl(pieces, size)


class Qdldl:
    """QDLDL solves in one go, so its half solution is the right side itself."""

    def __init__(self, pieces: Sequence[tuple[Array, Array]], size: int) -> None:
        keys = [rows * size + columns for rows, columns in pieces] + [np.arange(size) * (size + 1)]
        entries, slots = np.unique(np.concatenate(keys), return_inverse=True)
        *self._slots, self._diagonal_slots = np.split(slots, np.cumsum([len(part) for part in keys[:-1]]))
        rows, columns = np.divmod(entries, max(size, 1))
        parts = np.zeros(len(rows)), columns, np.searchsorted(rows, np.arange(size + 1))
        self._upper, self._lower = sparse.csc_matrix(parts, (size, size)), sparse.csr_array(parts, (size, size))
        self._lower.data = self._upper.data
        self.order, self.pivots, self._excess = np.arange(size), np.zeros(size), np.zeros(size)
        self._solver: qdldl.Solver | None = None

    def factorise(self, values: Sequence[Array], diagonal: Array) -> bool:
        data = self._upper.data
        data[self._diagonal_slots] = 0
        for slots, piece in zip(self._slots, values, strict=True):
            data[slots] = piece
        whole = data[self._diagonal_slots] = data[self._diagonal_slots] + diagonal
        self._excess = whole + diagonal  # both triangles hold the diagonal
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (ValueError, RuntimeError):
            return False
        self.strictly_lower, self.pivots, self.order = self._solver.factors()
        return True

    def times(self, vector: Array, diagonal: Array) -> Array:
        return self._upper @ vector + self._lower @ vector - (self._excess - diagonal) * vector

    def forward(self, *sides: Array) -> list[Array]:
        return list(sides)

    def backward(self, half: Array) -> Array:
        solution: Array = self._solver.solve(half) if self._solver else half
        return solution

    def border(self, chosen: Array, blocks: Array, is_used_once: bool = False) -> Border:
        return _QdldlBorder(self, chosen, blocks, is_used_once)


def positions_in_blocks(labels: Array) -> Array:
    """Return how many earlier entries have the same label as each."""
    order = np.argsort(labels, kind="stable")
    positions = np.empty(len(order), int)
    positions[order] = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return positions


class _QdldlBorder:
    def __init__(self, factor: Qdldl, chosen: Array, blocks: Array, is_used_once: bool) -> None:
        self._factor, self._chosen, self._is_used_once = factor, chosen, is_used_once
        self._distinct, firsts, self._choices = np.unique(chosen, return_index=True, return_inverse=True)
        self._turns = positions_in_blocks(blocks[firsts])  # one solve serves a row of every block
        self._plan: InverseBlock | None = None

    def read(self, half: Array) -> Array:
        return self._factor.backward(half)[self._chosen] if len(self._chosen) else np.empty(0)

    def added(self, half: Array, values: Array) -> Array:
        half = half.copy()
        np.add.at(half, self._chosen, values)
        return half

    def inverse_entries(self, rows: Array, columns: Array) -> Array:
        factor, size, distinct = self._factor, len(self._factor.order), self._distinct
        count, rows, columns = self._turns.max(initial=-1) + 1, self._choices[rows], self._choices[columns]
        is_plan_dear = self._is_used_once and count * (size + _SOLVE_CALL) <= _PLAN + _PLAN_ROW * size
        if is_plan_dear or count <= FEW or count <= min(_SEVERAL, len(distinct) // _MANY_BLOCKS):
            units = np.zeros((count, size))
            units[self._turns, distinct] = 1
            solved = np.array([factor.backward(unit)[distinct] for unit in units])
            return solved.take(self._turns[rows] * len(distinct) + columns)
        self._plan = self._plan or InverseBlock(factor.strictly_lower, np.argsort(factor.order)[distinct])
        return self._plan(factor.strictly_lower.data, factor.pivots, rows, columns)
