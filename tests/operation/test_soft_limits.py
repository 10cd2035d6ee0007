"""Shedding, overloads, voltage excess and curtailment."""

from dataclasses import replace

import pandas as pd
import pytest

import opfdist
from tests.grid.cases import edited
from tests.multistage.samples import by_time, profile, two_buses
from tests.operation.cases import PGLIB30, case, changed, loaded
from tests.studies.studies import small
from tests.studies.test_split import assert_same_tables

FLAGS = ("shed_cost", "overload_cost", "voltage_cost", "curtailment_cost")


@pytest.mark.parametrize("method", ["aladin", "interior-point", "admm", "central"])
@pytest.mark.parametrize("penalty", [1e3, 1e7])
def test_a_high_penalty_leaves_a_feasible_answer_unchanged(method, penalty):
    hard = opfdist.solve(case(PGLIB30), "central")
    assert hard.limits.eval("price * (1 - 0.99 * (unit == 'pu'))").max() < 1e3
    soft = opfdist.solve(case(PGLIB30), method, regions=3, **dict.fromkeys(FLAGS, penalty))
    slack = 100 if method == "admm" else 1
    assert (soft.status, soft.objective) == ("optimal", pytest.approx(hard.objective, rel=3e-6 * slack))
    assert soft.shed.empty and soft.extras["shed_mw"] == soft.extras["overload_mva"] == 0
    assert soft.gen["p_mw"].tolist() == pytest.approx(hard.gen["p_mw"].tolist(), abs=3e-3 * slack)
    assert soft.bus["lam_p"].tolist() == pytest.approx(hard.bus["lam_p"].tolist(), rel=2e-4 * slack)


@pytest.mark.parametrize("horizon", [None, 2])
def test_a_hopeless_hour_sheds_alone_and_the_others_keep_their_prices(horizon):
    result = opfdist.solve(case("case9"), profile=profile([0.9, 3.0, 1.0]), shed_cost=1000, horizon=horizon)
    assert result.shed["time"].unique().tolist() == [result.period["time"][1]]
    assert result.extras["shed_mwh"] == pytest.approx(result.shed["amount"].sum()) and result.extras["shed_mwh"] > 125
    assert "MWh load shed" in str(result).splitlines()[0]
    assert result.objective == pytest.approx(result.period["cost"].sum() + result.shed["cost"].sum(), rel=1e-6)
    usual = opfdist.solve(case("case9"), "central", profile=profile([0.9, 1.0]))
    assert by_time(result.bus, "lam_p", "bus")[[0, 2]] == pytest.approx(by_time(usual.bus, "lam_p", "bus"), rel=1e-4)


@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("ends", ["[5 6]", "[6 5]"])
def test_an_overloaded_tie_is_paid_for_once_at_its_worse_end(tmp_path, model, ends):
    grid = edited(tmp_path, f"mpc.branch(7, [F_BUS T_BUS]) = {ends}; mpc.branch(7, RATE_A) = 30;")
    options, partition = {"model": model, "overload_cost": 50}, {bus: int(bus == 6) for bus in range(1, 7)}
    whole = opfdist.solve(grid, "central", partition=partition, **options)
    assert whole.extras["overload_mva"] == pytest.approx(0.3 * whole.branch["loading_percent"][6] - 30, rel=1e-5)
    assert whole.limits.query("limit == 'rating' and id == 7")["price"].tolist() == pytest.approx([50], rel=1e-4)
    opfdist.split(grid, tmp_path / "parts", partition=partition)
    for result in (opfdist.solve(grid, partition=partition, **options), opfdist.solve(tmp_path / "parts", **options)):
        assert result.objective == pytest.approx(whole.objective, rel=1e-6)
        assert result.extras == pytest.approx(whole.extras, rel=1e-5, abs=1e-9)
        assert_same_tables(result, whole, within=2e-2)


def test_a_voltage_leaves_its_band_at_its_price():
    study, _ = small("case33bw", load_scale=3)
    assert "--voltage-cost" in opfdist.solve(study, "central").message
    result = opfdist.solve(study, voltage_cost=10)
    assert result.status == "optimal" and set(result.shed["operator"]) == {"north"}
    short = (result.bus["vm_min_pu"] - result.bus["vm_pu"]).clip(lower=0)
    assert result.shed.query("kind == 'undervoltage'")["amount"].sum() == pytest.approx(short.sum(), abs=1e-5)
    assert result.objective == pytest.approx(result.extras["generation_cost"] + 1000 * result.shed["amount"].sum())


@pytest.mark.parametrize("as_load", [True, False])
def test_fixed_generation_is_curtailed(as_load):
    """130 MW are fixed, against 100 MW of load. Half of that is available in the second hour."""
    grid = opfdist.load(two_buses(costs=(10, 0)))
    grid = changed(grid, "gen", 2, p_min_mw=130.0 * (not as_load), p_max_mw=130.0 * (not as_load))
    if as_load:
        sun = grid.load.set_axis(pd.Index([9], name="load")).assign(p_mw=-130.0, q_mvar=0.0, is_demand=False)
        grid = replace(grid, load=pd.concat([grid.load, sun]))
    assert "--curtailment-cost" in opfdist.solve(grid, model="dc").message
    day = profile(**{"load_9" if as_load else "gen_2": [1.0, 0.5]})
    result = opfdist.solve(grid, model="dc", profile=day, curtailment_cost=7)
    assert result.objective == pytest.approx(7 * 30 + 10 * 35, rel=1e-5)
    assert result.shed[["kind", "amount"]].to_numpy().tolist() == [["curtailed", pytest.approx(30, rel=1e-4)]]


def test_the_check_measures_against_what_was_bought():
    def take_for_free(model):
        model.flow_limit_from.deactivate()
        model.flow_limit_to.deactivate()

    result = opfdist.solve(case(PGLIB30), "central", overload_cost=5, customize=take_for_free)
    assert result.status != "optimal" and result.violation > 0.1


@pytest.mark.parametrize("is_split", [False, True])
def test_an_infeasible_run_says_how_much_load_must_go(tmp_path, is_split):
    grid = loaded(PGLIB30, 1.3)
    least = opfdist.solve(grid, "central", shed_cost=1e7).extras["shed_mw"]
    opfdist.split(grid, tmp_path, regions=2)
    result = opfdist.solve(tmp_path if is_split else grid)
    assert result.status == "infeasible"
    assert f"Shedding {least:.4g} MW of load would meet every limit; --shed-cost allows that." in result.message
