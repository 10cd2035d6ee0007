"""The agent side that all sharing methods build on: a batch of members, their QPs and their plans."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Setup, Side
from opfdist.problem.batch import banded
from opfdist.problem.batch.active_sets import ActiveSets
from opfdist.problem.batch.form import compiled
from opfdist.problem.batch.stack import Stack
from opfdist.problem.batch.statement import Batch
from opfdist.problem.local import Entries, LocalProblem, Solution
from opfdist.runtime.host import Agent
from opfdist.runtime.operations import Effect, On, operation


@dataclass(frozen=True)
class Totals:
    cost: float  # Σ fᵢ(xᵢ)
    shares: Array  # Σ Aᵢxᵢ


class Members(Side):
    follows = True  # it starts from the active sets that the last side left

    def __init__(self, local: LocalProblem, setup: Setup) -> None:
        super().__init__(local, setup)
        batch = local.subproblem
        assert isinstance(batch, Batch)
        self.form, self.counts = compiled(local, batch), batch.counts
        self.qps = self.form.programmes(batch.parameters)
        self.sets = batch.memory["sets"] = batch.memory.get("sets") or ActiveSets(self.qps)
        self.plan: Array = self.sets.point.x.copy()  # until the first round, a guess that may be infeasible
        self._best = self.plan

    def respond(self, keep: bool, linear: Array, hessian: Stack | None = None) -> Totals:
        """Plan with `linear` added to each gradient. `keep` says that the last round's plans are the best so far."""
        if keep:
            self._best = self.plan
        qps = self.qps
        self.plan = self.sets.solve(replace(qps, gradient=qps.gradient + linear, hessian=hessian or qps.hessian))
        return self.totals()

    @operation("sharing.totals")
    def totals(self) -> Totals:
        return Totals(float(self.qps.costs(self.plan) @ self.counts), self.qps.coupling.times(self.plan) @ self.counts)

    def priced(self, prices: Array) -> Array:
        """Return Aᵢᵀλ for each member."""
        return self.qps.coupling.transposed_times(np.repeat(prices[:, None], len(self.counts), axis=1))

    def condense(self, factor: Array) -> Array:
        """Return the lower triangle of W = Σ AᵢHᵢ⁻¹Aᵢᵀ, given the factors of the Hᵢ."""
        matrix = banded.summed_inverse(factor, self.qps.coupling.scaled(np.sqrt(self.counts)))
        return matrix[np.tril_indices(len(matrix))]

    @operation("sharing.fall_back")
    def fall_back(self) -> None:
        self.plan = self._best

    def solution(self) -> Solution:
        """Each entry has a value for each member. Rounding errors beyond a bound are removed."""
        size = len(self.plan)
        plan = np.clip(self.plan, self.qps.lower[:size], self.qps.upper[:size]) + 0.0
        spans = self.local.extraction.variables
        return Solution({name: Entries(spans[name].keys, plan[at]) for name, at in self.form.columns.items()}, {}, {})


@operation("sharing.next_step", On.AGENT, Effect.WHOLE_MODEL)
def next_step(agent: Agent, measured: Mapping[str, Array]) -> None:
    """Take on the parameters that the members have measured for themselves, and move their guesses one step on."""
    assert isinstance(agent.subproblem, Batch)
    agent.subproblem.parameters.update(measured)
    if agent.side:
        agent.side.sets.shift(agent.side.form.later)
