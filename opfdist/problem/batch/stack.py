"""Sparse matrices that share one pattern, multiplied all at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from opfdist.arrays import Array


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
