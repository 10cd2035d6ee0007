"""What all sharing methods build on: an agent's batch of members, and a coordinator that adds up their replies."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run, Setup, Side
from opfdist.methods.newton.schur import Schur
from opfdist.problem.batch import banded
from opfdist.problem.batch.active_sets import ActiveSets
from opfdist.problem.batch.banded import Stack
from opfdist.problem.batch.form import compiled
from opfdist.problem.batch.statement import Batch, SharingProblem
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


ARMIJO = 1e-4  # the share of its predicted gain that a step must reach, at the usual value


class Coordinator:
    """Every round's plans meet the members' constraints, so a run that is cut short ends on its cheapest round's."""

    def __init__(self, run: Run, side: type[Members]) -> None:
        self._agents, self._monitor, problem = run.agents, run.monitor, run.agents.problem
        assert isinstance(problem, SharingProblem)
        self.problem = problem
        self.start = run.warm.prices if run.warm else 0 * problem.rhs
        self.keep = False  # whether the last round's plans are the best so far
        self._lowest = math.inf
        self._schur = Schur([[np.arange(len(problem.rhs))]], len(problem.rhs))
        run.begin(side)

    def add(self, replies: Sequence[Totals]) -> Totals:
        return Totals(sum(reply.cost for reply in replies), self._agents.total([reply.shares for reply in replies]))

    def mismatch(self, totals: Totals, prices: Array) -> Array:
        """Return ΣAᵢxᵢ − s − b, where s = λ/μ is the coordinator's own best reply to the prices."""
        return totals.shares - self.problem.rhs - prices / self.problem.penalty

    def coupled_step(self, triangles: Sequence[Array], mismatch: Array) -> Array:
        """Return the Δλ that solves (ΣW + I/μ)Δλ = mismatch. Its size does not depend on the number of members."""
        is_regular = self._schur.factorise([np.sum(triangles, axis=0)], 1 / self.problem.penalty) is not None
        return self._schur.solve(mismatch) if is_regular else np.nan * mismatch

    def record(
        self, totals: Totals, mismatch: Array, stationarity: float, prices: Array, phase: str, final: bool = True
    ) -> bool:
        """Report a round with the true cost of its plans, and return whether the run is over."""
        slack, monitor = totals.shares - self.problem.rhs, self._monitor
        cost = totals.cost + self.problem.penalty / 2 * float(slack @ slack)
        self.keep = cost < self._lowest
        self._lowest = min(self._lowest, cost)
        over = monitor.record(cost, mismatch, stationarity, prices, phase, final)
        if monitor.verdict is not None and monitor.verdict.status != "optimal" and not self.keep:
            self._agents.ask(Members.fall_back)
        return over
