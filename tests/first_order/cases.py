import csv
from dataclasses import replace
from pathlib import Path

import opfdist

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
BASELINES = ("dual-decomposition", "primal-decomposition")


def matpower_cost(case, model):
    with open(DATA / "matpower_cases.csv", newline="") as file:
        return next(float(row[f"{model}_cost"]) for row in csv.DictReader(file) if row["case"] == case)


def congested_case9():
    """Each generator of case9 has one branch. At 70 MVA each they cannot carry the load of 315 MW."""
    grid = opfdist.load("case9")
    branch = grid.branch.copy()
    branch.loc[branch.from_bus.isin([1, 3]) | (branch.to_bus == 2), ["rate_from_mva", "rate_to_mva"]] = 70.0
    return replace(grid, branch=branch)


def with_load(grid, factor):
    return replace(grid, load=grid.load.assign(p_mw=grid.load.p_mw * factor))
