"""Each method's time on the simulated network. It depends on the messages alone, and so not on the machine."""

from typing import Any

import opfdist
from bench.harness import print_table

CASES = (("case118", 4), ("case300", 8))
RUNS = ("interior-point", "aladin", "admm", "admm:peer-to-peer")
LINKS = {"link_delay": "10ms", "link_bandwidth": "100Mbit/s"}
LOSS = "10%"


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


def run(quick: bool) -> None:
    print_table(
        "Whole solves on the simulated network",
        [row for case in ((("case9", 2),) if quick else CASES) for row in measure(*case)],
        f"Links of {' and '.join(LINKS.values())}, without loss and with {LOSS}. Only messages take time.",
    )
