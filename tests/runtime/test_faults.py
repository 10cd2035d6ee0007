import json
import os
import signal
import sys
import time
from dataclasses import dataclass

import numpy as np
import psutil
import pytest
from pandas.testing import assert_frame_equal
from pyomo.core import ConcreteModel, Objective, Param, Var

import opfdist
from opfdist.engine import watching
from opfdist.errors import SidesLost
from opfdist.problem.separable import SeparableProblem, Subproblem
from opfdist.runtime import remote
from opfdist.runtime.launch import open_runtime
from opfdist.runtime.operations import Effect
from opfdist.runtime.placement import Placement
from opfdist.runtime.remote import Remote
from tests.multistage.samples import profile
from tests.runtime.helpers import assert_same_run, at_round, in_second_step, start_script

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")


@pytest.mark.parametrize("method", ["aladin", "admm"])
def test_a_killed_worker_changes_nothing(solve, workers, method):
    options = {"max_iter": 12} if method == "admm" else {}
    result = solve(method, workers=2, callback=at_round(4, lambda: workers()[0].kill()), **options)
    assert_same_run(result, solve(method, **options))
    assert sum("was killed by signal 9" in note for note in result.notes) == 1


def test_all_workers_killed_in_the_last_round(solve, reference, workers):
    kill_all = at_round(reference.iterations, lambda: [worker.kill() for worker in workers()])
    assert_same_run(solve(workers=2, callback=kill_all), reference)


def test_a_worker_that_dies_while_building_is_replaced(solve, reference, workers, tmp_path):
    def die_once(model):
        if model.region == 1 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(3)

    result = solve(workers=2, customize=die_once)
    assert_same_run(result, reference)
    assert "ended with status 3" in result.notes[-1]


def test_a_worker_that_keeps_dying_ends_the_run(solve, workers, tmp_path, monkeypatch):
    monkeypatch.setattr("opfdist.runtime.remote.REBUILDS", 2)
    doomed = tmp_path / "doomed"

    def die_if_doomed(model):
        if doomed.exists():
            os._exit(3)

    kill = at_round(4, lambda: (doomed.touch(), workers()[0].kill()))
    result = solve(workers=2, customize=die_if_doomed, callback=kill, out=tmp_path / "out")
    assert (result.status, result.iterations) == ("failed", 4)
    assert "died 3 times in a row" in result.message and "died 3 times" in str(result)
    assert len(opfdist.load_result(tmp_path / "out").history) == 4


def test_a_run_too_long_to_replay_goes_on_from_a_kept_point(solve, reference, workers, monkeypatch):
    monkeypatch.setattr(remote, "MAX_SECONDS", 0.0)
    monkeypatch.setattr(watching, "MEMORY_SECONDS", 0.0)
    monkeypatch.setattr(watching, "_SHARE", np.inf)
    late = reference.iterations - 2
    result = solve(workers=2, callback=at_round(late, lambda: workers()[1].kill()))
    assert result.status == "optimal" and "began again" in result.notes[-1]
    assert result.objective == pytest.approx(reference.objective, rel=1e-5)
    assert list(result.history.iteration) == list(range(1, result.iterations + 1))
    assert result.history.objective[late] == pytest.approx(reference.objective, rel=1e-2)  # not from the start


@dataclass(frozen=True)
class Counter:
    name: str
    size: int = 1

    def build(self):
        model = ConcreteModel()
        model.x, model.total = Var(initialize=0), Param(initialize=0, mutable=True)
        model.objective = Objective(expr=model.x**2 + model.total)
        return Subproblem(model, {0: model.x})


def add(subproblem, amount):
    subproblem.model.total = subproblem.model.total.value + amount


def test_a_rebuilt_worker_gets_every_update(workers, monkeypatch):
    with open_runtime(Placement(workers=2)) as build:
        agents = build(SeparableProblem([Counter("a"), Counter("b")], np.zeros(1), np.ones(1)))
        for step in range(1, 5):
            agents.update(add, [step, 10 * step])
            agents.begin(lambda local, _: [local.functions.values(np.zeros(1))[0]], [None, None])
            agents.ask(list.append, step)
        assert agents.ask_one(1, list.pop, -1) == 4
        for worker in workers():
            worker.kill()
        assert agents.ask(lambda side, _: side, None) == [[10, 4], [100]]

        monkeypatch.setattr(remote, "MAX_SECONDS", 0.0)
        agents.ask(list.append, 5)
        workers()[0].kill()
        agents.update(add, [5, 50])
        with pytest.raises(SidesLost):
            agents.ask(lambda side, _: side, None)
        agents.begin(lambda local, _: local.functions.values(np.zeros(1))[0], [None, None])
        assert agents.ask(lambda side, _: side, None) == [15, 150]


def test_the_journal_stays_small(monkeypatch):
    monkeypatch.setattr(remote, "MAX_BYTES", 100)
    kept = remote.Journal(lambda: b"build", workers=1)
    for step in range(1000):
        kept.add(b"set %d" % step, Effect.WHOLE_MODEL, 0)
        kept.add(b"begin", Effect.NEW_SIDE, 0)
        kept.add(b"round", Effect.SIDE, 0)
    assert kept.exact and list(kept) == [b"build", b"set 999", b"begin", b"round"]
    for _ in range(1000):
        kept.add(b"round", Effect.SIDE, 0)
    assert not kept.exact and list(kept) == [b"build", b"set 999"]
    kept.close()


