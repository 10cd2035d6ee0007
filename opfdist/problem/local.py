"""One agent's problem in numbers, and the way from its iterates back to the names in its Pyomo model."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.problem.functions import Plans
from opfdist.problem.programme import Span, entry_name
from opfdist.problem.separable import Subproblem
from opfdist.problem.units import (
    ALONE,
    SPREAD,
    CostLevel,
    Slopes,
    Surroundings,
    inside,
    is_active,
    row_bounds,
    row_sizes,
    row_units,
    telling_point,
    variable_units,
)


@dataclass(frozen=True)
class Iterate:
    """A primal-dual point of an Nlp, with ∇f + Jᵀy − z_lower + z_upper = 0 at a solution."""

    x: Array
    y: Array
    z_lower: Array
    z_upper: Array

    @classmethod
    def primal(cls, x: Array, row_count: int) -> "Iterate":
        return cls(x, np.zeros(row_count), np.zeros(len(x)), np.zeros(len(x)))

    def scaled(self, factor: float) -> "Iterate":
        """Return the same point for a cost that is `factor` times as large."""
        return Iterate(self.x, factor * self.y, factor * self.z_lower, factor * self.z_upper)


@dataclass(frozen=True)
class Entries:
    """Numbers for the entries of one Pyomo component."""

    keys: list[Any]
    values: Array


_NONE = Entries([], np.empty(0))  # half of a small agent's components are empty


@dataclass(frozen=True)
class Solution:
    """An iterate by component name. A dual is the rate at which the minimised cost rises with a row's constant."""

    variables: dict[str, Entries]
    bound_duals: dict[str, Entries]  # z_upper − z_lower
    duals: dict[str, Entries]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the values as one array. A small agent has dozens, and each would cost more than its numbers."""
        kinds = self.variables, self.bound_duals, self.duals
        arrays = [own.values for kind in kinds for own in kind.values()]
        if any(own.ndim != 1 or own.dtype != float for own in arrays):  # as a batch of homes has
            return Solution, kinds
        spans = [{name: (own.keys, len(own.values)) for name, own in kind.items()} for kind in kinds]
        return _unpacked, (spans, np.concatenate([np.empty(0), *arrays]))


def _unpacked(spans: list[dict[str, tuple[list[Any], int]]], values: Array) -> Solution:
    kinds, end = [], 0
    for kind in spans:
        filled = {name: Entries(keys, values[end : (end := end + n)]) for name, (keys, n) in kind.items() if n}
        kinds.append(dict.fromkeys(kind, _NONE) | filled)
    return Solution(*kinds)


@dataclass(frozen=True)
class Coupling:
    """Aᵢ, which has a single entry in each of the coupling rows that the agent enters."""

    rows: Array
    columns: Array
    coefficients: Array
    size: int

    def times(self, x: Array) -> Array:
        return self.coefficients * x[self.columns]

    def transposed_times(self, prices: Array) -> Array:
        return np.bincount(self.columns, self.coefficients * prices, self.size).astype(float, copy=False)

    def gram(self, weights: Array) -> Array:
        """Return the diagonal of Aᵀ·diag(weights)·A, which has no other entries."""
        return self.transposed_times(self.coefficients * weights)


@dataclass(frozen=True)
class Measures:
    """What the coordinator needs of an agent to scale the whole problem."""

    row_units: Array  # of its term in each of its coupling rows
    row_sizes: Array
    cost: CostLevel
    misfit: float  # the largest factor by which this point changes a variable's unit
    # The rest is None or zero for a model that declares all its units.
    largest_value: float | None
    terms: Array  # their size, in each of its coupling rows
    is_active: Array


class LocalProblem:
    """A snapshot of a subproblem. To follow changes to the model's parameters or bounds, take another.

    It counts in the model's own units. The methods work on the copy that `scaled` returns.
    """

    def __init__(self, name: str, subproblem: Subproblem, earlier: "LocalProblem | None" = None) -> None:
        """An `earlier` snapshot hands on its derivative plans and symbolic factors."""
        self.name = name
        self.plans: Plans = earlier.plans if earlier else Plans()
        self.team_plans: Plans = earlier.team_plans if earlier else Plans()  # of the team that the agent leads
        self.subproblem = subproblem
        programme = subproblem.programme()
        self.extraction = extraction = programme.reduced()
        self.nlp, self._declared, self._declared_rows = extraction.nlp, extraction.declared, extraction.declared_rows
        columns = extraction.columns[programme.coupled]
        self.coupling = Coupling(programme.coupling_rows, columns, programme.coefficients, self.nlp.size)
        self.functions = self.plans.functions(self.nlp)
        start = np.where(np.isnan(self._declared.start), self.nlp.start, self._declared.start)
        self._start = np.clip(start, self.nlp.lower, self.nlp.upper)
        self._is_guessed = np.isnan(self._declared.unit)
        self._first_look: tuple[Array, Array, Slopes] | None = None
        self.own_units = self.nlp.units  # of a scaled copy, before the dear variables' are cut

    def _look(self, seen: Solution | None, around: Surroundings) -> tuple[Array, Array, Slopes]:
        """Return a point, the variables' units and the cost's slopes: at the start, or at a point that was reached."""
        if seen is None and not self._is_guessed.any():  # then the surroundings have no say
            self._first_look = self._first_look or self._look_anew(None, around)
            return self._first_look
        return self._look_anew(seen, around)

    def _look_anew(self, seen: Solution | None, around: Surroundings) -> tuple[Array, Array, Slopes]:
        x, coupling, (coupled, wanted) = self._start, self.coupling, np.zeros((2, self.nlp.size))
        np.maximum.at(coupled, coupling.columns, around.rows / np.abs(coupling.coefficients))
        np.add.at(wanted, coupling.columns, around.unmet / coupling.coefficients)
        if seen is not None:
            x = telling_point(self.functions, self.iterate(seen).x, self._is_guessed, wanted)
        units = variable_units(self.functions, self._declared, x, seen is None, around, coupled)
        return x, units, Slopes.at(self.functions, x, units, push=seen is None)

    @np.errstate(all="ignore")
    def measures(
        self, around: Surroundings = ALONE, seen: Solution | None = None, present: Array | None = None
    ) -> Measures:
        """`present` holds the `own_units` of the scaled problem that reached the point `seen`."""
        (x, units, slopes), coupling = self._look(seen, around), self.coupling
        growth, active = units / (units if present is None else present), is_active(x, units)
        guessed, level = np.abs(x[self._is_guessed]), CostLevel.of(slopes, x / units, self._declared.size)
        reached = self.iterate(seen) if seen is not None and len(guessed) else None
        if reached is not None:  # a cost near zero may still be the difference of large terms in the rows
            sizes = np.maximum(row_sizes(self.functions, x, units), row_bounds(self.nlp))
            level = replace(level, rounding=float(np.max(np.abs(reached.y) * sizes, initial=level.rounding)))
        return Measures(
            np.abs(coupling.times(units)),
            self._declared.size[coupling.columns],
            level,
            float(np.maximum(growth, active / growth).max(initial=1)),
            float(guessed.max()) if len(guessed) else None,
            np.abs(coupling.times(x if reached is None else reached.x)) * self._is_guessed[coupling.columns],
            (active & self._is_guessed)[coupling.columns],
        )

    @np.errstate(all="ignore")
    def scaled(
        self, cost_scale: float, coupling_units: Array, seen: Solution | None = None, around: Surroundings = ALONE
    ) -> "LocalProblem":
        """Return the problem in units of its own size, for a cost that is multiplied by `cost_scale`.

        A variable that is far dearer than the rest gets a smaller unit, and starts at its cheap bound.
        """
        nlp, (x, units, slopes) = self.nlp, self._look(seen, around)
        scaled = copy(self)
        scaled.own_units, scaled._first_look = units, None
        rows = row_units(self.functions, self._declared_rows, x, units)
        dearness = cost_scale * np.abs(slopes.first) / SPREAD
        units = units / np.maximum(np.maximum(dearness, np.sqrt(cost_scale * slopes.second) / SPREAD), 1.0)
        cheapest = np.where(slopes.first < 0, nlp.upper, nlp.lower)
        start = np.where((dearness > 1) & np.isfinite(cheapest), cheapest, self._start)
        near = np.where(np.abs(start - x) > SPREAD * scaled.own_units, x, start)
        start = np.where(self._is_guessed, inside(self.functions, near, units), start)
        scaled.nlp = replace(nlp, start=start).in_units(units, rows)
        scaled.functions = self.functions.in_units(scaled.nlp)
        scaled.coupling = replace(self.coupling, coefficients=self.coupling.times(units) / coupling_units)
        return scaled

    @np.errstate(all="ignore")
    def constraint_sizes(self, iterate: Iterate) -> dict[str, Entries]:
        """Return each constraint's largest term, or its unit if it is idle, as the model counts them."""
        nlp, extraction = self.extraction.nlp, self.extraction
        sizes = row_sizes(self.functions.in_units(nlp), iterate.x * self.nlp.units, self.own_units)
        sizes = np.where(sizes > 0, sizes, self.nlp.row_units)
        return _by_name(extraction.constraints, np.append(sizes, [1.0, 1.0])[extraction.rows])

    def per_variable(self, by_name: Mapping[str, float]) -> Array:
        """Return a number for each entry of x, given by the local name of its Var. Others get 1."""
        weights = np.ones(self.nlp.size)
        for name, span in self.extraction.variables.items():
            columns = self.extraction.columns[span.positions]
            weights[columns[columns >= 0]] = by_name.get(name.rpartition(".")[2], 1.0)
        return weights

    def row_name(self, row: int) -> str:
        position = np.flatnonzero(self.extraction.rows == row)[0]
        for name, span in self.extraction.constraints.items():
            if span.start <= position < span.positions.stop:
                return entry_name(name, span.keys[position - span.start])
        return "a coupling constraint"

    def solution(self, iterate: Iterate) -> Solution:
        extraction, fixed, units = self.extraction, self.nlp.fixed, self.nlp.units
        x = (iterate.x * units).clip(extraction.nlp.lower, extraction.nlp.upper)
        values = np.concatenate([x, fixed[::-1]])[extraction.columns]
        bound_duals = np.append((iterate.z_upper - iterate.z_lower) / units, np.zeros(len(fixed)))[extraction.columns]
        duals = np.append(iterate.y / self.nlp.row_units, [0.0, 0.0])[extraction.rows]
        return Solution(
            _by_name(extraction.variables, values),
            _by_name(extraction.variables, bound_duals),
            _by_name(extraction.constraints, duals),
        )

    def iterate(self, solution: Solution | None = None) -> Iterate:
        """Return the model's own start, overwritten by whatever a solution has under the same names."""
        nlp, extraction = self.nlp, self.extraction
        if solution is None:
            return Iterate.primal(nlp.start.copy(), nlp.row_count)
        x, y, z = nlp.start * nlp.units, np.zeros(nlp.row_count), np.zeros(nlp.size)
        _overwrite(x, extraction.variables, extraction.columns, solution.variables)
        _overwrite(z, extraction.variables, extraction.columns, solution.bound_duals)
        _overwrite(y, extraction.constraints, extraction.rows, solution.duals)
        x, z = np.clip(x / nlp.units, nlp.lower, nlp.upper), z * nlp.units
        return Iterate(x, y * nlp.row_units, np.maximum(-z, 0), np.maximum(z, 0))


def _by_name(spans: dict[str, Span], values: Array) -> dict[str, Entries]:
    return {name: Entries(span.keys, values[span.positions]) if span.keys else _NONE for name, span in spans.items()}


def _overwrite(target: Array, spans: dict[str, Span], places: Array, source: dict[str, Entries]) -> None:
    for name, span in spans.items():
        if not span.keys or (entries := source.get(name)) is None:
            continue
        values = entries.values
        if entries.keys != span.keys:
            known = dict(zip(entries.keys, values.tolist(), strict=True))
            values = np.array([known.get(key, np.nan) for key in span.keys])
        where = places[span.positions]
        usable = (where >= 0) & np.isfinite(values)
        target[where[usable]] = values[usable]
