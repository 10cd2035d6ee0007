"""A prepared problem: whatever is edited, it gives the answer of a fresh solve, and it builds nothing twice."""

import copy
import gc
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import psutil
import pytest

import opfdist
from opfdist.cells.model import CellModel
from opfdist.grid.costs import Polynomial
from opfdist.grid.grid import make_table, next_ids
from opfdist.problem.evaluation import Plan
from opfdist.problem.kkt import Kkt
from tests.core.feeders import random_feeder

DAY = pd.DataFrame({"time": [1, 2, 3], "load": [0.8, 1.0, 0.9]})


def scale(table, columns, low, high):
    def edit(grid, random):
        rows = getattr(grid, table)
        rows[columns] = rows[columns].mul(random.uniform(low, high, len(rows)), axis=0)

    return edit


def switch(table):
    def edit(grid, random):
        rows = getattr(grid, table)
        rows.loc[random.choice(rows.index[1:]), "in_service"] = False

    return edit


def reprice(grid, random):
    grid.gen.at[random.choice(grid.gen.index), "cost_p"] = Polynomial((0.0, random.uniform(5, 80)))


def fix_a_unit(grid, random):
    unit = random.choice(grid.gen.index[1:])
    grid.gen.loc[unit, ["p_min_mw", "p_max_mw"]] = 0.5 * grid.gen.at[unit, "p_max_mw"]


def add_a_load(grid, random):
    added = make_table("load", next_ids(grid.load, 1), bus=random.choice(grid.bus.index), p_mw=grid.load.p_mw.mean())
    return replace(grid, load=pd.concat([grid.load, added]))


EDITS = [
    scale("load", ["p_mw", "q_mvar"], 0.9, 1.05),
    scale("load", ["p_mw", "q_mvar"], 0.01, 0.02),
    scale("gen", ["p_max_mw"], 1.0, 1.3),
    scale("gen", ["q_min_mvar", "q_max_mvar"], 0.8, 1.2),
    scale("branch", ["rate_from_mva", "rate_to_mva"], 0.9, 1.2),
    scale("branch", ["r_pu", "x_pu"], 0.9, 1.1),
    scale("bus", ["vm_max_pu"], 1.0, 1.01),
    *map(switch, ("branch", "gen", "load")),
    reprice,
    fix_a_unit,
    add_a_load,
]
OPTIONS = [
    {},
    {"model": "dc", "regions": 3},
    {"method": "central"},
    {"shed_cost": 500, "overload_cost": 300, "regions": 3},
    {"profile": DAY, "ramp": "40%", "shed_cost": 500},
    {"objective": "redispatch", "shed_cost": 500},
    {"model": "dc", "outages": "generators", "shed_cost": 500, "overload_cost": 300},
    {"model": "dc", "profile": DAY, "horizon": 2, "ramp_penalty": 0.01},
]


