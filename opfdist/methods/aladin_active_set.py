"""ALADIN with an active set: the coupled step holds the limits that bind at the local solutions, and drops the rest.

With K = [H, Cᵀ; C, 0] for the active rows C, an agent sends W = A·K⁻¹·Aᵀ and its share's response at fixed prices.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from opfdist.arrays import Array
from opfdist.methods.base import Method, Run, begins
from opfdist.methods.newton.messages import Condensed
from opfdist.methods.newton.schur import Schur, factorise_if_minimum
from opfdist.methods.settings import ALADIN
from opfdist.methods.variants.exact import ExactRounds
from opfdist.methods.variants.exact_side import ExactSide, positive_eigenvalues
from opfdist.runtime.operations import operation

# K is singular where a region has no angle reference, or its active rows repeat each other.
_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-7, 1e-9
_DAMPING = 1.0  # times the error, on H's diagonal. It bounds the step and keeps the convergence quadratic
_PASSES = 6  # solves of the QP in one round; each adds limits to the active set
_WINDOW = 0.05  # limits that are reached within this share of the step after the first count as first too
_PRICE_JUMP = 30.0  # a price step that grows by this factor shows that the added limits contradict each other
_CROSSED = 1e-3  # a limit counts as crossed beyond this share of the tolerance


@begins("active_set.begin")
class ActiveSetSide(ExactSide):
    @operation("active_set.guess_active_set")
    def guess_active_set(self) -> None:
        self._model = self.model()
        self._held = self._model.active_values()

    @operation("active_set.condense")
    def condense(self, prices: Array, shift: float) -> Condensed:
        model, coupling = self._model, self.local.coupling
        size, active = coupling.size, np.flatnonzero(~np.isnan(self._held))
        rows = model.limits[active]
        hessian = model.hessian + (shift + _PRIMAL_SHIFT) * sparse.eye_array(size)
        corner = -_DUAL_SHIFT * sparse.eye_array(len(active))
        matrix = sparse.block_array([[hessian, rows.T], [rows, corner]], format="csc")
        positive = positive_eigenvalues(matrix, size)
        slope = model.gradient + coupling.transposed_times(prices) + model.limits.T @ model.multipliers
        sides = np.zeros((size + len(active), 1 + len(coupling.rows)))
        sides[:, 0] = np.append(-slope, self._held[active])
        sides[coupling.columns, 1 + np.arange(len(coupling.rows))] = coupling.coefficients
        if positive < 0 or (solutions := _solve(matrix, sides)) is None:
            return Condensed()
        self._solutions = solutions[:size]
        on_rows = coupling.coefficients[:, None] * solutions[coupling.columns]
        return Condensed(positive - size, on_rows[:, 1:][np.tril_indices(len(on_rows))], on_rows[:, 0])

    @operation("active_set.movement")
    def movement(self, price_step: Array) -> Array:
        """Return A·Δy."""
        return self.local.coupling.times(self._solutions @ np.append(1.0, -price_step))

    @operation("active_set.recover")
    def recover(self, price_step: Array) -> int:
        """Find Δy. Add the first inactive limits that it crosses to the active set, and return their number."""
        model = self._model
        self.step = self._solutions @ np.append(1.0, -price_step)
        change = model.limits @ self.step
        allowed = np.clip(change, model.lower, model.upper)
        crossed = np.flatnonzero(np.isnan(self._held) & (np.abs(allowed - change) > _CROSSED * self.setup.tol))
        reach = np.nan_to_num(allowed[crossed] / change[crossed]).clip(0, 1)
        first = crossed[reach <= reach.min(initial=1) + _WINDOW]
        self._held[first] = allowed[first]
        return len(first)


def _solve(matrix: sparse.csc_array, sides: Array) -> Array | None:
    try:
        factor = splu(matrix)
    except RuntimeError:  # singular
        return None
    solutions = factor.solve(sides)
    return solutions + factor.solve(sides - matrix @ solutions)


class ActiveSetRounds(ExactRounds):
    """A limit that binds only weakly is easily missed by the local step, and Δy then runs far through it. So the limits
    that Δy crosses first join the active set, and the step is found again. Only a local step releases a limit.
    """

    phase, side = "active-set", ActiveSetSide

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._schur = Schur([[rows] for rows in run.agents.rows], len(run.agents.scaling.rhs))

    def solve(self, prices: Array, mismatch: Array, mu: float, error: float) -> Array | None:
        agents, kept, largest = self._agents, None, np.inf
        agents.ask(ActiveSetSide.guess_active_set)
        for _ in range(_PASSES):
            price_step = self._price_step(agents.spread(prices), mismatch, mu, error)
            if price_step is None or (size := np.abs(price_step).max(initial=error)) > largest:
                break
            kept, largest = price_step, _PRICE_JUMP * size
            if not any(agents.ask_each(ActiveSetSide.recover, agents.spread(price_step))):
                break
        return kept

    def _price_step(self, prices: list[Array], mismatch: Array, mu: float, error: float) -> Array | None:
        """Shift every H until the whole QP has the inertia of a minimum. One agent alone need not be convex."""
        agents = self._agents
        for shift in self._shifts:
            replies = agents.ask_each(ActiveSetSide.condense, prices, shift + _DAMPING * error)
            if factorise_if_minimum(self._schur, replies, 1 / mu):
                price_step = self._schur.solve(mismatch + agents.total([reply.response for reply in replies]))
                # W has huge entries where K is nearly singular. One refinement keeps their errors out of the consensus.
                moved = agents.total(agents.ask_each(ActiveSetSide.movement, agents.spread(price_step)))
                return price_step + self._schur.solve(mismatch + moved - price_step / mu)
        return None


METHOD = Method(lambda run: ActiveSetRounds(run).run(), options=ALADIN)
