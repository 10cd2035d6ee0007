"""The lower bound, its proofs, and further starts."""

from dataclasses import replace

import numpy as np
import pytest

import opfdist
from opfdist.applications.prepared import CaseSolver
from opfdist.cells.model import CellModel
from opfdist.dimensions.options import Statement
from opfdist.dimensions.read import read_case
from opfdist.drivers.bound import judged
from opfdist.drivers.relaxation import relax
from opfdist.grid.costs import Polynomial
from opfdist.problem import certificate
from opfdist.problem.conic import NotConic, to_conic
from opfdist.problem.violation import Violation
from tests.bound.grids import rough_grid
from tests.core.feeders import random_feeder


def bounded(case, method="central", **options):
    return opfdist.solve(case, method, bound=True, **options)


@pytest.mark.parametrize("case, gap", [("5_pjm", 14.55), ("30_as__sad", 7.88), ("118_ieee", 0.91)])
def test_the_gap_is_pglibs(case, gap):
    figures = bounded(f"pglib_opf_case{case}", "aladin", workers=1).to_dict()
    assert gap - 0.01 <= 100 * figures["gap"] <= gap  # they are rounded up
    assert not figures["global_optimum"] and not figures["exact_relaxation"]


@pytest.mark.parametrize("make", [rough_grid, random_feeder])
@pytest.mark.parametrize("seed", range(8))
def test_no_bound_lies_above_a_feasible_cost(make, seed):
    grid = make(seed)
    solved, bound = opfdist.solve(grid, "central"), relax(read_case(grid, Statement()), Statement()).bound
    assert solved.status == "optimal"
    assert 0.8 * solved.objective < bound <= solved.objective * (1 + 1e-7)


@pytest.mark.parametrize("iterations", [1, 3, 6, 9])
def test_a_solver_that_stops_early_still_gives_a_valid_bound(iterations, monkeypatch):
    monkeypatch.setattr(certificate, "_ITERATIONS", iterations)
    result = bounded("pglib_opf_case5_pjm")
    assert result.extras["lower_bound"] < 14999.72
    assert "stopped short" in result.notes[-1]


def test_short_branches_to_idle_buses_do_not_stall_it():
    relaxation = relax(read_case("pglib_opf_case793_goc", Statement()), Statement())
    assert relaxation.is_tight and 100 * (1 - relaxation.bound / 2.6020e5) == pytest.approx(1.325, abs=0.005)


def test_a_false_claim_of_infeasibility_is_not_believed(monkeypatch):
    solve = certificate._Stacked.solve
    monkeypatch.setattr(certificate._Stacked, "solve", lambda *given: ("PrimalInfeasible", *solve(*given)[1:]))
    assert relax(read_case("case9", Statement()), Statement()).bound == -np.inf


def test_a_curved_constraint_is_not_taken_for_linear():
    model = CellModel(read_case("case9", Statement()).cells()).model
    with pytest.raises(NotConic, match="p_balance is not linear"):
        to_conic(model)


@pytest.mark.parametrize("case", ["case33bw", "case69"])
def test_radial_feeders_are_proven_globally_optimal(case):
    result = bounded(case, "aladin", workers=1)
    assert result.extras["global_optimum"] and result.extras["exact_relaxation"]
    assert "the optimum is global" in result.message


def test_a_point_that_meets_the_bound_by_breaking_a_limit_is_not_called_global():
    case = "pglib_opf_case5_pjm"
    relaxation = relax(read_case(case, Statement()), Statement())
    solver = CaseSolver(case, "central", Statement())
    with solver.engine as engine, engine.running():
        solved = engine.solve(solver.formulate(case, Statement()))
    loose = replace(solved, objective=relaxation.bound, violation=Violation(1e-2, 1e-2))
    assert not judged(loose, relaxation).extras["global_optimum"]
    assert judged(replace(loose, objective=0.9 * relaxation.bound), relaxation).extras["lower_bound"] is None


def test_an_overloaded_feeder_is_proven_infeasible():
    grid = opfdist.load("case33bw")
    grid.gen[["p_max_mw", "q_max_mvar"]] = np.inf
    grid.load[["p_mw", "q_mvar"]] *= 1.5
    result = bounded(grid)
    assert result.status == "infeasible" and result.extras["proven_infeasible"]
    assert "proven infeasible" in result.message and "voltage" in result.message
    assert opfdist.solve(grid, "central", model="soc").status == "infeasible"


