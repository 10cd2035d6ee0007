"""Keeps a run's state from time to time: in a checkpoint file, and in memory in case a worker is lost."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError, warn
from opfdist.formats.checkpoint import Checkpoint, CheckpointFile
from opfdist.methods.base import WarmStart
from opfdist.methods.monitor import Round
from opfdist.runtime.agents import Traffic

FILE_SECONDS = 5.0
MEMORY_SECONDS = 30.0
_SHARE = 0.05  # of the run's time, at most, goes to keeping its state


class Keeper:
    """`history` is that of the whole run, and `state` the latest point from which it could go on."""

    def __init__(self, file: CheckpointFile | None = None, resumed: Checkpoint | None = None) -> None:
        self._file = file
        self.state = resumed.state if resumed else None
        self.history: list[Round] = list(resumed.history) if resumed else []
        self.resumed_at = self.history[-1] if self.history else None
        self._due = time.perf_counter() + (0.0 if file else MEMORY_SECONDS)

    @property
    def writes(self) -> bool:
        return self._file is not None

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
            self._due = now + max(FILE_SECONDS if self._file else MEMORY_SECONDS, (now - started) / _SHARE)

    def keep(self, state: WarmStart | None) -> None:
        """A point that is not finite does not replace a good one, and a full disk does not end the run."""
        if state is None or not all(np.isfinite(values).all() for values in _numbers(state)):
            return
        self.state = state
        if self._file is not None and self.history:
            try:
                self._file.write(state, self.history)
            except InputError as error:
                warn(f"No checkpoint was saved. {error}")


def _numbers(state: WarmStart) -> Sequence[Array]:
    # A variable that no constraint uses may have no value, so only the prices and the duals tell.
    return [state.prices, *(entries.values for solution in state.solutions for entries in solution.duals.values())]
