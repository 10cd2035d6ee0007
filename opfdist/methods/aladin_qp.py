"""ALADIN whose coupled step keeps all linearised inequalities. The coordinator gathers the models, and runs PIQP."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.methods.base import Method, begins
from opfdist.methods.settings import ALADIN
from opfdist.methods.variants.exact import ExactRounds
from opfdist.methods.variants.exact_side import ExactSide, Model, positive_eigenvalues
from opfdist.problem.batch.joint import Answer, Piqp, SparseQp
from opfdist.runtime.operations import operation

_LEAST_WEIGHT = 10.0  # on an active limit's squared distance. It grows with H
_SMALLEST_SHIFT = 1e-8  # makes the QP strictly convex
_ACCURACY, _ACCEPTABLE = 1e-10, 1e-4  # PIQP's tolerance, and the residual that will do at its iteration limit
_GAP = 1e-6  # times the tolerance. PIQP's duality gap holds Δy off a limit that barely binds, a floor under the error


@begins("qp.begin")
class QpSide(ExactSide):
    @operation("qp.disclose")
    def disclose(self) -> tuple[Model, sparse.csr_array]:
        """Return the whole model with H's lower triangle, and A. Unlike other messages, this grows with the region."""
        model, a = self.model(), self.local.coupling
        coupling = sparse.csr_array((a.coefficients, a.columns, np.arange(len(a.rows) + 1)), (len(a.rows), a.size))
        return replace(model, hessian=sparse.csr_array(sparse.tril(model.hessian))), coupling

    @operation("qp.receive")
    def receive(self, step: Array) -> None:
        self.step = step


class QpRounds(ExactRounds):
    phase, side, needs_opening = "qp", QpSide, False

    def solve(self, prices: Array, mismatch: Array, mu: float, error: float) -> Array | None:
        model = self._convexified(self._gather(prices, mismatch, mu))
        if model is None or (answer := _run_piqp(model, min(_ACCURACY, _GAP * self._monitor.tol))) is None:
            return None
        ends = np.cumsum([outline.variables for outline in self._agents.outlines])
        self._agents.ask_each(QpSide.receive, np.split(answer.x, ends)[:-1])
        return answer.multipliers[len(answer.multipliers) - len(prices) :]

    def _gather(self, prices: Array, mismatch: Array, mu: float) -> Model:
        """Return one model over all Δy and √μ·s. Its last rows are the coupling rows."""
        (models, couplings), zeros = zip(*self._agents.ask(QpSide.disclose), strict=True), np.zeros(len(prices))
        rows = np.concatenate(self._agents.rows)
        row_sums = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(len(zeros), len(rows)))
        triangle = sparse.block_diag([own.hessian for own in models], format="csr")
        limits = sparse.block_diag([own.limits for own in models], format="csr")
        slack, coupling = sparse.eye_array(len(zeros)), row_sums @ sparse.block_diag(couplings, format="csr")
        return Model(
            sparse.block_diag([triangle + sparse.tril(triangle, -1).T, slack], format="csr"),
            np.append(np.concatenate([own.gradient for own in models]) + coupling.T @ prices, zeros),
            sparse.block_array([[limits, None], [coupling, -slack / np.sqrt(mu)]], format="csr"),
            np.concatenate([*(own.lower for own in models), -mismatch]),
            np.concatenate([*(own.upper for own in models), -mismatch]),
            np.concatenate([*(own.multipliers for own in models), zeros]),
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


def _run_piqp(model: Model, gap: float) -> Answer | None:
    kept, free = np.isfinite(model.lower) | np.isfinite(model.upper), np.full(len(model.gradient), np.inf)
    lower, upper = np.append(-free, model.lower[kept]), np.append(free, model.upper[kept])
    qp = SparseQp(sparse.csc_array(model.hessian), model.gradient, model.limits[kept], lower, upper)
    gaps = {"eps_duality_gap_abs": gap, "eps_duality_gap_rel": gap / 100}
    answer = Piqp(qp, _ACCURACY, eps_rel=_ACCURACY / 100, max_iter=100, **gaps).solve()
    is_near = answer.status == "max iter reached" and answer.residual < _ACCEPTABLE
    return answer if answer.solved or is_near else None


METHOD = Method(lambda run: QpRounds(run).run(), options=ALADIN, gathers_problems=True)
