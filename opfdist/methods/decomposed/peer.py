"""The decomposed problem for a method that runs in each agent, and the launcher's part in such a run.

The agents find their residuals, check their point and agree that it is optimal among themselves. The launcher keeps
the history. It answers a report only with "go on", or by ending the run.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.methods.base import Run
from opfdist.methods.decomposed.problem import Coordinated, CouplingData, DecomposedProblem, Reply
from opfdist.methods.monitor import CHECK_MARGIN, Status
from opfdist.runtime.host import Agent
from opfdist.runtime.operations import Effect, On, Refused, declared, find, operation
from opfdist.runtime.peers import OUT_OF_STEP, Neighbourhood, Peer, open_peer, run_peers

Algorithm = Callable[[DecomposedProblem], None]


class _Report(NamedTuple):
    """An agent's share of a round. Its news to the launcher is a kind, such as "report", and then the fields."""

    cost: float
    mismatch: Array
    prices: Array
    consensus: float
    dual: float
    phase: str
    is_agreed: bool  # that the run is over


class _PeerAsAgents:
    """Stands for `Agents` in the independent check, which then runs on one agent and what its neighbours send."""

    def __init__(self, peer: Peer, data: CouplingData) -> None:
        self._peer, self._rows, self._row_count = peer, data.rows, data.row_count

    def __len__(self) -> int:
        return 1

    def manage(self, handler: Callable[..., Reply], messages: Sequence[Any] | None = None) -> list[Reply]:
        return [handler(self._peer.agent, *(messages or ()))]

    def total(self, shares: Sequence[Array]) -> Array:
        return np.bincount(self._rows, self._peer.row_sum(shares[0]), self._row_count).astype(float)

    def spread(self, values: Array) -> list[Array]:
        return [values[self._rows]]


class PeerToPeer(DecomposedProblem):
    def __init__(self, peer: Peer, data: CouplingData, scaled: bool, check: Callable[[Any], Any] | None) -> None:
        super().__init__(data, scaled)
        self._peer, self._check = peer, check

    @property
    def running(self) -> bool:
        return True  # the pause that ends a run does not return

    def each(self, function: Callable[..., Reply], *lists: Sequence[Any]) -> list[Reply]:
        return [function(self._peer.agent.side, *self._messages(lists)[0])]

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
                violation = self.max(self._check(_PeerAsAgents(self._peer, self.coupling_data)).relative)
            is_agreed = bool(violation <= CHECK_MARGIN * self.tol)
        self._peer.pause(("report", *_Report(cost, mismatch, prices, consensus, dual, phase, is_agreed)))

    def review_scale(self, only_if_due: bool = False) -> None:
        self._peer.pause(("review", only_if_due))

    def _end(self, status: Status, message: str) -> None:
        self._peer.pause(("end", status, message))

    def _reduce(self, value: Reply, combine: Callable[[Reply, Reply], Reply]) -> Reply:
        return self._peer.reduce(value, combine)

    def outside_rounds(self, purpose: Literal["setup", "checks"]) -> AbstractContextManager[None]:
        return self._peer.checking()


def run_in_peers(run: Run, algorithm: Algorithm, scaled: bool) -> None:
    views = CouplingData.each_of(run, [[number] for number in range(len(run.agents))])
    check, hear = run.own_check, partial(_hear, Coordinated(run, scaled))
    known, known_check = declared(algorithm), None if check is None else declared(check)
    if known is not None and (check is None or known_check is not None):
        names = known.name, None if known_check is None else known_check.name
        run_peers(run.agents, _start_by_name, [(data, scaled, *names) for data in views], hear)
    else:
        run_peers(run.agents, _start, [(data, scaled, algorithm, check) for data in views], hear)


@operation("peer_method.start", On.AGENT, Effect.NONE)
def _start_by_name(
    agent: Agent, around: Neighbourhood, data: CouplingData, scaled: bool, algorithm: str, check: str | None
) -> None:
    _start(agent, around, data, scaled, _routine(algorithm), None if check is None else _routine(check))


def _routine(name: str) -> Callable[..., Any]:
    if (known := find(name)).on is not On.PEER:
        raise Refused(f"{name} is no routine of a peer-to-peer method.")
    return known.function


def _start(
    agent: Agent, around: Neighbourhood, data: CouplingData, scaled: bool, algorithm: Algorithm, check: Any
) -> None:
    open_peer(agent, around, lambda peer: algorithm(PeerToPeer(peer, data, scaled, check)))


def _hear(history: Coordinated, news: list[Any]) -> bool:
    """Pass what all agents say on to the monitor, and return whether they go on. None says that one has finished."""
    kind, *others = {item and item[0] for item in news}
    if others:
        raise InputError(OUT_OF_STEP)
    if kind == "report":
        reports = [_Report(*item[1:]) for item in news]
        mismatch = np.concatenate([report.mismatch for report in reports])
        prices = np.concatenate([report.prices for report in reports])
        first, cost = reports[0], float(np.sum([report.cost for report in reports]))
        history.record(cost, mismatch, prices, first.consensus, first.dual, first.phase, first.is_agreed)
    elif kind == "review":
        history.review_scale(*news[0][1:])
    elif kind == "end":
        history.end(*news[0][1:])
    return kind is not None and history.running
