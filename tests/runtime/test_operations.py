"""Every built-in method runs on named operations alone, through a codec that cannot carry code."""

import base64
import json
import random
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy import sparse

import opfdist
from opfdist.methods.base import own_solution
from opfdist.methods.newton import hub, repeats
from opfdist.methods.registry import METHODS
from opfdist.problem.local import Entries, Solution
from opfdist.runtime import codec, operations, teams
from opfdist.runtime.agents import Agents, InProcess
from opfdist.runtime.operations import Call, Code, On, Refused, all_operations, find
from opfdist.runtime.peers import Post
from tests.runtime.test_restate import Constant, problem


def by_bytes(tree):
    """JSON has no way to hold code, and fails on anything that is not of a tree."""

    def write(array):
        return {"$array": [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]}

    def read(found):
        if "$array" not in found:
            return found
        dtype, shape, data = found["$array"]
        return np.frombuffer(base64.b64decode(data), dtype).reshape(shape).copy()

    return json.loads(json.dumps(tree, default=write).encode(), object_hook=read)


def through_the_codec(patch, solve):
    """Return the result, and the names of the operations that were sent."""
    deliver, send, seen = InProcess.deliver, Post.send, set()

    def coded(transport, call):
        if isinstance(call.operation, Code):
            module = getattr(call.operation.function, "__module__", "")
            assert module.startswith(("opfdist.cells", "opfdist.dimensions", "opfdist.applications")), call.operation
            return deliver(transport, call)
        seen.add(call.operation)
        known = find(call.operation)
        sent = {n: by_bytes(codec.encode_arguments(known, message)) for n, message in call.messages.items()}
        replies = deliver(transport, Call(known.name, {n: codec.decode_arguments(known, t) for n, t in sent.items()}))
        return {n: codec.decode_reply(known, by_bytes(codec.encode_reply(known, r))) for n, r in replies.items()}

    def coded_letter(post, letter):
        write, read = (codec.converter(type(letter), is_reading) for is_reading in (False, True))
        send(post, read(by_bytes(write(letter))))

    patch.setattr(InProcess, "deliver", coded)
    patch.setattr(Post, "send", coded_letter)
    return solve(), seen


def opf(method, case="case9", **options):
    return lambda: opfdist.solve(case, method, **{"regions": 2, "workers": 1, "max_iter": 12} | options)


def homes(method, **options):
    return lambda: opfdist.households(method=method, homes=4, batches=2, steps=2, horizon=6, workers=1, **options)


def warm():
    return opf("aladin", warm_start=opf("aladin")(), sigma={"vm": 2.0})()


