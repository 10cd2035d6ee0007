"""What the coordinator of every sharing method does: add up the replies, report rounds, and track the best plans."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run
from opfdist.methods.sharing.members import Members, Totals
from opfdist.problem.batch.statement import SharingProblem

Message = TypeVar("Message")


class Coordinator:
    """Every round's plans meet the members' constraints, so a run that is cut short ends on its cheapest round's."""

    def __init__(self, run: Run) -> None:
        problem = run.agents.problem
        assert isinstance(problem, SharingProblem)
        self._run = run
        self.target, self.penalty, self.members = problem.rhs, problem.penalty, problem.members
        self.curvature = problem.curvature
        self.start = run.warm.prices if run.warm else np.zeros(len(self.target))
        self.keep = False  # whether the last round's plans are the best so far
        self._lowest = math.inf

    def collect(self, handler: Callable[[Members, Message], Totals], message: Message) -> Totals:
        return self.add(self._run.agents.ask(handler, message))

    def add(self, replies: Sequence[Totals]) -> Totals:
        return Totals(sum(reply.cost for reply in replies), self._run.agents.total([reply.shares for reply in replies]))

    def mismatch(self, totals: Totals, prices: Array) -> Array:
        """Return ΣAᵢxᵢ − s − b, where s = λ/μ is the coordinator's own best reply to the prices."""
        return totals.shares - self.target - prices / self.penalty

    def record(
        self, totals: Totals, mismatch: Array, stationarity: float, prices: Array, phase: str, final: bool = True
    ) -> bool:
        """Report a round with the true cost of its plans, and return whether the run is over."""
        slack, monitor = totals.shares - self.target, self._run.monitor
        cost = totals.cost + self.penalty / 2 * float(slack @ slack)
        self.keep = cost < self._lowest
        self._lowest = min(self._lowest, cost)
        over = monitor.record(cost, mismatch, stationarity, prices, phase, final)
        if monitor.verdict is not None and monitor.verdict.status != "optimal" and not self.keep:
            self._run.agents.ask(Members.fall_back, None)
        return over
