"""Reads a Pyomo model into numbers, by splitting each constraint into terms and grouping the terms by shape."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, Reals, Var, value
from pyomo.core.base.param import ParamData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import native_types

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.problem.components import active_constraints, own_variables, require_known, simplify
from opfdist.problem.kernels import Signature
from opfdist.problem.nlp import NOWHERE, OBJECTIVE, Terms, gather
from opfdist.problem.programme import Extraction, Programme, Span
from opfdist.problem.rows import Term, is_deferred_total
from opfdist.problem.shapes import ShapeReader, is_constant
from opfdist.problem.units import declared_units

_PLAIN = (float, type(None))


def read(model: Any, coupling: Mapping[int, Any]) -> Programme:
    """Read the model as it stands, and its linear expression in each coupling row.

    An expression that is not a multiple of one free variable gets a new variable, tied to it by an equation.
    """
    return _Reader(model).finish(coupling)


class Rereader:
    """Reads a model once in full. After that it can take up new bounds, values and parameters alone, which is quick."""

    def __init__(self, model: Any, coupling: Mapping[int, Any]) -> None:
        reader = _Reader(model)
        self.first = reader.finish(coupling)
        self._leaves, self._expressions = reader.leaves, reader.expressions
        self._is_plain = all(map(_is_plain_leaf, self._leaves))

    @cached_property
    def _hides_numbers(self) -> bool:
        """Whether a parameter was worked into a term's constants, as happens to any outside a column."""
        return not self._is_plain or any(map(_has_parameter, self._expressions))

    @cached_property
    def _by_kind(self) -> tuple[Array, list[Any], list[Any]]:
        """Which leaves are parameters, those leaves, and the others."""
        is_parameter = np.array([type(leaf) is ParamData for leaf in self._leaves], bool)
        return is_parameter, list(compress(self._leaves, is_parameter)), list(compress(self._leaves, ~is_parameter))

    def again(self) -> Programme | None:
        """Return the programme of a model whose components are as they were, or None if it needs a full reading."""
        if self._hides_numbers:
            return None
        is_parameter, parameters, variables = self._by_kind
        numbers = [own._value for own in parameters]
        lowers, uppers = [own._lb for own in variables], [own._ub for own in variables]
        if not {*map(type, numbers)} <= {float} or not {*map(type, lowers), *map(type, uppers)} <= {*_PLAIN}:
            return None
        if any(own._fixed or own._domain is not Reals for own in variables):
            return None
        entries = self.first.entries.copy()
        entries[:3, is_parameter] = numbers
        entries[:3, ~is_parameter] = (
            [-math.inf if lower is None else lower for lower in lowers],
            [math.inf if upper is None else upper for upper in uppers],
            [own._value or 0.0 for own in variables],
        )
        lower, upper = entries[:2, self.first.coupled]
        return replace(self.first, entries=entries) if (lower < upper).all() else None


def extract(model: Any) -> Extraction:
    return read(model, {}).reduced()


