import json
import os
import random
import subprocess
import sys
import threading
import types
import warnings

import pytest
from threadpoolctl import threadpool_info

import opfdist
from opfdist.errors import WorkerError
from opfdist.runtime import launch, placement, processes
from opfdist.runtime.placement import Placement, share_out, workers_that_pay
from tests.problems import problem_of
from tests.runtime.helpers import assert_same_run, start_script


def test_workers_give_the_same_run_and_build_each_region_once(solve, reference, workers, tmp_path):
    def note_process(model):
        (tmp_path / f"{model.region} {os.getpid()}").touch(exist_ok=False)

    seen = set()
    result = solve(workers=8, customize=note_process, callback=lambda _: seen.update(workers()))
    assert_same_run(result, reference)
    regions, pids = zip(*(path.name.split() for path in tmp_path.iterdir()), strict=True)
    assert sorted(regions) == ["1", "2", "3"]
    assert sorted(map(int, pids)) == sorted(worker.pid for worker in seen)  # three, from the first round to the last


def test_central_stays_in_this_process(solve, reference, workers, monkeypatch):
    monkeypatch.setattr(launch, "workers_that_pay", lambda *_: pytest.fail("central starts no workers"))
    assert solve("central").objective == pytest.approx(reference.objective, rel=1e-5)


def test_spawned_workers_serve_a_script_without_a_guard(tmp_path):
    (tmp_path / "limits.py").write_text(
        "def cap(model, top):\n    for pg in model.pg.values():\n        pg.setub(top)\n"
    )
    script = start_script(
        tmp_path,
        """
        import json, multiprocessing, sys
        import limits, opfdist, psutil

        multiprocessing.set_start_method("spawn")
        TOP = 0.35

        def customize(model):
            print("customising")
            limits.cap(model, TOP)

        seen = set()
        watch = lambda row: seen.update("-c" in child.cmdline() for child in psutil.Process().children())
        there = opfdist.solve("case30", "interior-point", regions=3, workers=2, customize=customize, callback=watch)
        here = opfdist.solve("case30", "interior-point", regions=3, customize=lambda model: limits.cap(model, TOP))
        print(json.dumps([there.objective, here.objective, there.gen.p_mw.max(), list(seen)]))
        """,
    )
    output, errors = script.communicate(timeout=300)
    there, here, largest, spawned = json.loads(output)  # so the workers printed nothing here
    assert there == pytest.approx(here, rel=1e-10)
    assert largest == pytest.approx(35, abs=1e-2)
    assert spawned == [True]
    assert errors.count("customising") == 3


def test_a_notebooks_thread_and_a_module_that_workers_cannot_import(solve, workers, monkeypatch):
    module = types.ModuleType("only_here")
    exec("def refuse(model):\n    raise LookupError(f'no data for {model.region}')", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    errors = []

    def run():
        with pytest.raises(LookupError, match="no data for") as caught:
            solve(workers=2, customize=module.refuse)
        errors.append(caught.value)

    thread = threading.Thread(target=run)
    thread.start()
    thread.join()
    assert "in refuse" in errors[0].__notes__[0]


def test_a_workers_errors_and_warnings_reach_the_user(grid, workers):
    class Odd(Exception):
        def __init__(self, a, b):
            super().__init__(a + b)

    def raising(error):
        def customize(model):
            if model.region == 2:
                raise error()

        return customize

    def problem(customize):
        return problem_of(grid, regions=3, customize=customize).problem

    with launch.open_runtime(Placement(workers=2)) as build:  # the same workers serve on after an error
        with pytest.raises(opfdist.InputError, match="^region 2: bad limit$"):
            build(problem(raising(lambda: opfdist.InputError("bad limit"))))
        with pytest.raises(RuntimeError, match="Odd: cannot be unpickled"):
            build(problem(raising(lambda: Odd("cannot be ", "unpickled"))))
        with pytest.warns(opfdist.InputWarning, match="look"):
            build(problem(lambda _: warnings.warn("look", opfdist.InputWarning, stacklevel=1)))


def test_by_default_large_problems_get_workers_unless_they_cannot_be_sent(solve, reference, workers, monkeypatch):
    def count(**options):
        counts = []
        assert_same_run(solve(callback=lambda _: counts.append(len(workers())), **options), reference)
        return max(counts)

    monkeypatch.setattr(placement, "usable_cores", lambda: 2)
    assert count() == 0
    monkeypatch.setattr(placement, "FORKED_SHARE", 10)
    monkeypatch.setattr(placement, "SPAWNED_SHARE", 10)
    assert count() == 2
    lock = threading.Lock()
    assert count(customize=lambda _: lock.locked()) == 0
    with pytest.raises(opfdist.InputError, match="cannot be sent.*workers=1"):
        solve(workers=2, customize=lambda _: lock.locked())


def test_by_default_a_refused_process_is_no_error(solve, reference, monkeypatch):
    def refuse(*_):
        raise BlockingIOError(11, "Resource temporarily unavailable")

    monkeypatch.setattr(launch, "workers_that_pay", lambda *_: 2)
    monkeypatch.setattr(processes, "_fork", refuse)
    monkeypatch.setattr(processes, "_spawn", refuse)
    assert_same_run(solve(), reference)
    with pytest.raises(WorkerError, match="cannot be started"):
        solve(workers=2)


def test_every_blas_has_one_thread(solve):
    threads = set()
    solve("central", max_iter=1)  # loads Ipopt's own
    solve(max_iter=1, callback=lambda _: threads.update(library["num_threads"] for library in threadpool_info()))
    assert threads == {1}


def test_so_has_ipopts_in_the_solve_that_loads_it():
    threads = "{own['num_threads'] for own in threadpoolctl.threadpool_info()}"
    code = f"import opfdist, threadpoolctl; opfdist.solve('case9', 'central', callback=lambda _: print({threads}))"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment).stdout
    assert set(printed.split()) == {"{1}"}


def test_the_default_count_follows_cores_and_sizes(monkeypatch):
    monkeypatch.setattr(placement, "usable_cores", lambda: 8)
    assert workers_that_pay([100] * 4, forked=True) == 1
    assert workers_that_pay([1000] * 6, forked=True) == 4
    assert workers_that_pay([1000] * 6, forked=False) == 1
    assert workers_that_pay([5000] * 40, forked=True) == 8
    assert workers_that_pay([50_000, 100, 100], forked=True) == 1
    assert workers_that_pay([50_000, 40_000], forked=True) == 2


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity here")
def test_cores_follow_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        assert placement.usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize("seed", range(20))
def test_shares_are_complete_and_even(seed):
    chance = random.Random(seed)
    sizes = [chance.randint(0, 100) for _ in range(chance.randint(1, 30))]
    count = chance.randint(1, len(sizes))
    shares = share_out(sizes, count)
    loads = [sum(max(sizes[number], 1) for number in share) for share in shares]
    assert sorted(number for share in shares for number in share) == list(range(len(sizes)))
    assert all(shares) and max(loads) - min(loads) <= max(*sizes, 1)
    assert 0 in share_out(sizes, count, {0: count - 1})[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "positive whole number"),
        ({"workers": 2, "cluster": "tcp://127.0.0.1:1"}, "not both"),
        ({"pin": {1: "a"}}, "needs cluster"),
        ({"cluster": ""}, "must be a scheduler's address"),
        ({"cluster": 8786}, "must be a scheduler's address"),
        ({"cluster": "absent.json"}, "no such scheduler file"),
    ],
)
def test_bad_placement_is_refused(solve, options, message):
    with pytest.raises(opfdist.InputError, match=message):
        solve(**options)
