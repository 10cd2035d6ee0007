import numpy as np
import pyomo.environ as pyo
import pytest

import opfdist
from opfdist.methods.registry import METHODS
from tests.separable.samples import WISHES, consumer, consumers, rationed

FIRST_ORDER = ("admm", "dual-decomposition", "primal-decomposition")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("is_inequality", [False, True])
def test_every_method_rations_a_resource(method, sense, is_inequality):
    models = consumers(sense)
    used = sum(model.x for model in models)
    result = opfdist.solve_separable(models, {"supply": used <= 9 if is_inequality else used == 9}, method)
    shares, regret, price = rationed(9)
    assert result.status == "optimal", result.message
    assert result.objective == pytest.approx(int(sense) * regret, rel=1e-3)
    assert [model.x.value for model in models] == pytest.approx(shares, abs=2e-3)
    assert result.variables["value"].tolist() == [model.x.value for model in models]
    assert result.coupling.set_index("constraint").price["supply"] == pytest.approx(int(sense) * price, rel=2e-3)
    assert all(len(list(model.component_objects(pyo.Var))) == 1 for model in models)


@pytest.mark.parametrize("method", ["central", "aladin", "admm"])
@pytest.mark.parametrize(("lower", "upper", "total"), [(None, 20, 15), (18, None, 18), (8, 12, 12), (17, 30, 17)])
def test_inequalities_bind_only_when_they_must(method, lower, upper, total):
    models = consumers()
    holder = pyo.ConcreteModel()
    holder.supply = pyo.Constraint(expr=(lower, sum(model.x for model in models), upper))
    result = opfdist.solve_separable(models, holder.supply, method)
    row = result.coupling.iloc[0]
    assert (result.status, row["constraint"]) == ("optimal", "supply")
    assert (row["value"], row["price"]) == pytest.approx((total, rationed(total)[2]), abs=3e-3)


def random_problem(seed, scale=1.0):
    """Strictly convex agents and dense coupling rows, so that one linear solve gives the answer."""
    random, size, count = np.random.default_rng(seed), 3, 4
    curvature, wish = random.uniform(0.5, 3, (count, size)), scale * random.normal(size=(count, size))
    matrix, rhs = random.normal(size=(4, count * size)), scale * random.normal(size=4)
    matrix[0, size:] = 0  # a row with a single agent
    models = [pyo.ConcreteModel() for _ in range(count)]
    for model, own, centre in zip(models, curvature.tolist(), wish.tolist(), strict=True):
        model.x = pyo.Var(range(size))
        model.cost = pyo.Objective(expr=sum(own[k] / 2 * (model.x[k] - centre[k]) ** 2 for k in range(size)))
    x = [variable for model in models for variable in model.x.values()]
    rows = [pyo.quicksum(a * v for a, v in zip(row, x, strict=True)) + 1 for row in matrix.tolist()]
    prices = np.linalg.solve(matrix / curvature.ravel() @ matrix.T, rhs - matrix @ wish.ravel())
    coupling = [row == bound + 1 for row, bound in zip(rows, rhs.tolist(), strict=True)]
    return models, coupling, wish.ravel() + matrix.T @ prices / curvature.ravel(), prices


@pytest.mark.parametrize("method", ["aladin", *FIRST_ORDER])
@pytest.mark.parametrize(("seed", "scale"), [(0, 1.0), (1, 1.0), (2, 1000.0), (3, 0.1)])
def test_random_problems_match_linear_algebra(method, seed, scale):
    models, coupling, x, prices = random_problem(seed, scale)
    result = opfdist.solve_separable(models, coupling, method)
    assert result.status == "optimal", result.message
    assert result.iterations < 1500
    assert result.variables["value"].to_numpy() == pytest.approx(x, abs=5e-3 * scale)
    assert result.coupling["price"].to_numpy() == pytest.approx(prices, abs=5e-3 * scale)


def discs():
    """The point of two overlapping discs that lies furthest up is (0, 0.8)."""
    models = {name: pyo.ConcreteModel() for name in ("left", "right")}
    for model, centre in zip(models.values(), (-0.6, 0.6), strict=True):
        model.point = pyo.Block()
        model.point.x = pyo.Var(["across", "up"])
        model.inside = pyo.Constraint(expr=(model.point.x["across"] - centre) ** 2 + model.point.x["up"] ** 2 <= 1)
    models["left"].height = pyo.Objective(expr=models["left"].point.x["up"], sense=pyo.maximize)
    links = pyo.ConcreteModel()
    links.same = pyo.Constraint(
        ["across", "up"], rule=lambda _, k: models["left"].point.x[k] == models["right"].point.x[k]
    )
    return models, links


