"""Our own partitioner beside METIS: the cut, and the whole solve that follows it."""

import sys
import time
from typing import Any

import opfdist
from bench.harness import measure_call, print_table

REPEATS = 3


def solve(case: str, method: str, has_metis: bool) -> dict[str, Any]:
    """Read, cut, build and solve in this one process, so that its CPU time is the whole work."""
    if not has_metis:
        sys.modules["pymetis"] = None
    result = opfdist.solve(case, method, workers=1)
    return {
        "status": result.status,
        "ties": len(result.ties),
        "rounds": result.iterations,
        "CPU, s": time.process_time(),
    }


def run(quick: bool) -> None:
    case, rows = "pglib_opf_case118_ieee" if quick else "pglib_opf_case9241_pegase", []
    for method in ("aladin", "interior-point"):
        turns = [
            [measure_call(solve, case, method, has) for has in (True, False)] for _ in range(1 if quick else REPEATS)
        ]
        metis, own = (min(runs, key=lambda measured: measured["CPU, s"]) for runs in zip(*turns, strict=True))
        for name, best in (("METIS", metis), ("our own", own)):
            rows.append({"method": method, "cut by": name, **best.figures, "ratio": best["CPU, s"] / metis["CPU, s"]})
    print_table(f"Partitioners on {case}", rows, "CPU time from the start of one process; the best of runs in turns.")
