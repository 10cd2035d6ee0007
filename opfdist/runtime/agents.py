"""The coordinator's only way to its agents. It counts every number that passes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, Concatenate, Literal, ParamSpec, Protocol, TypeVar

import numpy as np
from scipy import sparse

from opfdist.arrays import Array
from opfdist.problem.local import Entries, LocalProblem, Measures
from opfdist.problem.separable import Part, SeparableProblem
from opfdist.runtime.host import Agent, Call, Effect, Host
from opfdist.runtime.network import Star
from opfdist.runtime.scaling import Scaling

Side = TypeVar("Side")
Message = TypeVar("Message")
Reply = TypeVar("Reply")
Shared = ParamSpec("Shared")
Handler = Callable[Concatenate[Side, Shared], Reply]
_DATA = {Entries: ("values",), sparse.csr_array: ("data", "indices", "indptr")}  # the attributes that count
_NUMBERS, _LISTS = (float, int), (tuple, list)


class Transport(Protocol):
    """Builds agents somewhere, and carries calls to them."""

    incidents: list[str]  # the faults that it has mended, for the Result's notes

    def build(self, parts: Sequence[Part]) -> None: ...

    def deliver(self, call: Call) -> Mapping[int, Any]: ...

    def addresses(self) -> dict[int, str] | None:
        """Return the address of each agent's worker, where workers can reach each other."""

    def by_worker(self) -> list[list[int]]:
        """Return the numbers of the agents that each process holds."""

    def close(self) -> None: ...


class InProcess:
    def __init__(self) -> None:
        self.incidents: list[str] = []

    def build(self, parts: Sequence[Part]) -> None:
        self._host = Host(dict(enumerate(parts)))

    def deliver(self, call: Call) -> Mapping[int, Any]:
        return self._host.deliver(call)

    def addresses(self) -> None:
        return None

    def by_worker(self) -> list[list[int]]:
        return [self._host.numbers]

    def close(self) -> None:
        self._host = Host({})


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

    def close_solve(self) -> dict[str, Any]:
        """Return the counts by their keys in a result. What is sent from now on belongs to the next solve."""
        other, self.other = self.other, dict.fromkeys(self.other, 0)
        rounds = {"floats_sent": self.to_agents + self.from_agents, "round_trips": self.round_trips}
        return rounds | {f"floats_{purpose}": count for purpose, count in other.items()}


class Recipients:
    """Those whom the coordinator asks in a round: agents, or teams of them."""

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
        return self.trip(handler, {number: (own, *shared) for number, own in enumerate(messages)})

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
    def __init__(self, problem: SeparableProblem, transport: Transport, network: Star | None = None) -> None:
        self.problem, self.network = problem, network
        self.addresses, self.by_worker = transport.addresses, transport.by_worker
        self.traffic = Traffic()
        self._transport, self.incidents = transport, transport.incidents
        self.remote = not isinstance(transport, InProcess)  # agents in other processes can be lost
        transport.build(problem.parts)
        self.traffic.add(sum(count_once(part, set()) for part in problem.parts), 0, to_side=False)
        self._learn_outlines()
        self.scaling = Scaling.of(problem, self.rows, [outline.measures for outline in self.outlines], is_start=True)

    def _learn_outlines(self) -> None:
        self.outlines = self.manage(_outline, [None] * len(self), Effect.NONE)
        self.know([outline.rows for outline in self.outlines], len(self.problem.rhs))

    def __len__(self) -> int:
        return len(self.problem.parts)

    def begin(
        self, side: Callable[[LocalProblem, Message], Any], messages: Sequence[Message], follows: bool = False
    ) -> None:
        """Give each agent a new side, made from its own problem and its message.

        A side that `follows` starts from what earlier ones left behind, so a rebuilt worker replays those too.
        """
        self.manage(partial(_begin, side), messages, Effect.NEXT_SIDE if follows else Effect.NEW_SIDE)

    def trip(self, handler: Callable[..., Reply], messages: Mapping[int, tuple[Any, ...]]) -> list[Reply]:
        """Call `handler(side, *message)` on some agents. On a simulated network, what is lost is sent again."""
        replies = self._deliver(Call(handler, messages, to_side=True))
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
        replies = self._deliver(Call(handler, asked, to_side=True))
        self.traffic.to_agents += count_numbers(list(messages)) - count_numbers(asked)
        self.traffic.simulated_seconds += self.network.attempt(count_numbers([*messages, *replies]))
        return {number: reply for number, reply in zip(asked, replies, strict=True) if is_heard[number]}

    def manage(
        self, handler: Callable[[Agent, Message], Reply], messages: Sequence[Message], effect: Effect = Effect.SIDE
    ) -> list[Reply]:
        """Call on the agents outside the rounds, to set them up or fetch results."""
        return self._deliver(Call(handler, dict(enumerate(messages)), False, effect))

    def update(
        self, change: Callable[[Any, Message], Any], messages: Sequence[Message], complete: bool = False
    ) -> None:
        """Let `change(subproblem, message)` set each agent's parameters and bounds, or return another subproblem.

        A `complete` change sets everything that earlier ones set, so a rebuilt worker need not replay those.
        """
        self.manage(partial(Agent.change, change=change), messages, Effect.WHOLE_MODEL if complete else Effect.MODEL)
        self._learn_outlines()

    def _deliver(self, call: Call) -> list[Any]:
        by_number = self._transport.deliver(call)
        replies = [by_number[number] for number in call.messages]
        self.traffic.add(sum(map(count_numbers, call.messages.values())), count_numbers(replies), call.to_side)
        return replies


def count_numbers(message: Any) -> int:
    """Count the data in a message. Text, keys and code, such as a user's own Pyomo model, count for nothing."""
    return _counter(type(message))(message)  # type: ignore[arg-type]


def count_once(recipe: Any, seen: set[int]) -> int:
    """An agent's cells share their network, which is pickled only once."""
    if isinstance(recipe, _NUMBERS):
        return 1
    if id(recipe) in seen:
        return 0
    seen.add(id(recipe))
    if names := getattr(recipe, "__dataclass_fields__", None):
        return sum([count_once(getattr(recipe, name), seen) for name in names])
    return sum([count_once(part, seen) for part in recipe]) if isinstance(recipe, _LISTS) else count_numbers(recipe)


@cache
def _counter(kind: type) -> Callable[[Any], int]:
    """The way to count is chosen once for each type, since a round of small agents is little else than messages."""
    if issubclass(kind, float | int | np.number):
        return lambda _: 1
    if issubclass(kind, np.ndarray):
        return lambda array: array.size if array.dtype.kind in "biufc" else 0
    if issubclass(kind, tuple | list):
        return lambda items: sum(map(count_numbers, items))
    if issubclass(kind, dict):
        return lambda items: sum(map(count_numbers, items.values()))
    names = _DATA.get(kind) or getattr(kind, "__dataclass_fields__", ())
    return lambda message: sum([count_numbers(getattr(message, name)) for name in names])


def _outline(agent: Agent, _: None) -> Outline:
    local, extraction = agent.local, agent.local.extraction
    return Outline(local.coupling.rows, local.nlp.size, local.measures(), extraction.sense, extraction.contradictions)


def _begin(side: Callable[[LocalProblem, Any], Any], agent: Agent, message: Any) -> None:
    agent.side = side(agent.local, message)
