"""Two-stage stochastic OPF, against the values of a separate central model and of a linear programme."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import opfdist
from opfdist import InputError
from tests.multistage.samples import profile, two_buses
from tests.operation.cases import PGLIB30, case
from tests.studies.studies import small

LOADS = pd.DataFrame({"scenario": ["low", "mid", "high"], "probability": [0.3, 0.5, 0.2], "load": [0.8, 0.95, 1.05]})
OPTIONS = {"scenarios": LOADS, "recourse": "5%", "shed_cost": 1000}


@pytest.mark.parametrize(("method", "regions"), [("aladin", 3), ("interior-point", 1), ("central", 1)])
@pytest.mark.parametrize(
    ("name", "model", "expected"),
    [("pglib_opf_case5_pjm", "dc", 34270.1206), (PGLIB30, "dc", 16246.6919), (PGLIB30, "ac", 17415.0963)],
)
def test_references(name, model, expected, method, regions):
    result = opfdist.solve(case(name), method, model=model, regions=regions, workers=1, **OPTIONS)
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1e-6))
    assert result.scenarios.eval("probability * cost").sum() == pytest.approx(expected, rel=1e-6)
    moved = result.gen.merge(result.plan, on="gen", suffixes=("", "_plan")).eval("abs(p_mw - p_mw_plan) - recourse_mw")
    assert moved.max() < 1e-4


def test_the_value_of_information():
    result = opfdist.solve(case(PGLIB30), value_of_information=True, **OPTIONS)
    assert result.extras["evpi"] == pytest.approx(10110.841, rel=1e-5)
    # The mean load is 90 MW, which the cheap unit serves alone. Then 20 MW are shed where the load is 120 MW.
    two = pd.DataFrame({"scenario": ["a", "b"], "probability": [0.75, 0.25], "load": [0.8, 1.2]})
    given = {"scenarios": two, "recourse": 10, "shed_cost": 100, "value_of_information": True}
    result = opfdist.solve(two_buses(), model="dc", **given)
    naive = 0.75 * 800 + 0.25 * (1000 + 300 + 10 * 100)
    assert result.extras["vss"] == pytest.approx(naive - result.objective, abs=1e-3)
    assert result.extras["evpi"] == pytest.approx(result.objective - 0.75 * 800 - 0.25 * 1600, abs=1e-3)


@pytest.mark.parametrize(("method", "regions"), [("central", 1), ("aladin", 1), ("interior-point", 2), ("admm", 1)])
def test_cvar_matches_a_linear_programme(method, regions):
    loads, chances, weight, alpha = np.array([60, 100, 150]), np.array([0.5, 0.4, 0.1]), 0.5, 0.8
    # The unknowns: two plans; for each scenario two outputs, the shed load and the tail; and the threshold.
    prices, within, bounds, balances = np.array([10, 30, 200]), [], [], []
    cost = np.concatenate(
        [[0, 0], *([*(1 - weight) * p * prices, weight * p / (1 - alpha)] for p in chances), [weight]]
    )
    for s in range(3):
        own = np.eye(15)[2 + 4 * s : 6 + 4 * s]
        balances.append(own[:3].sum(axis=0))
        within += [sign * (own[k] - np.eye(15)[k]) for k in (0, 1) for sign in (1, -1)]
        within.append(prices @ own[:3] - own[3] - np.eye(15)[14])
        bounds += [15] * 4 + [0]
    limits = [(0, 100)] * 2 + [(0, 100), (0, 100), (0, None), (0, None)] * 3 + [(None, None)]
    expected = linprog(cost, within, bounds, balances, loads, limits).fun

    table = pd.DataFrame({"scenario": list("abc"), "probability": chances, "load": loads / 100})
    given = {"scenarios": table, "recourse": "15%", "shed_cost": 200, "cvar": alpha, "risk_weight": weight}
    result = opfdist.solve(two_buses(), method, model="dc", regions=regions, **given)
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(expected, rel=1e-3 if method == "admm" else 1e-5),
    )
    assert (result.extras["expected_cost"] + result.extras["cvar"]) / 2 == pytest.approx(expected, rel=2e-3)


def test_a_day_with_ramps_and_storage_and_a_unit_that_is_free_of_the_plan():
    wind = {"calm": [0.1, 0.2, 0.1], "windy": [0.9, 1.0, 0.8]}
    days = [profile([0.9, 1.1, 1.0], gen_3=own).assign(scenario=name, probability=0.5) for name, own in wind.items()]
    battery = pd.DataFrame({"bus": [5], "capacity_mwh": 20, "power_mw": 10})
    given = {"scenarios": pd.concat(days), "ramp": "20%", "storage": battery, "model": "dc"}
    result, expected = opfdist.solve(case("case9"), **given), opfdist.solve(case("case9"), "central", **given)
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)
    assert result.plan["gen"].unique().tolist() == [1, 2, 4] and result.plan["time"].nunique() == 3
    assert result.period[["scenario", "period"]].to_numpy().tolist() == [[s, t] for s in wind for t in range(3)]
    assert result.gen.query("gen == 3 and scenario == 'calm'")["p_mw"].tolist() == pytest.approx([27, 54, 27], abs=1e-3)


def test_a_study_over_periods_with_scenarios_outages_and_taps(tmp_path):
    study, north = small("case15da")
    north.add_pv(7, 1.0, curtailment_cost=5.0)
    given = {
        "profile": profile([0.8, 1.0, 0.9]),
        "ramp": "40%",
        "scenarios": pd.DataFrame({"scenario": ["dull", "fair"], "probability": ["40%", "60%"], "pv": [0.2, 0.9]}),
        "outages": pd.DataFrame({"outage": ["a", "b"], "element": "branch", "id": [8, 3]}),
        "control": "taps",
        "emergency_rating": 0.6,
        "overload_cost": 200,
    }
    expected = opfdist.solve(study, "central", no_screening=True, **given)
    result = opfdist.solve(study, workers=1, out=tmp_path, **given)
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected.objective, rel=1e-6))
    assert result.extras["outages_in_problem"] > 0 and len(result.outages) == 12 and len(result.controls) == 6
    assert result.settlement["payment"].sum() == pytest.approx(0, abs=1e-6)
    assert opfdist.load_result(tmp_path).outages.equals(result.outages)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenario,probability,load\na,0.5,1\nb,0.4,1", "the probabilities add up to 0.9, not 1"),
        ("scenario,probability,load\na,1,1\nb,0,1", "row 3: probability 0 is not above 0"),
        ("scenario,probability,load\na,0.5,1\na,0.5,1", "row 3: scenario a is listed a second time"),
        ("scenario,probability,load_77\na,1,1", "'load_77' names nothing"),
        ("scenario,probability\na,1", "do not differ"),
        (
            "scenario,probability,time,load\na,.5,1:00,1\na,.5,2:00,1\nb,.5,1:00,1\nb,.5,3:00,1",
            "row 4: the times of scenario b",
        ),
        ("scenario,probability,time,load\na,.5,1:00,1\na,.4,2:00,1", "row 3: scenario a has another probability"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, message):
    (tmp_path / "scenarios.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        opfdist.solve(case("case9"), scenarios=tmp_path / "scenarios.csv")


@pytest.mark.parametrize("method", ["central", "interior-point"])
def test_with_all_weight_on_cvar_the_other_scenarios_are_still_dispatched_at_least_cost(method):
    scenarios = Path(__file__).parents[1] / "data" / "faults" / "three_scenarios.csv"
    result = opfdist.solve(
        "case9", method, scenarios=scenarios, shed_cost=100, recourse="100%", cvar=0.8, risk_weight=1
    )
    assert (result.status, len(result.shed)) == ("optimal", 0)
    assert result.extras["expected_cost"] == pytest.approx(4661.8, abs=0.05)
    assert result.objective == pytest.approx(result.extras["cvar"], rel=1e-7)
    assert result.history["objective"].iloc[-1] == result.objective
