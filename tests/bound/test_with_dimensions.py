"""The bound, whole steps and further starts with outages and scenarios, against brute force."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest

import opfdist
from tests.operation.cases import case

LOADS = pd.DataFrame({"scenario": list("abc"), "probability": [0.3, 0.5, 0.2], "load": [0.8, 0.95, 1.05]})
TAPS = {"control": "taps", "tap_range": "0.92:1.04:0.12", "discrete": True}


def lost(*branches):
    return pd.DataFrame({"outage": [f"branch {n}" for n in branches], "element": "branch", "id": branches})


def bounded(grid, **options):
    result = opfdist.solve(grid, "central", bound=True, **options)
    assert result.status == "optimal", result.message
    return result


def doubled_feeder():
    """Each line has a twin, so the grid stays radial after any outage, and the relaxation exact."""
    grid = case("case33bw")
    lines = grid.branch[grid.branch["in_service"]]
    twins = lines.set_axis(pd.Index(grid.branch.index.max() + lines.index, name=lines.index.name))
    return replace(grid, branch=pd.concat([lines, twins]))


@pytest.mark.parametrize("options", [{}, {"correction": "10%"}, {"hold_voltages": True}])
def test_outages_raise_the_bound_and_it_stays_below_every_optimum(options):
    grid = case("pglib_opf_case5_pjm")
    screened, whole = (bounded(grid, outages="branches", no_screening=flag, **options) for flag in (False, True))
    intact = bounded(grid).extras["lower_bound"]
    assert 1.05 * intact < screened.extras["lower_bound"] <= whole.extras["lower_bound"] * (1 + 1e-6)
    assert whole.extras["gap"] > 1e-4 and not screened.extras["global_optimum"]


def test_a_line_that_is_lost_does_not_loosen_its_twin():
    grid = doubled_feeder()
    result = bounded(grid, outages=lost(1, 2), no_screening=True)
    assert result.extras["global_optimum"]
    tight = replace(grid, bus=grid.bus.assign(vm_min_pu=np.minimum(grid.bus["vm_max_pu"], 0.955)))
    assert bounded(tight).extras["global_optimum"]
    assert opfdist.solve(tight, "central", outages=lost(5), bound=True).extras["proven_infeasible"]


def test_the_relaxation_is_exact_only_if_its_dispatch_survives_the_outages_that_it_leaves_out():
    grid = doubled_feeder()
    assert bounded(grid, outages=lost(5, 9)).extras["exact_relaxation"]
    tight = replace(grid, bus=grid.bus.assign(vm_min_pu=np.minimum(grid.bus["vm_max_pu"], 0.955)))
    stopped = opfdist.solve(tight, "interior-point", outages=lost(5), bound=True, max_iter=2, workers=1)
    assert stopped.extras["lower_bound"] > 0 and "a solution exists" not in stopped.message
    assert "a solution exists" in opfdist.solve(tight, "interior-point", bound=True, max_iter=2, workers=1).message


@pytest.mark.parametrize("name", ["case9", "case33bw"])  # with quadratic and with linear costs
@pytest.mark.parametrize("weight", [0, 0.4, 1])
def test_with_free_recourse_the_bound_is_that_of_each_scenario_alone(name, weight):
    grid, alone = case(name), []
    grid = replace(grid, bus=grid.bus.assign(vm_min_pu=np.minimum(grid.bus["vm_min_pu"], 0.9)))
    for share in LOADS["load"]:
        load = grid.load.assign(p_mw=grid.load["p_mw"] * share, q_mvar=grid.load["q_mvar"] * share)
        alone.append(bounded(replace(grid, load=load)).extras["lower_bound"])
    expected = (1 - weight) * (LOADS["probability"] @ alone) + weight * np.mean(alone[1:])  # the worst 40 %
    result = bounded(grid, scenarios=LOADS, recourse="100%", **({"cvar": 0.6, "risk_weight": weight} if weight else {}))
    assert result.extras["lower_bound"] == pytest.approx(expected, rel=1e-5)
    assert result.extras["gap"] == pytest.approx(1 - expected / result.objective, abs=1e-5)
    assert result.extras["global_optimum"] or name == "case9"


@pytest.mark.parametrize(
    ("options", "further"),
    [
        ({"outages": lost(7, 13)}, {"starts": 1}),
        ({"scenarios": LOADS[:2].assign(probability=0.5, load=[0.98, 1.0])}, {}),
    ],
)
def test_whole_steps_match_enumeration(options, further):
    grid, costs = opfdist.load("case14"), []
    found = opfdist.solve(grid, "central", **TAPS, **options, **further)
    for taps in product((0.92, 1.04), repeat=3):
        grid.branch.loc[[8, 9, 10], "tap"] = taps
        fixed = opfdist.solve(grid, "central", no_screening="outages" in options, **options)
        costs += [fixed.objective] * (fixed.status == "optimal")
    assert (found.status, found.objective) == ("optimal", pytest.approx(min(costs), rel=2e-5))
    assert set(found.controls["value"].round(9)) <= {0.92, 1.04}
    assert len(found.extras.get("start_objectives", [None])) == 1 + len(further)
