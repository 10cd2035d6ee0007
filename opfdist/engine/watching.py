"""Those who follow a solve round by round: the keeper of its state, and the user's callback."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError, warn
from opfdist.methods.base import WarmStart
from opfdist.methods.monitor import Round
from opfdist.runtime.agents import Traffic

Write = Callable[[WarmStart, Sequence[Round]], None]

FILE_SECONDS = 5.0
MEMORY_SECONDS = 30.0
_SHARE = 0.05  # of the run's time, at most, goes to keeping its state


class Keeper:
    """Keeps a solve's state from time to time: in a checkpoint, and in memory in case a worker is lost.

    `history` is that of the whole solve, and `state` the latest point from which it could go on.
    """

    def __init__(
        self, write: Write | None = None, state: WarmStart | None = None, history: Sequence[Round] = ()
    ) -> None:
        """`write` stores a checkpoint. A resumed run gives the `state` and the `history` of its own."""
        self._write, self.state, self.history = write, state, list(history)
        self.resumed_at = self.history[-1] if self.history else None
        self._due = time.perf_counter() + (0.0 if write else MEMORY_SECONDS)

    @property
    def writes(self) -> bool:
        return self._write is not None

    def traffic(self) -> Traffic:
        """Return the counts from which the run starts."""
        if (last := self.resumed_at) is None:
            return Traffic()
        return Traffic(last.floats_to_agents, last.floats_from_agents, last.round_trips, last.simulated_seconds)

    def add(self, row: Round) -> Round:
        """Add a round, with its number and time going on from those of the checkpoint."""
        if last := self.resumed_at:
            row = replace(row, iteration=last.iteration + row.iteration, seconds=last.seconds + row.seconds)
        self.history.append(row)
        return row

    def keep_if_due(self, fetch: Callable[[], WarmStart | None]) -> None:
        started = time.perf_counter()
        if started >= self._due:
            self.keep(fetch())
            now = time.perf_counter()
            self._due = now + max(FILE_SECONDS if self._write else MEMORY_SECONDS, (now - started) / _SHARE)

    def keep(self, state: WarmStart | None) -> None:
        """A point that is not finite does not replace a good one, and a full disk does not end the run."""
        if state is None or not all(np.isfinite(values).all() for values in _numbers(state)):
            return
        self.state = state
        if self._write is not None and self.history:
            try:
                self._write(state, self.history)
            except InputError as error:
                warn(f"No checkpoint was saved. {error}")


def _numbers(state: WarmStart) -> Sequence[Array]:
    # A variable that no constraint uses may have no value, so only the prices and the duals tell.
    return [state.prices, *(entries.values for solution in state.solutions for entries in solution.duals.values())]


class WatchedRound(Round):
    """A row of the history, with the round's `prices` and `iterates`. As slots, these stay out of `vars`."""

    __slots__ = ("_fetch", "_iterates", "_names", "prices")
    prices: Array  # λ by coupling row, in the problem's own units
    _fetch: Callable[[], WarmStart | None] | None
    _iterates: dict[str, dict[str, dict[Any, float]]] | None
    _names: Sequence[str]

    @property
    def iterates(self) -> dict[str, dict[str, dict[Any, float]]] | None:
        """The values by agent, variable and index. They are fetched when first read, which must be in the callback.

        None where there are none to show: in a central solve, and where the owners keep their solutions.
        """
        if not hasattr(self, "_iterates"):
            if self._fetch is None:
                raise InputError("A round's iterates can be read only while the callback has that round.")
            state = self._fetch()
            self._iterates = None
            if state is not None and state.solutions:
                self._iterates = {
                    agent: {
                        name: dict(zip(e.keys, e.values.tolist(), strict=True)) for name, e in own.variables.items()
                    }
                    for agent, own in zip(self._names, state.solutions, strict=True)
                }
        return self._iterates

    def __reduce__(self) -> tuple[Any, ...]:
        return Round, tuple(vars(self).values())


@contextmanager
def watched(row: Round, prices: Array, names: Sequence[str], fetch: Callable[[], WarmStart | None]) -> Iterator[Round]:
    shown = WatchedRound(**vars(row))
    shown.prices, shown._names, shown._fetch = prices.copy(), names, fetch
    try:
        yield shown
    finally:
        shown._fetch = None
