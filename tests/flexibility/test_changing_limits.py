"""Ratings and voltage limits in a profile, and each unit's own price of curtailment."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist.grid.grid import make_table
from tests.flexibility.reference import TOLERANCES, Reference, agreeing, day, solved

LIMITS = {
    "branch_7_rating_mva": [100, 250],
    **{f"branch_{tie}_rating": [1, 0.25] for tie in (2, 3, 5, 6, 8, 9)},
    "bus_9_vm_max_pu": [1.03, 1.06],
    "bus_5_vm_min_pu": [0.95, 1.0],
    "vm_pu": [1.02, 1.04],
}
PROFILE = day([1.0, 0.85], **LIMITS)


@cache
def cost_with_limits():
    reference = Reference(opfdist.load("case9"), [1.0, 0.85])
    for t in reference.periods:
        reference.rating[t, 7] = LIMITS["branch_7_rating_mva"][t]
        for branch in (2, 3, 5, 6, 8, 9):
            reference.rating[t, branch] *= LIMITS[f"branch_{branch}_rating"][t]
        reference.vm[t, 9].setub(LIMITS["bus_9_vm_max_pu"][t])
        reference.vm[t, 5].setlb(LIMITS["bus_5_vm_min_pu"][t])
        reference.vm[t, 1].bounds = (LIMITS["vm_pu"][t],) * 2
    return reference.optimum()


@pytest.mark.parametrize("method", TOLERANCES)
def test_limits_against_a_separate_model(method):
    result = agreeing(cost_with_limits(), "case9", method, profile=PROFILE)
    assert result.bus.query("bus == 9")["vm_max_pu"].tolist() == [1.03, 1.06]
    assert result.branch.groupby("time")["loading_percent"].max().tolist() == pytest.approx([100, 100], abs=0.1)


def test_a_horizon_scenarios_and_a_split_folder_take_them(tmp_path):
    assert solved("case9", profile=PROFILE, horizon=1).objective == pytest.approx(cost_with_limits(), rel=1e-6)
    scenarios = pd.DataFrame({"scenario": ["a", "b"], "probability": 0.5, "branch_7_rating": [1, 0.9]})
    whole = solved("case9", profile=PROFILE, scenarios=scenarios)
    assert whole.limits.query("limit == 'rating' and id == 7")["bound"].round().tolist() == [100, 90]
    opfdist.split("case9", tmp_path / "split", regions=3, profile=PROFILE, scenarios=scenarios)
    assert opfdist.solve(tmp_path / "split", workers=1).objective == pytest.approx(whole.objective, rel=1e-6)


def test_a_column_for_one_bus_goes_before_one_for_all():
    bus = solved("case9", profile=day([1, 1], vm_max_pu=1.05, vm_pu=1.02, bus_9_vm_max_pu=1.04)).bus[:9]
    assert bus["vm_max_pu"].tolist() == [1.02, *[1.05] * 7, 1.04]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"branch_7_rating": 120}, "row 2: .* end the header with _mva"),
        ({"branch_77_rating_mva": 120}, "names nothing"),
        ({"bus_5_vm_min_pu": 1.2}, "lower limit 1.2 is above"),
        ({"vm_pu": 345}, "in per unit"),
        ({"gen_2_outflow_mw": 3}, "is for storage"),
    ],
)
def test_bad_columns_are_refused(columns, cause, tmp_path):
    day([1, 1], **columns).to_csv(tmp_path / "day.csv", index=False)
    with pytest.raises(opfdist.InputError, match=cause):
        opfdist.solve("case9", profile=tmp_path / "day.csv")


def windy():
    """Three fixed plants and a fixed generator give more than the load takes."""
    grid = opfdist.load("case9")
    plants = make_table("load", [21, 22, 23], bus=[5, 7, 9], p_mw=-90.0, is_demand=False, table="sgen", index=range(3))
    grid.gen.loc[3, ["p_min_mw", "p_max_mw"]] = 100.0
    return replace(grid, load=pd.concat([grid.load, plants]))


BIDS = pd.DataFrame({"gen": ["sgen_0", "sgen_1", "3", "2"], "curtailment_cost": [20, 45, 60, 30]})


@cache
def cost_with_bids():
    reference = Reference(windy(), is_dc=True)  # at a negative price losses pay, and AC has several optima
    for bus, price in ((5, 20), (7, 45)):
        cut = reference.variable(0, 90)
        reference.drawn[0, bus][0] += cut
        reference.costs.append(price * cut)
    reference.p[0, 3].setlb(0)
    reference.costs += [60 * (100 - reference.p[0, 3]), 30 * (300 - reference.p[0, 2])]
    return reference.optimum()


@pytest.mark.parametrize("method", TOLERANCES)
def test_bids_against_a_separate_model(method):
    result = agreeing(cost_with_bids(), windy(), method, costs=BIDS, model="dc")
    assert result.shed["cost"].sum() == pytest.approx(result.objective - result.extras["generation_cost"], rel=1e-3)


def test_a_schedules_bids_change_with_time(tmp_path):
    times = day([1, 1])
    bids = pd.DataFrame({"gen": ["sgen_0", "sgen_1"] * 2, "time": times["time"].repeat(2), "curtailment": [5, 9, 9, 5]})
    grid = windy()
    grid.gen["p_mw"] = 10.0, 10.0, 100.0
    options = {"model": "dc", "objective": "redispatch"}
    whole = solved(grid, profile=times, schedule=bids, **options)
    assert whole.shed["index"].tolist() == [0, 1] and whole.objective == pytest.approx(2 * 75 * 5)
    opfdist.split(grid, tmp_path / "split", regions=2, profile=times, schedule=bids)
    assert opfdist.solve(tmp_path / "split", workers=1, **options).objective == pytest.approx(750, rel=1e-5)


def test_a_prepared_problem_notices_a_new_bid():
    grid = windy()
    grid.load["curtailment_cost"] = np.where(grid.load["is_demand"], np.nan, [0, 0, 0, 20, 30, 40])
    with opfdist.prepare(grid, "central", model="dc") as problem:
        assert problem.solve().shed["index"].tolist() == [0]
        problem.grid.load.loc[23, "curtailment_cost"] = 10.0
        assert problem.solve().shed["index"].tolist() == [2]
