"""The operators and functions that a case file may use. None of them reaches outside its arguments."""

from collections.abc import Callable, Sequence
from math import floor, inf, nan, pi

import numpy as np

from opfdist.formats.matpower.arrays import Value, is_cell, number, numeric, scalar, size_text
from opfdist.formats.matpower.columns import DCLINE
from opfdist.formats.matpower.limits import Budget, Refusal

_OPERATORS: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "min": np.fmin,
    "max": np.fmax,
}
_ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "sign", "isinf", "isnan")},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "round": lambda x: np.copysign(np.floor(np.abs(x) + 0.5), x),  # halves go away from zero
}
_REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "sum": np.sum,
    "any": np.any,
    "all": np.all,
    "min": np.fmin.reduce,
    "max": np.fmax.reduce,
}
_FILLS = {"zeros": 0.0, "ones": 1.0, "Inf": inf, "inf": inf, "NaN": nan, "nan": nan, "true": True, "false": False}
_CONSTANTS = {"pi": pi, "eps": 2.0**-52}
_MEASURES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "size": lambda x: np.array([x.shape], dtype=float),
    "numel": lambda x: scalar(x.size),
    "length": lambda x: scalar(max(x.shape) if x.size else 0),
    "isempty": lambda x: np.array([[x.size == 0]]),
}
NAMES = frozenset({*_ELEMENTWISE, *_REDUCTIONS, *_FILLS, *_CONSTANTS, *_MEASURES, "find", "struct", "idx_dcline"})


def binary(operator: str, left: Value, right: Value, budget: Budget) -> np.ndarray:
    """Apply an operator entry by entry. Matrix products, quotients and powers are refused."""
    a, b = numeric(left), numeric(right)
    if operator in ("*", "/", "^"):
        if not {"*": a.size == 1 or b.size == 1, "/": b.size == 1, "^": a.size == 1 and b.size == 1}[operator]:
            raise Refusal(f"`{operator}` between matrices is not evaluated; `.{operator}` works entry by entry")
        operator = "." + operator
    try:
        rows, columns = np.broadcast_shapes(a.shape, b.shape)
    except ValueError:
        raise Refusal(f"`{operator}` cannot combine a {size_text(a)} and a {size_text(b)} matrix") from None
    budget.spend(rows * columns)
    result = _OPERATORS[operator](a.astype(float, copy=False), b.astype(float, copy=False))
    if operator == ".^" and (np.isnan(result) & ~np.isnan(a) & ~np.isnan(b)).any():
        raise Refusal("this power is not a real number")
    return result


def unary(operator: str, operand: Value, budget: Budget) -> np.ndarray:
    """Apply +, - or ~."""
    budget.spend(numeric(operand).size)
    return numeric(operand) == 0 if operator == "~" else numeric(operand) * (-1.0 if operator == "-" else 1.0)


def span(bounds: Sequence[Value], budget: Budget) -> np.ndarray:
    """Return first:last or first:step:last."""
    first, step, last = number(bounds[0]), number(bounds[1]) if len(bounds) == 3 else 1.0, number(bounds[-1])
    if len(bounds) > 3 or not np.isfinite([first, step, last]).all():
        raise Refusal("a range is first:last or first:step:last, with finite numbers")
    count = max((last - first) / step + 1 + 1e-10, 0) if step else 0
    budget.spend(count)
    return first + step * np.arange(floor(count), dtype=float).reshape(1, -1)


def is_true(condition: Value, budget: Budget) -> bool:
    """Say whether `if` takes this condition as true."""
    budget.spend(numeric(condition).size)
    return bool(numeric(condition).size and numeric(condition).all())


def call(name: str, arguments: Sequence[Value], budget: Budget) -> Value:
    """Call one of NAMES."""
    match arguments:
        case [] if name in _CONSTANTS:
            return scalar(_CONSTANTS[name])
        case _ if name == "struct" and len(arguments) % 2 == 0 and not any(map(is_cell, arguments)):
            names = [field for field in arguments[::2] if isinstance(field, str)]
            if 2 * len(names) == len(arguments):
                return dict(zip(names, arguments[1::2], strict=True))
        case [] if name == "idx_dcline":
            return {column: scalar(position) for column, position in DCLINE.items()}
        case _ if name in _FILLS and len(arguments) <= 2:
            return _filled(_FILLS[name], arguments, budget)
        case [np.ndarray() as array] if name in _MEASURES:
            return _MEASURES[name](array)
        case [np.ndarray() as array, axis] if name == "size" and number(axis) in (1, 2):
            return scalar(array.shape[int(number(axis)) - 1])
        case [left, right] if name in ("min", "max"):
            return binary(name, left, right, budget)
        case [argument] if name in (*_ELEMENTWISE, *_REDUCTIONS, "find"):
            budget.spend(max(numeric(argument).size, *numeric(argument).shape))  # an empty matrix has sums too
            return _of_matrix(name, numeric(argument).astype(float, copy=False))
    raise Refusal(f"`{name}` is not evaluated with these arguments")


def _of_matrix(name: str, matrix: np.ndarray) -> np.ndarray:
    is_row = matrix.shape[0] == 1
    if name == "find":
        return (np.flatnonzero(matrix.T) + 1.0).reshape((1, -1) if is_row else (-1, 1))
    if name in _REDUCTIONS:
        if matrix.size == 0 and name in ("min", "max"):
            return np.empty((0, 0))
        return _REDUCTIONS[name](matrix, axis=None if is_row or matrix.shape == (0, 0) else 0, keepdims=True)
    result = _ELEMENTWISE[name](matrix)
    if (np.isnan(result) & ~np.isnan(matrix)).any():
        raise Refusal(f"`{name}` does not give a real number here")
    return result


def _filled(fill: float, arguments: Sequence[Value], budget: Budget) -> np.ndarray:
    if len(arguments) == 1 and numeric(arguments[0]).size == 2:
        extents = numeric(arguments[0]).ravel().astype(float).tolist()
    else:
        extents = [number(argument) for argument in arguments] or [1.0]
    rows, columns = extents[0], extents[-1]
    if not all(extent >= 0 and extent.is_integer() for extent in extents):
        raise Refusal("the size of a matrix must be whole numbers, 0 or more")
    budget.spend(max(rows, 1) * max(columns, 1))
    return np.full((int(rows), int(columns)), fill)
