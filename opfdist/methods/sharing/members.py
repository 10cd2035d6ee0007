"""The agent side that all sharing methods use: a batch of members, their QPs and their plans."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.problem.batch.active_sets import ActiveSets
from opfdist.problem.batch.form import compiled
from opfdist.problem.batch.stack import Stack
from opfdist.problem.batch.statement import Batch
from opfdist.problem.local import Iterate, LocalProblem
from opfdist.runtime.host import Agent


@dataclass(frozen=True)
class Situation:
    """What the members measure for themselves before a solve. The coordinator's method never sees it."""

    step: int  # of a closed loop
    parameters: Mapping[str, Array]  # those that differ from the batch's own


@dataclass(frozen=True)
class Offer:
    prices: Array
    keep: bool  # whether the last round's plans are the best so far


@dataclass(frozen=True)
class Totals:
    cost: float  # Σ fᵢ(xᵢ)
    shares: Array  # Σ Aᵢxᵢ


class Members:
    def __init__(self, local: LocalProblem, situation: Situation) -> None:
        batch = local.subproblem
        assert isinstance(batch, Batch)
        self.local, self._form, self.counts = local, compiled(local, batch), batch.counts
        self.qps = self._form.programmes({**batch.parameters, **situation.parameters})
        self.sets: ActiveSets = batch.memory.get("sets") or ActiveSets(self.qps)
        if batch.memory.get("step", situation.step) != situation.step:
            self.sets.shift(self._form.later)
        batch.memory.update(sets=self.sets, step=situation.step)
        self.plan = self._best = self.sets.point.x.copy()  # until the first round, a guess that may be infeasible
        self.notes: Any = None  # whatever the running method carries from one message to the next

    def respond(self, keep: bool, linear: Array, hessian: Stack | None = None) -> Totals:
        """Plan with `linear` added to each gradient, and with another Hessian if one is given."""
        if keep:
            self._best = self.plan
        qps = self.qps
        self.plan = self.sets.solve(replace(qps, gradient=qps.gradient + linear, hessian=hessian or qps.hessian))
        return self.totals()

    def totals(self) -> Totals:
        return Totals(float(self.qps.costs(self.plan) @ self.counts), self.qps.coupling.times(self.plan) @ self.counts)

    def priced(self, prices: Array) -> Array:
        """Return Aᵢᵀλ for each member."""
        return self.qps.coupling.transposed_times(np.repeat(prices[:, None], len(self.counts), axis=1))

    def fall_back(self, _: None) -> None:
        self.plan = self._best

    def variables(self) -> dict[str, Array]:
        """Return the plans by the names of the model's variables, with rounding errors beyond a bound removed."""
        size = len(self.plan)
        plan = np.clip(self.plan, self.qps.lower[:size], self.qps.upper[:size]) + 0.0
        return {name: plan[columns] for name, columns in self._form.columns.items()}

    def iterate(self) -> Iterate:
        """The one model stands for all members, so it has no point of its own."""
        return self.local.iterate()


def report_plans(agent: Agent, _: None) -> dict[str, Array]:
    side: Members = agent.side
    return side.variables()
