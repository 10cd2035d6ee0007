"""The units in which the methods count an agent's variables and rows, so that all are of about the size 1.

Our own models declare their units, from the power that passes each place. The others are read from the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Constraint

from opfdist.arrays import Array
from opfdist.problem.functions import Functions
from opfdist.problem.nlp import Nlp

SPREAD = 100.0  # a size within this factor of its unit does no harm
_PUSH = 0.01  # slopes are read this far inside the bounds, where those of a root or a logarithm are finite
_PROBE = 0.1  # a row's gradient is also read this far from the start, where no symmetry makes it vanish
_ZERO = 1e-12  # a smaller value counts as 0, which ends the search for the size of a solution that is zero throughout
_PASSES = 10  # a size spreads through this many rows in a chain
_DECLARED = "opfdist_units"


@dataclass(frozen=True)
class Units:
    """For each variable or row, in the model's own terms."""

    unit: Array
    size: Array  # of the place to which it belongs, as a power; NaN where the model does not say
    start: Array  # NaN where the model's own value serves


def declare_units(component: Any, size: Array, unit: Array | float | None = None, start: Array | None = None) -> None:
    """Give the entries of a Var or Constraint their units. By default they are powers, and count in their `size`."""
    unit = size if unit is None else np.full(len(size), unit)
    setattr(component, _DECLARED, np.array([unit, size, np.full(len(size), np.nan) if start is None else start]))


def declared_units(component: Any, keys: Sequence[Any]) -> Array:
    """Return the three numbers of `Units` for some entries of a Var or Constraint, or NaN if it does not say."""
    declared: Array | None = getattr(component, _DECLARED, None)
    if declared is not None and declared.shape[1] == len(keys):
        return declared
    if declared is None or not declared.size or component.ctype is not Constraint:
        return np.full((3, len(keys)), np.nan)
    return declared[:, [component.index_set().ord(key) - 1 for key in keys]]  # a user has switched some entries off


def units_of(component: Any, keys: Sequence[Any], default: float) -> Array:
    """Return the units and the sizes of some entries of a Var or Constraint."""
    return np.nan_to_num(declared_units(component, keys)[:2], nan=default)


def bounded_size(size: Array, largest: float = np.inf) -> Array:
    """No size counts as over 1 pu, so `violation` is small too, unless the base is `SPREAD` times too small."""
    size = np.minimum(size, largest)
    return size / np.clip(size, 1, SPREAD)


@dataclass(frozen=True)
class Surroundings:
    """The sizes of the whole problem at a point, from which an agent guesses the units that its model leaves open."""

    cost: float = 0.0  # the largest term of any agent's cost
    value: float = 0.0  # the largest variable
    rows: Array | float = 0.0  # the size of each of the agent's coupling rows; 0 if all its terms are idle
    unmet: Array | float = 0.0  # the agent's share of a row's right side, where the terms come nowhere near it


ALONE = Surroundings()  # before anything is known of the others


def telling_point(functions: Functions, x: Array, is_guessed: Array, wanted: Array) -> Array:
    """Return a point that shows the variables' sizes, which one that is far from meeting its rows does not.

    Variables take the values `wanted` by unmet coupling rows, where not 0. The others share their own rows' wide gaps.
    """
    if not is_guessed.any():
        return x
    nlp, (rows, columns) = functions.nlp, functions.jacobian_pattern
    x, wanted = np.where(is_guessed & (np.abs(x) < _ZERO), 0.0, x), wanted * is_guessed
    for _ in range(_PASSES):
        x = np.clip(np.where(wanted != 0, wanted, x), nlp.lower, nlp.upper)
        is_free, values = is_guessed & (wanted == 0), functions.values(x)[1]
        gaps = np.clip(values, nlp.row_lower, nlp.row_upper) - values
        sizes = row_sizes(functions, x, np.where(wanted != 0, np.abs(wanted), 1.0))
        steps = gaps[rows] / functions.first(x)[1] / np.bincount(rows)[rows]
        moves = ((2 * np.abs(gaps) > sizes) & (sizes > 0))[rows] & is_free[columns] & np.isfinite(steps)
        if not moves.any():
            break
        wanted[columns[moves]] = (x[columns] + steps)[moves]
    return x


def variable_units(
    functions: Functions, declared: Units, x: Array, is_start: bool, around: Surroundings, coupled: Array
) -> Array:
    """Return the declared units, unless `x` has outgrown them, and a guess for the others.

    The guess is the variable's value. That may be zero, so it is at least the step that would match the largest term of
    the cost, or of its rows if that is less. `coupled` holds this step for the coupling rows.
    """
    is_guessed, magnitude = np.isnan(declared.unit), np.abs(x)
    units = declared.unit if is_start else np.where(magnitude > SPREAD * declared.unit, magnitude, declared.unit)
    if not is_guessed.any():
        return units
    nlp, (rows, columns) = functions.nlp, functions.jacobian_pattern
    gradient, jacobian, hessian = map(np.abs, functions.second(x, np.zeros(nlp.row_count), 1.0))
    box, curvature = np.maximum(np.abs(nlp.lower), np.abs(nlp.upper)), hessian[functions.hessian_diagonal]
    limits = np.array([around.cost / gradient, np.sqrt(around.cost / curvature), _bending_steps(functions, x), box])
    step = widest = np.where(limits > 0, limits, np.inf).min(axis=0, initial=max(around.value, 1.0))
    # A variable that is in one row and has no cost, such as a slack, only stands for the row's other terms.
    is_slack = (np.bincount(columns, minlength=nlp.size) == 1) & (gradient + curvature == 0) & np.isinf(limits[2])
    for _ in range(_PASSES):
        before, units = units, np.where(is_guessed, np.maximum(magnitude, step), units)
        if np.array_equal(before, units):
            break
        sizes, others, by_rows = row_sizes(functions, x, units, is_start), np.zeros(nlp.row_count), coupled.copy()
        np.maximum.at(others, rows, jacobian * (units * ~is_slack)[columns])
        sizes = np.where((sizes[rows] == 0) & is_slack[columns], others[rows], sizes[rows])
        np.maximum.at(by_rows, columns, np.nan_to_num(sizes / jacobian, posinf=0.0))
        step = np.where(by_rows > 0, np.minimum(by_rows, np.where(is_slack, box, widest)), widest)
    return np.where(is_guessed & is_start & (units < SPREAD) & (units > 1 / SPREAD), 1.0, units)


