"""The coordinator's side of the Newton step. It sees boundary values and sums, and nothing else of a region."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run
from opfdist.methods.newton.blocks import BlockSchur, split_rows
from opfdist.methods.newton.hub import HubSchur, find_hub
from opfdist.methods.newton.inertia import Shifts
from opfdist.methods.newton.messages import Advance, Aim, Direct, Soften, Start
from opfdist.methods.newton.side import NewtonSide
from opfdist.methods.newton.standing import Standing

_REFINEMENTS = 6
_MEMORY = 5  # a trial point is compared with the worst of this many earlier ones
_HALVINGS = 12
_ATTEMPTS = 4  # a factor without pivoting can break down; a larger shift mends it
_WARM_TAU = 1e-7  # for a start that fits exactly
_ROW_SHIFT = 1e-12  # keeps W regular where coupling rows repeat each other


@dataclass(frozen=True)
class Move:
    price_step: Array
    primal_length: float
    dual_length: float
    residual: float


class Coordinator:
    def __init__(self, run: Run, side: type[NewtonSide]) -> None:
        self.agents, self.tol = run.agents, run.monitor.tol
        self.scale = self.agents.scaling.cost
        self._longest = min(run.settings.step_size or 1.0, 1.0)
        self._slack = 1 / run.settings.mu if run.settings.mu else 0.0
        self._shifts, self.shift, self.softness = Shifts(), 0.0, 0.0
        run.begin(side)
        self.schur = self.make_schur()
        if run.warm:
            self._start_warm(run.start_prices())
        else:
            self.start(run.start_prices(), tau=1.0, push=0.1, warm=False)

    def make_schur(self) -> Any:
        agents, size = self.agents, len(self.agents.scaling.rhs)
        blocks = list(map(split_rows, agents.rows, agents.ask(NewtonSide.blocks, None)))
        return BlockSchur(blocks, size) if (hub := find_hub(blocks, size)) is None else HubSchur(agents, blocks, hub)

    def start(self, prices: Array, tau: float, push: float, warm: bool) -> None:
        self.tau = tau
        self.length = 1.0  # of the last step, as a share of the longest allowed
        messages = [Start(own, tau, push, warm) for own in self.agents.spread(prices)]
        self._settle(Standing(self.agents, self.agents.ask_each(NewtonSide.start, messages), prices))

    def _start_warm(self, prices: Array) -> None:
        """The worse the start fits this problem, the more limits will change sides, and the more room steps need."""
        self.start(prices, _WARM_TAU, push=1e-8, warm=True)
        now = self.standing
        if now.is_finite:
            misfit = sum(self.agents.ask(NewtonSide.misfit, None)) + np.abs(now.mismatch).sum()
            tau = float(np.clip(1e3 * min(misfit / max(now.gap_count, 1), 1.0) ** 2, _WARM_TAU, 0.1))
            self.start(prices, tau, push=max(0.1 * tau**0.5, 1e-4), warm=True)

    def soften(self, softness: float) -> None:
        self.softness = softness
        prices = self.standing.mismatch / (softness or np.inf)
        messages = [Soften(softness, own) for own in self.agents.spread(prices)]
        self._settle(Standing(self.agents, self.agents.ask_each(NewtonSide.soften, messages), prices))

    def _settle(self, standing: Standing) -> None:
        self.standing = standing
        self._recent = deque([standing], _MEMORY)

    @property
    def previous(self) -> Standing:
        """Where the agents stood before the last step."""
        return self._recent[-2]

    @property
    def row_shift(self) -> float:
        """What W's diagonal gains from the slack on the coupling rows."""
        return self.softness + self._slack + _ROW_SHIFT

    def amend(self, standing: Standing) -> None:
        """Note that the agents have moved on by themselves since the last step."""
        self.standing = self._recent[-1] = standing

    def stationarity(self) -> float:
        """The worst of the agents' dual, primal and complementarity errors, and of the cost's relative error."""
        now = self.standing
        excess = (now.gap_sum + now.hidden_cost) / max(now.gap_count, 1) / (3 * self._smallest_tau())
        return max(now.dual_error, now.own_violation, now.gap_max, excess * self.tol)

    def _smallest_tau(self) -> float:
        """Small enough that Σ gap·z, which bounds the cost's error, is well below the tolerance times the cost."""
        now = self.standing
        return self.tol * float(np.clip(0.1 * self.scale * abs(now.cost) / max(now.gap_count, 1), 1e-4, 0.1))

    def step(self) -> bool:
        """Take one predictor-corrector step. Return False if no acceptable point was found."""
        now = self.standing
        # At the end only feasibility is missing. A little damping stops the drift along directions that cost nothing.
        is_final = self.tau <= 2 * self._smallest_tau() and now.dual_error < self.tol and not self.softness
        self._shifts.least = 10 * self.tol if is_final else 0.0
        self.untried = iter(self._shifts)
        for _ in range(_ATTEMPTS):
            responses = self.factorise()
            if responses is None:
                return False
            move = self._aim(self.predict(responses))
            if move.residual < max(now.violation, now.dual_error, now.gap_max, self.tol):
                # At a feasible point the correctors can turn the step uphill. Newton's own step never is.
                return self._search(self._lengthen(move)) or self._search(self._aim(correction=0.0))
        return False

    def _aim(self, correction: float) -> Move:
        return self._direct(self.agents.ask(NewtonSide.aim, Aim(self.tau, correction)))

    def factorise(self) -> list[Array] | None:
        """Shift the Hessians until the inertia is that of a minimum: Σ n₊(Kᵢ) + n₋(W) is the number of variables."""
        for shift in self.untried:
            self.shift = shift
            replies = self.agents.ask(NewtonSide.factorise, self.shift)
            if any(reply.excess is None for reply in replies):
                continue
            negative = self.schur.factorise([r.matrix for r in replies], self.row_shift)
            if negative is not None and negative + sum(reply.excess or 0 for reply in replies) >= 0:
                return [reply.response for reply in replies]
        return None

    def _lengthen(self, move: Move) -> Move:
        """Try to lengthen a short step with one centrality corrector, which needs no new factorisation."""
        if min(move.primal_length, move.dual_length) > 0.7 * self._longest:
            return move
        primal, dual = (min(1.0, 1.5 * length + 0.2) for length in (move.primal_length, move.dual_length))
        other = self._direct(self.agents.ask(NewtonSide.recentre, Advance(primal, dual, self.tau)))
        gain = other.primal_length + other.dual_length - move.primal_length - move.dual_length
        is_sound = other.residual < 10 * max(move.residual, self._accuracy())
        if is_sound and gain > 0.02 and other.primal_length > 0.9 * move.primal_length:
            return other
        self.agents.ask(NewtonSide.keep_last, None)
        return move

    def _accuracy(self) -> float:
        return 1e-3 * min(max(self.standing.violation, self.standing.dual_error, 10 * self.tol), 1.0)

    def _mismatch(self) -> Array:
        return self.standing.mismatch - self.softness * self.standing.prices

    def predict(self, responses: list[Array]) -> float:
        """Choose τ from how far a step towards τ = 0 gets. Return the share of its second-order term to use."""
        now = self.standing
        if not now.gap_count:
            return 0.0
        price_step = self.schur.solve(self._mismatch() + self.agents.total(responses))
        replies = self.agents.ask_each(NewtonSide.predict, self.agents.spread(price_step))
        primal, dual = min(1.0, *(r.primal_length for r in replies)), min(1.0, *(r.dual_length for r in replies))
        change = sum(primal * r.by_primal + dual * r.by_dual + primal * dual * r.by_both for r in replies)
        self.tau = self._next_tau(1 + change / now.gap_sum)
        return primal * dual

    def _next_tau(self, left: float) -> float:
        """Mehrotra's rule, given the share of Σ gap·z that the predictor leaves.

        τ must not run ahead: with a small τ, far from feasible or on negative curvature, all steps are short.
        """
        now = self.standing
        solved_at = max((100 if self.length > 0.9 else 1) * now.gap_mean, 10 * self.tol)
        is_curved = self.shift > self._shifts.least and max(now.dual_error, now.violation) > solved_at
        centring = 1.0 if is_curved else min(max(left**3, 0.01), 1.0)
        unmet = 1e-3 * now.violation_squares / self.softness if self.softness else 0.1 * now.violation_sum
        lag = min(max(unmet / now.gap_count, 1e-5 * now.dual_error), now.gap_mean)
        floor = 0.0 if self.softness else self._smallest_tau()
        return max(centring * now.gap_mean, lag, floor)

    def _direct(self, responses: list[Array]) -> Move:
        """Solve the whole Newton system, and refine the solution: the agents' factors are of shifted matrices."""
        agents, now = self.agents, self.standing
        accuracy = self._accuracy()
        left, price_step, residual = self._mismatch(), np.zeros(len(now.prices)), np.inf
        for _ in range(1 + _REFINEMENTS):
            change = self.schur.solve(left + agents.total(responses))
            price_step = price_step + change
            replies = agents.ask_each(NewtonSide.direct, [Direct(own, accuracy) for own in agents.spread(change)])
            moved = agents.total([reply.movement for reply in replies])
            left = self._mismatch() + moved - (self.softness + self._slack) * price_step
            before, residual = residual, max(np.abs(left).max(initial=0), *(reply.residual for reply in replies))
            if not accuracy < residual < 0.5 * before:
                break
            responses = [reply.response for reply in replies]
        fraction = max(0.99, 1 - self.tau)
        primal, dual = min(r.primal_length for r in replies), min(r.dual_length for r in replies)
        return Move(price_step, min(self._longest, fraction * primal), min(self._longest, fraction * dual), residual)

    def _search(self, move: Move) -> bool:
        length = move.primal_length
        for _ in range(_HALVINGS):
            surveys = self.agents.ask(NewtonSide.advance, Advance(length, move.dual_length, self.tau))
            trial = Standing(self.agents, surveys, self.standing.prices + length * move.price_step)
            if self._is_acceptable(trial):
                self.standing, self.length = trial, length / self._longest
                self._recent.append(trial)
                return True
            length /= 2
        self.agents.ask(NewtonSide.retreat, None)
        return False

    def barrier_cost(self, standing: Standing) -> float:
        cost = standing.violation_squares / (2 * self.softness) if self.softness else self.scale * standing.cost
        return cost + self.tau * standing.logarithms

    def _is_acceptable(self, trial: Standing) -> bool:
        """A filter with a short memory: the violation or the barrier cost must be below its worst recent value."""
        worst_violation = max(self.tol, *(old.violation_sum for old in self._recent))
        if not (trial.is_finite and trial.violation_sum <= max(100 * worst_violation, 1.0)):
            return False
        worst_cost = max(map(self.barrier_cost, self._recent))
        if self.barrier_cost(trial) <= worst_cost + 1e-10 * abs(worst_cost):
            return True
        return not self.softness and trial.violation_sum <= worst_violation
