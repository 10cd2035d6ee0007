"""Chooses where the agents live, and cleans up after them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager

from threadpoolctl import OpenBLASController, register, threadpool_limits

from opfdist.problem.separable import SeparableProblem
from opfdist.runtime.agents import Agents, InProcess
from opfdist.runtime.balance import workers_that_pay
from opfdist.runtime.errors import CannotSend, CannotStart
from opfdist.runtime.placement import Placement
from opfdist.runtime.processes import ProcessPool, may_fork
from opfdist.runtime.remote import Remote

BuildAgents = Callable[[SeparableProblem], Agents]
_EARLY_WORKERS = 16  # at most this many start before the number of parts is known


class _CasadiBlas(OpenBLASController):
    """The casadi wheel holds its own OpenBLAS, under a name that threadpoolctl does not know."""

    filename_prefixes = ("libcasadi-tp-openblas",)


register(_CasadiBlas)


@contextmanager
def open_runtime(placement: Placement, central: bool = False) -> Iterator[BuildAgents]:
    """Yield a function that builds a problem's agents. They live until the next call, or the end of the block.

    A `central` solve runs in this process, so it starts no workers unless they are asked for.
    """
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        if placement.cluster is None:
            yield stack.enter_context(closing(_LocalRuntime(placement.workers, central))).build
        else:
            from opfdist.runtime.cluster import ClusterPool

            remote = stack.enter_context(closing(Remote(ClusterPool(placement.cluster, placement.pin or {}, central))))
            yield lambda problem: Agents(problem, remote)


class _LocalRuntime:
    def __init__(self, workers: int | None, central: bool) -> None:
        self._workers = 1 if workers is None and central else workers
        self._here, self._pool = InProcess(), ProcessPool()
        self._remote = Remote(self._pool)
        if workers is not None and workers > 1 and not central and not may_fork():
            self._pool.resize(min(workers, _EARLY_WORKERS))  # they import while the case is read

    def build(self, problem: SeparableProblem) -> Agents:
        self._here.close()
        sizes = [part.size for part in problem.parts]
        count = min(self._workers or workers_that_pay(sizes, may_fork()), len(sizes))
        if count > 1:
            try:
                self._pool.resize(count)
                return Agents(problem, self._remote)
            except (CannotSend, CannotStart):
                if self._workers is not None:
                    raise
        self._remote.close()
        return Agents(problem, self._here)

    def close(self) -> None:
        self._remote.close()
        self._here.close()