def _bending_steps(functions: Functions, x: Array) -> Array:
    """Return the step over which each variable's curvature moves its rows by about their bounds."""
    bounds = row_bounds(functions.nlp)
    hessian = functions.second(x, np.where(bounds > 0, 1 / bounds, 0.0), 0.0)[2]
    return np.abs(hessian[functions.hessian_diagonal]) ** -0.5


def is_active(x: Array, units: Array) -> Array:
    """Whether a value is more than the error that a method leaves of a zero."""
    return SPREAD * np.abs(x) >= np.minimum(units, 1.0)


def row_sizes(functions: Functions, x: Array, units: Array, is_start: bool = False) -> Array:
    """Return each row's largest term, or 0 if nothing shows that its terms are more than errors."""
    nlp, (rows, columns) = functions.nlp, functions.jacobian_pattern
    demand = np.abs(np.clip(0.0, nlp.row_lower, nlp.row_upper)) * (not is_start)
    sizes = demand.copy()
    np.maximum.at(sizes, rows, np.nan_to_num(np.abs(functions.first(x)[1] * x[columns]), posinf=0.0))
    return sizes * (demand + np.bincount(rows, is_active(x, units)[columns], nlp.row_count) > 0)


def row_units(functions: Functions, declared: Units, x: Array, units: Array) -> Array:
    """A row without a declared unit gets the one that brings its largest slope to between 1 and `SPREAD`."""
    if not np.isnan(declared.unit).any():
        return declared.unit
    nlp, (rows, columns) = functions.nlp, functions.jacobian_pattern
    probe = inside(functions, x + _PROBE * units * _ripple(nlp.size), units)
    largest = np.minimum(row_bounds(nlp), 1.0)
    for point in (inside(functions, x, units), probe):
        slopes = np.abs(functions.first(point)[1]) * units[columns]
        np.maximum.at(largest, rows, np.nan_to_num(slopes, posinf=0.0))
    largest[largest == 0] = 1.0
    return np.where(np.isnan(declared.unit), largest / np.clip(largest, 1.0, SPREAD), declared.unit)


def row_bounds(nlp: Nlp) -> Array:
    return np.nan_to_num(np.abs([nlp.row_lower, nlp.row_upper]), posinf=0.0).max(axis=0, initial=0)


def _ripple(count: int) -> Array:
    """Return numbers between 0.2 and 1 that follow no pattern of a model."""
    return 0.6 + 0.4 * np.sin(np.arange(count) + 1)


def inside(functions: Functions, x: Array, units: Array) -> Array:
    nlp = functions.nlp
    room = _PUSH * np.minimum(units, nlp.upper - nlp.lower)
    return np.clip(x, nlp.lower + room, nlp.upper - room)


@dataclass(frozen=True)
class Slopes:
    """The cost around a point, variable by variable, for a step of one unit."""

    first: Array  # signed
    second: Array  # the size of its change, by differences, so that no method needs a Hessian for it
    running: Array  # 0 at the bound to which the cost pushes a variable, and 1 away from it

    @classmethod
    def at(cls, functions: Functions, x: Array, units: Array, push: bool) -> "Slopes":
        nlp = functions.nlp
        within, margin = inside(functions, x, units), _PUSH * np.minimum(units, nlp.upper - nlp.lower)
        point, nearby = within if push else x, within + margin * _ripple(nlp.size) / 2
        gradient, changed = (functions.gradient(at) * units for at in (point, nearby))
        slopes = np.array([gradient, np.abs((changed - gradient) * units / (nearby - point))])
        first, second = np.where(np.isfinite(slopes), slopes, 0.0)
        room = np.where(first < 0, nlp.upper - x, x - nlp.lower)
        return cls(first, second, np.clip(room / margin, 0, 1))


@dataclass(frozen=True)
class CostLevel:
    """The sums from which the coordinator scales the cost. Units that stand idle count for nothing, however dear."""

    slopes: float  # of the variables that run
    sizes: float  # of their places
    largest_size: float  # of any place
    turnover: float  # Σ |slope·x|: the cost without its constants, and with no term cancelling another
    least_slope: float  # of any variable that has a cost
    rounding: float  # the size of the terms that make up the gradient, whose rounding errors bound the accuracy

    @classmethod
    def of(cls, slopes: Slopes, x: Array, sizes: Array) -> "CostLevel":
        """`x` is in units."""
        largest = float(np.nanmax(sizes)) if np.isfinite(sizes).any() else 0.0
        first, sizes = np.abs(slopes.first), np.nan_to_num(sizes, nan=largest or 1.0)
        priced, steepest = slopes.running * (first > 0), np.maximum(first, slopes.second)
        return cls(
            float(priced @ first),
            float(priced @ sizes),
            largest,
            float(priced @ np.abs(first * x)),
            float(steepest[steepest > 0].min(initial=np.inf)),
            float(np.max(first * np.abs(x) + slopes.second * x**2, initial=0)),
        )
