"""Chooses where the agents live, and cleans up after them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from opfdist.problem.separable import SeparableProblem
from opfdist.runtime.agents import Agents, InProcess
from opfdist.runtime.placement import Placement


@contextmanager
def open_runtime(placement: Placement) -> Iterator[Callable[[SeparableProblem], Agents]]:
    """Yield a function that builds a problem's agents. They live until the next call, or the end of the block."""
    transport = InProcess()
    try:
        with threadpool_limits(1):
            yield lambda problem: Agents(problem, transport)
    finally:
        transport.close()
