"""An agent's connection. It only dials out, answers each call in turn, and dials again when the line drops."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, Protocol

import grpc

from opfdist.errors import InputError, WorkerError
from opfdist.federation.parties import wire
from opfdist.federation.parties.agreement import FederationAgreement
from opfdist.federation.parties.keys import PrivateKey
from opfdist.federation.parties.messages import PartySurvey
from opfdist.runtime.codec import BadMessage, Tree, converter
from opfdist.runtime.operations import Refused

_log = logging.getLogger("opfdist.federation")
_PAUSES = (0.05, 1.0)  # the first and the longest, between two attempts
_HANDSHAKES = 4  # that fail in a row. One alone may have met a coordinator that was just being stopped
_TURNED_AWAY = (grpc.StatusCode.FAILED_PRECONDITION, grpc.StatusCode.PERMISSION_DENIED)
_SILENCE = 3 * wire.IDLE_SECONDS


class Answering(Protocol):
    def survey(self) -> PartySurvey: ...

    def answer(self, name: str, arguments: Tree) -> Tree: ...


def open_channel(agreement: FederationAgreement, name: str, key: PrivateKey) -> grpc.Channel:
    """Return a channel to the agreement's address, which trusts only the coordinator's certificate."""
    credentials = grpc.ssl_channel_credentials(agreement.coordinator.pem, key.pem, agreement.parties[name].pem)
    options = (
        *wire.CHANNEL_OPTIONS,
        ("grpc.ssl_target_name_override", agreement.coordinator.host),
        ("grpc.enable_http_proxy", 0),
        ("grpc.use_local_subchannel_pool", 1),  # or a new channel would inherit an old one's pause
    )
    return grpc.secure_channel(f"dns:///{agreement.address}", credentials, options)


def hello(agreement: FederationAgreement, name: str, survey: PartySurvey) -> Any:
    message = wire.FromParty()
    message.hello.protocol, message.hello.party = wire.PROTOCOL, name
    wire.write(message.hello.terms, agreement.terms())
    wire.write(message.hello.survey, converter(PartySurvey, False)(survey))
    return message


class Dialler:
    def __init__(
        self, agreement: FederationAgreement, name: str, key: PrivateKey, party: Answering, log: wire.Log
    ) -> None:
        self._agreement, self._name, self._key, self._party, self._log = agreement, name, key, party, log
        self._heard = time.monotonic()  # when the coordinator last gave a sign of life
        self._is_busy, self._trouble = False, ""

    def serve(self, wait: float) -> None:
        """Answer until the coordinator ends the run. Raise WorkerError after `wait` seconds without one."""
        address, pause, handshakes, is_told = self._agreement.address, _PAUSES[0], 0, False
        self._heard = time.monotonic()
        while True:
            heard = self._heard
            try:
                return self._session()
            except grpc.RpcError as error:
                code, details = error.code(), error.details() or ""
            if code in _TURNED_AWAY:
                raise InputError(f"The coordinator turned {self._name} away: {details[: wire.MAX_TEXT]}{self._trouble}")
            if code is grpc.StatusCode.UNIMPLEMENTED:
                raise InputError(f"The coordinator does not speak version {wire.PROTOCOL} of the protocol.")
            if code is grpc.StatusCode.RESOURCE_EXHAUSTED and "larger than max" in details:
                raise WorkerError(f"A message had more than {wire.MAX_BYTES >> 20} MiB.")
            if self._heard != heard:
                pause, is_told = _PAUSES[0], False
            handshakes = handshakes + 1 if self._heard == heard and _is_handshake(details) else 0
            if handshakes >= _HANDSHAKES:
                raise InputError(self._handshake_failure(details))
            if time.monotonic() - self._heard > wait:
                raise WorkerError(f"No coordinator answered at {address} for {wait:g} s.")
            if not is_told:
                _log.info("Waiting for the coordinator at %s.", address)
            time.sleep(pause)
            pause, is_told = min(2 * pause, _PAUSES[1]), True

    def _handshake_failure(self, details: str) -> str:
        agreement = self._agreement
        if "CERTIFICATE_VERIFY_FAILED" in details:
            cause = f"did not show the coordinator's certificate, {agreement.coordinator.path}"
        else:
            cause = f"did not accept the certificate of {self._name}, {agreement.parties[self._name].path}"
        return f"{agreement.path}: the server at {agreement.address} {cause}. Compare the two sides' agreements."

    def _session(self) -> None:
        outbox: SimpleQueue[bytes | None] = SimpleQueue()
        with open_channel(self._agreement, self._name, self._key) as channel:
            stream = channel.stream_stream(f"/{wire.SERVICE}/{wire.JOIN}")(iter(outbox.get, None))
            try:
                with self._hanging_up_on_silence(stream):
                    self._send(outbox, hello(self._agreement, self._name, self._party.survey()))
                    for number, data in enumerate(stream):
                        self._is_busy = True
                        if number == 0:
                            _log.info("%s has joined the coordinator at %s.", self._name, self._agreement.address)
                        self._receive(data, outbox)
                        self._heard, self._is_busy = time.monotonic(), False
            finally:
                outbox.put(None)

    @contextmanager
    def _hanging_up_on_silence(self, stream: Any) -> Iterator[None]:
        is_over, opened = threading.Event(), time.monotonic()

        def watch() -> None:
            while not is_over.wait(1.0):
                if not self._is_busy and time.monotonic() - max(self._heard, opened) > _SILENCE:
                    stream.cancel()

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            is_over.set()

    def _send(self, outbox: "SimpleQueue[bytes | None]", message: Any) -> None:
        data = message.SerializeToString()
        if len(data) > wire.MAX_BYTES:
            raise WorkerError(f"A reply would have more than {wire.MAX_BYTES >> 20} MiB. Agree on a shorter horizon.")
        self._log.add("sent", wire.FromParty, data)
        outbox.put(data)

    def _receive(self, data: bytes, outbox: "SimpleQueue[bytes | None]") -> None:
        """Whatever goes wrong, the coordinator learns only the kind of fault. The cause stays with the owner."""
        self._log.add("received", wire.ToParty, data)
        answer, name = wire.FromParty(), ""
        try:
            message = wire.parse(wire.ToParty, data)
            if message.WhichOneof("kind") == "idle":
                return
            answer.reply.number, name = message.call.number, message.call.operation
            wire.write(answer.reply.value, self._party.answer(name, wire.read(message.call.arguments)))
        except Exception as error:
            fault = (
                "REFUSED" if isinstance(error, Refused) else "MALFORMED" if isinstance(error, BadMessage) else "FAILED"
            )
            if fault == "FAILED" and name == "party.open":  # it lies in the owner's own data or `customize`
                raise
            answer.reply.fault, self._trouble = fault, f" The cause was: {error}"
            _log.warning("A call of %r was not carried out: %s", name[:80], error)
        self._send(outbox, answer)


def _is_handshake(details: str) -> bool:
    """Whether one side has refused the other's certificate. gRPC tells that only in its text.

    A server checks ours last, so it hangs up just after the handshake. One that hangs up before that is no coordinator:
    it may be a forwarder with nobody behind it yet.
    """
    if "CERTIFICATE_VERIFY_FAILED" in details or "_ALERT_" in details:
        return True
    has_hung_up = any(sign in details for sign in ("Socket closed", "reset by peer", "Broken pipe"))
    return has_hung_up and "handshake" not in details.lower()
