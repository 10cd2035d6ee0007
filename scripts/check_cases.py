"""Check every standard case. It takes minutes, so it is not part of the tests.

.venv/bin/python scripts/check_cases.py [load] [pglib] [costs] [pandapower] [published]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

import opfdist
from opfdist.errors import InputError
from opfdist.formats.load import load
from opfdist.formats.names import list_cases
from opfdist.formats.pandapower.reader import named_net
from opfdist.grid.summary import summarise

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))
from tests.pandapower import nets, published  # noqa: E402

REFERENCE = pd.read_csv(ROOT / "tests/data/matpower_cases.csv", index_col="case")
COST_TOLERANCE = 1e-5
VOLTAGE_TOLERANCE = 1e-6
METHODS = ("central", "aladin")


def load_all(files: dict[str, Path]) -> tuple[pd.DataFrame, list[str]]:
    """Load the cases, print how the CPU time grows with their size, and return their summaries and the failures."""
    rows, failures = {}, []
    for name, path in files.items():
        start = time.process_time()
        try:
            grid = load(name)
        except InputError as error:
            failures.append(str(error))
            continue
        rows[name] = {"seconds": time.process_time() - start, "mb": path.stat().st_size / 1e6} | summarise(grid)
    loaded = pd.DataFrame.from_dict(rows, orient="index")
    large = loaded[loaded["mb"] > 1].sort_values("mb")
    print(large[["buses", "mb", "seconds"]].assign(s_per_mb=large["seconds"] / large["mb"]).round(3).to_string())
    exponent = np.polyfit(np.log(large["mb"]), np.log(large["seconds"]), 1)[0]
    print(f"{len(loaded)} of {len(files)} cases load. Above 1 MB, time grows as size^{exponent:.2f}.")
    return loaded, failures


def check_load() -> list[str]:
    """Compare the bus count and load of MATPOWER's cases with MATPOWER's own figures."""
    loaded, failures = load_all(list_cases()["MATPOWER"])
    loaded = loaded.reindex(REFERENCE.index)
    right = (loaded["buses"] == REFERENCE["buses"]) & np.isclose(loaded["load_mw"], REFERENCE["load_mw"], 1e-9, 0)
    print(f"{right.sum()} of {len(right)} have the right bus count and load.")
    return failures + [f"{name}: wrong bus count or load" for name in right.index[~right]]


def check_pglib() -> list[str]:
    """Load every PGLib case."""
    files = list_cases()["PGLib"]
    return load_all(files)[1] if files else ["PGLib is not installed"]


def check_costs() -> list[str]:
    """Solve centrally each case that has a reference cost. A cheaper feasible point passes."""
    failures, count = [], 0
    for model in ("ac", "dc"):
        for name, expected in REFERENCE[f"{model}_cost"].dropna().items():
            result = opfdist.solve(load(name), method="central", model=model)
            excess = (result.objective - expected) / abs(expected)
            line = f"{name} {model}: {result.status}, {result.objective:.9g} against {expected:.9g} ({excess:+.1e})"
            print(line, flush=True)
            count += 1
            if result.status != "optimal" or not excess <= COST_TOLERANCE:
                failures.append(line)
    print(f"{count - len(failures)} of {count} costs are matched or bettered.")
    return failures


def check_pandapower() -> list[str]:
    """Compare with runopp and rundcopp on the tests' nets, and with runpp at our set-points."""
    rows = []
    for build in nets.EVERY:
        for model, theirs, ours in (("ac", pp.runopp, opfdist.runopp), ("dc", pp.rundcopp, opfdist.rundcopp)):
            reference = build()
            if build in nets.COMPARABLE:
                theirs(reference, numba=False, **nets.TIGHT)
            for method in METHODS:
                net = build()
                ours(net, method=method)
                cost = abs(net.res_cost / reference.res_cost - 1) if build in nets.COMPARABLE else np.nan
                voltage = nets.voltage_gap(net, nets.power_flow_at_set_points(net)) if model == "ac" else np.nan
                rows.append({"net": build.__name__, "model": model, "method": method, "cost": cost, "voltage": voltage})
    gaps = pd.DataFrame(rows)
    print(f"The largest gaps, in cost on {len(nets.COMPARABLE)} nets and in voltage on {len(nets.EVERY)}:")
    print(gaps.groupby(["model", "method"])[["cost", "voltage"]].max().to_string(float_format="{:.1e}".format))
    wrong = gaps[(gaps["cost"] > COST_TOLERANCE) | (gaps["voltage"] > VOLTAGE_TOLERANCE)]
    return [str(row) for row in wrong.to_dict("records")]


def check_published() -> list[str]:
    """Solve two distribution nets, and the nets on which runopp fails once their diagnosed limits are widened."""
    ready = {name: published.with_controllable_sgens(name) for name in published.DISTRIBUTION}
    for name in published.INFEASIBLE:
        ready[name] = net = named_net(f"pandapower:{name}")
        result = opfdist.solve(net)
        print(f"{name}: {result.status}. {result.message}")
        if "relaxed" in result.tables:
            print(result.relaxed.groupby(["element", "quantity", "unit"])["excess"].agg(["size", "max"]).to_string())
            published.widen(net, result.relaxed)
    failures = []
    for name, net in ready.items():
        for method in METHODS:
            try:
                result = opfdist.runopp(net, method=method)
            except pp.OPFNotConverged as error:
                failures.append(f"{name} {method}: {error}")
                continue
            gap = nets.voltage_gap(net, nets.power_flow_at_set_points(net))
            print(f"{name} {method}: {result.iterations} rounds, cost {net.res_cost:.9g}, {gap:.1e} pu from runpp")
            if not gap <= VOLTAGE_TOLERANCE:
                failures.append(f"{name} {method}: runpp gives other voltages")
    return failures


def main() -> int:
    warnings.filterwarnings("ignore", module="pandapower")
    checks = {
        "load": check_load,
        "pglib": check_pglib,
        "costs": check_costs,
        "pandapower": check_pandapower,
        "published": check_published,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", help=f"any of {', '.join(checks)}; all by default")
    chosen = parser.parse_args().checks or list(checks)
    if unknown := set(chosen) - checks.keys():
        parser.error(f"there is no check {', '.join(unknown)}")
    failures = [failure for name in chosen for failure in checks[name]()]
    for failure in failures:
        print(f"FAILED {failure}", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
