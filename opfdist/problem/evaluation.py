"""The plan by which an Nlp's kernels are run, and their output summed into values and sparse derivatives."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.problem.compiled.machine import floats, ints, is_compiled
from opfdist.problem.kernels import Kernel, derive
from opfdist.problem.nlp import NOWHERE, OBJECTIVE, Nlp, Terms

_COMPILED_TERMS = 100  # a kernel with fewer terms is not worth compiling

_Adder = Callable[[Array], None]  # adds a kernel's outputs to some sums


class _Group:
    """The terms of one signature, with their present constants."""

    def __init__(self, terms: Terms, number: int) -> None:
        self.terms, self.number = terms, number  # among the programme's groups
        self.derivatives = derive(terms.signature)
        self.constants = floats(terms.constants).copy()
        self.count = terms.rows.shape[1]
        self.first_entries = len(self.derivatives.jacobian_slots)
        self.second_entries = len(self.derivatives.hessian_slots[0])

    def evaluator(self, kernel: Kernel, height: int) -> Callable[[Array, Array | None], Array]:
        """Return a call that gives a kernel's `height` outputs for all terms, from the point and the rows' weights."""
        terms, outputs = self.terms, np.empty((height, self.count))
        inputs = np.zeros((len(terms.variables) + len(terms.constants) + len(terms.rows), self.count))
        variables, constants, weights = np.split(inputs, np.cumsum([len(terms.variables), len(terms.constants)]))
        run = kernel.bind(inputs, outputs)

        def evaluate(point: Array, row_weights: Array | None) -> Array:
            point.take(terms.variables, out=variables, mode="wrap")
            constants[:] = self.constants
            if row_weights is not None:
                row_weights.take(terms.rows, out=weights, mode="wrap")
            run()
            return outputs.reshape(-1)

        return evaluate

    def first_pattern(self) -> tuple[Array, Array]:
        derivatives = self.derivatives
        return self.terms.rows[derivatives.jacobian_shapes], self.terms.variables[derivatives.jacobian_slots]

    def second_pattern(self) -> tuple[Array, Array, Array]:
        """Rows, columns, and whether a cross term lands twice on the diagonal, since two slots hold one variable."""
        a, b = self.derivatives.hessian_slots
        i, j = self.terms.variables[a], self.terms.variables[b]
        return np.maximum(i, j), np.minimum(i, j), (i == j) & (a != b)[:, None]


class _Sums(NamedTuple):
    """Where the kernels' outputs are added, to give a matrix's `size` entries. One more sum takes the unwanted ones."""

    pattern: tuple[Array, Array]
    size: int
    slots: list[Array]  # for each curved group, a row for each output and a column for each term
    extra: Array  # of the Jacobian, the positions of the linear terms' slopes; of the Hessian, those of its diagonal
    doubled: Array  # the entries to which the sums after those two kinds are added twice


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
        offset, zero, by_group = np.zeros(height), np.zeros(len(self.point)), []
        for group in groups:
            values = group.evaluator(group.derivatives.values, len(group.terms.rows))(zero, None)
            slope = group.evaluator(group.derivatives.first, group.first_entries)(zero, None)
            offset += np.bincount(group.terms.rows.ravel() % height, values, height)
            by_group.append(slope)
        rows, columns = (_flat([group.first_pattern()[k] for group in groups], int) for k in range(2))
        counts, slopes, width = rows != NOWHERE, _flat(by_group, float), len(self.point)
        entries = slopes[counts], (rows[counts] % height, columns[counts] % max(width, 1))
        is_free = counts & (columns >= 0)
        matrix = sparse.csr_array(entries, shape=(height, width))
        return _Linear(matrix, offset, rows[is_free], columns[is_free], slopes[is_free])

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
        pattern = np.divmod(entries[: len(entries) - n], max(n, 1))
        by_group = _by_group(patterns, keep, curved, len(entries))
        return _Sums(pattern, len(entries), by_group, constant.copy(), np.empty(0, int))

    @cached_property
    def constant_slopes(self) -> Array:
        """What the linear terms add to the entries of `first`."""
        return np.bincount(self.first.extra, self._linear.slopes, self.first.size)

    @cached_property
    def second(self) -> _Sums:
        n = self._size
        patterns = [group.second_pattern() for group in self._curved]
        rows, columns = (_flat([pattern[k] for pattern in patterns], int) for k in range(2))
        keep = columns >= 0
        keys = np.append(rows[keep] * n + columns[keep], np.arange(n) * (n + 1))
        entries, slots = np.unique(keys, return_inverse=True)
        curved, diagonal = np.split(slots, [len(slots) - n])
        twice = np.flatnonzero(_flat([pattern[2] for pattern in patterns], bool)[keep])
        doubled, curved[twice] = curved[twice], len(entries) + 1 + np.arange(len(twice))
        by_group = _by_group(patterns, keep, curved, len(entries))
        return _Sums(np.divmod(entries, max(n, 1)), len(entries), by_group, diagonal.copy(), doubled)

    def _adder(self, group: _Group, kernel: Kernel, slots: Array, is_weighted: bool = False) -> _Adder:
        point, weights = self.point, self.weights
        if group.count >= _COMPILED_TERMS and is_compiled(self._size + self._row_count) and kernel.compiled_sum:
            variables, rows = ints(group.terms.variables.T % len(point)), ints(group.terms.rows.T % len(weights))
            arguments = point, variables, group.constants, weights, rows, ints(slots.T)
            return partial(kernel.compiled_sum, group.count, *arguments)
        evaluate, places = group.evaluator(kernel, len(slots)), slots.astype(np.intp).ravel()
        return lambda sums: np.add.at(sums, places, evaluate(point, weights if is_weighted else None))

    @cached_property
    def _value_adders(self) -> list[_Adder]:
        height = len(self.weights)
        return [self._adder(group, group.derivatives.values, group.terms.rows % height) for group in self._curved]

    @cached_property
    def _first_adders(self) -> list[_Adder]:
        pairs = zip(self._curved, self.first.slots, strict=True)
        return [self._adder(group, group.derivatives.first, slots) for group, slots in pairs]

    @cached_property
    def _both_adders(self) -> list[_Adder]:
        return [
            self._adder(group, group.derivatives.both, np.vstack([first, self.first.size + 1 + second]), True)
            for group, first, second in zip(self._curved, self.first.slots, self.second.slots, strict=True)
        ]

    def values(self) -> Array:
        """Return the sum for each row number."""
        return _added(self._value_adders, self._linear.offset + self._linear.matrix @ self.point)

    def first_derivatives(self) -> Array:
        """Return the entries of `first`."""
        return _added(self._first_adders, np.append(self.constant_slopes, 0.0))[:-1]

    def both_derivatives(self) -> tuple[Array, Array]:
        """Return the entries of `first`, and those of `second` for the present `weights`."""
        first, second = self.first, self.second
        sums = np.zeros(first.size + second.size + 2 + len(second.doubled))
        sums[: first.size] = self.constant_slopes
        curvatures = _added(self._both_adders, sums)[first.size + 1 :]
        if len(second.doubled):
            np.add.at(curvatures, second.doubled, 2 * curvatures[second.size + 1 :])
        return sums[: first.size], curvatures[: second.size]

    @cached_property
    def _costs(self) -> list[tuple[_Group, _Adder]]:
        """Each group with terms of the cost, and what adds their slopes. The others' go past the gradient's end."""
        found = []
        for group in (_Group(terms, k) for k, terms in enumerate(self._terms) if (terms.rows == OBJECTIVE).any()):
            rows, columns = group.first_pattern()
            slots = np.where((rows == OBJECTIVE) & (columns >= 0), columns, self._size)
            found.append((group, self._adder(group, group.derivatives.first, slots)))
        return found

    def gradient(self) -> Array:
        return _added([adder for _, adder in self._costs], np.zeros(self._size + 1))[:-1]


def _added(adders: list[_Adder], sums: Array) -> Array:
    with np.errstate(all="ignore"):  # a trial point may leave a function's domain; solvers look for NaN
        for adder in adders:
            adder(sums)
    return sums


def _by_group(patterns: Sequence[tuple[Array, ...]], keep: Array, kept_slots: Array, unwanted: int) -> list[Array]:
    """Return the slots of all outputs, in the shape of each group's pattern."""
    slots = np.full(len(keep), unwanted, np.int32)
    slots[keep] = kept_slots
    parts = np.split(slots, np.cumsum([pattern[0].size for pattern in patterns], dtype=int))
    return [part.reshape(pattern[0].shape) for part, pattern in zip(parts, patterns, strict=False)]


def _same(one: Array, other: Array) -> bool:
    return one is other or (one.shape == other.shape and one.tobytes() == other.tobytes())


def _flat(arrays: list[Array], dtype: type) -> Array:
    return np.concatenate([np.empty(0, dtype), *(array.ravel() for array in arrays)]).astype(dtype, copy=False)
