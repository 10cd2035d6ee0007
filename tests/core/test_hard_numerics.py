"""Problems on which rounding errors, and not the mathematics, have defeated the default method."""

from pathlib import Path

import pandas as pd
import pytest

import opfdist
from tests.core.couplers import with_substations
from tests.core.feeders import random_feeder

FAULTS = Path(__file__).parents[1] / "data" / "faults"


# The outages that screening puts into the problem, in its order. They take under 50 rounds, and over 90
# without dual shifts.
STALLING = {
    7061: "b24 g1 b1 b34 b25 b35 b30 b39 b38 b48",
    7138: "b7 g1 b11 b66 b8 g2 b32 b24 b65 b2 b3 b12 b52 b33 b30 b25 b37 b34 b36 b35 b67 g4 b59 b16 b29 g3 b17 b26 b27 "
    "b28 b20 b31 b51 b55",
}


@pytest.mark.parametrize("seed", STALLING)
def test_flat_directions_beside_dear_limits_do_not_stall_the_rounds(seed):
    soft = {"shed_cost": 1000, "overload_cost": 500, "voltage_cost": 200, "curtailment_cost": 80}
    rows = [(name, {"b": "branch", "g": "gen"}[name[0]], int(name[1:])) for name in STALLING[seed].split()]
    outages = {"outages": pd.DataFrame(rows, columns=["outage", "element", "id"]), "no_screening": True}
    result = opfdist.solve(random_feeder(seed), correction="10%", regions=14, workers=1, max_iter=70, **outages, **soft)
    assert result.status == "optimal", result.message


@pytest.mark.parametrize(("model", "cost"), [("ac", 5296.69), ("dc", 5216.03)])  # MATPOWER's, for case9
@pytest.mark.parametrize("regions", [1, None, 3])
def test_rings_of_couplers_change_nothing(model, cost, regions):
    result = opfdist.solve(FAULTS / "coupler_rings.m", model=model, regions=regions)
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost, abs=0.01))


@pytest.mark.parametrize("seed", range(4))
def test_a_breaker_level_model_has_the_cost_of_its_bus_level_model(seed):
    grid = opfdist.load("case14") if seed < 2 else random_feeder(seed)
    result = opfdist.solve(with_substations(grid, seed, 1e-13, 1e-6))
    assert (result.status, result.objective) == ("optimal", pytest.approx(opfdist.solve(grid).objective, rel=1e-5))


def test_parallel_couplers_share_a_flow_by_their_impedances_and_a_rating_on_one_holds():
    grid = opfdist.load(FAULTS / "coupler_rings.m")
    grid.branch.loc[10, ["rate_from_mva", "rate_to_mva"]] = 40.0  # it takes two thirds of the third unit's output
    result = opfdist.solve(grid, model="dc")
    assert (result.status, result.gen["p_mw"][2]) == ("optimal", pytest.approx(60, abs=1e-3))


def test_a_partition_through_a_loop_of_couplers_is_mended_with_a_warning():
    with pytest.warns(opfdist.InputWarning, match="cannot be cut"):
        result = opfdist.solve(FAULTS / "coupler_rings.m", partition={bus: bus % 2 for bus in range(1, 18)})
    assert (result.status, result.objective) == ("optimal", pytest.approx(5296.69, abs=0.01))
