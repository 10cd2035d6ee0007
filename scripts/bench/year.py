"""A year of a SimBench grid: its time and memory, its accuracy, a resumed run, and a rolling schedule with batteries.

With `--against DIR`, the step within a day's profile is that of the other checkout. The times are CPU times, but for
the comparison of workers.
"""

import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import opfdist
from bench.harness import RIVAL, SCRIPTS, Measurement, _measure, print_table
from bench.prepared import _opf_net
from opfdist.formats.pandapower.reader import named_net

NET = "simbench:1-MV-rural--2-no_sw"
YEAR, TENTH, FORTNIGHT = "2016", "2016-03-01..2016-04-06", "2016-06-14..2016-06-27"
CALM_DAY = "2016-06-24"  # every period of it has a solution
CURTAILING = {"curtailment_cost": 100}
BATTERIES = {"bus": [15, 47, 68], "capacity_mwh": 4.0, "power_mw": 1.0, "round_trip_efficiency": 0.9}

# Runs in either checkout, and prints the CPU time of a period.
_DAY = """
import pickle, sys, time, opfdist
net, day = pickle.load(open(sys.argv[1], "rb")), sys.argv[2]
opfdist.solve("case9")
started = time.process_time()
opfdist.solve(net, profile=f"simbench:{day}", workers=1)
print((time.process_time() - started) / 96)
"""


def command(days: str, out: Path, *flags: object) -> list[str]:
    given = ("solve", NET, "--profile", f"simbench:{days}", "--out", out, "--json", *flags)
    return [sys.executable, "-m", "opfdist", *map(str, given)]


def measured(days: str, out: Path, workers: int = 1) -> tuple[Measurement, float]:
    """Return the whole command's measurement, and its CPU time."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    run = _measure(command(days, out, "--workers", workers), 3600, SCRIPTS.parent)
    return run, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def row_of(name: str, run: Measurement, cpu: float) -> dict[str, Any]:
    counts = {"periods": run["periods"], "solved": run["periods_solved"]}
    return {
        "run": name,
        **counts,
        "wall, s": run.wall,
        "CPU, s": cpu,
        "ms a period": 1e3 * cpu / run["periods"],
        "MB": run.peak_mb,
    }


def step_in_a_day(net: Any, day: str, folder: Path) -> float:
    (folder / "net.pickle").write_bytes(pickle.dumps(net))
    root = RIVAL.root or SCRIPTS.parent
    arguments = [sys.executable, "-W", "ignore", "-c", _DAY, str(folder / "net.pickle"), day]
    return 1e3 * float(subprocess.check_output(arguments, cwd=root, env=os.environ | {"PYTHONPATH": str(root)}))


def setter(net: Any) -> Any:
    """Return a function that gives the net one period's powers, by SimBench's own package."""
    import simbench

    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)

    def set_period(period: int) -> None:
        for (table, column), rows in values.items():
            if rows.shape[1]:
                net[table][column] = rows.iloc[period]

    return set_period


def pandapower_step() -> float:
    """Return the milliseconds of `runopp`. It gets the same grid with fewer plants, which it can solve and control."""
    import pandapower

    net, times = _opf_net(), []
    for table in ("ext_grid", "storage"):  # runopp cannot read an empty cell here
        net[table]["controllable"] = False
    for _ in range(4):
        started = time.process_time()
        pandapower.runopp(net, init="pf", calculate_voltage_angles=False, numba=False)
        times.append(time.process_time() - started)
    return 1e3 * min(times)


def accuracy(net: Any, folder: Path, count: int) -> dict[str, Any]:
    """Compare random periods with a solve of each alone, and with pandapower's power flow."""
    import pandapower

    result, set_period = opfdist.load_result(folder), setter(net)
    first = (result.period["time"][0] - pd.Timestamp("2016-01-01", tz="Europe/Berlin")) // pd.Timedelta("15min")
    voltages = result.bus["vm_pu"].to_numpy().reshape(len(result.period), -1)
    cost_errors, voltage_errors, verdicts = [], [], 0
    for period in np.random.default_rng(0).choice(len(result.period), count, replace=False):
        set_period(first + period)
        pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
        vm, row = net.res_bus["vm_pu"], result.period.iloc[period]
        is_within = (vm <= net.bus["max_vm_pu"]).all() and (vm >= net.bus["min_vm_pu"]).all()
        verdicts += is_within == (row["status"] == "optimal")  # nothing in this net can be controlled
        voltage_errors.append(np.abs(voltages[period] - vm.to_numpy()).max())
        if row["status"] == "optimal":
            alone = opfdist.solve(net, regions=1)
            cost_errors.append(abs(row["objective"] / 0.25 - alone.objective) / max(abs(alone.objective), 1))
    return {
        "periods": count,
        "verdicts that runpp confirms": int(verdicts),
        "voltage against runpp, pu": f"{max(voltage_errors):.1e}",
        "cost against a single solve": f"{max(cost_errors):.1e}",
    }


