"""Works out the parts of a Pyomo expression that do not depend on a free variable."""

import math
import operator
from typing import Any

from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import native_types, polynomial_degree, value

from opfdist.problem.rows import is_deferred_total

# Fixed variables stay in these, so that a term has the same shape whichever of its variables are fixed.
_POLYNOMIAL = (nodes.SumExpression, nodes.ProductExpression, nodes.NegationExpression, nodes.PowExpression)


def simplify(node: Any) -> Any:
    """Return an equal expression in which only free variables meet operators that may be unsmooth or undefined.

    An Expr_if with a constant condition becomes its branch, and 0·f(x) becomes 0 even outside the domain of f.
    A constant that has no value, such as log(0), becomes NaN.
    """
    if node.__class__ in native_types or not node.is_expression_type():
        return math.nan if node is None else node
    if node.is_named_expression_type():
        return node if is_deferred_total(node) else simplify(node.expr)
    args = list(map(simplify, node.args))
    if isinstance(node, nodes.Expr_ifExpression) and not _varies(args[0]):
        condition = evaluate(args[0])
        return condition if math.isnan(condition) else args[1 if condition else 2]
    if isinstance(node, nodes.ProductExpression) and (_cancels(*args) or _cancels(*args[::-1])):
        return 0.0
    if isinstance(node, nodes.DivisionExpression) and _varies(args[1]) and _is_zero(args[0]):
        return 0.0
    if isinstance(node, nodes.PowExpression) and not _varies(args[1]):
        args[1] = args[1] if args[1].__class__ in native_types else evaluate(args[1])
    if isinstance(node, nodes.PowExpression | nodes.UnaryFunctionExpression) and _is_zero(args[0]):
        args[0] = 0.0  # the slope of sqrt(0·x) would be ∞·0
    if any(map(operator.is_not, args, node.args)):
        node = node.create_node_with_local_data(tuple(args))
    if any(map(_varies, args)) or (isinstance(node, _POLYNOMIAL) and node.is_potentially_variable()):
        return node
    # A comparison, min or max would hide a NaN.
    return math.nan if any(isinstance(arg, float) and math.isnan(arg) for arg in args) else evaluate(node)


def evaluate(expression: Any) -> float:
    """Return NaN where a value is missing, or lies outside the expression's domain."""
    try:
        return float(value(expression, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def _varies(node: Any) -> bool:
    if node.__class__ in native_types:
        return False
    if node.is_variable_type():
        return not node.fixed
    return is_deferred_total(node) or (node.is_expression_type() and any(map(_varies, node.args)))


def _is_zero(node: Any) -> bool:
    """Whether a simplified expression is 0 whatever its free variables are."""
    if node.__class__ in native_types:
        return bool(node == 0)
    if not _varies(node):
        return evaluate(node) == 0
    if isinstance(node, nodes.ProductExpression):
        return any(map(_is_zero, node.args))
    return isinstance(node, nodes.SumExpression | nodes.NegationExpression) and all(map(_is_zero, node.args))


def _cancels(factor: Any, other: Any) -> bool:
    """A polynomial is harmless and stays, so that a model keeps its variables and rows while a price passes 0."""
    if not _is_zero(factor):
        return False
    return polynomial_degree(other) is None if _varies(other) else not math.isfinite(evaluate(other))
