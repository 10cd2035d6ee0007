"""Problems on which rounding errors, and not the mathematics, have defeated the default method."""

from pathlib import Path

import pytest

import opfdist
from tests.core.feeders import random_feeder

FAULTS = Path(__file__).parents[1] / "data" / "faults"


@pytest.mark.parametrize("seed", [7061, 7138])
def test_flat_directions_beside_dear_limits_do_not_stall_the_rounds(seed):
    soft = {"shed_cost": 1000, "overload_cost": 500, "voltage_cost": 200, "curtailment_cost": 80}
    result = opfdist.solve(random_feeder(seed), outages="n-1", correction="10%", regions=14, workers=1, **soft)
    assert result.status == "optimal", result.message
