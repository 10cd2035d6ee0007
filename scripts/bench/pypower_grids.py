"""PYPOWER's interior-point solver, which pandapower's runopp also uses, against central Ipopt and interior-point."""

from bench import baselines
from bench.grids import Runs
from bench.harness import measure_call, print_table

CASES = ("case300_ieee", "case1354_pegase", "case2869_pegase", "case9241_pegase")
CAP = 180  # seconds, with reading the case


def run(quick: bool) -> None:
    runs, rows = Runs(), []
    for case in ["case30_ieee"] if quick else CASES:
        solved = measure_call(baselines.pypower, f"pglib_opf_{case}", timeout=CAP)
        rows.append(
            {
                "case": case,
                "PYPOWER": solved.status,
                "its cost": solved["objective"],
                "PYPOWER, s": solved["inside"],
                "Ipopt, s": runs.central(case)["inside"],
                "interior-point, s": runs.command(case).seconds("solve"),
            }
        )
    print_table("PYPOWER", rows)
