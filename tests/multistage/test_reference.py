"""Costs from a separate central Ipopt model of the same equations, and from the single-period OPF."""

from dataclasses import replace

import numpy as np
import pytest
from pyomo.core import Constraint, value

import opfdist
from tests.multistage.samples import DAY, GRIDS, by_time, morning, profile
from tests.problems import problem_of

OPTIONS = {"free": {}, "limited": {"ramp": "8%"}, "priced": {"ramp": "8%", "ramp_penalty": 0.1}}
COSTS = {
    "case30": {"free": 11222.192, "limited": 11223.480, "priced": 11296.345},
    "case118": {"free": 2521235.67, "limited": 2521351.13, "priced": 2526948.74},
}
# The benchmark holds case118 by ADMM.
RUNS = [(case, method) for case in COSTS for method in ("central", "aladin")] + [("case30", "admm")]


@pytest.mark.parametrize("ramps", OPTIONS)
@pytest.mark.parametrize(("case", "method"), RUNS)
def test_the_day_costs_what_the_reference_says(case, method, ramps):
    result = opfdist.solve(case, method, profile=DAY, workers=1, **OPTIONS[ramps])
    assert result.status == "optimal"
    assert result.objective == pytest.approx(COSTS[case][ramps], rel=1e-3 if method == "admm" else 1e-6)
    assert result.period["cost"].sum() + result.period["ramp_cost"].sum() == pytest.approx(result.objective, rel=1e-7)


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_without_ramps_the_periods_are_single_opfs(model):
    grid, times = opfdist.load("case30"), morning(4).assign(time=["00:00", "00:15", "00:30", "00:45"])
    loads = [grid.load.assign(p_mw=grid.load["p_mw"] * k, q_mvar=grid.load["q_mvar"] * k) for k in times["load"]]
    singles = [opfdist.solve(replace(grid, load=load), "central", model=model) for load in loads]
    result = opfdist.solve(grid, model=model, profile=times)
    assert result.objective == pytest.approx(sum(single.objective for single in singles) / 4, rel=1e-6)
    assert by_time(result.bus, "lam_p", "bus") == pytest.approx(np.array([s.bus["lam_p"] for s in singles]), rel=1e-3)
    assert result.extras["coupling_rows"] == 0


WAYS = [
    {"decompose": "time", "time_blocks": 6},
    {"decompose": "regions", "regions": 3},
    {"regions": 2, "time_blocks": 4},
    {"partition": "area"},
]


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_every_way_of_decomposing_gives_the_same_cost(model):
    options = {"model": model, "profile": morning(6), "storage": GRIDS / "storage.csv", "ramp_penalty": 0.05}
    options["ramp"] = GRIDS / "ramps.csv"
    central = opfdist.solve("case30", "central", **options)
    for method, way in [("aladin", way) for way in WAYS] + [("interior-point", WAYS[2]), ("admm", {})]:
        result = opfdist.solve("case30", method, **options, **way)
        assert result.status == "optimal", (method, way)
        assert result.objective == pytest.approx(central.objective, rel=1e-3 if method == "admm" else 1e-6)
        assert result.extras["time_blocks"] == way.get("time_blocks", result.extras["time_blocks"])


def test_admm_by_regions_and_time():
    options = {"model": "dc", "profile": morning(4), "ramp": "10%"}
    result = opfdist.solve("case9", "admm", regions=2, time_blocks=2, **options)
    assert (result.status, result.regions) == ("optimal", 2)
    assert result.objective == pytest.approx(opfdist.solve("case9", "central", **options).objective, rel=1e-3)


def test_an_agents_message_does_not_grow_with_the_periods():
    for regions in (None, 4):
        lengths = []
        for count in (24, 240):
            problem = problem_of("case118", profile=profile(np.ones(count)), ramp="8%", regions=regions)
            lengths.append(max(len(agent.cells) for agent in problem.members))
        assert lengths[0] == lengths[1] <= 4


def test_customize_reaches_every_period():
    def cap(model):
        for period in model.period.values():
            if 1 in period.gens:
                period.pg[1].setub(0.2)

    result = opfdist.solve("case30", profile=morning(4), ramp="20%", regions=2, time_blocks=2, customize=cap)
    assert by_time(result.gen, "p_mw")[:, 0] == pytest.approx(20, abs=1e-3)


def test_the_model_that_users_get_has_the_same_optimum():
    options = {"profile": morning(3), "ramp": GRIDS / "ramps.csv", "storage": GRIDS / "storage.csv"}
    model = opfdist.build_model("case30", "dc", **options)
    result = opfdist.solve("case30", "central", model="dc", **options)
    for name, entries in result.state.solutions[0].variables.items():
        model.find_component(name).set_values(dict(zip(entries.keys, entries.values, strict=True)), True)
    assert value(model.objective) == pytest.approx(result.objective)
    assert min(row.slack() for row in model.component_data_objects(Constraint)) > -1e-6
