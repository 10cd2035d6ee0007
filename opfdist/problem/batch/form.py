"""Compiles a Pyomo model with parameters into the function that gives each member's QP."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from opfdist.arrays import Array
from opfdist.problem.batch.banded import Pattern, Stack
from opfdist.problem.batch.statement import Batch
from opfdist.problem.kernels import Kernel
from opfdist.problem.local import LocalProblem
from opfdist.problem.nlp import NOWHERE, OBJECTIVE, Nlp
from opfdist.problem.shapes import fill


@dataclass(frozen=True)
class Programmes:
    """For each member: minimise ½xᵀHx + gᵀx subject to lower ≤ (x, Jx) ≤ upper. It adds Ax to the coupling rows."""

    hessian: Stack
    gradient: Array
    jacobian: Stack
    lower: Array
    upper: Array
    coupling: Stack
    gram: Stack  # AᵀA, in the pattern of H

    @staticmethod
    def together(batches: Sequence["Programmes"]) -> "Programmes":
        """Return the members of several batches of one shape as one batch."""
        return batches[0]._rebuilt([np.hstack(arrays) for arrays in zip(*(b._arrays() for b in batches), strict=True)])

    def take(self, members: Array) -> "Programmes":
        return self._rebuilt([array.take(members, axis=1) for array in self._arrays()])

    def _arrays(self) -> list[Array]:
        return [part.values if isinstance(part, Stack) else part for part in vars(self).values()]

    def _rebuilt(self, arrays: Sequence[Array]) -> "Programmes":
        pairs = zip(vars(self).values(), arrays, strict=True)
        parts: list[Any] = [Stack(old.pattern, new) if isinstance(old, Stack) else new for old, new in pairs]
        return Programmes(*parts)

    def costs(self, x: Array) -> Array:
        return np.asarray(np.einsum("ij,ij->j", x, self.hessian.times(x) / 2 + self.gradient))

    def limited(self, x: Array) -> Array:
        """Return (x, Jx)."""
        return np.concatenate([x, self.jacobian.times(x)])

    def lagrangian_gradient(self, x: Array, multipliers: Array) -> Array:
        on_x, on_rows = multipliers[: len(x)], multipliers[len(x) :]
        return self.hessian.times(x) + self.gradient + on_x + self.jacobian.transposed_times(on_rows)

    def curvatures(self) -> Array:
        """Return the scale of each member's cost: the largest entry of H."""
        return np.asarray(self.hessian.values.max(axis=0))


class Form:
    """A model's QP as a function of its parameters. The variables are ordered so that H + JᵀJ has a narrow band."""

    def __init__(self, local: LocalProblem, parameters: Sequence[str]) -> None:
        nlp, extraction = local.nlp, local.extraction
        columns = {name: extraction.columns[span.positions] for name, span in extraction.variables.items()}
        given = np.concatenate([columns.pop(name) for name in parameters])
        free = np.concatenate(list(columns.values()))
        point = casadi.SX.sym("x", nlp.size)
        cost, bodies, shares = _expressions(local, point, np.append(given, free))

        free = free[_band_order(cost, casadi.vertcat(bodies, shares), point[free])]
        x, place = point[free], {column: position for position, column in enumerate(free)}
        jacobian, lower, upper, rows = _limits(nlp, free, x, bodies)
        coupling = casadi.jacobian(shares, x)
        (hessian, gradient), gram = casadi.hessian(cost, x), coupling.T @ coupling
        both = hessian.sparsity() + gram.sparsity()
        parts = [casadi.project(hessian, both), _at_zero(gradient, x), jacobian, lower, upper, coupling]
        parts.append(casadi.project(gram, both))
        self._patterns = [_pattern(part) for part in parts]
        self._kernel = Kernel(point[given], casadi.vertcat(*(part.nz[:] for part in map(casadi.vec, parts))))
        self._parameters = parameters

        self.columns = {name: np.array([place[column] for column in own]) for name, own in columns.items()}
        limits = {row: len(free) + position for position, row in enumerate(rows)}
        constraints = [extraction.rows[span.positions] for span in extraction.constraints.values()]
        series: list[Any] = [
            *self.columns.values(),
            *([limits[row] for row in own if row in limits] for own in constraints),
        ]
        # For each entry of (x, Jx), the one a time step later. The last step is its own successor.
        self.later = np.arange(len(free) + len(rows))
        for positions in series:
            self.later[positions[:-1]] = positions[1:]

    def programmes(self, parameters: Mapping[str, Array]) -> Programmes:
        inputs = np.array([parameters[name] for name in self._parameters], float)
        ends = np.cumsum([len(pattern.rows) for pattern in self._patterns])
        outputs = np.empty((ends[-1], inputs.shape[1]))
        self._kernel.bind(inputs, outputs)()
        hessian, gradient, jacobian, lower, upper, coupling, gram = map(Stack, self._patterns, np.split(outputs, ends))
        return Programmes(hessian, gradient.values, jacobian, lower.values, upper.values, coupling, gram)


