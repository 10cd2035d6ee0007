"""The plan by which an Nlp's kernels are run, and their output summed into values and sparse derivatives."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.problem.kernels import derive
from opfdist.problem.nlp import NOWHERE, OBJECTIVE, Nlp, Terms


class _Group:
    """The terms of one signature, with the array that feeds their kernels."""

    def __init__(self, terms: Terms, number: int) -> None:
        self.terms, self.number = terms, number  # among the programme's groups
        self.derivatives = derive(terms.signature)
        self.inputs = np.vstack([np.zeros(terms.variables.shape), terms.constants, np.zeros(terms.rows.shape)])
        self.variables = self.inputs[: len(terms.variables)]
        self.constants = self.inputs[len(terms.variables) : len(terms.variables) + len(terms.constants)]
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


class _Sums(NamedTuple):
    """Turns the kernels' output into a matrix's entries."""

    pattern: tuple[Array, Array]
    matrix: sparse.csr_array
    extra: Array  # of the Jacobian, the positions of the linear terms' slopes; of the Hessian, those of its diagonal


class _Linear(NamedTuple):
    """The terms without curvature, over all row numbers: `matrix`·point + `offset`."""

    matrix: sparse.csr_array
    offset: Array
    rows: Array  # of each slope in a free variable
    columns: Array
    slopes: Array


class Plan:
    """Evaluates in the model's own units. Each part is made on first use, since a member of a team needs few.

    A plan depends only on a programme's pattern, so it serves any other programme that it `fits`.
    """

    def __init__(self, nlp: Nlp) -> None:
        self._terms, self._size, self._row_count = nlp.terms, nlp.size, nlp.row_count
        self.fixed = nlp.fixed
        self.point = np.concatenate([np.zeros(nlp.size), nlp.fixed[::-1]])
        self.weights = np.zeros(nlp.row_count + 2)  # negative row numbers index its end
        self.factors: dict[Hashable, Any] = {}  # solvers keep their symbolic factorisations here

    def fits(self, nlp: Nlp) -> bool:
        """Return whether a programme differs from this plan's only in its numbers."""
        counts = nlp.size, nlp.row_count, len(nlp.fixed), len(nlp.terms)
        return counts == (self._size, self._row_count, len(self.fixed), len(self._terms)) and all(
            _same(old.variables, new.variables) and _same(old.rows, new.rows) and old.signature == new.signature
            for old, new in zip(self._terms, nlp.terms, strict=True)
        )

    def take_numbers(self, nlp: Nlp) -> None:
        """From now on, evaluate with the constants and the fixed values of a programme that fits."""
        if nlp.fixed is self.fixed and nlp.terms is self._terms:
            return
        old, self._terms, self.fixed = self._terms, nlp.terms, nlp.fixed
        self.point[self._size :] = nlp.fixed[::-1]
        if all(_same(one.constants, other.constants) for one, other in zip(old, nlp.terms, strict=True)):
            return
        made = vars(self)
        for group in (*made.get("_curved", ()), *(group for group, *_ in made.get("_costs", ()))):
            group.constants[:] = nlp.terms[group.number].constants
        made.pop("_linear", None)
        made.pop("constant_slopes", None)

    def _groups(self, are_curved: bool) -> list[_Group]:
        return [
            _Group(terms, number)
            for number, terms in enumerate(self._terms)
            if bool(len(derive(terms.signature).hessian_slots[0])) == are_curved
        ]

    @cached_property
    def _curved(self) -> list[_Group]:
        return self._groups(are_curved=True)

    @cached_property
    def _linear(self) -> _Linear:
        """They are evaluated once, at zero. Fixed values enter through the matrix, so that they may change."""
        height, groups = len(self.weights), self._groups(are_curved=False)
        offset, by_group = np.zeros(height), []
        for group in groups:
            values, slope = np.empty(group.terms.rows.shape), np.empty((group.first_entries, group.count))
            group.derivatives.values.bind(group.inputs, values)()
            group.derivatives.first.bind(group.inputs, slope)()
            offset += np.bincount(group.terms.rows.ravel() % height, values.ravel(), height)
            by_group.append(slope)
        rows, columns = (_flat([group.first_pattern()[k] for group in groups], int) for k in range(2))
        counts, slopes, width = rows != NOWHERE, _flat(by_group, float), len(self.point)
        entries = slopes[counts], (rows[counts] % height, columns[counts] % max(width, 1))
        is_free = counts & (columns >= 0)
        matrix = sparse.csr_array(entries, shape=(height, width))
        return _Linear(matrix, offset, rows[is_free], columns[is_free], slopes[is_free])

    @cached_property
    def buffer(self) -> Array:
        """It takes the output of all kernels: each group's first derivatives, then its second derivatives."""
        return np.zeros(sum((group.first_entries + group.second_entries) * group.count for group in self._curved))

    def _by_group(self, whole: Array) -> list[tuple[_Group, Array]]:
        ends = np.cumsum([(own.first_entries + own.second_entries) * own.count for own in self._curved], dtype=int)
        return [
            (own, part.reshape(-1, own.count)) for own, part in zip(self._curved, np.split(whole, ends), strict=False)
        ]

    def _sums(self, weights: Array, slots: Array, keep: Array, count: int, is_first: bool) -> sparse.csr_array:
        places = self._by_group(np.arange(len(self.buffer), dtype=np.int32))
        positions = [part[: own.first_entries] if is_first else part[own.first_entries :] for own, part in places]
        where = (slots.astype(np.int32), _flat(positions, np.int32)[keep])
        return sparse.csr_array((weights, where), shape=(count, len(self.buffer)))

    @cached_property
    def first(self) -> _Sums:
        """For the Jacobian's entries, followed by the dense gradient."""
        n, m = self._size, self._row_count
        patterns = [group.first_pattern() for group in self._curved]
        rows, columns = (_flat([pattern[k] for pattern in patterns], int) for k in range(2))
        keep = (columns >= 0) & (rows != NOWHERE)
        linear = self._linear
        keys = [np.where(rows == OBJECTIVE, m, rows)[keep] * n + columns[keep]]
        keys += [np.where(linear.rows == OBJECTIVE, m, linear.rows) * n + linear.columns, m * n + np.arange(n)]
        entries, slots = np.unique(np.concatenate(keys), return_inverse=True)
        curved, constant = np.split(slots, np.cumsum([len(keys[0]), len(keys[1])]))[:2]
        matrix = self._sums(np.ones(len(curved)), curved, keep, len(entries), is_first=True)
        pattern = np.divmod(entries[: len(entries) - n], max(n, 1))
        return _Sums(pattern, matrix, constant.copy())

    @cached_property
    def constant_slopes(self) -> Array:
        """What the linear terms add to the entries of `first`."""
        return np.bincount(self.first.extra, self._linear.slopes, self.first.matrix.shape[0])

    @cached_property
    def second(self) -> _Sums:
        n = self._size
        patterns = [group.second_pattern() for group in self._curved]
        rows, columns, weights = (_flat([pattern[k] for pattern in patterns], int) for k in range(3))
        keep = columns >= 0
        keys = np.append(rows[keep] * n + columns[keep], np.arange(n) * (n + 1))
        entries, slots = np.unique(keys, return_inverse=True)
        matrix = self._sums(weights[keep] * 1.0, slots[: len(slots) - n], keep, len(entries), is_first=False)
        return _Sums(np.divmod(entries, max(n, 1)), matrix, slots[len(slots) - n :].copy())

    @cached_property
    def _value_calls(self) -> tuple[list[Callable[[], None]], Array, Array]:
        rows = _flat([group.terms.rows for group in self._curved], int) % len(self.weights)
        buffer = np.empty(len(rows))
        parts = np.split(buffer, np.cumsum([group.terms.rows.size for group in self._curved], dtype=int))
        calls = [
            group.derivatives.values.bind(group.inputs, part.reshape(-1, group.count))
            for group, part in zip(self._curved, parts, strict=False)
        ]
        return calls, rows, buffer

    @cached_property
    def first_calls(self) -> list[Callable[[], None]]:
        parts = self._by_group(self.buffer)
        return [own.derivatives.first.bind(own.inputs, part[: own.first_entries]) for own, part in parts]

    @cached_property
    def both_calls(self) -> list[Callable[[], None]]:
        return [own.derivatives.both.bind(own.inputs, part) for own, part in self._by_group(self.buffer)]

    def run(self, calls: list[Callable[[], None]], with_weights: bool = False) -> None:
        for group, call in zip(self._curved, calls, strict=True):
            self.point.take(group.terms.variables, out=group.variables, mode="wrap")
            if with_weights:
                self.weights.take(group.terms.rows, out=group.weights, mode="wrap")
            call()

    def values(self) -> Array:
        """Return the sum for each row number."""
        (calls, rows, buffer), linear = self._value_calls, self._linear
        self.run(calls)
        sums: Array = np.bincount(rows, buffer, len(linear.offset)) + linear.offset + linear.matrix @ self.point
        return sums

    @cached_property
    def _costs(self) -> list[tuple[_Group, Callable[[], None], Array, Array]]:
        """Each group with terms of the cost, its call, its output, and where that is added: past the end if nowhere."""
        found = []
        for group in (_Group(terms, k) for k, terms in enumerate(self._terms) if (terms.rows == OBJECTIVE).any()):
            slopes, (rows, columns) = np.empty((group.first_entries, group.count)), group.first_pattern()
            places = np.where((rows == OBJECTIVE) & (columns >= 0), columns, self._size).ravel()
            found.append((group, group.derivatives.first.bind(group.inputs, slopes), slopes.reshape(-1), places))
        return found

    def gradient(self) -> Array:
        gradient = np.zeros(self._size + 1)
        for group, call, slopes, places in self._costs:
            group.variables[:] = self.point[group.terms.variables]
            call()
            gradient += np.bincount(places, slopes, len(gradient))
        return gradient[:-1]


def _same(one: Array, other: Array) -> bool:
    return one is other or (one.shape == other.shape and one.tobytes() == other.tobytes())


def _flat(arrays: list[Array], dtype: type) -> Array:
    return np.concatenate([np.empty(0, dtype), *(array.ravel() for array in arrays)]).astype(dtype, copy=False)
