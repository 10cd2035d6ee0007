"""What is read of a Pyomo model: which components are accepted, and which parts of an expression are constants.

A part that depends on no free variable is worked out before the derivatives are planned.
"""

import math
import operator
from collections.abc import Iterator
from typing import Any

from pyomo import core
from pyomo.core.base.block import SubclassOf
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import native_types, polynomial_degree, value

from opfdist.errors import InputError
from opfdist.problem.rows import Rows, is_deferred_total

# Types go by `ctype`, as in Pyomo's writers. A subclass that keeps it, such as Piecewise, is judged by what it holds.
_READ = (core.Block, core.Var, core.Constraint, core.Objective)
# These state nothing until an expression uses them. IndexedComponent is the ctype of an empty or mixed Reference.
_PASSIVE = (
    *(core.Param, core.Expression, core.ExternalFunction, core.BooleanVar, core.Set, core.RangeSet, core.SetOf),
    *(core.BuildAction, core.BuildCheck, IndexedComponent),
)

# Fixed variables stay in these, so that a term has the same shape whichever of its variables are fixed.
_POLYNOMIAL = (nodes.SumExpression, nodes.ProductExpression, nodes.NegationExpression, nodes.PowExpression)


def require_known(model: Any) -> None:
    """Refuse each active component whose meaning would be lost."""
    unknown = [
        f"{component.name} ({component.ctype.__name__})"
        for component in model.component_objects(active=True)  # collect_ctypes would build the deferred rows
        if not _is_known(component)
    ]
    if unknown:
        raise InputError(
            f"The model has {', '.join(unknown)}. Only continuous variables, smooth constraints and an objective can "
            "be solved: transform, deactivate or delete the rest."
        )


def _is_known(component: Any) -> bool:
    kind = component.ctype
    if kind in _READ or kind in _PASSIVE:
        return True
    if kind is core.Suffix:
        return bool(component.local_name != "sosno")  # AMPL's way to state an SOS constraint
    # The next two go by name, because their packages are slow to import.
    if (kind.__module__, kind.__name__) == ("pyomo.network.port", "Port"):
        return True  # only an Arc makes it a constraint
    if (kind.__module__, kind.__name__) == ("pyomo.dae.contset", "ContinuousSet"):
        return bool(component.get_discretization_info())  # once discretised, it is a plain set
    return component.is_indexed() and not any(getattr(entry, "active", True) for entry in component.values())


def own_variables(model: Any) -> list[Any]:
    """Return the Var components that the model owns, in blocks of any kind, active or not. A Reference owns none."""
    return [
        component
        for component in model.component_objects(core.Var, descend_into=SubclassOf(core.Block))
        if not component.is_reference() and component.model() is model
    ]


def active_constraints(model: Any) -> Iterator[tuple[Any, list[Any] | None]]:
    """Yield each active Constraint component and its active keys, or None if they are all yet to be built.

    A Reference keeps only the entries that nothing else brings, such as those in a deactivated block.
    """
    seen: set[int] = set()
    for component in sorted(model.component_objects(core.Constraint, active=True), key=lambda c: c.is_reference()):
        if isinstance(component, Rows) and component.terms is not None:
            yield component, None
            continue
        keys = []
        for key, constraint in component.items() if len(component) else ():
            if constraint.active and id(constraint) not in seen:
                seen.add(id(constraint))
                keys.append(key)
        yield component, keys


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
