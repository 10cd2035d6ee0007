"""Check the methods against each other on a file of net load: the first step's cost, and a closed loop.

.venv/bin/python scripts/check_households.py NET.csv [--steps 48] [--batteries CSV]
"""

import argparse

from bench.harness import print_table

import opfdist

COLUMNS = ["charge_kw", "discharge_kw", "demand_kw"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("net", metavar="NET.csv")
    parser.add_argument("--steps", type=int, default=48)
    parser.add_argument("--batteries", metavar="CSV")
    given = parser.parse_args()
    rows = []
    for homes, steps in ((10, 1), (None, 1), (None, given.steps)):
        for method in ("central", "aladin", "admm"):
            result = opfdist.households(given.net, method, homes=homes, steps=steps, batteries=given.batteries)
            if method == "central":
                central = result
            difference = (result.homes[COLUMNS] - central.homes[COLUMNS]).abs().to_numpy().max()
            row = {"homes": result.extras["homes"], "steps": steps, "method": method, "status": result.status}
            row |= {"rounds": result.iterations, "first step's cost": f"{result.objective:.6f}"}
            rows.append(row | {"kW from central": f"{difference:.1e}", "violation": f"{result.violation:.1e}"})
    print_table(given.net, rows, "The violation comes from a simulation of the batteries that does not use the model.")


if __name__ == "__main__":
    main()
