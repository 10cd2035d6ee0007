"""Bad input gets a clear message on the side that can mend it, and no message can crash or hang the other side."""

import random
import shutil
import socketserver
import stat
import sys
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from queue import SimpleQueue

import grpc
import numpy as np
import pytest

import opfdist
from opfdist.applications.federation.arguments import AgentArguments
from opfdist.applications.federation.runs import read_party
from opfdist.cli import main
from opfdist.federation.parties import wire
from opfdist.federation.parties.agreement import read_agreement
from opfdist.federation.parties.dial import hello, open_channel
from opfdist.federation.parties.hub import Hub
from opfdist.federation.parties.keys import PrivateKey, write_keys
from opfdist.federation.parties.messages import Opening, allowed_operations, check_arguments, check_shapes
from opfdist.federation.parties.party import Party
from opfdist.methods.base import Setup
from opfdist.methods.settings import Settings
from opfdist.problem.units import Surroundings
from opfdist.runtime.codec import BadMessage, decode_arguments, decode_reply, encode_arguments
from opfdist.runtime.operations import Refused, all_operations, find
from tests.federation import grids
from tests.federation.stage import HUB, Stage

STORED = Path(__file__).parents[1] / "data" / "stored" / "agreement-1" / "agreement.toml"


@pytest.fixture
def stage(tmp_path):
    with Stage(tmp_path, *grids.star(1)[:2]) as stage:
        yield stage


@pytest.fixture
def hub(stage):
    hub = Hub(read_agreement(stage.agreement), PrivateKey(stage.folder / "hub.key"), stage.address)
    yield hub
    hub.close(is_over=True)


def party_of(stage, name="dso1"):
    return read_party(read_agreement(stage.agreement), name, AgentArguments(**stage.keywords(name)))


def greeting(stage, name="dso1"):
    return hello(read_agreement(stage.agreement), name, party_of(stage, name).survey())


@contextmanager
def dialled(stage, first, name="dso1"):
    """Yield a stream that has sent its first message with this party's key, and the queue of further ones."""
    outbox = SimpleQueue()
    outbox.put(first if isinstance(first, bytes) else first.SerializeToString())
    with open_channel(read_agreement(stage.agreement), name, PrivateKey(stage.folder / f"{name}.key")) as channel:
        join = channel.stream_stream(f"/{wire.SERVICE}/{wire.JOIN}")
        yield join(iter(outbox.get, None), timeout=30, wait_for_ready=True), outbox
        outbox.put(None)


def refusal(stage, first):
    with dialled(stage, first) as (stream, _), pytest.raises(grpc.RpcError) as caught:
        list(stream)
    return caught.value.details()


def test_a_stored_agreement_opens_with_new_keys(tmp_path):
    for name in ("hub", "tso", "town"):
        assert main(["keys", name, "--out", str(tmp_path)]) == 0
    agreement = read_agreement(Path(shutil.copy(STORED, tmp_path)))
    assert (agreement.model, agreement.horizon, list(agreement.parties)) == ("ac", 4, ["tso", "town"])
    (north,) = agreement.boundaries
    assert (north.limits.tolist(), north.held_mw, north.size_mva) == ([[-10, 40], [-5, 15]], 12, 40)
    assert sys.platform == "win32" or stat.S_IMODE((tmp_path / "town.key").stat().st_mode) == 0o600
    before = (tmp_path / "town.key").read_bytes()
    assert main(["keys", "town", "--out", str(tmp_path)]) == 2 and (tmp_path / "town.key").read_bytes() == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "has version 2"),
        ("version = 1", 'reserve = "10%"', "reserve is not possible"),
        ("version = 1", 'model = "soc"', 'model must be "ac" or "dc"'),
        ('"tso", "dso1"]', '"tso", "dso"]', "which is no party. Did you mean dso1"),
        ('"tso", "dso1"]', '"tso", "tso"]', "between must be two parties"),
        ("base_kv = 110", "base_kv = 110\np_min_mw = 2\np_max_mw = 1", "p_min_mw is above p_max_mw"),
        ("base_kv", "basekv", "Did you mean base_kv"),
        ("dso1.crt", "tso.crt", "have the same certificate"),
        ("dso1.crt", "dso1.key", "is not a certificate"),
        ("dso1.crt", "old.crt", "certificate of dso1, .*old.crt, expired on"),
        ("127.0.0.1:", "127.0.0.1 ", "address must be a host and a port"),
        ("[[boundary]]", "[[boundary]", "not valid TOML"),
    ],
)
def test_a_bad_agreement_is_refused_by_both_sides(stage, old, new, message):
    write_keys("old", stage.folder, days=-1)
    stage.agreement.write_text(stage.agreement.read_text().replace(old, new))
    for name in (HUB, "tso"):
        with pytest.raises(opfdist.InputError, match=f"agreement.toml: .*{message}"):
            stage.call(name)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("dso1", {"at": {}}, "the boundary dso1 has no bus. Give --at dso1=BUS"),
        ("dso1", {"at": {"dso": 1}}, "no boundary of dso1. Did you mean"),
        ("dso1", {"at": {"dso1": 77}}, "77"),
        ("dso1", {"at": {"dso1": 2}}, "bus 2 is rated 20 kV, but the boundary dso1 is agreed at 110 kV"),
        ("dso1", {"key": "hub.key"}, "this is the coordinator's key"),
        ("dso1", {"key": "dso1.crt"}, "not a private key"),
        ("dso1", {"reserve": "10%"}, "reserve is not possible"),
        ("dso1", {"couple": print}, "couple is not possible"),
        ("dso1", {"outages": "n-1"}, "outages is not possible"),
        ("dso1", {"discrete": True}, "discrete is not possible"),
        (HUB, {"key": "tso.key"}, "not the key of the coordinator's certificate"),
        (HUB, {"method": "central"}, "would reveal its model"),
        (HUB, {"method": "aladin-qp"}, "would reveal its model"),
        (HUB, {"ipopt_options": {"print_level": 5}}, "ipopt_options is not possible"),
        (HUB, {"wait": "soon"}, "wait must be a time"),
    ],
)
def test_bad_arguments_are_refused_before_dialling(stage, monkeypatch, name, changes, message):
    monkeypatch.chdir(stage.folder)
    with pytest.raises(opfdist.InputError, match=message):
        stage.call(name, **changes)