class _Reader:
    def __init__(self, model: Any) -> None:
        self._model = model
        self._positions: dict[int, int] = {}  # by id() of a Pyomo variable or parameter
        self._entries: list[tuple[float, float, float]] = []  # lower, upper, start
        self.leaves: list[Any] = []  # the variable or parameter of each entry
        self.expressions: list[Any] = []  # all that were read, with the constraints' bounds
        self._row_bounds: list[tuple[float, float]] = []
        self._variables: dict[str, Span] = {}
        self._constraints: dict[str, Span] = {}
        self._declaring: dict[type, list[tuple[Any, Span]]] = {Var: [], Constraint: []}
        self._single: dict[Signature, list[tuple[list[int], list[float], int]]] = {}
        self._column_terms: dict[frozenset[int], list[Term]] = {}

        require_known(model)
        for component in own_variables(model):
            self._variables[component.name] = span = Span(list(component.keys()), len(self._entries))
            self._declaring[Var].append((component, span))
            for variable in map(component._data.__getitem__, span.keys):
                if _is_plain(variable):  # nearly all are, and Pyomo's accessors cost ten times as much
                    self._positions[id(variable)] = len(self._entries)
                    self._entries.append(_plain_numbers(variable))
                    self.leaves.append(variable)
                elif variable.value is not None if variable.fixed else variable.is_continuous():
                    self._add(variable)
                else:  # it is refused only if something uses it
                    self._entries.append((variable.value or 0.0,) * 3)
                    self.leaves.append(variable)
        for component, keys in active_constraints(model):
            self._read_constraint(component, keys)
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) > 1:
            raise InputError(f"The model has several active objectives: {', '.join(o.name for o in objectives)}.")
        self._sense = int(objectives[0].sense) if objectives else 1
        for objective in objectives:
            with naming(objective):
                self.expressions.append(objective.expr)
                self._read_expression(objective.expr, OBJECTIVE, self._sense)

    def _add(self, leaf: Any) -> int:
        self._entries.append(_bounds_and_start(leaf))
        self.leaves.append(leaf)
        position = self._positions[id(leaf)] = len(self._entries) - 1
        return position

    def _position(self, leaf: Any) -> int:
        position = self._positions.get(id(leaf))
        if position is not None:
            return position
        if not leaf.is_variable_type() or leaf.fixed:
            return self._add(leaf)
        if not leaf.is_continuous():
            raise InputError(f"{leaf.name} is discrete; only continuous variables can be solved for.")
        raise InputError(f"{leaf.name} is used, but is not a variable of this model.")

    def _positions_of(self, leaves: Sequence[Any]) -> Array:
        known = list(map(self._positions.get, map(id, leaves)))
        if None not in known:
            return np.array(known)
        if set(known) == {None} and all(map(_is_number, leaves)):  # as the loads are
            positions = range(len(self._entries), len(self._entries) + len(leaves))
            self._positions.update(zip(map(id, leaves), positions, strict=True))
            self._entries += [(leaf._value,) * 3 for leaf in leaves]
            self.leaves += leaves
            return np.array(positions)
        return np.array([self._position(leaf) for leaf in leaves])

    def _read_constraint(self, component: Any, keys: list[Any] | None) -> None:
        start = len(self._row_bounds)
        if keys is None:
            keys = list(component.index_set())
            self._row_bounds += zip(component.row_lower.tolist(), component.row_upper.tolist(), strict=True)
            for term in component.terms:
                self._add_term(term.expression, term, start)
        else:
            for key in keys:
                with naming(component[key]):
                    lower, body, upper = component[key].to_bounded_expression(evaluate_bounds=True)
                    self.expressions.append(component[key].expr)
                    self._read_expression(body, len(self._row_bounds), 1.0)
                self._row_bounds.append((-np.inf if lower is None else lower, np.inf if upper is None else upper))
        self._constraints[component.name] = span = Span(keys, start)
        self._declaring[Constraint].append((component, span))

    def _add_term(self, expression: Any, term: Term, first_row: int) -> None:
        if (term.rows >= 0).any():
            self.expressions.append(term.expression)
            alike = self._column_terms.setdefault(term.columns or frozenset([id(term)]), [])
            alike.append(Term(expression, np.where(term.rows >= 0, term.rows + first_row, NOWHERE)))

    def _read_expression(self, expression: Any, row: int, factor: float) -> None:
        for coefficient, term in _split(simplify(expression), factor):
            if is_deferred_total(term):
                self._add_term(coefficient * term.term.expression, term.term, row)
                continue
            reader = ShapeReader()
            reader.constants.append(coefficient)
            shape = ("product", ("constant", 0), reader.read(term))
            if any(map(math.isnan, reader.constants)):
                raise InputError("a constant in it has no value, or is undefined, as log(0) is")
            signature = Signature((shape,), len(reader.variables), len(reader.constants))
            variables = [self._position(variable) for variable in reader.variables]
            self._single.setdefault(signature, []).append((variables, reader.constants, row))

    def _link(self, expression: Any) -> tuple[int, float]:
        """Return a free variable's position, and the coefficient that makes it equal the expression."""
        self.expressions.append(expression)
        terms = list(_split(expression, 1.0))
        if len(terms) == 1 and terms[0][0] and not is_constant(terms[0][1]) and terms[0][1].is_variable_type():
            position = self._position(terms[0][1])
            if self._entries[position][0] < self._entries[position][1]:
                return position, terms[0][0]
        variable = Var(initialize=value(expression, exception=False) or 0.0)
        variable.construct()
        self._add(variable)
        with naming("A coupling constraint"):
            self._read_expression(expression - variable, len(self._row_bounds), 1.0)
        position = self._positions.pop(id(variable))
        self._row_bounds.append((0.0, 0.0))
        return position, 1.0

    def _terms(self) -> Iterator[Terms]:
        for signature, members in self._single.items():
            variables, constants, rows = zip(*members, strict=True)
            yield Terms(signature, np.array(variables, int).T, np.array(constants, float).T, np.array([rows]))
        for alike in self._column_terms.values():
            reader = ShapeReader()
            shapes = tuple(reader.read(term.expression) for term in alike)
            count = len(alike[0].rows)
            positions = [self._positions_of(column.variables)[column.entries] for column in reader.variables]
            numbers = np.empty((len(reader.constants), count))
            for row, column in zip(numbers, reader.constants, strict=True):
                row[:] = column
            yield Terms(
                Signature(shapes, len(reader.variables), len(reader.constants)),
                np.array(positions, int).reshape(-1, count),
                numbers,
                np.array([term.rows for term in alike]),
            )

    def finish(self, coupling: Mapping[int, Any]) -> Programme:
        numbers = sorted(coupling)
        coupled, coefficients = np.array([self._link(coupling[row]) for row in numbers], float).reshape(-1, 2).T
        terms = gather(self._terms())
        entries, rows = np.full((6, len(self._entries)), np.nan), np.full((5, len(self._row_bounds)), np.nan)
        entries[:3], rows[:2] = np.reshape(self._entries, (-1, 3)).T, np.reshape(self._row_bounds, (-1, 2)).T
        for units, declaring in ((entries[3:], self._declaring[Var]), (rows[2:], self._declaring[Constraint])):
            for component, span in declaring:
                units[:, span.positions] = declared_units(component, span.keys)
        links = np.array(numbers, int), coupled.astype(int), coefficients
        return Programme(terms, entries, rows, self._variables, self._constraints, self._sense, *links)


