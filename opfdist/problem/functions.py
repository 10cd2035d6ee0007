"""Fast evaluation of an Nlp: its values, sparse Jacobian and sparse Hessian."""

from functools import cached_property

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.problem.evaluation import Plan
from opfdist.problem.nlp import NOWHERE, OBJECTIVE, Nlp

_KEPT = 3  # patterns. Fixing a variable changes the pattern, and a search on whole steps goes to and fro


class Functions:
    """Evaluates f, c and their derivatives. Patterns are (rows, columns), sorted by row; the Hessian's is lower."""

    def __init__(self, nlp: Nlp, plan: Plan | None = None) -> None:
        self.nlp, self.plan = nlp, plan or Plan(nlp)

    def in_units(self, nlp: Nlp) -> "Functions":
        """Return the functions of this programme in other units. They share their buffers with these."""
        return Functions(nlp, self.plan)

    @property
    def jacobian_pattern(self) -> tuple[Array, Array]:
        return self.plan.first.pattern

    @cached_property
    def hessian_pattern(self) -> tuple[Array, Array]:
        return self.plan.second.pattern

    @cached_property
    def hessian_diagonal(self) -> Array:
        return self.plan.second.extra

    @cached_property
    def _first_units(self) -> Array:
        units, (rows, columns) = self.nlp.units, self.jacobian_pattern
        return np.append(units[columns] / self.nlp.row_units[rows], units)

    @cached_property
    def _second_units(self) -> Array:
        return self.nlp.units[self.hessian_pattern[0]] * self.nlp.units[self.hessian_pattern[1]]

    def _at(self, x: Array) -> Plan:
        self.plan.take_numbers(self.nlp)
        np.multiply(x, self.nlp.units, out=self.plan.point[: len(x)])
        return self.plan

    def values(self, x: Array) -> tuple[float, Array]:
        """Return f(x) and c(x)."""
        sums = self._at(x).values()
        return float(sums[OBJECTIVE]), sums[:NOWHERE] / self.nlp.row_units

    def gradient(self, x: Array) -> Array:
        """Return that of f alone, which needs no plan for the constraints."""
        return self._at(x).gradient() * self.nlp.units

    def first(self, x: Array) -> tuple[Array, Array]:
        """Return the gradient of f and the entries of the Jacobian of c."""
        return self._split(self._at(x).first_derivatives())

    def second(self, x: Array, multipliers: Array, objective_weight: float) -> tuple[Array, Array, Array]:
        """Return what `first` does, and the entries of the Hessian of objective_weight·f + multipliersᵀc."""
        plan = self._at(x)
        plan.weights[:NOWHERE], plan.weights[OBJECTIVE] = multipliers / self.nlp.row_units, objective_weight
        first, second = plan.both_derivatives()
        second *= self._second_units
        return *self._split(first), second

    def _split(self, entries: Array) -> tuple[Array, Array]:
        entries *= self._first_units
        split = len(entries) - self.nlp.size
        return entries[split:], entries[:split]

    @cached_property
    def _jacobian_structure(self) -> tuple[Array, Array]:
        rows, columns = self.jacobian_pattern
        return columns.astype(np.int32), np.searchsorted(rows, np.arange(self.nlp.row_count + 1)).astype(np.int32)

    def jacobian_matrix(self, entries: Array) -> sparse.csr_array:
        return sparse.csr_array((entries, *self._jacobian_structure), shape=(self.nlp.row_count, self.nlp.size))

    def hessian_matrix(self, entries: Array) -> sparse.csr_array:
        """Return the whole symmetric matrix."""
        lower = sparse.csr_array((entries, self.hessian_pattern), shape=(self.nlp.size, self.nlp.size))
        return lower + sparse.tril(lower, -1).T


class Plans:
    """The plans of the last few patterns that one agent's problem has had."""

    def __init__(self) -> None:
        self._recent: list[Plan] = []

    def functions(self, nlp: Nlp) -> Functions:
        """Return a programme's functions, on an earlier plan if one fits."""
        plan = next((plan for plan in self._recent if plan.fits(nlp)), None) or Plan(nlp)
        self._recent = [plan, *(other for other in self._recent if other is not plan)][:_KEPT]
        return Functions(nlp, plan)
