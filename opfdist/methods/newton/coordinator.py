"""The coordinator's side of the Newton step. It sees boundary values and sums, and nothing else of a region."""

import os
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run
from opfdist.methods.newton.hub import HubSchur, find_hub
from opfdist.methods.newton.inertia import Shifts
from opfdist.methods.newton.messages import Advance, Aim, Direct, Soften, Start
from opfdist.methods.newton.schur import Schur
from opfdist.methods.newton.side import NewtonSide
from opfdist.methods.newton.standing import Standing

K = lambda name, default: float(os.environ.get(name, default))
LOG = K("LOG", 0)
_REFINEMENTS = int(K("REF", 6))
_MEMORY = int(K("MEM", 5))  # a trial point is compared with the worst of this many earlier ones
_HALVINGS = 12
_ROW_SHIFT = 1e-12  # keeps W regular where coupling rows repeat each other


@dataclass(frozen=True)
class Move:
    price_step: Array
    primal_length: float
    dual_length: float
    residual: float


class Coordinator:
    def __init__(self, run: Run, side: type[NewtonSide]) -> None:
        self.agents, self._tol = run.agents, run.monitor.tol
        self.scale = self.agents.objective_scale()
        self._longest = min(run.settings.step_size or 1.0, 1.0)
        self._slack = 1 / run.settings.mu if run.settings.mu else 0.0
        self._shifts, self.softness = Shifts(), 0.0
        self.agents.begin(side, run.setups())
        self.schur = self.make_schur()
        if run.warm:
            self.start(run.start_prices(), K("WT", 1e-4), K("WP", 1e-4), warm=True)
        else:
            self.start(run.start_prices(), K("T0", 1.0), K("P0", 0.1), warm=False)

    def make_schur(self) -> Any:
        shape = self.agents.rows, len(self.agents.problem.rhs)
        return Schur(*shape) if (hub := find_hub(*shape)) is None else HubSchur(self.agents, hub)

    def start(self, prices: Array, tau: float, push: float, warm: bool) -> None:
        self.tau, self.length = tau, 1.0
        messages = [Start(own, tau, push, warm) for own in self.agents.spread(prices)]
        self._settle(Standing(self.agents, self.agents.ask_each(NewtonSide.start, messages), prices))

    def soften(self, softness: float) -> None:
        self.softness = softness
        prices = self.standing.mismatch / (softness or np.inf)
        messages = [Soften(softness, own) for own in self.agents.spread(prices)]
        self._settle(Standing(self.agents, self.agents.ask_each(NewtonSide.soften, messages), prices))

    def _settle(self, standing: Standing) -> None:
        self.standing = standing
        self._recent = deque([standing], _MEMORY)
        self._most_violation = K("VMAX", 100) * max(1.0, standing.violation_sum)

    def stationarity(self) -> float:
        """The worst of the agents' dual, primal and complementarity errors, and of the duality gap relative to the cost."""
        now = self.standing
        return max(now.dual_error, now.own_violation, now.gap_max, now.gap_mean / self._smallest_tau() * self._tol / 3)

    def _smallest_tau(self) -> float:
        """Small enough that Σ gap·z, which bounds the error in the cost, is a fraction of the tolerance times the cost."""
        now = self.standing
        return self._tol * float(np.clip(0.1 * self.scale * abs(now.cost) / max(now.gap_count, 1), 1e-3, 0.1))

    def step(self) -> bool:
        """Take one predictor-corrector step. Return False if no acceptable point was found."""
        responses = self.factorise()
        if responses is None:
            return False
        correction = self.predict(responses)
        move = self._direct(correction)
        if LOG:
            s = self.standing
            print(f"f={s.cost:.6e} v={s.violation:.1e} vs={s.violation_sum:.1e} d={s.dual_error:.1e} g={s.gap_mean:.1e} gm={s.gap_max:.1e} y={s.mean_multiplier:.1e} tau={self.tau:.1e} sh={self._shift:.0e} ap={move.primal_length:.3f} ad={move.dual_length:.3f} res={move.residual:.0e} ref={self._refs} c={correction:.2f} soft={self.softness:.0e}")
        return self._search(move)

    def factorise(self) -> list[Array] | None:
        """The inertia is that of a minimum when Σ n₊(Kᵢ) + n₋(W) is the number of variables."""
        for shift in self._shifts:
            self._shift = shift
            replies = self.agents.ask(NewtonSide.factorise, shift)
            if any(reply.excess is None for reply in replies):
                continue
            negative = self.schur.factorise([r.matrix for r in replies], self.softness + self._slack + _ROW_SHIFT)
            if negative is not None and negative + sum(reply.excess or 0 for reply in replies) >= 0:
                return [reply.response for reply in replies]
        return None

    def _mismatch(self) -> Array:
        return self.standing.mismatch - self.softness * self.standing.prices

    def predict(self, responses: list[Array]) -> float:
        """Choose τ by Mehrotra's rule, from how far a step towards τ = 0 gets. Return the share of its correction."""
        now = self.standing
        if not now.gap_count:
            return 0.0
        price_step = self.schur.solve(self._mismatch() + self.agents.total(responses))
        replies = self.agents.ask_each(NewtonSide.predict, self.agents.spread(price_step))
        primal, dual = min(1.0, *(r.primal_length for r in replies)), min(1.0, *(r.dual_length for r in replies))
        change = sum(primal * r.by_primal + dual * r.by_dual + primal * dual * r.by_both for r in replies)
        centring = float(np.clip((1 + change / now.gap_sum) ** 3, K("SMIN", 0.01), 1.0))
        self.tau = max(centring * now.gap_mean, self._smallest_tau() * (1e-3 if self.softness else 1))
        return primal * dual

    def _direct(self, correction: float) -> Move:
        """Solve the whole Newton system, and refine the solution: the agents' factors are of shifted matrices."""
        agents, now = self.agents, self.standing
        accuracy = K("ACC", 1e-3) * float(np.clip(max(now.violation, now.dual_error), 10 * self._tol, 1.0))
        responses = agents.ask(NewtonSide.aim, Aim(self.tau, correction))
        left, price_step, residual = self._mismatch(), np.zeros(len(now.prices)), np.inf
        for self._refs in range(1 + _REFINEMENTS):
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
                self.standing, self.length = trial, length
                self._recent.append(trial)
                return True
            if LOG: print("   rejected", trial.violation_sum)
            length /= 2
        self.agents.ask(NewtonSide.retreat, None)
        return False

    def barrier_cost(self, standing: Standing) -> float:
        cost = standing.violation_squares / (2 * self.softness) if self.softness else self.scale * standing.cost
        return cost + self.tau * standing.logarithms

    def _is_acceptable(self, trial: Standing) -> bool:
        """A filter with a short memory: the violation or the barrier cost must be below its worst recent value."""
        if not (trial.is_finite and trial.violation_sum <= self._most_violation):
            return False
        worst_cost = max(map(self.barrier_cost, self._recent))
        if self.barrier_cost(trial) <= worst_cost + 1e-10 * abs(worst_cost):
            return True
        return not self.softness and trial.violation_sum <= max(self._tol, *(old.violation_sum for old in self._recent))
