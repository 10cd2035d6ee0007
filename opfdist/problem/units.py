"""The units in which the methods count an agent's variables and rows, so that all are of about the size 1.

Our own models declare their units, from the power that passes each place. The others are read from the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var

from opfdist.arrays import Array
from opfdist.problem.extract import Extraction, Span
from opfdist.problem.functions import Functions

SPREAD = 100.0  # a size within this factor of its unit does no harm
_PUSH = 0.01  # slopes are read this far inside the bounds, where those of a root or a logarithm are finite
_PROBE = 0.1  # a row's gradient is also read this far from the start, where no symmetry makes it vanish
_DECLARED = "opfdist_units"


@dataclass(frozen=True)
class Units:
    """For each variable or row, in the model's own terms."""

    unit: Array
    size: Array  # of the place to which it belongs, as a power; NaN where the model does not say
    start: Array  # NaN where the model's own value serves


def declare_units(component: Any, size: Array, unit: Array | float | None = None, start: Array | None = None) -> None:
    """Give the entries of a Var or Constraint their units. By default they are powers, and count in their `size`."""
    unit = size if unit is None else np.broadcast_to(unit, len(size))
    setattr(component, _DECLARED, np.array([unit, size, np.full(len(size), np.nan) if start is None else start]))


def units_of(component: Any, keys: Sequence[Any], default: float) -> Array:
    """Return the units and the sizes of some entries of a Var or Constraint."""
    declared = getattr(component, _DECLARED, None)
    if declared is None or (declared.shape[1] != len(keys) and component.ctype is not Constraint):
        return np.full((2, len(keys)), default)
    return declared[
        :2, slice(None) if declared.shape[1] == len(keys) else [component.index_set().ord(k) - 1 for k in keys]
    ]


def bounded_size(size: Array, largest: float = np.inf) -> Array:
    """No size counts as over 1 pu, so `violation` is small too, unless the base is `SPREAD` times too small."""
    size = np.minimum(size, largest)
    return size / np.clip(size, 1, SPREAD)


def declared_units(model: Any, extraction: Extraction) -> tuple[Units, Units]:
    """Return what the model says of the programme's variables and of its rows, with NaN for the rest."""
    nlp = extraction.nlp
    variables = _gather(model, Var, extraction.variables, extraction.columns, nlp.size)
    return variables, _gather(model, Constraint, extraction.constraints, extraction.rows, nlp.row_count)


def _gather(model: Any, kind: type, spans: dict[str, Span], places: Array, count: int) -> Units:
    found = np.full((3, len(places)), np.nan)
    for component in model.component_objects(kind):
        declared = getattr(component, _DECLARED, None)
        span = None if declared is None or not declared.size else spans.get(component.name)
        if span is None or declared is None:
            continue
        if len(span.keys) == declared.shape[1]:
            found[:, span.positions] = declared
        elif kind is Constraint:  # a user has switched some entries off
            found[:, span.positions] = declared[:, [component.index_set().ord(key) - 1 for key in span.keys]]
    units = np.full((3, count), np.nan)
    units[:, places[places >= 0]] = found[:, places >= 0]
    return Units(*units)


def variable_units(functions: Functions, declared: Units, seen: Array | None) -> Array:
    """A variable without a declared unit counts in 1, unless its bounds, its start or a point `seen` are far off."""
    nlp = functions.nlp
    box, magnitude = np.maximum(np.abs(nlp.lower), np.abs(nlp.upper)), np.abs(nlp.start if seen is None else seen)
    is_guessed = np.isnan(declared.unit)
    units = np.where(is_guessed, np.where(box < 1 / SPREAD, box, 1.0), declared.unit)
    magnitude = np.where(is_guessed, np.minimum(magnitude[is_guessed].max(initial=0), box), magnitude)
    return np.where((magnitude > SPREAD * units) & (is_guessed | (seen is not None)), magnitude, units)


def row_units(functions: Functions, declared: Units, x: Array, units: Array) -> Array:
    """A row without a declared unit gets the one that brings its largest slope to between 1 and `SPREAD`."""
    nlp, (rows, columns) = functions.nlp, functions.jacobian_pattern
    if not np.isnan(declared.unit).any():
        return declared.unit
    probe = inside(functions, x + _PROBE * units * _ripple(nlp.size), units)
    bounds = np.abs([nlp.row_lower, nlp.row_upper])
    largest = np.minimum(np.where(np.isfinite(bounds), bounds, 0).max(axis=0, initial=0), 1.0)
    for point in (inside(functions, x, units), probe):
        slopes = np.abs(functions.first(point)[1]) * units[columns]
        np.maximum.at(largest, rows, np.nan_to_num(slopes, posinf=0.0))
    largest[largest == 0] = 1.0
    return np.where(np.isnan(declared.unit), largest / np.clip(largest, 1.0, SPREAD), declared.unit)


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
        point = inside(functions, x, units) if push else x
        nearby = (
            inside(functions, point, units) + _PUSH * np.minimum(units, nlp.upper - nlp.lower) * _ripple(nlp.size) / 2
        )
        gradient, changed = (functions.first(at)[0] * units for at in (point, nearby))
        first = np.nan_to_num(gradient, posinf=0.0, neginf=0.0)
        second = np.nan_to_num(np.abs((changed - gradient) * units / (nearby - point)), posinf=0.0)
        room = np.where(first < 0, nlp.upper - x, x - nlp.lower)
        return cls(first, second, np.clip(room / (_PUSH * np.minimum(units, nlp.upper - nlp.lower)), 0, 1))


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