@pytest.mark.filterwarnings("ignore::opfdist.InputWarning")
@pytest.mark.parametrize("seed", range(2 * len(OPTIONS)))
def test_after_any_edits_it_gives_the_answer_of_a_fresh_solve(seed):
    random, options = np.random.default_rng(seed), OPTIONS[seed // 2]
    with opfdist.prepare(random_feeder(seed) if seed % 2 else "case14", **options) as problem:
        problem.solve()
        for number in random.choice(len(EDITS), 4):
            problem.grid = EDITS[number](problem.grid, random) or problem.grid
            again, fresh = problem.solve(), opfdist.solve(problem.grid, **options)
            assert again.status == fresh.status, number
            if fresh.status == "optimal":
                assert again.objective == pytest.approx(fresh.objective, rel=2e-5, abs=1e-4), number
                assert again.tables.keys() == fresh.tables.keys()
                assert again.relative_violation <= 1e-5


@pytest.fixture
def made(monkeypatch):
    counts = dict.fromkeys((CellModel, Plan, Kkt), 0)
    for kind in counts:

        def count(self, *arguments, kind=kind, init=kind.__init__):
            counts[kind] += 1
            init(self, *arguments)

        monkeypatch.setattr(kind, "__init__", count)
    return counts


def test_new_loads_and_limits_need_no_new_model_and_new_impedances_no_new_plan(made):
    with opfdist.prepare("case30", regions=3) as problem:
        first, _ = problem.solve(), problem.solve()  # the second lets the agents compute together
        before = dict(made)
        problem.grid.load["p_mw"] *= 1.01
        problem.grid.gen["p_max_mw"] *= 1.1
        assert problem.solve().iterations < first.iterations
        assert made == before
        problem.grid.branch["x_pu"] *= 1.01
        assert problem.solve().status == "optimal"
        assert made == before | {CellModel: before[CellModel] + 3}


def test_new_prices_and_ratings_need_no_new_plan(made):
    with opfdist.prepare("case30", regions=3) as problem:
        first, _, before = problem.solve(), problem.solve(), dict(made)
        problem.grid.gen.at[1, "cost_p"] = Polynomial((0.0, 3.0, 0.03))
        problem.grid.branch[["rate_from_mva", "rate_to_mva"]] *= 1.01
        assert problem.solve().objective > first.objective
        assert (made[Plan], made[Kkt]) == (before[Plan], before[Kkt])


def test_a_new_profile_replaces_the_last(made):
    with opfdist.prepare("case9", profile=DAY, ramp="30%") as problem:
        problem.solve(), problem.solve()
        before, other = dict(made), DAY.assign(load=[0.9, 1.1, 1.0])
        results = [problem.solve(profile=other), problem.solve()]
        assert made == before
    expected = opfdist.solve("case9", "central", profile=other, ramp="30%").objective
    assert [result.objective for result in results] == pytest.approx([expected] * 2, rel=1e-6)


def test_tables_that_are_read_late_show_their_own_solve():
    with opfdist.prepare("case9") as problem:
        first = problem.solve()
        assert "tables" not in vars(first)
        problem.grid.gen.loc[1, "p_max_mw"] = 60.0
        second = problem.solve()
    fresh = opfdist.solve("case9")
    for shown in (first, pickle.loads(pickle.dumps(first)), copy.deepcopy(first)):
        pd.testing.assert_frame_equal(shown.gen, fresh.gen)
        assert shown.to_dict().keys() == fresh.to_dict().keys()
    assert second.limits.query("element == 'gen'")[["id", "limit"]].to_numpy().tolist() == [[1, "p_max"]]


def test_customize_runs_again_for_each_solve():
    cap = [100.0]

    def customize(model):
        if 2 in model.gens:
            model.pg[2].setub(cap[0] / model.base_mva)

    with opfdist.prepare("case9", customize=customize) as problem:
        outputs = [problem.solve().gen["p_mw"][1], cap.__setitem__(0, 80.0) or problem.solve().gen["p_mw"][1]]
    assert outputs == pytest.approx([100, 80], abs=1e-3)


def test_its_workers_outlive_a_solve_and_end_with_it():
    def workers():
        return {child.pid for child in psutil.Process().children()} - others

    others = {child.pid for child in psutil.Process().children()}
    problem = opfdist.prepare("case14", regions=2, workers=2)
    problem.solve()
    started = workers()
    problem.grid.branch.loc[3, "in_service"] = False
    assert (problem.solve().status, len(started), workers()) == ("optimal", 2, started)
    del problem
    gc.collect()
    assert not workers()


def test_it_goes_on_after_bad_input_and_an_infeasible_solve_but_not_after_closing():
    with opfdist.prepare("case9") as problem:
        cost, loads = problem.solve().objective, problem.grid.load["p_mw"].copy()
        problem.grid.load["p_mw"] = np.nan
        with pytest.raises(opfdist.InputError, match="p_mw is NaN"):
            problem.solve()
        problem.grid.load["p_mw"] = 2.5 * loads
        assert problem.solve().status == "infeasible"
        problem.grid.load["p_mw"] = loads
        assert problem.solve().objective == pytest.approx(cost, rel=1e-6)
    with pytest.raises(opfdist.InputError, match="closed"):
        problem.solve()


def test_the_owners_of_a_split_folder_read_their_files_again(tmp_path):
    grid = opfdist.load("case9")
    files = opfdist.split(grid, tmp_path, regions=2)
    with opfdist.prepare(tmp_path) as problem:
        first = problem.solve()
        for file in files.values():
            file.write_text(file.read_text().replace("125.0", "120.0"))
        grid.load.loc[9, "p_mw"] = 120.0
        assert first.objective > problem.solve().objective == pytest.approx(opfdist.solve(grid).objective, rel=1e-6)
