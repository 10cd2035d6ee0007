"""Machine code against Python, NumPy and QDLDL; and when it is made, where it is kept, and what happens without it."""

from __future__ import annotations

import os
import subprocess
import sys
from dataclasses import astuple

import numpy as np
import pytest

import opfdist
from opfdist.methods.newton import team
from opfdist.problem.barrier import Barrier
from opfdist.problem.compiled import ldl_loops, machine, supernodal
from opfdist.problem.compiled.machine import Floats, Ints, Library, loop, wide
from opfdist.problem.compiled.translate import translate
from opfdist.problem.compiled_barrier import CompiledBarrier
from opfdist.problem.local import Iterate
from tests.core.test_linear_algebra import quasi_definite

pytest.importorskip("llvmlite")


@loop
def _clamped(value: float, limit: int) -> float:
    if not abs(value) < limit:
        return max(min(value, limit), -limit)
    return value


@loop
def every_construct(count: int, places: Ints, values: Floats, out: Floats) -> int:
    """A docstring is skipped."""
    found, total = 0, 0.0
    for k in range(count - 1, -1, -2):
        if k > 2 and values[k] >= 0.25 or places[k] == 1:
            found += 1
        elif values[k] != values[k]:
            found -= 100
        else:
            out[places[k]] += _clamped(3 * values[k], 2) - k / 4
    for k in wide(1, count):
        out[k] = total = out[k] * 1e-3 - -values[k]
        k = count  # as in Python, this does not end the loop
    while found <= 3:
        found, total = found + 2 * (total < 0) + 1, -total
    return found


@pytest.mark.parametrize("seed", range(5))
def test_a_loop_does_what_python_does(seed):
    rng = np.random.default_rng(seed)
    count = 9 * seed
    places, values = rng.integers(max(count, 1), size=count, dtype=np.int32), rng.normal(size=count)
    values[:: 7 * seed + 1] = np.nan
    ours, pythons = np.zeros((2, count))
    assert every_construct(count, places, values, ours) == every_construct.python(count, places, values, pythons)
    np.testing.assert_array_equal(ours, pythons)


@pytest.mark.parametrize("line", ["print(n)", "n = n ** 2", "n = 0.5", "a[0:2] = 0", "n = LIMIT", "n = 0 < n < 2"])
def test_what_a_loop_cannot_hold_is_refused(line):
    with pytest.raises(SyntaxError, match="compiled loop cannot"):
        translate(f"@loop\ndef f(n: int, a: Floats) -> None:\n    {line}\n")


@pytest.mark.parametrize("values", [np.zeros(4, np.float32), np.zeros(8)[::2]])
def test_an_array_of_another_layout_is_refused(values):
    with pytest.raises(TypeError, match="contiguous array of float64"):
        every_construct(4, np.zeros(4, np.int32), values, np.zeros(4))


def test_the_factor_stays_within_its_arrays(monkeypatch):
    """Python checks the indices that machine code does not, and must get the same bits."""
    rng = np.random.default_rng(0)
    lower, diagonal = quasi_definite(rng, 60, 2)
    chosen, sides = rng.integers(120, size=30), rng.normal(size=(3, 120))

    def answers():
        supernodal._STRUCTURES.clear()
        factor = supernodal.SupernodalLdl([(lower.row, lower.col)], 120)
        factor.factorise([lower.data], diagonal)
        border, halves = factor.border(chosen, 0 * chosen), factor.forward(*sides)
        solved = factor.backward(border.added(halves[0], sides[0, :30]))
        block = border.inverse_entries(*np.tril_indices(30))
        return np.concatenate([solved, block, factor.times(solved, diagonal), *map(border.read, halves)])

    compiled = answers()
    for name, value in list(vars(ldl_loops).items()):
        if isinstance(value, machine.Loop):
            monkeypatch.setattr(ldl_loops, name, value.python)
    np.testing.assert_array_equal(answers(), compiled)


