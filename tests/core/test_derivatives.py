"""The sparse functions agree with Pyomo's own values, and their derivatives with finite differences."""

import numpy as np
import pyomo.core as pyo
import pytest

import opfdist
from opfdist.problem import evaluation
from opfdist.problem.compiled import machine
from opfdist.problem.extract import extract
from opfdist.problem.functions import Functions
from tests.core.random_grids import random_grid, random_partition
from tests.problems import model_of, problem_of

STEP = 1e-6


def assert_derivatives_match(functions, seed):
    rng, nlp = np.random.default_rng(seed), functions.nlp
    x, y = nlp.start + rng.uniform(-0.05, 0.05, nlp.size), rng.normal(size=nlp.row_count)
    gradient, jacobian, hessian = functions.second(x, y, 0.01)

    def slope(point):
        gradient, jacobian = functions.first(point)
        return 0.01 * gradient + functions.jacobian_matrix(jacobian).T @ y

    for direction in rng.normal(size=(3, nlp.size)):
        ahead, behind = x + STEP * direction, x - STEP * direction
        (f1, c1), (f0, c0) = functions.values(ahead), functions.values(behind)
        pairs = [
            (gradient @ direction, (f1 - f0) / 2 / STEP),
            (functions.jacobian_matrix(jacobian) @ direction, (c1 - c0) / 2 / STEP),
            (functions.hessian_matrix(hessian) @ direction, (slope(ahead) - slope(behind)) / 2 / STEP),
        ]
        for exact, approximate in pairs:
            assert exact == pytest.approx(approximate, rel=1e-5, abs=1e-5)


@pytest.fixture(params=["plain", "compiled"])
def either_way(request, monkeypatch):
    if request.param == "compiled":
        monkeypatch.setattr(machine, "COMPILED_FROM", 1)
        monkeypatch.setattr(evaluation, "_COMPILED_TERMS", 1)


def random_expression(rng, variables, depth):
    if depth == 0:
        return variables[int(rng.integers(len(variables)))] * rng.uniform(0.5, 1.5)
    a, b = (random_expression(rng, variables, depth - 1) for _ in range(2))
    choices = [a + b, a - b, a * b, a / (2 + b**2), pyo.sin(a) * b, pyo.exp(a / 5), pyo.log(1 + a**2), (1 + a**2) ** b]
    return choices[rng.integers(len(choices))]


@pytest.mark.parametrize("seed", range(8))
def test_regions_of_random_grids(seed):
    grid = random_grid(seed)
    for part in problem_of(grid, partition=random_partition(grid, seed)).members:
        assert_derivatives_match(Functions(extract(part.build().model).nlp), seed)


def test_a_grid_large_enough_for_the_numpy_kernels(either_way):
    model = model_of("pglib_opf_case179_goc")
    assert_derivatives_match(Functions(extract(model).nlp), 0)


@pytest.mark.parametrize("seed", range(15))
def test_random_expressions(seed, either_way):
    rng, model = np.random.default_rng(seed), pyo.ConcreteModel()
    model.x = pyo.Var(range(4), initialize=lambda *_: rng.uniform(-1, 1))
    model.x[3].fix()
    model.rows = pyo.Constraint(range(3), rule=lambda m, _: m.x[0] + random_expression(rng, m.x, 2) <= 9)
    model.cost = pyo.Objective(expr=random_expression(rng, model.x, 3))
    functions = Functions(extract(model).nlp)
    cost, rows = functions.values(functions.nlp.start)
    assert cost == pytest.approx(pyo.value(model.cost))
    assert rows == pytest.approx([pyo.value(row.body) for row in model.rows.values()])
    assert_derivatives_match(functions, seed)


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_the_model_that_users_get_holds_our_solution(model):
    result, pyomo_model = (
        opfdist.solve(random_grid(3), "central", model=model),
        opfdist.build_model(random_grid(3), model),
    )
    for name, entries in result.state.solutions[0].variables.items():
        pyomo_model.find_component(name).set_values(dict(zip(entries.keys, entries.values.tolist(), strict=True)), True)
    assert pyo.value(pyomo_model.objective) == pytest.approx(result.objective)
    rows = list(pyomo_model.component_data_objects(pyo.Constraint))
    assert len(rows) > len(result.bus)
    assert min(row.slack() for row in rows) > -1e-7


def test_reading_a_model_builds_no_deferred_row():
    model = model_of("case9")
    extract(model)
    assert model.p_balance.terms
    assert model.p_from.terms


def test_a_balances_dual_is_the_negated_price():
    model = opfdist.build_model("case9")
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    opfdist.solve_separable([model], [], "central")
    prices = [-model.dual[model.p_balance[bus]] / model.base_mva for bus in model.buses]
    assert prices == pytest.approx(opfdist.solve("case9", "central").bus["lam_p"].tolist(), rel=1e-5)
    assert prices[0] == pytest.approx(24.756, abs=1e-3)  # MATPOWER's runopf
