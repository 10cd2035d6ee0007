"""The agent's side of the first-order methods. They differ only in what they ask for.

    yᵢ = argmin fᵢ(y) + ½ Σ ρ·(Aᵢy − aim)²   over the agent's own constraints

A target t and a price λ enter as aim = t − λ/ρ, so one number a row goes each way.
"""

from dataclasses import dataclass, replace

from opfdist.arrays import Array
from opfdist.methods.base import Setup, begins
from opfdist.methods.decomposed.agent import LocalAgent
from opfdist.methods.newton.local import Failure
from opfdist.problem.ipopt import solve_nlp
from opfdist.problem.local import LocalProblem
from opfdist.runtime.operations import operation


@dataclass(frozen=True)
class Task:
    aims: Array
    penalties: Array | None  # None while they stay the same
    barrier: float  # τ, which is also the accuracy of the solve
    renew: bool | None = None  # for an agent that solves a model of its problem: whether to make a new one first


@dataclass(frozen=True)
class Offer:
    values: Array  # Aᵢyᵢ
    cost: float
    failure: Failure | None = None
    model_error: float | None = None  # of such a model, at this solution
    left_model: bool | None = None  # it solved its true problem instead


@begins("penalty.begin")
class PenaltySide(LocalAgent):
    def __init__(self, local: LocalProblem, setup: Setup, scaled: bool = True) -> None:
        super().__init__(local, setup, scaled)
        self.penalties: Array | float = 0.0

    def offer(self, task: Task) -> Offer:
        if task.penalties is not None:
            self.penalties = task.penalties
        return Offer(self.solve(targets=task.aims, rho=self.penalties, barrier=task.barrier), self.cost, self.failure)

    @operation("penalty.approach")
    def approach(self, task: Task) -> Array | None:
        """Return the values nearest to the aims that the agent can reach at any cost. It stays where it is."""
        objective = replace(self._objective(0.0, task.aims, task.penalties, 0.0, 0.0), scale=0.0)
        options = {"tol": task.barrier, "max_iter": 200}
        outcome = solve_nlp(self.local.functions, self._solver.iterate(), self.setup.settings, options, extra=objective)
        return self.local.coupling.times(outcome.iterate.x) if outcome.solved else None


@operation("penalty.offer")
def offer_of(agent: PenaltySide, task: Task) -> Offer:
    """Solve the agent's local problem. This calls a subclass's `offer`, which a declared method would not."""
    return agent.offer(task)
