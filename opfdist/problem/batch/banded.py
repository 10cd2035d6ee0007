"""Many small matrices of one pattern, one for each member of a batch: their products and banded Cholesky factors.

`band[j, d, member]` is the entry (j + d, j). LAPACK takes a column of one member at a time, which is slow for a narrow
band, so large batches go through NumPy instead: a column of all members at a time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from opfdist.arrays import Array

_NUMPY_FROM = 150  # members
_NUMPY_GRAM_FROM = 15


@dataclass(frozen=True, eq=False)
class Pattern:
    rows: Array
    columns: Array
    shape: tuple[int, int]

    @cached_property
    def row_sums(self) -> sparse.csr_array:
        return summing(self.rows, self.shape[0])

    @cached_property
    def column_sums(self) -> sparse.csr_array:
        return summing(self.columns, self.shape[1])

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The entries (a, b) of one row whose product lands in the lower triangle of MᵀM."""
        a, b = (self.row_sums.T @ self.row_sums).nonzero()
        lower = self.columns[a] >= self.columns[b]
        return a[lower], b[lower]


@dataclass(frozen=True)
class Stack:
    """A matrix for each member. Vectors are arrays of entries × members."""

    pattern: Pattern
    values: Array  # entries × members

    def scaled(self, factors: Array | float) -> "Stack":
        return Stack(self.pattern, self.values * factors)

    def times(self, x: Array) -> Array:
        return self._products(self.pattern.row_sums, x[self.pattern.columns])

    def transposed_times(self, y: Array) -> Array:
        return self._products(self.pattern.column_sums, y[self.pattern.rows])

    def _products(self, sums: sparse.csr_array, factors: Array) -> Array:
        factors *= self.values
        return np.asarray(sums @ factors)

    def joined(self, *, share_rows: bool = False) -> sparse.csc_array:
        """Return the block-diagonal matrix of all members, or with `share_rows` their matrices side by side."""
        (height, width), members = self.pattern.shape, np.arange(self.values.shape[1])
        rows = self.pattern.rows[:, None] + members * (0 if share_rows else height)
        columns = self.pattern.columns[:, None] + members * width
        shape = (height * (1 if share_rows else len(members)), width * len(members))
        return sparse.csc_array((self.values.ravel(), (rows.ravel(), columns.ravel())), shape=shape)


def summing(targets: Array, count: int) -> sparse.csr_array:
    """Return the matrix that adds each entry of a vector to its target, of `count` targets."""
    return sparse.csr_array((np.ones(len(targets)), (targets, np.arange(len(targets)))), shape=(count, len(targets)))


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