@pytest.mark.parametrize("per_gap", [False, True])
def test_the_compiled_barrier_gives_the_bits_of_the_plain_one(per_gap, monkeypatch):
    made, real = [], team.barrier_for
    monkeypatch.setattr(team, "barrier_for", lambda *given: made.append(given) or real(*given))
    opfdist.solve("case30", regions=1, workers=1, max_iter=1)
    functions, scale, coupled, _ = made[0]
    nlp = functions.nlp
    sizes = ([20, nlp.size - 20], [70, nlp.row_count - 70]) if per_gap else None

    def answers(kind):
        barrier, rng, found = kind(functions, scale, coupled, sizes), np.random.default_rng(1), []
        barrier.start(Iterate.primal(nlp.start, nlp.row_count), 1.0, 0.1, warm=False)
        for _ in range(3):
            share = rng.uniform(0.1, 0.9, len(barrier.z) if per_gap else None)
            barrier.linearise()
            barrier.factorise(0.1)
            rhs = barrier.right_side(0.3, share)
            step = barrier.step(barrier.kkt.solve(rhs))
            length = 0.9 * min(1, *barrier.longest(step))
            found += [rhs, barrier.pulled(share, 0.2), *astuple(step), length]
            found += astuple(barrier.followed(barrier.evaluate(barrier.point.w + step.w), share > 0.8))
            barrier.move(barrier.trial(step, length), step, length, share * length, share)
        step.z[3] = np.nan  # it must stay one
        barrier.move(barrier.point, step, 0.1, 0.1, 0.1)
        return np.hstack([*found, *astuple(barrier.point), barrier.y, barrier.z])

    plain = answers(Barrier)
    assert np.isnan(plain).sum() == 1
    np.testing.assert_array_equal(answers(CompiledBarrier), plain)


@pytest.mark.parametrize(("method", "regions"), [("interior-point", 1), ("interior-point", 3), ("aladin", 3)])
def test_compiled_runs_reach_matpowers_cost(method, regions, monkeypatch):
    monkeypatch.setattr(machine, "COMPILED_FROM", 1)
    monkeypatch.setattr("opfdist.problem.evaluation._COMPILED_TERMS", 20)
    monkeypatch.setattr("opfdist.methods.newton.schur._COMPILED_BLOCK", 1)
    result = opfdist.solve("case30", method, regions=regions, workers=1)
    assert (result.status, result.objective) == ("optimal", pytest.approx(576.8923, rel=1e-5))


def seven(written):
    def write():
        written.append(1)
        return "define i64 @seven() { ret i64 7 }"

    return Library("seven", write).function("seven", [], "int")()


def test_code_is_compiled_once_and_again_if_its_file_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("OPFDIST_CACHE", str(tmp_path / "new" / "folder"))
    written = []
    assert (seven(written), seven(written), len(written)) == (7, 7, 1)
    (path,) = tmp_path.rglob("*.bin")
    path.write_bytes(path.read_bytes()[:-9])
    assert (seven(written), seven(written), len(written)) == (7, 7, 2)


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("OPFDIST_CACHE", str(tmp_path / "file" / "folder"))
    written = []
    assert (seven(written), seven(written), len(written)) == (7, 7, 2)


def test_the_user_may_switch_it_off(monkeypatch):
    assert machine.is_compiled(10**6)
    monkeypatch.setenv("OPFDIST_COMPILE", "0")
    assert not machine.is_compiled(10**6)


def test_a_small_run_loads_no_compiler_and_a_large_one_does_without(tmp_path):
    code = """
import sys, opfdist
print(opfdist.solve("case118", regions=1).status, "llvmlite" in sys.modules)
sys.modules["llvmlite"] = None
print(opfdist.solve("case_ACTIVSg500", regions=1).status)
"""
    environment = os.environ | {"OPFDIST_CACHE": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment, check=True)
    assert (run.stdout, list(tmp_path.iterdir())) == ("optimal False\noptimal\n", [])
