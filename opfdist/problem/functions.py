"""Fast evaluation of an Nlp: its values, sparse Jacobian and sparse Hessian."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.problem.kernels import derive
from opfdist.problem.nlp import NOWHERE, OBJECTIVE, Nlp, Terms


class _Group:
    """The terms of one signature, with the array that feeds their kernels."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.derivatives = derive(terms.signature)
        self.inputs = np.vstack([np.zeros(terms.variables.shape), terms.constants, np.zeros(terms.rows.shape)])
        self.variables = self.inputs[: len(terms.variables)]
        self.weights = self.inputs[len(self.inputs) - len(terms.rows) :]
        self.count = terms.rows.shape[1]
        self.first_entries = len(self.derivatives.jacobian_slots)
        self.second_entries = len(self.derivatives.hessian_slots[0])

    def first_pattern(self) -> tuple[Array, Array]:
        derivatives = self.derivatives
        return self.terms.rows[derivatives.jacobian_shapes], self.terms.variables[derivatives.jacobian_slots]

    def second_pattern(self) -> tuple[Array, Array, Array]:
        """Rows, columns and weights. A cross term lands twice on the diagonal where two slots hold one variable."""
        a, b = self.derivatives.hessian_slots
        i, j = self.terms.variables[a], self.terms.variables[b]
        return np.maximum(i, j), np.minimum(i, j), 1.0 + ((i == j) & (a != b)[:, None])


