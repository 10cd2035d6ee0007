"""ALADIN's local step on the barrier problem, which follows a coupled Newton step to x:

yᵢ = argmin fᵢ(y) + λᵀAᵢy + (ρ/2)‖y − xᵢ‖²_Σ − τ Σ log(gap)   over the agent's own constraints.
"""

from collections.abc import Callable

import numpy as np

from opfdist.methods.base import Run, Setup
from opfdist.methods.newton.constants import INEXACT_IPOPT_STEPS, INEXACT_STEPS, VARIANT_RHO
from opfdist.methods.newton.coordinator import Coordinator
from opfdist.methods.newton.inertia import Shifts
from opfdist.methods.newton.local import ipopt_steps, local_error, newton_steps
from opfdist.methods.newton.messages import Report, Residuals
from opfdist.methods.newton.side import NewtonSide
from opfdist.problem.local import LocalProblem


class AladinSide(NewtonSide):
    def __init__(self, local: LocalProblem, setup: Setup) -> None:
        super().__init__(local, setup)
        self._sigma, self._shifts = self.proximal_weights(), Shifts()

    def solve_locally(self, tau: float, rho: float, tol: float) -> Report:
        """An agent whose error is within `tol`, or does not fall, stays where it was."""
        barrier = self.barrier
        self._origin = barrier.save()
        barrier.curvature, barrier.centre = rho * self._sigma, barrier.x
        if self.setup.settings.nlp_solver == "casadi":
            before = local_error(barrier, tau)
            improved = newton_steps(barrier, tau, tol, INEXACT_STEPS, self._shifts) <= before
        else:
            improved = ipopt_steps(barrier, self.setup, tau, tau, tol, INEXACT_IPOPT_STEPS, warm=True).solved
        barrier.curvature = barrier.centre = 0.0
        if not improved:
            self.retreat()
        return self.report()


def local_step(newton: Coordinator, rho: float, helps: Callable[[Residuals], bool]) -> bool:
    """Take the local step, and undo it unless it `helps`. Return whether any agent has moved."""
    agents, now = newton.agents, newton.residuals
    tau = max(now.mean_complementarity, newton.tau)
    trial = Residuals(agents, agents.ask(AladinSide.solve_locally, tau, rho, tau), now.prices)
    if not (trial.is_finite and helps(trial)):
        agents.ask(AladinSide.retreat)
        return False
    newton.residuals = trial
    return not np.array_equal(trial.by_agent, now.by_agent)


def variant_step(run: Run, newton: Coordinator) -> bool:
    """The local step of the variants, which is undone only if the violation becomes the worst error."""
    now = newton.residuals
    worst = max(now.violation, now.dual_error, now.mean_complementarity, newton.tau)
    return local_step(newton, run.settings.rho or VARIANT_RHO, lambda trial: trial.violation <= worst)
