"""The shape of a Pyomo expression: its tree of operations, with the variables and numbers taken out.

Expressions of one shape are differentiated once and evaluated together, as in ExaModels.jl.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import native_numeric_types, value

from opfdist.arrays import Array
from opfdist.errors import InputError

# (operation, *operands). The leaves are ("variable", slot), ("constant", slot) and ("literal", number).
Shape = tuple[Any, ...]

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: reduce(operator.add, terms, 0),
    "product": operator.mul,
    "division": operator.truediv,
    "power": operator.pow,
    "negation": operator.neg,
}
_NODES = (
    (nodes.SumExpression, "sum"),
    (nodes.ProductExpression, "product"),
    (nodes.DivisionExpression, "division"),
    (nodes.PowExpression, "power"),
    (nodes.NegationExpression, "negation"),
)
_SMOOTH_FUNCTIONS = frozenset(
    ["exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"]
    + ["sinh", "cosh", "tanh", "asinh", "acosh", "atanh"]
)


class Column(VarData):
    """A leaf that stands for a whole column: of numbers, or of positions in a list of Pyomo variables."""

    __slots__ = ("entries", "variables")

    def __init__(self, entries: Array, variables: Sequence[Any] | None = None) -> None:
        super().__init__()
        self.entries = entries
        self.variables = variables


class ShapeReader:
    """Reads shapes, and collects what fills their slots. Shapes from one reader share their slots."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.constants: list[Any] = []
        self._known: dict[int, Shape] = {}  # by id(), for the leaves and the parts that expressions share

    def read(self, node: Any) -> Shape:
        if known := self._known.get(id(node)):
            return known
        if is_constant(node):
            self.constants.append(value(node))
            return ("constant", len(self.constants) - 1)
        if node.is_variable_type():
            return self._add_leaf(node)
        if node.is_named_expression_type():
            return self.read(node.expr)
        operation = _operation(node)
        if operation == "power" and is_constant(node.args[1]):
            # A literal exponent lets x² differentiate to 2x, which stays finite at zero.
            return (operation, self.read(node.args[0]), ("literal", value(node.args[1])))
        shape = self._known[id(node)] = (operation, *map(self.read, node.args))
        return shape

    def _add_leaf(self, node: Any) -> Shape:
        is_number = isinstance(node, Column) and node.variables is None
        slots = self.constants if is_number else self.variables
        slots.append(node.entries if is_number else node)
        leaf = self._known[id(node)] = ("constant" if is_number else "variable", len(slots) - 1)
        return leaf


def is_constant(node: Any) -> bool:
    return node.__class__ in native_numeric_types or not node.is_potentially_variable()


def _operation(node: Any) -> str:
    for kind, operation in _NODES:
        if isinstance(node, kind):
            return operation
    name: str = node.getname()
    if not isinstance(node, nodes.UnaryFunctionExpression) or name not in _SMOOTH_FUNCTIONS:
        raise InputError(f"it uses {name}(), which has no second derivative here. Restate it with smooth functions")
    return name


def fill(shape: Shape, variables: Any, constants: Any, functions: Any) -> Any:
    """Rebuild an expression from its shape, taking sin, exp and the like from the module `functions`."""
    operation, *operands = shape
    if operation == "variable":
        return variables[operands[0]]
    if operation == "constant":
        return constants[operands[0]]
    if operation == "literal":
        return operands[0]
    apply = _OPERATIONS.get(operation) or getattr(functions, operation)
    return apply(*(fill(operand, variables, constants, functions) for operand in operands))
