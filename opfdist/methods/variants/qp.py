"""The coupled step with all linearised inequalities. The coordinator gathers every agent's model and runs PIQP."""

from dataclasses import dataclass, replace

import numpy as np
import piqp
from scipy import sparse

from opfdist.arrays import Array
from opfdist.methods.newton.inertia import Shifts
from opfdist.methods.variants.exact import Coupled
from opfdist.methods.variants.exact_side import ExactSide, Model
from opfdist.methods.variants.inertia import positive_eigenvalues
from opfdist.runtime.agents import Agents

_LEAST_WEIGHT = 10.0  # on an active limit's squared distance. It grows with H
_SMALLEST_SHIFT = 1e-8
_ACCURACY, _ACCEPTABLE = 1e-10, 1e-4


@dataclass(frozen=True)
class Packed:
    """A sparse matrix as the numbers that travel."""

    entries: Array
    columns: Array
    starts: Array

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Packed":
        rows = sparse.csr_array(matrix)
        return cls(rows.data, rows.indices, rows.indptr)

    def unpack(self, width: int) -> sparse.csr_array:
        return sparse.csr_array((self.entries, self.columns, self.starts), shape=(len(self.starts) - 1, width))


@dataclass(frozen=True)
class Disclosure:
    """An agent's whole `Model`, and its coupling matrix. Unlike other messages, this grows with the region."""

    hessian: Packed  # the lower triangle
    limits: Packed
    coupling: Packed
    gradient: Array
    lower: Array
    upper: Array
    multipliers: Array


class QpSide(ExactSide):
    def disclose(self, _: None) -> Disclosure:
        model, coupling = self.model(), self.local.coupling
        own = Packed(coupling.coefficients, coupling.columns, np.arange(len(coupling.rows) + 1))
        matrices = Packed.of(sparse.tril(model.hessian)), Packed.of(model.limits), own
        return Disclosure(*matrices, model.gradient, model.lower, model.upper, model.multipliers)

    def receive(self, step: Array) -> None:
        self.step = step


class QpStep:
    phase, side, handover, needs_opening = "qp", QpSide, 0.1, False

    def __init__(self, agents: Agents, tol: float) -> None:
        # PIQP's duality gap holds Δy off a limit that barely binds, and so sets a floor under the rounds' error.
        self._gap = min(_ACCURACY, 1e-6 * tol)
        self._agents, self._shifts = agents, Shifts()
        self._sizes = [outline.variables for outline in agents.outlines]
        rows = np.concatenate(agents.rows)
        shape = len(agents.scaling.rhs), len(rows)
        self._row_sums = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=shape)

    def solve(self, problem: Coupled) -> Array | None:
        model = self._convexified(self._joined(self._agents.ask(QpSide.disclose, None), problem))
        if model is None or (solution := _run_piqp(model, self._gap)) is None:
            return None
        step, multipliers = solution
        self._agents.ask_each(QpSide.receive, np.split(step, np.cumsum(self._sizes))[:-1])
        return multipliers[len(multipliers) - len(problem.prices) :]

    def _joined(self, parts: list[Disclosure], problem: Coupled) -> Model:
        """Return one model over all Δy and √μ·s. Its last rows are the coupling rows."""

        def blocks(name: str) -> sparse.csr_array:
            matrices = [getattr(part, name).unpack(size) for part, size in zip(parts, self._sizes, strict=True)]
            return sparse.block_diag(matrices, format="csr")

        def vector(name: str, last: Array) -> Array:
            return np.concatenate([*(getattr(part, name) for part in parts), last])

        count, triangle = len(problem.prices), blocks("hessian")
        slack, coupling = sparse.eye_array(count), self._row_sums @ blocks("coupling")
        return Model(
            sparse.block_diag([triangle + sparse.tril(triangle, -1).T, slack], format="csr"),
            np.append(vector("gradient", np.empty(0)) + coupling.T @ problem.prices, np.zeros(count)),
            sparse.block_array([[blocks("limits"), None], [coupling, -slack / np.sqrt(problem.mu)]], format="csr"),
            vector("lower", -problem.mismatch),
            vector("upper", -problem.mismatch),
            vector("multipliers", np.zeros(count)),
        )

    def _convexified(self, model: Model) -> Model | None:
        """Add the squared distance from each active limit to the cost, then a shift if that is not enough.

        The distances are zero at a step that keeps the active set, so near a solution the step is still Newton's.
        H need be positive definite only along the equations: PIQP's own penalty on them covers the rest.
        """
        values, equal = model.active_values(), model.lower == model.upper
        held = ~np.isnan(values) & ~equal
        rows, equations = model.limits[held], model.limits[equal]
        weights = np.abs(model.hessian.data).max(initial=_LEAST_WEIGHT) / np.maximum(1, (rows * rows).sum(axis=1))
        hessian = model.hessian + rows.T @ sparse.diags_array(weights) @ rows
        # With the equations' multipliers in the gradient, PIQP finds only their change, which is more accurate.
        gradient = model.gradient + equations.T @ model.multipliers[equal] - rows.T @ (weights * values[held])
        size = len(gradient)
        for shift in self._shifts:
            shifted = hessian + max(shift, _SMALLEST_SHIFT) * sparse.eye_array(size)
            if positive_eigenvalues(sparse.block_array([[shifted, equations.T], [equations, None]]), size) == size:
                return replace(model, hessian=shifted, gradient=gradient)
        return None


def _run_piqp(model: Model, gap: float) -> tuple[Array, Array] | None:
    """Return the step and the multipliers of the equations."""
    equal = model.lower == model.upper
    limited = ~equal & (np.isfinite(model.lower) | np.isfinite(model.upper))
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_duality_gap_abs = _ACCURACY, gap
    settings.eps_rel, settings.eps_duality_gap_rel = _ACCURACY / 100, gap / 100
    settings.max_iter = 100
    hessian, equations, limits = map(sparse.csc_matrix, (model.hessian, model.limits[equal], model.limits[limited]))
    solver.setup(
        hessian, model.gradient, equations, model.lower[equal], limits, model.lower[limited], model.upper[limited]
    )
    status = solver.solve()
    info = solver.result.info
    is_near = status == piqp.PIQP_MAX_ITER_REACHED and max(info.primal_res, info.dual_res) < _ACCEPTABLE
    if not (status == piqp.PIQP_SOLVED or is_near):
        return None
    return np.array(solver.result.x), np.array(solver.result.y)
