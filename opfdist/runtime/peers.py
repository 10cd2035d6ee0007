"""Agents that each run the whole method, and write only to those with which they share a coupling row.

Each runs in a thread, and the threads of a process take turns. A letter is awaited by its sender's name, so a run does
not depend on their order. A sum over all agents goes up and down a spanning tree of neighbours.
"""

import math
import pickle
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from opfdist.arrays import Array
from opfdist.errors import InputError, SidesLost, WorkerError
from opfdist.runtime.agents import Agents, count_numbers
from opfdist.runtime.host import Agent
from opfdist.runtime.network import Line
from opfdist.runtime.operations import Call, Effect, On, operation
from opfdist.runtime.server import Server, pack_data


@dataclass(frozen=True)
class Letter:
    sender: int
    receiver: int
    content: Any  # None if it was lost, and the receiver is to go on without it
    arrival: float  # on the virtual clock
    hops: int  # the longest chain of letters that ends with this one


# By run, sender and receiver. None tells the receiver that the run is over.
BOXES: dict[tuple[str, int, int], SimpleQueue[Letter | None]] = {}


@contextmanager
def out_of_turn() -> Iterator[None]:
    """Let the other agents of this process work, while this one waits."""
    Server.turn.release()
    try:
        yield
    finally:
        Server.turn.acquire()


class Post:
    """Carries letters between agents that all live in this process."""

    def __init__(self, run: str) -> None:
        self.run = run

    def send(self, letter: Letter) -> None:
        _drop_off(self.run, letter)

    @contextmanager
    def idle(self) -> Iterator[None]:
        """Wrap the time in which a call from the launcher waits for an agent."""
        yield


class DaskPost(Post):
    """Letters use the workers' own connections, and so their TLS. They pass neither the scheduler nor the client."""

    def __init__(self, run: str, addresses: dict[int, str]) -> None:
        from distributed import get_worker

        super().__init__(run)
        self._worker, self._addresses = get_worker(), addresses
        self._worker.handlers["opfdist_letter"] = _receive

    def send(self, letter: Letter) -> None:
        worker, address = self._worker, self._addresses[letter.receiver]
        if address == worker.address:
            return super().send(letter)

        import asyncio  # which takes 15 ms that only a cluster should pay

        async def carry() -> None:
            await worker.rpc(address).opfdist_letter(run=self.run, data=pack_data(letter))

        try:
            with out_of_turn():
                return asyncio.run_coroutine_threadsafe(carry(), worker.loop.asyncio_loop).result()
        except (OSError, RuntimeError) as error:
            raise WorkerError(f"The Dask worker at {worker.address} cannot reach that at {address}: {error}") from None

    @contextmanager
    def idle(self) -> Iterator[None]:
        with out_of_turn():  # a worker holds the turn while it answers a call
            yield


def _receive(run: str, data: bytes) -> None:
    _drop_off(run, pickle.loads(data))


def _drop_off(run: str, letter: Letter) -> None:
    if (box := BOXES.get((run, letter.sender, letter.receiver))) is not None:
        box.put(letter)


Value = TypeVar("Value")
OUT_OF_STEP = "Under peer_to_peer all agents must take the same branches, but they are out of step."
_POLL = 0.2  # seconds that the launcher waits for agents, before it looks for errors and lost workers


@dataclass(frozen=True)
class Neighbourhood:
    """What the launcher tells an agent of the others."""

    run: str
    number: int
    shared: dict[int, Array]  # by neighbour, the positions of the common rows among the agent's own
    parent: int | None
    children: list[int]
    addresses: dict[int, str] | None  # of the neighbours' Dask workers
    line: Line  # with a seed of its own


@dataclass(frozen=True)
class Pause:
    """An agent's word to the launcher, with what it has sent since its last one."""

    news: Any  # plain data
    numbers: int
    checked: int  # the numbers sent for checks
    seconds: float  # its virtual clock
    hops: int
    letters: dict[int, int]  # in all, by receiver


class _Dismissed(BaseException):
    """Ends an agent's thread, past any `except Exception` of a user's method."""


