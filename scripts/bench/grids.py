"""Distributed methods against central Ipopt on large PGLib grids; growth with size; start-up times."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bench import baselines
from bench.harness import Measurement, fastest, measure_call, measure_cli, print_table

LARGE = ("case2869_pegase", "case9241_pegase", "case10000_goc", "case13659_pegase")
WHOLE_COMMAND = "case9241_pegase"
GROWTH = ("case1354_pegase", "case2869_pegase", "case9241_pegase", "case13659_pegase")
PAIRS = 9  # of runs on one and on two workers
BASELINE_NOTE = (
    "The baseline is central Ipopt with MUMPS: its solve alone, less all time spent on functions and derivatives. "
    "Compiled derivatives could not be faster than that."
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

    def afresh(self, case: str, method: str, workers: int) -> Measurement:
        flags = ["--method", method, "--workers", workers, "--json"]
        return measure_cli("solve", f"pglib_opf_{case}", *flags, timeout=self._timeout)


@dataclass(frozen=True)
class Target:
    """An upper limit, or a lower one if `at_least`. A figure counts only if all its runs ended well."""

    name: str
    figure: float
    limit: float
    runs: Sequence[Measurement]
    at_least: bool = False

    def row(self) -> dict[str, Any]:
        within = self.figure >= self.limit if self.at_least else self.figure <= self.limit
        return {
            "figure": self.name,
            "measured": self.figure,
            "target": f"{'≥' if self.at_least else '≤'} {self.limit:g}",
            "met": within and all(run.status in ("optimal", "done") for run in self.runs),
        }


def run(quick: bool) -> None:
    runs = Runs()
    large, growth = (["case30_ieee"], ["case14_ieee", "case30_ieee"]) if quick else (LARGE, GROWTH)
    print_table("Central Ipopt", [baseline_row(runs, case) for case in large], BASELINE_NOTE)
    rows = [method_row(runs, case, method) for case in large for method in ("interior-point", "aladin")]
    print_table("Distributed methods on 2 workers", rows)
    print_table("Growth of interior-point on 2 workers", [_growth_row(runs, case) for case in growth])
    targets = [
        *(target for case in large for target in _speed_targets(runs, case)),
        *_command_targets(runs, large[0] if quick else WHOLE_COMMAND),
        _speed_up(runs, *((large[0], 1) if quick else (WHOLE_COMMAND, PAIRS))),
        *_growth_targets(runs, growth[0], growth[-1]),
        *_start_targets(1 if quick else 5),
    ]
    print_table("Targets", [target.row() for target in targets])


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


def method_row(runs: Runs, case: str, method: str) -> dict[str, Any]:
    solved, central = runs.command(case, method), runs.central(case)
    return {
        "case": case,
        "method": method,
        "status": solved.status,
        "regions": solved["regions"],
        "rounds": solved["iterations"],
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


def _speed_targets(runs: Runs, case: str) -> list[Target]:
    central, targets = runs.central(case), []
    for method, share in (("interior-point", 0.5), ("aladin", 1.0)):
        both = [solved := runs.command(case, method), central]
        targets += [
            Target(
                f"{case}: {method}'s rounds over the baseline", solved.seconds("solve") / central["bare"], share, both
            ),
            Target(f"{case}: {method}'s cost gap", _cost_gap(solved, central), 1e-4, both),
        ]
    return targets


def _command_targets(runs: Runs, case: str) -> list[Target]:
    two, central = runs.command(case), runs.central(case)
    return [
        Target(f"{case}: start to exit over the baseline", two.wall / central["bare"], 1, [two, central]),
        Target(f"{case}: start to exit over Ipopt's solve", two.wall / central["inside"], 1, [two, central]),
        Target(f"{case}: memory, MB", two.peak_mb, 2000, [two]),
    ]


def _speed_up(runs: Runs, case: str, count: int) -> Target:
    """The runs take turns, because a shared host's speed drifts by more than the margin of this target."""
    pairs = [[runs.afresh(case, "interior-point", workers) for workers in (1, 2)] for _ in range(count)]
    ratios = [one.seconds("solve") / two.seconds("solve") for one, two in pairs]
    spread = f"median of {count} pairs, from {min(ratios):.2f} to {max(ratios):.2f}"
    name = f"{case}: the rounds' speed-up from 1 to 2 workers ({spread})"
    return Target(name, statistics.median(ratios), 1.6, [run for pair in pairs for run in pair], at_least=True)


def _growth_targets(runs: Runs, smallest: str, largest: str) -> list[Target]:
    small, large = both = [runs.command(smallest), runs.command(largest)]
    return [
        Target(f"{smallest} to {largest}: growth of a round's time", _round_ms(large) / _round_ms(small), 15, both),
        Target(f"{smallest} to {largest}: growth of memory", large.peak_mb / small.peak_mb, 15, both),
    ]


def _start_targets(repeats: int) -> list[Target]:
    targets = []
    for arguments, limit in ((["solve", "case118"], 2.0), (["--help"], 0.3)):
        best = fastest(lambda arguments=arguments: measure_cli(*arguments), repeats)
        targets.append(Target(f"`opfdist {' '.join(arguments)}`, s, best of {repeats}", best.wall, limit, [best]))
    return targets
