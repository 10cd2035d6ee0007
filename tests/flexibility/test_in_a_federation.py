"""What a party brings in its own grid gives the answer of the joined grid."""

import pandas as pd
import pytest

import opfdist
from tests.federation import grids
from tests.federation.stage import HUB, Stage

LOADS = [0.5, 0.6, 1.0, 0.9]
CAR = pd.DataFrame([{"name": "car", "arrival": "00:30", "departure": "04:00", "energy_mwh": 2, "power_mw": 1}])


def test_a_party_brings_vehicles_inverters_and_changing_limits(tmp_path):
    parties, boundaries, whole = grids.star(1, LOADS)
    own, limit = parties["dso1"], [1.04, 1.05, 1.03, 1.04]
    for given, offset in ((own, 0), (whole, 10)):
        given["case"].gen.loc[offset + 2, "s_max_mva"] = 0.4
        given["flexible"] = CAR.assign(bus=offset + 3)
        given["profile"] = given["profile"].assign(**{f"bus_{offset + 4}_vm_max_pu": limit})
    with Stage(tmp_path, parties, boundaries) as stage:
        results = stage.run(in_threads=True)
    reference = opfdist.solve(method="central", **whole)
    assert results[HUB].objective == pytest.approx(reference.objective, rel=1e-5)
    assert results["dso1"].flexible["p_mw"].tolist() == pytest.approx(reference.flexible["p_mw"].tolist(), abs=1e-2)
    assert "s_max" in results["dso1"].limits["limit"].values
    assert results["dso1"].bus.query("bus == 4")["vm_max_pu"].tolist() == limit