@pytest.mark.parametrize("method", ["aladin", *FIRST_ORDER])
def test_curved_constraints_blocks_and_a_model_without_objective(method):
    models, links = discs()
    models["right"].dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    result = opfdist.solve_separable(models, links.same, method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.8, abs=5e-4))
    assert result.coupling["constraint"].tolist() == ["same[across]", "same[up]"]
    assert result.variables.iloc[3].tolist()[:2] == ["right", "point.x[up]"]
    assert models["right"].dual[models["right"].inside] == pytest.approx(1 / 3.2, abs=2e-3)


@pytest.mark.parametrize("method", ["aladin", "admm"])
def test_workers_give_the_same_answer(method):
    def solve(workers):
        models = consumers()
        result = opfdist.solve_separable(models, sum(model.x for model in models) <= 9, method, workers=workers)
        return result.status, result.iterations, [model.x.value for model in models]

    assert solve(2) == solve(1)


@pytest.mark.parametrize("method", METHODS)
def test_an_infeasible_problem_is_never_optimal_and_leaves_the_models_alone(method):
    models, links = discs()
    links.same["across"].set_value(models["left"].point.x["across"] == models["right"].point.x["across"] + 1)
    result = opfdist.solve_separable(models, links.same, method, max_iter=300)
    assert result.status == "infeasible" if method in FIRST_ORDER else result.status != "optimal"
    assert result.violation > 0.01
    assert models["left"].point.x["up"].value is None


@pytest.mark.parametrize("method", FIRST_ORDER)
def test_a_dear_problem_is_not_taken_for_an_infeasible_one(method):
    models = [consumer(1e7, 1.0), consumer(1e7, 1.0)]  # they start at their wishes, so nothing shows the cost's scale
    result = opfdist.solve_separable(models, models[0].x + models[1].x == 4, method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1e7, rel=1e-3))


def test_bounds_alone_can_show_infeasibility():
    models = consumers(upper=2)
    result = opfdist.solve_separable(models, {"demand": sum(model.x for model in models) >= 7})
    assert (result.status, result.iterations) == ("infeasible", 0)
    assert "demand" in result.message


def test_an_agent_that_is_infeasible_alone_is_named():
    models = dict(zip("abc", consumers(), strict=True))
    models["b"].impossible = pyo.Constraint(expr=models["b"].x ** 2 + models["b"].x <= -1)
    result = opfdist.solve_separable(models, models["a"].x == models["b"].x, "admm")
    assert (result.status, result.iterations) == ("infeasible", 1)
    assert "model b" in result.message


def test_violation_is_that_of_the_reported_values():
    models = consumers()
    result = opfdist.solve_separable(models, sum(model.x for model in models) == 9, "admm", max_iter=1)
    assert result.status == "iteration_limit"
    assert result.violation == pytest.approx(abs(result.variables["value"].sum() - 9))


@pytest.mark.parametrize("method", ["central", "aladin", *FIRST_ORDER])
def test_fixed_and_unused_variables_and_rows_that_cannot_bind(method):
    models = consumers()
    models[0].x.fix(2)
    models[1].spare = pyo.Var()
    result = opfdist.solve_separable(models, [models[0].x <= 3], method)
    assert result.status == "optimal", result.message
    assert [model.x.value for model in models] == pytest.approx([2, *WISHES[1:]], abs=1e-4)
    assert models[1].spare.value is None
    assert result.coupling.iloc[0].tolist() == [0, 2, -np.inf, 3, 0]


def test_a_saved_result_loads_and_warm_starts_another_method(tmp_path):
    models, coupling, _, _ = random_problem(0)
    first = opfdist.solve_separable(models, coupling, "central", out=tmp_path / "out")
    assert opfdist.load_result(tmp_path / "out").coupling.equals(first.coupling)
    again = opfdist.solve_separable(*random_problem(0)[:2], "admm", warm_start=tmp_path / "out")
    assert (again.status, again.iterations) == ("optimal", 1)


@pytest.mark.parametrize(("method", "accuracy"), [("central", 1e-6), ("aladin", 1e-6), ("admm", 1e-4)])
def test_a_start_far_out_does_not_blunt_the_tolerance(method, accuracy):
    models = [pyo.ConcreteModel(), pyo.ConcreteModel()]
    for weight, model in enumerate(models, 1):
        model.x, model.y = pyo.Var(bounds=(0, None), initialize=1e8), pyo.Var(bounds=(0, 1))
        model.cost = pyo.Objective(expr=weight * model.x**2 + model.y)
    result = opfdist.solve_separable(models, [models[0].x + models[1].x == 3], method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(6, rel=accuracy))