# Each solve, with an operation that shows that it took the intended path.
SOLVES = {name: (opf(name, model="dc" if "decomposition" in name else "ac"), "method.solution") for name in METHODS} | {
    "textbook admm": (opf("admm", textbook=True, max_iter=3), "local.optimality"),
    "textbook aladin": (opf("aladin", textbook=True, max_iter=3, step_sizes=(1, 1, 0.5)), "textbook_aladin.move"),
    "peers": (opf("admm", peer_to_peer=True, model="dc", max_iter=200), "peer_method.start"),
    "textbook peers": (opf("admm", peer_to_peer=True, textbook=True, max_iter=3), "peer_method.start"),
    "teams": (opf("aladin", "case14", regions=4), "team.lead"),
    "hub": (opf("interior-point"), "newton.solve_star"),
    "repeats": (
        opf("interior-point", "case6ww", regions=1, outages="branches", no_screening=True, max_iter=3),
        "newton.leave_out_repeats",
    ),
    "warm": (lambda: opf("interior-point", warm_start=opf("interior-point")())(), "newton.error_sum"),
    "warm aladin": (warm, "aladin.open"),
    "homes, aladin": (homes("aladin"), "sharing_aladin.curvature"),
    "homes, proximal": (homes("aladin", rho=1.0, max_iter=5), "sharing_proximal.curvature"),
    "homes, admm": (homes("admm", max_iter=5), "sharing_admm.local_step"),
    "homes, central": (homes("central"), "sharing_central.hand_over"),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_method_gives_the_same_answer_through_the_codec(name, monkeypatch):
    solve, expected = SOLVES[name]
    if name == "teams":
        monkeypatch.setattr(teams, "_FEWEST", 2)
    if name == "hub":
        monkeypatch.setattr(hub, "_WIDE", 1)
        monkeypatch.setattr(hub, "_OTHERS", 1.0)
    if name == "repeats":
        monkeypatch.setattr(repeats, "_MANY", 1)
        monkeypatch.setattr("opfdist.dimensions.outages.dimension._AGENT_BUSES", 1)
    plain = solve()
    coded, seen = through_the_codec(monkeypatch, solve)
    assert expected in seen
    assert (coded.status, coded.objective, coded.floats_sent) == (plain.status, plain.objective, plain.floats_sent)
    assert_frame_equal(coded.history.drop(columns="seconds"), plain.history.drop(columns="seconds"), check_exact=True)


def test_every_operation_has_types_of_plain_data_and_is_found_by_its_family():
    for name, known in all_operations().items():
        assert known.function.__module__.startswith("opfdist.")
        if known.on is not On.LOCAL:  # a side inherits its `from_setup`
            assert known.function.__module__ == f"opfdist.{operations.FAMILIES[name.partition('.')[0]]}"
        if known.on is not On.PEER:
            for kind in (known.reply_type, *(parameter.annotation for parameter in known.parameters)):
                assert callable(codec.converter(kind, is_reading=True))


def test_a_host_can_refuse_code_and_other_operations():
    agents = Agents(problem(Constant("a", 1)), InProcess(allowed=["agent.outline", "admm.algorithm", "os.system"]))
    with pytest.raises(Refused, match="runs no code"):
        agents.manage(lambda agent: pytest.fail("It ran."))
    with pytest.raises(Refused, match=r"does not answer the operation 'method\.solution'"):
        agents.manage(own_solution)
    with pytest.raises(Refused, match="no call can run"):
        agents.deliver(Call("admm.algorithm", {0: ()}))
    with pytest.raises(Refused, match="There is no operation"):
        agents.deliver(Call("os.system", {0: ()}))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([np.zeros(2), 1.0, 1.0], "expected a list of 4 to 4 arguments"),
        ([[0.0], 1.0, 1.0, True], "prices: expected an array of real numbers, not list"),
        ([np.array([len]), 1.0, 1.0, True], "prices: expected an array of real numbers"),
        ([np.zeros(2), "1", 1.0, True], "tau: expected float, not str"),
        ([np.zeros(2), True, 1.0, True], "tau: expected float, not bool"),
        ([np.zeros(2), 10**400, 1.0, True], "tau: the number is too large"),
        ([np.zeros(2), 1.0, 1.0, 1], "warm: expected bool, not int"),
    ],
)
def test_a_wrong_type_is_named(arguments, message):
    with pytest.raises(codec.BadMessage, match=message):
        codec.decode_arguments(find("newton.start"), arguments)


def test_code_bad_indices_and_deep_nesting_are_refused():
    solution = Solution({"x": Entries([len], np.zeros(1))}, {}, {})
    with pytest.raises(codec.BadMessage, match="keys: expected plain data"):
        codec.encode_reply(find("method.solution"), solution)
    deep = []
    for _ in range(5000):
        deep = [deep]
    tree = codec.encode_reply(find("method.solution"), replace(solution, variables={}))
    with pytest.raises(codec.BadMessage, match="nested"):
        codec.decode_reply(find("method.solution"), tree | {"duals": {"x": {"keys": deep, "values": np.zeros(1)}}})
    matrix = codec.converter(sparse.csr_array, False)(sparse.csr_array(np.eye(2)))
    with pytest.raises(codec.BadMessage, match="do not fit"):
        codec.converter(sparse.csr_array, True)(matrix | {"indices": np.array([0, 2])})


def test_a_damaged_tree_raises_only_bad_message(monkeypatch):
    samples, encode = [], codec.encode_arguments
    monkeypatch.setattr(codec, "encode_arguments", lambda *given: samples.append(given) or encode(*given))
    through_the_codec(monkeypatch, warm)
    samples = list({known.name: (known, arguments) for known, arguments in samples}.values())
    draw, refused = random.Random(0), 0
    junk = [None, True, -1, 2.5, "x", [], [7, 1], {}, {"tuple": 1}, {"dict": [[[], 1]]}, np.zeros((1, 2))]

    def damaged(tree):
        if not isinstance(tree, list | dict) or not tree or draw.random() < 0.15:
            return draw.choice(junk)
        place, tree = draw.choice(list(tree) if isinstance(tree, dict) else range(len(tree))), tree.copy()
        tree[place] = damaged(tree[place])
        return tree

    for known, arguments in samples:
        tree = encode(known, arguments)
        for _ in range(100):
            refused += 1
            with suppress(codec.BadMessage):
                codec.decode_arguments(known, damaged(tree))
                refused -= 1
    assert refused > 70 * len(samples)
