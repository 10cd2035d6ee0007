"""TSO-DSO studies: case118 with 300 and with 1,000 copies of case69, and the worked studies."""

from itertools import product
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import opfdist
from bench.harness import SCRIPTS, Measurement, measure_call, measure_cli, measure_solve, print_table

GROUPED = 11  # the transmission grid, and ten groups of whole feeders
RUNS = (("interior-point", None), ("interior-point", GROUPED), ("admm", GROUPED))
STUDY = """transmission = "case118"

[[feeder]]
name = "feeder"
case = "case69"
at = {at}
copies = {copies}
load_scale = 0.5
pv = [{{ bus = 27, p_mw = 1.0, q_mvar = 0.3 }}]
flexible_load = [{{ bus = 61, p_mw = 0.3, cost = 39.0, cost_quadratic = 5.0 }}]
"""


def measure_copies(copies: int, method: str, regions: int | None) -> Measurement:
    """Measure the whole command. The feeders go to case118's load buses in turn."""
    flags = [] if method == "central" else ["--workers", 2, *(["--regions", regions] if regions else [])]
    with TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        path.write_text(STUDY.format(at=opfdist.load("case118").load["bus"].tolist()[:copies], copies=copies))
        return measure_cli("solve", path, "--method", method, "--json", *flags)


def run(quick: bool) -> None:
    sizes, turns = ((3, 30), 1) if quick else ((300, 1000), 5)
    every: dict[tuple[int, str, int | None], list[Measurement]] = {}
    for copies, _ in product(sizes, range(turns)):  # in turns, since a shared host's speed drifts
        for method, regions in (("central", None), *RUNS):
            if (regions or 0) <= copies:
                every.setdefault((copies, method, regions), []).append(measure_copies(copies, method, regions))
    runs = {key: min(own, key=lambda run: (run.problem is not None, run.wall)) for key, own in every.items()}
    print_table(
        "case118 with copies of case69, on 2 workers",
        [
            _row(*key, found, runs[key[0], "central", None]) | _by_turn(every[key], every[key[0], "central", None])
            for key, found in runs.items()
        ],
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


def _by_turn(ours: list[Measurement], central: list[Measurement]) -> dict[str, str]:
    ratios = [theirs.wall / own.wall for own, theirs in zip(ours, central, strict=True)]
    return {"median and range of the turns": f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"}


def _worked_studies() -> None:
    rows = []
    for name in ("three_feeders", "pandapower_feeders"):
        path = str(SCRIPTS.parent / "grids" / f"{name}.toml")
        value = measure_call("opfdist:coordination_value", path, "central")
        for method in ("interior-point", "aladin", "admm"):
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
