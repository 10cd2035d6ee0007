"""The methods and the closed loop, against an independent QP and simulation."""

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist.applications.households.households import METHODS as OWN_METHODS
from opfdist.applications.households.options import FLEET_METHODS
from opfdist.applications.households.scenario import synthetic_batteries, synthetic_load
from opfdist.models import household
from opfdist.problem.batch import form
from tests.households.reference import (
    assert_feasible,
    closed_loop,
    default_batteries,
    mixed_batteries,
    moves_of,
    net_load,
)

METHODS = ["central", "aladin", "admm"]
MILD = {"horizon": 8, "operator_weight": 2e3}  # prices of a few units, as in a large fleet


@pytest.mark.parametrize("method", METHODS)
def test_first_step_with_the_defaults(method):
    net = net_load(12, 47)
    cost, moves = closed_loop(net, default_batteries(net), 24, 1)
    result = opfdist.households(net, method)
    assert (result.status, result.extras["steps"]) == ("optimal", 1)
    assert result.objective == pytest.approx(cost, rel=1e-5 if method == "admm" else 1e-8)
    assert moves_of(result, default_batteries(net)) == pytest.approx(moves, abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_closed_loop_with_mixed_and_absent_batteries_and_a_forecast(method):
    net, forecast = net_load(7, 30, minutes=15), net_load(7, 30, seed=1, minutes=15)
    batteries = mixed_batteries(net).drop([1, 4])
    cost, moves = closed_loop(net, batteries, 8, 12, forecast, operator_weight=2e3, home_weight=0.5)
    given = {"batteries": batteries[::-1], "forecast": forecast.iloc[3:, ::-1], "home_weight": 0.5}
    result = opfdist.households(net, method, steps=12, batches=2, **given, **MILD)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(cost, rel=1e-6)
    assert moves_of(result, batteries) == pytest.approx(moves, abs=1e-3 if method == "admm" else 1e-5)
    assert_feasible(result, batteries)
    homes = result.homes
    assert homes.net_kw.to_numpy() == pytest.approx(net[7:19].to_numpy().ravel())
    gamma = homes.home.map(batteries.set_index("home").discharge_efficiency).fillna(0)
    assert homes.demand_kw.to_numpy() == pytest.approx(homes.net_kw + homes.charge_kw + gamma * homes.discharge_kw)
    assert not homes[homes.home == "h4"][["charge_kw", "discharge_kw", "stored_kwh"]].to_numpy().any()


def test_a_day_of_synthetic_homes_follows_the_reference_loop():
    load, weight = synthetic_load(12, 96, 3), 2e4
    net = pd.DataFrame(load.kw, load.times, load.homes)
    batteries = pd.DataFrame({"home": load.homes} | vars(synthetic_batteries(12, 3)))
    result = opfdist.households(homes=12, seed=3, operator_weight=weight)
    assert (result.status, len(result.fleet)) == ("optimal", 48)
    assert "synthetic" in result.case and "synthetic" in result.notes[0]
    moves = closed_loop(net, batteries, 24, 48, operator_weight=weight)[1]
    assert moves_of(result, batteries) == pytest.approx(moves, abs=1e-4)
    assert_feasible(result, batteries)
    for side, column in (("uncontrolled", "net_kw"), ("controlled", "demand_kw")):
        total = result.homes.groupby("time")[column].sum()
        expected = {
            "peak_kw": total.max(),
            "peak_to_average": total.max() / total.mean(),
            "variance_kw2": total.var(ddof=0),
        }
        assert result.extras[side] == pytest.approx(expected)
    assert (result.metrics.controlled < result.metrics.uncontrolled).all()
    assert result.history.iteration.tolist() == list(range(1, result.iterations + 1))
    assert result.history.floats_sent.iloc[-1] == result.floats_sent


@pytest.mark.parametrize("seed", range(12))
def test_random_fleets_of_any_size_and_weight(seed):
    random = np.random.default_rng(seed)
    homes, horizon, size = int(random.integers(1, 6)), int(random.integers(1, 11)), 10.0 ** random.integers(-2, 3)
    weights = {"operator_weight": 10 ** random.uniform(0, 6), "home_weight": 10 ** random.uniform(-1, 1)}
    net = size * net_load(homes, 2 * horizon + 4, seed, minutes=int(random.choice([5, 30, 60])))
    batteries = mixed_batteries(net, seed, size)
    cost, moves = closed_loop(net, batteries, horizon, 4, **weights)
    result = opfdist.households(net, horizon=horizon, steps=4, batteries=batteries, **weights)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(cost, rel=1e-6, abs=1e-7)
    assert moves_of(result, batteries) == pytest.approx(moves, abs=1e-3 * max(size, 1))
    assert_feasible(result, batteries, 1e-9 * max(size, 1))


@pytest.mark.parametrize(("method", "cap"), [("aladin", 1), ("aladin", 2), ("aladin", 4), ("admm", 1), ("admm", 3)])
def test_a_cap_on_rounds_leaves_every_move_feasible_and_useful(method, cap):
    net = net_load(6, 40)
    batteries = mixed_batteries(net)
    result = opfdist.households(net, method, horizon=12, steps=15, batteries=batteries, max_iter=cap)
    assert result.status == "iteration_limit" and f"cap of {cap} round" in result.message
    assert (len(result.fleet), result.steps.iterations.max()) == (15, cap)
    assert_feasible(result, batteries)
    assert result.violation < 1e-9
    assert cap < 3 or result.extras["controlled"]["variance_kw2"] < result.extras["uncontrolled"]["variance_kw2"]


def test_a_solve_that_is_cut_short_applies_its_cheapest_plan():
    net = net_load(4, 23)
    given = {"horizon": 12, "batteries": mixed_batteries(net)}
    costs = opfdist.households(net, **given).history.objective
    cap = next(k for k in range(4, len(costs)) if costs[k - 1] > costs[:k].min())
    cut = opfdist.households(net, max_iter=cap, **given)
    assert cut.objective == costs[:cap].min() < cut.history.objective.iloc[-1]
    tracking = 2.4e6 / (12 * 16) * ((cut.plan.demand_kw - cut.plan.reference_kw) ** 2).sum()
    assert tracking < cut.objective < tracking + 100


def test_aladin_needs_fewer_rounds_than_admm_and_no_more_for_more_homes():
    few, many, admm = (
        opfdist.households(method=method, homes=homes, steps=1, tol=1e-4, workers=1)
        for method, homes in (("aladin", 100), ("aladin", 1200), ("admm", 100))
    )
    assert {few.status, many.status, admm.status} == {"optimal"}
    assert few.iterations < admm.iterations and many.iterations <= 2 * few.iterations
    assert few.objective == pytest.approx(admm.objective, rel=1e-6)


def test_the_proximal_form_and_plain_admm_reach_the_same_cost():
    net = net_load(5, 15)
    batteries = mixed_batteries(net)
    cost = closed_loop(net, batteries, 8, 1, operator_weight=2e3)[0]
    for method, tuning in (("aladin", {"rho": 1}), ("admm", {"plain": True}), ("admm", {"rho": 5})):
        result = opfdist.households(net, method, batteries=batteries, **tuning, **MILD)
        assert (result.status, result.objective) == ("optimal", pytest.approx(cost, rel=1e-6))


def test_warm_starts_save_rounds(tmp_path):
    net = net_load(5, 30)
    given = {"batteries": mixed_batteries(net), **MILD}
    cold = opfdist.households(net, steps=10, **given)
    assert cold.steps.iterations[1:].mean() < cold.steps.iterations[0]
    assert opfdist.households(net, steps=1, warm_start=cold, **given).iterations == 1
    with pytest.raises(opfdist.InputError, match="same horizon"):
        opfdist.households(net, horizon=6, warm_start=cold)


def test_messages_are_counted_and_do_not_grow_with_the_homes_of_a_batch():
    for homes, batches in ((3, 1), (30, 1), (3, 3)):
        net = net_load(homes, 15)
        result = opfdist.households(net, batteries=mixed_batteries(net), batches=batches, **MILD)
        rounds, last = result.iterations, result.history.iloc[-1]
        curvatures = last.round_trips - rounds
        assert last.floats_to_agents == batches * (rounds * (8 + 1) + curvatures)
        assert last.floats_from_agents == batches * (rounds * (8 + 1) + curvatures * 8 * 9 // 2)


def test_workers_give_the_same_result():
    given = {"homes": 6, "steps": 3, "batches": 2, **MILD}
    here, there = (opfdist.households(workers=workers, **given) for workers in (1, 2))
    pd.testing.assert_frame_equal(here.homes, there.homes)
    assert here.floats_sent == there.floats_sent


@pytest.mark.parametrize("method", METHODS)
def test_a_constraint_in_the_pyomo_model_binds_every_method(method, monkeypatch):
    import pyomo.core as pyo

    def gentle_home(horizon, build=household.build_home):
        model = build(horizon)
        model.gentle = pyo.Constraint(model.steps, rule=lambda m, t: m.exchange[t] - 0.1 * m.charge_kw <= 0)
        return model

    monkeypatch.setattr(household, "build_home", gentle_home)
    monkeypatch.setattr(form, "_FORMS", {})
    result = opfdist.households(net_load(3, 30), method, steps=12, **MILD)
    assert (result.homes.demand_kw - result.homes.net_kw).max() == pytest.approx(0.05, abs=1e-6)


def test_a_loop_that_is_stopped_keeps_its_steps():
    seen = []
    result = opfdist.households(homes=3, callback=lambda row: seen.append(row.iteration) or seen.count(1) == 3, **MILD)
    assert (result.status, len(result.fleet)) == ("interrupted", 3)
    result = opfdist.households(homes=3, time_limit=1e-9, **MILD)
    assert (result.status, len(result.fleet)) == ("time_limit", 1)


def test_a_plan_that_breaks_a_limit_is_not_applied(monkeypatch):
    def overfull_home(horizon, build=household.build_home):
        model = build(horizon)
        model.power.deactivate()
        return model

    monkeypatch.setattr(household, "build_home", overfull_home)
    monkeypatch.setattr(form, "_FORMS", {})
    result = opfdist.households(5 * net_load(3, 30), max_iter=20, **MILD)
    assert result.status == "failed" and "breaks a battery's limits" in result.message
    assert "homes" not in result.tables


def test_a_fleet_takes_only_its_own_methods():
    assert tuple(OWN_METHODS) == tuple(method.name for method in OWN_METHODS.values()) == FLEET_METHODS
    with pytest.raises(opfdist.InputError, match="method for households"):
        opfdist.households(method="interior-point", homes=2, steps=1)
