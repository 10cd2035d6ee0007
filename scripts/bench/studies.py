"""TSO-DSO studies: case118 with 300 and with 1,000 copies of case69, and the worked studies."""

from itertools import product
from typing import Any

from bench.harness import SCRIPTS, Measurement, measure_call, measure_solve, print_table

GROUPED = 11  # the transmission grid, and ten groups of whole feeders
RUNS = (("interior-point", None), ("aladin", None), ("interior-point", GROUPED), ("admm", GROUPED))


def solve_copies(copies: int, method: str, **options: Any) -> Any:
    """The feeders go to case118's load buses in turn, at half their load, each with PV and a flexible load."""
    import opfdist

    transmission = opfdist.load("case118")
    study = opfdist.Study(transmission)
    at = transmission.load["bus"].tolist()[:copies]
    feeder = study.add_feeder("feeder", "case69", at, copies=copies, load_scale=0.5)
    feeder.add_pv(27, 1.0, q_mvar=0.3).add_flexible_load(61, 0.3, 39.0, cost_quadratic=5.0)
    return opfdist.solve(study, method, **options)


def run(quick: bool) -> None:
    sizes, repeats = ((3, 30), 1) if quick else ((300, 1000), 3)
    runs: dict[tuple[int, str, int | None], Measurement] = {}
    for copies, turn in product(sizes, range(repeats)):  # in turns, since a shared host's speed drifts
        for method, regions in (("central", None), *RUNS):
            if (regions or 0) <= copies and not (regions and turn):
                options = {} if method == "central" else {"regions": regions, "workers": 2}
                key, found = (copies, method, regions), measure_call(solve_copies, copies, method, **options)
                runs[key] = min(found, runs.get(key, found), key=lambda run: (run.problem is not None, run.wall))
    print_table(
        "case118 with copies of case69, on 2 workers",
        [_row(*key, found, runs[key[0], "central", None]) for key, found in runs.items()],
        "By default each operator is an agent. With 11 regions, whole feeders are grouped into ten agents.",
    )
    pairs = [(key, runs.get((sizes[0], *key)), runs[(sizes[1], *key)]) for key in RUNS]
    print_table(
        f"Growth from {sizes[0]} to {sizes[1]} feeders",
        [
            {
                "method": method,
                "agents": regions or "one an operator",
                "time a round": _round_ms(large) / _round_ms(small),
                "start to exit": large.wall / small.wall,
                "memory": large.peak_mb / small.peak_mb,
                "rounds": large["iterations"] / small["iterations"],
            }
            for (method, regions), small, large in pairs
            if small is not None
        ],
    )
    _worked_studies()


def _round_ms(found: Measurement) -> float:
    return 1000 * found.seconds("solve") / (found["iterations"] or 1)


def _row(copies: int, method: str, regions: int | None, found: Measurement, central: Measurement) -> dict[str, Any]:
    return {
        "feeders": copies,
        "method": method,
        "agents": found["regions"],
        "status": found.status,
        "cost error": f"{abs(found['objective'] / central['objective'] - 1):.0e}",
        "rounds": found["iterations"],
        "ms a round": _round_ms(found),
        "build s": found.seconds("build"),
        "start to exit, s": found.wall,
        "times as fast as central": central.wall / found.wall,
        "peak MB": found.peak_mb,
    }


def _worked_studies() -> None:
    rows = []
    for name in ("three_feeders", "pandapower_feeders"):
        path = str(SCRIPTS.parent / "grids" / f"{name}.toml")
        value = measure_call("opfdist:coordination_value", path, "central")
        for method in ("aladin", "admm"):
            found = measure_solve(path, method)
            rows.append(
                {
                    "study": name,
                    "method": method,
                    "status": found.status,
                    "rounds": found["iterations"],
                    "cost error": f"{abs(found['objective'] / value['objective'] - 1):.0e}",
                    "solve s": found.seconds("solve"),
                    "saving": value["saving"],
                    "uncoordinated violation": f"{value['uncoordinated_violation']:.1e}",
                }
            )
    print_table("The worked studies", rows)
