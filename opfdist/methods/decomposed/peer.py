"""The decomposed problem for a method that runs in each agent, and the launcher's part in such a run.

The agents find their residuals, check their point and agree that it is optimal among themselves. The launcher keeps
the history. It answers a report only with "go on", or by ending the run.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.methods.base import Run
from opfdist.methods.decomposed.coordinated import Coordinated
from opfdist.methods.decomposed.problem import DecomposedProblem, Outlook, Reply
from opfdist.methods.monitor import CHECK_MARGIN, Status, Verdict
from opfdist.runtime.peers import OUT_OF_STEP, Peer, run_peers

Algorithm = Callable[[DecomposedProblem], None]


@dataclass(frozen=True)
class _Report:
    cost: float
    mismatch: Array
    prices: Array
    consensus: float
    dual: float
    phase: str
    is_agreed: bool  # that the run is over


@dataclass(frozen=True)
class _Review:
    only_if_due: bool


class _Alone:
    """Stands for `Agents` in the independent check, which then runs on one agent and what its neighbours send."""

    def __init__(self, peer: Peer, outlook: Outlook) -> None:
        self._peer, self._rows, self._row_count = peer, outlook.rows, outlook.row_count

    def __len__(self) -> int:
        return 1

    def manage(self, handler: Callable[..., Reply], messages: Sequence[Any]) -> list[Reply]:
        return [handler(self._peer.agent, messages[0])]

    def total(self, shares: Sequence[Array]) -> Array:
        return np.bincount(self._rows, self._peer.row_sum(shares[0]), self._row_count).astype(float)

    def spread(self, values: Array) -> list[Array]:
        return [values[self._rows]]


class Peered(DecomposedProblem):
    def __init__(self, peer: Peer, outlook: Outlook, scaled: bool, check: Callable[[Any], Any] | None) -> None:
        super().__init__(outlook, scaled)
        self._peer, self._check = peer, check

    @property
    def running(self) -> bool:
        return True  # the pause that ends a run does not return

    def each(self, function: Callable[..., Reply], *own: Sequence[Any]) -> list[Reply]:
        return [function(self._peer.agent.side, *self._messages(own)[0])]

    def row_sum(self, entries: Array, wait: bool | None = None) -> Array:
        total = self._peer.row_sum(self._vector("terms of a row_sum", entries), wait)
        self.missed = self._peer.missed
        return total

    def record(
        self, cost: float, mismatch: Array, prices: Array, consensus: float, dual: float, phase: str, final: bool
    ) -> None:
        is_agreed = bool(final and consensus <= self.tol and dual <= self.tol)
        if is_agreed and self._check is not None:
            with self.outside_rounds("checks"):
                violation = self.max(self._check(_Alone(self._peer, self.outlook)).relative)
            is_agreed = bool(violation <= CHECK_MARGIN * self.tol)
        self._peer.pause(_Report(cost, mismatch, prices, consensus, dual, phase, is_agreed))

    def review_scale(self, only_if_due: bool = False) -> None:
        self._peer.pause(_Review(only_if_due))

    def _end(self, status: Status, message: str) -> None:
        self._peer.pause(Verdict(status, message))

    def _reduce(self, value: Reply, combine: Callable[[Reply, Reply], Reply]) -> Reply:
        return self._peer.reduce(value, combine)

    def outside_rounds(self, purpose: Literal["setup", "checks"]) -> AbstractContextManager[None]:
        return self._peer.checking()


def run_in_peers(run: Run, algorithm: Algorithm, scaled: bool) -> None:
    outlooks = Outlook.each_of(run, [[number] for number in range(len(run.agents))])
    programs = [partial(_program, algorithm, outlook, scaled, run.own_check) for outlook in outlooks]
    run_peers(run.agents, programs, partial(_hear, Coordinated(run, scaled)))


def _program(algorithm: Algorithm, outlook: Outlook, scaled: bool, check: Any, peer: Peer) -> None:
    algorithm(Peered(peer, outlook, scaled, check))


def _hear(history: Coordinated, news: list[Any]) -> bool:
    """Pass what all agents say on to the monitor, and return whether they go on."""
    first = news[0]
    if any(type(own) is not type(first) for own in news):
        raise InputError(OUT_OF_STEP)
    if isinstance(first, _Report):
        mismatch, prices = np.concatenate([own.mismatch for own in news]), np.concatenate([own.prices for own in news])
        cost = float(np.sum([own.cost for own in news]))
        history.record(cost, mismatch, prices, first.consensus, first.dual, first.phase, first.is_agreed)
    elif isinstance(first, _Review):
        history.review_scale(first.only_if_due)
    elif isinstance(first, Verdict):
        history.end(first.status, first.message)
    return first is not None and history.running
