"""Pyomo components whose rows are stated once, over columns, and built one by one only when someone looks at them.

Building a Pyomo expression for each branch of a large grid takes longer than solving its OPF. `Rows` is an ordinary
indexed constraint to any user or solver, but until one of them reads it, our own solvers need only its shapes.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import expr as pyomo_functions
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.expression import IndexedExpression, ScalarExpression
from pyomo.core.base.set import EmptySet
from pyomo.core.expr.numvalue import as_numeric

from opfdist.arrays import Array
from opfdist.problem.shapes import Column, ShapeReader, fill


def pick(component: Any, positions: Array | None = None) -> Column:
    """Return the column of an indexed Var's or Param's entries at these positions, or all of them in order."""
    entries = list(component._data.values())  # in the order of the index, and many times as quick as values()
    return Column(np.arange(len(entries)) if positions is None else positions, entries)


def as_index(keys: Any) -> Any:
    """Pyomo would make a Set of an empty list, which is most of the cost of an empty component."""
    return EmptySet if isinstance(keys, list) and not keys else keys


def numbers(values: Array) -> Column:
    return Column(np.asarray(values, dtype=float))


@dataclass(frozen=True)
class Term:
    """A Pyomo expression over columns. Its k-th value is added to row `rows[k]`, or to none where that is negative."""

    expression: Any
    rows: Array

    @cached_property
    def columns(self) -> frozenset[int]:
        """The id() of each column of variables in it. Terms that agree in these are differentiated together."""
        found, pending = {}, [self.expression]
        while pending:
            if id(node := pending.pop()) not in found:
                found[id(node)] = getattr(node, "variables", None) is not None
                pending += getattr(node, "args", ())
        return frozenset(key for key, is_column in found.items() if is_column)


def _expressions(terms: Iterable[Term], count: int) -> list[Any]:
    """Return each row's sum of terms as a plain Pyomo expression."""
    parts: list[list[Any]] = [[] for _ in range(count)]
    for term in terms:
        reader = ShapeReader()
        shape = reader.read(term.expression)
        constants = [np.broadcast_to(column, term.rows.shape).tolist() for column in reader.constants]
        for k in np.flatnonzero(term.rows >= 0).tolist():
            variables = [column.variables[column.entries[k]] for column in reader.variables]
            parts[term.rows[k]].append(fill(shape, variables, [column[k] for column in constants], pyomo_functions))
    return [pyomo_functions.SumExpression(row) if row else as_numeric(0.0) for row in parts]


class _Deferred:
    """Fills an indexed component when its entries are first read."""

    terms: Sequence[Term] | None = None  # None once the entries exist

    @property
    def _data(self) -> dict[Any, Any]:
        self.expand()
        entries: dict[Any, Any] = self.__dict__["_data"]
        return entries

    @_data.setter
    def _data(self, entries: dict[Any, Any]) -> None:
        self.__dict__["_data"] = entries

    def is_reference(self) -> bool:
        return False  # Pyomo would read the entries to find out

    def expand(self: Any) -> None:
        terms, self.terms = self.terms, None
        if terms is not None:
            keys = list(self.index_set())
            for position, body in enumerate(_expressions(terms, len(keys))):
                self[keys[position]] = self._entry(position, body)


class Rows(_Deferred, IndexedConstraint):
    """The constraints lower ≤ Σ terms ≤ upper, one for each member of `index`."""

    def __init__(self, index: Any, *terms: Term, lower: Array | float = 0.0, upper: Array | float = 0.0) -> None:
        IndexedConstraint.__init__(self, as_index(index))
        self.row_lower, self.row_upper = (np.full(len(index), bound, float) for bound in (lower, upper))
        self.terms = terms

    def _entry(self, position: int, body: Any) -> tuple[Any, ...]:
        lower, upper = float(self.row_lower[position]), float(self.row_upper[position])
        return (body, lower) if lower == upper else (lower, body, upper)


class Sums(_Deferred, IndexedExpression):
    """The named expressions Σ terms, one for each member of `index`."""

    def __init__(self, index: Any, *terms: Term) -> None:
        IndexedExpression.__init__(self, index)
        self._pending = terms

    def construct(self, data: Any = None) -> None:
        if not self.is_constructed():
            self._constructed = True
            self.terms, self._pending = self._pending, ()

    def _entry(self, position: int, body: Any) -> Any:
        return body


class Total(ScalarExpression):
    """The named expression Σ of a term's `count` values. It too is built only when someone reads it."""

    term: Term | None = None  # None once the expression exists

    def __init__(self, expression: Any, count: int) -> None:
        ScalarExpression.__init__(self)
        self._pending = Term(expression, np.zeros(count, int))

    def construct(self, data: Any = None) -> None:
        if not self.is_constructed():
            ScalarExpression.construct(self, data)
            self.term = self._pending

    @property
    def _arg(self) -> Any:  # where Pyomo keeps a named expression's content
        self.expand()
        return self.__dict__["content"]

    @_arg.setter
    def _arg(self, expression: Any) -> None:
        self.term, self.__dict__["content"] = None, expression

    def expand(self) -> None:
        if self.term is not None:
            (self._arg,) = _expressions([self.term], 1)


def is_deferred_total(node: Any) -> bool:
    return isinstance(node, Total) and node.term is not None


def expand_all(model: Any) -> None:
    """Build every deferred row of a model."""
    for component in model.component_objects():
        if isinstance(component, _Deferred | Total):
            component.expand()