@contextmanager
def naming(owner: Any) -> Iterator[None]:
    """Say where a fault in the user's model lies. Pyomo raises ValueError for one."""
    try:
        yield
    except (ValueError, ZeroDivisionError) as error:
        raise InputError(f"{getattr(owner, 'name', owner)}: {str(error).rstrip('.')}.") from None


def _is_plain(variable: Any) -> bool:
    """Whether it is free and real, with bounds that are numbers or absent."""
    is_free = variable._domain is Reals and not variable._fixed
    return is_free and type(variable._lb) in _PLAIN and type(variable._ub) in _PLAIN


def _is_number(leaf: Any) -> bool:
    return type(leaf) is ParamData and type(leaf._value) is float


def _is_plain_leaf(leaf: Any) -> bool:
    return _is_number(leaf) if type(leaf) is ParamData else leaf.is_variable_type() and _is_plain(leaf)


def _plain_numbers(leaf: Any) -> tuple[float, float, float]:
    """Return the bounds and the start of a plain variable or parameter."""
    if type(leaf) is ParamData:
        return leaf._value, leaf._value, leaf._value
    lower, upper = leaf._lb, leaf._ub
    return -math.inf if lower is None else lower, math.inf if upper is None else upper, leaf._value or 0.0


def _has_parameter(expression: Any) -> bool:
    pending, seen = [expression], set()
    while pending:
        node = pending.pop()
        if node.__class__ in native_types or id(node) in seen or is_deferred_total(node):
            continue
        seen.add(id(node))
        if node.is_parameter_type():
            return True
        pending += node.args if node.is_expression_type() else ()
    return False


def _bounds_and_start(leaf: Any) -> tuple[float, float, float]:
    if not leaf.is_variable_type() or leaf.fixed:
        number = leaf._value if type(getattr(leaf, "_value", None)) is float else value(leaf, exception=False)
        if number is None:
            raise InputError(f"{leaf.name} is fixed but has no value.")
        return number, number, number
    lower, upper = leaf.bounds
    return -np.inf if lower is None else lower, np.inf if upper is None else upper, leaf.value or 0.0


def _split(node: Any, factor: float) -> Iterator[tuple[float, Any]]:
    """Yield the (coefficient, term) pairs whose sum is factor·node."""
    if is_constant(node) or node.is_variable_type() or is_deferred_total(node):
        yield factor, node
    elif node.is_named_expression_type():
        yield from _split(node.expr, factor)
    elif isinstance(node, nodes.SumExpression):
        for term in node.args:
            yield from _split(term, factor)
    elif isinstance(node, nodes.NegationExpression):
        yield from _split(node.args[0], -factor)
    elif isinstance(node, nodes.ProductExpression) and is_constant(node.args[0]):
        yield from _split(node.args[1], factor * value(node.args[0]))
    elif isinstance(node, nodes.ProductExpression) and is_constant(node.args[1]):
        yield from _split(node.args[0], factor * value(node.args[1]))
    elif isinstance(node, nodes.DivisionExpression) and is_constant(node.args[1]):
        yield from _split(node.args[0], factor / value(node.args[1]))
    else:
        yield factor, node
