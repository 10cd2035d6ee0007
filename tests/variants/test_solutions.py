"""Every variant against MATPOWER's costs and answers worked out by hand, and the options that they share."""

import csv
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import opfdist

DATA = Path(__file__).parents[1] / "data"
VARIANTS = {
    "active-set": {"method": "aladin-active-set"},
    "qp": {"method": "aladin-qp"},
    "bfgs": {"method": "aladin-bfgs"},
    "bilevel-cg": {"method": "aladin-bilevel"},
    "bilevel-admm": {"method": "aladin-bilevel", "inner_solver": "admm"},
}
COSTS = {
    row["case"]: row
    for name in ("matpower_cases.csv", "inputs/expected.csv")
    for row in csv.DictReader((DATA / name).read_text().splitlines())
}
load = cache(opfdist.load)


@pytest.fixture(params=VARIANTS)
def variant(request):
    return VARIANTS[request.param] | {"workers": 1}


def assert_solved(result, case, model="ac"):
    assert result.status == "optimal", result.message
    assert result.objective == pytest.approx(float(COSTS[case][f"{model}_cost"]), rel=1e-6)
    assert result.violation <= 1e-5


@pytest.mark.parametrize(
    ("case", "regions", "model"),
    [
        ("case14", None, "ac"),
        ("case30", 4, "ac"),
        ("case57", 3, "ac"),
        ("case118", None, "ac"),
        ("case14", 1, "ac"),
        ("case57", 3, "dc"),
        ("case118", 2, "dc"),
    ],
)
def test_reaches_matpowers_cost_in_rounds_of_its_own(variant, case, regions, model):
    result = opfdist.solve(load(case), regions=regions, model=model, **variant)
    assert_solved(result, case, model)
    phases = result.history.phase.tolist()
    assert variant["method"].removeprefix("aladin-") in phases
    assert phases[-1] != "barrier"
    assert result.iterations == len(phases)


@pytest.mark.parametrize("case", ["dc_line", "mixed_costs", "two_islands"])
def test_small_cases_by_area(variant, case):
    assert_solved(opfdist.solve(load(DATA / "inputs" / f"{case}.m"), partition="area", **variant), case)


def test_qp_rounds_finish_where_a_limit_barely_binds():
    assert_solved(opfdist.solve(load("case300"), "aladin-qp", regions=4, workers=1), "case300")


def test_a_warm_start_saves_rounds(variant):
    cold = opfdist.solve(load("case14"), regions=2, **variant)
    warm = opfdist.solve(load("case14"), regions=2, warm_start=cold, **variant)
    assert_solved(warm, "case14")
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize("option", [{"rho": 30.0}, {"mu": 1e5}, {"sigma": {"pg": 1.0}}, {"step_size": 0.8}])
def test_an_option_changes_the_path_but_not_the_answer(variant, option):
    usual = opfdist.solve(load("case14"), regions=2, max_iter=5, **variant)
    result = opfdist.solve(load("case14"), regions=2, **variant, **option)
    assert_solved(result, "case14")
    assert result.history.objective[:5].tolist() != usual.history.objective.tolist()


def test_the_users_own_ipopt(variant):
    pytest.importorskip("cyipopt")
    assert_solved(opfdist.solve(load("case14"), regions=2, nlp_solver="cyipopt", **variant), "case14")


def test_worker_processes_take_the_same_rounds(variant):
    here = opfdist.solve(load("case14"), regions=2, **variant)
    there = opfdist.solve(load("case14"), regions=2, **variant | {"workers": 2})
    assert there.status == "optimal"
    assert there.history.objective.tolist() == pytest.approx(here.history.objective.tolist(), rel=1e-9)


def disc(cost, start=(0.1, 0.2)):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=start[0]), pyo.Var(initialize=start[1])
    model.disc = pyo.Constraint(expr=model.x**2 + model.y**2 <= 1)
    model.cost = pyo.Objective(expr=cost(model))
    return model


def test_a_row_that_three_agents_share(variant):
    models = [disc(lambda m: -m.y) for _ in range(3)]
    result = opfdist.solve_separable(models, sum(m.x for m in models) == 1.8, **variant)
    assert result.status == "optimal"
    assert np.allclose([(m.x.value, m.y.value) for m in models], [0.6, 0.8], atol=1e-4)


def test_does_not_climb_to_a_maximum(variant):
    a, b = disc(lambda m: m.y**2 - m.x**2), disc(lambda m: m.y**2 + 0.1 * m.x**2)
    result = opfdist.solve_separable([a, b], a.x == b.x, **variant)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(-0.9, abs=1e-5)


def test_agents_that_cannot_agree_are_infeasible(variant):
    a, b = disc(lambda m: m.y), disc(lambda m: m.y)
    assert opfdist.solve_separable([a, b], a.x + b.x == 3, **variant).status == "infeasible"


def test_an_agent_with_no_feasible_point_is_infeasible(variant):
    a, b = disc(lambda m: m.y), disc(lambda m: m.y)
    a.far = pyo.Constraint(expr=a.x + a.y >= 2)
    assert opfdist.solve_separable([a, b], a.x == b.x, **variant).status == "infeasible"
