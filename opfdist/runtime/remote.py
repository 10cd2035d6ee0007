"""Agents in other processes, as the coordinator sees them. A worker that dies is rebuilt from a journal."""

import logging
import pickle
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any, Protocol

from opfdist.errors import CannotSend, LinkLost, MissingModule, SidesLost, WorkerError
from opfdist.problem.separable import Part
from opfdist.runtime.host import Assignment, PartKey, assignment, by_key
from opfdist.runtime.operations import Call, Code, Effect
from opfdist.runtime.server import Request, pack_code, pack_data, read_frame, write_frame

# Beyond either limit, a run's rounds are no longer kept, and a rebuilt worker goes on from a snapshot instead.
MAX_BYTES = 256 << 20  # for all workers together
MAX_SECONDS = 120.0


class Journal:
    """The requests that made a worker's agents what they are. Agents are deterministic, so a replay rebuilds them.

    Changes to the models are kept until the agents get new parts, in a file once they are many. Other calls are kept
    until the agents get new sides.
    """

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


REBUILDS = 3  # in a row, without an answer in between
_log = logging.getLogger("opfdist")


class Connection(Protocol):
    """The way to one worker. Each request gets one reply."""

    def send(self, data: bytes) -> None: ...

    def receive(self) -> bytes:
        """Wait for the reply, or raise LinkLost."""


class Pool(Protocol):
    def place(self, parts: Sequence[Part], kept: Mapping[int, Connection], pins_apply: bool) -> list[Connection]:
        """Return each part's worker. Those in `kept`, by their numbers, stay where they are."""

    def replace(self, link: Connection) -> Connection: ...

    def release(self) -> None:
        """Give up all workers. The pool can still place parts on new ones."""

    def close(self) -> None: ...


@dataclass
class _Share:
    """The agents of one group that live on one worker."""

    numbers: list[int]
    journal: Journal
    sides_lost: bool = False


@dataclass(eq=False)
class _Worker:
    link: Connection
    title: str = "A worker"
    shares: dict[int, _Share] = field(default_factory=dict)  # by group

    def forget(self, group: int) -> None:
        if share := self.shares.pop(group, None):
            share.journal.close()


class Workers:
    """A pool's workers, which several groups of agents may share. All get their requests before a reply is awaited."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.all: list[_Worker] = []
        self.groups = count()
        self.by_value: set[str] = set()  # the user's modules that workers cannot import
        self.incidents: list[str] = []

    def at(self, links: Sequence[Connection]) -> list[_Worker]:
        known = {worker.link: worker for worker in self.all}
        known |= {link: _Worker(link) for link in links if link not in known}
        self.all = list(known.values())
        return [known[link] for link in links]

    def exchange(self, workers: Sequence[_Worker], requests: Sequence[bytes]) -> list[Any]:
        for worker, request in zip(workers, requests, strict=True):
            worker.link.send(request)
        return [self._reply(worker, request) for worker, request in zip(workers, requests, strict=True)]

    def send_along(self, module: str) -> None:
        """From now on, send the code of one of the user's own modules. An installed package is too much to send."""
        loaded = sys.modules.get(module)
        place = str(getattr(loaded, "__file__", None) or getattr(loaded, "__path__", ""))
        if loaded is None or module in self.by_value or "-packages" in place:
            raise _unknown_module(module)
        self.by_value.add(module)

    def release(self) -> None:
        self.pool.release()
        self._forget()

    def close(self) -> None:
        self.pool.close()
        self._forget()

    def _forget(self) -> None:
        for worker in self.all:
            for group in list(worker.shares):
                worker.forget(group)
        self.all = []

    def _reply(self, worker: _Worker, request: bytes) -> Any:
        """If the worker is lost, replay its journals on a new one, and return the reply to the unanswered request."""
        for rebuilds in range(REBUILDS + 1):
            try:
                return _replay(worker, request) if rebuilds else _receive(worker.link)
            except LinkLost as lost:
                cause = str(lost)
            if rebuilds < REBUILDS:
                worker.link = self.pool.replace(worker.link)
                self.incidents.append(f"{worker.title} {cause}. It was replaced.")
                _log.warning("%s", self.incidents[-1])
        raise WorkerError(f"{worker.title} died {REBUILDS + 1} times in a row. The last time, it {cause}.")


