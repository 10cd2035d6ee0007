"""An agent's side of the Newton step: a handler for each message, whose arguments are all that it is sent."""

from functools import cached_property

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Setup, Side
from opfdist.methods.newton.constants import BETA_MAX, BETA_MIN
from opfdist.methods.newton.messages import Condensed, Direction, OwnResiduals, Predicted, Report
from opfdist.methods.newton.schur import lower_entries, split_rows
from opfdist.problem.barrier import Barrier, Step
from opfdist.problem.kkt import Kkt
from opfdist.problem.local import Iterate, LocalProblem


class NewtonSide(Side):
    _step: Step
    _price_step: Array

    def __init__(self, local: LocalProblem, setup: Setup) -> None:
        super().__init__(local, setup)
        self._coupling = local.coupling
        self.barrier = Barrier(local.functions, setup.scale, local.coupling.columns)
        self._first: Iterate | None = local.iterate(setup.start).scaled(setup.scale)
        self._star: Kkt | None = None

    def iterate(self) -> Iterate:
        return self.barrier.iterate().scaled(1 / self.setup.scale)

    def start(self, prices: Array, tau: float, push: float, warm: bool) -> Report:
        """Move `push` inside the bounds, and set the multipliers for barrier τ unless `warm`."""
        barrier = self.barrier
        point, self._first = self._first or barrier.iterate(), None
        if not warm:
            point = Iterate.primal(point.x, len(point.y))
        barrier.start(point, tau, push, warm)
        barrier.price = self._coupling.transposed_times(prices)
        barrier.linearise()
        return self.report()

    def error_sum(self) -> float:
        """Return the sum of the primal and dual errors."""
        return float(np.abs(self.barrier.point.residual).sum() + self.barrier.dual_errors().sum())

    def relax(self, prices: Array, delta_c: float) -> Report:
        barrier = self.barrier
        barrier.delta_c, barrier.scale = delta_c, 0.0 if delta_c else self.setup.scale
        barrier.y = barrier.point.residual / (delta_c or np.inf)
        barrier.price = self._coupling.transposed_times(prices)
        barrier.linearise()
        return self.report()

    def report(self) -> Report:
        barrier, point = self.barrier, self.barrier.point
        violation, products = np.abs(point.residual), point.gap * barrier.z
        return self._coupling.times(barrier.x), OwnResiduals(
            cost=point.objective,
            barrier_term=barrier.logarithms(point),
            violation_sum=float(violation.sum()),
            violation_squares=float(violation @ violation),
            violation_max=float(violation.max(initial=0)),
            lagrangian_term=float(barrier.y @ point.residual),
            dual_error=max(barrier.dual_error(), self._penalty_error()),
            multiplier_sum=float(np.abs(barrier.y).sum() + barrier.z.sum()),
            multiplier_count=len(barrier.y) + len(barrier.z),
            complementarity=float(products.sum()),
            complementarity_max=float(products.max(initial=0)),
            bound_count=len(products),
        )

    def _penalty_error(self) -> float:
        """How far the multipliers of relaxed constraints are from the penalty's slope."""
        barrier = self.barrier
        return float(np.abs(barrier.mismatch()).max(initial=0)) / barrier.delta_c if barrier.delta_c else 0.0

    def factorise(self, shift: float) -> Condensed:
        barrier = self.barrier
        self._positive = barrier.factorise(shift)
        if self._positive < 0:
            return Condensed()
        self._rhs = barrier.right_side(0.0)
        self._origin = barrier.save()
        return Condensed(self._positive - barrier.n, self.coupling_matrix(), self._response(self._rhs))

    def blocks(self) -> Array:
        return self.barrier.kkt.blocks

    @cached_property
    def entries(self) -> tuple[Array, Array, Array]:
        coefficients = self._coupling.coefficients
        rows, columns = lower_entries(split_rows(np.arange(len(coefficients)), self.barrier.kkt.blocks))
        return rows, columns, coefficients[rows] * coefficients[columns]

    def coupling_matrix(self) -> Array:
        """Return W = A·K⁻¹·Aᵀ, packed as in `schur`. A hub keeps its own to itself."""
        if self._star:
            return np.empty(0)
        rows, columns, weights = self.entries
        return weights * self.barrier.kkt.inverse_entries(rows, columns)

    def predict(self, price_step: Array) -> Predicted:
        barrier = self.barrier
        step = barrier.step(barrier.kkt.solve(self._less_prices(self._rhs, price_step)))
        self._second_order = step.gap * step.z
        sums = step.gap @ barrier.z, barrier.point.gap @ step.z, self._second_order.sum()
        return Predicted(*barrier.longest(step), *map(float, sums))

    def aim(self, tau: float, correction: float) -> Array:
        """Aim at gap·z = τ, with this share of the predicted step's second-order term."""
        self.barrier.restore(self._origin)
        self._correction = -correction * self._second_order if correction else 0.0
        return self._aim(tau)

    def recentre(self, primal_length: float, dual_length: float, tau: float) -> Array:
        """Gondzio's corrector: also pull in the products gap·z that would lie far from τ after this longer step."""
        barrier, step = self.barrier, self._step
        products = (barrier.point.gap + primal_length * step.gap) * (barrier.z + dual_length * step.z)
        pull = np.clip(products, BETA_MIN * tau, BETA_MAX * tau) - products
        self._correction = self._correction + np.maximum(pull, -BETA_MAX * tau)
        self._kept = self._step, self._price_step
        return self._aim(tau)

    def keep_last(self) -> None:
        self._step, self._price_step = self._kept

    def _aim(self, tau: float) -> Array:
        self._rhs = self._left = self.barrier.right_side(tau, self._correction)
        self._solution, self._price_step = np.zeros(len(self._rhs)), np.zeros(len(self._coupling.rows))
        return self._response(self._rhs)

    def direct(self, price_step: Array, accuracy: float) -> Direction:
        """Solve for what is left of the right side. Called again, this is a step of iterative refinement."""
        barrier = self.barrier
        self._solution = self._solution + barrier.kkt.solve(self._less_prices(self._left, price_step))
        self._price_step = self._price_step + price_step
        self._left = self._less_prices(self._rhs, self._price_step) - barrier.kkt.times(self._solution)
        residual = float(np.abs(self._left).max(initial=0))
        if residual > accuracy:
            response = self._response(self._left)
        else:
            response, self._left = np.zeros(len(self._price_step)), np.zeros(len(self._left))
        self._step = barrier.step(self._solution)
        return Direction(self._coupling.times(self._solution), residual, response, *barrier.longest(self._step))

    def advance(self, length: float, dual_length: float, tau: float) -> Report:
        """Move along the direction, from the point where it was computed."""
        barrier, step = self.barrier, self._step
        barrier.restore(self._origin)
        barrier.move(barrier.trial(step, length), step, length, dual_length, tau)
        barrier.price = barrier.price + self._coupling.transposed_times(length * self._price_step)
        barrier.linearise()
        return self.report()

    def retreat(self) -> None:
        """Undo the last coupled or local step."""
        self.barrier.restore(self._origin)

    def become_hub(self, rows: Array, columns: Array) -> None:
        """Take on the coupling system; see `hub`. The entries are those of the other agents' blocks."""
        kkt, count = self.barrier.kkt, len(self._coupling.rows)
        border = (kkt.size + np.arange(count), self._coupling.columns), (kkt.size + rows, kkt.size + columns)
        self._star = Kkt([*kkt.pieces, *border], kkt.size + count, self.barrier.n, np.empty(0, int))

    def factorise_star(self, others: Array, diagonal: float) -> int | None:
        assert self._star
        kkt, coefficients = self.barrier.kkt, self._coupling.coefficients
        diagonals = np.append(kkt.diagonal, np.full(len(coefficients), -diagonal))
        multipliers = np.append(self.barrier.y, np.ones(len(coefficients)))
        positive = self._star.factorise([*kkt.values, coefficients, -others], diagonals, multipliers)
        return None if positive < 0 else positive - self._positive

    def solve_star(self, rhs: Array) -> Array:
        assert self._star
        return self._star.solve(np.append(np.zeros(self.barrier.kkt.size), -rhs))[self.barrier.kkt.size :]

    def _response(self, rhs: Array) -> Array:
        return self._coupling.times(self.barrier.kkt.solve(rhs)) if len(self._coupling.rows) else np.empty(0)

    def _less_prices(self, rhs: Array, price_step: Array) -> Array:
        rhs = rhs.copy()
        np.subtract.at(rhs, self._coupling.columns, self._coupling.coefficients * price_step)
        return rhs
