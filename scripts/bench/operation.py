"""Measures what taps and soft limits add to a solve, and what whole steps keep of the taps' saving."""

from functools import partial

from bench.harness import fastest, measure_solve, print_table

CASE, REPEATS = "pglib_opf_case2869_pegase", 3
TAPS = {"control": "taps"}
SOFT = {"shed_cost": 1000, "overload_cost": 500, "voltage_cost": 1000, "curtailment_cost": 100}
RUNS = {"plain": {}, "taps": TAPS, "soft limits": SOFT, "both": TAPS | SOFT}


def run(quick: bool) -> None:
    _time_options("case14" if quick else CASE, 1 if quick else REPEATS)
    _compare_steps(["case14"] if quick else ["case14", "case57", "case118", "case300"])


def _time_options(case: str, repeats: int) -> None:
    rows = []
    for method in ("interior-point", "central"):
        runs = {name: fastest(partial(measure_solve, case, method, **own), repeats) for name, own in RUNS.items()}
        rows += [
            {"method": method, "options": name, "status": own.status, "objective": f"{own['objective']:.7g}"}
            | {"rounds": own["iterations"], "seconds": own.seconds("total")}
            | {"over plain": own.seconds("total") / runs["plain"].seconds("total")}
            for name, own in runs.items()
        ]
    prices = ", ".join(f"`--{name.replace('_', '-')} {price}`" for name, price in SOFT.items())
    print_table(f"Taps and soft limits on {case}", rows, f"The best of {repeats}. The soft limits are {prices}.")


def _compare_steps(cases: list[str]) -> None:
    rows = []
    for case in cases:
        solve = partial(measure_solve, case, "interior-point", objective="losses", regions=3)
        fixed, stepped = solve()["objective"], solve(discrete=True, **TAPS)
        losses = {"fixed": fixed, "continuous": stepped["continuous_objective"], "whole steps": stepped["objective"]}
        kept = (fixed - losses["whole steps"]) / (fixed - losses["continuous"])
        rows.append(
            {"case": case}
            | {f"{name}, MW": f"{value:.6g}" for name, value in losses.items()}
            | {"saving kept": f"{kept:.1%}", "further solves": stepped["discrete_solves"]}
            | {"seconds": stepped.seconds("total")}
        )
    print_table("Losses with whole tap steps", rows, "interior-point in 3 regions.")
