"""An inexact local step on the barrier problem, which follows a coupled Newton step to x in the same message:

yᵢ = argmin fᵢ(y) + λᵀAᵢy + (ρ/2)‖y − xᵢ‖²_Σ − τ Σ log(gap)   over the agent's own constraints.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run
from opfdist.methods.newton import constants as c
from opfdist.methods.newton.coordinator import Coordinator
from opfdist.methods.newton.local import ipopt_steps, local_direction
from opfdist.methods.newton.messages import Advance, Arrival, Condensed, Residuals
from opfdist.methods.newton.side import NewtonSide
from opfdist.runtime.operations import operation


class LocalStepSide(NewtonSide):
    def lead(self, members: Sequence[Self]) -> None:
        super().lead(members)
        self._sigma = np.concatenate([member.proximal_weights() for member in members])

    @operation("local_step.advance_locally")
    def advance_locally(self, order: Advance, tau: float, rho: float, steps: int) -> Arrival:
        self._take_step(order)
        coupled, self._at_x = self.report(), self.barrier.save()
        has_moved = self.step_locally(tau, rho, steps)
        self.barrier.go_back(self._at_x, ~has_moved)
        return Arrival(coupled, self.factorise(order.shift), self.report() if has_moved.any() else None)

    def step_locally(self, tau: float, rho: float, steps: int) -> Array:
        """Return which members are to keep their step. One whose error is within τ, or does not fall, stays at x."""
        barrier = self.barrier
        barrier.curvature, barrier.centre = rho * self._sigma, barrier.x
        if self.setup.settings.nlp_solver == "casadi":
            has_moved = self._newton_steps(tau, steps)
        else:
            outcome = ipopt_steps(barrier, self.setup, tau, tau, tau, c.INEXACT_IPOPT_STEPS, warm=True)
            has_moved = np.array([outcome.solved])
        barrier.curvature = barrier.centre = 0.0
        return has_moved

    def _newton_steps(self, tau: float, steps: int) -> Array:
        """Each member of a team has its own step lengths. Return which members have lowered their error."""
        barrier = self.barrier
        first = error = barrier.errors(tau)
        for _ in range(steps):
            if not (error > tau).any() or barrier.factorise(0.0) < 0:
                break
            step = local_direction(barrier, tau, tau)
            primal, dual = (np.minimum(1.0, c.LOCAL_FRACTION_TO_BOUNDARY * own) for own in barrier.longest_each(step))
            moves = (error > tau) & barrier.are_convex() & (primal >= c.LOCAL_TINY_STEP)
            if not moves.any():
                break
            primal, dual = primal * moves, dual * moves
            point = barrier.trial(step, barrier.of_w.spread(primal))
            barrier.move(point, step, barrier.of_y.spread(primal), barrier.of_z.spread(dual), tau)
            barrier.linearise()
            error = np.where(moves, barrier.errors(tau), error)
        return error < first

    @operation("local_step.undo_local_step")
    def undo_local_step(self, shift: float) -> Condensed:
        self.barrier.restore(self._at_x)
        return self.factorise(shift)


class LocalSteps(Coordinator):
    """Rounds whose local step is always tried, and undone only if the violation becomes the worst error."""

    def __init__(self, run: Run, side: type[LocalStepSide]) -> None:
        super().__init__(run, side)
        self._rho = run.settings.rho or c.VARIANT_RHO
        self.has_moved = False  # whether the last round's local step moved any agent, and was kept

    def helps(self, coupled: Residuals, local: Residuals) -> bool:
        return local.violation <= max(coupled.violation, coupled.dual_error, coupled.mean_complementarity, self.tau)

    def advance(self, order: Advance) -> list[Arrival]:
        if self.delta_c:
            return super().advance(order)
        length = min(order.length, order.dual_length)
        tau = max((1 - length) * self.residuals.mean_complementarity + length * self.tau, self.tau)
        return self.agents.ask(LocalStepSide.advance_locally, order, tau, self._rho, c.VARIANT_STEPS)

    def arrive(self, trial: Residuals, arrivals: list[Arrival], order: Advance) -> tuple[Residuals, list[Condensed]]:
        self.has_moved = any(own.local for own in arrivals)
        if self.has_moved:
            local = Residuals(self.agents, [own.local or own.report for own in arrivals], trial.prices)
            self.has_moved = local.is_finite and self.helps(trial, local)
            if not self.has_moved:
                return trial, self.agents.ask(LocalStepSide.undo_local_step, order.shift)
            trial = local
        return super().arrive(trial, arrivals, order)
