"""Outages and scenarios as agents: against central Ipopt, and their growth."""

from typing import Any

from bench.harness import Measurement, measure_call, print_table

SOFT = {"shed_cost": 1000, "overload_cost": 500, "voltage_cost": 1000}


def solve_outages(case: str, method: str, count: int, **options: Any) -> Any:
    """Take `count` branches whose loss splits nothing, evenly from the case's table, without screening."""
    import networkx
    import pandas as pd

    import opfdist

    grid = opfdist.load(case)
    branch = grid.branch[grid.branch["in_service"]]
    ends = list(zip(branch["from_bus"], branch["to_bus"], strict=True))
    bridges = set(map(frozenset, networkx.bridges(networkx.MultiGraph(ends))))
    meshed = branch.index[[frozenset(pair) not in bridges for pair in ends]]
    chosen = meshed[:: len(meshed) // count][:count]
    outages = pd.DataFrame({"outage": [f"branch {number}" for number in chosen], "element": "branch", "id": chosen})
    return opfdist.solve(grid, method, outages=outages, no_screening=True, **SOFT, **options)


def solve_scenarios(case: str, method: str, count: int, **options: Any) -> Any:
    import numpy as np
    import pandas as pd

    import opfdist

    table = pd.DataFrame({"scenario": range(count), "probability": 1 / count, "load": np.linspace(0.92, 1.02, count)})
    return opfdist.solve(case, method, scenarios=table, shed_cost=1000, **options)


def _round_ms(run: Measurement) -> float:
    return 1000 * run.seconds("solve") / (run["iterations"] or 1)


def _row(kind: str, count: int, method: str, run: Measurement) -> dict[str, Any]:
    figures = {"status": run.status, "rounds": run["iterations"], "cost": f"{run['objective']:.2f}"}
    times = {"ms a round": _round_ms(run), "in all, s": run.seconds("total"), "MB": run.peak_mb}
    return {kind: count, "method": method} | figures | times


def run(quick: bool) -> None:
    case, counts, most = ("case30", (2, 4), 20) if quick else ("case_ACTIVSg500", (16, 32), 160)
    rows, ours = [], {}
    for count in counts:
        central = measure_call(solve_outages, case, "central", count)
        ours[count] = measure_call(solve_outages, case, "interior-point", count, workers=2)
        uncut = measure_call(solve_uncut, case, count)
        for method, own in (("central", central), ("interior-point, uncut", uncut), ("interior-point", ours[count])):
            speed = {"times as fast as central": central.seconds("total") / own.seconds("total")}
            rows.append(_row("outages", count, method, own) | speed)
    ours[most] = measure_call(solve_outages, case, "interior-point", most, workers=2)
    print_table(f"{case} with outages", [*rows, _row("outages", most, "interior-point", ours[most])])
    plans = {
        count: measure_call(solve_scenarios, case, "interior-point", count, workers=2)
        for count in ((2, 20) if quick else (10, 100))
    }
    print_table(
        f"{case} with scenarios", [_row("scenarios", count, "interior-point", own) for count, own in plans.items()]
    )
    pairs = {"outages": (ours[counts[0]], ours[most]), "scenarios": tuple(plans.values())}
    growth = [
        {
            "ten times the": kind,
            "time a round": _round_ms(large) / _round_ms(small),
            "memory": large.peak_mb / small.peak_mb,
        }
        for kind, (small, large) in pairs.items()
    ]
    print_table("Growth", growth)


def solve_uncut(case: str, count: int) -> Any:
    """The control: our own solver with all cells in one agent, on one core."""
    from unittest.mock import patch

    from opfdist.dimensions.outages.dimension import Outages

    expand = Outages.expand

    def as_one_agent(outages: Outages, cell: Any) -> list[Any]:
        from dataclasses import replace

        return [replace(own, group=()) for own in expand(outages, cell)]

    with patch.object(Outages, "expand", as_one_agent):
        return solve_outages(case, "interior-point", count, workers=1)
