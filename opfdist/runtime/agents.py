"""The coordinator's only way to its agents. It counts every number that passes."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Concatenate, Literal, ParamSpec, Protocol, TypeVar

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.problem.local import Entries, LocalProblem, Measures
from opfdist.problem.separable import Part, SeparableProblem
from opfdist.runtime.host import Agent, Host, PartKey, assignment, by_key
from opfdist.runtime.network import Star
from opfdist.runtime.operations import Call, Effect, On, operation
from opfdist.runtime.scaling import Scaling

Side = TypeVar("Side")
Message = TypeVar("Message")
Reply = TypeVar("Reply")
Shared = ParamSpec("Shared")
Handler = Callable[Concatenate[Side, Shared], Reply]
_DATA: dict[type, tuple[str, ...]] = {sparse.csr_array: ("data", "indices", "indptr")}  # the attributes that count
_NUMBERS, _LISTS = (float, int), (tuple, list)


class Transport(Protocol):
    """Builds agents somewhere, and carries calls to them."""

    incidents: list[str]  # the faults that it has mended, for the Result's notes

    @property
    def is_remote(self) -> bool:
        """Whether the agents are in other processes, where they can be lost."""

    def build(self, parts: Sequence[Part], then: Call | None = None) -> Mapping[int, Any]:
        """Have an agent for each part, keeping those whose names stay. Deliver `then` in the same round trip."""

    def deliver(self, call: Call) -> Mapping[int, Any]: ...

    def addresses(self) -> dict[int, str] | None:
        """Return the address of each agent's worker, where workers can reach each other."""

    def by_worker(self) -> list[list[int]]:
        """Return the numbers of the agents that each process holds."""

    def beside(self) -> "Transport":
        """Return a transport for further agents on the same workers."""

    def close(self) -> None:
        """Drop the agents."""


class InProcess:
    """The Transport for agents in this process. With a list of `allowed` operations, they refuse all else."""

    is_remote = False

    def __init__(self, allowed: Collection[str] | None = None) -> None:
        self.incidents: list[str] = []
        self._allowed, self._host = allowed, Host(allowed)
        self._parts: dict[PartKey, Part] = {}

    def build(self, parts: Sequence[Part], then: Call | None = None) -> Mapping[int, Any]:
        before, self._parts = self._parts, by_key(parts)
        try:
            self._host.assign(assignment(self._parts, before))
            return {} if then is None else self.deliver(then)
        except BaseException:
            self.close()  # some models may be half renewed
            raise

    def deliver(self, call: Call) -> Mapping[int, Any]:
        return self._host.deliver(call)

    def addresses(self) -> None:
        return None

    def by_worker(self) -> list[list[int]]:
        return [list(self._host.agents)]

    def beside(self) -> Transport:
        return InProcess()

    def close(self) -> None:
        self._host, self._parts = Host(self._allowed), {}


@dataclass(frozen=True)
class Outline:
    """What the coordinator learns of an agent before the first round."""

    rows: Array  # the coupling rows that it enters; its messages follow this order
    variables: int
    measures: Measures  # at its start
    sense: int
    contradictions: tuple[str, ...]


@dataclass
class Traffic:
    """The numbers sent in the rounds, and beside them those sent for each other purpose."""

    to_agents: int = 0
    from_agents: int = 0
    round_trips: int = 0
    simulated_seconds: float = 0.0
    other: dict[str, int] = field(default_factory=lambda: dict.fromkeys(("setup", "checks", "results"), 0))
    _purpose: str | None = None

    @contextmanager
    def counting(self, purpose: Literal["setup", "checks", "results"]) -> Iterator[None]:
        """Charge all calls to this purpose. Otherwise a call to a side is part of a round, and any other is set-up."""
        before, self._purpose = self._purpose, purpose
        try:
            yield
        finally:
            self._purpose = before

    @property
    def is_in_round(self) -> bool:
        return self._purpose is None

    def add(self, sent: int, received: int, to_side: bool, trips: int = 1) -> None:
        if self._purpose or not to_side:
            self.other[self._purpose or "setup"] += sent + received
        else:
            self.to_agents += sent
            self.from_agents += received
            self.round_trips += trips


