"""Screening in AC with soft limits: case_ACTIVSg500's contingency table, and case_ACTIVSg2000's branches."""

from typing import Any

from bench.harness import measure_call, print_table
from bench.security import SOFT

LISTS = {"case_ACTIVSg500": "contab_ACTIVSg500", "case_ACTIVSg2000": "branches"}


def screen(case: str, outages: str) -> dict[str, Any]:
    import opfdist

    result = opfdist.solve(case, "interior-point", outages=outages, workers=2, **SOFT)
    table = result.tables.get("outages")
    names = {} if table is None else table.groupby("status")["outage"].agg(", ".join).to_dict()
    return result.to_dict() | {f"names {status}": names.get(status, "") for status in ("binding", "insecure")}


def run(quick: bool) -> None:
    rows = []
    for case, outages in ({"case30": "branches"} if quick else LISTS).items():
        found = measure_call(screen, case, outages, timeout=1800)
        counts = {key: found[key] for key in ("outages", "outages_in_problem", "screening_passes", "iterations")}
        figures = {"cost": f"{found['objective']:.1f}", "start to exit, s": found.wall, "MB": found.peak_mb}
        names = {status: found[f"names {status}"] for status in ("binding", "insecure")}
        rows.append({"case": case, "status": found.status} | counts | figures | names)
    print_table("Screening by interior-point on 2 workers", rows)
