"""Multi-stage OPF: growth with the periods, the ways of decomposing, ADMM's costs, and warm starts."""

from pathlib import Path
from typing import Any

from bench.harness import Measurement, measure_call, print_table

GRIDS = Path(__file__).resolve().parents[2] / "grids"
PEGASE = "pglib_opf_case1354_pegase"
RAMP = "8%"
LARGE_RAMP = "10%"
# case118 over grids/day.csv, from a separate central Ipopt model.
REFERENCE = [({}, 2521235.67), ({"ramp": RAMP}, 2521351.13), ({"ramp": RAMP, "ramp_penalty": 0.1}, 2526948.74)]


def solve_days(case: str, method: str, periods: int, **options: Any) -> dict[str, Any]:
    """Solve hourly periods of the example day, repeated. This runs in the measured process."""
    import numpy as np
    import pandas as pd

    import opfdist

    load = np.resize(pd.read_csv(GRIDS / "day.csv")["load"], periods)
    profile = pd.DataFrame({"time": pd.date_range("2026-01-12", periods=periods, freq="h"), "load": load})
    result = opfdist.solve(case, method, profile=profile, **options)
    later = result.step["iterations"][1:].mean() if "horizon" in options else None
    return result.to_dict() | {"later_rounds": later}


def _measure(case: str, method: str, periods: int, **options: Any) -> Measurement:
    return measure_call(solve_days, case, method, periods, **{"workers": 1} | options)


def _round_seconds(run: Measurement) -> float:
    return run.seconds("solve") / (run["iterations"] or 1)


def _figures(run: Measurement) -> dict[str, Any]:
    return {
        "status": run.status,
        "rounds": run["iterations"],
        "cost": f"{run['objective']:.2f}",
        "ms a round": 1000 * _round_seconds(run),
        "solve s": run.seconds("solve"),
        "total s": run.seconds("total"),
        "peak MB": run.peak_mb,
    }


def _sizes(quick: bool) -> None:
    short, long = (4, 40) if quick else (24, 240)
    problems = [("case118", short), ("case118", long), *([] if quick else [(PEGASE, 24)])]
    runs, rows = {}, []
    for case, periods in problems:
        for method, workers in (("central", 1), ("interior-point", 2)):
            run = runs[case, periods, method] = _measure(case, method, periods, ramp=LARGE_RAMP, workers=workers)
            speedup = runs[case, periods, "central"].seconds("solve") / run.seconds("solve")
            setting = {"case": case, "periods": periods, "method": method, "workers": workers}
            rows.append(setting | _figures(run) | {"central / solve": speedup})
    print_table(f"Multi-stage OPF with ramps of {LARGE_RAMP}", rows)
    growth = []
    for method in ("central", "interior-point"):
        small, large = (runs["case118", periods, method] for periods in (short, long))
        times, memory = _round_seconds(large) / _round_seconds(small), large.peak_mb / small.peak_mb
        growth.append({"method": method, "time a round": times, "peak memory": memory})
    print_table(f"case118: {long} periods against {short}, as a factor", growth)


def _decompositions(quick: bool) -> None:
    rows = []
    for way in ("time", "both", "regions"):
        run = _measure("case118", "interior-point", 4 if quick else 24, ramp=RAMP, decompose=way)
        shape = {name.replace("_", " "): run[name] for name in ("regions", "time_blocks", "coupling_rows")}
        rows.append({"decompose": way} | shape | _figures(run))
    print_table("case118 by each decomposition: interior-point in one process", rows)


def _admm() -> None:
    rows = []
    for options, cost in REFERENCE:
        run = _measure("case118", "admm", 24, workers=2, **options)
        given = ", ".join(f"{name}={value}" for name, value in options.items()) or "none"
        rows.append({"ramps": given} | _figures(run) | {"cost error": f"{abs(run['objective'] / cost - 1):.0e}"})
    print_table("case118 over the example day by ADMM, against the reference costs", rows)


def _warm_starts(quick: bool) -> None:
    settings: list[tuple[str, str, dict[str, Any]]] = [("case30", "interior-point", {})]
    if not quick:
        settings += [
            ("case30", "interior-point", {"storage": GRIDS / "storage.csv"}),
            ("case30", "aladin", {}),
            ("case30", "admm", {}),
            ("case118", "interior-point", {}),
        ]
    rows = []
    for case, method, options in settings:
        warm, cold = (
            _measure(case, method, 16 if quick else 24, ramp=RAMP, horizon=12, cold_start=flag, **options)
            for flag in (False, True)
        )
        rounds = {"cold": cold["later_rounds"], "warm": warm["later_rounds"]}
        setting = {"case": case, "method": method, "storage": bool(options), "status": warm.status}
        rows.append(setting | rounds | {"warm / cold": rounds["warm"] / rounds["cold"]})
    print_table("Mean rounds of a receding-horizon step after the first, with a horizon of 12", rows)


def run(quick: bool) -> None:
    _sizes(quick)
    _decompositions(quick)
    if not quick:
        _admm()
    _warm_starts(quick)