class Recipients:
    """The agents, or the teams of agents, that the coordinator asks in a round."""

    scaling: Scaling  # of the method that is running

    def know(self, rows: list[Array], count: int) -> None:
        """Learn which of the `count` coupling rows each enters."""
        self.rows, self._all_rows, self._row_count = rows, np.concatenate(rows), count

    def trip(self, handler: Callable[..., Reply], messages: Mapping[int, tuple[Any, ...]]) -> list[Reply]:
        raise NotImplementedError

    def ask(self, handler: Handler[Side, Shared, Reply], *shared: Shared.args, **named: Shared.kwargs) -> list[Reply]:
        """Call `handler(side, *shared)` on every agent's side. The arguments go by position."""
        return self.trip(handler, dict.fromkeys(range(len(self.rows)), shared), **named)

    def ask_each(
        self, handler: Callable[Concatenate[Side, Message, ...], Reply], messages: Sequence[Message], *shared: Any
    ) -> list[Reply]:
        """Call `handler(side, message, *shared)` on each agent's side, with its own message."""
        return self.trip(handler, {number: (message, *shared) for number, message in enumerate(messages)})

    def ask_one(self, number: int, handler: Callable[..., Reply], *arguments: Any) -> Reply:
        return self.trip(handler, {number: arguments})[0]

    def spread(self, values: Array) -> list[Array]:
        """Return each agent's entries of a vector over the coupling rows."""
        return [values[rows] for rows in self.rows]

    def total(self, shares: Sequence[Array]) -> Array:
        """Return the sum of the agents' entries in each coupling row."""
        sums = np.bincount(self._all_rows, np.concatenate(shares), self._row_count)
        return sums.astype(float, copy=False)


class Agents(Recipients):
    """The agents of a problem. Each call names a declared operation's function; any other function goes as code."""

    def __init__(self, problem: SeparableProblem, transport: Transport, network: Star | None = None) -> None:
        self.network, self.traffic = network, Traffic()
        self.addresses, self.by_worker = transport.addresses, transport.by_worker
        self._transport, self.incidents = transport, transport.incidents
        self._parts: Sequence[Part] = ()
        self.restate(problem)

    def __len__(self) -> int:
        return len(self.problem.parts)

    @property
    def remote(self) -> bool:
        """Whether the agents are in other processes, where they can be lost."""
        return self._transport.is_remote

    def restate(self, problem: SeparableProblem) -> None:
        """Give the agents another problem, in one round trip and without restarting a worker.

        Parts are matched by name. A new one is built, and an agent whose part is gone is dropped. For one that stays,
        the optional `part.renew(subproblem)` returns what `part.build()` would, or None if it must be built afresh.
        A part that is the same object as before is not sent. It is renewed only if `update` has changed its model.

        So the agents then depend on this problem alone, and have no sides. After an error, they need another `restate`.
        """
        known, self._parts = set(map(id, self._parts)), list(problem.parts)
        sent = sum(count_once(part, set()) for part in problem.parts if id(part) not in known)
        numbers = range(len(problem.parts))
        replies = self._transport.build(problem.parts, Call.of(_outline, dict.fromkeys(numbers, ()), On.AGENT))
        self.problem = problem
        self._learn([replies[number] for number in numbers])
        self.traffic.add(sent, count_numbers(self.outlines), to_side=False)
        self.scaling = Scaling.of(problem, self.rows, [outline.measures for outline in self.outlines], is_start=True)

    def _learn(self, outlines: list[Outline]) -> None:
        self.outlines = outlines
        self.know([outline.rows for outline in outlines], len(self.problem.rhs))

    def beside(self, parts: Sequence[Part]) -> "SideJobs":
        """Build further parts, which are not of the problem, on the same workers."""
        return SideJobs(self._transport.beside(), parts)

    def begin(
        self, side: Callable[[LocalProblem, Message], Any], messages: Sequence[Message], follows: bool = False
    ) -> None:
        """Give each agent the new side `side(local problem, message)`.

        A side that `follows` starts from what earlier ones left behind, so a rebuilt worker replays those too.
        """
        effect = Effect.NEXT_SIDE if follows else Effect.NEW_SIDE
        self.deliver(Call.of(side, _arguments(messages, len(self)), On.LOCAL, effect))

    def trip(self, handler: Callable[..., Reply], messages: Mapping[int, tuple[Any, ...]]) -> list[Reply]:
        """Call `handler(side, *message)` on some agents. On a simulated network, what is lost is sent again."""
        replies = self.deliver(Call.of(handler, messages, On.SIDE))
        if self.network is not None and self.traffic.is_in_round:
            sizes = (np.array([count_numbers(one) for one in each]) for each in (messages.values(), replies))
            self.traffic.simulated_seconds += self.network.until_answered(*sizes)
        return replies

    def trip_once(self, handler: Callable[..., Reply], messages: Sequence[tuple[Any, ...]]) -> dict[int, Reply]:
        """Call on every agent, and send nothing twice. Return the replies that arrive, by the agent's number."""
        if self.network is None:
            return dict(enumerate(self.trip(handler, dict(enumerate(messages)))))
        is_asked, is_heard = self.network.arrivals(len(messages)), self.network.arrivals(len(messages))
        asked = {number: message for number, message in enumerate(messages) if is_asked[number]}
        replies = self.deliver(Call.of(handler, asked, On.SIDE))
        self.traffic.to_agents += count_numbers(list(messages)) - count_numbers(asked)
        self.traffic.simulated_seconds += self.network.attempt(count_numbers([*messages, *replies]))
        return {number: reply for number, reply in zip(asked, replies, strict=True) if is_heard[number]}

    def manage(
        self, handler: Callable[..., Reply], messages: Sequence[Any] | None = None, effect: Effect = Effect.SIDE
    ) -> list[Reply]:
        """Call `handler(agent, message)`, or without messages `handler(agent)`, on each agent outside the rounds.

        `effect` is for code. A declared operation has its own.
        """
        return self.deliver(Call.of(handler, _arguments(messages, len(self)), On.AGENT, effect))

    def update(self, change: Callable[..., Any], messages: Sequence[Any] | None = None, complete: bool = False) -> None:
        """Let `change(subproblem, message)` set each agent's parameters and bounds, or return another subproblem.

        A `complete` change sets everything that earlier ones set, so a rebuilt worker need not replay those. A declared
        operation says so by its effect, WHOLE_MODEL.
        """
        effect = Effect.WHOLE_MODEL if complete else Effect.MODEL
        self.deliver(Call.of(change, _arguments(messages, len(self)), On.SUBPROBLEM, effect))
        self._learn(self.manage(_outline))

    def deliver(self, call: Call) -> list[Any]:
        """Return the replies in the order of the messages, and count the numbers in both."""
        by_number = self._transport.deliver(call)
        replies = [by_number[number] for number in call.messages]
        sent = sum(map(count_numbers, call.messages.values()))
        self.traffic.add(sent, count_numbers(replies), call.action.on is On.SIDE)
        return replies


