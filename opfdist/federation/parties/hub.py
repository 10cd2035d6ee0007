"""The coordinator's server, which admits the parties, and the Transport that carries a method's calls to them."""

import hashlib
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import count
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, NoReturn

import grpc
import numpy as np

from opfdist.arrays import Array
from opfdist.errors import InputError, LinkLost
from opfdist.federation.parties import wire
from opfdist.federation.parties.agreement import FederationAgreement
from opfdist.federation.parties.keys import PrivateKey, fingerprint_of
from opfdist.federation.parties.messages import LARGEST, Opening, PartySurvey, check_shapes
from opfdist.problem.local import Measures
from opfdist.runtime.agents import Outline
from opfdist.runtime.codec import BadMessage, converter, decode_reply, encode_arguments
from opfdist.runtime.interrupts import interrupted
from opfdist.runtime.operations import Call, Operation, find
from opfdist.runtime.remote import Journal
from opfdist.words import counted, listed

_log = logging.getLogger("opfdist.federation")
RETURNS = 10  # of one party, while a single call waits for its reply
_GLANCE = 0.2  # seconds between two looks for Ctrl-C
_REFUSAL, _DENIAL = grpc.StatusCode.FAILED_PRECONDITION, grpc.StatusCode.PERMISSION_DENIED
_IDLE = wire.ToParty(idle={}).SerializeToString()


class Absent(Exception):
    """A party is gone, and has not come back in time."""

    def __init__(self, party: str, why: str) -> None:
        super().__init__(f"{party} {why}.")
        self.party = party


class Changed(Exception):
    """A party has come back, but not to where it was. The problem must be opened again."""


class _End(NamedTuple):
    code: grpc.StatusCode
    reason: str


class Stream:
    """One party's stream. A thread of the server passes each call on, and brings back its reply."""

    def __init__(self, party: str, survey: PartySurvey, context: Any) -> None:
        self.party, self.survey, self._context = party, survey, context
        self._calls: SimpleQueue[bytes | _End] = SimpleQueue()
        self._replies: SimpleQueue[bytes | None] = SimpleQueue()
        self._owed, self._is_asking, self.is_open = 0, False, True

    def carry(self, requests: Iterator[bytes]) -> Iterator[bytes]:
        yield _IDLE
        while True:
            try:
                call = self._calls.get(timeout=wire.IDLE_SECONDS)
            except Empty:
                yield _IDLE
                continue
            if isinstance(call, _End):
                self._context.set_code(call.code)
                self._context.set_details(call.reason)
                return
            self._is_asking = True
            yield call
            if (reply := _next(requests)) is None:
                return
            self._is_asking = False
            self._replies.put(reply)

    def send(self, call: bytes) -> None:
        self._owed += 1
        self._calls.put(call)

    def receive(self, deadline: float) -> bytes:
        """Return the reply to the last call. Those to earlier ones, which nobody waited for, are dropped."""
        while True:
            try:
                reply = self._replies.get(timeout=_GLANCE)
            except Empty:
                if not self.is_open:
                    raise LinkLost from None
                if time.monotonic() > deadline:
                    raise TimeoutError from None
                continue
            if reply is None:
                raise LinkLost
            self._owed -= 1
            if not self._owed:
                return reply

    def end(self, code: grpc.StatusCode = grpc.StatusCode.OK, reason: str = "") -> None:
        self.is_open = False
        self._calls.put(_End(code, reason))
        self._replies.put(None)
        if self._is_asking and code is not grpc.StatusCode.OK:
            self._context.cancel()


def _next(requests: Iterator[bytes]) -> bytes | None:
    try:
        return next(requests, None)
    except grpc.RpcError:
        return None


