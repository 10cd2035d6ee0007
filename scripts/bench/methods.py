"""All methods side by side, and rounds against those published for PowerModelsADA."""

import time
from typing import Any

import opfdist
from bench.harness import measure_call, print_table
from opfdist.methods.registry import METHODS

CASES = [("case30", "ac", 3), ("case118", "ac", 4), ("case118", "dc", 4), ("case300", "ac", 4)]
TIME_LIMIT = 20  # seconds a run

# PGLib's cost, and the rounds of tuned ADMM, ATC and APP in polar form on the "Comparison Results" page of
# PowerModelsADA v0.1.1.
RACERS = ("admm", "atc", "app")
PUBLISHED = {
    "case24_ieee_rts": (6.3352e4, 97, 67, 207),
    "case39_epri": (1.3842e5, 89, 1261, 873),
    "case73_ieee_rts": (1.8976e5, 61, 58, 83),
    "case179_goc": (7.5427e5, 66, 81, 166),
    "case588_sdet": (3.1314e5, 871, 1971, 1283),
}


def run(quick: bool) -> None:
    for case, model, regions in [("case9", "dc", 2)] if quick else CASES:
        print_table(
            f"The methods on {case}, {model.upper()}, {regions} regions",
            measure_call(compare_methods, case, model, regions)["rows"],
            "One process, default tolerances. The seconds are the rounds', and the CPU time is the whole solve's.",
        )
    print_table(
        "Rounds against PowerModelsADA",
        [race(case, method) for method in RACERS for case in list(PUBLISHED)[: 1 if quick else None]],
        "Regions are the cases' areas. A run is close from the first round with an ℓ2 consensus under 0.01 and a cost "
        "within 1% of PGLib's.",
    )


def compare_methods(case: str, model: str, regions: int) -> dict[str, Any]:
    grid, rows = opfdist.load(case), []
    options = {"model": model, "regions": regions, "workers": 1, "time_limit": TIME_LIMIT}
    cost = opfdist.solve(grid, "central", **options).objective
    variants = [(method, method, {}) for method in METHODS if model == "dc" or "decomposition" not in method]
    variants.insert(2, ("admm --plain", "admm", {"plain": True}))
    for label, method, extra in variants:
        opfdist.solve(grid, method, max_iter=1, **options, **extra)  # so that no method pays for its imports
        started = time.process_time()
        result = opfdist.solve(grid, method, **options, **extra)
        seconds = time.process_time() - started
        last = result.history.iloc[-1]
        rows.append(
            {
                "method": f"`{label}`",
                "status": result.status,
                "rounds": result.iterations,
                "round trips": int(last["round_trips"]),
                "seconds": result.seconds["solve"],
                "CPU s": seconds,
                "floats to agents": int(last["floats_to_agents"]),
                "floats from agents": int(last["floats_from_agents"]),
                "cost error": f"{abs(result.objective / cost - 1):.0e}",
            }
        )
    return {"rows": rows}


def race(case: str, method: str) -> dict[str, Any]:
    cost, *published = PUBLISHED[case]
    result = opfdist.solve(f"pglib_opf_{case}", method, partition="area", workers=1, time_limit=3 * TIME_LIMIT)
    history = result.history
    close = history["iteration"][(history["consensus_l2"] < 0.01) & ((history["objective"] / cost - 1).abs() < 0.01)]
    return {
        "method": method,
        "case": case,
        "areas": result.regions,
        "rounds until close": int(close.iloc[0]) if len(close) else None,
        "PowerModelsADA, tuned": published[RACERS.index(method)],
        "rounds in all": result.iterations,
        "status": result.status,
    }
