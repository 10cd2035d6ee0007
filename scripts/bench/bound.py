"""The lower bound's CPU time beside the AC solve's, and further starts on a case with several optima."""

import time
from collections.abc import Callable
from typing import Any

import opfdist
from bench.harness import measure_call, print_table
from opfdist.dimensions.options import Statement
from opfdist.dimensions.read import read_case
from opfdist.drivers.relaxation import relax

TARGET = 5  # the bound's time over the AC solve's
SEVERAL_OPTIMA, PUBLISHED_COST = "pglib_opf_case1888_rte__sad", 1.4139e6


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def side_by_side(name: str) -> dict[str, Any]:
    """Each builds its model and solves it, in this one process. Neither pays for reading the file or for imports."""
    opfdist.solve("case9", bound=True, workers=1)
    grid = opfdist.load(f"pglib_opf_{name}")
    solved, ac = _timed(lambda: opfdist.solve(grid, "interior-point", workers=1))
    relaxation, bound = _timed(lambda: relax(read_case(grid, Statement()), Statement()))
    gap = 100 * (1 - relaxation.bound / solved.objective)
    return {"case": name, f"{solved.method}, s": ac, "bound, s": bound, "ratio": bound / ac, "gap, %": gap}


def further_starts(case: str, method: str, count: int) -> dict[str, Any]:
    result, seconds = _timed(lambda: opfdist.solve(case, method, starts=count, workers=1))
    reached = ", ".join("none" if cost is None else f"{cost:,.0f}" for cost in result.extras["start_objectives"])
    return {"case": case, "method": method, "each start": reached, "rounds": result.iterations, "CPU, s": seconds}


def run(quick: bool) -> None:
    names = ["case30_ieee"] if quick else ["case2869_pegase", "case9241_pegase"]
    rows = [measure_call(side_by_side, name).figures for name in names]
    print_table("The lower bound", rows, f"CPU time in one process. The target is a ratio of at most {TARGET}.")
    starts = measure_call(further_starts, "case30" if quick else SEVERAL_OPTIMA, "interior-point", 3).figures
    print_table("Further starts", [starts], "" if quick else f"PGLib's cost is {PUBLISHED_COST:,.0f}.")