class Hub:
    """Listens for the agreement's parties, and knows which are present."""

    def __init__(self, agreement: FederationAgreement, key: PrivateKey, address: str) -> None:
        self.agreement, self._terms = agreement, agreement.terms()
        self._names = {certificate.fingerprint: name for name, certificate in agreement.parties.items()}
        self._lines: dict[str, Stream] = {}
        self._greeting: dict[str, Any] = {}  # each party's one stream that has not said hello yet
        self._news = threading.Condition()
        self.calendar: PartySurvey | None = None  # whose times hold: the first party's, as they were when the run began
        self._threads = ThreadPoolExecutor(4 * len(agreement.parties), "opfdist-party")
        options = (
            *wire.CHANNEL_OPTIONS,
            ("grpc.so_reuseport", 0),
            ("grpc.max_concurrent_streams", 2),
            ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
        )
        self._server = grpc.server(self._threads, options=options)
        handlers = {wire.JOIN: grpc.stream_stream_rpc_method_handler(self._join)}
        self._server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(wire.SERVICE, handlers)])
        trusted = b"".join(certificate.pem for certificate in agreement.parties.values())
        credentials = grpc.ssl_server_credentials([(key.pem, agreement.coordinator.pem)], trusted, True)
        try:
            self._server.add_secure_port(address, credentials)
        except RuntimeError:
            raise InputError(
                f"The coordinator cannot listen at {address}. Another program may use that port. If the address is "
                "not this computer's own, give that one with --listen."
            ) from None
        self._server.start()

    def close(self, is_over: bool) -> None:
        """Unless the run `is_over`, the agents will wait for another coordinator."""
        for line in list(self._lines.values()):
            line.end(grpc.StatusCode.OK if is_over else grpc.StatusCode.UNAVAILABLE)
        self._server.stop(grace=2.0).wait()
        self._threads.shutdown(wait=False)

    def present(self) -> dict[str, Stream]:
        """Return the open lines, in the agreement's order."""
        with self._news:
            return {name: line for name in self.agreement.parties if (line := self._lines.get(name)) and line.is_open}

    def wait_for(self, missing: Callable[[Mapping[str, Stream]], list[str]], seconds: float) -> dict[str, Stream]:
        """Return those present, once nobody is `missing` or the time is up. Meanwhile, show who is."""
        deadline, shown = time.monotonic() + seconds, None
        with self._news:
            while (names := missing(present := self.present())) and (left := deadline - time.monotonic()) > 0:
                if interrupted():
                    raise KeyboardInterrupt
                if names != shown:
                    _log.info("Waiting for %s.", listed(shown := names))
                self._news.wait(min(left, _GLANCE))
        return present

    def turn_away(self, line: Stream, reason: str) -> None:
        _log.warning("%s was turned away: %s", line.party, reason)
        line.end(_REFUSAL, reason)

    def _join(self, requests: Iterator[bytes], context: Any) -> Iterator[bytes]:
        shown = context.auth_context().get("x509_pem_cert")
        party = self._names.get(fingerprint_of(shown[0]), "") if shown else ""
        if not party:
            context.abort(_DENIAL, "its certificate is not in the coordinator's agreement.")
        with self._news:
            earlier, self._greeting[party] = self._greeting.get(party), context
        if earlier is not None:
            earlier.cancel()
        if (data := _next(requests)) is None:
            return
        line = Stream(party, self._survey(party, data, context), context)
        if not context.add_callback(lambda: line.end(grpc.StatusCode.OK)):
            return
        with self._news:
            if self._greeting.get(party) is context:
                del self._greeting[party]
            self._admit(line)
            self._news.notify_all()
        yield from line.carry(requests)

    def _survey(self, party: str, data: bytes, context: Any) -> PartySurvey:
        def refuse(reason: str, code: grpc.StatusCode = _REFUSAL) -> NoReturn:
            _log.warning("%s was turned away: %s", party, reason)
            context.abort(code, reason)
            raise AssertionError  # `abort` raises

        try:
            hello = wire.parse(wire.FromParty, data).hello
            if hello.protocol != wire.PROTOCOL:
                older = "the agent" if hello.protocol < wire.PROTOCOL else "the coordinator"
                versions = f"version {hello.protocol} of the protocol, and the coordinator version {wire.PROTOCOL}"
                refuse(f"it speaks {versions}. Upgrade opfdist at {older}.")
            if hello.party != party:
                refuse(f"its certificate is that of {party}, so it cannot speak as another party.", _DENIAL)
            terms = wire.read(hello.terms)
            if not isinstance(terms, dict):
                raise BadMessage("the terms must be a record")
            if others := [name for name, term in self._terms.items() if not _is_same(term, terms.get(name))]:
                refuse(f"its agreement differs from the coordinator's in: {listed(others)}.")
            if len(terms) != len(self._terms):
                refuse("its agreement has parties or boundaries that the coordinator's lacks.")
            survey: PartySurvey = converter(PartySurvey, True)(wire.read(hello.survey))
            check_shapes(survey, 0, len(self.agreement.boundaries_of(party)))
        except BadMessage as error:
            refuse(f"its hello is malformed: {error}.")
        return survey

    def _admit(self, line: Stream) -> None:
        """Until the first party has come, others cannot be told that their times are wrong."""
        first = self.agreement.first
        leader = line if line.party == first else self.present().get(first)
        calendar = self.calendar or (leader and leader.survey)
        for other in [line, *(self.present().values() if line is leader else ())]:
            if calendar and not _have_same_times(other.survey, calendar) and (other is line or other.party != first):
                self.turn_away(other, f"it has {_times(other.survey)}, but {first} began with {_times(calendar)}.")
        if line.is_open:
            if (earlier := self._lines.get(line.party)) and earlier.is_open:
                earlier.end(_REFUSAL, "another agent has joined with the same key.")
            self._lines[line.party] = line
            _log.info("%s has joined.", line.party)


