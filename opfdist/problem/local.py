"""One agent's problem in numbers, and the way from its iterates back to the names in its Pyomo model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.problem.extract import Span, entry_name, extract
from opfdist.problem.functions import Functions
from opfdist.problem.separable import Subproblem

_MODEST = 100.0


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


@dataclass(frozen=True)
class Solution:
    """An iterate by component name. A dual is the rate at which the minimised cost rises with a row's constant."""

    variables: dict[str, Entries]
    bound_duals: dict[str, Entries]  # z_upper − z_lower
    duals: dict[str, Entries]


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


class LocalProblem:
    """A snapshot of a subproblem. To follow changes to the model's parameters or bounds, take another."""

    def __init__(self, name: str, subproblem: Subproblem) -> None:
        self.name = name
        self.subproblem = subproblem
        rows = sorted(subproblem.coupling)
        self.extraction, links = extract(subproblem.model, [subproblem.coupling[row] for row in rows])
        self.nlp = self.extraction.nlp
        self.coupling = Coupling(np.array(rows, int), links[:, 0].astype(int), links[:, 1], self.nlp.size)
        self.functions = Functions(self.nlp)

    def cost_slopes(self) -> Array:
        """Return the sizes of the non-zero entries of the cost's gradient at the start. They set the cost's scale.

        A start far out, as midway to a vast limit, overstates them, and the scaled cost would be too flat to be judged.
        So each entry is the lesser of that and its size at a modest point.
        """
        nlp = self.nlp
        slopes = np.abs(self.functions.first(nlp.start)[0])
        if np.abs(nlp.start).max(initial=0) > _MODEST:
            modest = np.clip(np.clip(nlp.start, -_MODEST, _MODEST), nlp.lower, nlp.upper)
            slopes = np.fmin(slopes, np.abs(self.functions.first(modest)[0]))
        return slopes[np.isfinite(slopes) & (slopes > 0)]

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
        extraction, fixed = self.extraction, self.nlp.fixed
        values = np.append(iterate.x, fixed[::-1])[extraction.columns]
        bound_duals = np.append(iterate.z_upper - iterate.z_lower, np.zeros(len(fixed)))[extraction.columns]
        duals = np.append(iterate.y, [0.0, 0.0])[extraction.rows]
        return Solution(
            _by_name(extraction.variables, values),
            _by_name(extraction.variables, bound_duals),
            _by_name(extraction.constraints, duals),
        )

    def iterate(self, solution: Solution | None = None) -> Iterate:
        """Return the model's own start, overwritten by whatever a solution has under the same names."""
        iterate = Iterate.primal(self.nlp.start.copy(), self.nlp.row_count)
        if solution is None:
            return iterate
        extraction, z = self.extraction, np.zeros(self.nlp.size)
        _overwrite(iterate.x, extraction.variables, extraction.columns, solution.variables)
        _overwrite(z, extraction.variables, extraction.columns, solution.bound_duals)
        _overwrite(iterate.y, extraction.constraints, extraction.rows, solution.duals)
        x = np.clip(iterate.x, self.nlp.lower, self.nlp.upper)
        return Iterate(x, iterate.y, np.maximum(-z, 0), np.maximum(z, 0))


def _by_name(spans: dict[str, Span], values: Array) -> dict[str, Entries]:
    return {name: Entries(span.keys, values[span.positions]) for name, span in spans.items()}


def _overwrite(target: Array, spans: dict[str, Span], places: Array, source: dict[str, Entries]) -> None:
    for name in spans.keys() & source.keys():
        span, entries = spans[name], source[name]
        values = entries.values
        if entries.keys != span.keys:
            known = dict(zip(entries.keys, values.tolist(), strict=True))
            values = np.array([known.get(key, np.nan) for key in span.keys])
        where = places[span.positions]
        usable = (where >= 0) & np.isfinite(values)
        target[where[usable]] = values[usable]
