"""ALADIN on the barrier problem. Each coupled Newton step to x is followed by the local step

yᵢ = argmin fᵢ(y) + λᵀAᵢy + (ρ/2)‖y − xᵢ‖²_Σ − τ Σ log(gap)   over the agent's own constraints.
"""

from opfdist.methods.base import Method, Run, Setup
from opfdist.methods.newton.coordinator import Coordinator
from opfdist.methods.newton.inertia import Shifts
from opfdist.methods.newton.local import ipopt_steps, local_error, newton_steps
from opfdist.methods.newton.loop import run_rounds
from opfdist.methods.newton.messages import SolveLocally, Survey
from opfdist.methods.newton.side import NewtonSide
from opfdist.methods.newton.standing import Standing
from opfdist.problem.local import LocalProblem

_RHO = 10.0
_LOCAL_STEPS = 2  # Newton steps on the local problem; more save no rounds
_TRUSTED_LENGTH = 0.3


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
    """Take the local step, and keep it if it helps. Return the round's phase: "interior-point" if it was not kept.

    The step trades the agents' own violations for a gap in the consensus. With prices that are still far off, which a
    short coupled step betrays, that is a bad trade.
    """
    agents, now = run.agents, newton.standing
    if newton.length < _TRUSTED_LENGTH:
        return "interior-point"
    tau = max(now.gap_mean, newton.tau)
    surveys = agents.ask(AladinSide.solve_locally, SolveLocally(tau, run.settings.rho or _RHO, tol=tau))
    trial = Standing(agents, surveys, now.prices)
    if not (trial.is_finite and _helps(newton, trial)):
        agents.ask(AladinSide.undo, None)
        return "interior-point"
    newton.amend(trial)
    return "aladin"


def _helps(newton: Coordinator, trial: Standing) -> bool:
    """The local step must lower the violation itself. After a sound coupled step, the whole round may do so."""
    now, before = newton.standing, newton.previous
    if trial.violation_sum <= now.violation_sum and trial.dual_error <= 10 * max(now.dual_error, now.violation):
        return True
    gains = trial.violation_sum <= before.violation_sum and trial.dual_error <= max(before.dual_error, now.dual_error)
    return gains and newton.length > 0.7 and not newton.shift


def run_aladin(run: Run) -> None:
    newton = Coordinator(run, AladinSide)
    run_rounds(run, newton, lambda: local_step(run, newton))


METHOD = Method(run_aladin)
