"""What the coordinator of every sharing method does: add up the replies, report rounds, and track the best plans."""

import math
from collections.abc import Sequence

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run
from opfdist.methods.newton.schur import Schur
from opfdist.methods.sharing.members import Members, Totals
from opfdist.problem.batch.statement import SharingProblem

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
