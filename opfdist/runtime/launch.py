"""Chooses where the agents live, and cleans up after them."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from threadpoolctl import threadpool_limits

from opfdist.errors import CannotSend, CannotStart
from opfdist.problem.separable import SeparableProblem
from opfdist.runtime.agents import Agents, InProcess
from opfdist.runtime.balance import workers_that_pay
from opfdist.runtime.network import Line, Star
from opfdist.runtime.placement import Placement
from opfdist.runtime.processes import ProcessPool, may_fork
from opfdist.runtime.remote import Remote

BuildAgents = Callable[[SeparableProblem], Agents]
_EARLY_WORKERS = 16  # at most this many start before the number of parts is known


@contextmanager
def open_runtime(placement: Placement, central: bool = False) -> Iterator[BuildAgents]:
    """Yield a function that builds a problem's agents. They live until the next call, or the end of the block.

    A `central` solve runs in this process, so it starts no workers unless they are asked for.
    """
    line = None if central else Line.of(placement)
    network = None if line is None else Star(line)
    with threadpool_limits(1):
        if placement.cluster is None:
            workers = 1 if placement.workers is None and central else placement.workers
            yield from _local_runtime(workers, central, network)
        else:
            from opfdist.runtime.cluster import ClusterPool

            with closing(Remote(ClusterPool(placement.cluster, placement.pin or {}, central))) as remote:
                yield lambda problem: Agents(problem, remote, network)


def _local_runtime(workers: int | None, central: bool, network: Star | None) -> Iterator[BuildAgents]:
    here, pool = InProcess(), ProcessPool()
    remote = Remote(pool)

    def build(problem: SeparableProblem) -> Agents:
        here.close()
        sizes = [part.size for part in problem.parts]
        count = min(workers or workers_that_pay(sizes, may_fork()), len(sizes))
        if count > 1:
            try:
                pool.resize(count)
                return Agents(problem, remote, network)
            except (CannotSend, CannotStart):
                if workers is not None:
                    raise
        remote.close()
        return Agents(problem, here, network)

    with closing(here), closing(remote):
        if workers is not None and workers > 1 and not central and not may_fork():
            pool.resize(min(workers, _EARLY_WORKERS))  # they import while the case is read
        yield build
