"""Chooses where the agents live, moves them to workers when that pays, and cleans up after them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

from opfdist.errors import CannotSend, CannotStart
from opfdist.problem.separable import Part, SeparableProblem
from opfdist.runtime.agents import Agents, InProcess, Transport
from opfdist.runtime.network import Line, Star
from opfdist.runtime.operations import Call
from opfdist.runtime.placement import Placement, workers_that_pay
from opfdist.runtime.processes import ProcessPool, may_fork
from opfdist.runtime.remote import Remote, Workers

BuildAgents = Callable[[SeparableProblem], Agents]
_EARLY_WORKERS = 16  # at most this many start before the number of parts is known


@contextmanager
def open_runtime(placement: Placement, central: bool = False) -> Iterator[BuildAgents]:
    """Yield a function that builds a problem's agents. They live until the next call, or the end of the block.

    A `central` solve runs in this process, so it starts no workers unless they are asked for.
    """
    line = None if central else Line.of(placement)
    network = None if line is None else Star(line)
    with _open_transport(placement, central) as transport:

        def build(problem: SeparableProblem) -> Agents:
            transport.close()
            return Agents(problem, transport, network)

        yield build


@contextmanager
def _open_transport(placement: Placement, central: bool) -> Iterator[Transport]:
    if placement.cluster is not None:
        from opfdist.runtime.cluster import ClusterPool

        with closing(Workers(ClusterPool(placement.cluster, placement.pin or {}, central))) as workers:
            yield Remote(workers)
        return
    pool, asked = ProcessPool(), placement.workers
    with closing(InProcess()) as here, closing(Workers(pool)) as workers:
        if asked is not None and asked > 1 and not central and not may_fork():
            pool.resize(min(asked, _EARLY_WORKERS))  # they import while the case is read
        yield OnThisMachine(here, Remote(workers), pool, asked, stays_here=central and asked is None)


class OnThisMachine:
    """A Transport that keeps the agents in this process until the problem is large enough to pay for local workers."""

    def __init__(
        self, here: InProcess, remote: Remote, pool: ProcessPool, asked: int | None, stays_here: bool = False
    ) -> None:
        """`asked` is the user's number of workers, if there is one."""
        self._here, self._remote, self._pool, self._asked, self._stays_here = here, remote, pool, asked, stays_here
        self._current: Transport = here
        self.incidents = remote.incidents

    @property
    def is_remote(self) -> bool:
        return self._current.is_remote

    def build(self, parts: Sequence[Part], then: Call | None = None) -> Mapping[int, Any]:
        sizes = [part.size for part in parts]
        count = 1 if self._stays_here else min(self._asked or workers_that_pay(sizes, may_fork()), len(sizes))
        if count > 1 or self.is_remote:
            try:
                self._pool.resize(max(count, self._pool.size) if self._remote.has_workers_in_use else count)
                replies = self._remote.build(parts, then)
            except (CannotSend, CannotStart):
                if self._asked is not None:
                    raise
                self._stays_here = True
            else:
                self._here.close()
                self._current = self._remote
                return replies
        self._remote.close()
        if not self._remote.has_workers_in_use:
            self._pool.release()
        self._current = self._here
        return self._here.build(parts, then)

    def deliver(self, call: Call) -> Mapping[int, Any]:
        return self._current.deliver(call)

    def addresses(self) -> None:
        return None

    def by_worker(self) -> list[list[int]]:
        return self._current.by_worker()

    def beside(self) -> Transport:
        return OnThisMachine(InProcess(), self._remote.beside(), self._pool, self._asked)

    def close(self) -> None:
        self._here.close()
        self._remote.close()
        self._current = self._here
