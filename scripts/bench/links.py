"""Each method's time on the simulated network. It depends on the messages alone, and so not on the machine."""

import statistics
from typing import Any

import pglib

import opfdist
from bench.harness import print_table

CASES = (("case118", 4), ("case300", 8))
RUNS = ("interior-point", "aladin", "admm", "admm:peer-to-peer")
LINKS = {"link_delay": "10ms", "link_bandwidth": "100Mbit/s"}
LOSS = "10%"
CONSENSUS, DELAY, BUSES = 1e-4, "20ms", (118, 1354)  # of the race


def measure(case: str, regions: int) -> list[dict[str, Any]]:
    options: dict[str, Any] = {"methods": RUNS, "regions": regions, "workers": 1, "max_iter": 1000, **LINKS}
    sound, lossy = opfdist.compare(case, **options), opfdist.compare(case, link_loss=LOSS, **options)
    return [
        {
            "case": case.removeprefix("pglib_opf_"),
            "method": label,
            "rounds": _rounds(run),
            "round trips": run.round_trips,
            "floats": run.floats_sent,
            "simulated s": run.simulated_seconds,
            "rounds, with loss": _rounds(lossy[label]),
            "simulated s, with loss": lossy[label].simulated_seconds,
        }
        for label, run in sound.items()
        if run.simulated_seconds is not None
    ]


def _rounds(run: opfdist.Result) -> str:
    return f"{run.iterations:,}" + ("" if run.status == "optimal" else f" ({run.status})")


def race(case: str, regions: int) -> dict[str, Any]:
    """A method has reached the consensus when it stays within it, at a cost within 1e-3 of its last."""
    row: dict[str, Any] = {"case": case.removeprefix("pglib_opf_")}
    for method in ("aladin", "admm"):
        result = opfdist.solve(case, method, regions=regions, workers=1, link_delay=DELAY)
        history = result.history
        is_there = (history.consensus <= CONSENSUS) & ((history.objective / result.objective - 1).abs() <= 1e-3)
        stays = is_there[::-1].cummin()[::-1]
        reached = history.simulated_seconds[stays] if result.status == "optimal" and stays.any() else None
        row[f"{method}, s"] = history.simulated_seconds.iloc[-1] if reached is None else reached.iloc[0]
        row[method] = result.status if reached is None else "reached"
    return row | {"ratio": row["aladin, s"] / row["admm, s"]}


def whole_solves(case: str, regions: int) -> dict[str, Any]:
    row: dict[str, Any] = {"case": case.removeprefix("pglib_opf_")}
    for method in ("aladin", "interior-point"):
        result = opfdist.solve(case, method, regions=regions, workers=1, link_delay=DELAY)
        row |= {f"{method}, trips": result.round_trips, f"{method}, s": result.simulated_seconds}
    return row | {"ratio": row["aladin, s"] / row["interior-point, s"]}


def run(quick: bool) -> None:
    print_table(
        "Whole solves on the simulated network",
        [row for case in ((("case9", 2),) if quick else CASES) for row in measure(*case)],
        f"Links of {' and '.join(LINKS.values())}, without loss and with {LOSS}. Only messages take time.",
    )
    low, high = (14, 14) if quick else BUSES
    typical = {case: buses for case, (buses, _) in pglib.published().items() if "__" not in case}
    titles = {whole_solves: "Time to the optimum", race: f"Time to a consensus of {CONSENSUS:g}"}
    for measured, title in titles.items():
        rows = [measured(case, 8 if buses > 1000 else 4) for case, buses in typical.items() if low <= buses <= high]
        median = statistics.median(row["ratio"] for row in rows)
        print_table(f"{title}, with a delay of {DELAY}", rows, f"The median is {median:.2f}.")