class SideJobs:
    """Work beside the problem, such as the tests of outages, on the agents' workers or in this process.

    Each part's `build` returns any state, which stays in its process as `agent.subproblem`. The workers share the parts
    by their sizes, so a caller gives one for each worker that it could use.
    """

    def __init__(self, transport: Transport, parts: Sequence[Part]) -> None:
        self._transport = transport
        self.restate(parts)

    def restate(self, parts: Sequence[Part]) -> None:
        """Go on with other parts, by the rules of `Agents.restate`."""
        self._transport.build(parts)
        self._count = len(parts)

    def manage(self, handler: Callable[..., Reply], messages: Sequence[Any] | None = None) -> list[Reply]:
        """Call `handler(agent, message)` for each part. Code is taken to leave nothing that a rebuilt worker needs."""
        call = Call.of(handler, _arguments(messages, self._count), On.AGENT, Effect.NONE)
        replies = self._transport.deliver(call)
        return [replies[number] for number in call.messages]

    def close(self) -> None:
        self._transport.close()


def _arguments(messages: Sequence[Any] | None, count: int) -> dict[int, tuple[Any, ...]]:
    if messages is None:
        return dict.fromkeys(range(count), ())
    return {number: (message,) for number, message in enumerate(messages)}


def count_numbers(message: Any) -> int:
    """Count the data in a message. Text, keys and code, such as a user's own Pyomo model, count for nothing."""
    return _counter(type(message))(message)  # type: ignore[arg-type]


def count_once(recipe: Any, seen: set[int]) -> int:
    """Count the data in a part. An object that occurs several times, as a network does, is pickled and counted once."""
    if isinstance(recipe, _NUMBERS):
        return 1
    if id(recipe) in seen:
        return 0
    seen.add(id(recipe))
    if type(recipe) is np.ndarray:  # as most are
        return _array_size(recipe)
    if names := getattr(recipe, "__dataclass_fields__", None):
        return sum([count_once(getattr(recipe, name), seen) for name in names])
    return sum([count_once(part, seen) for part in recipe]) if isinstance(recipe, _LISTS) else count_numbers(recipe)


def _array_size(array: Array) -> int:
    return array.size if array.dtype.kind in "biufc" else 0


@cache
def _counter(kind: type) -> Callable[[Any], int]:
    """Return the function that counts this type. It is cached, because counting is much of a small agent's round."""
    if issubclass(kind, float | int | np.number):
        return lambda _: 1
    if issubclass(kind, np.ndarray):
        return _array_size
    if issubclass(kind, tuple | list):
        return lambda items: sum(map(count_numbers, items))
    if issubclass(kind, dict):
        return lambda items: sum(map(count_numbers, items.values()))
    names: Any = _DATA.get(kind) or getattr(kind, "__dataclass_fields__", ())
    if kind is Entries:  # a solution has dozens
        return lambda entries: _array_size(entries.values)
    return lambda message: sum([count_numbers(getattr(message, name)) for name in names])


@operation("agent.outline", On.AGENT, Effect.NONE)
def _outline(agent: Agent) -> Outline:
    local, extraction = agent.local, agent.local.extraction
    return Outline(local.coupling.rows, local.nlp.size, local.measures(), extraction.sense, extraction.contradictions)
