"""The requests that made a worker what it is. Agents are deterministic, so replaying them rebuilds it exactly."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress

from opfdist.runtime.operations import Effect
from opfdist.runtime.server import read_frame, write_frame

# Beyond either limit, a run's rounds are no longer kept, and a rebuilt worker goes on from a snapshot instead.
MAX_BYTES = 256 << 20  # for all workers together
MAX_SECONDS = 120.0


class Journal:
    """Changes to the models are kept for good, in a file once they are many. Other calls last as long as the sides."""

    def __init__(self, build: Callable[[], bytes], workers: int) -> None:
        """`build` returns the request that builds the newest parts. It is packed only if a worker dies."""
        self._build = build
        self._max_bytes = MAX_BYTES // workers
        self._changes = tempfile.SpooledTemporaryFile(self._max_bytes // 8)  # noqa: SIM115
        self._recent: list[tuple[bytes, Effect]] = []
        self._bytes, self._seconds = 0, 0.0
        self.exact = True  # whether a replay restores the sides too

    def add(self, request: bytes, effect: Effect, seconds: float) -> None:
        if effect is Effect.NONE:
            return
        if effect is Effect.NEW_SIDE or (effect is Effect.NEXT_SIDE and not self.exact):
            self._forget_sides()
            self.exact = True
        self._recent.append((request, effect))
        self._bytes += len(request)
        self._seconds += seconds
        if not self.exact or self._bytes > self._max_bytes or self._seconds > MAX_SECONDS:
            self._forget_sides()
            self.exact = False

    def _forget_sides(self) -> None:
        for request, effect in self._recent:
            if effect is Effect.WHOLE_MODEL:
                self._changes.seek(0)
                self._changes.truncate()
            if effect in (Effect.MODEL, Effect.WHOLE_MODEL):
                self._changes.seek(0, 2)
                write_frame(self._changes, request)
        self._recent, self._bytes, self._seconds = [], 0, 0.0

    def __iter__(self) -> Iterator[bytes]:
        yield self._build()
        self._changes.seek(0)
        with suppress(EOFError):
            while True:
                yield read_frame(self._changes)
        for request, _ in self._recent:
            yield request

    def close(self) -> None:
        self._changes.close()
