"""The two largest PGLib grids: interior-point on 2 workers against central Ipopt."""

from bench.grids import BASELINE_NOTE, Runs, baseline_row, method_row
from bench.harness import print_table

CASES = {"case30000_goc": 120, "case78484_epigrids": 600}  # and the seconds after which a run is stopped


def run(quick: bool) -> None:
    runs = {case: Runs(cap) for case, cap in ({"case30_ieee": 120} if quick else CASES).items()}
    print_table("Central Ipopt on the largest grids", [baseline_row(runs[case], case) for case in runs], BASELINE_NOTE)
    print_table("The largest grids on 2 workers", [method_row(runs[case], case, "interior-point") for case in runs])
