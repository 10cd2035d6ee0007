"""The coordinator's side of the Newton step. It sees boundary values and sums, and nothing else of a region."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import LastOptimum, Run
from opfdist.methods.newton import constants as c
from opfdist.methods.newton.hub import HubSchur, find_hub
from opfdist.methods.newton.messages import Advance, Aim, Arrival, Condensed, Direction, Report, Residuals
from opfdist.methods.newton.repeats import find_repeaters, without_repeats
from opfdist.methods.newton.schur import CouplingSystem, Schur, Shifts, factorise_if_minimum, row_shift, split_rows
from opfdist.methods.newton.side import NewtonSide
from opfdist.runtime.teams import Teams

# After an edit that leaves a smaller mean KKT error than the first, few limits change sides. The last optimum then
# needs only a share of the usual τ. Below the second share, the steps jam at the few limits that do.
_SMALL_EDIT, _LEAST_SHARE = 1e-2, 1e-3


@dataclass(frozen=True)
class Move:
    price_step: Array
    primal_length: float
    dual_length: float
    residual: float
    replies: list[Direction]
    left: Array  # of the coupling rows' right side
    is_recentred: bool = False


class Coordinator:
    def __init__(self, run: Run, side: type[NewtonSide]) -> None:
        self.monitor, self.tol, self.scale = run.monitor, run.monitor.tol, run.agents.scaling.cost
        self.longest = min(run.settings.step_size or 1.0, 1.0)
        self._mu, self._slack = run.settings.mu, 1 / run.settings.mu if run.settings.mu else 0.0
        self._shifts, self.shift, self.delta_c = Shifts(), 0.0, 0.0
        self._suspect_rounds = 0  # in which a nearly feasible point still needed a shift
        run.begin(side)
        # A user's Ipopt solves one agent's problem at a time.
        may_join = side.may_join and run.settings.nlp_solver == "casadi"
        is_repeated = isinstance(run.warm, LastOptimum)
        self.agents = Teams(run.agents, may_join, is_repeated)
        self.connect()
        if run.warm:
            self._start_warm(run.start_prices(), is_repeated)
        else:
            self.start(*c.COLD_START)

    def connect(self) -> None:
        """Prepare to solve the coupling system."""
        agents, size = self.agents, len(self.agents.scaling.rhs)
        layouts = agents.ask(NewtonSide.layout)
        if repeaters := find_repeaters(agents, layouts):
            self._schur: CouplingSystem = without_repeats(agents, layouts, repeaters)
            return
        blocks = [split_rows(rows, layout.blocks) for rows, layout in zip(agents.rows, layouts, strict=True)]
        hub = find_hub(blocks, size)
        self._schur = Schur(blocks, size) if hub is None else HubSchur(agents, blocks, hub)

    def start(self, tau: float, push: float, warm_prices: Array | None = None) -> None:
        """Begin at the agents' present point. Without `warm_prices`, all multipliers start afresh."""
        self.tau = tau
        self.length = 1.0  # of the last step, as a share of the longest allowed
        prices, warm = (0 * self.agents.scaling.rhs, False) if warm_prices is None else (warm_prices, True)
        self._settle(self.agents.ask_each(NewtonSide.start, self.agents.spread(prices), tau, push, warm), prices)

    def _start_warm(self, prices: Array, is_last_optimum: bool = False) -> None:
        """The worse the start fits this problem, the more limits will change sides, and the more room steps need."""
        if is_last_optimum:
            self.agents.ask(NewtonSide.follow_bounds)
        self.start(*c.WARM_START, prices)
        now, least = self.residuals, self.tau
        if now.is_finite:
            error = (sum(self.agents.ask(NewtonSide.error_sum)) + np.abs(now.mismatch).sum()) / now.bound_count
            share = max(min(error / _SMALL_EDIT, 1.0) ** 3, _LEAST_SHARE) if is_last_optimum else 1.0
            tau = float(np.clip(share * c.WARM_TAU_GAIN * min(error, 1.0) ** 2, least, c.WARM_TAU_MAX))
            self.start(tau, max(c.WARM_PUSH_GAIN * tau**0.5, c.WARM_PUSH_MIN), prices)

    def relax(self, delta_c: float) -> None:
        """Minimise ‖violation‖² / (2δ_c) in place of the cost. δ_c = 0 brings back the true problem."""
        self.delta_c = delta_c
        prices = self.residuals.mismatch / (delta_c or np.inf)
        self._settle(self.agents.ask_each(NewtonSide.relax, self.agents.spread(prices), delta_c), prices)

    def _settle(self, reports: list[Report], prices: Array) -> None:
        self.residuals = Residuals(self.agents, reports, prices)
        self._ready: dict[float, list[Condensed]] = {}  # the agents' factorisation at this point, by its shift
        self.recent = deque([self.residuals], c.MEMORY)  # the line search's last points, ending with the present one

    def record(self, phase: str, final: bool = True) -> bool:
        """Report the present point as a round, and return whether the run is over."""
        now = self.residuals
        return self.monitor.record(now.cost, now.mismatch, self.stationarity(), now.prices / self.scale, phase, final)

    def stationarity(self) -> float:
        return self.residuals.stationarity(self.tol, self.scale)

    def _tau_min(self) -> float:
        return self.residuals.least_tau(self.tol, self.scale)

    def step(self) -> bool:
        """Take one predictor-corrector step. Return False if no acceptable point was found."""
        now = self.residuals
        # At the end only feasibility is missing. A little damping stops the drift along directions that cost nothing.
        is_final = self.tau <= c.TAU_MIN_REACHED * self._tau_min() and now.dual_error < self.tol and not self.delta_c
        self._shifts.least = c.NEAR_TOL * self.tol if is_final else 0.0
        if is_final and now.violation < self.tol:  # only the check is unmet, and a raised dual shift leaves a residual
            self._suspect_rounds = 0
        attempts = 0
        for shift in self._shifts:
            self.shift = shift
            ready, self._ready = self._ready, {}
            if not self.accepts(factors := ready.get(shift) or self.agents.ask(NewtonSide.refactorise, shift)):
                continue
            self._suspect_rounds += (
                shift > max(self._shifts.least, c.SUSPECT_SHIFT) and now.violation < c.SUSPECT_VIOLATION
            )
            correction, centring, correcting = self._predict(factors)
            move = self._direct(factors, correction, self.tau * centring + correction * correcting)
            if move.residual < max(now.violation, now.dual_error, now.complementarity_max, self.tol):
                # At a feasible point the correctors can turn the step uphill. Newton's own step never is.
                return self._search(self._lengthen(move)) or self._step_plainly(centring)
            if (attempts := attempts + 1) == c.FACTORISATIONS:
                break
        return False

    def _least_dual_shift(self) -> float:
        """Return the least shift on the diagonal of the agents' constraint rows.

        A factor without pivoting has rounding errors in inverse proportion to that shift. Along a direction that costs
        nothing, they look like negative curvature, and the shift of the Hessian that answers them stalls the steps.
        """
        return c.DUAL_SHIFTS[min(self._suspect_rounds // c.SUSPECT_ROUNDS, len(c.DUAL_SHIFTS) - 1)]

    def _step_plainly(self, centring: Array) -> bool:
        factors = self.agents.ask(NewtonSide.retreat, self.shift)
        if self.accepts(factors) and self._search(self._direct(factors, 0.0, self.tau * centring)):
            return True
        self.agents.ask(NewtonSide.retreat, self.shift)
        return False

    def accepts(self, factors: list[Condensed]) -> bool:
        """Prepare to solve with W. Return False if the present shift does not give the inertia of a minimum."""
        return factorise_if_minimum(self._schur, factors, row_shift(self.delta_c, self._mu))

    def solve(self, rhs: Array) -> Array:
        """Return W⁻¹·rhs."""
        return self._schur.solve(rhs)

    def _lengthen(self, move: Move) -> Move:
        """Try to lengthen a short step with one centrality corrector, which needs no new factorisation."""
        if not self._is_short(move):
            return move
        responses = [reply.response + reply.recentring for reply in move.replies]
        other = self._refined(self._exchange(NewtonSide.recentre, move.price_step, move.left, responses))
        gain = other.primal_length + other.dual_length - move.primal_length - move.dual_length
        is_sound = other.residual < c.CORRECTOR_RESIDUAL * max(move.residual, self._accuracy())
        if is_sound and gain > c.CORRECTOR_GAIN and other.primal_length > c.CORRECTOR_PRIMAL * move.primal_length:
            return replace(other, is_recentred=True)
        return move

    def _is_short(self, move: Move) -> bool:
        return min(move.primal_length, move.dual_length) <= c.LONG_STEP * self.longest

    def _accuracy(self) -> float:
        now = self.residuals
        return c.FORCING_TERM * min(max(now.violation, now.dual_error, c.NEAR_TOL * self.tol), 1.0)

    def _mismatch(self) -> Array:
        return self.residuals.mismatch - self.delta_c * self.residuals.prices

    def _predict(self, factors: list[Condensed]) -> tuple[float, Array, Array]:
        """Choose τ from how far a step towards τ = 0 gets.

        Return the share of its second-order term to use, and the summed responses to τ = 1 and to that whole term.
        """
        agents, mismatch = self.agents, self._mismatch()
        if not self.residuals.has_bounds:
            return 0.0, 0 * mismatch, 0 * mismatch
        price_step = self.solve(mismatch + agents.total([factor.response for factor in factors]))
        replies = agents.ask_each(NewtonSide.predict, agents.spread(price_step))
        primal, dual = min(1.0, *(r.primal_length for r in replies)), min(1.0, *(r.dual_length for r in replies))
        change = sum(primal * r.by_primal + dual * r.by_dual + primal * dual * r.by_both for r in replies)
        self.tau = self._next_tau(1 + change / self.residuals.complementarity)
        return primal * dual, agents.total([r.centring for r in replies]), agents.total([r.correcting for r in replies])

    def _next_tau(self, left: float) -> float:
        """Mehrotra's rule, given the share of the complementarity that the predictor leaves.

        τ must not run ahead: with a small τ, far from feasible or on negative curvature, all steps are short.
        """
        now, mean = self.residuals, self.residuals.mean_complementarity
        solved_at = max((c.BARRIER_TOL_FACTOR if self.length > c.FULL_STEP else 1) * mean, c.NEAR_TOL * self.tol)
        is_curved = self.shift > self._shifts.least and max(now.dual_error, now.violation) > solved_at
        sigma = 1.0 if is_curved else min(max(left**c.SIGMA_POWER, c.SIGMA_MIN), 1.0)
        if self.delta_c:
            unmet, floor = c.RESTORATION_LAG * now.violation_squares / self.delta_c, 0.0
        else:
            unmet, floor = c.PRIMAL_LAG * now.violation_sum, self._tau_min()
        return max(sigma * mean, min(max(unmet / now.bound_count, c.DUAL_LAG * now.dual_error), mean), floor)

    def _direct(self, factors: list[Condensed], correction: float, response: Array) -> Move:
        """Solve the whole Newton system. `response` is what τ and the correction add to the agents' own."""
        aim, mismatch = Aim(self.tau, correction, self._accuracy()), self._mismatch()
        responses = [factor.response for factor in factors]
        return self._refined(self._exchange(NewtonSide.direct, 0 * mismatch, mismatch + response, responses, aim))

    def _refined(self, move: Move) -> Move:
        """Refine the solution, since the agents' factors are of shifted matrices."""
        before = np.inf
        for _ in range(c.REFINEMENTS):
            accuracy = self._accuracy() * (c.SHORT_STEP_SLACK if self._is_short(move) and not self.delta_c else 1)
            if not accuracy < move.residual < c.REFINEMENT_GAIN * before:
                break
            before, responses = move.residual, [reply.response for reply in move.replies]
            move = self._exchange(NewtonSide.refine, move.price_step, move.left, responses)
        return move

    def _exchange(
        self, handler: Callable[..., Direction], price_step: Array, left: Array, responses: list[Array], *shared: Aim
    ) -> Move:
        """Add to the price step what closes the coupling rows, and let the agents follow."""
        agents = self.agents
        change = self.solve(left + agents.total(responses))
        price_step = price_step + change
        replies = agents.ask_each(handler, agents.spread(change), *shared)
        moved = agents.total([reply.movement for reply in replies])
        left = self._mismatch() + moved - (self.delta_c + self._slack) * price_step
        residual = max(np.abs(left).max(initial=0), *(reply.residual for reply in replies))
        fraction = max(c.FRACTION_TO_BOUNDARY, 1 - self.tau)
        primal, dual = min(r.primal_length for r in replies), min(r.dual_length for r in replies)
        lengths = min(self.longest, fraction * primal), min(self.longest, fraction * dual)
        return Move(price_step, *lengths, residual, replies, left)

    def _search(self, move: Move) -> bool:
        length = move.primal_length
        for _ in range(c.HALVINGS):
            order = Advance(length, move.dual_length, move.is_recentred, self._shifts.least, self._least_dual_shift())
            arrivals = self.advance(order)
            prices = self.residuals.prices + length * move.price_step
            trial = Residuals(self.agents, [arrival.report for arrival in arrivals], prices)
            if self._is_acceptable(trial):
                self.length = length / self.longest
                self.residuals, factors = self.arrive(trial, arrivals, order)
                self._ready = {order.shift: factors}
                self.recent.append(self.residuals)
                return True
            length /= 2
        return False

    def advance(self, order: Advance) -> list[Arrival]:
        return self.agents.ask(NewtonSide.advance, order)

    def arrive(self, trial: Residuals, arrivals: list[Arrival], order: Advance) -> tuple[Residuals, list[Condensed]]:
        """Return the point at which the round ends, given the accepted trial, and the agents' factorisation there."""
        return trial, [arrival.condensed for arrival in arrivals]

    def _barrier_cost(self, point: Residuals) -> float:
        cost = point.violation_squares / (2 * self.delta_c) if self.delta_c else self.scale * point.cost
        return cost + self.tau * point.barrier_term

    def _is_acceptable(self, trial: Residuals) -> bool:
        """A filter with a short memory: the violation or the barrier cost must be below its worst recent value."""
        worst_violation = max(self.tol, *(old.violation_sum for old in self.recent))
        if not (trial.is_finite and trial.violation_sum <= max(c.THETA_MAX_FACTOR * worst_violation, 1.0)):
            return False
        worst_cost = max(map(self._barrier_cost, self.recent))
        if self._barrier_cost(trial) <= worst_cost + c.ROUNDING * abs(worst_cost):
            return True
        return not self.delta_c and trial.violation_sum <= worst_violation
