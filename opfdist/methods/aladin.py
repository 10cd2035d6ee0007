"""ALADIN on the barrier problem. Each coupled Newton step to x is followed by the local step

    yᵢ = argmin fᵢ(y) + λᵀAᵢy + (ρ/2)‖y − xᵢ‖²_Σ − τ Σ log(gap)   over the agent's own constraints.
"""

import numpy as np

from opfdist.methods.base import Method, Run, Setup
from opfdist.methods.newton.coordinator import LOG, Coordinator, K
from opfdist.methods.newton.inertia import Shifts
from opfdist.methods.newton.local import ipopt_steps, local_error, newton_steps
from opfdist.methods.newton.loop import run_rounds
from opfdist.methods.newton.messages import SolveLocally, Survey
from opfdist.methods.newton.side import NewtonSide
from opfdist.methods.newton.standing import Standing
from opfdist.problem.local import LocalProblem

_RHO = K("RHO", 100.0)
_LOCAL_STEPS = int(K("LS", 2))


class AladinSide(NewtonSide):
    def __init__(self, local: LocalProblem, setup: Setup) -> None:
        super().__init__(local, setup)
        self._sigma, self._shifts = self.proximal_weights(), Shifts()

    def solve_locally(self, message: SolveLocally) -> Survey:
        """An agent whose error does not fall stays where it was."""
        barrier, tau = self.barrier, message.tau
        self._before = barrier.save()
        barrier.curvature, barrier.centre = message.rho * self._sigma, barrier.x
        if self.setup.settings.nlp_solver == "casadi":
            before = local_error(barrier, tau)
            improved = newton_steps(barrier, tau, message.tol, _LOCAL_STEPS, self._shifts) <= before
        else:
            improved = ipopt_steps(barrier, self.setup, tau, message.tol, warm=True, limit=20).solved
        barrier.curvature = barrier.centre = 0.0
        if not improved:
            barrier.restore(self._before)
        return self.survey()

    def undo(self, _: None) -> None:
        self.barrier.restore(self._before)


def local_step(run: Run, newton: Coordinator) -> str:
    agents = run.agents
    if True:
        now = newton.standing
        if newton.length < K("AMIN", 0.3):
            return "interior-point"
        tau = max(now.gap_mean, newton.tau)
        message = SolveLocally(tau, run.settings.rho or _RHO, K("LT", 1) * tau)
        trial = Standing(agents, agents.ask(AladinSide.solve_locally, message), now.prices)
        ok = trial.is_finite and trial.violation_sum <= K("LV", 1) * now.violation_sum
        if LOG: print(f"   local {ok} vs {now.violation_sum:.1e}->{trial.violation_sum:.1e} d {now.dual_error:.1e}->{trial.dual_error:.1e}")
        if not ok:
            agents.ask(AladinSide.undo, None)
            return "interior-point"
        newton.standing = trial
        return "aladin"


def run_aladin(run: Run) -> None:
    newton = Coordinator(run, AladinSide)
    run_rounds(run, newton, lambda: local_step(run, newton))


METHOD = Method(run_aladin)
