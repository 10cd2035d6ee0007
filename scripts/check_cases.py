"""Check every standard case. It takes minutes, so it is not part of the tests.

.venv/bin/python scripts/check_cases.py [load] [pglib] [costs]
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import opfdist
from opfdist.errors import InputError
from opfdist.grid.load import load
from opfdist.grid.names import list_cases
from opfdist.grid.summary import summarise

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "tests/data/matpower_cases.csv", index_col="case")
COST_TOLERANCE = 1e-5


def load_all(files: dict[str, Path]) -> tuple[pd.DataFrame, list[str]]:
    """Load the cases, print how the time grows with their size, and return their summaries and the failures."""
    rows, failures = {}, []
    for name, path in files.items():
        start = time.perf_counter()
        try:
            grid = load(name)
        except InputError as error:
            failures.append(str(error))
            continue
        rows[name] = {"seconds": time.perf_counter() - start, "mb": path.stat().st_size / 1e6} | summarise(grid)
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


def main() -> int:
    checks = {"load": check_load, "pglib": check_pglib, "costs": check_costs}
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