class Remote:
    """The Transport for one group of agents on workers."""

    is_remote = True

    def __init__(self, workers: Workers, pins_apply: bool = True) -> None:
        self._workers, self._group, self._pins_apply = workers, next(workers.groups), pins_apply
        self.incidents = workers.incidents
        self._parts: dict[PartKey, Part] = {}
        self._homes: dict[PartKey, _Worker] = {}

    @property
    def has_workers_in_use(self) -> bool:
        """Whether this group or any other has agents on the workers."""
        return any(worker.shares for worker in self._workers.all)

    def build(self, parts: Sequence[Part], then: Call | None = None) -> Mapping[int, Any]:
        keyed = by_key(parts)
        kept = {number: self._homes[key].link for number, key in enumerate(keyed) if key in self._homes}
        homes = self._workers.at(self._workers.pool.place(parts, kept, self._pins_apply))
        shares: dict[_Worker, list[int]] = {worker: [] for worker in [*self._shares(), *homes]}
        for number, worker in enumerate(homes):
            shares[worker].append(number)
        for worker, numbers in shares.items():
            if numbers and (self._pins_apply or not worker.shares):
                worker.title = _title([parts[number].name for number in numbers])
        # After an error no worker's agents can be trusted, so the next build starts afresh.
        before, self._parts, self._homes = self._parts, {}, {}
        replies = self._assign(shares, assignment(keyed, before), then, is_first=not before)
        self._parts, self._homes = keyed, dict(zip(keyed, homes, strict=True))
        whole = assignment(keyed, {})
        for worker, numbers in shares.items():
            worker.forget(self._group)
            if numbers:
                journal = Journal(partial(self._pack_parts, whole, numbers, None, True), len(shares))
                worker.shares[self._group] = _Share(numbers, journal)
        return replies

    def deliver(self, call: Call) -> Mapping[int, Any]:
        asked = {w: share for w, share in self._shares().items() if not call.messages.keys().isdisjoint(share.numbers)}
        requests = [self._pack_call(_cut(call, share.numbers)) for share in asked.values()]
        started, incidents, effect = time.perf_counter(), len(self.incidents), call.action.effect
        replies = self._workers.exchange(list(asked), requests)
        seconds = time.perf_counter() - started if len(self.incidents) == incidents else 0.0
        for share, request in zip(asked.values(), requests, strict=True):
            share.journal.add(request, effect, seconds)
        for worker, share in asked.items():
            if effect in (Effect.NEW_SIDE, Effect.NEXT_SIDE):
                share.sides_lost = False
            elif share.sides_lost and effect is Effect.SIDE:
                raise SidesLost(f"{worker.title} died, and the run was too long to replay.")
        try:
            return _values(replies)
        except MissingModule as missing:
            raise _unknown_module(str(missing)) from None

    def addresses(self) -> dict[int, str] | None:
        found = {n: getattr(w.link, "address", "") for w, share in self._shares().items() for n in share.numbers}
        return found if all(found.values()) else None

    def by_worker(self) -> list[list[int]]:
        return [share.numbers for share in self._shares().values()]

    def beside(self) -> "Remote":
        return Remote(self._workers, pins_apply=False)

    def close(self) -> None:
        """Drop the agents. If no other group needs the workers, they are given up too."""
        holders, self._parts, self._homes = list(self._shares()), {}, {}
        for worker in holders:
            worker.forget(self._group)
        if self.has_workers_in_use:
            self._assign({worker: [] for worker in holders}, {}, None, is_first=True)
        elif self._workers.all:
            self._workers.release()

    def _shares(self) -> dict[_Worker, _Share]:
        return {worker: worker.shares[self._group] for worker in self._workers.all if self._group in worker.shares}

    def _assign(
        self, shares: Mapping[_Worker, list[int]], assigned: Assignment, then: Call | None, is_first: bool
    ) -> dict[int, Any]:
        while True:
            requests = [
                self._pack_parts(assigned, numbers, then, is_first or not numbers or self._group not in worker.shares)
                for worker, numbers in shares.items()
            ]
            try:
                return _values(self._workers.exchange(list(shares), requests))
            except MissingModule as missing:
                self._workers.send_along(str(missing))

    def _pack_parts(self, assigned: Assignment, numbers: list[int], then: Call | None, is_first: bool) -> bytes:
        call = None if then is None else _cut(then, numbers)
        request = Request(self._group, call, {number: assigned[number] for number in numbers}, is_first)
        try:
            return pack_code(request, self._workers.by_value)
        except Exception as error:
            raise CannotSend(
                f"The problem cannot be sent to the workers: {error}. A function such as `customize` goes there with "
                "all that it refers to. Make that object inside the function, or run in this process with workers=1."
            ) from None

    def _pack_call(self, call: Call) -> bytes:
        request = (self._group, call)
        return pack_code(request, self._workers.by_value) if isinstance(call.operation, Code) else pack_data(request)


def _cut(call: Call, numbers: list[int]) -> Call:
    """Return the part of a call that is for these agents."""
    return Call(call.operation, {number: call.messages[number] for number in numbers if number in call.messages})


def _replay(worker: _Worker, request: bytes) -> Any:
    link = worker.link
    for share in worker.shares.values():
        for step, earlier in enumerate(share.journal):
            link.send(earlier)
            error = _receive(link)[1]
            if step == 0 and error is not None:
                raise WorkerError(f"{worker.title} died, and its replacement cannot build the models: {error}")
        share.sides_lost = not share.journal.exact
    link.send(request)
    return _receive(link)


def _receive(link: Connection) -> Any:
    reply = pickle.loads(link.receive())
    if isinstance(reply[1], LinkLost):
        raise reply[1]
    return reply


def _values(replies: Iterable[Any]) -> dict[int, Any]:
    """Raise the workers' warnings and errors here, once all have replied and so are ready for the next request."""
    values: dict[int, Any] = {}
    for value, error, caught in replies:
        for warning in caught:
            warnings.warn(warning, stacklevel=2)
        if error is not None:
            raise error
        values |= value
    return values


def _unknown_module(module: str) -> CannotSend:
    return CannotSend(f"A worker cannot import the module {module}. Install it there, or run with workers=1.")


def _title(names: Sequence[str]) -> str:
    return f"The worker of {names[0]}" + (f" and {len(names) - 1} more" if len(names) > 1 else "")