class Peer:
    """One agent's end of its links."""

    def __init__(self, agent: Agent, around: Neighbourhood, program: Callable[["Peer"], None]) -> None:
        self.agent, self._around, self._program = agent, around, program
        self.post = Post(around.run) if around.addresses is None else DaskPost(around.run, around.addresses)
        self.missed = 0  # letters that it went on without
        self.awaits: tuple[int, int] | None = None  # a sender, and the number of its letter
        self._sent, self._received = Counter[int](), Counter[int]()
        self._boxes = {other: SimpleQueue[Letter | None]() for other in around.shared}
        BOXES.update({(around.run, other, around.number): box for other, box in self._boxes.items()})
        self.orders, self.pauses = SimpleQueue[bool](), SimpleQueue[Pause]()
        self._random = np.random.default_rng([around.line.seed, around.number])
        self._known: dict[int, Array] = {}
        self._numbers = self._checked = self._hops = 0
        self._clock, self._is_checking = 0.0, False
        self._thread = threading.Thread(target=self._live, daemon=True)
        self._thread.start()

    def row_sum(self, entries: Array, wait: bool | None = None) -> Array:
        """Add up each row over its agents. Without `wait`, a lost letter is replaced by the last of such a sum.

        None is for a sum that is never replaced. All add in the agents' order, and so get the same rounding errors.
        """
        shared, number = self._around.shared, self._around.number
        for other, positions in shared.items():
            self._send(other, entries[..., positions], resend=wait is not False or other not in self._known)
        total = np.zeros(entries.shape)
        for other in sorted([*shared, number]):
            if other == number:
                total += entries
                continue
            if (theirs := self._receive(other)) is None:
                theirs, self.missed = self._known[other], self.missed + 1
            elif wait is not None:
                self._known[other] = theirs
            total[..., shared[other]] += theirs
        return total

    def reduce(self, value: Value, combine: Callable[[Value, Value], Value]) -> Value:
        """Return all agents' values, combined. The root's result reaches everyone, so all take the same branches."""
        parent, children = self._around.parent, self._around.children
        for child in children:
            value = combine(value, self._receive(child)[0])
        if parent is not None:
            self._send(parent, (value,))
            (value,) = self._receive(parent)
        for child in children:
            self._send(child, (value,))
        return value

    @contextmanager
    def checking(self) -> Iterator[None]:
        """A check is counted apart from the rounds, and is off the clock, as it is with a coordinator."""
        self._is_checking = True
        try:
            yield
        finally:
            self._is_checking = False

    def pause(self, news: Any) -> None:
        """Tell the launcher, and wait. If the run is over, this does not return."""
        self.pauses.put(Pause(news, self._numbers, self._checked, self._clock, self._hops, dict(self._sent)))
        self._numbers = self._checked = 0
        with out_of_turn():
            goes_on = self.orders.get()
        if not goes_on:
            raise _Dismissed

    def dismiss(self) -> None:
        self.orders.put(False)
        for other, box in self._boxes.items():
            del BOXES[self._around.run, other, self._around.number]
            box.put(None)
        with self.post.idle():
            self._thread.join(None if self._around.addresses is None else _POLL)

    def _live(self) -> None:
        if self.orders.get():
            with Server.turn, np.errstate(all="ignore"), suppress(_Dismissed):
                try:
                    self._program(self)
                    self.pause(None)
                except (Exception, SystemExit) as error:
                    self.pause(error)

    def _send(self, receiver: int, content: Any, resend: bool = True) -> None:
        """A letter that is lost is sent again when its acknowledgement is due."""
        line, numbers, arrival, hops = self._around.line, count_numbers(content), self._clock, self._hops
        if self._is_checking:
            self._checked += numbers
        else:
            losses = int(self._random.geometric(1 - line.loss)) - 1
            one_way, self._numbers, hops = line.delay + line.transfer(numbers), self._numbers + numbers, hops + 1
            arrival += one_way + resend * losses * (one_way + line.delay)
            content = content if resend or not losses else None
        self._sent[receiver] += 1
        self.post.send(Letter(self._around.number, receiver, content, arrival, hops))

    def _receive(self, sender: int) -> Any:
        self._received[sender] += 1
        self.awaits = sender, self._received[sender]
        with out_of_turn():
            letter = self._boxes[sender].get()
        if letter is None:
            raise _Dismissed
        if not self._is_checking:
            self._clock, self._hops = max(self._clock, letter.arrival), max(self._hops, letter.hops)
        return letter.content


_PEERS: dict[tuple[str, int], Peer] = {}  # those of this process, by run and number


def run_peers(
    agents: Agents, start: Callable[..., None], briefs: Sequence[tuple[Any, ...]], hear: Callable[[list[Any]], bool]
) -> None:
    """Run a method in the agents. `start(agent, neighbourhood, *brief)` must call `open_peer`.

    Whenever all have paused, `hear` gets their news, and returns whether they go on.
    """
    arounds, traffic = _neighbourhoods(agents), agents.traffic
    keys, incidents = [(around.run, around.number) for around in arounds], len(agents.incidents)
    trips, seconds = traffic.round_trips, traffic.simulated_seconds
    try:
        messages = {around.number: (around, *brief) for around, brief in zip(arounds, briefs, strict=True)}
        agents.deliver(Call.of(start, messages, On.AGENT, Effect.NONE))
        while True:
            with traffic.counting("results"):
                pauses = _advance(agents, keys, incidents)
            traffic.from_agents += sum(pause.numbers for pause in pauses)
            traffic.other["checks"] += sum(pause.checked for pause in pauses)
            traffic.round_trips = trips + math.ceil(max(pause.hops for pause in pauses) / 2)
            traffic.simulated_seconds = seconds + max(pause.seconds for pause in pauses)
            if not hear([pause.news for pause in pauses]):
                return
    finally:
        with suppress(WorkerError), traffic.counting("results"):
            agents.manage(_close, keys)


