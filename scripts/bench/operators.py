"""SimBench's grids of several levels, with an agent for each operator, beside central Ipopt. It takes half an hour."""

import time
from typing import Any

from bench.harness import measure_call, print_table

CONTROLS = {"partition": "operator", "control": "taps", "curtailment_cost": 80}
SOFT = {"voltage_cost": 1000, "overload_cost": 1000}
DAY = {"profile": "simbench:2016-06-21"}
RUNS = {"1-HVMV-urban-all-0-no_sw": CONTROLS | DAY, "1-EHVHVMVLV-mixed-all-0-no_sw": CONTROLS | SOFT}
QUICK_RUNS = {"1-MVLV-rural-1.108-0-no_sw": CONTROLS | DAY | {"step": "6h"}}
METHODS = ("central", "interior-point")


def solve_simbench(code: str, method: str, **options: Any) -> dict[str, Any]:
    """All agents share this process, so its CPU time is the whole work. Building the net is left out."""
    import simbench

    import opfdist

    net = simbench.get_simbench_net(code)
    started = time.process_time()
    result = opfdist.solve(net, method, **options, **({} if method == "central" else {"workers": 1}))
    return result.to_dict() | {"cpu": time.process_time() - started, "operators": len(result.settlement)}


def run(quick: bool) -> None:
    rows = []
    for code, options in (QUICK_RUNS if quick else RUNS).items():
        found = {method: measure_call(solve_simbench, code, method, timeout=3600, **options) for method in METHODS}
        rows += [
            {
                "grid": code,
                "operators": own["operators"],
                "method": method,
                "status": own.status,
                "cost error": f"{abs(own['objective'] / found['central']['objective'] - 1):.0e}",
                "rounds": own["iterations"],
                "CPU s": own["cpu"],
                "peak MB": own.peak_mb,
            }
            for method, own in found.items()
        ]
    print_table("SimBench's levels, in one process", rows)