def test_a_strangers_key_and_another_coordinator_are_refused(stage, hub):
    key, _ = write_keys("stranger", stage.folder, days=1)
    with pytest.raises(opfdist.InputError, match="not the key of any party"):
        stage.call("dso1", key=key)
    with pytest.raises(opfdist.InputError, match="did not accept the certificate of dso1"):
        stage.call("dso1", key=key, agreement=stage.write("own.toml", certificates={"dso1": "stranger"}), wait=10)
    with pytest.raises(opfdist.InputError, match="did not show the coordinator's certificate"):
        stage.call("dso1", agreement=stage.write("own.toml", certificates={HUB: "stranger"}), wait=10)
    with grpc.insecure_channel(stage.address, [("grpc.enable_http_proxy", 0)]) as channel, pytest.raises(grpc.RpcError):
        next(channel.stream_stream(f"/{wire.SERVICE}/{wire.JOIN}")(iter([greeting(stage).SerializeToString()]), 5))
    assert not hub.present()


def test_a_wrong_hello_is_refused_with_its_reason(stage, hub):
    assert "cannot speak as another party" in refusal(stage, greeting(stage, "tso"))
    (newer := greeting(stage)).hello.protocol = 2
    assert "version 2 of the protocol, and the coordinator version 1" in refusal(stage, newer)
    assert "malformed" in refusal(stage, b"\xff\xff")
    with pytest.raises(opfdist.InputError, match="its agreement differs from the coordinator's in: boundary dso1"):
        stage.call("dso1", agreement=stage.write("own.toml", [stage.boundaries[0] | {"p_max_mw": 9}]))
    with dialled(stage, greeting(stage, "tso"), "tso") as (stream, _):
        next(stream)
        with pytest.raises(opfdist.InputError, match="it has 2 periods of 1 h from .* but tso began with no profile"):
            stage.call("dso1", profile=grids.profile([1, 1]))
        assert list(hub.present()) == ["tso"]


def test_a_port_in_use_and_a_missing_side_are_named(stage, hub):
    with pytest.raises(opfdist.InputError, match="cannot listen at"):
        stage.call(HUB)
    hub.close(is_over=True)
    assert stage.call(HUB, wait=0.1).message == "tso, dso1 did not join within 0.1 s."
    assert stage.call("dso1", wait=0.1).message.startswith("No coordinator answered")


def test_an_agent_waits_behind_a_forwarder_that_hangs_up(stage):
    class HangsUp(socketserver.BaseRequestHandler):
        pass

    with socketserver.TCPServer(("127.0.0.1", int(stage.address.partition(":")[2])), HangsUp) as forwarder:
        threading.Thread(target=forwarder.serve_forever, args=(0.01,), daemon=True).start()
        assert stage.call("dso1", wait=0.5).message.startswith("No coordinator answered")
        forwarder.shutdown()


def with_value(fill):
    fill((message := wire.FromParty()).reply.value)
    return message.SerializeToString()


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (None, "did not answer within 1.5 s"),
        (lambda: b"\x07", "does not follow the schema"),
        (lambda: with_value(lambda value: setattr(value, "real", np.nan)), "not finite"),
        (lambda: with_value(lambda value: wire.write(value, np.zeros(3))), "expected None"),
        (lambda: bytes(wire.MAX_BYTES + 1), "lost its connection"),
    ],
)
def test_a_faulty_party_cannot_crash_or_hang_the_others(stage, reply, message, monkeypatch):
    wait_for = Hub.wait_for  # a busy machine may take longer than the coordinator's patience to start the run

    def patient_at_first(hub, missing, seconds):
        return wait_for(hub, missing, seconds if hub.calendar else 60)

    monkeypatch.setattr(Hub, "wait_for", patient_at_first)
    other, first, began = stage.thread("tso"), greeting(stage), time.monotonic()
    coordinator = stage.thread(HUB, wait=1.5 if reply is None or "lost" in message else 30)
    with dialled(stage, first) as (stream, outbox):
        next(data for data in stream if wire.parse(wire.ToParty, data).HasField("call"))
        outbox.put(reply()) if reply else None
        result = coordinator.result()
    assert result.status == "failed" and result.message.startswith("dso1 ") and message in result.message
    assert other.result().status == "failed" and time.monotonic() - began < 30