@pytest.fixture
def ctrl_c():
    """A test runner that was started in the background ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_ctrl_c_in_mid_round_waits_for_its_end(solve, workers, ctrl_c, monkeypatch):
    deliver, calls = Remote.deliver, iter(range(10_000))

    def deliver_and_interrupt(self, call):
        if next(calls) == 20:
            ctrl_c()
            workers()[0].send_signal(signal.SIGINT)
        return deliver(self, call)

    monkeypatch.setattr(Remote, "deliver", deliver_and_interrupt)
    result = solve(workers=2)
    assert result.status == "interrupted" and not result.notes
    assert result.bus.equals(solve(max_iter=result.iterations).bus)


@pytest.mark.parametrize("method", ["central", "admm"])
def test_ctrl_c_keeps_the_last_iterate(solve, ctrl_c, method):
    result = solve(method, callback=at_round(3, ctrl_c))
    assert (result.status, len(result.history), len(result.bus)) == ("interrupted", 3, 30)
    assert solve(method, max_iter=4).status == "iteration_limit"  # nothing is left pending


def test_a_second_ctrl_c_aborts(solve, workers, ctrl_c):
    with pytest.raises(KeyboardInterrupt):
        solve(workers=2, callback=at_round(3, lambda: (ctrl_c(), ctrl_c())))


def test_the_time_limit_keeps_the_last_iterate(solve, tmp_path):
    solve(time_limit=1e-9, out=tmp_path)
    saved = opfdist.load_result(tmp_path)
    assert (saved.status, len(saved.history), len(saved.bus)) == ("time_limit", 1, 30)


STALLED_SCRIPT = """
    import signal, sys, opfdist
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def wait(row):
        if row.iteration == 3:
            print("waiting", flush=True)
            sys.stdin.readline()

    folder = {folder!r}
    files = dict(checkpoint=folder + "/state", out=folder)
    result = opfdist.solve("case30", "admm", regions=3, workers=2, callback=wait, **files)
    print(result.status)
"""


@pytest.mark.parametrize(("number", "status", "said"), [(signal.SIGINT, 0, "interrupted\n"), (signal.SIGTERM, -15, "")])
def test_a_signal_to_the_whole_group_saves_the_run(tmp_path, solve, number, status, said):
    code = STALLED_SCRIPT.format(folder=str(tmp_path))
    script = start_script(tmp_path, code, stdin=-1, start_new_session=True)
    assert script.stdout.readline() == "waiting\n"
    children = psutil.Process(script.pid).children()
    os.killpg(script.pid, number)
    output, errors = script.communicate("\n", timeout=300)
    assert (script.returncode, output) == (status, said) and "Traceback" not in errors
    assert len(children) == 2 and not any(child.is_running() for child in children)
    saved = json.loads((tmp_path / "result.json").read_text())
    assert (saved["status"], saved["iterations"]) == ("interrupted", 3)
    assert solve("admm", resume=tmp_path / "state", max_iter=1).iterations == 4


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, a busy worker first ends its call")
def test_busy_workers_die_with_their_parent(tmp_path):
    code = """
        import time, opfdist
        opfdist.solve("case30", regions=2, workers=2, customize=lambda _: (print("busy"), time.sleep(600)))
    """
    with start_script(tmp_path, code) as script:
        assert [script.stderr.readline() for _ in range(2)] == ["busy\n"] * 2
        children = psutil.Process(script.pid).children()
        script.kill()
        deadline = time.monotonic() + 60
        while any(map(is_alive, children)) and time.monotonic() < deadline:
            time.sleep(0.05)
    assert len(children) == 2 and not any(map(is_alive, children))


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("method", ["aladin", "admm"])
def test_a_killed_worker_leaves_a_fleets_loop_as_it_was(workers, method):
    options = {"method": method, "homes": 6, "batches": 2, "horizon": 6, "steps": 3, "max_iter": 5}
    result = opfdist.households(workers=2, callback=in_second_step(lambda: workers()[0].kill()), **options)
    assert sum("was killed by signal 9" in note for note in result.notes) == 1
    assert_frame_equal(result.homes, opfdist.households(workers=1, **options).homes)


def test_a_killed_worker_leaves_a_receding_horizon_as_it_was(solve, workers):
    options = {"model": "dc", "profile": profile([0.7, 0.75, 0.8, 0.7]), "ramp": "20%", "horizon": 2}
    result = solve(workers=2, callback=in_second_step(lambda: workers()[0].kill()), **options)
    assert sum("was killed by signal 9" in note for note in result.notes) == 1
    assert_same_run(result, solve(workers=1, **options))


def test_a_fleets_loop_too_long_to_replay_begins_its_step_again(workers, monkeypatch):
    monkeypatch.setattr(remote, "MAX_SECONDS", 0.0)
    options = {"homes": 6, "batches": 2, "horizon": 6, "steps": 3}
    result = opfdist.households(workers=2, callback=in_second_step(lambda: workers()[0].kill()), **options)
    assert result.status == "optimal" and "began again" in result.notes[-1]
    assert_frame_equal(result.homes, opfdist.households(workers=1, **options).homes, atol=1e-5)


def test_a_killed_worker_leaves_an_n_1_run_as_it_was(workers):
    options, killed = {"model": "dc", "outages": "branches", "regions": 2, "workers": 2}, []

    def kill_once(row):
        if row.iteration == 3 and not killed:
            killed.append(workers()[0].kill())

    result = opfdist.solve("pglib_opf_case5_pjm", no_screening=True, callback=kill_once, **options)
    assert sum("was killed by signal 9" in note for note in result.notes) == 1
    assert result.objective == opfdist.solve("pglib_opf_case5_pjm", no_screening=True, **options).objective
