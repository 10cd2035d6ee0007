"""Sparse symmetric systems such as K = [H + D, Jᵀ; J, −E]: their inertia, their solves and a block of their inverse."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from opfdist.arrays import Array
from opfdist.problem.ldl import FEW, Border, factor_for

# Without pivoting, a factor exists only with these on the diagonal. Iterative refinement takes their effect away.
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-7, 1e-8
_LARGEST_SHIFT = 5e-5


class Kkt:
    """A matrix of a fixed pattern, with the shifts that let a `Factor` do without pivoting.

    The matrix is the sum of a diagonal and some `pieces`, each given as the (rows, columns) of its distinct entries
    on or below the diagonal. The first `primal` rows are shifted up, and the others down.
    """

    def __init__(self, pieces: Sequence[tuple[Array, Array]], size: int, primal: int, chosen: Array) -> None:
        self.pieces, self.size, self._primal, self._chosen = pieces, size, primal, chosen
        self.factor = factor_for(pieces, size)
        self.reset_shifts()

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
        while positive < 0 and 0 < self._shift[0] < _LARGEST_SHIFT and self._is_finite():
            self._shift = np.where(self._shift > 0, 10 * self._shift, self._shift)
            positive = self._factorise()
        return positive

    def _is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (*self.values, self.diagonal, self._shift))

    def _factorise(self) -> int:
        if not self.factor.factorise(self.values, self.diagonal + self._shift):
            return -1
        positive = int(np.count_nonzero(self.factor.pivots > 0))
        return positive if positive + np.count_nonzero(self.factor.pivots < 0) == self.size else -1

    def is_positive(self) -> Array:
        """Return whether each row's pivot is positive. Where K falls apart into blocks, this gives their inertias."""
        signs = np.zeros(self.size, bool)
        signs[self.factor.order] = self.factor.pivots > 0
        return signs

    def solve(self, rhs: Array) -> Array:
        return self.factor.backward(*self.factor.forward(rhs))

    def times(self, vector: Array) -> Array:
        """Return K·vector, without the shifts."""
        return self.factor.times(vector, self.diagonal)

    @cached_property
    def components(self) -> Array:
        """A number for each row, the same for all rows that entries of K connect."""
        rows, columns = (np.concatenate([piece[k] for piece in self.pieces]) for k in range(2))
        graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (self.size, self.size))
        labels: Array = csgraph.connected_components(graph, directed=False)[1]
        return labels

    @cached_property
    def blocks(self) -> Array:
        """A number for each chosen variable. K⁻¹ is zero between variables whose numbers differ."""
        is_few = len(np.unique(self._chosen)) <= FEW
        return np.zeros(len(self._chosen), int) if is_few else self.components[self._chosen]

    @cached_property
    def border(self) -> Border:
        """That of the chosen variables."""
        return self.factor.border(self._chosen, self.blocks)
