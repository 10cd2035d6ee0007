"""Run the methods that need no coordinator on PGLib's cases, and print the outcome as Markdown.

.venv/bin/python scripts/pglib_peers.py                        # the typical ones up to 300 buses, in one process
.venv/bin/python scripts/pglib_peers.py --group api --buses 118 --regions 3

A run passes if it ends within 1e-3 of PGLib's cost, with a consensus violation under 1e-3 too. The rounds are the same
with and without --peer-to-peer, but for rounding errors.
"""

import argparse
import sys
from typing import Any

import pandas as pd
from bench.harness import print_table
from pglib import published

import opfdist

CLOSE = 1e-3


def run_case(case: str, buses: int, cost: float, method: str, options: argparse.Namespace) -> dict[str, Any]:
    regions = min(options.regions, max(buses // 3, 2))
    result = opfdist.solve(case, method, regions=regions, workers=1, max_iter=options.max_iter)
    error = abs(result.objective / cost - 1)
    row = {"case": case.removeprefix("pglib_opf_"), "method": method, "status": result.status}
    row |= {"rounds": result.iterations, "cost error": error, "consensus": result.consensus}
    row["passed"] = error <= CLOSE and result.consensus <= CLOSE
    print(*row.values(), file=sys.stderr, flush=True)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--methods", nargs="+", default=["atc", "app", "dsqp"])
    parser.add_argument("--group", choices=["typical", "api", "sad"], default="typical")
    parser.add_argument("--buses", type=int, default=300, help="the largest case")
    parser.add_argument("--regions", type=int, default=4, help="fewer where a region would have under three buses")
    parser.add_argument("--max-iter", type=int, default=1500)
    options = parser.parse_args()
    group = {
        case: facts for case, facts in published().items() if (case.partition("__")[2] or "typical") == options.group
    }
    cases = [(case, buses, cost) for case, (buses, cost) in group.items() if buses <= options.buses]
    runs = pd.DataFrame([run_case(*case, method, options) for method in options.methods for case in cases])
    summary = [
        {
            "method": method,
            "passed": f"{own.passed.sum()} of {len(own)}",
            "optimal": int((own.status == "optimal").sum()),
        }
        | {"median rounds": float(own.rounds.median()), "most rounds": int(own.rounds.max())}
        for method, own in runs.groupby("method", sort=False)
    ]
    title = f"PGLib's {options.group} cases up to {options.buses} buses"
    print_table(title, summary, f"At most {options.max_iter} rounds.")
    if len(others := runs[~runs.passed | (runs.status != "optimal")]):
        print_table("The runs that did not pass, or did not end optimal", others.to_dict("records"), "")


if __name__ == "__main__":
    main()
