"""Distributed methods against central solvers on large PGLib grids; growth with size; start-up times."""

import statistics
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import Any

from bench import baselines
from bench.harness import Measurement, fastest, measure_call, measure_cli, print_table

LARGE = ("case2869_pegase", "case9241_pegase", "case10000_goc", "case13659_pegase")
TWO_CORES = ("case9241_pegase", "case13659_pegase")
GROWTH = ("case1354_pegase", "case2869_pegase", "case9241_pegase", "case13659_pegase")
TURNS = 4  # each runs every solver once, since a shared host's speed drifts
# The method, the workers and the regions, where 0 is the default.
CONTROL, CUT, HALVED = ("interior-point", 1, 1), ("interior-point", 2, 0), ("interior-point", 2, 2)
KINDS = (CONTROL, CUT, HALVED)
BASELINE_NOTE = (
    "The baseline is central Ipopt with MUMPS: its solve alone, less all time spent on functions and derivatives. "
    "Compiled derivatives could not be faster than that. PGLib reports that MA27 is 2 to 6 times as fast as MUMPS."
)


class Runs:
    """Keeps every measurement. Other work on a shared host can only add time, so the tables show the quickest."""

    def __init__(self, timeout: float = 120) -> None:
        self._timeout = timeout
        self._done: dict[tuple[Any, ...], list[Measurement]] = {}

    def central(self, case: str) -> Measurement:
        return self._best(case, "central")

    def command(self, case: str, method: str = "interior-point", workers: int = 2, regions: int = 0) -> Measurement:
        return self._best(case, method, workers, regions)

    def _best(self, *key: Any) -> Measurement:
        if key not in self._done:
            self.measure(*key)
        return min(self._done[key], key=lambda run: (run.problem is not None, run.seconds("solve")))

    def measure(self, *key: Any) -> None:
        self._done.setdefault(key, []).append(self.afresh(*key))

    def afresh(self, case: str, method: str, workers: int = 1, regions: int = 0) -> Measurement:
        if method == "central":
            return measure_call(baselines.ipopt, f"pglib_opf_{case}", timeout=self._timeout)
        flags = ["--method", method, "--workers", workers, "--json", *(["--regions", regions] if regions else [])]
        return measure_cli("solve", f"pglib_opf_{case}", *flags, timeout=self._timeout)

    def times(self, *key: Any) -> list[float]:
        return [run.seconds("solve") for run in self._done[key]]


def run(quick: bool) -> None:
    runs = Runs()
    large, growth = (["case30_ieee"], ["case14_ieee", "case30_ieee"]) if quick else (LARGE, GROWTH)
    twins: dict[str, list[float]] = {case: [] for case in (large if quick else TWO_CORES)}
    for _, case in product(range(1 if quick else TURNS), large):
        for kind in (("central",), *KINDS):
            runs.measure(case, *kind)
        if case in twins:
            with ThreadPoolExecutor(2) as pool:
                both = pool.map(lambda name: runs.afresh(name, *CONTROL).seconds("solve"), [case] * 2)
            twins[case].append(max(both) / 2)
    print_table("Central Ipopt with MUMPS", [baseline_row(runs, case) for case in large], BASELINE_NOTE)
    print_table("Our methods", [method_row(runs, case, *kind) for case in large for kind in KINDS])
    print_table("Growth of interior-point on 2 workers", [_growth_row(runs, case) for case in growth])
    pairs = [row for case, times in twins.items() for row in _speed_ups(runs, case, times)]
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


def method_row(runs: Runs, case: str, method: str, workers: int = 2, regions: int = 0) -> dict[str, Any]:
    solved, central = runs.command(case, method, workers, regions), runs.central(case)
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


def _speed_ups(runs: Runs, case: str, twins: list[float]) -> list[dict[str, Any]]:
    """Two controls at once show what the machine's second core can give."""
    rows, alone = [], runs.times(case, *CONTROL)
    others = {"default regions": runs.times(case, *CUT), "2 regions": runs.times(case, *HALVED)}
    for name, times in (others | {"two controls at once": twins}).items():
        ratios = [one / two for one, two in zip(alone, times, strict=True)]
        spread = {"median of the turns": statistics.median(ratios), "range": f"{min(ratios):.2f} to {max(ratios):.2f}"}
        rows.append({"case": case, "run": name, "speed-up of the quickest": min(alone) / min(times)} | spread)
    return rows


def _start_row(line: str, repeats: int) -> dict[str, Any]:
    best = fastest(lambda: measure_cli(*line.split()), repeats)
    return {"command": f"`opfdist {line}`", "status": best.status, f"s, best of {repeats}": best.wall}
