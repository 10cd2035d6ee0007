"""The limits that an infeasible case has to break, and by how much."""

import time
from math import inf, sqrt
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pyomo.core as pyo
import pytest

import opfdist
from opfdist.engine.solve import solve_aside
from opfdist.methods.base import fetch_solutions
from opfdist.opf.diagnosis import diagnose_case
from opfdist.problem.elastic import Elastic
from opfdist.problem.separable import SeparableProblem, Subproblem
from opfdist.runtime.agents import Agents, InProcess
from tests.grid.cases import INPUTS, READABLE, edited
from tests.pandapower import nets
from tests.problems import case_of


def diagnose(grid, **options):
    return diagnose_case(case_of(grid, **options))


def relax(model, weights, seconds=60):
    elastic = Elastic(model, lambda component, keys: np.full(len(keys), weights.get(component.name, 1.0)))
    elastic.minimise_alone()
    part = SimpleNamespace(name="model", size=1, build=lambda: Subproblem(model, {}))
    agents = Agents(SeparableProblem([part], np.empty(0), np.empty(0)), InProcess())
    is_solved = solve_aside(agents, 1 / elastic.least_price, time.monotonic() + seconds)
    return elastic.relaxations(*fetch_solutions(agents)) if is_solved else None


def first_row(result, *columns):
    assert result.status == "infeasible"
    return result.relaxed.loc[0, list(columns)].tolist()


def small_model():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 1)), pyo.Var(initialize=2)
    model.y.fix()
    model.total = pyo.Constraint(expr=model.x + model.y >= 5)
    return model


@pytest.mark.parametrize(
    ("weights", "expected"),
    [({"x": 0.5}, ("x", 1, 3)), ({"y": 0.5}, ("y", 2, 4)), ({"x": inf, "y": inf}, ("total", 5, 3))],
)
def test_the_cheapest_limit_gives(weights, expected):
    (found,) = relax(small_model(), weights)
    assert (found.component, found.limit, found.needed) == pytest.approx(expected, abs=1e-5)


def test_an_unfinished_solve_says_nothing():
    assert relax(small_model(), {}, seconds=1e-9) is None


@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("path", READABLE, ids=lambda path: path.stem)
def test_a_feasible_case_has_no_diagnosis(path, model):
    assert diagnose(opfdist.load(path), model=model) is None


@pytest.mark.parametrize("method", ["central", "aladin"])
def test_a_radial_branch_must_carry_its_load(tmp_path, method):
    result = opfdist.solve(edited(tmp_path, "mpc.branch(7, RATE_A) = 30;"), method, model="dc", partition="area")
    assert "breaks 1 limit: the flow of branch 7 is 45 MW, above its limit of 30 MW. Shedding 15 MW" in result.message
    assert first_row(result, "element", "id", "kind", "excess") == pytest.approx(["branch", 7, "max", 15])


@pytest.mark.parametrize(
    ("cell", "limit", "quantity"),
    [
        ("mpc.branch(7, RATE_A)", 30, "flow"),
        ("mpc.branch(7, ANGMAX)", 1, "angle difference"),
        ("mpc.bus(6, VMAX) = 2; mpc.bus(6, VMIN)", 1.3, "voltage"),
        ("mpc.branch(7, BR_STATUS) = 0; mpc.gen(3, [GEN_BUS QMIN]) = [6 0]; mpc.gen(3, QMAX)", 5, "Q"),
    ],
)
def test_the_figure_given_is_just_enough(tmp_path, cell, limit, quantity):
    (row,) = diagnose(edited(tmp_path, f"{cell} = {limit};")).tables["relaxed"].itertuples()
    assert (row.quantity, row.limit) == (quantity, pytest.approx(limit))
    for share, status in ((1.01, "optimal"), (0.9, "infeasible")):
        moved = edited(tmp_path, f"{cell} = {limit + share * (row.needed - limit)};")
        assert opfdist.solve(moved, "central").status == status


def test_load_that_no_voltage_can_carry_is_unserved(tmp_path):
    found = diagnose(edited(tmp_path, "mpc.branch(7, BR_X) = 60;"))
    assert "bus 6 lacks 43.8 MW" in found.message


def test_a_users_constraint_counts():
    def cap(model):
        model.cap = pyo.Constraint(["all"], rule=lambda model, _: sum(model.pg.values()) <= 2)

    result = opfdist.solve(INPUTS / "plain.m", "central", model="dc", customize=cap)
    assert first_row(result, "id", "limit", "needed") == pytest.approx(["cap[all]", 2, 2.75])


def test_pandapowers_ids_units_and_signs():
    net = nets.ring()
    stub = nets.bus(net)
    line = pp.create_line(net, 7, stub, 1, nets.CONDUCTOR, index=77, max_loading_percent=10)
    pp.create_load(net, stub, 20, 0)
    element, index, unit, limit, needed = first_row(
        opfdist.solve(net, "central"), "element", "id", "unit", "limit", "needed"
    )
    assert (element, index, unit, limit) == ("line", line, "kA", pytest.approx(0.1 * net.line.max_i_ka[line]))
    assert needed == pytest.approx(20 / (sqrt(3) * 110), rel=0.03)

    net.load = net.load.iloc[:-1]
    pp.create_load(net, stub, 20, index=99, **nets.limits(20, 30, 0))
    found = first_row(opfdist.solve(net, "central", model="dc"), "element", "id", "kind", "limit", "needed")
    assert found == pytest.approx(["load", 99, "min", 20, 0.1 * net.line.max_i_ka[line] * sqrt(3) * 110])


def test_the_diagnosis_keeps_to_the_time_limit(tmp_path, monkeypatch):
    grid, allowed = edited(tmp_path, "mpc.branch(7, RATE_A) = 30;"), []
    monkeypatch.setattr(
        "opfdist.opf.diagnosis.solve_aside", lambda *given: allowed.append(given[-1] - time.monotonic())
    )
    assert opfdist.solve(grid, "central", model="dc", time_limit=40).status == "infeasible"
    assert diagnose_case(case_of(grid), deadline=-inf) is None
    assert len(allowed) == 1 and allowed[0] < 40


def test_a_feeders_limits_go_by_its_own_numbers():
    study = opfdist.Study("case9")
    study.add_feeder("north", "case33bw", 5, load_scale=3)
    result = opfdist.solve(study, "central")
    assert result.status == "infeasible"
    named = set(zip(result.relaxed["element"], result.relaxed["id"], strict=True))
    assert ("north bus", 18) in named
