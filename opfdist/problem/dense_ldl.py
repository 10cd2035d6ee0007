"""A dense symmetric matrix as P·L·D·Lᵀ·Pᵀ, by Bunch and Kaufman's pivoting, with the halves of a solve kept apart.

A Schur complement from these halves agrees with the inertia even where the matrix is singular but for rounding. One
from a second factorisation does not.
"""

import numpy as np
from scipy.linalg import blas, lapack

from opfdist.arrays import Array


class DenseLdl:
    def __init__(self, matrix: Array) -> None:
        factor, pivots, info = lapack.dsytrf(matrix.T, lower=1, lwork=64 * len(matrix))
        self._lower, below, _ = lapack.dsyconv(factor, pivots, lower=1, overwrite_a=1)
        diagonal = self._lower.diagonal()
        self.is_regular = not info and bool(np.isfinite(diagonal).all())
        # Each 2×2 pivot has one negative eigenvalue.
        self._pairs = pairs = np.flatnonzero(pivots < 0)[::2]
        self.negative = int(np.count_nonzero(diagonal[pivots > 0] < 0)) + len(pairs)
        swaps = np.abs(pivots) - 1
        swaps[pairs] = pairs
        self.order = lapack.dlaswp(np.arange(len(matrix), dtype=float)[:, None], swaps)[:, 0].astype(int)
        with np.errstate(all="ignore"):
            self._inverse = 1 / diagonal[:, None]
            if len(pairs):
                first, second, across = diagonal[pairs, None], diagonal[pairs + 1, None], below[pairs, None]
                determinant = first * second - across**2
                self._inverse[pairs], self._inverse[pairs + 1] = second / determinant, first / determinant
                self._across = -across / determinant

    def forward(self, columns: Array) -> Array:
        """Return L⁻¹·columns. Their rows are to be in `order`."""
        return blas.dtrsm(1.0, self._lower, columns.T, side=1, lower=1, trans_a=1, diag=1).T

    def divided(self, columns: Array) -> Array:
        """Return D⁻¹·columns."""
        result, pairs = self._inverse * columns, self._pairs
        if len(pairs):
            result[pairs] += self._across * columns[pairs + 1]
            result[pairs + 1] += self._across * columns[pairs]
        return result

    def backward(self, columns: Array) -> Array:
        """Return L⁻ᵀ·columns, with their rows in `order`."""
        return blas.dtrsm(1.0, self._lower, columns.T, side=1, lower=1, diag=1).T
