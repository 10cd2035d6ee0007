"""What coordination is worth, and what a feeder can exchange."""

import json
from dataclasses import replace
from functools import cache
from importlib import import_module

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path

import opfdist
from opfdist import InputError
from opfdist.applications.alone import CellSolver, LimitPrices
from opfdist.cells import assembler
from opfdist.cli.app import main
from opfdist.dimensions.options import Statement
from opfdist.dimensions.read import read_case
from opfdist.problem.extract import Rereader
from opfdist.problem.violation import Violation
from tests.studies.studies import INPUTS, PANDAPOWER, THREE, case, small


@cache
def value(path):
    return opfdist.coordination_value(case(path))


def by_dispatch(result, column):
    return result.coordination.pivot(index="operator", columns="dispatch", values=column)


def test_a_feeder_limit_binds_and_coordination_lowers_the_cost():
    result = value(THREE)
    assert by_dispatch(result, "vm_max_pu").at["north", "coordinated"] == pytest.approx(1.1, abs=1e-5)
    alone, together = by_dispatch(result, "curtailment_mw").loc["north", ["uncoordinated", "coordinated"]]
    assert alone - 0.5 > together > 1
    assert result.extras["saving"] == pytest.approx(result.extras["uncoordinated_cost"] - result.objective)
    assert result.extras["saving"] > 1
    assert result.extras["uncoordinated_violation"] < 1e-6


def test_coordination_removes_a_violation():
    result = value(PANDAPOWER)
    highest = by_dispatch(result, "vm_max_pu").loc["cigre"]
    assert highest["coordinated"] <= 1.05 + 1e-6
    assert result.extras["uncoordinated_violation"] == pytest.approx(highest["uncoordinated"] - 1.05)
    assert highest["uncoordinated"] > 1.09
    assert "voltage limits are broken" in result.notes[-1] and "at bus 7 of cigre" in result.notes[-1]


def test_a_feeder_alone_plans_as_its_own_case_would():
    """At its substation's own price and voltage, and behind next to no impedance, case33bw is on its own."""
    study, north = small(transformer={"sn_mva": 1000, "vk_percent": 0.1, "tap": 1.0})
    north.add_pv(18, 3.0, cost=19, cost_quadratic=1)
    result = opfdist.coordination_value(study, "central", price={"north": 20}, voltage=1.0)
    own, pv = case("case33bw"), opfdist.load(study).gen.loc[[4]].assign(bus=18)
    alone = opfdist.solve(replace(own, gen=own.gen._append(pv)), "central")
    assert result.uncoordinated_gen["p_mw"].iloc[-1] == pytest.approx(alone.gen["p_mw"].iloc[-1], abs=1e-4)


def test_at_the_right_price_nothing_is_saved_without_losses_or_limits():
    study, north = small()
    north.add_battery(6, 2, 4, cost_quadratic=10)
    right, wrong = (opfdist.coordination_value(study, "central", model="dc", price=price) for price in (None, 14))
    assert right.extras["saving"] == pytest.approx(0, abs=1e-4)
    assert wrong.extras["saving"] == pytest.approx((right.interfaces["lam_p"][0] - 14) ** 2 / 40, rel=0.05)


def test_an_operator_that_cannot_keep_its_limits_alone_breaks_them_least():
    study, north = small(transformer={"tap": 1.0})
    north.add_flexible_load(18, 0.1, 100)
    result = opfdist.coordination_value(study, "central", voltage=0.95)
    assert result.uncoordinated_gen["p_mw"].iloc[-1] == pytest.approx(0, abs=1e-5)
    assert result.gen["p_mw"].iloc[-1] == pytest.approx(0.1, abs=1e-4)


