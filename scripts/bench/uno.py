"""Uno as a second central peer, on the large grids."""

from bench import baselines
from bench.grids import LARGE
from bench.harness import measure_call, print_table


def run(quick: bool) -> None:
    rows = []
    for case in ["case30_ieee"] if quick else LARGE:
        found = measure_call(baselines.uno, f"pglib_opf_{case}", timeout=150)
        figures = {"status": found.status, "iterations": found["iterations"], "cost": f"{found['objective']:.8g}"}
        rows.append({"case": case} | figures | {"solve, s": found["inside"], "less derivatives, s": found["bare"]})
    print_table("Uno with MUMPS, by its preset ipopt", rows)
