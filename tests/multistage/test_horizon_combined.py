"""A receding horizon with outages and scenarios, against the solve at once and against loops written by hand."""

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist.cells.model import CellModel
from tests.multistage.samples import by_time, profile, two_buses
from tests.problems import case_of
from tests.studies.studies import small

DAY = profile([0.7, 0.9, 1.0, 0.8])
BATTERY = pd.DataFrame({"bus": [5], "capacity_mwh": [40.0], "power_mw": [20.0]})
LOADS = pd.concat(
    [DAY.assign(scenario=name, probability=p, load=DAY["load"] * k) for name, p, k in (("a", 0.7, 1), ("b", 0.3, 1.08))]
)
OUTAGES = pd.DataFrame({"outage": ["x", "y", "z"], "element": "branch", "id": [3, 2, 8]})
QUICK = {"model": "dc", "workers": 1, "tol": 1e-8}
SECURE = {"outages": OUTAGES, "emergency_rating": 0.55, "overload_cost": 500}
UNCERTAIN = {"scenarios": LOADS, "recourse": 9}
RISKY = UNCERTAIN | {"cvar": 0.8, "risk_weight": 0.5}


def assert_same(result, expected):
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected.objective, rel=1e-6))
    assert result.tables.keys() == expected.tables.keys() | {"step"}
    for name in expected.tables.keys() & {"gen", "period", "outages", "plan", "scenarios"}:
        # The plan may lie anywhere in a range, and screening may have put other outages into the problem.
        open_to_choice = {"plan": ["p_mw"], "outages": ["action"]}.get(name, [])
        tables = (
            run.tables[name].drop(columns=open_to_choice).replace("binding", "secure") for run in (result, expected)
        )
        pd.testing.assert_frame_equal(*tables, atol=2e-2, rtol=1e-4)
    assert result.message.partition("Checked")[2] == expected.message.partition("Checked")[2]


@pytest.mark.parametrize("options", [SECURE | RISKY | {"regions": 2}])
def test_a_horizon_as_long_as_the_profile_is_the_solve_at_once(options):
    options = QUICK | options | {"profile": DAY, "ramp": 35, "storage": BATTERY}
    assert_same(opfdist.solve("case9", horizon=4, **options), opfdist.solve("case9", **options))


@pytest.mark.parametrize(
    "options", [SECURE | {"regions": 2}, SECURE | {"no_screening": True}, SECURE | UNCERTAIN, UNCERTAIN]
)
def test_without_links_in_time_any_horizon_is_the_solve_at_once(options):
    options = QUICK | options | {"profile": DAY, "value_of_information": options is UNCERTAIN}
    result, expected = opfdist.solve("case9", horizon=2, **options), opfdist.solve("case9", **options)
    assert_same(result, expected)
    for name in expected.extras.keys() & {"evpi", "vss", "insecure", "outages"}:
        assert result.extras[name] == pytest.approx(expected.extras[name], abs=1e-2)


@pytest.mark.parametrize("no_screening", [False, True])
def test_each_secure_step_starts_from_the_charge_and_dispatch_before(no_screening):
    options = QUICK | SECURE | {"no_screening": no_screening, "correction": 15}
    ramps, battery = pd.DataFrame({"gen": [1, 2, 3], "up": 45.0}), BATTERY.assign(initial_mwh=0, final_mwh=0)
    applied = []
    result = opfdist.solve("case9", profile=DAY, horizon=2, ramp=ramps, storage=battery, **options)
    for start in range(3):
        plan = opfdist.solve("case9", "central", profile=DAY[start : start + 2], ramp=ramps, storage=battery, **options)
        assert plan.status == result.status == "optimal", (plan.message, result.message)
        p = by_time(plan.gen, "p_mw")
        ramps, battery = ramps.assign(initial_mw=p[0, :3]), battery.assign(initial_mwh=plan.storage["e_mwh"][0])
        applied += list(p if start == 2 else p[:1])
    assert by_time(result.gen, "p_mw") == pytest.approx(np.array(applied), abs=1e-2)
    assert result.violation < 1e-5
    assert result.outages.groupby("time").size().tolist() == [3] * 4
    assert result.extras["outages_in_problem"] and "unchecked" not in set(result.outages["status"])


