"""The studies that these tests share."""

from functools import cache
from pathlib import Path

import opfdist

ROOT = Path(__file__).parents[2]
THREE, PANDAPOWER = ROOT / "grids/three_feeders.toml", ROOT / "grids/pandapower_feeders.toml"
INPUTS = ROOT / "tests/data/inputs"

case = cache(opfdist.load)


@cache
def solved(path, method="central"):
    return opfdist.solve(case(path), method)


def small(feeder="case33bw", **keys):
    """Return a study of case9 with one feeder, and that feeder."""
    study = opfdist.Study(case("case9"))
    return study, study.add_feeder("north", case(feeder) if isinstance(feeder, str) else feeder, **{"at": 5} | keys)