def _is_same(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, dict):
        is_alike = isinstance(theirs, dict) and ours.keys() == theirs.keys()
        return is_alike and all(_is_same(ours[name], theirs[name]) for name in ours)
    if isinstance(ours, list):
        return isinstance(theirs, list) and len(ours) == len(theirs) and all(map(_is_same, ours, theirs))
    return not isinstance(theirs, np.ndarray) and bool(ours == theirs)


def _have_same_times(one: PartySurvey, other: PartySurvey) -> bool:
    return (one.is_utc, one.hours) == (other.is_utc, other.hours) and np.array_equal(one.times, other.times)


def _times(survey: PartySurvey) -> str:
    if not len(survey.times):
        return "no profile"
    first, last = (str(np.datetime64(int(survey.times[at]), "s"))[:16].replace("T", " ") for at in (0, -1))
    zone = " UTC" if survey.is_utc else ""
    return f"{counted(len(survey.times), 'period')} of {survey.hours:g} h from {first} to {last}{zone}"


@dataclass(frozen=True)
class Seat:
    """A party's place in one problem. It stands where a `Part` would, but only the party can build its model."""

    name: str
    opening: Opening
    rows: Array  # of the whole problem. The party numbers them from 0
    size = 1

    def build(self) -> NoReturn:
        raise TypeError("A party builds its own model.")


@dataclass
class _Session:
    """What has passed between the coordinator and one party, since the problem was opened."""

    seat: Seat
    line: Stream
    journal: Journal
    digests: dict[bytes, bytes] = field(default_factory=dict)  # of each call's reply, by the call's