def test_a_verdict_that_the_relaxation_cannot_prove_stays_local():
    grid = opfdist.load("case33bw")
    grid.gen["p_min_mw"] = 4.2  # more than the load and its losses, which only the relaxation can waste
    result = bounded(grid)
    assert result.status == "infeasible" and result.extras["proven_infeasible"] is False
    assert "verdict is local" in result.message


def with_cost(*coefficients):
    grid = opfdist.load("case9")
    grid.gen.loc[1, "cost_p"] = Polynomial(coefficients)
    return grid


@pytest.mark.parametrize(
    "case, options, cause",
    [
        (with_cost(0, 20, -0.01), {}, "not convex"),
        (with_cost(0, 20, 0.1, -1e-5), {}, "neither linear nor quadratic"),
        ("case9", {"customize": lambda model: None}, "customize"),
        ("case14", {"control": "taps"}, "control"),
        ("case9", {"voltage_cost": 100}, "voltage_cost"),
        (rough_grid(0), {"overload_cost": 100}, "current limit"),
    ],
)
def test_where_validity_is_in_doubt_there_is_no_bound(case, options, cause):
    result = bounded(case, **options)
    assert result.status == "optimal" and result.extras["lower_bound"] is None and result.extras["gap"] is None
    assert cause in result.notes[-1]


def test_a_split_folder_has_no_bound(tmp_path):
    opfdist.split("case9", tmp_path / "split", regions=2)
    result = bounded(tmp_path / "split", "aladin", workers=1)
    assert result.extras["lower_bound"] is None and "split folder" in result.notes[-1]
    with pytest.raises(opfdist.InputError, match="split folder"):
        opfdist.solve(tmp_path / "split", model="soc", workers=1)


@pytest.mark.parametrize("options", [{"model": "dc"}, {"profile": "grids/day.csv", "horizon": 3}])
def test_it_is_for_one_ac_problem(options):
    with pytest.raises(opfdist.InputError, match="bound is for"):
        bounded("case9", **options)


def with_local_optima():
    """Two plants with concave costs: either one alone is a local optimum."""
    grid = opfdist.load("case9")
    grid.branch[["rate_from_mva", "rate_to_mva"]] = np.inf
    costs = [Polynomial((0, 30, -0.03)), Polynomial((0, 40, -0.07)), Polynomial((0, 90))]
    return replace(grid, gen=grid.gen.assign(cost_p=costs, p_min_mw=0.0, p_max_mw=[350.0, 350.0, 10.0]))


@pytest.mark.parametrize("method", ["central", "interior-point", "aladin"])
def test_starts_keep_the_best_and_repeat_with_their_seed(method):
    options = {"starts": 3, "seed": 1} | ({} if method == "central" else {"workers": 1})
    best, again = (opfdist.solve(with_local_optima(), method, **options) for _ in range(2))
    costs = [cost for cost in best.extras["start_objectives"] if cost is not None]
    assert best.objective == pytest.approx(min(costs))
    # ALADIN takes a different path from each start, but here all of them lead to one optimum.
    assert len(set(costs)) > 1 if method == "aladin" else max(costs) > 1.01 * min(costs)
    assert best.extras["generation_cost"] == pytest.approx(best.objective)
    assert again.extras["start_objectives"] == best.extras["start_objectives"]


def test_starts_end_once_the_optimum_is_global():
    assert len(opfdist.solve("case33bw", "central", starts=5).extras["start_objectives"]) == 1


def test_a_cubic_cost_on_a_fixed_unit_leaves_the_others_quadratic():
    grid = opfdist.load("case9")
    grid.gen.loc[3, ["p_min_mw", "p_max_mw"]] = 90.0
    grid.gen.at[3, "cost_p"] = Polynomial((0.0, 1.0, 0.1, 1e-4))
    result = opfdist.solve(grid, "central", bound=True)
    assert result.to_dict()["lower_bound"] == pytest.approx(result.objective, rel=1e-4)
