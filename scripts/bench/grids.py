"""Distributed methods against central solvers on large PGLib grids; growth with size; start-up times."""

import statistics
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from bench import baselines
from bench.harness import Measurement, fastest, measure_call, measure_cli, print_table

LARGE = ("case2869_pegase", "case9241_pegase", "case10000_goc", "case13659_pegase")
TWO_CORES = ("case9241_pegase", "case13659_pegase")
GROWTH = ("case1354_pegase", "case2869_pegase", "case9241_pegase", "case13659_pegase")
PAIRS = 5  # of runs with one region on one core, and with two workers
BASELINE_NOTE = (
    "The baseline is central Ipopt with MUMPS: its solve alone, less all time spent on functions and derivatives. "
    "Compiled derivatives could not be faster than that. PGLib reports that MA27 is 2 to 6 times as fast as MUMPS."
)


class Runs:
    """Measures each combination once, however many tables show it."""

    def __init__(self, timeout: float = 120) -> None:
        self._timeout = timeout
        self._done: dict[tuple[Any, ...], Measurement] = {}

    def central(self, case: str) -> Measurement:
        if (case,) not in self._done:
            self._done[case,] = measure_call(baselines.ipopt, f"pglib_opf_{case}", timeout=self._timeout)
        return self._done[case,]

    def command(self, case: str, method: str = "interior-point", workers: int = 2) -> Measurement:
        if (key := (case, method, workers)) not in self._done:
            self._done[key] = self.afresh(*key)
        return self._done[key]

    def afresh(self, case: str, method: str, workers: int, regions: int | None = None) -> Measurement:
        """One worker is the control: one region, so no cut."""
        regions = 1 if workers == 1 else regions
        flags = ["--method", method, "--workers", workers, "--json", *(["--regions", regions] if regions else [])]
        return measure_cli("solve", f"pglib_opf_{case}", *flags, timeout=self._timeout)


def run(quick: bool) -> None:
    runs = Runs()
    large, growth = (["case30_ieee"], ["case14_ieee", "case30_ieee"]) if quick else (LARGE, GROWTH)
    print_table("Central Ipopt with MUMPS", [baseline_row(runs, case) for case in large], BASELINE_NOTE)
    kinds = (("interior-point", 1), ("interior-point", 2), ("aladin", 2))
    print_table("Our methods", [method_row(runs, case, *kind) for case in large for kind in kinds])
    print_table("Growth of interior-point on 2 workers", [_growth_row(runs, case) for case in growth])
    pairs = [row for case in (large if quick else TWO_CORES) for row in _speed_up(runs, case, 1 if quick else PAIRS)]
    print_table("interior-point: two workers against one region on one core", pairs)
    print_table("Start-up", [_start_row(line, 1 if quick else 5) for line in ("solve case118", "--help")])


def baseline_row(runs: Runs, case: str) -> dict[str, Any]:
    central = runs.central(case)
    return {
        "case": case,
        "Ipopt": central.status,
        "iterations": central["iterations"],
        "cost": f"{central['objective']:.8g}",
        "solve, s": central["inside"],
        "baseline, s": central["bare"],
        "MB": central.peak_mb,
    }


def method_row(runs: Runs, case: str, method: str, workers: int = 2) -> dict[str, Any]:
    solved, central = runs.command(case, method, workers), runs.central(case)
    return {
        "case": case,
        "method": method,
        "status": solved.status,
        "regions": solved["regions"],
        "workers": workers,
        "rounds": solved["iterations"],
        "round trips": solved["round_trips"],
        "all rounds, s": solved.seconds("solve"),
        "of the baseline": solved.seconds("solve") / central["bare"],
        "of Ipopt's solve": solved.seconds("solve") / central["inside"],
        "cost": f"{solved['objective']:.8g}",
        "cost gap": f"{_cost_gap(solved, central):.1e}",
        "start to exit, s": solved.wall,
        "MB": solved.peak_mb,
    }


def _cost_gap(solved: Measurement, central: Measurement) -> float:
    return abs(solved["objective"] / central["objective"] - 1)


def _round_ms(solved: Measurement) -> float:
    return 1e3 * solved.seconds("solve") / (solved["iterations"] or float("nan"))


def _growth_row(runs: Runs, case: str) -> dict[str, Any]:
    solved = runs.command(case)
    stages = {f"{stage}, s": solved.seconds(stage) for stage in ("read", "build")}
    return {"case": case, "status": solved.status, **stages, "a round, ms": _round_ms(solved), "MB": solved.peak_mb}


def _speed_up(runs: Runs, case: str, count: int) -> list[dict[str, Any]]:
    """The runs take turns, since a shared host's speed drifts. Two controls at once show what a second core gives."""
    ratios: dict[str, list[float]] = {"default regions": [], "2 regions": [], "two controls at once": []}
    rounds = {}
    for _ in range(count):
        alone = runs.afresh(case, "interior-point", 1)
        cut = [runs.afresh(case, "interior-point", 2, regions) for regions in (None, 2)]
        with ThreadPoolExecutor(2) as pool:
            twins = list(pool.map(lambda _: runs.afresh(case, "interior-point", 1), range(2)))
        for (name, own), found in zip(ratios.items(), ([cut[0]], [cut[1]], twins), strict=True):
            own.append(sum(alone.seconds("solve") / run.seconds("solve") for run in found))
            rounds[name] = found[0]["iterations"]
    return [
        {"case": case, "run": name, "rounds": rounds[name], "the rounds' speed-up, median": statistics.median(own)}
        | {"range": f"{min(own):.2f} to {max(own):.2f}"}
        for name, own in ratios.items()
    ]


def _start_row(line: str, repeats: int) -> dict[str, Any]:
    best = fastest(lambda: measure_cli(*line.split()), repeats)
    return {"command": f"`opfdist {line}`", "status": best.status, f"s, best of {repeats}": best.wall}