class Parties:
    """The Transport to a federation's agents.

    An agent that comes back is sent the problem's calls again, while the others keep their places. If it answers as
    it did before, the method goes on from the same round.
    """

    is_remote = True

    def __init__(self, hub: Hub, wait: float) -> None:
        self._hub, self._wait, self._numbers = hub, wait, count(1)
        self._sessions: list[_Session] = []
        self.incidents: list[str] = []
        self.lines: Mapping[str, Stream] = {}  # of the parties that the next problem is for

    def build(self, parts: Sequence[Any], then: Call | None = None) -> Mapping[int, Any]:
        self.close()
        operation = find("party.open")
        calls = [self._pack(operation, (seat.opening,)) for seat in parts]
        for seat, call in zip(parts, calls, strict=True):
            self._sessions.append(_Session(seat, self.lines[seat.name], Journal(call.__bytes__, len(parts))))
        self._exchange(operation, dict(enumerate(calls)))
        return {} if then is None else self.deliver(then)

    def deliver(self, call: Call) -> Mapping[int, Any]:
        operation = call.action
        assert isinstance(operation, Operation)
        is_team = operation.name == "team.lead"  # each agent is a team of its own, and knows itself as number 0
        messages = dict.fromkeys(call.messages, ([0],)) if is_team else call.messages
        return self._exchange(operation, {number: self._pack(operation, own) for number, own in messages.items()})

    def tell(self, operation: Operation, arguments: Callable[[str], tuple[Any, ...]]) -> None:
        """Call on all who are present, whether or not they have a part in the problem. None has to answer."""
        lines, deadline = self._hub.present(), time.monotonic() + self._wait
        for name, line in lines.items():
            line.send(self._pack(operation, arguments(name)))
        for name, line in lines.items():
            try:
                line.receive(deadline)
            except (LinkLost, TimeoutError):
                self._note(f"{name} left before it had confirmed the verdict.")

    def addresses(self) -> None:
        return None

    def by_worker(self) -> list[list[int]]:
        return [[number] for number in range(len(self._sessions))]

    def beside(self) -> NoReturn:
        raise TypeError("Parties take no work beside their own problems.")

    def close(self) -> None:
        while self._sessions:
            self._sessions.pop().journal.close()

    def _note(self, incident: str) -> None:
        self.incidents.append(incident)
        _log.warning("%s", incident)

    def _pack(self, operation: Operation, arguments: Sequence[Any]) -> bytes:
        message = wire.ToParty()
        message.call.number, message.call.operation = next(self._numbers), operation.name
        wire.write(message.call.arguments, encode_arguments(operation, arguments))
        return bytes(message.SerializeToString())

    def _exchange(self, operation: Operation, calls: Mapping[int, bytes]) -> dict[int, Any]:
        for number, call in calls.items():
            self._sessions[number].line.send(call)
        replies, deadline = {}, time.monotonic() + self._wait
        for number, call in calls.items():
            session = self._sessions[number]
            data = self._reply(session, call, deadline)
            replies[number] = self._unpack(session, operation, data)
            session.journal.add(call, operation.effect, 0.0)
            session.digests[_digest(call)] = _digest(data)
        return replies

    def _reply(self, session: _Session, call: bytes, deadline: float) -> bytes:
        name = session.seat.name
        for returns in range(RETURNS + 1):
            try:
                return self._after_return(session, call) if returns else session.line.receive(deadline)
            except LinkLost:
                _log.warning("The connection to %s was lost.", name)
            except TimeoutError:
                session.line.end(grpc.StatusCode.DEADLINE_EXCEEDED)
                raise Absent(name, f"did not answer within {self._wait:g} s") from None
        raise Absent(name, f"lost its connection {RETURNS + 1} times in a row")

    def _after_return(self, session: _Session, call: bytes) -> bytes:
        name = session.seat.name
        line = self._hub.wait_for(lambda present: [] if name in present else [name], self._wait).get(name)
        if line is None:
            raise Absent(name, f"lost its connection, and did not come back within {self._wait:g} s")
        session.line = line
        if not session.journal.exact:
            raise Changed(f"{name} came back, but the run was too long to replay.")
        for earlier in session.journal:
            line.send(earlier)
            digest = _digest(line.receive(time.monotonic() + self._wait))
            if session.digests.get(_digest(earlier), digest) != digest:
                raise Changed(f"{name} came back with other answers.")
        line.send(call)
        reply = line.receive(time.monotonic() + self._wait)
        self._note(f"{name} lost its connection, came back and caught up.")
        return reply

    def _unpack(self, session: _Session, operation: Operation, data: bytes) -> Any:
        seat = session.seat
        try:
            reply = wire.parse(wire.FromParty, data).reply
            if reply.WhichOneof("kind") == "value":
                value = decode_reply(operation, wire.read(reply.value))
                check_shapes(value, len(seat.rows), len(seat.opening.is_held))
                return _as_meant(value, seat)
            why = f"did not carry out {operation.name} ({wire.FAULTS.get(reply.fault, 'unknown').lower()})"
        except BadMessage as error:
            why = f"sent a malformed reply to {operation.name}: {error}"
        self._hub.turn_away(session.line, f"it {why}.")
        raise Absent(seat.name, why)


def _as_meant(reply: Any, seat: Seat) -> Any:
    """A party's rows are those of the agreement, whatever it says. Without costs, its least slope is infinite."""
    if isinstance(reply, Outline):
        own = ("limits of its own",) if reply.contradictions else ()
        return Outline(seat.rows, reply.variables, _as_meant(reply.measures, seat), 1, own)
    if isinstance(reply, Measures) and reply.cost.least_slope >= LARGEST:
        return replace(reply, cost=replace(reply.cost, least_slope=math.inf))
    return reply


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()