class Functions:
    """Evaluates f, c and their derivatives. Patterns are (rows, columns), sorted by row; the Hessian's is lower."""

    def __init__(self, nlp: Nlp) -> None:
        self.nlp = nlp
        n = nlp.size
        self._point = np.concatenate([np.zeros(n), nlp.fixed[::-1]])
        self._weights = np.zeros(nlp.row_count + 2)  # negative row numbers index its end
        groups = [_Group(terms) for terms in nlp.terms]
        self._curved = [group for group in groups if group.second_entries]
        self._linear, self._offset = self._fold([group for group in groups if not group.second_entries])
        self._value_rows = _flat([group.terms.rows for group in self._curved], int) % len(self._weights)

        # One buffer takes the output of all kernels: each group's first derivatives, then its second derivatives.
        sizes = [(group.first_entries + group.second_entries) * group.count for group in self._curved]
        self._buffer = np.zeros(sum(sizes))
        self._starts = np.cumsum([0, *sizes]).tolist()
        first_at, second_at = [], []
        for group, start, end in zip(self._curved, self._starts, self._starts[1:], strict=False):
            middle = start + group.first_entries * group.count
            first_at.append(np.arange(start, middle))
            second_at.append(np.arange(middle, end))
        self._plan_first(_flat(first_at, int))
        self._plan_second(_flat(second_at, int))
        self._plan_units()

    def in_units(self, nlp: Nlp) -> "Functions":
        """Return the functions of this programme in other units. They share their buffers with these."""
        other = copy(self)
        other.nlp = nlp
        other._plan_units()
        return other

    def _plan_units(self) -> None:
        units, (rows, columns) = self.nlp.units, self.jacobian_pattern
        self._first_units = np.append(units[columns] / self.nlp.row_units[rows], units)
        self._second_units = units[self.hessian_pattern[0]] * units[self.hessian_pattern[1]]

    def _fold(self, groups: list[_Group]) -> tuple[sparse.csr_array, Array]:
        """Evaluate the linear terms once, into a matrix and an offset over all row numbers."""
        height = len(self._weights)
        offset = np.zeros(height)
        slopes = []
        for group in groups:
            group.variables[:] = self._point[group.terms.variables]
            values, slope = np.empty(group.terms.rows.shape), np.empty((group.first_entries, group.count))
            group.derivatives.values.bind(group.inputs, values)()
            group.derivatives.first.bind(group.inputs, slope)()
            offset += np.bincount(group.terms.rows.ravel() % height, values.ravel(), height)
            slopes.append(slope)
        rows, columns = (_flat([group.first_pattern()[k] for group in groups], int) for k in range(2))
        keep = (columns >= 0) & (rows != NOWHERE)
        entries = (_flat(slopes, float)[keep], (rows[keep] % height, columns[keep]))
        return sparse.csr_array(entries, shape=(height, self.nlp.size)), offset

    def _plan_first(self, positions: Array) -> None:
        """Plan the sums that turn kernel output into the Jacobian's entries, followed by the dense gradient."""
        n, m = self.nlp.size, self.nlp.row_count
        patterns = [group.first_pattern() for group in self._curved]
        rows, columns = (_flat([pattern[k] for pattern in patterns], int) for k in range(2))
        keep = (columns >= 0) & (rows != NOWHERE)
        linear = self._linear.tocoo()
        keys = [np.where(rows == OBJECTIVE, m, rows)[keep] * n + columns[keep]]
        keys += [np.minimum(linear.row.astype(int), m) * n + linear.col, m * n + np.arange(n)]
        entries, slots = np.unique(np.concatenate(keys), return_inverse=True)
        curved, constant = np.split(slots, np.cumsum([len(keys[0]), len(keys[1])]))[:2]
        self.jacobian_pattern = np.divmod(entries[: len(entries) - n], max(n, 1))
        self._first_offset = np.bincount(constant, linear.data, len(entries))
        self._first_sums = self._sums(np.ones(len(curved)), curved, positions[keep], len(entries))

    def _plan_second(self, positions: Array) -> None:
        n = self.nlp.size
        patterns = [group.second_pattern() for group in self._curved]
        rows, columns, weights = (_flat([pattern[k] for pattern in patterns], int) for k in range(3))
        keep = columns >= 0
        keys = np.append(rows[keep] * n + columns[keep], np.arange(n) * (n + 1))
        entries, slots = np.unique(keys, return_inverse=True)
        self.hessian_pattern = np.divmod(entries, max(n, 1))
        self.hessian_diagonal = slots[len(slots) - n :]
        self._second_sums = self._sums(weights[keep] * 1.0, slots[: len(slots) - n], positions[keep], len(entries))

    def _sums(self, weights: Array, slots: Array, positions: Array, count: int) -> sparse.csr_array:
        where = (slots.astype(np.int32), positions.astype(np.int32))
        return sparse.csr_array((weights, where), shape=(count, len(self._buffer)))

    @cached_property
    def _value_calls(self) -> tuple[list[Callable[[], None]], Array]:
        buffer = np.empty(len(self._value_rows))
        parts = np.split(buffer, np.cumsum([group.terms.rows.size for group in self._curved], dtype=int))
        calls = [
            group.derivatives.values.bind(group.inputs, part.reshape(-1, group.count))
            for group, part in zip(self._curved, parts, strict=False)
        ]
        return calls, buffer

    def _outputs(self, k: int) -> Array:
        return self._buffer[self._starts[k] : self._starts[k + 1]].reshape(-1, self._curved[k].count)

    @cached_property
    def _first_calls(self) -> list[Callable[[], None]]:
        return [
            group.derivatives.first.bind(group.inputs, self._outputs(k)[: group.first_entries])
            for k, group in enumerate(self._curved)
        ]

    @cached_property
    def _both_calls(self) -> list[Callable[[], None]]:
        return [group.derivatives.both.bind(group.inputs, self._outputs(k)) for k, group in enumerate(self._curved)]

    def _run(self, calls: list[Callable[[], None]], x: Array) -> None:
        np.multiply(x, self.nlp.units, out=self._point[: len(x)])
        for group, call in zip(self._curved, calls, strict=True):
            self._point.take(group.terms.variables, out=group.variables, mode="wrap")
            call()

    def values(self, x: Array) -> tuple[float, Array]:
        """Return f(x) and c(x)."""
        calls, buffer = self._value_calls
        self._run(calls, x)
        sums = np.bincount(self._value_rows, buffer, len(self._offset)) + self._offset
        sums += self._linear @ self._point[: len(x)]
        return float(sums[OBJECTIVE]), sums[:NOWHERE] / self.nlp.row_units

    def first(self, x: Array) -> tuple[Array, Array]:
        """Return the gradient of f and the entries of the Jacobian of c."""
        self._run(self._first_calls, x)
        return self._collect_first()

    def second(self, x: Array, multipliers: Array, objective_weight: float) -> tuple[Array, Array, Array]:
        """Return what `first` does, and the entries of the Hessian of objective_weight·f + multipliersᵀc."""
        self._weights[:NOWHERE] = multipliers / self.nlp.row_units
        self._weights[OBJECTIVE] = objective_weight
        for group in self._curved:
            self._weights.take(group.terms.rows, out=group.weights, mode="wrap")
        self._run(self._both_calls, x)
        return *self._collect_first(), self._second_units * (self._second_sums @ self._buffer)

    def _collect_first(self) -> tuple[Array, Array]:
        entries = self._first_units * (self._first_sums @ self._buffer + self._first_offset)
        split = len(entries) - self.nlp.size
        return entries[split:], entries[:split]

    @cached_property
    def _jacobian_structure(self) -> tuple[Array, Array]:
        rows, columns = self.jacobian_pattern
        return columns.astype(np.int32), np.searchsorted(rows, np.arange(self.nlp.row_count + 1)).astype(np.int32)

    def jacobian_matrix(self, entries: Array) -> sparse.csr_array:
        return sparse.csr_array((entries, *self._jacobian_structure), shape=(self.nlp.row_count, self.nlp.size))

    def hessian_matrix(self, entries: Array) -> sparse.csr_array:
        """Return the whole symmetric matrix."""
        lower = sparse.csr_array((entries, self.hessian_pattern), shape=(self.nlp.size, self.nlp.size))
        return lower + sparse.tril(lower, -1).T


def _flat(arrays: list[Array], dtype: type) -> Array:
    return np.concatenate([np.empty(0, dtype), *(array.ravel() for array in arrays)]).astype(dtype, copy=False)