def test_an_exchange_that_overloads_the_transmission_grid_shows_as_a_violation():
    grid = case("case9")
    bus = grid.bus._append(grid.bus.loc[[5]].rename({5: 10}))
    spur = grid.branch.loc[[1]].assign(from_bus=5, to_bus=10, rate_from_mva=6.0, rate_to_mva=6.0).rename({1: 10})
    study = opfdist.Study(replace(grid, bus=bus, branch=grid.branch._append(spur)))
    study.add_feeder("north", case("case33bw"), 10).add_flexible_load(2, 4, 100)
    result = opfdist.coordination_value(study, "central", price=25)
    assert result.extras["uncoordinated_violation"] > 0.02 > 1e-6 > result.violation
    assert "MVA too much on branch 10 of transmission" in result.notes[-1]


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_an_agreed_limit_that_cannot_be_met_alone_is_broken_least(model):
    """The town's limit needs the village's dear plant. Alone, the village leaves it idle."""
    study = opfdist.Study(case("case9"))
    study.add_feeder("town", case("case15da"), 5, limits=[{"p_max_mw": 1.5}]).add_pv(2, 0.3, cost=200)
    study.add_feeder("village", case("case15da"), 2, parent="town", load_scale=0.7).add_pv(2, 1.0, cost=100)
    result = opfdist.coordination_value(study, "central", model=model, price=20)
    assert result.uncoordinated_gen["p_mw"].iloc[-2:].tolist() == pytest.approx([0.3, 0], abs=1e-4)
    assert result.notes[-1] == "Without coordination, an agreed limit is broken."


def test_the_default_prices_of_limits_follow_the_costs_and_the_size_of_the_grid():
    """The dearest unit of case9 costs 5.11 for its first MWh, and the largest has 300 MW."""
    prices = LimitPrices.default(read_case("case9", Statement()).cells())
    assert (prices.overload_cost, prices.voltage_cost) == pytest.approx((511, 511 * 300))


def test_passes_and_points_build_and_read_no_further_model(monkeypatch):
    read, solves = [], []
    monkeypatch.setattr(assembler, "Rereader", lambda *given: read.append(1) or Rereader(*given))
    solve = CellSolver.solve
    monkeypatch.setattr(CellSolver, "solve", lambda *given: solves.append(1) or solve(*given))
    study, north = small()
    north.add_pv(18, 1.0, q_mvar=0.5)
    opfdist.coordination_value(study, "central", model="dc")
    # The joint OPF; alone the feeder's, the transmission grid's and the power flow; and the offer, choice and delivery.
    assert len(read) <= 9 < len(solves) / 2
    read.clear()
    assert len(opfdist.feasible_region(study, points=16).pq_region) == 16
    assert len(read) == 2  # the feeder, and the whole study for the operating point


def test_the_exchange_of_a_large_feeder_with_two_islands_settles():
    study = opfdist.Study(case("case14"))
    study.add_feeder("large", INPUTS / "two_islands.m", 9)
    result = opfdist.coordination_value(study, "central")
    table = result.coordination.query("dispatch == 'uncoordinated'")
    balance = table["generation_mw"] + table["import_mw"] - table["load_mw"] - table["losses_mw"]
    assert balance.abs().max() < 1e-4


@cache
def flexible():
    study, north = small(transformer={"sn_mva": 10, "tap": 0.95})
    north.add_pv(18, 4.0, q_mvar=1.0).add_battery(30, 1.0, 2.0, q_mvar=0.5)
    return opfdist.load(study), opfdist.feasible_region(study, points=24)


def test_random_dispatches_lie_in_the_region():
    """The feeder's power flow is found here by a backward-forward sweep."""
    grid, result = flexible()
    outline = Path(result.pq_region[["p_mw", "q_mvar"]].to_numpy())
    lines = grid.branch[grid.branch["in_service"] & (grid.branch["operator"] == "north")]
    below = np.zeros((33, 33))  # whether the branch into one bus carries the current of another
    for near, far in zip(lines["from_bus"] - 1001, lines["to_bus"] - 1001, strict=True):
        below[:, far] = below[:, near] if near >= 0 else 0
        below[far, far] = 1
    impedance = np.zeros(33, complex)
    impedance[lines["to_bus"] - 1001] = lines["r_pu"] + 1j * lines["x_pu"]
    load = (grid.load["p_mw"] + 1j * grid.load["q_mvar"]).reindex(range(1001, 1034), fill_value=0).to_numpy()
    imports = []
    for p, q, charge, reactive in np.random.default_rng(1).uniform([0, -1, -1, -0.5], [4, 1, 1, 0.5], (400, 4)):
        power, voltage = load.copy(), np.ones(33, complex)
        power[[17, 29]] -= p + 1j * q, charge + 1j * reactive
        for _ in range(30):
            current = below @ (power / 100 / voltage).conj()
            voltage = 1 / 0.95 - below.T @ (impedance * current)
        if abs(voltage).min() >= 0.9 and abs(voltage).max() <= 1.1:
            imports.append(100 / 0.95 * current[0].conj())
    points = np.array([np.real(imports), np.imag(imports)]).T
    assert 150 < len(points) < 400
    assert outline.contains_points(points, radius=0.1).all()
    assert np.ptp(points, axis=0) == pytest.approx(np.ptp(outline.vertices, axis=0), rel=0.25)
    assert len(outline) == 24 and result.violation < 1e-6
    assert result.pq_region["vm_max_pu"].max() == pytest.approx(1.1, abs=1e-6)


