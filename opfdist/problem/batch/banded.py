"""Cholesky factors of many small band matrices.

`band[j, d, member]` is the entry (j + d, j). LAPACK takes a column of one member at a time, which is slow for a narrow
band, so large batches go through NumPy instead: a column of all members at a time.
"""

import numpy as np
from scipy.linalg import lapack

from opfdist.arrays import Array
from opfdist.problem.batch.stack import Pattern, Stack, summing

_NUMPY_FROM = 150  # members
_NUMPY_GRAM_FROM = 15


class Assembler:
    """Makes the bands of H + diag(v) + Jᵀ·diag(w)·J."""

    def __init__(self, hessian: Pattern, jacobian: Pattern) -> None:
        a, b = jacobian.pairs
        self._lower = np.flatnonzero(hessian.rows >= hessian.columns)
        rows = np.append(hessian.rows[self._lower], jacobian.columns[a])
        columns = np.append(hessian.columns[self._lower], jacobian.columns[b])
        self.shape = (hessian.shape[0], int((rows - columns).max()) + 1)
        sums = summing(columns * self.shape[1] + rows - columns, self.shape[0] * self.shape[1])
        self._hessian_sums, self._pair_sums = sums[:, : len(self._lower)], sums[:, len(self._lower) :]

    def bands(self, hessian: Stack, jacobian: Stack, weights: Array) -> Array:
        """`weights` holds v, then w."""
        size, (a, b) = self.shape[0], jacobian.pattern.pairs
        products = (weights[size + jacobian.pattern.rows] * jacobian.values)[a]
        products *= jacobian.values[b]
        sums = self._pair_sums @ products
        sums += self._hessian_sums @ hessian.values[self._lower]
        band = sums.reshape(*self.shape, -1)
        band[:, 0] += weights[:size]
        return np.asarray(band)


def factorise(band: Array) -> Array:
    """Return the band of L, where LLᵀ is the matrix. The argument may be overwritten."""
    size, width, members = band.shape
    if members < _NUMPY_FROM:
        factor, failure = lapack.dpbtrf(_end_to_end(band), lower=1, overwrite_ab=1)
        return np.asarray(factor.T.reshape(members, size, width).transpose(1, 2, 0) * (np.nan if failure else 1))
    for j, column in enumerate(band):
        column /= np.sqrt(column[0])
        for d in range(1, min(width, size - j)):
            band[j + d, : width - d] -= column[d] * column[d:]
    return band


def solve(factor: Array, rhs: Array) -> Array:
    """Return (LLᵀ)⁻¹·rhs."""
    size, width, members = factor.shape
    if members < _NUMPY_FROM:
        return np.asarray(lapack.dpbtrs(_end_to_end(factor), rhs.T.ravel(), lower=1)[0].reshape(members, size).T)
    x = np.concatenate([rhs, np.zeros((width - 1, members))])
    for j, column in enumerate(factor):
        x[j] /= column[0]
        x[j + 1 : j + width] -= column[1:] * x[j]
    for j in reversed(range(size)):
        x[j] -= np.einsum("dm,dm->m", factor[j, 1:], x[j + 1 : j + width])
        x[j] /= factor[j, 0]
    return x[:size]


def summed_inverse(factor: Array, sides: Stack) -> Array:
    """Return the sum over the members of A(LLᵀ)⁻¹Aᵀ, where `sides` holds A."""
    (_, width, members), pattern = factor.shape, sides.pattern
    if members < _NUMPY_GRAM_FROM:
        half = lapack.dtbtrs(_end_to_end(factor), sides.joined(share_rows=True).T.toarray(), uplo="L")[0]
        return np.asarray(half.T @ half)
    total = np.zeros((pattern.shape[0],) * 2)
    pending = np.zeros((width, pattern.shape[0], members))  # the next rows of L⁻¹Aᵀ, in a ring
    low, high = pattern.shape[0], 0  # the columns of L⁻¹Aᵀ outside this range are still zero
    for j, column in enumerate(factor):
        entries = np.flatnonzero(pattern.columns == j)
        rows = pattern.rows[entries]
        low, high = rows.min(initial=low), rows.max(initial=high - 1) + 1
        pending[j % width, rows] += sides.values[entries]
        row = pending[j % width, low:high]
        row *= 1 / column[0]
        total[low:high, low:high] += row @ row.T
        for d in range(1, width):
            pending[(j + d) % width, low:high] -= column[d] * row
        row[:] = 0
    return total


def _end_to_end(band: Array) -> Array:
    """Return the members' matrices as one, in LAPACK's layout."""
    return band.transpose(2, 0, 1).reshape(-1, band.shape[1]).T
