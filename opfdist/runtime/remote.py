"""The coordinator's half of the protocol, for agents in other processes. It rebuilds a worker that dies."""

import logging
import pickle
import sys
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from opfdist.errors import CannotSend, LinkLost, MissingModule, SidesLost, WorkerError
from opfdist.problem.separable import Part
from opfdist.runtime.host import Call, Effect
from opfdist.runtime.journal import Journal
from opfdist.runtime.wire import pack_code, pack_data

REBUILDS = 3  # in a row, without an answer in between
_log = logging.getLogger("opfdist")


class Link(Protocol):
    """The way to one worker. Each request gets one reply."""

    def send(self, data: bytes) -> None: ...

    def receive(self) -> bytes:
        """Wait for the reply, or raise LinkLost."""


class Pool(Protocol):
    def place(self, parts: Sequence[Part]) -> list[tuple[Link, list[int]]]:
        """Return the workers, each with the numbers of its parts."""

    def replace(self, link: Link) -> Link: ...

    def close(self) -> None: ...


@dataclass
class _Worker:
    link: Link
    numbers: list[int]
    title: str
    journal: Journal | None = None  # None until it has built its parts
    sides_lost: bool = False


class Remote:
    """A Transport. All workers get their requests before any reply is awaited, so they work side by side."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._workers: list[_Worker] = []
        self._by_value: set[str] = set()  # the user's modules that workers cannot import
        self.incidents: list[str] = []

    def build(self, parts: Sequence[Part]) -> None:
        self._forget()
        self._workers = [
            _Worker(link, numbers, _title([parts[number].name for number in numbers]))
            for link, numbers in self._pool.place(parts)
        ]
        while True:
            requests = [self._pack_parts(parts, worker.numbers) for worker in self._workers]
            try:
                _values(self._exchange(self._workers, requests))
                break
            except MissingModule as missing:
                self._send_along(str(missing))
        for worker, request in zip(self._workers, requests, strict=True):
            worker.journal = Journal(request, len(self._workers))

    def deliver(self, call: Call) -> Mapping[int, Any]:
        asked = [worker for worker in self._workers if not call.messages.keys().isdisjoint(worker.numbers)]
        requests = [self._pack_call(call, worker.numbers) for worker in asked]
        started, incidents = time.perf_counter(), len(self.incidents)
        replies = self._exchange(asked, requests)
        seconds = time.perf_counter() - started if len(self.incidents) == incidents else 0.0
        for worker, request in zip(asked, requests, strict=True):
            assert worker.journal is not None
            worker.journal.add(request, call.effect, seconds)
            if call.effect in (Effect.NEW_SIDE, Effect.NEXT_SIDE):
                worker.sides_lost = False
            elif worker.sides_lost and call.effect is Effect.SIDE:
                raise SidesLost(f"{worker.title} died, and the run was too long to replay.")
        try:
            return {number: reply for share in _values(replies) for number, reply in share.items()}
        except MissingModule as missing:
            raise _unknown_module(str(missing)) from None

    def addresses(self) -> dict[int, str] | None:
        found = {n: getattr(worker.link, "address", "") for worker in self._workers for n in worker.numbers}
        return found if all(found.values()) else None

    def by_worker(self) -> list[list[int]]:
        return [worker.numbers for worker in self._workers]

    def close(self) -> None:
        self._pool.close()
        self._forget()

    def _forget(self) -> None:
        for worker in self._workers:
            if worker.journal is not None:
                worker.journal.close()
        self._workers = []

    def _pack_parts(self, parts: Sequence[Part], numbers: list[int]) -> bytes:
        try:
            return pack_code({number: parts[number] for number in numbers}, self._by_value)
        except Exception as error:
            raise CannotSend(
                f"The problem cannot be sent to the workers: {error}. A function such as `customize` goes there with "
                "all that it refers to. Make that object inside the function, or run in this process with workers=1."
            ) from None

    def _pack_call(self, call: Call, numbers: list[int]) -> bytes:
        messages = {number: call.messages[number] for number in numbers if number in call.messages}
        request = (call.handler, messages, call.to_side)
        if call.to_side and getattr(call.handler, "__module__", "").startswith("opfdist."):
            return pack_data(request)
        return pack_code(request, self._by_value)

    def _send_along(self, module: str) -> None:
        """From now on, send the code of one of the user's own modules. An installed package is too much to send."""
        loaded = sys.modules.get(module)
        place = str(getattr(loaded, "__file__", None) or getattr(loaded, "__path__", ""))
        if loaded is None or module in self._by_value or "-packages" in place:
            raise _unknown_module(module)
        self._by_value.add(module)

    def _exchange(self, workers: Sequence[_Worker], requests: Sequence[bytes]) -> list[Any]:
        for worker, request in zip(workers, requests, strict=True):
            worker.link.send(request)
        return [self._reply(worker, request) for worker, request in zip(workers, requests, strict=True)]

    def _reply(self, worker: _Worker, request: bytes) -> Any:
        """If the worker is lost, replay the journal on a new one, and return its reply to the unanswered request."""
        for rebuilds in range(REBUILDS + 1):
            try:
                return _replay(worker, request) if rebuilds else _receive(worker.link)
            except LinkLost as lost:
                cause = str(lost)
            if rebuilds < REBUILDS:
                worker.link = self._pool.replace(worker.link)
                self.incidents.append(f"{worker.title} {cause}. It was replaced.")
                _log.warning("%s", self.incidents[-1])
        raise WorkerError(f"{worker.title} died {REBUILDS + 1} times in a row. The last time, it {cause}.")


def _replay(worker: _Worker, request: bytes) -> Any:
    link, journal = worker.link, worker.journal
    for step, earlier in enumerate(journal or ()):
        link.send(earlier)
        error = _receive(link)[1]
        if step == 0 and error is not None:
            raise WorkerError(f"{worker.title} died, and its replacement cannot build the models: {error}")
    link.send(request)
    worker.sides_lost = journal is not None and not journal.exact
    return _receive(link)


def _receive(link: Link) -> Any:
    reply = pickle.loads(link.receive())
    if isinstance(reply[1], LinkLost):
        raise reply[1]
    return reply


def _values(replies: Iterable[Any]) -> list[Any]:
    """Raise the workers' warnings and errors here, once all have replied and so are ready for the next request."""
    values = []
    for value, error, caught in replies:
        for warning in caught:
            warnings.warn(warning, stacklevel=2)
        if error is not None:
            raise error
        values.append(value)
    return values


def _unknown_module(module: str) -> CannotSend:
    return CannotSend(f"A worker cannot import the module {module}. Install it there, or run with workers=1.")


def _title(names: Sequence[str]) -> str:
    return f"The worker of {names[0]}" + (f" and {len(names) - 1} more" if len(names) > 1 else "")
