"""What a further solve costs once a problem is prepared, beside Ipopt's solve alone and beside a fresh `runopp`.

With `--against DIR`, the fresh `runopp` is that of the other checkout, by its default method.
"""

import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from subprocess import PIPE
from typing import Any

import opfdist
from bench.harness import RIVAL, SCRIPTS, print_table
from opfdist.formats.pandapower.reader import named_net

METHOD, CHANGE = "interior-point", 1.02
CASES = ("case118", "case300", "pglib_opf_case118_ieee")
NET = "simbench:1-MV-rural--0-sw"

# Runs in either checkout. For each line that it is sent, it takes a step and prints its wall and CPU times.
_STEPPER = """
import copy, pickle, sys, time
import opfdist
net, is_fresh, options = pickle.load(open(sys.argv[1], "rb"))
for line in sys.stdin:
    net.load["p_mw"] *= float(line)
    net.sgen["max_p_mw"] /= float(line)
    net = copy.deepcopy(net) if is_fresh else net
    wall, cpu = time.perf_counter(), time.process_time()
    opfdist.runopp(net, **options)
    print(time.perf_counter() - wall, time.process_time() - cpu, flush=True)
"""


def _factors(steps: int) -> list[float]:
    """The load rises and falls in turn. The first two steps build everything, and do not count."""
    return [CHANGE if step % 2 else 1 / CHANGE for step in range(steps + 2)]


def _timed(call: Callable[[], opfdist.Result]) -> tuple[opfdist.Result, float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    result = call()
    assert result.status == "optimal", result.message
    return result, time.perf_counter() - wall, time.process_time() - cpu


def against_ipopt(case: str, steps: int) -> dict[str, Any]:
    """Ipopt's CPU time is its solve's share of the whole call's."""
    rows = []
    with opfdist.prepare(case, METHOD, workers=1) as problem:
        for factor in _factors(steps):
            problem.grid.load[["p_mw", "q_mvar"]] *= factor
            again, wall, cpu = _timed(problem.solve)
            central, whole_wall, whole_cpu = _timed(lambda: opfdist.solve(problem.grid, "central"))
            ipopt = central.seconds["solve"]
            rows.append((again.iterations, wall, cpu, ipopt, ipopt * whole_cpu / whole_wall))
    rounds, wall, cpu, ipopt, ipopt_cpu = map(statistics.median, zip(*rows[2:], strict=True))
    return {
        "case": case.removeprefix("pglib_opf_"),
        "rounds": rounds,
        "prepared, ms": 1e3 * wall,
        "Ipopt's solve, ms": 1e3 * ipopt,
        "ratio": wall / ipopt,
        "prepared, CPU ms": 1e3 * cpu,
        "ratio in CPU time": cpu / ipopt_cpu,
    }


def _opf_net() -> Any:
    """Each generator may be curtailed and may give reactive power, and imports have a price."""
    from pandapower import create_poly_cost

    net = named_net(NET)
    net.pop("profiles")
    net.load["controllable"], most = False, net.sgen["p_mw"]
    limits = {"min_p_mw": 0.0, "max_p_mw": most, "min_q_mvar": -0.3 * most, "max_q_mvar": 0.3 * most}
    net.sgen = net.sgen.assign(controllable=True, **limits)
    create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=50)
    return net


def against_fresh(steps: int) -> dict[str, Any]:
    """Two processes take each step in turn, so that both meet the same load on the machine."""
    net, ours = _opf_net(), {"method": METHOD}
    sides = [(SCRIPTS.parent, False, ours), (RIVAL.root, False, {}) if RIVAL.root else (SCRIPTS.parent, True, ours)]
    times: list[list[list[float]]] = [[], []]
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        steppers = []
        for number, (root, is_fresh, options) in enumerate(sides):
            (path := Path(folder, str(number))).write_bytes(pickle.dumps((net, is_fresh, options)))
            command, environment = [sys.executable, "-c", _STEPPER, path], os.environ | {"PYTHONPATH": str(root)}
            stepper = subprocess.Popen(command, cwd=root, env=environment, stdin=PIPE, stdout=PIPE, text=True)
            steppers.append(stack.enter_context(stepper))
        for factor in _factors(steps):
            for stepper, own in zip(steppers, times, strict=True):
                assert stepper.stdin and stepper.stdout
                print(factor, file=stepper.stdin, flush=True)
                own.append(list(map(float, stepper.stdout.readline().split())))
    (wall, cpu), (fresh_wall, fresh_cpu) = (map(statistics.median, zip(*own[2:], strict=True)) for own in times)
    return {
        "net": NET,
        "against": "the other checkout" if RIVAL.root else "a fresh solve",
        "a step, ms": 1e3 * wall,
        "fresh, ms": 1e3 * fresh_wall,
        "times as fast": fresh_wall / wall,
        "a step, CPU ms": 1e3 * cpu,
        "times as fast in CPU time": fresh_cpu / cpu,
    }


def run(quick: bool) -> None:
    steps = 2 if quick else 12
    rows = [against_ipopt(case, steps) for case in (CASES[:1] if quick else CASES)]
    print_table("A prepared solve after a 2% change of load", rows, f"Medians of {steps} steps, by {METHOD}.")
    note = "Loads and the generators' limits change by 2% at each step."
    print_table("runopp in a loop", [against_fresh(steps)], note)
