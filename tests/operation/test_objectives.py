"""Losses and redispatch, against the values of a separate central model."""

import numpy as np
import pandas as pd
import pytest

import opfdist
from opfdist import InputError
from tests.multistage.samples import by_time, profile, two_buses
from tests.operation.cases import PGLIB30, case, loaded

REFERENCES = [
    ("case14", 1, {"objective": "losses"}, 0.545384),
    ("case57", 1, {"objective": "losses"}, 11.302215),
    ("case118", 1, {"objective": "losses"}, 9.232073),
    ("case30", 1, {"objective": "redispatch", "schedule": "case"}, 13.050701),
    (PGLIB30, 1, {"overload_cost": 5}, 6811.02873),
    (PGLIB30, 1.3, {"shed_cost": 1000}, 75436.8711),
]


@pytest.mark.parametrize(("name", "factor", "options", "expected"), REFERENCES)
def test_references(name, factor, options, expected):
    runs = [("central", None), ("aladin", 2), ("aladin", 5), ("interior-point", 4), ("admm", 3)]
    for method, regions in runs:
        result = opfdist.solve(loaded(name, factor), method, regions=regions, workers=1, **options)
        assert result.status == "optimal", result.message
        assert result.objective == pytest.approx(expected, rel=1e-3 if method == "admm" else 1e-5)


def test_losses_are_reported_in_mw_and_a_schedule_holds_p():
    grid = case("case14")
    result = opfdist.solve(grid, objective="losses", schedule="case")
    assert result.gen["p_mw"][1:].tolist() == pytest.approx(grid.gen["p_mw"][1:].tolist())
    lost = result.gen["p_mw"].sum() - grid.load["p_mw"].sum()
    assert result.objective == pytest.approx(lost, rel=1e-5) == result.to_dict()["losses_mw"]
    assert result.extras["generation_cost"] > 8000 and "losses (MW)" in str(result)


def test_the_model_has_the_same_objective_for_any_solver():
    from pyomo.core import value

    result, model = (
        opfdist.solve("case9", "central", objective="losses"),
        opfdist.build_model("case9", objective="losses"),
    )
    for bus in result.bus.itertuples():
        model.vm[bus.bus].value, model.va[bus.bus].value = bus.vm_pu, np.radians(bus.va_degree)
    assert value(model.clone().objective) == pytest.approx(result.objective)


@pytest.mark.parametrize("way", ["whole", "horizon", "split"])
def test_redispatch_follows_a_schedule_by_the_hour(tmp_path, way):
    """The loads are 100 and 130 MW. Generator 2 rises more cheaply, and generator 1 pays to fall."""
    grid, day = opfdist.load(two_buses()), profile([1.0, 1.3])
    plan = pd.DataFrame({"time": day["time"].repeat(2).to_numpy(), "gen": [1, 2, 1, 2], "p_mw": [60, 50, 60, 50]})
    plan = plan.assign(up_cost=[9, 4] * 2, down_cost=[-2, 3] * 2)
    options = {"profile": day, "schedule": plan}
    if way == "split":
        opfdist.split(grid, tmp_path, regions=2, **options)
        grid, options = tmp_path, {}
    result = opfdist.solve(grid, model="dc", objective="redispatch", horizon=1 if way == "horizon" else None, **options)
    assert result.objective == pytest.approx(-2 * 10 + 4 * 20, rel=1e-5)
    assert by_time(result.gen, "redispatch_mw").ravel() == pytest.approx([-10, 0, 0, 20], abs=1e-3)
    assert result.period["objective"].tolist() == pytest.approx([-20, 80], rel=1e-5)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("gen,p_mw\n1,10\n7,10", {}, "row 3: gen '7' is not a generator"),
        ("gen,p_mw\n1,10\n1,10", {}, "row 3: gen 1 is listed a second time"),
        ("gen,p_mw,up_cost,down_cost\n1,10,2,-3", {}, "row 2: up_cost \\+ down_cost must be above 0"),
        ("gen,p_mw\n2,n/a", {}, "row 2: the value of p_mw is missing"),
        ("gen,p_mw,colour\n2,1,3", {}, "colour"),
        ("gen,p_mw\n2,900", {"objective": "losses"}, "row 2: p_mw lies 600 MW outside"),
        ("time,gen,p_mw\n00:00,2,90", {}, "needs a profile"),
        ("time,gen,p_mw\n2026-01-12 05:00,2,90", {"profile": profile([1, 1])}, "row 2: time .* is not one of"),
        ("time,gen,p_mw\n2026-01-12 01:00,2,90", {"profile": profile([1, 1])}, "a row for each of the 2 periods"),
        ("gen,p_mw\n2,90", {"objective": "cost"}, "schedule needs the objective"),
        ("gen,p_mw\n2,90", {"objective": "losses", "model": "dc"}, "needs the AC model"),
    ],
)
def test_a_bad_schedule_is_refused(tmp_path, text, options, message):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        opfdist.solve(case("case9"), schedule=tmp_path / "plan.csv", **{"objective": "redispatch"} | options)