def test_each_scenario_goes_on_from_its_own_dispatch():
    """The cheap unit serves what it can: the load, or 10 MW more than it gave before in the same scenario."""
    loads = {"a": [0.2, 0.6, 0.6, 0.6], "b": [0.5, 0.9, 0.9, 0.9]}
    table = pd.concat([profile(load).assign(scenario=name, probability=0.5) for name, load in loads.items()])
    options = {"ramp": pd.DataFrame({"gen": [1], "up": [10]}), "recourse": 100, "cvar": 0.5, "risk_weight": 0.4}
    result = opfdist.solve(two_buses(), scenarios=table, horizon=2, **options, **QUICK)
    cheap = np.array([[20, 30, 40, 50], [50, 60, 70, 80]])
    assert result.gen.query("gen == 1")["p_mw"].to_numpy() == pytest.approx(cheap.ravel(), abs=1e-3)
    costs = (10 * cheap + 30 * (100 * np.array(list(loads.values())) - cheap)).sum(axis=1)
    assert result.objective == pytest.approx(0.6 * costs.mean() + 0.4 * costs.max(), rel=1e-6)


@pytest.mark.parametrize("options", [SECURE, RISKY])
def test_further_steps_build_no_further_models(options, monkeypatch):
    built, build = [], CellModel.__init__
    monkeypatch.setattr(CellModel, "__init__", lambda *given: built.append(build(*given)))
    counts = []
    for repeats in (2, 3):
        day = profile([0.9, 1.0] * repeats, gen_2=[1, 1] * repeats)
        table = pd.concat([day.assign(scenario=name, probability=0.5) for name in "ab"])
        given = options | ({"scenarios": table} if "scenarios" in options else {"profile": day})
        assert opfdist.solve("case9", horizon=2, storage=BATTERY, **given, **QUICK).status == "optimal"
        counts.append(len(built))
    assert counts[1] == 2 * counts[0]


def test_whole_steps_and_starts_under_a_secure_horizon():
    options = {
        "profile": DAY[:3],
        "outages": OUTAGES[:1],
        "control": "taps",
        "discrete": True,
        "starts": 1,
    }
    result, expected = (opfdist.solve("case14", horizon=horizon, workers=1, **options) for horizon in (2, None))
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected.objective, rel=1e-4))
    assert (result.controls["position"] % 1 == 0).all()
    assert result.outages["status"].tolist() == expected.outages["status"].tolist()


@pytest.mark.parametrize(
    ("options", "links"),
    [
        ({}, []),
        (SECURE | UNCERTAIN, []),
        ({"ramp": 5, "storage": BATTERY}, ["pg", "energy"]),
        (RISKY, ["cost"]),
        ({"control": "taps", "move_cost": 1}, ["tap_position"]),
    ],
)
def test_a_case_says_what_links_its_periods(options, links):
    assert case_of("case14", profile=DAY, **options).links_in_time() == links


def test_a_study_under_outages_and_scenarios():
    study, options = small("case15da")[0], QUICK | SECURE | UNCERTAIN | {"outages": OUTAGES[:1]}
    assert_same(opfdist.solve(study, horizon=3, **options), opfdist.solve(study, "central", **options))


def test_a_step_may_apply_several_periods():
    options = QUICK | {
        "profile": profile([0.2, 0.6, 0.6, 0.6, 0.6, 0.6]),
        "ramp": pd.DataFrame({"gen": [1], "up": [9]}),
    }
    result = opfdist.solve(two_buses(), horizon=3, apply=2, **options)
    assert result.step["time"].dt.hour.tolist() == [0, 2, 4]
    assert by_time(result.gen, "p_mw")[:, 0] == pytest.approx([20, 29, 38, 47, 56, 60], abs=1e-3)


def test_a_run_that_stops_shows_the_outages_of_the_periods_applied():
    result = opfdist.solve("case9", profile=profile([0.7, 0.9, 0.8, 3.0]), horizon=2, **QUICK, **SECURE)
    assert (result.status, len(result.period), len(result.outages)) == ("infeasible", 2, 6)
    assert "Checked" not in result.message