def opened(stage):
    party, one = party_of(stage), np.ones(1)
    opening = Opening(0, 1, one < 0, 0 * one, 0 * one, 0 * one, one < 0, one, [])
    party.answer("party.open", encode_arguments(find("party.open"), [opening]))
    return party


def test_an_agent_answers_only_its_list(stage):
    party = opened(stage)
    others = {*all_operations(), "os.system", ""} - allowed_operations().keys()
    assert {"method.solution", "method.variable_names", "answer.limits", "edit.relaxations", "local.solve"} < others
    assert not [name for name in allowed_operations() if name.startswith(("central.", "qp.", "owner.", "peer"))]
    for name in others:
        with pytest.raises(Refused):
            party.answer(name, [])
    with pytest.raises(BadMessage, match="far must be of length 4"):
        party.answer("party.check", [np.zeros(5)])
    with pytest.raises(BadMessage, match="has not passed this party's check"):
        party.answer("party.settle", [np.zeros(4), 1])


def test_an_undeclared_operation_gets_a_fault_without_text(stage, hub):
    agent = stage.thread("dso1")
    stream = hub.wait_for(lambda present: [] if present else ["dso1"], 30)["dso1"]
    for call, fault in ((wire.ToParty(call={"operation": "method.solution"}).SerializeToString(), 1), (b"\x07", 2)):
        stream.send(call)
        assert stream.receive(time.monotonic() + 30) == wire.FromParty(reply={"fault": fault}).SerializeToString()
    stream.end()
    assert agent.result().message == "The coordinator ended the run without a verdict."


def test_an_agent_takes_no_solver_options_from_the_coordinator(stage):
    party, settings = opened(stage), Settings(nlp_solver="cyipopt", ipopt_options={"print_level": 5}, rho=2.0)
    setup = Setup(settings, 1e-6, 1.0, np.ones(4), None, None, Surroundings(0.0, 0.0, np.zeros(4), np.zeros(4)))
    party.answer("penalty.begin", encode_arguments(find("penalty.begin"), [setup]))
    assert party.agents[0].side.setup == replace(party.agents[0].side.setup, settings=Settings(rho=2.0))


def test_the_decoder_takes_any_bytes(stage, monkeypatch):
    """Mutate the messages of a real run. Each must be read as finite data of its shape, or be called bad."""
    samples, answer = {}, Party.answer

    def keep(self, name, arguments):
        reply = answer(self, name, arguments)
        if self.site.party == "dso1":
            samples[name, "call"], samples[name, "reply"] = arguments, reply
        return reply

    monkeypatch.setattr(Party, "answer", keep)
    assert stage.run(in_threads=True)[HUB].status == "optimal"
    draw, read = random.Random(1), 0
    for (name, kind), tree in samples.items():
        wire.write(value := wire.Value(), tree)
        for _ in range(400):
            data = bytearray(value.SerializeToString())
            for at in (draw.randrange(len(data) + 1) for _ in range(draw.choice([1, 1, 2, 6]))):
                data[at : at + draw.choice([0, 1, 1, 1, 1, 9])] = draw.choice(
                    [b"", b"\xff", b"\x7f", draw.randbytes(1)]
                )
            try:
                found = wire.read(wire.parse(wire.Value, bytes(data)))
                if kind == "call":
                    check_arguments(find(name), decode_arguments(find(name), found), 4, 1)
                else:
                    check_shapes(decode_reply(find(name), found), 4, 1)
            except BadMessage:
                continue
            read += 1
            assert "nan" not in repr(found) and "inf" not in repr(found).replace("info", "")
    assert len(samples) > 16 and 100 < read < 400 * len(samples) / 2


def test_the_limits_on_a_value_hold():
    deep = []
    for _ in range(wire.MAX_DEPTH):
        deep = [deep]
    for tree in (deep, [None] * wire.MAX_VALUES, np.zeros((1, 1, 1))):
        wire.write(value := wire.Value(), tree)
        with pytest.raises(BadMessage):
            wire.read(value)
    with pytest.raises(BadMessage, match="not finite"):
        wire.read(wire.Value(array={"shape": [1], "data": np.array([np.inf]).tobytes()}))


def test_the_compiled_schema_is_that_of_the_proto_file(tmp_path):
    protoc, folder = pytest.importorskip("grpc_tools.protoc"), Path(wire.__file__).parent
    assert protoc.main(["protoc", f"-I{folder}", f"--descriptor_set_out={tmp_path / 'new'}", "protocol.proto"]) == 0
    assert type(wire.SCHEMA).FromString((tmp_path / "new").read_bytes()) == wire.SCHEMA