def resumed_difference(days: str, unbroken: Path, folder: Path) -> float:
    """Kill a run after its first chunk, resume it, and return the largest difference in any table."""
    checkpoint = folder / "run.npz"
    arguments = command(days, folder / "resumed", "--workers", 1, "--checkpoint", checkpoint)
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(folder.glob("run.npz.chunks/chunk-*")):
            time.sleep(0.1)
        process.kill()
    subprocess.run([*arguments, "--resume", str(checkpoint)], capture_output=True, check=False)
    one, other = opfdist.load_result(unbroken), opfdist.load_result(folder / "resumed")
    assert other.message.startswith("Resumed"), other.message
    gaps = [0.0]
    for name in one.tables.keys() - {"history"}:
        pd.testing.assert_frame_equal(one.tables[name], other.tables[name], atol=1e-6)
        gaps += [
            (one.tables[name][column] - other.tables[name][column]).abs().max()
            for column in one.tables[name].select_dtypes(float)
        ]
    return float(np.nanmax(gaps))


def batteries(net: Any, days: str) -> list[dict[str, Any]]:
    rolling = {"storage": pd.DataFrame(BATTERIES), "horizon": 192, "apply": 96}
    rows = []
    for name, options in (("curtailment", {}), ("curtailment and batteries, rolling", rolling)):
        started = time.process_time()
        result = opfdist.solve(net, profile=f"simbench:{days}", workers=1, **CURTAILING, **options)
        cpu = time.process_time() - started
        figures = {
            "status": result.status,
            "rounds": result.iterations,
            "curtailed, MWh": result.extras["curtailment_mwh"],
        }
        rows.append({"run": name, **figures, "ms a period": 1e3 * cpu / result.extras["periods"]})
    return rows


def run(quick: bool) -> None:
    warnings.simplefilter("ignore")
    long, short = (FORTNIGHT, "2016-06-14..2016-06-17") if quick else (YEAR, TENTH)
    net = named_net(NET)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        runs = {"the whole": (long, "long", 1), "a part": (short, "short", 1), "the whole, 2 workers": (long, "two", 2)}
        rows = [row_of(title, *measured(days, folder / out, workers)) for title, (days, out, workers) in runs.items()]
        print_table("A long run, from the command's start to its exit", rows)
        print_table("With batteries", batteries(net, long))
        steps = {"within a day's profile": step_in_a_day(net, CALM_DAY, folder)}
        steps["pandapower's runopp"] = pandapower_step()
        print_table("Milliseconds a period otherwise", [steps])
        print_table("Accuracy", [accuracy(net, folder / "long", 10 if quick else 200)])
        days, unbroken = (long, "long") if quick else (short, "short")
        print_table("Killed and resumed", [{"largest difference": resumed_difference(days, folder / unbroken, folder)}])
