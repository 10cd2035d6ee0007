"""Small agents of one worker get their numbers from one model. Each must get just what its own model would give."""

import numpy as np
import pandas as pd
import pyomo.core as pyo
import pytest

import opfdist
from opfdist.cells import siblings
from opfdist.cells.assembler import Group
from opfdist.cells.model import CellModel
from opfdist.models.components.loads import Loads
from opfdist.problem.local import LocalProblem
from tests.core.random_grids import random_grid
from tests.problems import problem_of

HOURS = pd.DataFrame({"time": pd.date_range("2026-01-12", periods=4, freq="h"), "load": [0.8, 1.0, 0.9, 0.7]})
SCENARIOS = pd.DataFrame({"scenario": ["low", "high"], "probability": [0.4, 0.6], "load": [0.8, 1.0]})
SOFT = {"shed_cost": 900, "overload_cost": 500, "voltage_cost": 80, "curtailment_cost": 40}
OPTIONS = {
    "plain": {},
    "dc": {"model": "dc"},
    "soft": SOFT,
    "soft dc": {"model": "dc", "shed_cost": 900, "overload_cost": 500},
    "losses": {"objective": "losses", "schedule": "case"},
    "redispatch": {"objective": "redispatch", "schedule": "case"},
    "periods": {"profile": HOURS, "ramp": "10%", "ramp_penalty": 0.01, "time_blocks": 2},
    "scenarios": {"scenarios": SCENARIOS, "recourse": "5%"},
}


def feeders(count=6):
    study = opfdist.Study("case9")
    for number in range(count):
        case = ("case4_dist", "case10ba", "case15da")[number % 3]
        feeder = study.add_feeder(f"f{number}", case, (5, 7, 9)[number % 3], load_scale=0.3 - number / 50)
        if number % 2:
            feeder.add_pv(3, 0.1 * number, curtailment_cost=3.0).add_battery(
                2, 0.1, 0.2, efficiency=1 - number // 3 / 9
            )
        if number > 3:
            feeder.add_flexible_load(3, 0.01 * number, 20.0 + number, cost_quadratic=5.0)
    return study


def described(local, seed):
    """Everything that a method or a result reads of an agent's problem."""
    nlp, functions, extraction, rng = local.nlp, local.functions, local.extraction, np.random.default_rng(seed)
    x, y = nlp.start + rng.uniform(-0.01, 0.01, nlp.size), rng.normal(size=nlp.row_count)
    gradient, jacobian, hessian = functions.second(x, y, 1.0)
    solution = local.solution(local.iterate())
    named = {name: own for kind in (solution.variables, solution.duals) for name, own in kind.items() if own.keys}
    numbers = [
        *(nlp.lower, nlp.upper, nlp.start, nlp.row_lower, nlp.row_upper, extraction.rows),
        *(*functions.values(x), gradient),
        *(functions.jacobian_matrix(jacobian).toarray(), functions.hessian_matrix(hessian).toarray()),
        *(*vars(extraction.declared).values(), *vars(extraction.declared_rows).values()),
        *vars(local.coupling).values(),
        *(own.values for own in named.values()),
    ]
    return [(name, own.keys) for name, own in named.items()], extraction.contradictions, numbers


def assert_as_alone(groups):
    together = Group.build_together(dict(enumerate(groups)))
    for number, given in together.items():
        *names, numbers = described(LocalProblem("", given), number)
        assert "built" not in vars(given)
        *own_names, own_numbers = described(LocalProblem("", groups[number].build()), number)
        assert names == own_names
        for found, expected in zip(numbers, own_numbers, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-9)
    return together


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_unlike_feeders(options):
    groups = problem_of(feeders(), **options).members
    shared = assert_as_alone(groups)
    assert [groups[number].label for number in sorted(shared)] == [own.label for own in groups if own.label[0] == "f"]


def test_a_profile_of_sun_and_prices():
    groups = problem_of(feeders(), profile=HOURS.assign(pv=[0, 0.4, 0.9, 0.3], price=[9, 12, 4, 7])).members
    assert len(assert_as_alone(groups)) == sum(own.label[0] == "f" for own in groups)


@pytest.mark.parametrize("seed", range(16))
def test_the_buses_of_random_grids(seed, monkeypatch):
    monkeypatch.setattr(siblings, "_FEWEST", 2)
    grid = random_grid(seed)
    options = list(OPTIONS.values())[seed % len(OPTIONS)]
    groups = problem_of(grid, partition={bus: bus for bus in grid.bus.index}, **options).members
    assert len(assert_as_alone(groups)) >= 2


def test_corrective_outages():
    options = {"outages": "n-1", "correction": "10%", "hold_voltages": True, "no_screening": True}
    assert len(assert_as_alone(problem_of(feeders(), **options).members)) >= 6


@pytest.fixture
def models(monkeypatch):
    """The number of buses in each model that is built."""
    sizes, make = [], CellModel.__init__

    def counted(model, cells, *label):
        sizes.append(cells[0].network.own_buses)
        make(model, cells, *label)

    monkeypatch.setattr(CellModel, "__init__", counted)
    return sizes


@pytest.mark.parametrize("method", ["interior-point", "aladin", "admm"])
def test_six_feeders_take_one_model(method, models):
    result = opfdist.solve(feeders(), method, workers=1)
    assert sorted(models) == [9, 2 * (4 + 10 + 15)]
    central = opfdist.solve(feeders(), "central")
    assert (result.status, result.objective) == ("optimal", pytest.approx(central.objective, rel=1e-4))


def test_customize_gets_each_regions_own_model():
    seen = {}
    opfdist.solve(feeders(), workers=1, customize=lambda model: seen.update({model.region: len(model.buses)}))
    assert list(seen.values()) == [9, 4, 10, 15, 4, 10, 15]


def test_a_horizon_changes_each_agents_own_data():
    options = {"profile": HOURS, "horizon": 2}
    cut, whole = opfdist.solve(feeders(), workers=1, **options), opfdist.solve(feeders(), "central", **options)
    assert (cut.status, cut.objective) == ("optimal", pytest.approx(whole.objective, rel=1e-6))


@pytest.mark.parametrize(
    "patch",
    [
        {
            "add_rules": lambda _, block, *rest: block.add_component(
                "cap", pyo.Constraint(expr=sum(block.vm.values()) <= 99)
            )
        },
        {"add_rules": lambda _, block, *rest: block.add_component("idle", pyo.Var())},
        {"penalty": lambda _, block: len(block.buses)},
    ],
    ids=["a row over the region", "a variable of no element", "a constant cost"],
)
def test_what_has_no_single_owner_is_built_alone(patch, monkeypatch):
    for name, method in patch.items():
        monkeypatch.setattr(Loads, name, method)
    assert not Group.build_together(dict(enumerate(problem_of(feeders()).members)))


def test_a_checkpoint_resumes_whoever_shares_a_model(tmp_path):
    path = tmp_path / "run.npz"
    assert opfdist.solve(feeders(), workers=1, checkpoint=path, max_iter=3).status == "iteration_limit"
    assert opfdist.solve(feeders(), workers=2, resume=path).status == "optimal"