_FORMS: dict[Hashable, Form] = {}


def compiled(local: LocalProblem, batch: Batch) -> Form:
    if batch.shape not in _FORMS:
        _FORMS[batch.shape] = Form(local, list(batch.parameters))
    return _FORMS[batch.shape]


def _expressions(local: LocalProblem, point: Any, named: Array) -> tuple[Any, Any, Any]:
    """Return the cost, the constraints' bodies and the coupling terms.

    The extraction gave each coupling term a new variable, and a last row "term − variable = 0". Both are dropped.
    """
    nlp, coupling = local.nlp, local.coupling
    is_new = ~np.isin(coupling.columns, named)
    leaves = [*casadi.vertsplit(point), *nlp.fixed[::-1]]
    for column in coupling.columns[is_new]:
        leaves[column] = 0.0
    sums = [casadi.SX(0)] * (nlp.row_count + 2)
    for group in nlp.terms:
        for variables, constants, rows in zip(group.variables.T, group.constants.T, group.rows.T, strict=True):
            for shape, row in zip(group.signature.shapes, rows, strict=True):
                sums[row] = sums[row] + fill(shape, [leaves[k] for k in variables], constants.tolist(), casadi)
    own_rows = nlp.row_count - is_new.sum()
    for column, term in zip(coupling.columns[is_new], sums[own_rows:NOWHERE], strict=True):
        leaves[column] = term
    shares = casadi.vertcat(*(leaves[column] for column in coupling.columns)) * coupling.coefficients
    return sums[OBJECTIVE], casadi.vertcat(*sums[:own_rows]), shares


def _band_order(cost: Any, rows: Any, x: Any) -> Array:
    jacobian = casadi.jacobian(rows, x)
    pattern = _pattern(casadi.hessian(cost, x)[0] + jacobian.T @ jacobian)
    graph = sparse.csr_matrix((np.ones(len(pattern.rows)), (pattern.rows, pattern.columns)), shape=pattern.shape)
    return np.asarray(reverse_cuthill_mckee(graph, symmetric_mode=True))


def _limits(nlp: Nlp, free: Array, x: Any, bodies: Any) -> tuple[Any, Any, Any, list[int]]:
    """Return J with rows of length 1, the limits on (x, Jx), and the rows that J keeps.

    A row that gives one variable its upper bound becomes that bound.
    """
    jacobian, constants = casadi.jacobian(bodies, x), _at_zero(bodies, x)
    lower, upper = (casadi.vertsplit(casadi.SX(bounds[free])) for bounds in (nlp.lower, nlp.upper))
    pattern, lengths, rows = _pattern(jacobian), casadi.sqrt(casadi.sum2(jacobian**2)), []
    for row in range(bodies.numel()):
        low, high = nlp.row_lower[row] - constants[row], nlp.row_upper[row] - constants[row]
        column, *others = pattern.columns[pattern.rows == row].tolist()
        if not others and jacobian[row, column].is_one() and nlp.row_lower[row] == -np.inf and upper[column].is_inf():
            upper[column] = high
        else:
            rows.append(row)
            lower.append(low / lengths[row])
            upper.append(high / lengths[row])
    scaled = casadi.diag(1 / lengths[rows]) @ jacobian[rows, :]
    return scaled, casadi.densify(casadi.vertcat(*lower)), casadi.densify(casadi.vertcat(*upper)), rows


def _at_zero(expression: Any, x: Any) -> Any:
    return casadi.densify(casadi.substitute(expression, x, casadi.SX.zeros(x.numel())))


def _pattern(matrix: Any) -> Pattern:
    rows, columns = matrix.sparsity().get_triplet()
    return Pattern(np.array(rows, int), np.array(columns, int), matrix.shape)
