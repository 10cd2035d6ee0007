"""Every reference for outages and scenarios, under each method, with and without screening, in 1 and 3 regions."""

from functools import partial
from itertools import product

from bench.harness import print_table

FIVE, THIRTY = "pglib_opf_case5_pjm", "pglib_opf_case30_ieee"
BRANCHES, SOFT = {"outages": "branches"}, {"overload_cost": 500, "shed_cost": 1000}
LOADS = {"scenario": ["low", "mid", "high"], "probability": [0.3, 0.5, 0.2], "load": [0.8, 0.95, 1.05]}
PLAN = {"recourse": "5%", "shed_cost": 1000}
# The case, the options, and the costs of a separate central model in DC and in AC.
REFERENCES = [
    (FIVE, BRANCHES, 22869.5960, 22868.8295),
    (FIVE, BRANCHES | {"correction": "10%"}, 21312.4242, 21340.0637),
    (FIVE, BRANCHES | {"hold_voltages": True}, None, 22931.8401),
    (FIVE, BRANCHES | {"emergency_rating": 1.2}, None, 21130.6530),
    (FIVE, {"outages": "n-1"} | SOFT, 198713.771, 215334.512),
    (THIRTY, BRANCHES | {"overload_cost": 500}, 107226.648, None),
    (THIRTY, {"outages": "n-1", "correction": "10%", "emergency_rating": 1.2} | SOFT, 297716.049, None),
    ("case39", BRANCHES | {"emergency_rating": 1} | SOFT, None, 302948.450),
    ("case39", BRANCHES | {"emergency_rating": 1, "correction": "10%"} | SOFT, None, 108061.082),
    (FIVE, PLAN, 34270.1206, 33728.6199),
    (THIRTY, PLAN, 16246.6919, 17415.0963),
]
STARTS = 8
RUNS = [("central", 1), *product(("aladin", "interior-point", "admm"), (1, 3))]


def run(quick: bool) -> None:
    import pandas as pd

    import opfdist

    misses, count = [], 0
    for case, options, *costs in REFERENCES[: 1 if quick else None]:
        grid = opfdist.load(case)
        ways = [{}, {"no_screening": True}] if "outages" in options else [{"scenarios": pd.DataFrame(LOADS)}]
        for (model, cost), way, (method, regions) in product(zip(("dc", "ac"), costs, strict=True), ways, RUNS):
            if cost is None or (method, model) == ("admm", "ac"):
                continue
            solve = partial(opfdist.solve, grid, method, model=model, regions=regions, workers=1, **options, **way)
            result = solve()
            count, above = count + 1, result.objective / cost - 1
            error = above if model == "ac" else abs(above)  # an AC reference is a local optimum, and may be beaten
            if result.status != "optimal" or error > (1e-3 if method == "admm" else 1e-5):
                run = {"method": method, "regions": regions, "screening": "outages" in options and not way}
                best = solve(starts=STARTS).objective / cost - 1 if model == "ac" else None
                figures = {"status": result.status, "above": above, f"with {STARTS} further starts": best}
                misses.append({"case": case, "cost": f"{cost}"} | run | figures)
    print_table(f"The {len(misses)} runs of {count} that miss their reference", misses)
