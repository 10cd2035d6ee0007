"""The decomposed problem for a method that runs once, in the coordinator, and sees all agents."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal

import numpy as np

from opfdist.arrays import Array
from opfdist.methods.base import Run
from opfdist.methods.decomposed.problem import DecomposedProblem, Outlook, Reply
from opfdist.methods.monitor import Status


class Coordinated(DecomposedProblem):
    def __init__(self, run: Run, scaled: bool) -> None:
        super().__init__(Outlook.each_of(run, [range(len(run.agents))])[0], scaled)
        self._agents, self._monitor = run.agents, run.monitor

    @property
    def running(self) -> bool:
        return self._monitor.verdict is None

    def each(self, function: Callable[..., Reply], *own: Sequence[Any]) -> list[Reply]:
        return self._agents.trip(function, dict(enumerate(self._messages(own))))

    def try_each(self, function: Callable[..., Reply], *own: Sequence[Any]) -> list[Reply | None]:
        replies = self._agents.trip_once(function, self._messages(own))
        self.missed += len(self.names) - len(replies)
        return [replies.get(number) for number in range(len(self.names))]

    def row_sum(self, entries: Array, wait: bool | None = None) -> Array:
        entries = self._vector("terms of a row_sum", entries)
        if entries.ndim > 1:
            return np.array([self.row_sum(vector) for vector in entries])
        return self._agents.total([entries])[self.rows]

    def record(
        self, cost: float, mismatch: Array, prices: Array, consensus: float, dual: float, phase: str, final: bool
    ) -> None:
        by_row = -self._agents.scaling.rhs  # which stays in a row that no agent enters
        by_row[self.rows] = mismatch
        row_prices = self._agents.total([prices / self.members]) / self.outlook.cost_scale
        self._monitor.record(cost, by_row, dual, row_prices, phase, final)

    def review_scale(self, only_if_due: bool = False) -> None:
        self._monitor.review_scale(only_if_due)

    def _end(self, status: Status, message: str) -> None:
        self._monitor.end(status, message)

    def outside_rounds(self, purpose: Literal["setup", "checks"]) -> AbstractContextManager[None]:
        return self._agents.traffic.counting(purpose)