def test_a_feeder_with_no_resources_has_one_point_or_none():
    study, _ = small(transformer={"sn_mva": 1000, "vk_percent": 0.1, "tap": 1.0})
    table = opfdist.feasible_region(study).pq_region
    assert table[["p_mw", "q_mvar"]].to_numpy().tolist() == [pytest.approx([3.91768, 2.43514], abs=1e-3)]
    assert opfdist.feasible_region(study, voltage=0.92).status == "infeasible"


def test_a_point_that_fails_the_check_is_left_out(monkeypatch):
    monkeypatch.setattr(import_module("opfdist.region_agent.answers"), "worst", lambda *_: Violation(1e-3, 1e-3))
    result = opfdist.feasible_region(small()[0])
    assert (result.status, len(result.pq_region)) == ("infeasible", 0)


def test_an_empty_region_has_nothing_to_plot():
    with pytest.raises(InputError, match="nothing to plot. No dispatch"):
        opfdist.feasible_region(small("case15da")[0], voltage=2).plot()


def test_bad_arguments_are_named():
    for call, message in [
        (lambda: opfdist.feasible_region(case(THREE)), "has 3 feeders, so name one"),
        (lambda: opfdist.feasible_region(case(THREE), "nort"), "Did you mean north"),
        (lambda: opfdist.feasible_region(case(THREE), "north", points=3), "points must be 12 or more"),
        (lambda: opfdist.coordination_value(case(THREE), model="soc"), "needs a power flow"),
        (lambda: opfdist.coordination_value("case9"), "case9 is not a study"),
        (lambda: opfdist.coordination_value(case(THREE), price={"north": 4}), "feeder 'east': price must be a number"),
        (lambda: opfdist.coordination_value(case(THREE), price={"nort": 4}), "Did you mean north"),
        (lambda: opfdist.coordination_value(case(THREE), voltage=0), "voltage must be a positive number"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_each_plot_draws():
    drawn, of_studies = set(), {"pq_region", "coordination", "exchange", "interface_prices", "operator_voltages"}
    for result in (value(THREE), flexible()[1]):
        for name in of_studies & result.plots().keys():
            ax = Figure().subplots()
            result.plot(name, ax)
            assert ax.patches and ax.get_ylabel()
            drawn.add(name)
    assert drawn == of_studies
    assert not of_studies & opfdist.solve("case9", "central").plots().keys()


def test_the_commands_take_a_study(tmp_path, capfd):
    study, parts = tmp_path / "s.toml", str(tmp_path / "parts")
    study.write_text(
        'transmission="case9"\n[[feeder]]\nname="007"\ncase="case15da"\nat=5\npv=[{bus=5,p_mw=1,q_mvar=1}]'
    )

    def run(*arguments):
        assert main(list(map(str, arguments))) == 0
        return capfd.readouterr().out

    assert "region-007.json" in run("split", study, "--out", parts)
    for given in (study, parts):
        assert json.loads(run("info", given, "--json"))["operators"] == 2
        costs = [row["objective"] for row in json.loads(run("compare", given, "--methods", "aladin", "--json"))]
        assert costs[1] == pytest.approx(costs[0], rel=1e-6)
    assert "uncoordinated" in run("coordination", study)
    outline = json.loads(run("pq-region", study, "--points", 12, "--json", "--out", tmp_path / "pq"))
    assert 1 < outline["p_max_mw"] - outline["p_min_mw"] < 1.3  # the plant, and the losses that it changes
    assert "pq_region.png" in json.loads((tmp_path / "pq/result.json").read_text())["files"]
    assert opfdist.load_result(tmp_path / "pq").pq_region["p_mw"].tolist() == [p for p, _ in outline["points"]]
