"""The agent's side of ADMM and of both decompositions. They differ only in what the coordinator asks for.

    yᵢ = argmin fᵢ(y) + ½ Σ ρ·(Aᵢy − aim)²   over the agent's own constraints

A target t and a price λ enter as aim = t − λ/ρ, so one number a row goes each way.
"""

from dataclasses import dataclass

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Setup, Side
from opfdist.methods.newton.local import Failure, LocalSolver
from opfdist.problem.ipopt import Augmentation, solve_nlp
from opfdist.problem.local import Iterate, LocalProblem

_FINEST_ACCURACY = 1e-10  # rounding errors keep local solves from doing better


@dataclass(frozen=True)
class Task:
    aims: Array
    penalties: Array | None  # None while they stay the same
    barrier: float  # τ, which is also the accuracy of the solve


@dataclass(frozen=True)
class Offer:
    values: Array  # Aᵢyᵢ
    cost: float
    failure: Failure | None = None


class PenaltySide(Side):
    def __init__(self, local: LocalProblem, setup: Setup) -> None:
        super().__init__(local, setup)
        self._solver = LocalSolver(local, setup)
        self._penalties = np.zeros(len(local.coupling.rows))

    def iterate(self) -> Iterate:
        return self._solver.iterate().scaled(1 / self.setup.scale)

    def start_values(self, _: None) -> Array:
        return self.local.coupling.times(self.local.iterate(self.setup.start).x)

    def solve(self, task: Task) -> Offer:
        if task.penalties is not None:
            self._penalties = task.penalties
        objective = self._objective(self.setup.scale, self._penalties, task.aims)
        failure = self._solver.solve(objective, task.barrier, max(task.barrier, _FINEST_ACCURACY))
        return Offer(self.local.coupling.times(self._solver.iterate().x), self._solver.objective, failure)

    def approach(self, task: Task) -> Array | None:
        """Return the values nearest to the aims that the agent can reach at any cost. It stays where it is."""
        assert task.penalties is not None
        objective, options = self._objective(0.0, task.penalties, task.aims), {"tol": task.barrier, "max_iter": 200}
        outcome = solve_nlp(self.local.functions, self._solver.iterate(), self.setup.settings, options, extra=objective)
        return self.local.coupling.times(outcome.iterate.x) if outcome.solved else None

    def _objective(self, scale: float, penalties: Array, aims: Array) -> Augmentation:
        curvature = self.local.coupling.gram(penalties)
        centre = self.local.coupling.transposed_times(penalties * aims) / np.where(curvature > 0, curvature, 1)
        return Augmentation(scale, 0.0, curvature, centre)
