import pandas as pd
import pytest

import opfdist
from tests.multistage.samples import profile, two_buses

JUMP = profile([0.6, 0.6, 0.62, 0.95, 0.95])


@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("method", ["central", "aladin", "admm"])
def test_a_ramp_that_cannot_follow_names_the_period(method, model):
    result = opfdist.solve("case30", method, model=model, profile=JUMP, ramp="2%")
    assert (result.status, result.iterations) == ("infeasible", 0)
    assert "cannot follow the load into period 3 (2026-01-12 03:00)" in result.message
    assert "rises by 62.436 MW, but generation can rise by at most 6.7 MW" in result.message


def test_losses_may_bridge_what_the_ramps_cannot():
    options = {"profile": profile([0.7, 0.71]), "ramp": 0.2}
    assert opfdist.solve("case30", model="dc", **options).status == "infeasible"
    assert opfdist.solve("case30", model="ac", **options).status == "optimal"


def test_a_slow_climb_that_only_several_periods_show():
    result = opfdist.solve(two_buses((15, 200)), model="dc", profile=profile([0.2, 0.38, 0.56, 0.74]), ramp=10)
    assert "into period 2" in result.message and "Since 2026-01-12 00:00" in result.message


def test_an_initial_dispatch_too_far_from_the_load():
    ramps = pd.DataFrame({"gen": [1, 2], "up": 10, "initial_mw": [30, 20]})
    result = opfdist.solve(two_buses(), profile=profile([0.6, 0.95]), ramp=ramps)
    assert result.status == "infeasible"
    assert "cannot follow the load into period 1" in result.message


def test_a_plant_that_cannot_ramp_down_to_its_outage():
    result = opfdist.solve(two_buses(p_min=40), profile=profile(gen_2=[1, 1, 0]), ramp=10)
    assert "In period 2 (2026-01-12 02:00), its ramp limit keeps gen 2 above 30 MW" in result.message


def test_a_load_beyond_all_capacity_is_not_blamed_on_ramps():
    result = opfdist.solve(two_buses(), profile=profile([1, 2.5, 1]))
    assert "No dispatch meets the load in period 1" in result.message and "ramp" not in result.message


@pytest.mark.parametrize("method", ["central", "aladin"])
def test_a_ramp_that_fails_only_because_of_a_line(method):
    case = two_buses()
    case["branch"][0, 5] = 30
    ramps = pd.DataFrame({"gen": [2], "up": [10]})
    blocks = {} if method == "central" else {"time_blocks": 2}
    result = opfdist.solve(case, method, model="dc", profile=profile([0.4, 0.4, 0.4, 0.9]), ramp=ramps, **blocks)
    assert result.status == "infeasible"
    assert "period 3 (2026-01-12 03:00)" in result.message
    assert result.relaxed["excess"].sum() == pytest.approx(10, abs=1e-3)
