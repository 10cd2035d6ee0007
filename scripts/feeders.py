"""Solve seeded rated feeders from 0.4 to 110 kV, written on 100 MVA, and print the outcome as Markdown.

.venv/bin/python scripts/feeders.py

A run passes if it ends optimal within 30 rounds, and within 1e-5 of the cost that `central` finds. The tests, and the
choice of the defaults, use seeds below 2,000.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
from bench.harness import print_table

import opfdist

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.core.feeders import random_feeder

ERROR, ROUNDS = 1e-5, 30


def run_seed(seed: int) -> list[dict[str, Any]]:
    grid, rows = random_feeder(seed), []
    central = opfdist.solve(grid, "central")
    for method in ("aladin", "interior-point") if central.status == "optimal" else ():
        result = opfdist.solve(grid, method, regions=2 + seed % 4, workers=1)
        error = abs(result.objective / central.objective - 1)
        passed = result.status == "optimal" and error <= ERROR and result.iterations <= ROUNDS
        row = {"seed": seed, "kV": grid.bus.base_kv.iloc[0], "method": method, "status": result.status}
        row |= {"rounds": result.iterations, "trips": result.round_trips, "error": error}
        rows.append(row | {"only ALADIN": bool((result.history.phase == "aladin").all()), "passed": passed})
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=2000, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--jobs", type=int, help="seeds at a time; by default, one for each core")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        seeds = range(options.first, options.first + options.count)
        runs = pd.DataFrame([row for rows in pool.map(run_seed, seeds) for row in rows])
    summary = [
        {
            "method": method,
            "solved by central": f"{len(own)} of {options.count}",
            "passed": int(own.passed.sum()),
            "median rounds": float(own.rounds.median()),
            "most rounds": int(own.rounds.max()),
            "median trips": float(own.trips.median()),
            "runs with no interior-point round": f"{own['only ALADIN'].mean():.0%}",
            "worst cost error": f"{own.error.max():.0e}",
        }
        for method, own in runs.groupby("method")
    ]
    print_table("Feeders", summary)
    if not runs.passed.all():
        print_table("Failures", runs[~runs.passed].drop(columns="passed").to_dict("records"))
    return int(not runs.passed.all())


if __name__ == "__main__":
    sys.exit(main())