def _advance(agents: Agents, keys: list[tuple[str, int]], incidents: int) -> list[Pause]:
    """Let all run until they pause. Their letters are in no journal, so a lost worker cannot be replayed."""
    agents.manage(_resume, keys)
    pauses: dict[int, Pause] = {}
    while len(pauses) < len(keys):
        awaited = [number for number in range(len(keys)) if number not in pauses]
        asks = [None if n in pauses else (keys[n], _POLL * (n == awaited[0])) for n in range(len(keys))]
        try:
            replies = agents.manage(_collect, asks)
        finally:  # a lost worker is also the cause of any error that its neighbours report
            if len(agents.incidents) > incidents:
                raise SidesLost("Messages between the agents were lost with a worker.")
        pauses |= {number: reply for number, reply in enumerate(replies) if isinstance(reply, Pause)}
        for number, reply in enumerate(replies):
            if isinstance(reply, tuple) and reply[0] in pauses and pauses[reply[0]].letters.get(number, 0) < reply[1]:
                raise InputError(OUT_OF_STEP)
    return [pauses[number] for number in range(len(keys))]


def open_peer(agent: Agent, around: Neighbourhood, program: Callable[[Peer], None]) -> None:
    """Start the agent's thread, which runs the program once the launcher lets it."""
    _PEERS[around.run, around.number] = Peer(agent, around, program)


@operation("peer.resume", On.AGENT, Effect.NONE)
def _resume(_: Agent, key: tuple[str, int]) -> None:
    if peer := _PEERS.get(key):
        peer.orders.put(True)


@operation("peer.collect", On.AGENT, Effect.NONE)
def _collect(_: Agent, ask: tuple[tuple[str, int], float] | None) -> Pause | tuple[int, int] | None:
    """Return an agent's pause, or else the letter that it last waited for. Raise the error that ended its program."""
    if ask is None or (peer := _PEERS.get(ask[0])) is None:
        return None
    with peer.post.idle(), suppress(Empty):
        pause = peer.pauses.get(timeout=ask[1])
        if isinstance(pause.news, BaseException):
            raise pause.news
        return pause
    return peer.awaits


@operation("peer.close", On.AGENT, Effect.NONE)
def _close(_: Agent, key: tuple[str, int]) -> None:
    if peer := _PEERS.pop(key, None):
        peer.dismiss()


def _neighbourhoods(agents: Agents) -> list[Neighbourhood]:
    rows, count, run = agents.rows, len(agents), uuid.uuid4().hex
    owners = np.repeat(np.arange(count), [len(entered) for entered in rows])
    shape = (count, len(agents.problem.rhs))
    enters = sparse.csr_array((np.ones(len(owners)), (owners, np.concatenate(rows))), shape=shape)
    graph = sparse.csr_matrix(enters @ enters.T)
    parents, addresses = _spanning_tree(agents, graph), agents.addresses()
    line = agents.network.line if agents.network else Line()
    seed = int(agents.network.random.integers(2**32)) if agents.network else 0  # another for each solve of a series
    arounds = []
    for number, entered in enumerate(rows):
        others = sorted(set(graph[number].indices.tolist()) - {number})
        arounds.append(
            Neighbourhood(
                run,
                number,
                {other: np.flatnonzero(np.isin(entered, rows[other])) for other in others},
                None if parents[number] < 0 else int(parents[number]),
                np.flatnonzero(parents == number).tolist(),
                addresses and {other: addresses[other] for other in others},
                Line(line.delay, line.bandwidth, line.loss, seed),
            )
        )
    return arounds


def _spanning_tree(agents: Agents, graph: sparse.csr_matrix) -> Array:
    """Return each agent's parent in the shallowest tree of neighbours. The root's is negative."""
    hops, parents = csgraph.shortest_path(graph, unweighted=True, return_predecessors=True)
    if not np.isfinite(hops[0]).all():
        first, other = agents.problem.parts[0].name, agents.problem.parts[int(hops[0].argmax())].name
        raise InputError(
            f"peer_to_peer needs a chain of neighbours between any two agents, but none joins {first} and {other}."
        )
    return np.asarray(parents[hops.max(axis=1).argmin()])
